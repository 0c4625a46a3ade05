//! One run of consecutive numbers: the packets that it keeps, and for how long.

use std::ops::Range;

use super::clock::MediaClock;
use super::congestion::Congestion;
use super::head::Head;
use super::order::Order;
use super::stream::Incoming;
use super::twins::Twins;
use super::{Position, RunId, Template};
use crate::codec::context::Context;
use crate::codec::limits::{
    EQUATION_LIFE, EXTRA_PACKETS, EXTRA_TIME, MAX_DROPOUT, STREAM_IDLE, WINDOW_SLOTS,
};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::receive::code::Unusable;
use crate::codec::receive::ledger::Ledger;
use crate::codec::receive::release::{Release, Start};
use crate::codec::receive::stamping::Stamping;
use crate::codec::receive::window::{Slot, SlotState, Trust, Window};
use crate::codec::receive::{Arrivals, Delivery};
use crate::codec::report::Reception;
use crate::codec::rtp::{self, EXTENSION, Header, Index, PADDING, PacketId};
use crate::codec::time::{MILLISECOND, Nanos};

/// What a run has under a number, for the sums.
pub enum Lookup<'a, P> {
    Present(&'a Slot<P>, &'a [u8]),
    Missing,
    /// It has left the window, or the number is not media.
    Gone,
}

pub struct Run<P> {
    pub id: RunId,
    pub window: Window<P>,
    pub stamping: Stamping,
    /// All counts but those of the link's loss, which are the ledger's.
    pub reception: Reception,
    pub(super) delivery: Delivery,
    pub(super) order: Order,
    pub(super) head: Head,
    pub(super) clock: MediaClock,
    pub(super) twins: Twins<P>,
    pub(super) ledger: Ledger,
    /// Its lowest number, once it has a packet.
    pub(super) first: Option<Index>,
    /// Nothing before the window can be kept any more.
    sealed: bool,
    pub(super) began: Nanos,
    pub(super) last_seen: Nanos,
    /// The packets that the link has brought, and the highest of them with its time.
    pub(super) packets: u64,
    highest: Option<(Index, Nanos)>,
    /// The count of the current run's packets when this one opened, while it may be a stray.
    pub(super) trial: Option<u64>,
    /// No other run had had a packet for a window when it opened.
    pub(super) follows_silence: bool,
    /// Whether a packet has had an extension or padding, which a retransmission may change.
    is_adorned: bool,
    /// Repair packets have named numbers below this, and at most so many at once.
    pub(super) awaited: Index,
    widest_span: usize,
    /// When a number last came to stay unknown to the sums: it was given up, or sent again.
    pub(super) unknown_since: Option<Nanos>,
    /// When a repair packet last had a check.
    checked: Option<Nanos>,
    congestion: Congestion,
}

impl<P: Packet> Run<P> {
    pub(super) fn new(id: RunId, start: Index, template: &Template, now: Nanos) -> Self {
        Self {
            id,
            window: Window::new(start),
            stamping: Stamping::new(&template.extensions),
            reception: Reception::default(),
            delivery: template.delivery,
            order: Order::new(template.mixed),
            head: Head { index: start - 1, time: now },
            clock: MediaClock::default(),
            twins: Twins::default(),
            ledger: Ledger::default(),
            first: None,
            sealed: false,
            began: now,
            last_seen: now,
            packets: 0,
            highest: None,
            trial: None,
            follows_silence: false,
            is_adorned: false,
            awaited: Index::MIN,
            widest_span: 0,
            unknown_since: None,
            checked: None,
            congestion: Congestion::default(),
        }
    }

    /// Starts at its first packet, with no wait for earlier ones and no repair of them.
    pub(super) fn seal(&mut self) {
        (self.sealed, self.order.start) = (true, Start::Started);
    }

    pub fn index(&self, seq: u16) -> Index {
        rtp::extend(self.window.end(), seq)
    }

    pub fn name(&self, index: Index) -> PacketId {
        Position { run: self.id, index }.id()
    }

    /// Whether media has come within the last `duration`.
    pub fn flows(&self, duration: Nanos, now: Nanos) -> bool {
        self.highest.is_some_and(|(_, time)| time + duration >= now)
    }

    /// Whether this number has been released or given up.
    pub fn has_passed(&self, index: Index) -> bool {
        index < self.window.cursor && self.order.start == Start::Started
    }

    pub fn lookup(&self, index: Index) -> Lookup<'_, P> {
        match self.window.get(index) {
            Some(slot) => match slot.whole().filter(|_| slot.trust != Trust::Inexact) {
                Some(packet) => Lookup::Present(slot, packet),
                None if slot.state == SlotState::Filler => Lookup::Gone,
                None => Lookup::Missing,
            },
            None if index < self.window.front() && self.sealed => Lookup::Gone,
            None => Lookup::Missing,
        }
    }

    /// Whether the packet has been received or recovered.
    pub fn has(&self, seq: u16) -> bool {
        let index = self.index(seq);
        match self.window.get(index) {
            Some(slot) => slot.state != SlotState::Missing,
            None => {
                self.has_passed(index) && self.first <= Some(index) && !self.ledger.lacks(index)
            }
        }
    }

    /// Whether the packet is missing and its repair packets are yet to come.
    pub fn expects_repair(&self, seq: u16, cx: &Context<P>) -> bool {
        let index = self.index(seq);
        let next = self.highest.filter(|_| index == self.window.end()).map(|(_, time)| time);
        let missed = self.window.get(index).map(|slot| slot.since).or(next);
        self.awaited != Index::MIN
            && index >= self.awaited
            && missed.is_some_and(|since| since + cx.timing.window > cx.now)
    }

    /// Takes a packet from the link, for a number that is free.
    pub(super) fn receive(&mut self, index: Index, incoming: Incoming<P>, cx: &mut Context<P>) {
        let Incoming { mut slot, header } = incoming;
        if header.fixed.flags & (EXTENSION | PADDING) != 0 {
            self.is_adorned = true;
            slot.packet
                .iter()
                .for_each(|packet| packet.read(|bytes| self.stamping.note(bytes, cx)));
        }
        if !slot.came && self.is_adorned {
            (slot.trust, self.unknown_since) = (Trust::Inexact, Some(cx.now));
        }
        self.packets += u64::from(slot.came);
        if slot.came && self.has_passed(index) {
            self.ledger.found(index);
        }
        // Something has left in its place.
        slot.left = self.window.get(index).is_some_and(|old| old.left && !old.is_whole());
        cx.stats.duplicates += u64::from(slot.left && slot.is_whole());
        self.keep(index, slot, Some(&header), cx);
        if index <= self.head.index && self.highest.is_none_or(|(highest, _)| highest < index) {
            self.highest = Some((index, cx.now));
        }
    }

    /// Takes a rebuilt packet.
    pub(super) fn recover(&mut self, index: Index, incoming: Incoming<P>, cx: &mut Context<P>) {
        let Incoming { mut slot, header } = incoming;
        if let Some(old) = self.window.get_mut(index).filter(|old| old.is_whole()) {
            // It was here, but not as it went into the sums.
            if old.fingerprint != slot.fingerprint {
                old.trust = Trust::Contested;
                return;
            }
            // What came and has yet to leave gives way to the original.
            let state = if old.left { old.state } else { SlotState::Recovered };
            let slot = Slot { state, since: old.since, came: old.came, left: old.left, ..slot };
            self.window.put(index, slot, cx.now);
            return;
        }
        let missed = self.window.get(index).map_or(cx.now, |old| old.since);
        slot.left |= self.window.get(index).is_some_and(|old| old.left);
        if self.delivery.ordered {
            slot.since = self.estimate_time(index, &slot, cx.now);
        }
        let before = cx.stats.recovered;
        self.keep(index, slot, Some(&header), cx);
        if cx.stats.recovered > before {
            self.reception.recovered += 1;
            self.reception.repair_delay.add((cx.now - missed) / MILLISECOND);
        }
    }

    /// Takes the start of a packet that is missing.
    pub(super) fn offer(&mut self, index: Index, mut slot: Slot<P>, cx: &mut Context<P>) {
        let is_open = |old: &Slot<P>| old.state == SlotState::Missing && !old.left;
        if !self.has_passed(index) && self.window.get(index).is_none_or(is_open) {
            slot.since = self.estimate_time(index, &slot, cx.now);
            self.keep(index, slot, None, cx);
        }
    }

    /// The one place where a packet is kept.
    pub(super) fn keep(
        &mut self,
        index: Index,
        mut slot: Slot<P>,
        header: Option<&Header>,
        cx: &mut Context<P>,
    ) {
        self.follow(index);
        if self.follow_packet(index, &slot, cx) {
            let media = header.filter(|_| slot.is_whole());
            media.inspect(|header| self.clock.note(&header.fixed, cx.now));
        }
        let passed = self.has_passed(index);
        self.admit(&mut slot, passed, cx);
        let gap = self.window.end()..index;
        if let Some(delay) = self.clock.delay().filter(|_| gap.start <= index && slot.came) {
            self.congestion.note(delay, (index - gap.start) as u64);
        }
        gap.for_each(|at| debug!(cx, "{} is missing", self.name(at)));
        self.last_seen = cx.now;
        if index >= self.window.front() || !self.sealed {
            self.window.put(index, slot, cx.now);
        }
        if !passed {
            self.window.cursor = self.window.cursor.min(index);
            self.first = Some(self.first.map_or(index, |first| first.min(index)));
        }
        self.drop_leap(cx);
    }

    /// Moves a window that has had no packet yet, to follow its repair packets.
    fn follow(&mut self, index: Index) {
        if self.first.is_none() {
            (self.window, self.head.index) = (Window::new(index), index - 1);
        }
    }

    /// A packet has come again. Returns true if this run still keeps it.
    pub(super) fn note_repeat(&mut self, header: &Header, came: bool) -> bool {
        let index = self.index(header.fixed.seq);
        let slot = self.window.get_mut(index);
        let is_first = match slot {
            Some(slot) if slot.fingerprint != header.fingerprint => {
                return slot.trust == Trust::Contested;
            }
            Some(slot) => came && !std::mem::replace(&mut slot.came, true),
            None => came && self.ledger.lacks(index),
        };
        // Its repair has overtaken it.
        if is_first {
            self.ledger.found(index);
            self.packets += 1;
        }
        let is_kept = self.window.get(index).is_some();
        if is_first && is_kept && self.highest.is_none_or(|(highest, _)| highest < index) {
            self.highest = Some((index, self.last_seen));
        }
        is_kept
    }

    /// Goes on at `index` after an outage, and returns that. The last numbers before it may yet be
    /// rebuilt, and the others are lost.
    pub(super) fn skip_to(&mut self, index: Index, cx: &mut Context<P>) -> Index {
        self.drain(cx);
        let (from, to) = (self.window.end(), (index - MAX_DROPOUT).max(self.window.end()));
        info!(cx, "After an outage, a stream goes on at {}", self.name(index));
        if from < to {
            self.ledger.miss(from..to, 0);
        }
        self.reception.unrecovered += (to - from) as u64;
        cx.stats.unrecovered += (to - from) as u64;
        (self.window, self.sealed) = (Window::new(to), true);
        self.head = Head { index: index - 1, time: cx.now };
        index
    }

    /// The packet of a run that has had no other.
    pub(super) fn take_only_packet(&mut self) -> Option<Slot<P>> {
        let empty = Slot::empty(SlotState::Missing, 0);
        self.window.get_mut(self.head.index).map(|slot| std::mem::replace(slot, empty))
    }

    /// Takes a packet that seemed to start another run, if its number is free.
    pub(super) fn take_stray(&mut self, seq: u16, slot: Slot<P>, cx: &mut Context<P>) {
        let index = self.index(seq);
        let is_open = |old: &Slot<P>| old.state == SlotState::Missing && !old.left;
        if !self.has_passed(index) && self.window.get(index).is_some_and(is_open) {
            self.packets += 1;
            self.keep(index, Slot { trust: Trust::Contested, ..slot }, None, cx);
        } else {
            self.count_stray(index, &slot, cx);
        }
    }

    /// Notes a repair packet for the numbers `covered`.
    pub(super) fn await_repair(
        &mut self,
        covered: &Range<Index>,
        checked: bool,
        cx: &mut Context<P>,
    ) -> Result<(), Unusable> {
        // Or damage to its header could take a repair packet's check away.
        if !checked && self.checked.is_some_and(|time| time + cx.timing.retention() > cx.now) {
            return Err(Unusable::Harmless("it has no check, unlike those before it"));
        }
        self.checked = checked.then_some(cx.now);
        self.follow(covered.end - 1);
        self.note_covered(covered.end - 1, cx);
        self.awaited = self.awaited.max(covered.end);
        self.widest_span = self.widest_span.max((covered.end - covered.start) as usize);
        self.last_seen = cx.now;
        let needed = self.age(covered.start, cx.now).min(STREAM_IDLE.max(2 * cx.timing.window));
        self.reception.needed_window = self.reception.needed_window.max(needed);
        cx.stats.needed_window = cx.stats.needed_window.max(needed);
        Ok(())
    }

    /// Whether it has repair, and that has no check.
    pub(super) fn is_unchecked(&self) -> bool {
        self.awaited != Index::MIN && self.checked.is_none()
    }

    /// Notes that a mask names this number.
    pub(super) fn cover(&mut self, index: Index, cx: &Context<P>) {
        if self.window.len() > 0 && index >= self.window.end() {
            self.window.reach(index, cx.now);
            self.note_covered(index, cx);
        }
        if let Some(slot) = self.window.get_mut(index) {
            slot.covered = true;
        }
    }

    /// How long ago a number came or was missed. For one that has gone, the run's pace tells.
    pub fn age(&self, index: Index, now: Nanos) -> Nanos {
        let index = index.max(self.first.unwrap_or(index));
        let (front, end) = (self.window.front(), self.window.end());
        let kept = self.window.get(index.max(front)).map(|slot| slot.since);
        let since = kept.unwrap_or(if index < end { self.head.time } else { now });
        let gone = (front - index).max(0) as Nanos;
        now - since.min(now) + gone * self.spacing().unwrap_or(0)
    }

    /// Repair has come for packets that were too old. Where a queue has delayed it, a longer window is
    /// not the cure.
    pub fn warn_of_late_repair(&self, cx: &mut Context<P>) {
        if !self.congestion.is_queued() {
            cx.warn(Warning::window_too_short(self.reception.needed_window));
        }
    }

    /// How far a queue has delayed it, if that is where its packets are lost.
    pub(super) fn queue_delay(&self) -> Option<Nanos> {
        self.congestion.full_queue(self.reception.unrecovered)
    }

    /// Whether a packet that has been rebuilt with no check can be this run's.
    pub fn credits(&self, index: Index, header: &Header, now: Nanos) -> bool {
        let received = |at| self.window.get(at).filter(|slot| slot.state == SlotState::Received);
        let is_like_its_neighbours = || {
            let nearest = [-1, 1].map(|way| (1..=8).find_map(|step| received(index + way * step)));
            let adjacent = [index - 1, index + 1].into_iter().filter_map(received);
            self.clock.main_pt() == Some(header.fixed.pt)
                && nearest.into_iter().flatten().all(|slot| slot.head.pt() == header.fixed.pt)
                && adjacent
                    .map(|slot| slot.head.timestamp())
                    .any(|own| own == header.fixed.timestamp)
        };
        !self.is_foreign(index, header, now) && self.twins.credits(is_like_its_neighbours, now)
    }

    /// When a lost packet would have come: between its neighbours, as its RTP timestamp lies between
    /// theirs.
    fn estimate_time(&self, index: Index, new: &Slot<P>, now: Nanos) -> Nanos {
        let missed = self.window.get(index).map_or(now, |slot| slot.since);
        let whole = |at| self.window.get(at).filter(|slot| slot.is_whole());
        let Some(before) = (1..=8).find_map(|back| whole(index - back)) else { return missed };
        let elapsed = |slot: &Slot<P>| slot.head.timestamp().wrapping_sub(before.head.timestamp());
        let fraction = match (elapsed(new), (1..=8).find_map(|ahead| whole(index + ahead))) {
            (0, _) => 0.0,
            (part, Some(after)) if part < elapsed(after) => {
                f64::from(part) / f64::from(elapsed(after))
            }
            _ => return missed,
        };
        let earliest = before.since.min(missed);
        earliest + ((missed - earliest) as f64 * fraction) as Nanos
    }

    /// Lets go of the packets that are too old to help.
    ///
    /// A packet stays for its retention. Overlapping repair reaches a window back and then waits for
    /// more. So around a gap, or if repair comes late, as many packets as a few groups have stay for as
    /// long as an equation lives. To keep those at all times would fill the CPU's cache.
    pub(super) fn expire(&mut self, cx: &mut Context<P>) {
        let retention = cx.timing.retention();
        let has_gap = self.window.cursor < self.window.end().max(self.awaited)
            || self.unknown_since.is_some_and(|since| since + EQUATION_LIFE * retention > cx.now);
        let is_wanted = has_gap || self.reception.needed_window > cx.timing.window;
        let extra = if is_wanted { (4 * self.widest_span).min(EXTRA_PACKETS) as Index } else { 0 };
        let longest = retention + (EQUATION_LIFE * retention).max(EXTRA_TIME);
        while self.window.front() < self.window.cursor {
            let outlived = |after, life| {
                let slot = self.window.get(self.window.front() + after);
                slot.is_some_and(|slot| slot.since + life < cx.now)
            };
            if !(outlived(0, retention) && (outlived(extra, retention) || outlived(0, longest))) {
                break;
            }
            self.pop();
        }
        while self.window.len() > WINDOW_SLOTS {
            self.evict("the packets in one stream's window", cx);
        }
    }

    /// Lets go of the oldest number before its time.
    pub(super) fn evict(&mut self, limit: &'static str, cx: &mut Context<P>) {
        let next = self.window.front() + 1;
        self.release_early(|run| run.window.cursor < next, cx);
        self.pop();
        cx.evict(limit);
    }

    fn pop(&mut self) {
        self.window.pop_front();
        self.sealed = true;
    }

    /// Releases all that waits.
    pub(super) fn drain(&mut self, cx: &mut Context<P>) {
        self.release_early(|_| true, cx);
        self.ledger.settle();
    }

    /// Adds its counts, with the loss of the packets that were missed at `until` or before.
    pub(super) fn count(&self, until: Nanos, total: &mut Reception) {
        total.merge(&self.reception);
        self.ledger.count(until, &mut total.bursts);
        total.lost = total.bursts.sum;
    }

    /// The numbers that it still waits for, each with the time when it was missed.
    pub fn missing(&self, cx: &Context<P>) -> Vec<(Index, Nanos)> {
        let waiting = self.window.waiting().filter(|(_, slot)| slot.state == SlotState::Missing);
        let missing = waiting.map(|(index, slot)| (index, slot.since));
        missing.filter(|(_, since)| since + cx.timing.window > cx.now).collect()
    }

    pub fn arrivals(&self, lacking: Vec<(Index, Nanos)>) -> Option<Arrivals> {
        let (highest, highest_at) = self.highest?;
        let lost = ((highest + 1 - self.first?).max(0) as u64).saturating_sub(self.packets);
        Some(Arrivals {
            ssrc: self.id.ssrc,
            highest,
            highest_at,
            received: self.packets,
            lost,
            lacking,
        })
    }
}
