//! One run of sequence numbers from one SSRC: which packets belong to it, and what it keeps.

mod order;

use std::collections::VecDeque;
use std::ops::Range;

use order::Order;

use super::Delivery;
use super::equations::LIFE;
use super::release::{Release, Start};
use super::sweep::Sweep;
use super::window::{Slot, SlotState, Window};
use crate::codec::context::Context;
use crate::codec::limits::{EXTRA_PACKETS, EXTRA_TIME, HISTORY, MAX_DROPOUT, WINDOW_SLOTS};
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, Index, PacketId};
use crate::codec::time::Nanos;

/// How far before its first packet a stream takes a straggler (RFC 3550 appendix A.1).
const MAX_MISORDER: Index = 100;

/// So many duplicates in a row from behind the window are a sender that started again with the same
/// numbers and content.
const REPLAY: u32 = 64;

/// So many late packets in a row are the real stream, and what ran ahead of them was a stray.
const OVERTAKEN: u32 = 16;

/// How a packet's number relates to a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    New(Index),
    Duplicate(Index),
    /// The stream has, or would have had, another packet there: the sender started again.
    Conflict,
    /// Far from any of its numbers.
    Foreign,
}

/// What a stream has under a number.
pub enum Lookup<'a, P> {
    Present(&'a Slot<P>, &'a P),
    /// It came, and was let go when nothing seemed to need it.
    Spent(&'a Slot<P>),
    Missing,
    /// It has left the window, or the number is not media.
    Gone,
}

pub struct Stream<P> {
    pub ssrc: u32,
    pub window: Window<P>,
    pub(super) delivery: Delivery,
    order: Order,
    sweep: Sweep,
    /// The fingerprints of the numbers just before the window; zero where nothing came.
    history: VecDeque<u32>,
    /// A packet has been put in, so the window's place is fixed.
    anchored: bool,
    stale_in_a_row: u32,
    /// Repair packets wait for numbers below this.
    pub awaited: Index,
    /// Numbers that the run before a restart used too, and until when its repair packets may
    /// still come. Nothing tells those from this run's.
    pub(super) ambiguous: Option<(Range<Index>, Nanos)>,
    /// It takes no more packets, and only releases what it holds.
    pub(super) retired: bool,
    pub(super) last_seen: Nanos,
    pub(super) last_media: Option<Nanos>,
    /// The count of media packets at its latest one.
    pub(super) last_use: u64,
}

impl<P: Packet> Stream<P> {
    pub fn new(first: PacketId, delivery: Delivery, now: Nanos) -> Self {
        Self {
            ssrc: first.ssrc,
            window: Window::new(first.seq.into()),
            delivery,
            order: Order::default(),
            sweep: Sweep::default(),
            history: VecDeque::new(),
            anchored: false,
            stale_in_a_row: 0,
            awaited: Index::MIN,
            ambiguous: None,
            retired: false,
            last_seen: now,
            last_media: None,
            last_use: 0,
        }
    }
    pub fn index(&self, seq: u16) -> Index {
        rtp::extend(self.window.end(), seq)
    }

    pub fn id(&self, index: Index) -> PacketId {
        PacketId { ssrc: self.ssrc, seq: index as u16 }
    }

    /// Whether this number has been released or given up.
    pub fn has_passed(&self, index: Index) -> bool {
        index < self.window.cursor && self.has_started()
    }

    fn has_started(&self) -> bool {
        self.order.start == Start::Started
    }

    /// The first number that it remembers.
    fn first(&self) -> Index {
        self.window.front() - self.history.len() as Index
    }

    fn fingerprint(&self, index: Index) -> u32 {
        match self.window.get(index) {
            Some(slot) => slot.fingerprint,
            None => self.history.get((index - self.first()) as usize).copied().unwrap_or(0),
        }
    }
    pub fn fit(&self, seq: u16, fingerprint: u32) -> Fit {
        let index = self.index(seq);
        match index - self.window.end() {
            0..=MAX_DROPOUT => Fit::New(index),
            ahead if ahead > MAX_DROPOUT => Fit::Foreign,
            ahead if index < self.first() - MAX_MISORDER => match ahead {
                _ if -ahead > MAX_DROPOUT => Fit::Foreign,
                _ if self.anchored => Fit::Conflict,
                _ => Fit::New(index),
            },
            _ if self.stale_in_a_row >= REPLAY && index < self.window.front() => Fit::Conflict,
            _ => match self.fingerprint(index) {
                0 if self.stale_in_a_row >= OVERTAKEN && index < self.window.cursor => {
                    Fit::Conflict
                }
                0 => Fit::New(index),
                known if known == fingerprint => Fit::Duplicate(index),
                _ => Fit::Conflict,
            },
        }
    }

    /// The index of the last number that a repair packet covers, if that is near this stream.
    pub fn fit_repair(&self, last: u16) -> Option<Index> {
        let (index, end) = (self.index(last), self.window.end());
        let near = self.first().min(end - MAX_DROPOUT)..=end + MAX_DROPOUT;
        near.contains(&index).then_some(index)
    }
    pub fn lookup(&self, index: Index) -> Lookup<'_, P> {
        match self.window.get(index) {
            Some(slot) => match slot.whole() {
                Some(packet) => Lookup::Present(slot, packet),
                None if slot.is_whole() => Lookup::Spent(slot),
                None if slot.state == SlotState::Filler => Lookup::Gone,
                None => Lookup::Missing,
            },
            None if index < self.window.front() && !self.history.is_empty() => Lookup::Gone,
            None => Lookup::Missing,
        }
    }

    /// Whether the packet has been received or recovered.
    pub fn has(&self, seq: u16) -> bool {
        self.fingerprint(self.index(seq)) != 0
    }

    /// Notes that a packet came, new or not.
    pub fn touch(&mut self, index: Index, new: bool, cx: &Context<P>) {
        let horizon = if new { self.window.cursor } else { self.window.front() };
        let stale = index < horizon && self.has_started();
        self.stale_in_a_row = if stale { self.stale_in_a_row + 1 } else { 0 };
        (self.last_seen, self.last_media) = (cx.now, Some(cx.now));
        self.last_use = cx.stats.media_packets;
    }

    /// Moves a window that has had no packet yet, to follow its repair packets.
    pub fn follow(&mut self, index: Index) {
        if !self.anchored {
            self.window = Window::new(index);
        }
    }

    /// Takes a packet under a number that is still missing, and emits what that allows.
    pub fn insert(&mut self, index: Index, slot: Slot<P>, cx: &mut Context<P>) {
        self.follow(index);
        self.anchored = true;
        let cut = self.window.get(index).is_some_and(|slot| slot.state == SlotState::Cut);
        let passed = cut || self.has_passed(index);
        if cut {
            // Its start has left in its place.
            cx.stats.duplicates += u64::from(slot.state == SlotState::Received);
        } else {
            self.admit(&slot, passed, cx);
        }
        for missing in self.window.end()..index {
            debug!(cx, "{} is missing", self.id(missing));
        }

        if index < self.window.front() && !self.history.is_empty() {
            return self.remember(index, slot.fingerprint);
        }
        self.window.put(index, slot, cx);
        if !passed {
            self.window.cursor = self.window.cursor.min(index);
        }
        self.release_due(cx);
        self.expire(cx);
    }

    fn remember(&mut self, index: Index, fingerprint: u32) {
        while index < self.first() {
            self.history.push_front(0);
        }
        let at = (index - self.first()) as usize;
        self.history[at] = fingerprint;
    }

    /// Lets go of the packets that are too old to help.
    pub fn expire(&mut self, cx: &mut Context<P>) {
        while self.window.front() < self.window.cursor && self.oldest_is_useless(cx) {
            self.pop(cx);
        }
        while self.window.len() > WINDOW_SLOTS {
            self.evict("the packets in one stream's window", cx);
        }
    }

    /// A packet is kept for [`Context::retention`]. An equation that still waits may cover it though,
    /// since overlapping repair reaches a whole window further back, and so the latest few stay on.
    fn oldest_is_useless(&self, cx: &Context<P>) -> bool {
        let expiry = |index| Some(self.window.get(index)?.since + cx.retention());
        let Some(expired) = expiry(self.window.front()).filter(|&time| time < cx.now) else {
            return false;
        };
        let wanted =
            cx.repair_reaches_far || cx.oldest_equation.is_some_and(|since| since <= expired);
        let later = self.window.front() + (4 * cx.widest_span).min(EXTRA_PACKETS) as Index;
        !wanted
            || expiry(later).is_some_and(|time| time < cx.now)
            || expired + (LIFE * cx.retention()).max(EXTRA_TIME) < cx.now
    }

    /// Lets go of those of these packets that have been emitted, and keeps their slots.
    pub(super) fn spend(&mut self, numbers: Range<Index>, cx: &mut Context<P>) {
        // In the first window, repair flows may yet turn out to share packets.
        let all = !self.delivery.ordered && self.has_started();
        let end = if all { numbers.end } else { numbers.end.min(self.window.cursor) };
        self.window.spend(numbers.start..end, cx);
    }

    /// Spends the packets that lie far from all that is missing.
    pub(super) fn sweep(&mut self, cx: &mut Context<P>) {
        let end = self.window.end().min(self.awaited);
        while let Some(numbers) = self.sweep.next(&self.window, end, cx) {
            self.spend(numbers, cx);
        }
    }

    /// Lets go of the oldest number before its time.
    pub fn evict(&mut self, limit: &'static str, cx: &mut Context<P>) {
        let next = self.window.front() + 1;
        self.release_early(|stream| stream.window.cursor < next, cx);
        self.pop(cx);
        cx.evict(limit);
    }
    fn pop(&mut self, cx: &mut Context<P>) {
        if let Some(slot) = self.window.pop_front(cx) {
            if self.history.len() >= HISTORY {
                self.history.pop_front();
            }
            self.history.push_back(slot.fingerprint);
        }
    }

    /// Releases all that waits.
    pub fn drain(&mut self, cx: &mut Context<P>) {
        self.release_early(|_| true, cx);
    }
}
