//! Consecutive numbers, each with its packet or the lack of it, and how far they are released.

use std::cell::OnceCell;
use std::collections::VecDeque;

use super::stamping::Stamping;
use crate::codec::context::Context;
use crate::codec::limits::PACKET_OVERHEAD;
use crate::codec::packet::Packet;
use crate::codec::rtp::{Index, RecoveryFields};
use crate::codec::shelf::{Shelf, Shelved};
use crate::codec::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotState {
    /// The slot's packet, if it has one, is only the start of the real one, or a substitute.
    Missing,
    Received,
    Recovered,
    /// The number stands for no packet to emit: a repair packet took it, or a later symbol of the
    /// packet before.
    Filler,
}

/// Whether a slot's packet is the one that went into the sender's sums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Exact,
    /// It may differ, as one that was sent again does. So equations count it as unknown.
    Inexact,
    /// Another packet has had the same number, and a sum may have either.
    Contested,
}

pub struct Slot<P> {
    /// Until it has left.
    pub packet: Option<P>,
    /// For the sums, once a whole packet is in a window.
    pub copy: Option<Shelved>,
    /// When the packet came, or when it was first missed.
    pub since: Nanos,
    pub head: RecoveryFields,
    pub length: u32,
    pub fingerprint: u32,
    pub state: SlotState,
    pub trust: Trust,
    pub flow: u8,
    /// The link has brought it, at the first attempt.
    pub came: bool,
    /// It has been emitted, or something in its place.
    pub left: bool,
    /// A repair packet names this number, so it is media.
    pub covered: bool,
    /// While it is missing, its packet is a redundant encoding and not the start of the real one.
    pub substitute: bool,
    /// The hash of the packet as it came, once a check has needed it.
    pub hash: OnceCell<[u8; 8]>,
}

impl<P> Slot<P> {
    pub fn empty(state: SlotState, since: Nanos) -> Self {
        Self {
            packet: None,
            copy: None,
            since,
            head: RecoveryFields::default(),
            length: 0,
            fingerprint: 0,
            state,
            trust: Trust::Exact,
            flow: 0,
            came: matches!(state, SlotState::Received | SlotState::Filler),
            left: false,
            covered: false,
            substitute: false,
            hash: OnceCell::new(),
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

    /// The bytes of its packet, if all are here and it is in a window.
    pub fn whole(&self) -> Option<&[u8]> {
        self.copy.as_deref()
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.state, SlotState::Received | SlotState::Recovered)
    }

    /// The memory that it holds.
    pub fn cost(&self) -> usize {
        size_of::<Self>() + if self.length > 0 { self.length as usize + PACKET_OVERHEAD } else { 0 }
    }
}

impl<P: Packet> Slot<P> {
    /// Emits its packet, unless that has been done, and under the number `seq` if there is one.
    /// `follows` says that nothing is missing before it.
    pub fn emit(
        &mut self,
        (seq, follows): (Option<u16>, bool),
        stamping: &Stamping,
        cx: &mut Context<P>,
    ) {
        let Some(mut packet) = self.packet.as_ref().filter(|_| !self.left).cloned() else { return };
        self.left = true;
        self.packet.take_if(|_| self.copy.is_some());
        if let Some(seq) = seq {
            packet.overwrite(2, &seq.to_be_bytes());
        }
        if self.state == SlotState::Received {
            return cx.emit_media(self.flow, packet, follows);
        }
        stamping.drop_unset_times(&mut packet);
        let partial = self.state == SlotState::Missing && !self.substitute;
        cx.emit_recovered(self.flow, packet, self.since, partial);
    }
}

pub struct Window<P> {
    slots: VecDeque<Slot<P>>,
    shelf: Shelf,
    front: Index,
    /// The first number that is neither released nor given up.
    pub cursor: Index,
    cost: usize,
}

impl<P> Window<P> {
    pub fn new(front: Index) -> Self {
        Self { slots: VecDeque::new(), shelf: Shelf::default(), front, cursor: front, cost: 0 }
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

    /// The memory that it holds.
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

    /// The slots from the cursor on.
    pub fn waiting(&self) -> impl Iterator<Item = (Index, &Slot<P>)> {
        self.iter().skip((self.cursor - self.front).max(0) as usize)
    }

    /// Keeps a packet under its number, and marks as missing any between that and the window.
    pub fn put(&mut self, index: Index, mut slot: Slot<P>, now: Nanos)
    where
        P: Packet,
    {
        if let Some(packet) = slot.packet.as_ref().filter(|_| slot.is_whole()) {
            slot.copy = Some(packet.read(|bytes| self.shelf.copy(bytes)));
            slot.packet.take_if(|_| slot.left);
        }
        self.cost += slot.cost();
        if index == self.end() {
            return self.slots.push_back(slot);
        }
        self.reach(index, now);
        let place = &mut self.slots[(index - self.front) as usize];
        slot.covered = place.covered;
        self.cost -= std::mem::replace(place, slot).cost();
    }

    /// Grows the window with missing numbers until it has `index`.
    pub fn reach(&mut self, index: Index, now: Nanos) {
        let before = self.slots.len();
        let since = self.slots.front().map_or(now, |slot| slot.since);
        while index < self.front {
            self.slots.push_front(Slot::empty(SlotState::Missing, since));
            self.front -= 1;
        }
        while index >= self.end() {
            self.slots.push_back(Slot::empty(SlotState::Missing, now));
        }
        self.cost += (self.slots.len() - before) * size_of::<Slot<P>>();
    }

    pub fn pop_front(&mut self) {
        if let Some(slot) = self.slots.pop_front() {
            self.front += 1;
            self.cost -= slot.cost();
        }
    }

    /// Forgets the numbers from `end` on.
    pub fn truncate(&mut self, end: Index) {
        let kept = ((end - self.front).max(0) as usize).min(self.slots.len());
        self.cost -= self.slots.drain(kept..).map(|slot| slot.cost()).sum::<usize>();
    }

    /// Counts bytes that are held for this window's sake, until [`Self::drop_packets`].
    pub fn charge_extra(&mut self, bytes: usize) {
        self.cost += bytes;
    }

    /// Lets go of the packets, and keeps what recognises their duplicates.
    pub fn drop_packets(&mut self) {
        self.slots.iter_mut().for_each(|slot| (slot.packet, slot.copy) = (None, None));
        self.shelf = Shelf::default();
        self.cost = self.slots.len() * size_of::<Slot<P>>();
    }

    /// Gives back the room that a burst took.
    pub fn shrink(&mut self) {
        if self.slots.is_empty() {
            self.shelf = Shelf::default();
        }
        if self.slots.capacity() > 4 * self.slots.len() {
            self.slots.shrink_to(2 * self.slots.len());
        }
    }
}
