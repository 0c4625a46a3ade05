//! What the round trips tell of the path: how long it is, how much it varies, and whether it is full.

use crate::codec::time::{MILLISECOND, Nanos, SECOND, decay};

/// The round trip is smoothed with this half-life, which spans a few frames, and its deviation with
/// that one.
const HALF_LIFE: Nanos = 100 * MILLISECOND;
const DEVIATION_HALF_LIFE: Nanos = 300 * MILLISECOND;

/// What timers and threads add to any path.
const LEAST_JITTER: Nanos = 2 * MILLISECOND;

/// The least rise of the smoothed round trip that is taken for a queue.
const QUEUE: Nanos = 15 * MILLISECOND;

/// A stream that pauses for so many 256ths of the time comes in bursts.
const BURSTY: u8 = 64;

/// A queue that lasts longer than this is not a key frame's.
const BURST: Nanos = SECOND;

/// The shortest round trip is remembered for one to two of these.
const EPOCH: Nanos = 30 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    Clear,
    /// Packets wait in a queue, as they do for a while behind a key frame.
    Queued,
    /// They have done so for long.
    Overloaded,
}

#[derive(Clone, Copy, Debug)]
pub struct Path {
    /// The latest round trip, and when it was measured.
    latest: Nanos,
    measured: Nanos,
    smoothed: f64,
    deviation: f64,
    /// The least smoothed round trip in this epoch and the one before, and when this one began.
    shortest: [Nanos; 2],
    epoch: Nanos,
    queued_since: Option<Nanos>,
}

impl Path {
    pub fn new(rtt: Nanos, now: Nanos) -> Self {
        Self {
            latest: rtt,
            measured: now,
            smoothed: rtt as f64,
            deviation: LEAST_JITTER as f64,
            shortest: [rtt; 2],
            epoch: now,
            queued_since: None,
        }
    }

    /// `idle` has the [pauses](crate::codec::pauses) of the stream as it is sent and as it arrives.
    pub fn measure(&mut self, rtt: Nanos, idle: (u8, u8), now: Nanos) {
        let elapsed = now - std::mem::replace(&mut self.measured, now);
        // After an outage, one measurement must not stand for all of that time.
        let gain = |half_life| (1.0 - decay(elapsed, half_life)).min(0.25);
        let error = rtt as f64 - self.smoothed;
        self.smoothed += gain(HALF_LIFE) * error;
        self.deviation += gain(DEVIATION_HALF_LIFE) * (error.abs() - self.deviation);
        self.latest = rtt;

        // A queue rises and falls with each frame. A delay that stays flat is a new route's.
        if self.load() == Load::Overloaded && self.deviation < LEAST_JITTER as f64 {
            self.shortest = [self.rtt(); 2];
        } else if self.epoch + EPOCH <= now {
            (self.shortest, self.epoch) = ([self.rtt(), self.shortest[0]], now);
        }
        self.shortest[0] = self.shortest[0].min(self.rtt());
        let excess = self.above_shortest(self.rtt());
        // Jitter and a longer route also raise the round trip.
        let is_queued = match idle {
            _ if excess < QUEUE => false,
            (sent @ BURSTY.., arrived) => arrived < sent / 4,
            _ => excess > 2 * self.jitter(),
        };
        self.queued_since = is_queued.then(|| self.queued_since.unwrap_or(now));
    }

    fn above_shortest(&self, rtt: Nanos) -> Nanos {
        rtt.saturating_sub(self.shortest[0].min(self.shortest[1]))
    }

    /// Whether the packet that was last measured had to wait behind others.
    pub fn has_waited(&self) -> bool {
        self.above_shortest(self.latest) >= QUEUE
    }

    pub fn rtt(&self) -> Nanos {
        self.smoothed as Nanos
    }

    /// The round trip to count on for what leaves now.
    pub fn longest_rtt(&self) -> Nanos {
        self.rtt().max(self.latest)
    }

    /// How much longer one packet may take than the one before.
    pub fn jitter(&self) -> Nanos {
        LEAST_JITTER + (2.0 * self.deviation) as Nanos
    }

    pub fn load(&self) -> Load {
        match self.queued_since {
            None => Load::Clear,
            Some(since) if self.measured < since + BURST => Load::Queued,
            Some(_) => Load::Overloaded,
        }
    }
}
