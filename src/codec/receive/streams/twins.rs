//! Two packets under one number, as some cameras send them. Both come out.
//!
//! No format says which of the two is in a sum, so the number is left out of sums that have no check.
//! But where one of the two is lost, nothing shows that there were two. So once a sender has the habit,
//! a packet that is rebuilt with no check needs other evidence.

use std::collections::VecDeque;

use super::Run;
use super::stream::Incoming;
use crate::codec::context::Context;
use crate::codec::limits::STREAM_IDLE;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::receive::release::Release;
use crate::codec::receive::window::{Slot, Trust};
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

/// The second packets that may wait for their turn.
const WAITING: usize = 256;

pub struct Twins<P> {
    /// Each leaves right after the first packet with its number.
    waiting: VecDeque<(Index, Slot<P>)>,
    /// The number that last had two, and when.
    latest: Option<(Index, Nanos)>,
    /// Until when it counts as a habit, and until when as one of packets that are alike.
    habit_until: Nanos,
    alike_until: Nanos,
}

impl<P> Default for Twins<P> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), latest: None, habit_until: 0, alike_until: 0 }
    }
}

impl<P> Twins<P> {
    /// The next packet that waits behind `index`.
    pub fn pop(&mut self, index: Index) -> Option<Slot<P>> {
        self.waiting.pop_front_if(|twin| twin.0 <= index).map(|twin| twin.1)
    }

    /// A sum with the wrong one of two gives a packet whose payload type or timestamp is off by their
    /// difference. So one that is `like_its_neighbours` in both is right, unless the two were alike.
    pub fn credits(&self, like_its_neighbours: impl FnOnce() -> bool, now: Nanos) -> bool {
        now >= self.habit_until || (now >= self.alike_until && like_its_neighbours())
    }
}

impl<P: Packet> Run<P> {
    pub(super) fn take_twin(&mut self, index: Index, incoming: Incoming<P>, cx: &mut Context<P>) {
        let Incoming { mut slot, header } = incoming;
        debug!(cx, "{} is a second packet with that number", header.fixed.id());
        self.clock.note(&header.fixed, cx.now);
        let marks = |slot: &Slot<P>| (slot.head.pt(), slot.head.timestamp());
        let (mut is_alike, mut is_note) = (true, false);
        if let Some(first) = self.window.get_mut(index) {
            (first.trust, is_alike) = (Trust::Contested, marks(first) == marks(&slot));
            is_note = first.head.pt() != header.fixed.pt;
        }
        // A note of another payload type shows the habit at once. Any other may be a stray, and several in
        // a row are a short step back.
        let is_again =
            |(last, time): (Index, Nanos)| index > last + 1 && time + STREAM_IDLE > cx.now;
        if self.twins.latest.replace((index, cx.now)).is_some_and(is_again) || is_note {
            self.twins.habit_until = cx.now + STREAM_IDLE;
            if is_alike {
                self.twins.alike_until = cx.now + STREAM_IDLE;
            }
            if self.is_unchecked() {
                cx.warn(Warning::NumbersReused);
            }
        }

        self.admit(&mut slot, false, cx);
        if self.has_passed(index) || self.twins.waiting.len() == WAITING {
            slot.emit((self.order.renumbered(index), true), &self.stamping, cx);
        } else if !slot.left {
            let at = self.twins.waiting.partition_point(|twin| twin.0 <= index);
            self.twins.waiting.insert(at, (index, slot));
        }
    }
}
