//! Wakes the codec when a live input stops. No element has a thread for that: the clock calls back,
//! and a shared thread does the work.

use gst::prelude::*;

use super::alarm::{Alarm, Ticket};
use crate::codec::time::{MILLISECOND, Nanos};
use crate::element::base::{FecBase, FecBaseImpl, State};
use crate::element::log::CAT;
use crate::element::output::{Caller, SrcId};

/// A deadline may be met so much later, to save moving an alarm.
const SLACK: Nanos = MILLISECOND;

#[derive(Default)]
pub struct Timer {
    pub clock: Option<gst::Clock>,
    pub playing: bool,
    alarm: Option<Alarm>,
}

impl Timer {
    /// The clock's own time, while the element plays. Only differences of it are used, so neither
    /// its origin nor the base time matters.
    pub fn now(&self) -> Option<Nanos> {
        self.clock.as_ref().filter(|_| self.playing).map(|clock| clock.time().nseconds())
    }

    pub fn disarm(&mut self) {
        self.alarm = None;
    }
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    /// Changes the clock or whether the element plays. The codec's time goes on from where it was.
    pub(in crate::element) fn change_timer(self, change: impl FnOnce(&mut Timer)) {
        let state = &mut *self.lock();
        change(&mut state.timer);
        state.timer.disarm();
        if let (Some(endpoint), Some(now)) = (&mut state.endpoint, state.timer.now()) {
            endpoint.handle_resume(now);
        }
        self.arm_timer(state);
    }

    /// Makes sure of a wake-up by the codec's next deadline. One that comes too early only sets the
    /// next.
    pub(in crate::element) fn arm_timer(self, state: &mut State<S>) {
        let State { endpoint: Some(endpoint), timer, ended: false, .. } = state else { return };
        let clock = timer.clock.as_ref().filter(|_| timer.playing && endpoint.is_live());
        let Some((clock, due)) = clock.zip(endpoint.next_timeout()) else { return };
        // Most deadlines are met long before they come. So an alarm that is too early stays until it is
        // about to ring, and only then moves to the deadline that still stands.
        let quarter = endpoint.config().window / 4;
        let soon = endpoint.clock().map_or(Nanos::MAX, |now| now.saturating_add(quarter));
        let near = soon.min(due.saturating_sub(quarter))..=due.saturating_add(SLACK);
        if timer.alarm.as_ref().is_some_and(|alarm| near.contains(&alarm.ticket.0.nseconds())) {
            return;
        }
        let due = gst::ClockTime::from_nseconds(due.min(gst::ClockTime::MAX.nseconds()));
        gst::trace!(CAT, obj = self.obj, "Setting the timer to {due}");
        let (element, entry) = (self.obj.downgrade(), self.entry());
        timer.alarm = Alarm::set(clock.clone(), due, move |ticket| {
            if let Some(element) = element.upgrade() {
                entry.on_shared_thread(element, move |base| base.wake(ticket));
            }
        });
    }

    fn wake(self, ticket: Ticket) {
        let mut state = self.lock();
        if state.timer.alarm.take_if(|alarm| alarm.ticket == ticket).is_none() {
            return;
        }
        let now = state.timer.now().unwrap_or_default().max(ticket.0.nseconds());
        gst::trace!(CAT, obj = self.obj, "The timer for {} has fired", ticket.0);
        if let Some(endpoint) = &mut state.endpoint {
            endpoint.handle_timeout(now);
        }
        let _ = self.unlock_and_send(state, Caller::Other, SrcId::Flow(0));
    }
}
