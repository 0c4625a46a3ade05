//! Consecutive numbers, each with its packet or the lack of it, and how far they are released.

use std::collections::VecDeque;
use std::ops::Range;

use crate::codec::context::Context;
use crate::codec::limits::PACKET_OVERHEAD;
use crate::codec::packet::Packet;
use crate::codec::rtp::{Index, RecoveryFields};
use crate::codec::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotState {
    /// The slot's packet, if it has one, is only the start of the real one, or a substitute.
    Missing,
    Received,
    Recovered,
    /// Still missing, but its start or a substitute has been emitted.
    Cut,
    /// The number stands for no packet to emit: a repair packet took it, or a later symbol of the
    /// packet before.
    Filler,
}

pub struct Slot<P> {
    pub packet: Option<P>,
    /// When the packet came, or when it was first missed.
    pub since: Nanos,
    pub head: RecoveryFields,
    pub length: u32,
    pub fingerprint: u32,
    pub state: SlotState,
    pub flow: u8,
    /// A repair packet names this number, so it is media.
    pub covered: bool,
    /// While it is missing, its packet is a redundant encoding and not the start of the real one.
    pub substitute: bool,
}

impl<P> Slot<P> {
    pub fn empty(state: SlotState, since: Nanos) -> Self {
        Self {
            packet: None,
            since,
            head: RecoveryFields::default(),
            length: 0,
            fingerprint: 0,
            state,
            flow: 0,
            covered: false,
            substitute: false,
        }
    }

    pub fn holding(
        state: SlotState,
        packet: P,
        length: usize,
        fingerprint: u32,
        since: Nanos,
    ) -> Self {
        Self {
            packet: Some(packet),
            length: length as u32,
            fingerprint,
            ..Self::empty(state, since)
        }
    }

    /// The packet, if all of it is here.
    pub fn whole(&self) -> Option<&P> {
        self.packet.as_ref().filter(|_| self.is_whole())
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.state, SlotState::Received | SlotState::Recovered)
    }

    fn cost(&self) -> usize {
        let packet = self.packet.as_ref().map(|_| self.length as usize + PACKET_OVERHEAD);
        size_of::<Self>() + packet.unwrap_or(0)
    }

    /// Emits this slot's packet; `packet` is a clone of it, perhaps renumbered.
    pub fn emit(&self, packet: P, follows: bool, cx: &mut Context<P>)
    where
        P: Packet,
    {
        let partial = self.state != SlotState::Recovered && !self.substitute;
        match self.state {
            SlotState::Received => cx.emit_media(self.flow, packet, follows),
            _ => cx.emit_recovered(self.flow, packet, self.since, partial),
        }
    }
}

pub struct Window<P> {
    slots: VecDeque<Slot<P>>,
    front: Index,
    /// The first number that is neither released nor given up.
    pub cursor: Index,
    cost: usize,
}

impl<P> Window<P> {
    pub fn new(front: Index) -> Self {
        Self { slots: VecDeque::new(), front, cursor: front, cost: 0 }
    }

    pub fn front(&self) -> Index {
        self.front
    }

    /// One past the highest number.
    pub fn end(&self) -> Index {
        self.front + self.slots.len() as Index
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// This window's part of [`Context::held`].
    pub fn cost(&self) -> usize {
        self.cost
    }

    pub fn get(&self, index: Index) -> Option<&Slot<P>> {
        self.slots.get((index - self.front) as usize)
    }

    /// For flags only: packets go in through [`Self::put`], which keeps the accounts.
    pub fn get_mut(&mut self, index: Index) -> Option<&mut Slot<P>> {
        self.slots.get_mut((index - self.front) as usize)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Index, &Slot<P>)> {
        (self.front..).zip(&self.slots)
    }

    /// Fills a number, and marks as missing any between it and the window.
    pub fn put(&mut self, index: Index, mut slot: Slot<P>, cx: &mut Context<P>) {
        self.charge(slot.cost(), 0, cx);
        if index == self.end() {
            return self.slots.push_back(slot);
        }
        self.reach(index, cx);
        let place = &mut self.slots[(index - self.front) as usize];
        slot.covered = place.covered;
        let old = std::mem::replace(place, slot);
        self.charge(0, old.cost(), cx);
    }

    /// Grows the window with missing numbers until it has `index`.
    pub fn reach(&mut self, index: Index, cx: &mut Context<P>) {
        let before = self.slots.len();
        let since = self.slots.front().map_or(cx.now, |slot| slot.since);
        while index < self.front {
            self.slots.push_front(Slot::empty(SlotState::Missing, since));
            self.front -= 1;
        }
        while index >= self.end() {
            self.slots.push_back(Slot::empty(SlotState::Missing, cx.now));
        }
        self.charge((self.slots.len() - before) * size_of::<Slot<P>>(), 0, cx);
    }

    pub fn pop_front(&mut self, cx: &mut Context<P>) -> Option<Slot<P>> {
        let slot = self.slots.pop_front()?;
        self.front += 1;
        self.charge(0, slot.cost(), cx);
        Some(slot)
    }

    /// Forgets the numbers from `end` on.
    pub fn truncate(&mut self, end: Index, cx: &mut Context<P>) {
        let kept = ((end - self.front).max(0) as usize).min(self.slots.len());
        let cost = self.slots.drain(kept..).map(|slot| slot.cost()).sum();
        self.charge(0, cost, cx);
    }

    /// Counts bytes that are held for this window's sake, until [`Self::drop_packets`].
    pub fn charge_extra(&mut self, bytes: usize, cx: &mut Context<P>) {
        self.charge(bytes, 0, cx);
    }

    /// Lets go of these packets, and keeps their slots.
    pub(super) fn spend(&mut self, numbers: Range<Index>, cx: &mut Context<P>)
    where
        P: Packet,
    {
        for index in numbers {
            let Some(slot) = self.get_mut(index).filter(|slot| slot.is_whole()) else { continue };
            let before = slot.cost();
            slot.packet = None;
            self.charge(size_of::<Slot<P>>(), before, cx);
        }
    }

    /// Lets go of the packets, and keeps what recognises their duplicates.
    pub fn drop_packets(&mut self, cx: &mut Context<P>) {
        self.slots.iter_mut().for_each(|slot| slot.packet = None);
        self.charge(self.slots.len() * size_of::<Slot<P>>(), self.cost, cx);
    }

    /// Gives back the room that a burst took.
    pub fn shrink(&mut self) {
        if self.slots.capacity() > 4 * self.slots.len().max(64) {
            self.slots.shrink_to(2 * self.slots.len());
        }
    }

    fn charge(&mut self, added: usize, removed: usize, cx: &mut Context<P>) {
        self.cost = self.cost + added - removed;
        cx.held = cx.held + added - removed;
    }
}
