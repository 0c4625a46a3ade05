//! A run as a sequence to release: its loss events, and the closing of numbers that repair packets
//! have taken.

use super::{Run, holes};
use crate::codec::context::Context;
use crate::codec::output::Loss;
use crate::codec::packet::Packet;
use crate::codec::receive::window::{SlotState, Window};
use crate::codec::receive::{Delivery, MAX_LOSS_EVENTS, Next, Release, Stamping, Start};
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

#[derive(Default)]
pub struct Order {
    pub start: Start,
    /// Other streams share the pad, and would all be told of this one's losses.
    pub mixed: bool,
    /// A packet has left.
    flowing: bool,
    /// Numbers given up since the last packet.
    gap: u32,
    /// The time of the packet before that gap, and each missing packet's share of the gap.
    gap_start: Nanos,
    gap_spacing: Nanos,
    /// Numbers closed up so far.
    shift: u16,
}

impl Order {
    pub fn new(mixed: bool) -> Self {
        Self { mixed, ..Self::default() }
    }

    /// The number under which a packet leaves, if that is not its own.
    pub fn renumbered(&self, index: Index) -> Option<u16> {
        (self.shift != 0).then(|| (index as u16).wrapping_sub(self.shift))
    }

    /// Spreads the gap at the cursor evenly between the packets around it, for loss concealment.
    fn measure_gap<P>(&mut self, window: &Window<P>) {
        let missing = |at| window.get(at).filter(|slot| slot.state == SlotState::Missing);
        let run = (window.cursor..).map_while(missing).take(MAX_LOSS_EVENTS as usize).count();
        let missed = missing(window.cursor).map_or(0, |slot| slot.since);
        self.gap_start =
            window.get(window.cursor - 1).map_or(missed, |slot| slot.since.min(missed));
        self.gap_spacing = (missed - self.gap_start) / (run as Nanos + 1);
    }
}

impl<P: Packet> Release<P> for Run<P> {
    fn delivery(&self) -> Delivery {
        self.delivery
    }

    fn stamping(&self) -> &Stamping {
        &self.stamping
    }

    fn start(&mut self) -> &mut Start {
        &mut self.order.start
    }

    fn next(&self) -> Next {
        let was_repair = || self.delivery.shared_sequence && holes::was_repair(&self.window, false);
        match self.window.get(self.window.cursor) {
            None => Next::Nothing,
            // Only a leap has shown these numbers. They wait for as long as the stream still flows.
            Some(slot)
                if self.window.cursor > self.head.index && slot.state != SlotState::Filler =>
            {
                Next::MissingSince(slot.since.max(self.head.time))
            }
            Some(slot) if slot.state == SlotState::Missing && !slot.left && !was_repair() => {
                Next::MissingSince(slot.since)
            }
            Some(_) => Next::Ready,
        }
    }

    fn step(&mut self, early: bool, cx: &mut Context<P>) {
        let index = self.window.cursor;
        if self.window.get(index).is_some_and(|slot| slot.state == SlotState::Missing && !slot.left)
        {
            self.give_up(early, cx);
        }
        self.window.cursor += 1;
        self.head.index = self.head.index.max(index);
        let (Some(slot), order) = (self.window.get_mut(index), &mut self.order) else { return };
        if slot.state == SlotState::Filler {
            order.shift =
                order.shift.wrapping_add((self.delivery.renumber && order.flowing).into());
        } else if !slot.came {
            self.ledger.miss(index..index + 1, slot.since);
        }
        if slot.packet.is_some() || slot.left {
            let follows = order.flowing && order.gap == 0;
            slot.emit((order.renumbered(index), follows), &self.stamping, cx);
            (order.flowing, order.gap) = (true, 0);
        }
        while let Some(mut twin) = self.twins.pop(index) {
            twin.emit((order.renumbered(index), true), &self.stamping, cx);
        }
    }
}

impl<P: Packet> Run<P> {
    /// The one place where a gap is given up.
    fn give_up(&mut self, early: bool, cx: &mut Context<P>) {
        let (index, id) = (self.window.cursor, self.name(self.window.cursor));
        let was_repair = self.delivery.shared_sequence && holes::was_repair(&self.window, true);
        if self.order.gap == 0 {
            self.order.measure_gap(&self.window);
        }
        let (Some(slot), order) = (self.window.get_mut(index), &mut self.order) else { return };
        if was_repair {
            debug!(cx, "{id} was a repair packet, so no media is missing there");
            cx.stats.repair_lost += 1;
            slot.state = SlotState::Filler;
            return;
        }
        self.unknown_since = Some(cx.now);
        if slot.substitute {
            debug!(cx, "Gave up {id}: a redundant block takes its place");
            cx.stats.substituted += 1;
            return;
        }
        let why = match () {
            _ if cx.stats.repair_packets == 0 => "no repair packet has come at all",
            _ if early => "the stream ended, was drained or hit a limit before it could be rebuilt",
            _ if slot.packet.is_some() => "only its start could be rebuilt",
            _ if index >= self.awaited => {
                "no usable repair packet for it came within repair-window"
            }
            _ => "too few repair packets came for the losses around it",
        };
        debug!(cx, "Gave up {id}: {why}");
        cx.stats.unrecovered += 1;
        self.reception.unrecovered += 1;
        if slot.packet.is_some() {
            return;
        }
        order.gap = order.gap.saturating_add(1);
        if self.delivery.ordered && order.gap <= MAX_LOSS_EVENTS && !order.mixed {
            let spread = order.gap_start + order.gap_spacing * Nanos::from(order.gap);
            cx.emit_loss(Loss {
                flow: 0,
                ssrc: id.ssrc,
                seq: order.renumbered(index).unwrap_or(id.seq),
                time: Some(slot.since.min(spread)),
                duration: order.gap_spacing,
                maybe_repair: self.delivery.shared_sequence && !slot.covered,
            });
        }
    }
}
