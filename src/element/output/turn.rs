//! One thread at a time pushes on a source pad, which keeps its items in order. It has the pad's
//! *turn*.
//!
//! The turn is a field under the element's mutex, which a pusher holds between its pushes anyway.
//! The pad's stream lock would have to be taken before the mutex, and so cost a second round of it
//! for each packet.

use std::sync::PoisonError;
use std::thread::{self, ThreadId};

use super::queues::{OutputQueue, SrcId};
use crate::element::base::{FecBase, FecBaseImpl, Locked, State};

fn this_thread() -> ThreadId {
    thread_local!(static ID: ThreadId = thread::current().id());
    ID.with(|id| *id)
}

/// Who has a pad's turn.
pub enum Holder {
    /// The next thread takes this reference along, and needs none of its own.
    Nobody(gst::Pad),
    Thread(ThreadId),
}

#[must_use = "other threads wait until it is given to `end_turn`"]
pub struct Turn {
    pub pad: gst::Pad,
    /// The thread has the turn already, and has come back into the element from downstream.
    is_nested: bool,
}

impl OutputQueue {
    /// `None` while another thread has the turn.
    pub fn try_turn(&mut self) -> Option<Turn> {
        let this = this_thread();
        if matches!(self.turn, Holder::Thread(thread) if thread != this) {
            return None;
        }
        Some(match std::mem::replace(&mut self.turn, Holder::Thread(this)) {
            Holder::Nobody(pad) => Turn { pad, is_nested: false },
            Holder::Thread(_) => Turn { pad: self.pad.clone(), is_nested: true },
        })
    }
}

impl<'a, S: FecBaseImpl> FecBase<'a, S> {
    /// Empties a pad's queue once no other thread pushes on it, and returns its turn. A push that is
    /// under way fails first, so its failure is forgotten too.
    pub(in crate::element) fn clear_queue(
        self,
        mut state: Locked<'a, S>,
        src: SrcId,
    ) -> (Locked<'a, S>, Option<Turn>) {
        while let Some(queue) = state.outputs.get(src) {
            if let Some(turn) = queue.try_turn() {
                queue.clear();
                return (state, Some(turn));
            }
            state = self.wait_until_a_turn_ends(state);
        }
        (state, None)
    }

    /// Releases the mutex while it waits.
    #[cold]
    pub(super) fn wait_until_a_turn_ends(self, mut state: Locked<'a, S>) -> Locked<'a, S> {
        state.outputs.awaited = true;
        self.fields.turn_ended.wait(state).unwrap_or_else(PoisonError::into_inner)
    }

    pub(in crate::element) fn end_turn(self, state: &mut State<S>, turn: Turn) {
        if let Some(queue) = state.outputs.of_pad(&turn.pad).filter(|_| !turn.is_nested) {
            queue.turn = Holder::Nobody(turn.pad);
        }
        if std::mem::take(&mut state.outputs.awaited) {
            self.fields.turn_ended.notify_all();
        }
    }
}
