//! The source blocks of schemes 1 to 4 in a decoder, and their release in order.
//!
//! Each block is a window whose numbers are ESIs. Only a repair packet says where a block ends, so
//! until one has come, a loss at its end cannot be ruled out, and the next block waits.

use std::collections::VecDeque;

use super::repair_set::RepairSet;
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::receive::{Slot, State, Window, emit_lost};
use crate::codec::rtp::{Header, Index};
use crate::codec::time::Nanos;

/// Blocks that can be lost in a row, or come before the first, without it being a restart.
const MAX_JUMP: Index = 64;

pub struct Block<P> {
    pub window: Window<P>,
    /// SBL, from a repair packet.
    pub length: Option<u32>,
    /// While it is still of use.
    pub set: Option<RepairSet<P>>,
    /// The symbols that are here.
    pub symbols: u32,
    /// The most symbols that one of its packets takes.
    pub longest: u32,
    /// When a packet of this block or a later one first came.
    since: Nanos,
    /// When its latest packet came.
    latest: Nanos,
}

impl<P> Block<P> {
    fn new(since: Nanos) -> Self {
        Self {
            window: Window::new(0),
            length: None,
            set: None,
            symbols: 0,
            longest: 0,
            since,
            latest: since,
        }
    }
}

pub struct Blocks<P> {
    pub ordered: bool,
    blocks: VecDeque<Block<P>>,
    /// Extended SBNs: of the first block, of the first that still has its packets, and of the one
    /// that is being released. Those before `kept` only recognise duplicates.
    front: Index,
    kept: Index,
    cursor: Index,
    started: bool,
    /// The slots in the blocks before `kept`.
    remembered: usize,
    /// Symbols given up since the last packet; `None` before the first.
    gap: Option<u32>,
    /// For each flow, its last RTP packet's SSRC and number, and whether a gap has come since.
    flows: Vec<Option<(u32, u16, bool)>>,
}

impl<P: Packet> Blocks<P> {
    pub fn new(ordered: bool) -> Self {
        Self {
            ordered,
            blocks: VecDeque::new(),
            front: 0,
            kept: 0,
            cursor: 0,
            started: false,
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

    pub fn get(&self, number: Index) -> Option<&Block<P>> {
        self.blocks.get((number - self.front) as usize)
    }

    /// A block that still has its packets.
    pub fn live_mut(&mut self, number: Index) -> Option<&mut Block<P>> {
        self.blocks.get_mut((number - self.front) as usize).filter(|_| number >= self.kept)
    }

    /// The extended number for an SBN of `bits` bits, if it is near the blocks that are here.
    pub fn locate(&self, sbn: u16, bits: u32) -> Option<Index> {
        let ahead = (Index::from(sbn) - self.end()) << (64 - bits) >> (64 - bits);
        let earliest = self.front - if self.started { 0 } else { MAX_JUMP / 8 };
        let number = self.end() + ahead;
        (!self.is_empty() && ahead < MAX_JUMP && number >= earliest).then_some(number)
    }

    /// Releases and forgets all blocks, to go on from `sbn`.
    pub fn restart(&mut self, sbn: u16, cx: &mut Context<P>) -> Index {
        self.drain(cx);
        cx.held -= self.blocks.iter().map(|block| block.window.cost()).sum::<usize>();
        let first = sbn.into();
        *self = Self { front: first, kept: first, cursor: first, ..Self::new(self.ordered) };
        first
    }

    /// Adds empty blocks until there is one with this number.
    pub fn reach(&mut self, number: Index, cx: &mut Context<P>) {
        while number < self.front {
            self.blocks.push_front(Block::new(self.blocks.front().map_or(cx.now, |b| b.since)));
            (self.front, self.kept, self.cursor) = (self.front - 1, self.front - 1, self.front - 1);
        }
        while number >= self.end() {
            self.blocks.push_back(Block::new(cx.now));
            cx.wake_at(cx.now + cx.retention());
        }
    }

    /// Takes a packet of `symbols` symbols, whose place is free.
    pub fn insert(
        &mut self,
        (number, esi): (Index, u32),
        symbols: u32,
        slot: Slot<P>,
        cx: &mut Context<P>,
    ) {
        let (ordered, esi) = (self.ordered, Index::from(esi));
        let block = &mut self.blocks[(number - self.front) as usize];
        let passed = number < self.cursor || esi < block.window.cursor;
        match slot.state {
            State::Received if ordered && passed => cx.stats.late += 1,
            State::Recovered if !ordered || !passed => cx.stats.recovered += 1,
            _ => {}
        }
        if let Some(packet) = slot.packet.as_ref().filter(|_| !ordered) {
            cx.emit(slot.output(packet.clone(), false, cx));
        }
        block.window.put(esi, slot, cx);
        for filler in esi + 1..esi + Index::from(symbols) {
            block.window.put(filler, Slot::empty(State::Filler, cx.now), cx);
        }
        (block.symbols, block.longest) = (block.symbols + symbols, block.longest.max(symbols));
        block.latest = cx.now;
        if number < self.kept {
            block.window.drop_packets(cx);
        }
    }

    /// Releases what is due.
    pub fn release(&mut self, cx: &mut Context<P>) {
        let Some(start) = self.blocks.front().map(|first| first.since + cx.window) else { return };
        if !self.started && start > cx.now {
            return cx.wake_at(start);
        }
        self.started = true;
        self.run(self.cursor, cx);
    }

    pub fn drain(&mut self, cx: &mut Context<P>) {
        self.started |= !self.is_empty();
        self.run(self.end(), cx);
    }

    /// Moves the cursor, and does not wait in blocks before `forced`.
    fn run(&mut self, forced: Index, cx: &mut Context<P>) {
        let patience = if self.ordered { cx.window } else { cx.retention() };
        while let Some(block) = self.get(self.cursor) {
            let window = &block.window;
            let slot = window.get(window.cursor);
            let missed = match (slot, self.get(self.cursor + 1)) {
                (Some(slot), _) => (slot.state == State::Missing).then_some(slot.since),
                (None, _) if block.length.is_some() => None,
                (None, Some(next)) => Some(next.since),
                (None, None) => return,
            };
            if let Some(since) =
                missed.filter(|since| since + patience > cx.now && self.cursor >= forced)
            {
                return cx.wake_at(since + patience);
            }
            match slot {
                Some(_) => self.step(cx),
                None => {
                    // What was lost at its end, if anything, only RTP numbers can still tell.
                    if missed.is_some() {
                        self.note_gap();
                    }
                    self.cursor += 1;
                }
            }
        }
    }

    fn note_gap(&mut self) {
        self.flows.iter_mut().flatten().for_each(|flow| flow.2 = true);
    }

    fn step(&mut self, cx: &mut Context<P>) {
        let block = &mut self.blocks[(self.cursor - self.front) as usize];
        block.window.cursor += 1;
        let Some(slot) = block.window.get(block.window.cursor - 1) else { return };
        if slot.state == State::Missing {
            if let Some(gap) = &mut self.gap {
                cx.stats.unrecovered += u64::from(gap.is_multiple_of(block.longest.max(1)));
                *gap += 1;
            }
            return self.note_gap();
        }
        let Some(packet) = &slot.packet else { return };
        self.gap = Some(0);
        if !self.ordered {
            return;
        }
        let flow = usize::from(slot.flow);
        self.flows.resize(self.flows.len().max(flow + 1), None);
        let last = self.flows[flow];
        if let Some(Header { fixed, .. }) = packet.read(Header::parse) {
            if let Some((_, seq, _)) = last.filter(|&(ssrc, _, gap)| gap && ssrc == fixed.ssrc) {
                emit_lost(slot.flow, seq, fixed.seq, slot.since, cx);
            }
            self.flows[flow] = Some((fixed.ssrc, fixed.seq, false));
        } else {
            self.flows[flow].get_or_insert((0, 0, false));
        }
        cx.emit(slot.output(packet.clone(), last.is_some_and(|(_, _, gap)| !gap), cx));
    }

    /// Lets go of old packets, and of more where a limit asks for it. Returns the blocks that still
    /// waited for repair.
    pub fn expire(&mut self, most_blocks: usize, cx: &mut Context<P>) -> usize {
        let mut unsolved = 0;
        while let Some(block) = self.get(self.kept) {
            let crowded =
                cx.held > limits::HELD_BYTES || self.end() - self.kept > most_blocks as Index;
            let released = self.kept < self.cursor || block.window.cursor == block.window.end();
            if crowded {
                cx.evict("the source blocks held");
                self.started = true;
                self.run(self.kept + 1, cx);
            } else if !released
                || block.latest + cx.retention() >= cx.now
                || self.kept + 1 == self.end()
            {
                break;
            }
            let block = &mut self.blocks[(self.kept - self.front) as usize];
            block.window.drop_packets(cx);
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
            cx.held -= block.window.cost();
            self.front += 1;
        }
        unsolved
    }
}
