//! The release policy of all decoders: when a packet leaves, and when a gap is given up.
//!
//! The first packet waits one window for any that were sent before it. After that, packets leave
//! as soon as nothing before them is missing, and a gap is given up one window after it was seen.
//! Without `ordered`, packets leave as they come, and the same walk only keeps the counters.

use super::Delivery;
use super::stamping::Stamping;
use super::window::{Slot, SlotState};
use crate::codec::context::Context;
use crate::codec::packet::Packet;
use crate::codec::rtp::PacketName;
use crate::codec::time::Nanos;

/// A longer gap is reported by its first numbers only.
pub const MAX_LOSS_EVENTS: u32 = 256;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Start {
    #[default]
    NoPacketYet,
    WaitingSince(Nanos),
    Started,
}

/// What stands at the first place of a sequence that is neither released nor given up.
pub enum Next {
    Nothing,
    Ready,
    MissingSince(Nanos),
}

/// Packets in the order in which they were sent. A sequence implements the first five methods,
/// which say how it is laid out, and gets the policy from the others.
pub trait Release<P: Packet> {
    fn delivery(&self) -> Delivery;

    fn stamping(&self) -> &Stamping;

    fn start(&mut self) -> &mut Start;

    fn next(&self) -> Next;

    /// Moves on by one place: emits its packet, or gives it up. With `early`, its time was not up yet.
    fn step(&mut self, early: bool, cx: &mut Context<P>);

    /// Releases what is due, and returns when more will be.
    fn release_due(&mut self, cx: &mut Context<P>) -> Option<Nanos> {
        match *self.start() {
            Start::NoPacketYet => return None,
            Start::WaitingSince(since) if since + cx.timing.window > cx.now => {
                return Some(since + cx.timing.window);
            }
            _ => *self.start() = Start::Started,
        }
        // Out of order, a gap holds nothing up, so it may stay open as long as it can be filled.
        let Delivery { ordered, partial, .. } = self.delivery();
        let patience = if ordered || partial { cx.timing.window } else { cx.timing.retention() };
        loop {
            match self.next() {
                Next::Nothing => return None,
                Next::MissingSince(since) if since + patience > cx.now => {
                    return Some(since + patience);
                }
                _ => self.step(false, cx),
            }
        }
    }

    /// Releases places, due or not, for as long as `wanted` says so.
    fn release_early(&mut self, wanted: impl Fn(&Self) -> bool, cx: &mut Context<P>) {
        while wanted(self) && !matches!(self.next(), Next::Nothing) {
            *self.start() = Start::Started;
            self.step(true, cx);
        }
    }

    /// Counts a packet that is about to be kept, and emits it if order does not matter. `passed`
    /// says that its place has been given up.
    fn admit(&mut self, slot: &mut Slot<P>, passed: bool, cx: &mut Context<P>) {
        if *self.start() == Start::NoPacketYet {
            *self.start() = Start::WaitingSince(cx.now);
        }
        let ordered = self.delivery().ordered;
        match (slot.state, slot.packet.as_ref().filter(|_| slot.is_whole() && !slot.left)) {
            (_, None) => {}
            (SlotState::Recovered, _) if passed => debug!(cx, "That was too late to emit it"),
            (_, Some(packet)) if ordered && passed => {
                debug!(cx, "Dropped {}: its gap was given up already", PacketName::of(packet));
                cx.stats.late += 1;
            }
            (state, _) => {
                cx.stats.recovered += u64::from(state == SlotState::Recovered);
                if !ordered {
                    slot.emit((None, false), self.stamping(), cx);
                }
            }
        }
    }
}
