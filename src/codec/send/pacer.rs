//! Repair packets that leave later than they were made, so that they do not add to a burst.

use std::collections::VecDeque;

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
    /// At the end of the frame, and no later than that time.
    AfterFrame(Nanos),
}

impl Departure {
    /// For the repair packets of a block that has to be complete by `deadline`.
    pub fn of_block<P>(pacing: bool, deadline: Nanos, mid_frame: bool, cx: &Context<P>) -> Self {
        match pacing && cx.timed && deadline > cx.now {
            true => Self::Spread { until: deadline, mid_frame },
            false => Self::Now,
        }
    }
}

struct Waiting<T> {
    packet: T,
    /// That of its media.
    ssrc: u32,
    departure: Departure,
    due: Nanos,
}

pub struct Pacer<T> {
    /// Those of the latest group, whose times depend on how many they are.
    unscheduled: Vec<Waiting<T>>,
    /// By time.
    scheduled: VecDeque<Waiting<T>>,
}

impl<T> Default for Pacer<T> {
    fn default() -> Self {
        Self { unscheduled: Vec::new(), scheduled: VecDeque::new() }
    }
}

impl<T> Pacer<T> {
    /// Takes a repair packet for the stream `ssrc`. Returns it if it leaves now.
    pub fn delay(&mut self, packet: T, ssrc: u32, departure: Departure) -> Option<T> {
        if departure == Departure::Now {
            return Some(packet);
        }
        self.unscheduled.push(Waiting { packet, ssrc, departure, due: 0 });
        None
    }

    /// The next packet that is due by `time`. Call it until there is none.
    pub fn poll<P>(&mut self, time: Nanos, cx: &mut Context<P>) -> Option<T> {
        if !self.unscheduled.is_empty() {
            self.schedule(cx);
        }
        let first = self.scheduled.front()?;
        let held = matches!(first.departure, Departure::AfterFrame(_));
        if first.due > time
            && self.scheduled.len() <= if held { MAX_HELD } else { limits::PENDING_REPAIR }
        {
            cx.wake_at(Timer::Pace, first.due);
            return None;
        }
        self.scheduled.pop_front().map(|waiting| waiting.packet)
    }

    fn schedule<P>(&mut self, cx: &Context<P>) {
        let (now, count) = (cx.now, self.unscheduled.len() as Nanos);
        for (number, mut waiting) in (0..).zip(self.unscheduled.drain(..)) {
            waiting.due = match waiting.departure {
                Departure::Now => now,
                Departure::AfterFrame(latest) => latest,
                Departure::Spread { until, mid_frame } => {
                    let rest = until.saturating_sub(now);
                    // Long enough for the rest of a burst to pass.
                    let lead = if mid_frame {
                        (rest / (count + 1)).max(rest.min(cx.timing.window / 10) / 2)
                    } else {
                        0
                    };
                    now + lead + (rest - lead) / count * number
                }
            };
            let at = self.scheduled.partition_point(|other| other.due <= waiting.due);
            self.scheduled.insert(at, waiting);
        }
    }

    /// A packet that waited for the end of this stream's frame.
    pub fn poll_after_frame(&mut self, ssrc: u32) -> Option<T> {
        self.take(|waiting| {
            waiting.ssrc == ssrc && matches!(waiting.departure, Departure::AfterFrame(_))
        })
    }

    /// Any packet of a stream that starts again. None may arrive after its numbers are used anew.
    pub fn poll_at_restart(&mut self, ssrc: u32) -> Option<T> {
        self.take(|waiting| waiting.ssrc == ssrc)
    }

    fn take(&mut self, wanted: impl Fn(&Waiting<T>) -> bool) -> Option<T> {
        let waiting = match self.scheduled.iter().position(&wanted) {
            Some(at) => self.scheduled.remove(at)?,
            None => self.unscheduled.remove(self.unscheduled.iter().position(wanted)?),
        };
        Some(waiting.packet)
    }
}
