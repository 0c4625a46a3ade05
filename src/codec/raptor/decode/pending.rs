//! The blocks of schemes 5 and 6 that wait to be solved whole.

use std::collections::VecDeque;

use super::Few;
use super::recovery::{Block, Found, Recovery};
use super::repair_set::RepairSet;
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::raptor::code::adu::{Adu, AduPlace};
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::payload_id::RepairSymbols;
use crate::codec::receive::{Lookup, Position, Streams, Trust, Unusable};
use crate::codec::rtp::{Header, Index};
use crate::codec::time::Nanos;

/// Blocks that are remembered as needing nothing more, so that their other repair packets are cheap.
const DONE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    base: Position,
    packets: usize,
    shape: Shape,
}

impl Key {
    fn positions(self) -> impl Iterator<Item = Position> {
        (0..self.packets as Index).map(move |offset| self.base.plus(offset))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It has to be looked at.
    Changed,
    Waiting,
    /// What it would give cannot be believed yet.
    Held,
}

struct PendingBlock<P> {
    key: Key,
    set: RepairSet<P>,
    /// The packets that are not here, ascending.
    missing: Few<Index>,
    state: State,
    since: Nanos,
}

pub struct PendingBlocks<P> {
    /// Oldest first.
    blocks: VecDeque<PendingBlock<P>>,
    done: VecDeque<Key>,
}

impl<P> Default for PendingBlocks<P> {
    fn default() -> Self {
        Self { blocks: VecDeque::new(), done: VecDeque::new() }
    }
}

impl<P: Packet> PendingBlocks<P> {
    /// Takes a repair packet for so many `packets` from `base` on.
    pub fn add(
        &mut self,
        (base, packets): (Position, usize),
        shape: Shape,
        (packet, repair): (&P, &RepairSymbols),
        streams: &mut Streams<P>,
        cx: &mut Context<P>,
    ) -> Result<(), Unusable> {
        let key = Key { base, packets, shape };
        let run = streams.run_mut(base.run).ok_or(Unusable::Unrelated)?;
        if self.done.contains(&key) {
            run.reception.spare_repair += 1;
            return Ok(());
        }
        let at =
            self.blocks.iter().rposition(|block| block.key == key).unwrap_or(self.blocks.len());
        if at == self.blocks.len() {
            if matches!(run.lookup(base.index), Lookup::Gone) {
                run.warn_of_late_repair(cx);
                return Err(Unusable::Harmless("some packets that it covers are no longer kept"));
            }
            let missing = key.positions().map(|at| at.index);
            let missing: Few<_> =
                missing.filter(|&at| matches!(run.lookup(at), Lookup::Missing)).collect();
            run.reception.spare_repair += u64::from(missing.is_empty());
            let set = RepairSet::new(shape);
            self.blocks.push_back(PendingBlock {
                key,
                set,
                missing,
                state: State::Changed,
                since: cx.now,
            });
        }
        self.blocks[at].set.add(packet, repair);
        self.blocks[at].state = State::Changed;

        let bytes = |block: &PendingBlock<P>| block.set.bytes() + size_of_val(&block.missing[..]);
        while self.blocks.len() > limits::PENDING_BLOCKS
            || self.blocks.iter().map(bytes).sum::<usize>() > limits::HELD_BYTES
        {
            let packets = self.blocks.pop_front().map_or(0, |block| block.set.packets());
            (0..packets).for_each(|_| cx.discard("too many blocks wait"));
            cx.evict("the blocks that wait for more repair packets");
        }
        Ok(())
    }

    /// These packets are here now. Blocks of several repair flows overlap, so what one recovers can
    /// complete another.
    pub fn note(&mut self, arrived: &[Position]) {
        for block in &mut self.blocks {
            for position in arrived.iter().filter(|at| at.run == block.key.base.run) {
                if let Ok(at) = block.missing.binary_search(&position.index) {
                    block.missing.remove(at);
                    block.state = State::Changed;
                }
            }
        }
    }

    /// The packets of one block, so that the others learn of them before they are solved.
    pub fn solve(
        &mut self,
        recovery: &mut Recovery,
        flow: u8,
        streams: &mut Streams<P>,
        cx: &mut Context<P>,
    ) -> Few<(Position, P)> {
        loop {
            let is_due = |block: &PendingBlock<P>| match block.state {
                State::Held => streams
                    .run(block.key.base.run)
                    .is_some_and(|run| !run.stamping.has_doubts(cx.now)),
                state => state == State::Changed,
            };
            let Some(at) = self.blocks.iter().position(is_due) else { return Few::new() };
            let block = &mut self.blocks[at];
            let found = block.attempt(recovery, flow, streams, cx);
            if found.as_ref().is_some_and(|found| found.len() == block.missing.len()) {
                self.done.truncate(DONE - 1);
                self.done.push_front(block.key);
            }
            if found.as_ref().is_none_or(|found| found.len() == block.missing.len()) {
                self.blocks.remove(at);
            }
            if let Some(found) = found.filter(|found| !found.is_empty()) {
                return found;
            }
        }
    }

    pub fn expire(
        &mut self,
        recovery: &mut Recovery,
        streams: &mut Streams<P>,
        cx: &mut Context<P>,
    ) {
        let horizon = cx.now.saturating_sub(cx.timing.retention());
        while let Some(block) = self.blocks.pop_front_if(|block| block.since < horizon) {
            match streams.run_mut(block.key.base.run).filter(|_| block.state == State::Held) {
                Some(run) => (0..block.set.packets()).for_each(|_| run.stamping.hold_back(cx)),
                None => recovery.give_up(cx),
            }
        }
    }
}

impl<P: Packet> PendingBlock<P> {
    /// The packets that can be recovered now. `None` if the block is beyond help.
    fn attempt(
        &mut self,
        recovery: &mut Recovery,
        flow: u8,
        streams: &mut Streams<P>,
        cx: &mut Context<P>,
    ) -> Option<Few<(Position, P)>> {
        let Key { base, packets, shape } = self.key;
        let (per_packet, run) = (shape.sbl / packets as u32, streams.run(base.run)?);
        self.state = State::Waiting;
        if !self.set.may_solve(self.missing.len() * per_packet as usize)
            || (self.missing.is_empty() && !recovery.wants_test(&run.stamping))
        {
            return Some(Few::new());
        }
        let mut block = Block::new(per_packet, Some((base.id(), flow)));
        for (position, esi) in self.key.positions().zip((0..).step_by(per_packet as usize)) {
            match run.lookup(position.index) {
                Lookup::Present(slot, packet) if slot.trust == Trust::Exact => {
                    block.adus.push(Adu { place: AduPlace { esi, flow }, packet })
                }
                Lookup::Missing => block.missing.extend(esi..esi + per_packet),
                _ => return None,
            }
        }
        let mut stamping = run.stamping.clone();
        let found = recovery.attempt(&mut self.set, &block, &mut stamping, cx);
        streams.run_mut(base.run)?.stamping = stamping;
        let Some(found) = found.ok()? else {
            self.state = State::Held;
            return Some(Few::new());
        };
        let place = |found: Found| {
            let position = base.plus(Index::from(found.esi / per_packet));
            debug!(cx, "Rebuilt {} from repair packets {:?}", position.id(), self.set.numbers());
            (position, P::from_vec(found.packet))
        };
        let credits = |(position, packet): &(Position, P)| {
            let header = packet.read(Header::parse);
            header
                .zip(streams.run(position.run))
                .is_some_and(|(header, run)| run.credits(position.index, &header, cx.now))
        };
        let found: Few<_> = found.into_iter().map(place).collect();
        found.iter().all(credits).then_some(found)
    }
}
