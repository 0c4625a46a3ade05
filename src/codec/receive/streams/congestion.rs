//! Tells a full link from a sender that paces, or a path that jitters. All three delay packets, but only
//! a full link loses them just then.

use crate::codec::time::{MILLISECOND, Nanos};

/// A delay beyond the least that counts as a queue.
const QUEUED: Nanos = 50 * MILLISECOND;

/// So many packets lost behind a queue are no coincidence.
const LOSSES: u64 = 20;

/// So many packets show the loss of the link while it has no queue.
const SAMPLE: u64 = 100;

#[derive(Clone, Copy, Default)]
struct Count {
    sent: u64,
    missed: u64,
}

#[derive(Default)]
pub struct Congestion {
    clear: Count,
    queued: Count,
    /// Of those missed behind a queue, the ones at which it was about as long as it has ever been.
    at_the_brim: u64,
    latest: Nanos,
    longest: Nanos,
}

impl Congestion {
    /// Notes a packet that has come with this `delay`, behind so many that were `missed`.
    pub fn note(&mut self, delay: Nanos, missed: u64) {
        (self.latest, self.longest) = (delay, self.longest.max(delay));
        let count = if self.is_queued() { &mut self.queued } else { &mut self.clear };
        *count = Count { sent: count.sent + missed + 1, missed: count.missed + missed };
        if self.is_queued() && delay >= self.longest - self.longest / 4 {
            self.at_the_brim += missed;
        }
    }

    pub fn is_queued(&self) -> bool {
        self.latest >= QUEUED
    }

    /// The longest delay, if a full queue is why packets stay `unrecovered`. Either the link loses far
    /// less without the queue, or it is never without, and the queue stands at one length.
    pub fn full_queue(&self, unrecovered: u64) -> Option<Nanos> {
        let Self { clear, queued, .. } = *self;
        let is_cause = match clear.sent >= SAMPLE {
            true => queued.missed * clear.sent > 4 * (clear.missed + 1) * queued.sent,
            false => queued.sent >= 5 * SAMPLE && 10 * self.at_the_brim >= 9 * queued.missed,
        };
        (is_cause && queued.missed.min(unrecovered) >= LOSSES).then_some(self.longest)
    }
}
