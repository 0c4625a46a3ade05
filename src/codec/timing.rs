//! The durations that follow from the repair window, and the timers that wait for them.

use super::time::{MILLISECOND, Nanos};

/// The repair window, and each duration that is a share of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The longest that a packet may wait for its repair.
    pub window: Nanos,
}

impl Timing {
    /// How long a sender may keep a block open. The rest of the window is left for jitter.
    pub fn closing(self) -> Nanos {
        self.window - self.margin()
    }

    /// That rest, which is also the longest that repair waits for the end of a frame.
    pub fn margin(self) -> Nanos {
        self.window / 10
    }

    /// The least time between the batches of a stream that has no frames to wait for.
    pub fn slot(self) -> Nanos {
        self.window / 20
    }

    /// How long after a packet the last repair for it may leave, when that is timed to the moment.
    pub fn last_repair(self) -> Nanos {
        self.window - self.tick()
    }

    /// Moments that are no further apart count as one.
    pub fn tick(self) -> Nanos {
        self.window / 32
    }

    /// The time between a receiver's reports, where their bytes allow it.
    pub fn report_interval(self) -> Nanos {
        (self.window / 12).clamp(5 * MILLISECOND, 25 * MILLISECOND)
    }

    /// How long a receiver keeps a packet: beyond the window, since a gap's wait starts only with
    /// the packet after it.
    pub fn retention(self) -> Nanos {
        self.window + self.window / 4
    }

    /// How far apart two paths may bring what was sent together.
    pub fn skew(self) -> Nanos {
        self.window / 2
    }
}

/// What an endpoint can be waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    /// A sender's open block has to close.
    Close,
    /// A repair packet that was paced is due.
    Pace,
    /// The last moment at which an answer to feedback is of use.
    Answer,
    /// A gap has been waited for long enough.
    Release,
    /// A repair packet that came before its media is due.
    EarlyRepair,
    /// A header extension has been doubted for long enough.
    Doubt,
    /// A warning has waited long enough for a better one.
    Suspicion,
    /// A receiver's next report is due.
    Feedback,
    /// Packets, equations or streams are old enough to forget.
    Expire,
}

impl Timer {
    /// Those that are due at once fire in this order.
    const ALL: [Self; 9] = [
        Self::Close,
        Self::Pace,
        Self::Answer,
        Self::EarlyRepair,
        Self::Doubt,
        Self::Release,
        Self::Feedback,
        Self::Suspicion,
        Self::Expire,
    ];
}

/// When each [`Timer`] fires, in the codec's time.
#[derive(Debug, Default)]
pub struct Timers([Option<Nanos>; Timer::ALL.len()]);

impl Timers {
    /// Makes `timer` fire at `time`, unless it is to fire before.
    pub fn start(&mut self, timer: Timer, time: Nanos) {
        let due = &mut self.0[timer as usize];
        *due = Some(due.map_or(time, |due| due.min(time)));
    }

    /// Spares a thread the wake-up for a deadline that has been met.
    pub fn stop(&mut self, timer: Timer) {
        self.0[timer as usize] = None;
    }

    pub fn next(&self) -> Option<Nanos> {
        self.0.iter().flatten().copied().min()
    }

    /// Stops and returns the timer that fires first, if that is at `until` or before.
    pub(super) fn fire(&mut self, until: Nanos) -> Option<(Timer, Nanos)> {
        let time = self.next().filter(|&time| time <= until)?;
        let timer = Timer::ALL.into_iter().find(|&timer| self.0[timer as usize] == Some(time))?;
        self.stop(timer);
        Some((timer, time))
    }
}
