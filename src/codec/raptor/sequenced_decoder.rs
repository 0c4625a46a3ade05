//! The decoder of schemes 5 and 6: a block is a run of sequence numbers in a stream's window.

use std::collections::VecDeque;
use std::ops::Range;

use super::adu::Adu;
use super::block::Shape;
use super::payload_id::Repair;
use super::recovery::{MISMATCH, Recovery, Sources};
use super::repair_set::RepairSet;
use super::{DecoderConfig, Few};
use crate::codec::context::{Arrival, Codec, Context, Inlet};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::receive::{
    Claim, Delivery, Lookup, Owners, Position, Sort, StreamId, Streams, Watch,
};
use crate::codec::rtp::{Header, Index, PayloadTypes, overlap};
use crate::codec::send::Naming;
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

struct Block<P> {
    key: Key,
    set: RepairSet<P>,
    /// The packets that are not here, ascending.
    missing: Few<Index>,
    since: Nanos,
}

impl<P: Packet> Block<P> {
    fn per_packet(&self) -> u32 {
        self.key.shape.sbl / (self.key.packets.end - self.key.packets.start) as u32
    }

    fn bytes(&self) -> usize {
        self.set.bytes() + self.missing.capacity() * size_of::<Index>()
    }
}

struct View<'a, P> {
    streams: &'a Streams<P>,
    key: &'a Key,
    ssrc: u32,
    per_packet: u32,
    missing: Few<u32>,
}

impl<P: Packet> Sources<P> for View<'_, P> {
    fn missing(&self) -> &[u32] {
        &self.missing
    }

    fn adus(&self) -> impl Iterator<Item = Adu<'_, P>> {
        let esis = (0..).step_by(self.per_packet as usize);
        self.key.packets.clone().zip(esis).filter_map(|(index, esi)| {
            match self.streams.lookup((self.key.stream, index)) {
                Lookup::Present(_, packet) => Some(Adu { esi, flow: 0, packet }),
                _ => None,
            }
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

    fn expects(&self, esi: u32, _flow: u8, packet: &[u8]) -> bool {
        let seq = (self.key.packets.start + Index::from(esi / self.per_packet)) as u16;
        let header = Header::parse(crate::codec::Bytes::one(packet));
        header.is_some_and(|header| (header.fixed.ssrc, header.fixed.seq) == (self.ssrc, seq))
    }
}

pub struct Decoder<P> {
    config: DecoderConfig,
    streams: Streams<P>,
    owners: Owners<P>,
    watch: Watch,
    recovery: Recovery,
    /// Oldest first.
    blocks: VecDeque<Block<P>>,
    done: VecDeque<Key>,
    /// Blocks have been seen to share packets, as those of several repair flows do.
    shared: bool,
}

fn delivery(config: &DecoderConfig) -> Delivery {
    Delivery { ordered: config.ordered, ..Delivery::default() }
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        Self {
            streams: Streams::new(delivery(&config)),
            owners: Owners::default(),
            watch: Watch::default(),
            recovery: Recovery::default(),
            blocks: VecDeque::new(),
            done: VecDeque::new(),
            shared: false,
            config,
        }
    }

    #[inline(never)]
    fn handle_repair(&mut self, packet: P, inlet: Inlet, cx: &mut Context<P>) {
        let parameters = self.config.parameters;
        let Some(repair) = packet.read(|bytes| Repair::read(&parameters, bytes)) else {
            return cx.discard(MISMATCH);
        };
        let span = (repair.id.sbl / repair.count) as usize;
        let claim = Claim {
            inlet,
            ssrc: repair.header.map_or(0, |header| header.ssrc),
            naming: Naming::Own,
            base: repair.id.block,
            checked: true,
            span,
        };
        let Some(ssrc) = self.owners.find(&packet, claim, &self.streams, cx) else { return };
        let Some((stream, first)) = self.streams.route_repair(ssrc, repair.id.block, span, cx)
        else {
            cx.stats.discarded += 1;
            return;
        };
        let key = Key {
            stream,
            packets: first..first + span as Index,
            shape: Shape::new(&parameters, repair.id.sbl, repair.size),
        };
        if self.done.iter().rev().any(|done| *done == key) {
            return;
        }
        let known = self.blocks.iter().rposition(|block| block.key == key);
        let Some(at) = known.or_else(|| self.open(key, cx)) else { return };
        self.recovery.observe(&parameters, &repair);
        self.blocks[at].set.add(&packet, &repair);
        let recovered = self.attempt(at, cx);
        self.spread(recovered, cx);

        while self.blocks.len() > limits::PENDING_BLOCKS
            || self.blocks.iter().map(Block::bytes).sum::<usize>() > limits::HELD_BYTES
        {
            cx.stats.discarded +=
                self.blocks.pop_front().map_or(0, |block| block.set.packets() as u64);
            cx.evict("the blocks that wait for more repair packets");
        }
    }

    /// Starts on a block, unless it needs nothing or is beyond help.
    fn open(&mut self, key: Key, cx: &mut Context<P>) -> Option<usize> {
        let mut others = self.blocks.iter().map(|block| &block.key).chain(&self.done);
        self.shared = self.shared || others.any(|other| other.overlaps(&key));

        let stream = self.streams.get(key.stream)?;
        let (mut missing, mut spent) = (Few::new(), false);
        for index in key.packets.clone() {
            match stream.lookup(index) {
                Lookup::Present(..) => {}
                Lookup::Missing => missing.push(index),
                Lookup::Spent(_) => spent = true,
                Lookup::Gone => {
                    cx.discard(Warning::WindowTooShort);
                    return None;
                }
            }
        }
        if spent {
            self.shared = true;
            cx.stats.discarded += u64::from(!missing.is_empty());
            return None;
        }
        if missing.is_empty() && !self.recovery.wants_proof() {
            self.finish(key, cx);
            return None;
        }
        self.blocks.push_back(Block {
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
            self.streams.spend(key.stream, key.packets.clone(), cx);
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
        let view = View {
            streams: &self.streams,
            key,
            ssrc: self.streams.get(key.stream).map_or(0, |stream| stream.ssrc),
            per_packet,
            missing: block.missing.iter().flat_map(symbols).collect(),
        };
        let first = self.streams.lookup((key.stream, key.packets.start));
        let expired = matches!(first, Lookup::Gone | Lookup::Spent(_));
        let found =
            (!expired).then(|| self.recovery.recover(&mut block.set, &view, cx).ok()).flatten();
        let Some(found) = found else {
            self.blocks.remove(at);
            return Few::new();
        };

        let mut recovered = Few::new();
        for found in found {
            let position = (key.stream, key.packets.start + Index::from(found.esi / per_packet));
            if let Some(header) = found.packet.read(Header::parse) {
                self.streams.recover(position, found.packet, (&header, header.head), true, cx);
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

    /// Tells the blocks of packets that are here now. Blocks of several repair flows overlap, so
    /// what one recovers can complete another.
    fn spread(&mut self, mut arrived: Few<Position>, cx: &mut Context<P>) {
        let mut changed = Vec::new();
        while !arrived.is_empty() {
            for block in &mut self.blocks {
                let before = block.missing.len();
                for (_, index) in arrived.iter().filter(|position| position.0 == block.key.stream) {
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
        let sort = match arrival.inlet {
            Inlet::Media(0) => Sort::of(&packet, &pts),
            Inlet::Media(flow) => return cx.pass(flow, packet),
            Inlet::Repair(_) => Sort::Repair,
        };
        let header = match &sort {
            Sort::Media(header) => header,
            Sort::Repair => {
                cx.stats.repair_packets += 1;
                return self.handle_repair(packet, arrival.inlet, cx);
            }
            Sort::Other => return cx.pass(0, packet),
        };
        self.watch.media(header.fixed.pt, cx);
        if let Some(position) = self.streams.receive(packet, header, header.head, cx) {
            self.spread(smallvec::smallvec![position], cx);
        }
        while let Some((orphan, inlet)) = self.owners.adopt(header.fixed.seq, cx) {
            self.handle_repair(orphan, inlet, cx);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.streams.handle_timeout(cx);
        while self.blocks.front().is_some_and(|block| block.since + cx.retention() < cx.now) {
            self.blocks.pop_front();
            self.recovery.give_up(cx);
        }
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.streams.drain(cx);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::RaptorDecoder(config) = scheme else { return false };
        if config.parameters != self.config.parameters {
            self.recovery = Recovery::default();
            self.blocks.clear();
        }
        self.streams.set_delivery(delivery(config), cx);
        self.config = config.clone();
        config.parameters.is_sequenced()
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        self.has(ssrc, seq) || self.streams.expects_repair(ssrc, seq, cx)
    }

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.streams.has(ssrc, seq)
    }
}
