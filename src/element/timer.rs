//! Wakes the codec when a live input stops. No element has a thread: the clock calls back, and the
//! work is done in GStreamer's shared pool, where a push may block.

use gst::prelude::*;

use super::Element;
use super::alarm::{Alarm, Ticket};
use super::state::{Chores, State};
use crate::codec::time::{MILLISECOND, Nanos};

#[derive(Default)]
pub struct Timer {
    pub live: bool,
    pub playing: bool,
    /// How far the clock was ahead of the codec's time at the latest packet. This is the latency
    /// upstream as it really is, and deadlines are put off by as much.
    lag: i64,
    /// With the running time that it is for.
    armed: Option<(Alarm, i64)>,
}

impl Timer {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.live && self.playing
    }

    pub fn disarm(&mut self) {
        self.armed = None;
    }
}

impl Element<'_> {
    /// The clock's running time.
    pub(super) fn clock_time(self) -> Option<i64> {
        let now = self.object.clock()?.time().nseconds().cast_signed();
        Some(now - self.object.base_time()?.nseconds().cast_signed())
    }

    /// A packet has brought the codec to `now`. Returns the clock's time.
    pub(super) fn measure_lag(self, state: &mut State, now: Nanos, timed: bool) -> Option<i64> {
        let clock = self.clock_time()?;
        let lag = clock.saturating_sub(now.cast_signed());
        state.timer.lag = if timed { lag.max(0) } else { lag };
        Some(clock)
    }

    /// Makes sure of a wake-up by the next deadline. One that comes too early only sets the next.
    pub(super) fn arm(self, state: &mut State) {
        let Some(running) = state.running.as_ref().filter(|_| state.timer.is_on()) else { return };
        let deadlines = running.endpoint.poll_timeout().into_iter().chain(state.schedule.next);
        let Some(due) =
            deadlines.min().map(|time| time.cast_signed().saturating_add(state.timer.lag))
        else {
            return;
        };
        if state
            .timer
            .armed
            .as_ref()
            .is_some_and(|armed| armed.1 <= due.saturating_add(MILLISECOND.cast_signed()))
        {
            return;
        }
        let (Some(clock), Some(base)) = (self.object.clock(), self.object.base_time()) else {
            return;
        };
        state.timer.disarm();
        let time = base.saturating_add(gst::ClockTime::from_nseconds(due.max(0).cast_unsigned()));
        let (object, entry) = (self.object.downgrade(), self.shell.entry);
        let alarm = Alarm::set(clock, time, move |ticket| {
            let Some(object) = object.upgrade() else { return };
            object.call_async(move |object| {
                entry.run(Some(object.upcast_ref()), (), |element| element.wake(ticket))
            });
        });
        state.timer.armed = alarm.map(|alarm| (alarm, due));
    }

    fn wake(self, ticket: Ticket) {
        let mut state = self.shell.lock();
        let Some((_, due)) = state.timer.armed.take_if(|armed| armed.0.ticket == ticket) else {
            return;
        };
        let clock = self.clock_time().unwrap_or(due).max(due);
        let now = clock.saturating_sub(state.timer.lag).max(0).cast_unsigned();
        let mut chores = Chores::new();
        if let Some(running) = &mut state.running {
            running.endpoint.handle_timeout(now);
        }
        state.dispatch(None, &mut chores);
        state.post_stats_by(now, &mut chores);
        self.arm(&mut state);
        drop(state);
        self.finish_aside(chores);
    }
}
