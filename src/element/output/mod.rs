//! The way out. Each source pad has one queue, for buffers and serialized events alike, and
//! only [`FecBase::drain_queue`] takes them out and pushes them.
//!
//! An ordered decoder in a live pipeline pushes from a shared thread, so that a sink which waits
//! never holds up the socket. In every other case the thread that brought a packet pushes what comes
//! of it, and the shared threads push only what a timer, a property or a request has caused.

mod lists;
mod notices;
mod queues;

use std::sync::PoisonError;

use gst::prelude::*;

pub use notices::Notice;
use queues::{Item, OutputQueue};
pub use queues::{Outputs, SrcId};

use super::FlowResult;
use super::base::{FecBase, FecBaseImpl, Locked, State};
use super::log::CAT;

/// For [`FecBase::drain_queue`]: all that is queued, and all that comes meanwhile.
pub const UNTIL_EMPTY: u64 = u64::MAX;

/// Whose thread is at work in the element.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// It has brought a buffer or an event, and can wait for downstream.
    Streaming,
    /// It has brought a query that must follow all that is queued.
    Draining,
    /// An application's, a timer's or a downstream element's, which must not wait.
    Other,
}

impl<'a, S: FecBaseImpl> FecBase<'a, S> {
    /// Ends every piece of work on the state: queues the codec's output, sets the timer, and posts
    /// and pushes with the mutex released. Returns the flow result of the source pad `own`.
    pub(super) fn unlock_and_send(
        self,
        mut state: Locked<'a, S>,
        caller: Caller,
        own: SrcId,
    ) -> FlowResult {
        state.collect_output();
        self.arm_timer(&mut state);
        let pushes_here = match caller {
            Caller::Streaming => !state.is_decoupled(),
            Caller::Draining => true,
            Caller::Other => false,
        };
        let waits = caller == Caller::Streaming && !pushes_here && state.outputs.is_full();
        if waits && !std::mem::replace(&mut state.outputs.was_full, true) {
            state.notices.push(Notice::QueueFull);
        }
        let pushes = state.outputs.take_pushes();
        let mut posted = Ok(gst::FlowSuccess::Ok);
        if !state.notices.is_empty() {
            let notices = std::mem::take(&mut state.notices);
            drop(state);
            posted = notices.into_iter().map(|notice| self.post(notice)).fold(posted, Result::and);
            state = self.lock();
        }
        for (src, until) in pushes {
            if pushes_here {
                state = self.drain_queue(state, src, until);
            } else if state.outputs.hand_over(src) {
                self.on_shared_thread(move |base| {
                    base.drain_queue(base.lock(), src, UNTIL_EMPTY).outputs.take_back(src);
                });
            }
        }
        while waits && state.outputs.is_full() {
            state.outputs.awaited = true;
            state = self.fields.has_room.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        posted.and(state.outputs.result(own))
    }

    /// Pushes a pad's queue until so many items have ever left it. Releases the mutex for each push.
    pub(super) fn drain_queue(
        self,
        mut state: Locked<'a, S>,
        src: SrcId,
        until: u64,
    ) -> Locked<'a, S> {
        let Some(pad) = state.outputs.pad(src) else { return state };
        drop(state);
        let _pushing = pad.stream_lock();
        let (mut state, mut is_first) = (self.lock(), true);
        loop {
            let item = state.outputs.take(&pad, until);
            self.offer_room(&mut state);
            let Some(item) = item else { return state };
            drop(state);
            let pushed = match item {
                Item::Buffer(buffer) => Some(pad.push(buffer)),
                Item::List(list) => Some(pad.push_list(list)),
                Item::Event(event) => {
                    gst::log!(CAT, obj = pad, "Pushing {event:?}");
                    pad.push_event(event);
                    None
                }
            };
            state = self.lock();
            let Some((pushed, queue)) = pushed.zip(state.outputs.of_pad(&pad)) else { continue };
            // The first failure stands.
            let result =
                if std::mem::take(&mut is_first) { pushed } else { queue.result.and(pushed) };
            if std::mem::replace(&mut queue.result, result) != result {
                gst::debug!(CAT, obj = pad, "Downstream now returns {result:?}");
            }
        }
    }

    /// Empties a pad's queue. A push that is under way ends first, so its failure is forgotten too.
    pub(super) fn clear_queue(self, pad: &gst::Pad) {
        let (_pushing, mut state) = (pad.stream_lock(), self.lock());
        state.outputs.of_pad(pad).into_iter().for_each(OutputQueue::clear);
        self.offer_room(&mut state);
    }

    fn offer_room(self, state: &mut State<S>) {
        if state.outputs.awaited && !state.outputs.is_full() {
            state.outputs.awaited = false;
            self.fields.has_room.notify_all();
        }
    }
}
