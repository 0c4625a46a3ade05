//! How far a stream has got. One packet that leaps ahead does not move that: it may be a stray, and
//! the gap before it must not be given up while the real stream is still coming.

use super::Stream;
use crate::codec::context::Context;
use crate::codec::packet::Packet;
use crate::codec::receive::window::{Slot, SlotState};
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

/// A packet moves the head by itself if no more numbers than these are missing before it. A leap is
/// believed once another packet has landed as near to it.
const NEAR: Index = 3;

/// The latest packet that is believed to be the stream's own.
#[derive(Clone, Copy, Default)]
pub struct Head {
    pub index: Index,
    pub timestamp: u32,
    /// When it came.
    pub time: Nanos,
}

impl<P: Packet> Stream<P> {
    /// Notes the packet that is about to be put at `index`.
    pub(super) fn follow_packet(&mut self, index: Index, new: &Slot<P>, cx: &mut Context<P>) {
        let leapt = |at| at > self.head.index && self.window.get(at).is_some_and(Slot::is_whole);
        if leapt(index) {
            self.count_stray(index, cx);
        }
        let company = || (index - NEAR - 1..=index + NEAR + 1).filter(|&at| at != index).any(leapt);
        if !self.anchored
            || (index > self.head.index && (index <= self.head.index + NEAR + 1 || company()))
        {
            self.advance_head(index, cx);
            self.head.timestamp = new.head.timestamp();
        }
    }

    /// The sender has got as far as `index`, so the wait for what is missing before starts only now.
    pub fn advance_head(&mut self, index: Index, cx: &Context<P>) {
        let flowed_on = self.head.time;
        for at in self.head.index + 1..index.min(self.window.end()) {
            let missing = self.window.get_mut(at).filter(|slot| slot.state == SlotState::Missing);
            missing
                .filter(|slot| slot.since < flowed_on)
                .into_iter()
                .for_each(|slot| slot.since = cx.now);
        }
        (self.head.index, self.head.time) = (index, cx.now);
    }

    /// Drops what has leapt ahead, once the stream has gone on behind it for a whole window.
    pub(super) fn drop_strays(&mut self, cx: &mut Context<P>) {
        let last = self.window.end() - 1;
        let is_stray =
            |slot: &Slot<P>| slot.is_whole() && slot.since + cx.timing.window < self.head.time;
        if last > self.head.index && self.window.get(last).is_some_and(is_stray) {
            self.count_stray(last, cx);
            let kept = (self.head.index + 1..last)
                .rfind(|&at| self.window.get(at).is_some_and(Slot::is_whole));
            self.window
                .truncate(kept.unwrap_or(self.head.index).max(self.window.cursor - 1) + 1, cx);
        }
    }

    fn count_stray(&self, index: Index, cx: &mut Context<P>) {
        debug!(cx, "{} was a stray", self.id(index));
        cx.stats.late += u64::from(self.delivery.ordered);
    }
}
