//! All RTP streams in a receiver.
//!
//! A `stream` is what comes under one SSRC. It has one `run` of consecutive numbers, and for a while
//! after its sender has started again, more than one. A run keeps the packets.

mod clock;
mod congestion;
mod fit;
mod head;
mod holes;
mod order;
mod run;
mod stream;
mod substitute;
mod twins;

pub use run::{Lookup, Run};
use stream::{Incoming, Stream};

use super::Delivery;
use super::code::{Prefix, Unusable};
use super::ssrc_mix::SsrcMix;
use super::stamping::Stamping;
use super::window::{Slot, SlotState, Trust};
use crate::codec::context::Context;
use crate::codec::limits::{self, STREAM_IDLE};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::report::{Grid, Histogram, StreamReport};
use crate::codec::rtp::extensions::ExtensionConfig;
use crate::codec::rtp::{Header, Index, PacketId, RecoveryFields};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// Never names another run, even after its own has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId {
    pub ssrc: u32,
    serial: u32,
}

/// A packet's place among all streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub run: RunId,
    pub index: Index,
}

impl Position {
    /// The place so many numbers later.
    pub fn plus(self, numbers: Index) -> Self {
        Self { index: self.index + numbers, ..self }
    }

    pub fn id(self) -> PacketId {
        PacketId { ssrc: self.run.ssrc, seq: self.index as u16 }
    }
}

/// What each new run starts from.
struct Template {
    delivery: Delivery,
    extensions: ExtensionConfig,
    /// Several SSRCs share the pad.
    mixed: bool,
    serial: u32,
}

pub struct Streams<P> {
    /// By SSRC.
    streams: Vec<Stream<P>>,
    template: Template,
    ssrcs: SsrcMix,
    /// At least what the windows hold. It is counted afresh when it passes the limit.
    held: usize,
    /// The most numbers that one repair packet has spanned.
    pub widest_span: usize,
    /// When a packet last passed for which there was no stream.
    overflowed: Option<Nanos>,
    /// The bursts of the streams that are forgotten.
    ended: Histogram,
}

impl<P: Packet> Streams<P> {
    pub fn new(delivery: Delivery, extensions: ExtensionConfig) -> Self {
        Self {
            streams: Vec::new(),
            template: Template { delivery, extensions, mixed: false, serial: 0 },
            ssrcs: SsrcMix::default(),
            held: 0,
            widest_span: 0,
            overflowed: None,
            ended: Histogram::default(),
        }
    }

    pub fn delivery(&self) -> Delivery {
        self.template.delivery
    }

    pub fn is_empty(&self) -> bool {
        self.streams.is_empty()
    }

    fn find(&self, ssrc: u32) -> Result<usize, usize> {
        self.streams.binary_search_by_key(&ssrc, |stream| stream.ssrc)
    }

    fn stream(&self, ssrc: u32) -> Option<&Stream<P>> {
        self.streams.get(self.find(ssrc).ok()?)
    }

    fn stream_mut(&mut self, ssrc: u32) -> Option<&mut Stream<P>> {
        self.find(ssrc).ok().map(|at| &mut self.streams[at])
    }

    pub fn run(&self, id: RunId) -> Option<&Run<P>> {
        self.stream(id.ssrc)?.runs.iter().find(|run| run.id == id)
    }

    pub fn run_mut(&mut self, id: RunId) -> Option<&mut Run<P>> {
        self.stream_mut(id.ssrc)?.runs.iter_mut().find(|run| run.id == id)
    }

    fn runs(&self) -> impl Iterator<Item = &Run<P>> {
        self.streams.iter().flat_map(|stream| &stream.runs)
    }

    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut Run<P>> {
        self.streams.iter_mut().flat_map(|stream| &mut stream.runs)
    }

    /// The current run of each stream whose media has not stopped.
    pub fn live(&self, now: Nanos) -> impl Iterator<Item = &Run<P>> {
        let current = self.streams.iter().filter_map(|stream| stream.runs.first());
        current.filter(move |run| run.flows(STREAM_IDLE, now))
    }

    /// The runs that a number behind the decoder may be of, with this SSRC or with any.
    pub fn named(&self, ssrc: Option<u32>) -> impl Iterator<Item = &Run<P>> {
        let streams = self.streams.iter().filter(move |s| ssrc.is_none_or(|ssrc| ssrc == s.ssrc));
        streams.filter_map(|stream| stream.runs.first()).filter(|_| !self.delivery().renumber)
    }

    pub fn lookup(&self, position: Position) -> Lookup<'_, P> {
        self.run(position.run).map_or(Lookup::Gone, |run| run.lookup(position.index))
    }

    /// The position of a number in the current run of its stream.
    pub fn locate(&self, id: PacketId) -> Option<Position> {
        let run = self.stream(id.ssrc)?.runs.first()?;
        Some(Position { run: run.id, index: run.index(id.seq) })
    }

    /// Whether media has come with this SSRC.
    pub fn knows(&self, ssrc: u32) -> bool {
        self.stream(ssrc).is_some_and(Stream::has_media)
    }

    /// Takes a media packet, with the fields that go into sums and whether it was sent again. Returns
    /// its position if equations may be waiting for it.
    pub(super) fn receive(
        &mut self,
        packet: P,
        header: &Header,
        (head, resent): (RecoveryFields, bool),
        cx: &mut Context<P>,
    ) -> Option<Position> {
        self.ssrcs.note(header.fixed.ssrc, cx.now);
        let mixed = self.ssrcs.is_mixed(cx.now);
        if std::mem::replace(&mut self.template.mixed, mixed) != mixed {
            self.runs_mut().for_each(|run| run.order.mixed = mixed);
        }
        let Some(at) = self.find_or_add(header.fixed.ssrc, true, cx) else {
            self.overflowed = Some(cx.now);
            cx.pass(0, packet);
            return None;
        };
        let slot =
            Slot::holding(SlotState::Received, packet, header.length, header.fingerprint, cx.now);
        let slot = Slot { head, came: !resent, ..slot };
        self.take(at, Incoming { slot, header: header.clone() }, cx)
    }

    /// Notes that a repair packet took a number of the media's sequence.
    pub fn receive_filler(&mut self, header: &Header, cx: &mut Context<P>) {
        if let Some(at) = self.find_or_add(header.fixed.ssrc, false, cx) {
            let mut slot = Slot::empty(SlotState::Filler, cx.now);
            (slot.fingerprint, slot.head) = (header.fingerprint, header.head);
            self.take(at, Incoming { slot, header: header.clone() }, cx);
        }
    }

    fn take(&mut self, at: usize, incoming: Incoming<P>, cx: &mut Context<P>) -> Option<Position> {
        let position =
            self.change(at, cx, |stream, template, cx| stream.receive(incoming, template, cx));
        position.filter(|at| self.run(at.run).is_some_and(|run| at.index < run.awaited))
    }

    /// Works on one stream, releases what that allows, and keeps the timer and the limit right.
    fn change<R>(
        &mut self,
        at: usize,
        cx: &mut Context<P>,
        work: impl FnOnce(&mut Stream<P>, &mut Template, &mut Context<P>) -> R,
    ) -> R {
        let stream = &mut self.streams[at];
        let (due, cost) = (stream.due, stream.cost());
        let result = work(stream, &mut self.template, cx);
        stream.release_due(cx);
        self.held = (self.held + stream.cost()).saturating_sub(cost);
        if stream.due != due {
            self.set_timer(cx);
        }
        if self.held > limits::HELD_BYTES {
            self.make_room(cx);
        }
        result
    }

    fn set_timer(&self, cx: &mut Context<P>) {
        cx.timers.stop(Timer::Release);
        if let Some(due) = self.streams.iter().filter_map(|stream| stream.due).min() {
            cx.wake_at(Timer::Release, due);
        }
    }

    fn make_room(&mut self, cx: &mut Context<P>) {
        loop {
            self.held = self.streams.iter().map(Stream::cost).sum();
            let is_over = self.held > limits::HELD_BYTES;
            let largest = self.runs_mut().max_by_key(|run| run.window.cost());
            let Some(largest) = largest.filter(|_| is_over) else { return };
            for _ in 0..largest.window.len().div_ceil(64) {
                largest.evict("the bytes held", cx);
            }
        }
    }

    /// A stream keeps its place while its media flows. So only those past the limit go without repair.
    fn find_or_add(&mut self, ssrc: u32, for_media: bool, cx: &mut Context<P>) -> Option<usize> {
        if let Ok(at) = self.find(ssrc) {
            return Some(at);
        }
        if self.streams.len() == limits::STREAMS {
            let streams = self.streams.iter().enumerate();
            let least = streams.min_by_key(|(_, stream)| (stream.has_media(), stream.last_seen));
            let (at, least) = least?;
            let is_idle = least.is_idle(cx);
            let yields = is_idle || !least.has_media();
            if !is_idle {
                cx.evict("the number of SSRCs");
            }
            yields.then(|| self.remove(at, cx))?;
        }
        // Some of its packets may have passed already, and must not be rebuilt.
        let is_known = self.overflowed.is_some_and(|time| time + STREAM_IDLE > cx.now);
        (for_media || !is_known).then_some(())?;
        let at = self.find(ssrc).unwrap_or_else(|at| at);
        self.streams.insert(at, Stream::new(ssrc, is_known, cx.now));
        Some(at)
    }

    fn remove(&mut self, at: usize, cx: &mut Context<P>) {
        let mut stream = self.streams.remove(at);
        stream.drain(cx);
        self.ended.merge(&stream.reception(Nanos::MAX).bursts);
        info!(cx, "A stream with SSRC {:#010x} has ended", stream.ssrc);
    }

    /// The position of the first of `span` numbers that a repair packet covers, given its timestamp and
    /// whether it has a check. Numbers up to the last count as awaited from now on.
    pub fn place_repair(
        &mut self,
        ssrc: u32,
        (base, span): (u16, usize),
        evidence: (Option<u32>, bool),
        cx: &mut Context<P>,
    ) -> Result<Position, Unusable> {
        let at = self.find_or_add(ssrc, false, cx);
        let at = at.ok_or(Unusable::Harmless("its stream is past the limit"))?;
        let position =
            self.streams[at].place_repair((base, span), evidence, &mut self.template, cx)?;
        self.widest_span = self.widest_span.max(span);
        Ok(position)
    }

    /// Counts a repair packet. A `line` is a row, with no `rows`, or a column.
    pub fn describe(&mut self, ssrc: u32, format: &'static str, line: Option<Grid>) {
        if let Some(Stream { report, .. }) = self.stream_mut(ssrc) {
            let has_columns = report.grid.is_some_and(|grid| grid.rows > 0);
            // A block that closes early has shorter columns.
            let is_short = |line: &Grid| {
                report
                    .grid
                    .is_some_and(|grid| grid.columns == line.columns && grid.rows > line.rows)
            };
            let line = line.filter(|line| (line.rows > 0 || !has_columns) && !is_short(line));
            report.grid = line.or(report.grid);
            report.format = Some(format);
            report.repair_packets += 1;
        }
    }

    /// Notes that a mask names this number.
    pub fn cover(&mut self, position: Position, cx: &Context<P>) {
        if let Some(run) = self.run_mut(position.run) {
            run.cover(position.index, cx);
        }
    }

    /// Takes a rebuilt packet, with the fields that go into sums.
    pub fn recover(
        &mut self,
        position: Position,
        packet: P,
        (header, head): (&Header, RecoveryFields),
        cx: &mut Context<P>,
    ) {
        let Ok(at) = self.find(position.run.ssrc) else { return };
        let slot =
            Slot::holding(SlotState::Recovered, packet, header.length, header.fingerprint, cx.now);
        let incoming = Incoming { slot: Slot { head, ..slot }, header: header.clone() };
        self.change(at, cx, |stream, _, cx| stream.recover(position, incoming, cx));
    }

    /// Takes the start of a packet, to be emitted if no more of it comes back.
    pub fn recover_start(&mut self, position: Position, start: Prefix, cx: &mut Context<P>) {
        let Ok(at) = self.find(position.run.ssrc) else { return };
        let (length, packet) = (start.bytes.len(), P::from_vec(start.bytes));
        let slot =
            Slot { head: start.head, ..Slot::holding(SlotState::Missing, packet, length, 0, 0) };
        self.change(at, cx, |stream, _, cx| {
            let run = stream.runs.iter_mut().find(|run| run.id == position.run);
            run.into_iter().zip([slot]).for_each(|(run, slot)| run.offer(position.index, slot, cx));
        });
    }

    /// What was rebuilt so far may be wrong, and stays out of the sums.
    pub fn distrust_rebuilt(&mut self, id: RunId) {
        let Some(Run { window, .. }) = self.run_mut(id) else { return };
        for index in window.front()..window.end() {
            let rebuilt = window.get_mut(index).filter(|slot| slot.state == SlotState::Recovered);
            rebuilt
                .filter(|slot| slot.trust == Trust::Exact)
                .into_iter()
                .for_each(|slot| slot.trust = Trust::Inexact);
        }
    }

    /// Releases all that waits under the old rules.
    pub fn set_delivery(&mut self, delivery: Delivery, cx: &mut Context<P>) {
        if delivery != self.template.delivery {
            self.drain(cx);
            self.template.delivery = delivery;
            self.runs_mut().for_each(|run| run.delivery = delivery);
        }
    }

    /// Starts from other beliefs about header extensions, if these are other ones.
    pub fn presume(&mut self, extensions: &ExtensionConfig, cx: &mut Context<P>) {
        if *extensions != self.template.extensions {
            self.template.extensions = extensions.clone();
            for Run { stamping, window, .. } in self.runs_mut() {
                *stamping = Stamping::new(extensions);
                let packets = window.iter().filter_map(|(_, slot)| slot.whole());
                packets.for_each(|packet| stamping.note(Bytes::one(packet), cx));
            }
        }
    }

    /// The delay of a stream that loses its packets to a full queue.
    pub fn queue_delay(&self) -> Option<Nanos> {
        self.runs().find_map(Run::queue_delay)
    }

    pub fn release_due(&mut self, cx: &mut Context<P>) {
        self.streams.iter_mut().for_each(|stream| stream.release_due(cx));
        self.set_timer(cx);
        if let Some(end) = self.runs().filter_map(|run| run.stamping.next_doubt_end(cx.now)).min() {
            cx.wake_at(Timer::Doubt, end);
        }
    }

    /// Forgets the packets, runs and streams that are too old to matter.
    pub fn expire(&mut self, cx: &mut Context<P>) {
        for at in (0..self.streams.len()).rev() {
            if !self.streams[at].expire(cx) {
                self.remove(at, cx);
            }
        }
        self.streams.shrink_to(2 * self.streams.len());
    }

    pub fn drain(&mut self, cx: &mut Context<P>) {
        self.streams.iter_mut().for_each(|stream| stream.drain(cx));
        self.set_timer(cx);
    }

    /// The runs of packets that the link has lost, of those that were missed at `until` or before.
    pub fn bursts(&self, until: Nanos) -> Histogram {
        let mut bursts = self.ended.clone();
        self.streams.iter().for_each(|stream| bursts.merge(&stream.reception(until).bursts));
        bursts
    }

    pub fn reports(&self, until: Nanos) -> Vec<StreamReport> {
        let report = |stream: &Stream<P>| StreamReport {
            reception: Some(stream.reception(until)),
            ..stream.report.clone()
        };
        self.streams.iter().map(report).collect()
    }
}
