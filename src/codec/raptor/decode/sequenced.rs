//! The decoder of schemes 5 and 6: a block is a run of sequence numbers in a stream's window.
//!
//! Short blocks with one symbol a packet become `equations`, and may overlap. Other blocks are solved
//! one by one, and so are all while it is in doubt that the settings are the encoder's.

use std::collections::VecDeque;
use std::ops::Range;

use super::Few;
use super::equations::{self, BlockState, PlacedSymbol, SymbolEquations};
use super::recovery::{self, BlockView, MISMATCH, Recovery};
use super::repair_set::RepairSet;
use crate::codec::context::{Arrival, Codec, Context, InputPad};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::raptor::DecoderConfig;
use crate::codec::raptor::code::adu::{Adu, AduPlace, SummedCopies};
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::payload_id::RepairSymbols;
use crate::codec::receive::{
    self, Claim, Delivery, Lookup, PacketClass, Position, Receiver, RecoveredPacket, StampLearner,
    StreamId, Streams,
};
use crate::codec::rtp::extensions;
use crate::codec::rtp::{Header, Index, PacketId, PayloadTypes, overlap};
use crate::codec::send::SsrcRule;
use crate::codec::time::Nanos;
use crate::codec::{Scheme, limits};

/// Blocks that are remembered as needing nothing more, so that their other repair packets are cheap.
const DONE: usize = 32;

#[derive(Clone, PartialEq, Eq)]
struct Key {
    stream: StreamId,
    packets: Range<Index>,
    shape: Shape,
}

impl Key {
    fn overlaps(&self, other: &Self) -> bool {
        self.stream == other.stream && overlap(&self.packets, &other.packets)
    }
}

struct PendingBlock<P> {
    key: Key,
    set: RepairSet<P>,
    /// The packets that are not here, ascending.
    missing: Few<Index>,
    since: Nanos,
}

impl<P: Packet> PendingBlock<P> {
    fn per_packet(&self) -> u32 {
        self.key.shape.sbl / (self.key.packets.end - self.key.packets.start) as u32
    }

    fn bytes(&self) -> usize {
        self.set.bytes() + self.missing.capacity() * size_of::<Index>()
    }
}

struct View<'a, P> {
    streams: &'a Streams<P>,
    copies: SummedCopies<P>,
    flow_id: u8,
    key: &'a Key,
    ssrc: u32,
    per_packet: u32,
    missing: Few<u32>,
}

impl<P: Packet> BlockView<P> for View<'_, P> {
    fn missing(&self) -> &[u32] {
        &self.missing
    }

    fn adus(&self) -> impl Iterator<Item = Adu<'_, P>> {
        let esis = (0..).step_by(self.per_packet as usize);
        self.key.packets.clone().zip(esis).filter_map(|(index, esi)| {
            let Lookup::Present(_, packet) =
                self.streams.lookup(Position { stream: self.key.stream, index })
            else {
                return None;
            };
            Some(self.copies.replace(Adu { place: AduPlace { esi, flow: self.flow_id }, packet }))
        })
    }

    fn per_packet(&self) -> Option<u32> {
        Some(self.per_packet)
    }

    fn longest(&self) -> u32 {
        self.per_packet
    }

    fn starts_packet(&self, esi: u32) -> bool {
        esi.is_multiple_of(self.per_packet)
    }

    fn expects(&self, esi: u32, flow: u8, packet: &[u8]) -> bool {
        let seq = (self.key.packets.start + Index::from(esi / self.per_packet)) as u16;
        let header = Header::parse(crate::codec::Bytes::one(packet))
            .filter(|_| self.per_packet == 1 || flow == self.flow_id);
        header.is_some_and(|header| (header.fixed.ssrc, header.fixed.seq) == (self.ssrc, seq))
    }
}

pub struct Decoder<P> {
    config: DecoderConfig,
    receiver: Receiver<P>,
    recovery: Recovery,
    equations: SymbolEquations<P>,
    /// Oldest first.
    blocks: VecDeque<PendingBlock<P>>,
    done: VecDeque<Key>,
    /// Blocks have been seen to share packets, as those of several repair flows do.
    shared: bool,
    /// The block of the latest equation, and whether it had none of the packets of the one before.
    latest: Option<(Key, bool)>,
}

fn delivery(config: &DecoderConfig) -> Delivery {
    Delivery { ordered: config.ordered, ..Delivery::default() }
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        Self {
            receiver: Receiver::new(delivery(&config), config.extensions.clone()),
            recovery: Recovery::default(),
            equations: SymbolEquations::default(),
            blocks: VecDeque::new(),
            done: VecDeque::new(),
            shared: false,
            latest: None,
            config,
        }
    }

    fn handle_repair(&mut self, packet: P, pad: InputPad, cx: &mut Context<P>) {
        let parameters = self.config.parameters;
        let Some(repair) = packet.read(|bytes| RepairSymbols::read(&parameters, bytes)) else {
            return cx.reject(MISMATCH);
        };
        let span = (repair.id.sbl / repair.count) as usize;
        let claim = Claim {
            pad,
            ssrc: repair.header.map_or(0, |header| header.ssrc),
            seq: repair.header.map_or(0, |header| header.seq),
            ssrc_rule: SsrcRule::Own,
            base: repair.id.block,
            checked: true,
            span,
        };
        let Some(ssrc) = self.receiver.find_owner(&packet, claim, cx) else { return };
        log_packet!(
            cx,
            "A repair packet covers {span} packets from {}",
            PacketId { ssrc, seq: repair.id.block }
        );
        let base = self.receiver.streams.route_repair(ssrc, repair.id.block, span, cx);
        let Some(base) = base else {
            return cx.discard("the packets that it covers are far from their stream");
        };
        let shape = Shape::new(&parameters, repair.id.sbl, repair.size);
        self.recovery.observe(&parameters, &repair);
        let key =
            Key { stream: base.stream, packets: base.index..base.index + span as Index, shape };
        let symbol = PlacedSymbol { packet: &packet, repair: &repair, shape, base };
        let fits_equation = repair.count == 1 && shape.sbl <= equations::MAX_SPAN;
        if fits_equation && self.recovery.is_trusted() {
            self.add_equation(key, &symbol, cx);
        } else {
            self.learn_from(&key, &symbol, cx);
            self.add_to_block(key, &packet, &repair, cx);
        }
    }

    fn add_equation(&mut self, key: Key, symbol: &PlacedSymbol<P>, cx: &mut Context<P>) {
        let state = self.equations.add(symbol, &self.receiver.streams, cx);
        let apart = match &self.latest {
            Some((latest, apart)) if *latest == key => *apart,
            Some((latest, _)) => {
                self.shared |= latest.overlaps(&key) || state == BlockState::LetGo;
                latest.stream == key.stream
            }
            None => false,
        };
        match state {
            BlockState::Complete => {
                match self.learn_from(&key, symbol, cx) {
                    Some(true) => self.recovery.confirm(),
                    Some(false) => self.refute(cx),
                    None => {}
                }
                // Packets that are in no other block are of no more use, and go while they are in the cache.
                if apart && !self.shared {
                    self.receiver.streams.spend(key.stream, key.packets.clone(), cx);
                }
            }
            BlockState::Lacking => self.spread(Few::new(), cx),
            BlockState::LetGo => {}
        }
        self.receiver.streams.sweep(key.stream, cx);
        self.latest = Some((key, apart));
    }

    fn refute(&mut self, cx: &mut Context<P>) {
        self.recovery.doubt();
        cx.reject(MISMATCH);
    }

    /// Says whether a repair packet adds up with its block, if that is complete and anything can be
    /// learnt from it.
    fn learn_from(
        &mut self,
        key: &Key,
        symbol: &PlacedSymbol<P>,
        cx: &mut Context<P>,
    ) -> Option<bool> {
        let (Receiver { streams, stamps, .. }, wants_proof) =
            (&mut self.receiver, self.recovery.wants_proof());
        (wants_proof || stamps.is_curious()).then_some(())?;
        let present = |index| match streams.lookup(Position { stream: key.stream, index }) {
            Lookup::Present(_, packet) => Some(packet),
            _ => None,
        };
        let packets: Vec<_> = key.packets.clone().map(present).collect::<Option<_>>()?;
        let is_single = symbol.repair.count == 1 && key.shape.sbl <= equations::MAX_SPAN;
        let curious =
            packets.iter().any(|packet| packet.read(|bytes| stamps.is_curious_about(bytes)));
        (curious || (wants_proof && is_single)).then_some(())?;

        let adds_up = if is_single {
            let elements: Vec<_> =
                packets.iter().flat_map(|packet| packet.read(extensions::in_packet)).collect();
            stamps.learn(&elements, |zeroed| symbol.residue(&packets, zeroed).unwrap_or(vec![1]))
        } else {
            let (mut set, flow) = (RepairSet::new(key.shape), self.config.parameters.flow_id);
            set.add(symbol.packet, symbol.repair);
            let esis = (0..).step_by(symbol.repair.count as usize);
            let adus: Vec<_> = esis
                .zip(packets)
                .map(|(esi, packet)| Adu { place: AduPlace { esi, flow }, packet })
                .collect();
            recovery::learn_extensions(stamps, &set, &adus)
        };
        stamps.publish(cx);
        Some(adds_up)
    }

    fn add_to_block(&mut self, key: Key, packet: &P, repair: &RepairSymbols, cx: &mut Context<P>) {
        if self.done.iter().rev().any(|done| *done == key) {
            return;
        }
        let known = self.blocks.iter().rposition(|block| block.key == key);
        let Some(at) = known.or_else(|| self.open(key, cx)) else { return };
        self.blocks[at].set.add(packet, repair);
        let recovered = self.attempt(at, cx);
        self.spread(recovered, cx);

        while self.blocks.len() > limits::PENDING_BLOCKS
            || self.blocks.iter().map(PendingBlock::bytes).sum::<usize>() > limits::HELD_BYTES
        {
            let packets = self.blocks.pop_front().map_or(0, |block| block.set.packets());
            (0..packets).for_each(|_| cx.discard("too many blocks wait"));
            cx.evict("the blocks that wait for more repair packets");
        }
    }

    /// Starts on a block, unless it needs nothing or is beyond help.
    fn open(&mut self, key: Key, cx: &mut Context<P>) -> Option<usize> {
        let mut others = self.blocks.iter().map(|block| &block.key).chain(&self.done);
        self.shared = self.shared || others.any(|other| other.overlaps(&key));

        let stream = self.receiver.streams.get(key.stream)?;
        let (mut missing, mut spent) = (Few::new(), false);
        for index in key.packets.clone() {
            match stream.lookup(index) {
                Lookup::Present(..) => {}
                Lookup::Missing => missing.push(index),
                Lookup::Spent(_) => spent = true,
                Lookup::Gone => {
                    cx.reject(Warning::WindowTooShort);
                    return None;
                }
            }
        }
        if spent {
            self.shared = true;
            if !missing.is_empty() {
                cx.discard("some packets that it covers are no longer kept");
            }
            return None;
        }
        if missing.is_empty() && !self.recovery.wants_proof() {
            self.finish(key, cx);
            return None;
        }
        self.blocks.push_back(PendingBlock {
            set: RepairSet::new(key.shape),
            since: cx.now,
            key,
            missing,
        });
        Some(self.blocks.len() - 1)
    }

    /// Packets that are in no other block are of no more use, and go while they are in the cache.
    fn finish(&mut self, key: Key, cx: &mut Context<P>) {
        if !self.shared {
            self.receiver.streams.spend(key.stream, key.packets.clone(), cx);
        }
        if self.done.len() == DONE {
            self.done.pop_front();
        }
        self.done.push_back(key);
    }

    /// Recovers what the block at `at` allows, and returns those packets' positions.
    fn attempt(&mut self, at: usize, cx: &mut Context<P>) -> Few<Position> {
        let block = &mut self.blocks[at];
        let (per_packet, key) = (block.per_packet(), &block.key);
        if !block.set.may_solve(block.missing.len() * per_packet as usize) {
            return Few::new();
        }
        let symbols = |&index: &Index| {
            let first = (index - key.packets.start) as u32 * per_packet;
            first..first + per_packet
        };
        let mut view = View {
            streams: &self.receiver.streams,
            copies: SummedCopies::default(),
            flow_id: self.config.parameters.flow_id,
            key,
            ssrc: self.receiver.streams.get(key.stream).map_or(0, |stream| stream.ssrc),
            per_packet,
            missing: block.missing.iter().flat_map(symbols).collect(),
        };
        let base = Position { stream: key.stream, index: key.packets.start };
        let first = self.receiver.streams.lookup(base);
        let expired = matches!(first, Lookup::Gone | Lookup::Spent(_));
        if recovery::is_exposed(&self.receiver.stamps, view.adus()) {
            if !block.missing.is_empty() {
                self.receiver.stamps.hold_back(cx);
            }
            self.blocks.remove(at);
            return Few::new();
        }
        view.copies = SummedCopies::of(view.adus(), &self.receiver.stamps.zeroed);
        let found =
            (!expired).then(|| self.recovery.recover(&mut block.set, &view, cx).ok()).flatten();
        let Some(found) = found else {
            self.blocks.remove(at);
            return Few::new();
        };

        let mut recovered = Few::new();
        for found in found {
            let position = base.plus(Index::from(found.esi / per_packet));
            if let Some(header) = found.packet.read(Header::parse) {
                debug!(
                    cx,
                    "Rebuilt {} from repair packets {:?}",
                    header.fixed.id(),
                    block.set.numbers()
                );
                let packet = RecoveredPacket::whole(found.packet, header);
                self.receiver.streams.recover(position, packet, cx);
                recovered.push(position);
            }
        }
        if recovered.len() == block.missing.len()
            && let Some(block) = self.blocks.remove(at)
        {
            self.finish(block.key, cx);
        }
        recovered
    }

    /// Tells the equations and the blocks of packets that are here now. Blocks of several repair flows
    /// overlap, so what one recovers can complete another.
    fn spread(&mut self, mut arrived: Few<Position>, cx: &mut Context<P>) {
        let mut changed = Vec::new();
        loop {
            arrived.iter().for_each(|position| self.equations.arrived(position));
            if self.equations.settle(&mut self.receiver, &mut arrived, cx).is_err() {
                self.refute(cx);
            }
            for block in &mut self.blocks {
                let before = block.missing.len();
                for Position { index, .. } in
                    arrived.iter().filter(|at| at.stream == block.key.stream)
                {
                    if let Ok(at) = block.missing.binary_search(index) {
                        block.missing.remove(at);
                    }
                }
                changed.extend((block.missing.len() < before).then(|| block.key.clone()));
            }
            // One block at a time, so that the others learn of its packets before they solve.
            arrived.clear();
            while arrived.is_empty()
                && let Some(key) = changed.pop()
            {
                if let Some(at) = self.blocks.iter().position(|block| block.key == key) {
                    arrived = self.attempt(at, cx);
                }
            }
            if arrived.is_empty() {
                return;
            }
        }
    }
}

impl<P: Packet> Codec<P> for Decoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let pts = if self.config.parameters.repair_rtp {
            self.config.pts
        } else {
            PayloadTypes::default()
        };
        let sort = match arrival.pad {
            InputPad::Media(0) => PacketClass::of(&packet, &pts),
            InputPad::Media(flow) => return cx.pass(flow, packet),
            InputPad::Repair(_) => PacketClass::Repair,
        };
        let header = match &sort {
            PacketClass::Media(header) => header,
            PacketClass::Repair => {
                cx.stats.repair_packets += 1;
                return self.handle_repair(packet, arrival.pad, cx);
            }
            PacketClass::Other => return cx.pass(0, packet),
        };
        if let Some(position) = self.receiver.receive(packet, header, header.head, cx) {
            self.spread(smallvec::smallvec![position], cx);
        }
        while let Some((orphan, pad)) = self.receiver.next_orphan(header.fixed.seq, cx) {
            self.handle_repair(orphan, pad, cx);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.receiver.streams.handle_timeout(cx);
        self.equations.expire(cx);
        while self.blocks.front().is_some_and(|block| block.since + cx.timing.retention() < cx.now)
        {
            self.blocks.pop_front();
            self.recovery.give_up(cx);
        }
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.receiver.streams.drain(cx);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::RaptorDecoder(config) = scheme else { return false };
        if config.parameters != self.config.parameters {
            self.recovery = Recovery::default();
            self.equations = SymbolEquations::default();
            self.blocks.clear();
        }
        if config.extensions != self.config.extensions {
            self.receiver.stamps = StampLearner::new(config.extensions.clone());
            self.receiver.stamps.publish(cx);
        }
        self.receiver.streams.set_delivery(delivery(config), cx);
        self.config = config.clone();
        config.parameters.is_sequenced()
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        self.receiver.can_do_without(ssrc, seq, cx)
    }

    fn untimed_step(&self, cx: &Context<P>) -> Nanos {
        receive::untimed_step(cx)
    }

    fn arrivals(&self, cx: &Context<P>) -> Vec<crate::codec::receive::Arrivals> {
        self.receiver.arrivals(cx)
    }

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.receiver.streams.has(ssrc, seq)
    }
}
