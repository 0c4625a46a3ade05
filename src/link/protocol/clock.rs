//! From an RTP timestamp to the time at which the receiver plays it.
//!
//! The sender keeps an [`Anchor`] for each stream, which ties its RTP timestamps to the sender's
//! clock. The receiver adds one [`Shift`] to the times of all streams, so they stay in step however
//! the two clocks drift.

/// A time or a difference of times, in nanoseconds.
pub type Time = i64;

pub const MILLISECOND: Time = 1_000_000;
pub const SECOND: Time = 1000 * MILLISECOND;

/// An estimate takes about this long to make up for an error.
const SETTLING: Time = 2 * SECOND;

/// Errors that are made up for gradually. A step back would play a time twice, so it is the last resort.
const GRADUAL: std::ops::RangeInclusive<Time> = -SECOND..=250 * MILLISECOND;

/// How far to move an estimate that is off by `error`, and was last moved `elapsed` ago.
fn correction(error: Time, elapsed: Time) -> Time {
    if GRADUAL.contains(&error) { error * elapsed.clamp(0, SETTLING) / SETTLING } else { error }
}

/// An RTP timestamp, and its time on the sender's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Anchor {
    pub timestamp: u32,
    pub time: Time,
    /// 0 if the caps give none.
    pub clock_rate: u32,
}

impl Anchor {
    /// The time of another timestamp of the stream.
    pub fn time_of(&self, timestamp: u32) -> Option<Time> {
        let ticks = Time::from(timestamp.wrapping_sub(self.timestamp) as i32);
        Some(self.time + (ticks * SECOND).checked_div(self.clock_rate.into())?)
    }

    /// Moves on to `seen`, `elapsed` after the last move, without its jitter. Returns whether the
    /// stream has jumped.
    pub fn follow(&mut self, seen: Anchor, elapsed: Time) -> bool {
        let expected = self.time_of(seen.timestamp).unwrap_or(seen.time);
        let error = seen.time - expected;
        *self = Anchor { time: expected + correction(error, elapsed), ..seen };
        !GRADUAL.contains(&error)
    }
}

/// The least of the values of the last one to two seconds.
#[derive(Clone, Copy)]
pub struct Least {
    older: Time,
    newer: Time,
    since: Time,
}

impl Least {
    pub fn new(value: Time, now: Time) -> Self {
        Self { older: value, newer: value, since: now }
    }

    pub fn note(&mut self, value: Time, now: Time) {
        match (now - self.since) / SECOND {
            0 => self.newer = self.newer.min(value),
            1 => *self = Self { older: self.newer, newer: value, since: now },
            _ => *self = Self::new(value, now),
        }
    }

    pub fn get(&self) -> Time {
        self.older.min(self.newer)
    }
}

/// From a packet's time on the sender's clock to its earliest arrival on ours.
pub struct Shift {
    /// The two clocks' difference, plus the path's delay when nothing queues on it.
    transit: Least,
    target: Time,
    value: Time,
    moved: Time,
}

impl Shift {
    /// A datagram has come `now` that left at `sent`, from a sender whose packets leave `lag` after
    /// their time.
    pub fn new(sent: Time, lag: Time, now: Time) -> Self {
        let target = now - sent + lag;
        Self { transit: Least::new(now - sent, now), target, value: target, moved: now }
    }

    /// Another such datagram has come.
    pub fn note(&mut self, sent: Time, lag: Time, now: Time) {
        self.transit.note(now - sent, now);
        self.target = self.transit.get() + lag;
    }

    pub fn get(&mut self, now: Time) -> Time {
        self.value += correction(self.target - self.value, now - self.moved);
        self.moved = now;
        self.value
    }
}
