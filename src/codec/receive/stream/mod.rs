//! One run of sequence numbers from one SSRC: which packets belong to it, and what it keeps.

mod fit;
mod head;
mod order;

use std::collections::VecDeque;
use std::ops::Range;

pub use fit::Fit;
use head::Head;
use order::Order;

use super::Delivery;
use super::equations::LIFE;
use super::release::{Release, Start};
use super::replay::ReplayDetector;
use super::streams::StreamId;
use super::sweep::Sweep;
use super::window::{Slot, SlotState, Window};
use crate::codec::context::Context;
use crate::codec::limits::{
    EXTRA_PACKETS, EXTRA_TIME, HISTORY, HISTORY_TIME, LONG_HISTORY, MAX_DROPOUT, WINDOW_SLOTS,
};
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, Header, Index, PacketId};
use crate::codec::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Live,
    /// It has one packet, which did not fit the stream `of`. That has had so many more since.
    Rival {
        of: StreamId,
        outlasted: u8,
    },
    /// Its sender has started again. It releases what it holds, and recognises its stragglers.
    Retired,
    /// Likewise, but the new stream has the same packets.
    Replayed,
}

/// What is remembered of a number behind the window. All zero where nothing came.
#[derive(Clone, Copy, Default)]
struct Past {
    fingerprint: u32,
    timestamp: u32,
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
    pub origin: Index,
    pub received: u64,
    pub window: Window<P>,
    pub(super) delivery: Delivery,
    order: Order,
    sweep: Sweep,
    head: Head,
    /// The numbers just before the window.
    history: VecDeque<Past>,
    /// A packet has been put in, so the window's place is fixed.
    anchored: bool,
    replay: ReplayDetector,
    /// Late packets in a row whose timestamps are newer than the head's.
    overtaking: u32,
    /// Repair packets wait for numbers below this.
    pub awaited: Index,
    /// Numbers that the run before a restart used too, and until when its repair packets may
    /// still come. Nothing tells those from this run's.
    pub(super) ambiguous: Option<(Range<Index>, Nanos)>,
    pub(super) standing: Standing,
    pub(super) last_seen: Nanos,
    pub(super) last_media: Option<Nanos>,
    /// The count of media packets at its latest one.
    pub(super) last_use: u64,
}

impl<P: Packet> Stream<P> {
    pub fn new(first: PacketId, delivery: Delivery, now: Nanos) -> Self {
        Self {
            ssrc: first.ssrc,
            origin: first.seq.into(),
            received: 0,
            window: Window::new(first.seq.into()),
            delivery,
            order: Order::default(),
            sweep: Sweep::default(),
            history: VecDeque::new(),
            anchored: false,
            head: Head { index: Index::from(first.seq) - 1, timestamp: 0, time: now },
            replay: ReplayDetector::default(),
            overtaking: 0,
            awaited: Index::MIN,
            ambiguous: None,
            standing: Standing::Live,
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
            None => {
                self.history.get((index - self.first()) as usize).map_or(0, |past| past.fingerprint)
            }
        }
    }

    pub fn is_retired(&self) -> bool {
        matches!(self.standing, Standing::Retired | Standing::Replayed)
    }

    /// Whether a number that is missing lies between packets that have come.
    pub fn has_hole_at(&self, index: Index) -> bool {
        (self.first()..self.window.end()).contains(&index)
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

    /// Notes a packet that has a free place.
    pub fn note_new(&mut self, index: Index, header: &Header, cx: &Context<P>) {
        let late = self.has_passed(index);
        self.received += 1;
        let newer = header.fixed.timestamp.wrapping_sub(self.head.timestamp).cast_signed() > 0;
        self.overtaking = if late && newer { self.overtaking + 1 } else { 0 };
        if !late {
            self.replay.note_new(cx.now);
        }
        (self.last_seen, self.last_media) = (cx.now, Some(cx.now));
        self.last_use = cx.stats.media_packets;
    }

    /// Notes a packet that has no place. Returns true if its sender has started again.
    pub fn note_repeat(&mut self, fit: Fit, cx: &Context<P>) -> bool {
        self.last_seen = cx.now;
        !matches!(fit, Fit::Duplicate(index) if index >= self.window.front())
            && self.replay.note_old(cx.now)
    }

    /// A repair packet covers numbers up to `last`, so the sender has got there.
    pub fn note_covered(&mut self, last: Index, cx: &Context<P>) {
        let reached = last.min(self.window.end() - 1);
        if reached > self.head.index {
            self.advance_head(reached, cx);
        }
    }

    /// Drops the packets that wait, as strays.
    pub fn discard(&mut self, cx: &mut Context<P>) {
        let waiting = self
            .window
            .iter()
            .filter(|(index, slot)| *index >= self.window.cursor && slot.is_whole());
        cx.stats.late += waiting.filter(|_| self.delivery.ordered).count() as u64;
        self.window.truncate(self.window.cursor, cx);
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
        self.follow_packet(index, &slot, cx);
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
            return self.remember(index, &slot);
        }
        self.window.put(index, slot, cx);
        if !passed {
            self.window.cursor = self.window.cursor.min(index);
        }
        self.drop_strays(cx);
        self.release_due(cx);
        self.expire(cx);
    }

    fn remember(&mut self, index: Index, slot: &Slot<P>) {
        while index < self.first() {
            self.history.push_front(Past::default());
        }
        let at = (index - self.first()) as usize;
        self.history[at] = Past { fingerprint: slot.fingerprint, timestamp: slot.head.timestamp() };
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
        let expiry = |index| Some(self.window.get(index)?.since + cx.timing.retention());
        let Some(expired) = expiry(self.window.front()).filter(|&time| time < cx.now) else {
            return false;
        };
        let wanted =
            cx.repair_reaches_far || cx.oldest_equation.is_some_and(|since| since <= expired);
        let later = self.window.front() + (4 * cx.widest_span).min(EXTRA_PACKETS) as Index;
        !wanted
            || expiry(later).is_some_and(|time| time < cx.now)
            || expired + (LIFE * cx.timing.retention()).max(EXTRA_TIME) < cx.now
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
            // The window's length shows the packet rate.
            let by_time =
                self.window.len().saturating_mul((HISTORY_TIME / cx.timing.retention()) as usize);
            while self.history.len() >= by_time.clamp(HISTORY, LONG_HISTORY) {
                self.history.pop_front();
            }
            self.history.push_back(Past {
                fingerprint: slot.fingerprint,
                timestamp: slot.head.timestamp(),
            });
        }
    }

    /// Releases all that waits.
    pub fn drain(&mut self, cx: &mut Context<P>) {
        self.release_early(|_| true, cx);
    }
}
