//! The way out. Each source pad has one queue, for buffers and serialized events alike, and
//! only [`FecBase::drain_queue`] takes them out and pushes them.
//!
//! An ordered decoder in a live pipeline pushes from a shared thread, so that a sink which waits
//! never holds up the socket. In every other case the thread that brought a packet pushes what comes
//! of it, and the shared threads push only what a timer, a property or a request has caused.

mod lists;
mod notices;
mod queues;
mod turn;

use gst::prelude::*;

pub use notices::Notice;
use queues::Item;
pub use queues::{Outputs, SrcId};

use super::FlowResult;
use super::base::{FecBase, FecBaseImpl, Locked};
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
            Caller::Streaming => !state.is_decoupled() || state.outputs.is_full(),
            Caller::Draining => true,
            Caller::Other => false,
        };
        let mut pushes = state.outputs.take_pushes();
        let mut posted = Ok(gst::FlowSuccess::Ok);
        if !state.notices.is_empty() {
            (state, posted) = self.post_notices(state);
        }
        if pushes_here {
            for &(src, until) in &pushes {
                state = self.drain_queue(state, src, until);
            }
            return posted.and(state.outputs.result(own));
        }
        pushes.retain(|(src, _)| state.outputs.hand_over(*src));
        let result = posted.and(state.outputs.result(own));
        drop(state);
        for &(src, _) in &pushes {
            self.on_shared_thread(move |base| {
                base.drain_queue(base.lock(), src, UNTIL_EMPTY).outputs.take_back(src);
            });
        }
        result
    }

    /// Pushes a pad's queue until so many items have ever left it. Releases the mutex for each push,
    /// and has the pad's turn throughout.
    pub(super) fn drain_queue(
        self,
        mut state: Locked<'a, S>,
        src: SrcId,
        until: u64,
    ) -> Locked<'a, S> {
        let mut is_first = true;
        let (turn, mut queue, as_lists) = loop {
            let as_lists = state.outputs.as_lists;
            let Some(queue) = state.outputs.get(src) else { return state };
            match queue.try_turn() {
                Some(turn) => break (turn, queue, as_lists),
                None => state = self.wait_until_a_turn_ends(state),
            }
        };
        while let Some(item) = queue.take_if(until, |_| true) {
            let pushed = match item {
                Item::Buffer(first) if as_lists => {
                    let list = queue.take_list(first, until);
                    drop(state);
                    Some(turn.pad.push_list(list))
                }
                Item::Buffer(buffer) => {
                    drop(state);
                    Some(turn.pad.push(buffer))
                }
                Item::Event(event) => {
                    drop(state);
                    gst::log!(CAT, obj = turn.pad, "Pushing {event:?}");
                    turn.pad.push_event(event);
                    None
                }
            };
            state = self.lock();
            let Some(same) = state.outputs.of_pad(&turn.pad) else { break };
            queue = same;
            let Some(pushed) = pushed else { continue };
            // The first failure stands.
            let result =
                if std::mem::take(&mut is_first) { pushed } else { queue.result.and(pushed) };
            if std::mem::replace(&mut queue.result, result) != result {
                gst::debug!(CAT, obj = turn.pad, "Downstream now returns {result:?}");
            }
        }
        self.end_turn(&mut state, turn);
        state
    }
}
