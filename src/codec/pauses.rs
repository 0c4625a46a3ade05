//! Measures the share of the time in which no packet passes.
//!
//! Video leaves a sender in bursts, with a pause after each frame. A link that is full closes those
//! pauses up, which no amount of jitter does. So both ends measure them, and the sender compares.

use super::time::{MILLISECOND, Nanos, decay};

/// Radio links deliver in bunches, and hosts read in batches, even when the link is full.
const SHORTEST: Nanos = 5 * MILLISECOND;
const HALF_LIFE: Nanos = 200 * MILLISECOND;

#[derive(Default)]
pub struct Pauses {
    latest: Option<Nanos>,
    /// Sums in which older packets count for less and less.
    bytes: f64,
    time: f64,
    paused: f64,
}

impl Pauses {
    /// A packet of `length` bytes passes.
    pub fn note(&mut self, length: usize, now: Nanos) {
        let gap = now - self.latest.replace(now).unwrap_or(now);
        let kept = if gap == 0 { 1.0 } else { decay(gap, HALF_LIFE) };
        (self.bytes, self.time) =
            (self.bytes * kept + length as f64, self.time * kept + gap as f64);
        let on_the_wire = length as f64 * self.time / self.bytes.max(1.0);
        self.paused =
            self.paused * kept + (gap.saturating_sub(SHORTEST) as f64 - on_the_wire).max(0.0);
    }

    /// In 256ths.
    pub fn share(&self) -> u8 {
        (256.0 * self.paused / self.time) as u8
    }
}
