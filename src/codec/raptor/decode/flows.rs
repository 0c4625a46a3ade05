//! The decoder of schemes 1 to 4: strips the source payload ID, and recovers datagrams of any flow.

use super::blocks::{Blocks, SymbolPlace};
use super::recovery::{Block, MISMATCH, Recovery};
use super::repair_set::RepairSet;
use crate::codec::context::{Arrival, Context, InputPad};
use crate::codec::output::{Stats, Warning};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::raptor::DecoderConfig;
use crate::codec::raptor::code::adu::{Adu, AduPlace};
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::payload_id::{RepairSymbols, TRAILER};
use crate::codec::receive::{
    self, Diagnosis, Release, ReplayDetector, Slot, SlotState, Stamping, Tallies, Trust,
};
use crate::codec::report::{Reception, StreamReport};
use crate::codec::rtp::{FixedHeader, Header, Index, PADDING, PacketName};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;
use crate::codec::{Config, Scheme, limits};

/// A packet that lies more blocks ahead than this is believed only with a second one.
const NEAR: Index = 2;

/// What a source packet is to the blocks that are here.
enum Placement {
    In(Index),
    Duplicate,
    /// From before all that is remembered.
    TooOld,
    /// Far ahead, in this block.
    Leap(Index),
    /// A stray, or the first of a sender that has started again.
    Odd,
}

/// The source payload ID behind a packet: its source block number, and its first symbol there.
#[derive(Clone, Copy)]
struct SourceId {
    sbn: u16,
    esi: u32,
}

enum Class {
    Source {
        id: SourceId,
        length: usize,
        fingerprint: u32,
    },
    /// The encoder could not protect it.
    Outside {
        length: usize,
    },
    Repair,
    /// It has no payload ID, so it did not pass the encoder.
    Other,
}

fn fingerprint(bytes: Bytes, length: usize) -> u32 {
    let start = bytes.array(0).filter(|_| length >= 4).unwrap_or_default();
    bytes.fingerprint(0..length, u32::from_be_bytes(start))
}

pub struct Decoder<P> {
    config: DecoderConfig,
    blocks: Blocks<P>,
    recovery: Recovery,
    diagnosis: Diagnosis,
    /// What RTP headers show of the link's loss, where there are any.
    media_flows: Tallies,
    repair_flows: Tallies,
    /// The most packets in a block.
    widest: usize,
    /// A block waits for a doubt about header extensions to end.
    holds: bool,
    replay: ReplayDetector<(SourceId, Slot<P>)>,
    /// When a packet last came for a block that is not over.
    last_new: Nanos,
    /// A packet that did not fit, until the next shows whether it was a stray.
    parked: Option<(SourceId, Slot<P>)>,
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig, general: &Config) -> Self {
        Self {
            blocks: Blocks::new(config.ordered, Stamping::new(&config.extensions)),
            recovery: Recovery::default(),
            diagnosis: Diagnosis::new(general),
            media_flows: Tallies::default(),
            repair_flows: Tallies::default(),
            widest: 0,
            holds: false,
            replay: ReplayDetector::default(),
            last_new: 0,
            parked: None,
            config,
        }
    }

    fn locate(&self, sbn: u16) -> Option<Index> {
        self.blocks.locate(sbn, self.config.parameters.payload_id.sbn_bits())
    }

    /// A datagram that only starts like a repair packet is taken for one, and so is a loss that the
    /// block's repair packets make good.
    fn classify(&self, bytes: Bytes, flow: u8) -> Class {
        let parameters = &self.config.parameters;
        let is_repair = |fixed: FixedHeader| {
            self.config.pts.contains(fixed.pt)
                && fixed.csrc_count() == 0
                && fixed.flags & PADDING == 0
        };
        if flow == 0 && parameters.repair_rtp && FixedHeader::parse(bytes).is_some_and(is_repair) {
            return Class::Repair;
        }
        let (id, length) =
            (parameters.payload_id.read_source(bytes), bytes.len().saturating_sub(TRAILER));
        let near = |sbn, esi| esi < parameters.fountain().max_k() && self.locate(sbn).is_some();
        match id {
            Some((_, esi)) if esi == parameters.payload_id.outside() => Class::Outside { length },
            Some((sbn, esi)) if near(sbn, esi) || esi < parameters.kmax => Class::Source {
                id: SourceId { sbn, esi },
                length,
                fingerprint: fingerprint(bytes, length),
            },
            _ => Class::Other,
        }
    }

    fn place(&self, id: SourceId, slot: &Slot<P>) -> Placement {
        let (SourceId { sbn, esi }, parameters) = (id, &self.config.parameters);
        let (symbols, bits) =
            (parameters.symbols(slot.length as usize), parameters.payload_id.sbn_bits());
        let Some(number) = self.locate(sbn) else {
            return if self.blocks.is_just_before(sbn, bits) {
                Placement::TooOld
            } else {
                Placement::Odd
            };
        };
        let Some(block) = self.blocks.get(number) else {
            return if self.blocks.lead(sbn, bits) > NEAR {
                Placement::Leap(number)
            } else {
                Placement::In(number)
            };
        };
        let slots = (esi..esi + symbols).map(|esi| block.window.get(esi.into()));
        let free = slots.flatten().all(|slot| slot.state == SlotState::Missing);
        match block.window.get(esi.into()) {
            Some(other) if other.fingerprint == slot.fingerprint => Placement::Duplicate,
            _ if free && block.length.is_none_or(|length| esi + symbols <= length) => {
                Placement::In(number)
            }
            _ => Placement::Odd,
        }
    }

    fn handle_source(&mut self, id: SourceId, slot: Slot<P>, cx: &mut Context<P>) {
        let placement = match self.place(id, &slot) {
            // After an outage, the block numbers may have gone round.
            Placement::TooOld if self.last_new + limits::HISTORY_TIME < cx.now => Placement::Odd,
            placement => placement,
        };
        let is_old = self.locate(id.sbn).is_none_or(|number| {
            self.blocks.get(number).is_some() && self.blocks.live_mut(number).is_none()
        });
        match placement {
            Placement::In(number) => {
                if !is_old {
                    self.last_new = cx.now;
                    self.replay.note_new(cx.now);
                    self.settle_parked(cx);
                }
                self.insert(number, id, slot, cx);
            }
            Placement::Duplicate | Placement::TooOld => {
                debug!(cx, "Dropped symbol {} of block {}: it has had its turn", id.esi, id.sbn);
                let is_duplicate = matches!(placement, Placement::Duplicate);
                *cx.stats.dropped(is_duplicate) += 1;
                let replayed = is_old.then(|| self.replay.note_old((id, slot), is_duplicate, cx));
                let mut replayed = replayed.flatten().into_iter().flatten();
                if let Some((id, slot)) = replayed.next() {
                    self.restart(id, slot, cx);
                    replayed.for_each(|(id, slot)| self.handle_source(id, slot, cx));
                }
            }
            Placement::Odd if self.blocks.is_empty() => self.restart(id, slot, cx),
            _ if self
                .parked
                .as_ref()
                .is_some_and(|parked| parked.1.fingerprint == slot.fingerprint) =>
            {
                cx.stats.duplicates += 1
            }
            _ if self.parked.is_none() => {
                self.parked = Some((id, slot));
                cx.wake_at(Timer::Release, cx.now + cx.timing.window);
            }
            _ => {
                self.believe_parked(cx);
                self.handle_source(id, slot, cx);
            }
        }
    }

    /// The stream goes on as it was. So the parked packet was a stray, unless it was only a little early.
    fn settle_parked(&mut self, cx: &mut Context<P>) {
        let Some((id, slot)) = self.parked.take() else { return };
        match self.place(id, &slot) {
            Placement::In(number) => self.insert(number, id, slot, cx),
            Placement::Leap(_) if slot.since + cx.timing.skew() > cx.now => {
                self.parked = Some((id, slot))
            }
            _ => {
                debug!(cx, "Dropped symbol {} of block {} as a stray", id.esi, id.sbn);
                cx.stats.late += 1;
            }
        }
    }

    fn believe_parked(&mut self, cx: &mut Context<P>) {
        let Some((id, slot)) = self.parked.take() else { return };
        match self.place(id, &slot) {
            Placement::In(number) | Placement::Leap(number) => self.insert(number, id, slot, cx),
            Placement::Duplicate => cx.stats.duplicates += 1,
            _ => self.restart(id, slot, cx),
        }
    }

    fn restart(&mut self, id: SourceId, slot: Slot<P>, cx: &mut Context<P>) {
        self.replay = ReplayDetector::default();
        self.repair_flows.restart();
        let number = self.blocks.restart(id.sbn, Stamping::new(&self.config.extensions), cx);
        self.insert(number, id, slot, cx);
    }

    fn insert(&mut self, number: Index, id: SourceId, slot: Slot<P>, cx: &mut Context<P>) {
        let symbols = self.config.parameters.symbols(slot.length as usize);
        slot.packet
            .iter()
            .for_each(|packet| packet.read(|bytes| self.blocks.stamping.note(bytes, cx)));
        self.blocks.reach(number, cx);
        self.blocks.insert(SymbolPlace { block: number, esi: id.esi }, symbols, slot, cx);
        self.attempt(number, cx);
    }

    fn handle_repair(&mut self, packet: P, pad: InputPad, cx: &mut Context<P>) {
        cx.count_repair(packet.read(|bytes| bytes.len()));
        let parameters = self.config.parameters;
        let Some(repair) = packet.read(|bytes| RepairSymbols::read(&parameters, bytes)) else {
            return cx.reject(MISMATCH);
        };
        if let Some(header) = repair.header {
            self.repair_flows.note(header.id(), pad.repair(), cx.timing.window, cx.now);
        }
        if self.parked.as_ref().is_some_and(|(id, _)| id.sbn == repair.id.block) {
            self.believe_parked(cx);
        }
        let number = match self.locate(repair.id.block) {
            None if self.blocks.is_empty() => {
                self.blocks.restart(repair.id.block, Stamping::new(&self.config.extensions), cx)
            }
            Some(number) => number,
            None => return cx.discard("its block is far from those of the media"),
        };
        log_packet!(
            cx,
            "A repair packet covers {} symbols of block {}",
            repair.id.sbl,
            repair.id.block
        );
        self.blocks.reach(number, cx);
        let age = self.blocks.get(number).map_or(0, |block| cx.now - block.since);
        cx.stats.needed_window = cx.stats.needed_window.max(age);
        let wants_test = self.recovery.wants_test(&self.blocks.stamping);
        let Some(block) = self.blocks.live_mut(number) else {
            let lacked = self.blocks.get(number).is_some_and(|block| block.length.is_none());
            return if lacked {
                cx.reject(Warning::window_too_short(cx.stats.needed_window))
            } else {
                cx.discard("its block is over")
            };
        };
        let shape = Shape::new(&parameters, repair.id.sbl, repair.size);
        if block.window.len() > shape.sbl as usize
            || block.length.is_some_and(|length| length != shape.sbl)
        {
            return cx.reject(MISMATCH);
        }
        block.length = Some(shape.sbl);
        block.window.reach(Index::from(shape.sbl) - 1, cx.now);
        self.widest = self.widest.max((shape.sbl / repair.count) as usize);
        if block.symbols == shape.sbl && (block.is_done || !wants_test) {
            return;
        }
        let set = block.set.get_or_insert_with(|| RepairSet::new(shape));
        if set.shape != shape {
            return cx.reject(MISMATCH);
        }
        self.recovery.observe(&parameters, &repair);
        let before = set.bytes();
        set.add(&packet, &repair);
        block.window.charge_extra(set.bytes() - before);
        self.attempt(number, cx);
    }

    fn attempt(&mut self, number: Index, cx: &mut Context<P>) {
        let Some((block, stamping)) = self.blocks.live_with_stamping(number) else { return };
        let Some(set) = &mut block.set else { return };
        if !set.may_solve((set.shape.sbl - block.symbols) as usize) {
            return;
        }
        let mut view = Block::new(block.longest, None);
        for (esi, slot) in block.window.iter() {
            let place = AduPlace { esi: esi as u32, flow: slot.flow };
            view.adus.extend(slot.whole().map(|packet| Adu { place, packet }));
            view.missing.extend((slot.state == SlotState::Missing).then_some(place.esi));
        }
        // A packet that was sent again may have other extensions than those in the sums.
        let is_exact = block.window.iter().all(|(_, slot)| slot.trust == Trust::Exact);
        let found = match is_exact.then(|| self.recovery.attempt(set, &view, stamping, cx)) {
            Some(Ok(Some(found))) => found,
            Some(Ok(None)) => return self.holds = true,
            _ => return block.set = None,
        };
        block.is_done = view.missing.is_empty();
        for found in &found {
            debug!(
                cx,
                "Rebuilt {} from repair packets {:?}",
                PacketName::of(&found.packet),
                set.numbers()
            );
        }
        let slots = found.into_iter().map(|found| {
            let (length, print) =
                found.packet.read(|bytes| (bytes.len(), fingerprint(bytes, bytes.len())));
            let missed = block.window.get(found.esi.into()).filter(|_| self.config.ordered);
            let since = missed.map_or(cx.now, |slot| slot.since);
            let slot = Slot::holding(
                SlotState::Recovered,
                P::from_vec(found.packet),
                length,
                print,
                since,
            );
            (found.esi, self.config.parameters.symbols(length), Slot { flow: found.flow, ..slot })
        });
        let slots: Vec<_> = slots.collect();
        if slots.iter().map(|slot| slot.1 as usize).sum::<usize>() == view.missing.len() {
            block.set = None;
        }
        for (esi, symbols, slot) in slots {
            self.blocks.insert(SymbolPlace { block: number, esi }, symbols, slot, cx);
        }
    }

    fn count_media(&mut self, packet: &P, arrival: &Arrival, cx: &mut Context<P>) {
        cx.count_media(packet.read(|bytes| bytes.len()));
        let Some(Header { fixed, .. }) = packet.read(Header::parse) else { return };
        if cx.stats.repair_packets == 0 {
            self.diagnosis.media(fixed.pt, || None, cx);
        }
        let flows = self.media_flows.flows.len();
        if !arrival.resent {
            self.media_flows.note(fixed.id(), None, cx.timing.window, cx.now);
        }
        // What was learnt of other senders says nothing of a new one.
        if flows > 0 && self.media_flows.flows.len() > flows {
            self.blocks.stamping = Stamping::new(&self.config.extensions);
        }
    }

    fn settle(&mut self, cx: &mut Context<P>) {
        if self.holds && !self.blocks.stamping.has_doubts(cx.now) {
            self.holds = false;
            self.blocks.live().for_each(|number| self.attempt(number, cx));
        }
        if let Some(due) = self.blocks.release_due(cx) {
            cx.wake_at(Timer::Release, due);
        }
        // Half of the numbers are for the blocks ahead.
        let most =
            (1 << (self.config.parameters.payload_id.sbn_bits() - 1)).min(limits::PENDING_REPAIR);
        for _ in 0..self.blocks.expire(most, cx) {
            self.recovery.give_up(cx);
        }
    }
}

impl<P: Packet> receive::Decoder<P> for Decoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let (flow, class) = match arrival.pad {
            InputPad::Media(flow) => (flow, packet.read(|bytes| self.classify(bytes, flow))),
            InputPad::Repair(_) => (0, Class::Repair),
        };
        match class {
            Class::Source { id, length, fingerprint } => {
                let packet = packet.reframe(&[], 0..length, &[]);
                self.count_media(&packet, arrival, cx);
                let slot = Slot::holding(SlotState::Received, packet, length, fingerprint, cx.now);
                let is_inexact = arrival.resent && self.blocks.stamping.has_extensions;
                let trust = if is_inexact { Trust::Inexact } else { Trust::Exact };
                self.handle_source(id, Slot { flow, trust, ..slot }, cx);
            }
            Class::Outside { length } => {
                let packet = packet.reframe(&[], 0..length, &[]);
                self.count_media(&packet, arrival, cx);
                cx.pass(flow, packet);
            }
            Class::Repair => self.handle_repair(packet, arrival.pad, cx),
            Class::Other => cx.pass(flow, packet),
        }
        self.settle(cx);
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        match self.parked.as_ref().map(|(_, slot)| slot.since + cx.timing.window) {
            Some(due) if due > cx.now => cx.wake_at(Timer::Release, due),
            _ => self.believe_parked(cx),
        }
        self.media_flows.expire(cx.now);
        self.repair_flows.expire(cx.now);
        self.settle(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.believe_parked(cx);
        self.blocks.stamping.end_doubts();
        self.settle(cx);
        self.blocks.drain(cx);
        self.media_flows.settle();
        self.repair_flows.settle();
    }

    fn untimed_step(&self, cx: &Context<P>) -> Nanos {
        receive::untimed_step(self.widest, cx)
    }

    /// Datagrams that are not RTP show only the losses that their blocks do.
    fn count_loss(&self, until: Nanos, stats: &mut Stats) {
        stats.count_bursts(&self.media_flows.bursts(until));
        if self.media_flows.is_unused() {
            stats.lost = stats.recovered + stats.unrecovered;
        }
        stats.repair_lost += self.repair_flows.bursts(until).sum;
    }

    fn streams(&self, until: Nanos) -> Vec<StreamReport> {
        let report = |(&(ssrc, _), tally): (_, &receive::Tally)| {
            let mut reception = Reception::default();
            tally.count(until, &mut reception.bursts);
            reception.lost = reception.bursts.sum;
            let (media_packets, format, reception) =
                (tally.packets, Some("raptor"), Some(reception));
            StreamReport { ssrc, media_packets, format, reception, ..StreamReport::default() }
        };
        self.media_flows.flows.iter().map(report).collect()
    }

    fn reconfigure(&mut self, general: &Config, cx: &mut Context<P>) -> bool {
        self.diagnosis.expects_repair = general.expects_repair;
        match &general.scheme {
            Scheme::RaptorDecoder(config) if config.parameters == self.config.parameters => {
                if config.ordered != self.config.ordered {
                    self.blocks.drain(cx);
                    self.blocks.ordered = config.ordered;
                }
                if config.extensions != self.config.extensions {
                    self.blocks.stamping = Stamping::new(&config.extensions);
                }
                self.config = config.clone();
                true
            }
            _ => false,
        }
    }
}
