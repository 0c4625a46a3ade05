//! Repair packets that leave later than they were made, so that they do not add to a burst.

use std::collections::VecDeque;

use super::outlet::{EncodeContext, Unsent};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// The most repair packets that wait for the end of a frame.
const MAX_HELD: usize = 256;

/// When a group of repair packets leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    Now,
    /// Evenly spread until then. In the middle of a frame, even the first one waits.
    Spread {
        until: Nanos,
        mid_frame: bool,
    },
    /// Evenly spread after the first time, with the last packet at the second.
    Between(Nanos, Nanos),
    /// At the end of the frame, and no later than that time.
    AfterFrame(Nanos),
}

impl Departure {
    /// For the repair packets of a block that has to be complete by `deadline`.
    pub fn of_block<P>(deadline: Nanos, mid_frame: bool, out: &EncodeContext<P>) -> Self {
        match out.is_pacing() && out.cx.timed && deadline > out.cx.now {
            true => Self::Spread { until: deadline, mid_frame },
            false => Self::Now,
        }
    }

    /// The time for packet `number` of `count`.
    fn time<P>(self, number: Nanos, count: Nanos, cx: &Context<P>) -> Nanos {
        match self {
            Self::Now => cx.now,
            Self::AfterFrame(latest) => latest,
            Self::Between(start, end) => start + (end - start) / count * (number + 1),
            Self::Spread { until, mid_frame } => {
                let rest = until.saturating_sub(cx.now);
                // Long enough for the rest of a burst to pass.
                let burst = (rest / (count + 1)).max(rest.min(cx.timing.margin()) / 2);
                let lead = if mid_frame { burst } else { 0 };
                cx.now + lead + (rest - lead) / count * number
            }
        }
    }
}

struct Waiting {
    packet: Unsent,
    departure: Departure,
    due: Nanos,
}

#[derive(Default)]
pub struct Pacer {
    /// Those of the latest group, whose times depend on how many they are.
    unscheduled: Vec<(Unsent, Departure)>,
    /// By time.
    scheduled: VecDeque<Waiting>,
}

impl Pacer {
    pub fn delay(&mut self, packet: Unsent, departure: Departure) {
        self.unscheduled.push((packet, departure));
    }

    /// The next packet that is due by `time`. Call it until there is none, and after each group.
    pub fn poll<P>(&mut self, time: Nanos, cx: &mut Context<P>) -> Option<Unsent> {
        let count = self.unscheduled.len() as Nanos;
        for (number, (packet, departure)) in (0..).zip(self.unscheduled.drain(..)) {
            let due = departure.time(number, count, cx);
            let at = self.scheduled.partition_point(|other| other.due <= due);
            self.scheduled.insert(at, Waiting { packet, departure, due });
        }
        cx.timers.stop(Timer::Pace);
        let first = self.scheduled.front()?;
        let held = matches!(first.departure, Departure::AfterFrame(_));
        let room = if held { MAX_HELD } else { limits::PENDING_REPAIR };
        if first.due > time && self.scheduled.len() <= room {
            cx.wake_at(Timer::Pace, first.due);
            return None;
        }
        self.scheduled.pop_front().map(|waiting| waiting.packet)
    }

    /// Takes out the packets of a stream that have such a departure.
    pub fn take(&mut self, ssrc: u32, has: impl Fn(Departure) -> bool) -> Vec<Unsent> {
        let wanted = |one: &Waiting| one.packet.origin.ssrc == ssrc && has(one.departure);
        let next = || self.scheduled.remove(self.scheduled.iter().position(wanted)?);
        std::iter::from_fn(next).map(|waiting| waiting.packet).collect()
    }
}
