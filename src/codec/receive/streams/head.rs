//! How far a run has got. One packet that leaps ahead does not move that: it may be a stray, and the
//! gap before it must not be given up while the real stream is still coming.

use super::Run;
use crate::codec::context::Context;
use crate::codec::packet::Packet;
use crate::codec::receive::window::{Slot, SlotState};
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

/// A packet moves the head by itself if no more numbers than these are missing before it. A leap is
/// believed once another packet has landed as near to it.
pub const NEAR: Index = 3;

/// So many numbers show a run's pace.
const PACE: Index = 16;

/// The latest packet that is believed to be the run's own.
#[derive(Clone, Copy)]
pub struct Head {
    pub index: Index,
    /// When it came.
    pub time: Nanos,
}

impl<P: Packet> Run<P> {
    /// Notes the packet that is about to be put at `index`. Returns true if that moves the head.
    pub(super) fn follow_packet(
        &mut self,
        index: Index,
        new: &Slot<P>,
        cx: &mut Context<P>,
    ) -> bool {
        if index <= self.head.index {
            return false;
        }
        let leapt = |at| self.window.get(at).filter(|slot| at > self.head.index && slot.is_whole());
        leapt(index).inspect(|stray| self.count_stray(index, stray, cx));
        let company =
            || (index - NEAR - 1..=index + NEAR + 1).any(|at| at != index && leapt(at).is_some());
        let moves =
            index <= self.head.index + NEAR + 1 || new.state == SlotState::Recovered || company();
        if moves {
            self.advance_head(index, cx);
        }
        moves
    }

    /// A repair packet covers numbers up to `last`, so the sender has got there.
    pub(super) fn note_covered(&mut self, last: Index, cx: &Context<P>) {
        let reached = last.min(self.window.end() - 1);
        if reached > self.head.index {
            self.advance_head(reached, cx);
        }
    }

    /// The sender has got as far as `index`, so the wait for what is missing before starts only now.
    fn advance_head(&mut self, index: Index, cx: &Context<P>) {
        for at in self.head.index + 1..index.min(self.window.end()) {
            let missing = self.window.get_mut(at).filter(|slot| slot.state == SlotState::Missing);
            if let Some(slot) = missing.filter(|slot| slot.since < self.head.time) {
                slot.since = cx.now;
            }
        }
        self.head = Head { index, time: cx.now };
    }

    /// Drops what has leapt ahead, once the stream has gone on behind it for a whole window.
    pub(super) fn drop_leap(&mut self, cx: &mut Context<P>) {
        let last = self.window.end() - 1;
        let is_stray = |slot: &&Slot<P>| {
            last > self.head.index
                && slot.is_whole()
                && slot.since + cx.timing.window < self.head.time
        };
        if let Some(stray) = self.window.get(last).filter(is_stray) {
            self.count_stray(last, stray, cx);
            let is_whole = |&at: &Index| self.window.get(at).is_some_and(Slot::is_whole);
            let kept = (self.head.index + 1..last).rfind(is_whole).unwrap_or(self.head.index);
            self.window.truncate(kept.max(self.window.cursor - 1) + 1);
        }
    }

    pub(super) fn count_stray(&self, index: Index, stray: &Slot<P>, cx: &mut Context<P>) {
        debug!(cx, "{} was a stray", self.name(index));
        cx.stats.late += u64::from(stray.is_whole() && !stray.left);
    }

    /// The mean time from one number to the next.
    pub(super) fn spacing(&self) -> Option<Nanos> {
        let numbers = Some(self.head.index - self.first?).filter(|&numbers| numbers >= PACE)?;
        Some((self.head.time - self.began) / numbers as Nanos).filter(|&spacing| spacing > 0)
    }

    pub(super) fn has_pace(&self) -> bool {
        self.spacing().is_some()
    }
}
