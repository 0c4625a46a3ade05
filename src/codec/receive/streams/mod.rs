//! All RTP streams in a decoder.

mod routing;
mod substitute;

use std::ops::Range;

use routing::Route;

use super::Delivery;
use super::release::Release;
use super::stream::{Lookup, Stream};
use super::window::{Slot, SlotState};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::rtp::{Header, Index, PacketId, RecoveryFields};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// Never names another stream, even after its own has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    place: u32,
    serial: u32,
}

/// A packet's place among all streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub stream: StreamId,
    pub index: Index,
}

impl Position {
    /// The place so many numbers later.
    pub fn plus(self, numbers: Index) -> Self {
        Self { index: self.index + numbers, ..self }
    }
}

/// A packet that has been rebuilt.
pub struct RecoveredPacket<P> {
    pub packet: P,
    pub header: Header,
    /// The fields that parity protects of it.
    pub head: RecoveryFields,
    /// False if only its start came back.
    pub whole: bool,
}

impl<P> RecoveredPacket<P> {
    pub fn whole(packet: P, header: Header) -> Self {
        Self { packet, head: header.head, header, whole: true }
    }
}

pub struct Streams<P> {
    delivery: Delivery,
    places: Vec<Option<(u32, Stream<P>)>>,
    /// By SSRC, and the oldest of an SSRC first.
    sorted: Vec<(u32, StreamId)>,
    serial: u32,
}

impl<P: Packet> Streams<P> {
    pub fn new(delivery: Delivery) -> Self {
        Self { delivery, places: Vec::new(), sorted: Vec::new(), serial: 0 }
    }

    pub fn delivery(&self) -> Delivery {
        self.delivery
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream<P>> {
        let (serial, stream) = self.places[id.place as usize].as_ref()?;
        (*serial == id.serial && !stream.is_retired()).then_some(stream)
    }

    /// Retired streams too.
    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream<P>> {
        let (serial, stream) = self.places[id.place as usize].as_mut()?;
        (*serial == id.serial).then_some(stream)
    }

    pub fn lookup(&self, position: Position) -> Lookup<'_, P> {
        self.get(position.stream).map_or(Lookup::Gone, |stream| stream.lookup(position.index))
    }

    pub fn id(&self, position: Position) -> Option<PacketId> {
        Some(self.get(position.stream)?.id(position.index))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Stream<P>> {
        self.sorted.iter().filter_map(|&(_, id)| self.get(id))
    }

    fn of(&self, ssrc: u32) -> impl Iterator<Item = (StreamId, &Stream<P>)> {
        self.of_any_standing(ssrc).filter(|(_, stream)| !stream.is_retired())
    }

    fn of_any_standing(&self, ssrc: u32) -> impl Iterator<Item = (StreamId, &Stream<P>)> {
        let first = self.sorted.partition_point(|entry| entry.0 < ssrc);
        let entries = self.sorted[first..].iter().take_while(move |entry| entry.0 == ssrc);
        entries.filter_map(|&(_, id)| Some((id, &self.places[id.place as usize].as_ref()?.1)))
    }

    /// The position of a number in the latest stream with this SSRC.
    pub fn locate(&self, ssrc: u32, seq: u16) -> Option<Position> {
        self.of(ssrc).last().map(|(id, stream)| Position { stream: id, index: stream.index(seq) })
    }

    /// Whether media has come with this SSRC.
    pub fn knows(&self, ssrc: u32) -> bool {
        self.of(ssrc).any(|(_, stream)| stream.last_media.is_some())
    }

    /// Whether the packet with this number, as it leaves the decoder, was received or recovered.
    pub fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        let mut streams = self.iter().filter(|stream| ssrc.is_none_or(|ssrc| ssrc == stream.ssrc));
        !self.delivery.renumber && streams.any(|stream| stream.has(seq))
    }

    /// Whether the packet is missing and its repair packets are yet to come.
    pub(super) fn expects_repair(&self, ssrc: Option<u32>, seq: u16, cx: &Context<P>) -> bool {
        let expects = |stream: &Stream<P>| {
            let index = stream.index(seq);
            let next = stream.last_media.filter(|_| index == stream.window.end());
            let missed = stream.window.get(index).map(|slot| slot.since).or(next);
            let protected = stream.awaited != Index::MIN;
            protected
                && index >= stream.awaited
                && missed.is_some_and(|since| since + cx.timing.window > cx.now)
        };
        let mut streams = self.iter().filter(|stream| ssrc.is_none_or(|ssrc| ssrc == stream.ssrc));
        !self.delivery.renumber && streams.any(expects)
    }

    /// Takes a media packet. Returns its position if repair packets may be waiting for it.
    pub(super) fn receive(
        &mut self,
        packet: P,
        header: &Header,
        head: RecoveryFields,
        cx: &mut Context<P>,
    ) -> Option<Position> {
        cx.count_media(header.length);
        cx.ssrcs.note(header.fixed.ssrc, cx.now);
        let position = match self.route(header, cx) {
            Route::To(position) => position,
            Route::Duplicate => {
                debug!(cx, "Dropped {}: it is here already", header.fixed.id());
                cx.stats.duplicates += 1;
                return None;
            }
            Route::TooOld => {
                debug!(
                    cx,
                    "Dropped {}: it is older than all that is remembered",
                    header.fixed.id()
                );
                cx.stats.late += 1;
                return None;
            }
        };
        let slot =
            Slot::holding(SlotState::Received, packet, header.length, header.fingerprint, cx.now);
        self.insert(position, Slot { head, ..slot }, cx).then_some(position)
    }

    /// Notes that a repair packet took a number of the media's sequence.
    pub fn receive_filler(&mut self, header: &Header, cx: &mut Context<P>) {
        if let Route::To(position) = self.route(header, cx) {
            let mut slot = Slot::empty(SlotState::Filler, cx.now);
            (slot.fingerprint, slot.head) = (header.fingerprint, header.head);
            self.insert(position, slot, cx);
        }
    }

    /// Notes that a mask names this number.
    pub fn cover(&mut self, position: Position, cx: &mut Context<P>) {
        let Position { stream: id, index } = position;
        let Some(stream) = self.get_mut(id) else { return };
        if stream.window.len() > 0 && index >= stream.window.end() {
            stream.window.reach(index, cx);
            stream.note_covered(index, cx);
        }
        if let Some(slot) = stream.window.get_mut(index) {
            slot.covered = true;
        }
    }

    /// Lets go of a block's packets, as far as they have been emitted.
    pub fn spend(&mut self, id: StreamId, numbers: Range<Index>, cx: &mut Context<P>) {
        if let Some(stream) = self.get_mut(id) {
            stream.spend(numbers, cx);
        }
    }

    /// Lets go of the packets that no group within this stream can need.
    pub fn sweep(&mut self, id: StreamId, cx: &mut Context<P>) {
        if let Some(stream) = self.get_mut(id) {
            stream.sweep(cx);
        }
    }

    /// Releases all that waits under the old rules.
    pub fn set_delivery(&mut self, delivery: Delivery, cx: &mut Context<P>) {
        if delivery != self.delivery {
            self.drain(cx);
            self.delivery = delivery;
            self.places.iter_mut().flatten().for_each(|(_, stream)| stream.delivery = delivery);
        }
    }

    /// Takes a rebuilt packet for a number that is missing: all of it, or only its start.
    pub fn recover(
        &mut self,
        position: Position,
        recovered: RecoveredPacket<P>,
        cx: &mut Context<P>,
    ) {
        let RecoveredPacket { packet, header, head, whole } = recovered;
        let Some(stream) = self.get(position.stream) else { return };
        let since = match self.delivery.ordered || !whole {
            true => estimate_time(stream, position.index, head, cx.now),
            false => cx.now,
        };
        let (state, fingerprint) = match whole {
            // It serves other equations, and does not leave. So its original is no duplicate.
            true if stream.has_passed(position.index) => (SlotState::Recovered, 0),
            true => (SlotState::Recovered, header.fingerprint),
            false if stream.has_passed(position.index) => return,
            false => (SlotState::Missing, 0),
        };
        let slot = Slot::holding(state, packet, header.length, fingerprint, since);
        self.insert(position, Slot { head, ..slot }, cx);
    }

    /// Returns true if repair packets may be waiting for this number.
    fn insert(&mut self, position: Position, slot: Slot<P>, cx: &mut Context<P>) -> bool {
        let Position { stream: id, index } = position;
        let Some(stream) = self.get_mut(id) else { return false };
        stream.insert(index, slot, cx);
        let awaited = index < stream.awaited;
        if cx.held > limits::HELD_BYTES {
            self.make_room(cx);
        }
        awaited
    }

    fn make_room(&mut self, cx: &mut Context<P>) {
        while cx.held > limits::HELD_BYTES {
            let streams = self.places.iter_mut().flatten();
            let Some((_, largest)) = streams.max_by_key(|(_, stream)| stream.window.cost()) else {
                return;
            };
            for _ in 0..largest.window.len().div_ceil(64) {
                largest.evict("the bytes held", cx);
            }
        }
    }

    fn add(&mut self, stream: Stream<P>, cx: &mut Context<P>) -> StreamId {
        if self.sorted.len() == limits::STREAMS {
            let worth =
                |s: &Stream<P>| (!s.is_retired(), s.last_media.is_some(), s.last_use, s.last_seen);
            let places = self.places.iter().enumerate();
            let least = places.min_by_key(|(_, place)| place.as_ref().map(|(_, s)| worth(s)));
            self.remove(least.map_or(0, |(place, _)| place), cx);
            cx.evict("the number of SSRCs");
        }
        let place = self.places.iter().position(Option::is_none).unwrap_or_else(|| {
            self.places.push(None);
            self.places.len() - 1
        });
        self.serial = self.serial.wrapping_add(1);
        let id = StreamId { place: place as u32, serial: self.serial };
        let at = self.sorted.partition_point(|entry| entry.0 <= stream.ssrc);
        self.sorted.insert(at, (stream.ssrc, id));

        self.places[place] = Some((self.serial, stream));
        cx.wake_at(Timer::Expire, cx.now + cx.timing.retention());
        id
    }

    fn remove(&mut self, place: usize, cx: &mut Context<P>) {
        if let Some((_, mut stream)) = self.places[place].take() {
            stream.drain(cx);
            info!(cx, "A stream with SSRC {:#010x} has ended", stream.ssrc);
            cx.held -= stream.window.cost();
            self.sorted.retain(|(_, id)| id.place as usize != place);
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<P>) {
        let mut at = 0;
        while let Some(&(_, id)) = self.sorted.get(at) {
            at += 1;
            let Some(stream) = self.get_mut(id) else { continue };
            if stream.window.len() > 0 {
                stream.release_due(cx);
                stream.expire(cx);
            }
            stream.window.shrink();
            let idle = limits::STREAM_IDLE / if stream.is_retired() { 4 } else { 1 };
            if stream.window.len() == 0
                && stream.last_seen + idle.max(cx.timing.retention()) < cx.now
            {
                self.remove(id.place as usize, cx);
                at -= 1;
            }
        }
        if !self.sorted.is_empty() {
            cx.wake_at(
                Timer::Expire,
                cx.now + cx.timing.retention().max(limits::STREAM_IDLE / 100),
            );
        }
    }

    pub fn drain(&mut self, cx: &mut Context<P>) {
        for (_, id) in self.sorted.clone() {
            if let Some(stream) = self.get_mut(id) {
                stream.drain(cx);
            }
        }
    }
}

/// When a lost packet would have come: between its neighbours, as its RTP timestamp lies between
/// theirs.
fn estimate_time<P>(stream: &Stream<P>, index: Index, head: RecoveryFields, now: Nanos) -> Nanos {
    let missed = stream.window.get(index).map_or(now, |slot| slot.since);
    let whole = |at| stream.window.get(at).filter(|slot| slot.is_whole());
    let Some(before) = (1..=8).find_map(|back| whole(index - back)) else {
        return missed;
    };
    let elapsed = |head: RecoveryFields| head.timestamp().wrapping_sub(before.head.timestamp());
    let fraction = match (elapsed(head), (1..=8).find_map(|ahead| whole(index + ahead))) {
        (0, _) => 0.0,
        (part, Some(after)) if part < elapsed(after.head) => {
            f64::from(part) / f64::from(elapsed(after.head))
        }
        _ => return missed,
    };
    let earliest = before.since.min(missed);
    earliest + ((missed - earliest) as f64 * fraction) as Nanos
}
