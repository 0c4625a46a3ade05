//! The source blocks of schemes 1 to 4 in a decoder, and their release in order.
//!
//! Each block is a window whose numbers are ESIs. Only a repair packet says where a block ends, so
//! until one has come, a loss at its end cannot be ruled out, and the next block waits.

use std::collections::VecDeque;

use super::repair_set::RepairSet;
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::Loss;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::receive::{
    Delivery, MAX_LOSS_EVENTS, Next, Release, Slot, SlotState, SsrcMix, Stamping, Start, Window,
};
use crate::codec::rtp::{Header, Index, PacketId};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// Blocks that can be lost in a row, or come before the first, without it being a restart.
const MAX_JUMP: Index = 64;

/// A symbol's place: the extended number of its block, and its ESI there.
pub struct SymbolPlace {
    pub block: Index,
    pub esi: u32,
}

/// What has left on one source pad.
#[derive(Default)]
struct FlowOutput {
    /// Of its last packet, if that was RTP.
    last: Option<PacketId>,
    /// A packet has left, and no gap has been given up since.
    unbroken: bool,
    ssrcs: SsrcMix,
}

impl FlowOutput {
    /// Reports the RTP numbers that a gap before `slot` has taken, which `next` shows.
    fn report_gap<P>(&mut self, next: PacketId, slot: &Slot<P>, cx: &mut Context<P>) {
        self.ssrcs.note(next.ssrc, cx.now);
        let last = self.last.filter(|last| !self.unbroken && last.ssrc == next.ssrc);
        let Some(PacketId { ssrc, seq: last }) = last else { return };
        let gap = next.seq.wrapping_sub(last).cast_signed().clamp(1, MAX_LOSS_EVENTS as i16 + 1);
        for seq in (1..gap.cast_unsigned()).map(|offset| last.wrapping_add(offset)) {
            debug!(cx, "Gave up {}: its block could not be solved", PacketId { ssrc, seq });
            if !self.ssrcs.is_mixed(cx.now) {
                let (flow, time) = (slot.flow, Some(slot.since));
                cx.emit_loss(Loss { flow, ssrc, seq, time, duration: 0, maybe_repair: false });
            }
        }
    }
}

pub struct NumberedBlock<P> {
    pub window: Window<P>,
    /// SBL, from a repair packet.
    pub length: Option<u32>,
    /// While it is still of use.
    pub set: Option<RepairSet<P>>,
    /// It is whole, and has nothing more to teach.
    pub is_done: bool,
    /// The symbols that are here.
    pub symbols: u32,
    /// The most symbols that one of its packets takes.
    pub longest: u32,
    /// When a packet of this block or a later one first came.
    pub since: Nanos,
    /// When its latest packet came.
    latest: Nanos,
}

impl<P> NumberedBlock<P> {
    fn new(since: Nanos) -> Self {
        Self {
            window: Window::new(0),
            length: None,
            set: None,
            is_done: false,
            symbols: 0,
            longest: 0,
            since,
            latest: since,
        }
    }
}

pub struct Blocks<P> {
    pub ordered: bool,
    pub stamping: Stamping,
    blocks: VecDeque<NumberedBlock<P>>,
    /// Extended SBNs: of the first block, of the first that still has its packets, and of the one
    /// that is being released. Those before `kept` only recognise duplicates.
    front: Index,
    kept: Index,
    cursor: Index,
    start: Start,
    /// The slots in the blocks before `kept`.
    remembered: usize,
    /// Symbols given up since the last packet; `None` before the first.
    gap: Option<u32>,
    flows: Vec<FlowOutput>,
}

impl<P: Packet> Blocks<P> {
    pub fn new(ordered: bool, stamping: Stamping) -> Self {
        Self {
            ordered,
            stamping,
            blocks: VecDeque::new(),
            front: 0,
            kept: 0,
            cursor: 0,
            start: Start::NoPacketYet,
            remembered: 0,
            gap: None,
            flows: Vec::new(),
        }
    }

    fn end(&self) -> Index {
        self.front + self.blocks.len() as Index
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn get(&self, number: Index) -> Option<&NumberedBlock<P>> {
        self.blocks.get((number - self.front) as usize)
    }

    /// The blocks that still have their packets.
    pub fn live(&self) -> std::ops::Range<Index> {
        self.kept..self.end()
    }

    /// A block that still has its packets.
    pub fn live_mut(&mut self, number: Index) -> Option<&mut NumberedBlock<P>> {
        self.live_with_stamping(number).map(|(block, _)| block)
    }

    pub fn live_with_stamping(
        &mut self,
        number: Index,
    ) -> Option<(&mut NumberedBlock<P>, &mut Stamping)> {
        let block =
            self.blocks.get_mut((number - self.front) as usize).filter(|_| number >= self.kept);
        Some((block?, &mut self.stamping))
    }

    /// The extended number for an SBN of `bits` bits, if it is near the blocks that are here.
    pub fn locate(&self, sbn: u16, bits: u32) -> Option<Index> {
        let ahead = (Index::from(sbn) - self.end()) << (64 - bits) >> (64 - bits);
        let earliest = self.front - if self.start == Start::Started { 0 } else { MAX_JUMP / 8 };
        let number = self.end() + ahead;
        (!self.is_empty() && ahead < MAX_JUMP && number >= earliest).then_some(number)
    }

    /// How far an SBN of `bits` bits lies beyond the latest block; below 0 for earlier ones.
    pub fn lead(&self, sbn: u16, bits: u32) -> Index {
        (Index::from(sbn) - (self.end() - 1)) << (64 - bits) >> (64 - bits)
    }

    /// Whether an SBN lies a little before all blocks that are remembered.
    pub fn is_just_before(&self, sbn: u16, bits: u32) -> bool {
        let number = self.end() - 1 + self.lead(sbn, bits);
        !self.is_empty() && (self.front - MAX_JUMP..self.front).contains(&number)
    }

    /// Releases and forgets all blocks, to go on from `sbn`.
    pub fn restart(&mut self, sbn: u16, stamping: Stamping, cx: &mut Context<P>) -> Index {
        info!(cx, "The source blocks start at number {sbn}");
        self.drain(cx);
        cx.stats.restarts += u64::from(self.start != Start::NoPacketYet);
        let first = sbn.into();
        *self =
            Self { front: first, kept: first, cursor: first, ..Self::new(self.ordered, stamping) };
        first
    }

    /// Adds empty blocks until there is one with this number.
    pub fn reach(&mut self, number: Index, cx: &mut Context<P>) {
        while number < self.front {
            self.blocks
                .push_front(NumberedBlock::new(self.blocks.front().map_or(cx.now, |b| b.since)));
            (self.front, self.kept, self.cursor) = (self.front - 1, self.front - 1, self.front - 1);
        }
        while number >= self.end() {
            self.blocks.push_back(NumberedBlock::new(cx.now));
            cx.wake_at(Timer::Expire, cx.now + cx.timing.retention());
        }
    }

    /// Takes a packet of `symbols` symbols, whose place is free.
    pub fn insert(
        &mut self,
        place: SymbolPlace,
        symbols: u32,
        mut slot: Slot<P>,
        cx: &mut Context<P>,
    ) {
        let (number, esi) = (place.block, Index::from(place.esi));
        let at = (number - self.front) as usize;
        self.admit(&mut slot, number < self.cursor || esi < self.blocks[at].window.cursor, cx);
        let block = &mut self.blocks[at];
        block.window.put(esi, slot, cx.now);
        for filler in esi + 1..esi + Index::from(symbols) {
            block.window.put(filler, Slot::empty(SlotState::Filler, cx.now), cx.now);
        }
        (block.symbols, block.longest) = (block.symbols + symbols, block.longest.max(symbols));
        block.latest = cx.now;
        if number < self.kept {
            block.window.drop_packets();
        }
    }

    /// Releases all that waits.
    pub fn drain(&mut self, cx: &mut Context<P>) {
        self.release_early(|_| true, cx);
    }

    fn note_gap(&mut self) {
        self.flows.iter_mut().for_each(|flow| flow.unbroken = false);
    }

    /// Lets go of old packets, and of more where a limit asks for it. Returns the blocks that still
    /// waited for repair.
    pub fn expire(&mut self, most_blocks: usize, cx: &mut Context<P>) -> usize {
        let kept = self.blocks.iter().skip((self.kept - self.front) as usize);
        let (mut unsolved, mut held) = (0, kept.map(|block| block.window.cost()).sum::<usize>());
        while let Some(block) = self.get(self.kept) {
            let crowded =
                held > limits::HELD_BYTES || self.end() - self.kept > most_blocks as Index;
            let released = self.kept < self.cursor || block.window.cursor == block.window.end();
            if crowded {
                cx.evict("the source blocks held");
                self.release_early(|blocks| blocks.cursor <= blocks.kept, cx);
            } else if !released
                || block.latest + cx.timing.retention() >= cx.now
                || self.kept + 1 == self.end()
            {
                break;
            }
            let block = &mut self.blocks[(self.kept - self.front) as usize];
            held -= block.window.cost();
            block.window.drop_packets();
            unsolved += usize::from(block.set.take().is_some());
            self.remembered += block.window.len();
            self.kept += 1;
            self.cursor = self.cursor.max(self.kept);
        }
        while self.front < self.kept
            && (self.remembered > limits::HISTORY || self.blocks.len() > most_blocks)
        {
            let Some(block) = self.blocks.pop_front() else { break };
            self.remembered = self.remembered.saturating_sub(block.window.len());
            self.front += 1;
        }
        unsolved
    }
}

impl<P: Packet> Release<P> for Blocks<P> {
    fn delivery(&self) -> Delivery {
        Delivery { ordered: self.ordered, ..Delivery::default() }
    }

    fn stamping(&self) -> &Stamping {
        &self.stamping
    }

    fn start(&mut self) -> &mut Start {
        &mut self.start
    }

    /// The end of a block is a place of its own, which is missing until its length is known.
    fn next(&self) -> Next {
        let Some(block) = self.get(self.cursor) else { return Next::Nothing };
        match (block.window.get(block.window.cursor), self.get(self.cursor + 1)) {
            (Some(slot), _) if slot.state == SlotState::Missing => Next::MissingSince(slot.since),
            (None, None) if block.length.is_none() => Next::Nothing,
            (None, Some(next)) if block.length.is_none() => Next::MissingSince(next.since),
            _ => Next::Ready,
        }
    }

    fn step(&mut self, _early: bool, cx: &mut Context<P>) {
        let block = &mut self.blocks[(self.cursor - self.front) as usize];
        let esi = block.window.cursor;
        if esi == block.window.end() {
            // What was lost at its end, if anything, only RTP numbers can still tell.
            if block.length.is_none() {
                self.note_gap();
            }
            self.cursor += 1;
            return;
        }
        block.window.cursor += 1;
        let Some(slot) = block.window.get_mut(esi) else { return };
        if slot.state == SlotState::Missing {
            debug!(
                cx,
                "Gave up symbol {esi} of block {}: too few repair packets came", self.cursor
            );
            if let Some(gap) = &mut self.gap {
                cx.stats.unrecovered += u64::from(gap.is_multiple_of(block.longest.max(1)));
                *gap += 1;
            }
            return self.note_gap();
        }
        let Some(packet) = slot.whole() else { return };
        self.gap = Some(0);
        if self.ordered {
            let flows = self.flows.len().max(usize::from(slot.flow) + 1);
            self.flows.resize_with(flows, FlowOutput::default);
            let flow = &mut self.flows[usize::from(slot.flow)];
            let id = Header::parse(Bytes::one(packet)).map(|header| header.fixed.id());
            if let Some(id) = id {
                flow.report_gap(id, slot, cx);
            }
            slot.emit((None, flow.unbroken), &self.stamping, cx);
            (flow.last, flow.unbroken) = (id, true);
        }
    }
}
