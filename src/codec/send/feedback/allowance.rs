//! Keeps answers below the media's own bytes, whatever is asked for.

use std::collections::VecDeque;

use crate::codec::time::{MILLISECOND, Nanos, SECOND};

/// The share of the last second's media that its answers may have. The rest is for the next second, in
/// which there may be less media.
const SHARE: f64 = 0.75;
/// On a link that cannot carry the media, each answer pushes out another packet.
const YIELDING_SHARE: f64 = 0.1;
const STEP: Nanos = 50 * MILLISECOND;

/// The bytes of one step of time.
struct Step {
    start: Nanos,
    media: usize,
    answers: usize,
}

#[derive(Default)]
pub struct Allowance {
    steps: VecDeque<Step>,
    pub yields: bool,
}

impl Allowance {
    fn step(&mut self, now: Nanos) -> &mut Step {
        if self.steps.back().is_none_or(|step| step.start + STEP <= now) {
            self.steps.retain(|step| step.start + STEP + SECOND > now);
            self.steps.push_back(Step { start: now, media: 0, answers: 0 });
        }
        let last = self.steps.len() - 1;
        &mut self.steps[last]
    }

    pub fn earn(&mut self, bytes: usize, now: Nanos) {
        self.step(now).media += bytes;
    }

    /// In the last second.
    pub fn media_bytes(&self, now: Nanos) -> usize {
        self.steps.iter().filter(|step| step.start + SECOND >= now).map(|step| step.media).sum()
    }

    /// Pays for as many as it can of `count` answers of `length` bytes, and returns how many.
    pub fn spend(&mut self, count: usize, length: usize, now: Nanos) -> usize {
        let share = if self.yields { YIELDING_SHARE } else { SHARE };
        let earned = (share * self.media_bytes(now) as f64) as usize;
        let spent = self.steps.iter().map(|step| step.answers).sum();
        let count = count.min(earned.saturating_sub(spent) / length);
        self.step(now).answers += count * length;
        count
    }
}
