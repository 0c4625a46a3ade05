//! Repair packets of one symbol as equations, in the store and solver that parity uses too.
//!
//! Here it does not matter which block a repair packet is of, so blocks that overlap are solved as
//! one system.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::Few;
use super::recovery::Refuted;
use crate::codec::context::Context;
use crate::codec::math::gf256;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet, is_zero};
use crate::codec::raptor::code::adu;
use crate::codec::raptor::code::generator::Row;
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::raptor::payload_id::RepairSymbols;
use crate::codec::receive::{
    Eliminator, Equation, EquationId, EquationStore, Exposure, Lookup, Position, Receiver, Recipe,
    RecoveredPacket, Streams, Unknown,
};
use crate::codec::rtp::extensions::ZeroedExtensions;
use crate::codec::rtp::{Header, Index};

/// Longer blocks are solved alone, in one pass for all their losses.
pub const MAX_SPAN: u32 = 128;

/// A repair symbol: the sum of the packets `numbers`, each times its coefficient in `row`.
struct SymbolSum<P> {
    packet: P,
    symbol: Range<usize>,
    numbers: Range<Index>,
    row: Row,
}

pub struct SymbolEquations<P> {
    store: EquationStore<SymbolSum<P>>,
    eliminator: Eliminator,
    /// Those that have to be looked at.
    changed: Vec<EquationId>,
}

impl<P> Default for SymbolEquations<P> {
    fn default() -> Self {
        Self {
            store: EquationStore::default(),
            eliminator: Eliminator::default(),
            changed: Vec::new(),
        }
    }
}

/// A repair packet of one symbol, whose block starts at `base`.
pub struct PlacedSymbol<'a, P> {
    pub packet: &'a P,
    pub repair: &'a RepairSymbols,
    pub shape: Shape,
    pub base: Position,
}

/// What a repair packet finds of its block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockState {
    Complete,
    Lacking,
    /// Some packets are no longer kept.
    LetGo,
}

/// Why a recipe has given no packet.
enum Failure {
    /// A packet that it needs has gone.
    Expired,
    /// A header extension may have put noise into it.
    InDoubt,
    Refuted,
}

impl<P: Packet> PlacedSymbol<'_, P> {
    /// What is left of the symbol without the `packets` of its complete block, at their places in a
    /// packet. All zero if they add up.
    pub fn residue(&self, packets: &[&P], zeroed: &ZeroedExtensions) -> Option<Vec<u8>> {
        let (row, mut symbol) =
            (self.shape.rows()?.row(self.repair.id.esi)?, vec![0; self.repair.size]);
        self.packet.read(|bytes| bytes.copy_to(self.repair.start, &mut symbol));
        for (&packet, &factor) in packets.iter().zip(&*row).filter(|term| *term.1 != 0) {
            zeroed
                .apply(packet)
                .as_ref()
                .unwrap_or(packet)
                .read(|bytes| adu::add_product(&mut symbol, factor, bytes))?;
        }
        let lengths_fit = is_zero(symbol.get(1..ADU_HEADER)?);
        lengths_fit.then(|| symbol.split_off(ADU_HEADER))
    }
}

impl<P: Packet> SymbolEquations<P> {
    /// Stores a repair packet if it can help.
    pub fn add(
        &mut self,
        symbol: &PlacedSymbol<P>,
        streams: &Streams<P>,
        cx: &mut Context<P>,
    ) -> BlockState {
        let PlacedSymbol { packet, repair, shape, base } = *symbol;
        let Some(stream) = streams.get(base.stream) else { return BlockState::LetGo };
        let numbers = base.index..base.index + Index::from(shape.sbl);
        let (mut missing, mut spent) = (Few::new(), false);
        for index in numbers.clone() {
            match stream.lookup(index) {
                Lookup::Present(..) => {}
                Lookup::Missing => missing.push(index),
                Lookup::Spent(_) => spent = true,
                Lookup::Gone => {
                    cx.repair_reaches_far = true;
                    cx.reject(Warning::WindowTooShort);
                    return BlockState::LetGo;
                }
            }
        }
        if missing.is_empty() {
            return if spent { BlockState::LetGo } else { BlockState::Complete };
        }
        let Some(row) = shape.rows().and_then(|rows| rows.row(repair.id.esi)).filter(|_| !spent)
        else {
            cx.discard("some packets that it covers are no longer kept");
            return BlockState::LetGo;
        };
        let unknown = |&index: &Index| {
            let coefficient = row[(index - base.index) as usize];
            (coefficient != 0)
                .then_some(Unknown { position: Position { index, ..base }, coefficient })
        };
        let unknowns = missing.iter().filter_map(unknown).collect();
        let symbol = repair.start..repair.start + repair.size;
        let repair_seq = repair.header.map_or(repair.id.esi as u16, |header| header.seq);
        let (bytes, sum) = (symbol.end, SymbolSum { packet: packet.clone(), symbol, numbers, row });
        self.changed.push(
            self.store.insert(Equation { unknowns, sum, repair_seq, bytes, since: cx.now }, cx),
        );
        BlockState::Lacking
    }

    /// A packet is here that equations may lack.
    pub fn arrived(&mut self, position: &Position) {
        self.changed.extend(self.store.resolve(position));
    }

    pub fn expire(&mut self, cx: &mut Context<P>) {
        self.store.expire(cx);
    }

    /// Recovers all that the equations determine, and adds their positions to `recovered`. Fails if
    /// what they gave was no packet of its stream.
    pub fn settle(
        &mut self,
        receiver: &mut Receiver<P>,
        recovered: &mut Few<Position>,
        cx: &mut Context<P>,
    ) -> Result<(), Refuted> {
        let mut verdict = Ok(());
        while let Some(id) = self.changed.pop() {
            for recipe in self.recipes(id, cx) {
                match self.rebuild(&recipe, receiver) {
                    Ok(packet) => {
                        debug!(
                            cx,
                            "Rebuilt {} from repair packets {:?}",
                            packet.header.fixed.id(),
                            recipe.repair_seqs(&self.store)
                        );
                        receiver.streams.recover(recipe.target, packet, cx);
                        self.arrived(&recipe.target);
                        recovered.push(recipe.target);
                    }
                    // The oldest equation has outlived its packets, and the newer ones still hold.
                    Err(Failure::Expired) => {
                        self.store.remove(recipe.ids().min().unwrap_or_default());
                        self.changed.extend(recipe.ids());
                    }
                    Err(Failure::InDoubt) => {
                        recipe.ids().for_each(|id| self.store.remove(id));
                        receiver.stamps.hold_back(cx);
                    }
                    Err(Failure::Refuted) => {
                        recipe.ids().for_each(|id| self.store.remove(id));
                        verdict = Err(Refuted);
                    }
                }
            }
        }
        cx.oldest_equation = self.store.oldest();
        verdict
    }

    fn recipes(&mut self, id: EquationId, cx: &mut Context<P>) -> SmallVec<[Recipe; 1]> {
        match self.store.get(id).map(|equation| &equation.unknowns[..]) {
            None | Some([]) => self.store.remove(id),
            Some(&[Unknown { position, coefficient }]) => {
                let weights = smallvec![(id, gf256::INVERSES[usize::from(coefficient)])];
                return smallvec![Recipe { target: position, weights }];
            }
            Some(_) => {
                if let Some(system) = self.eliminator.gather(&self.store, id, false, cx) {
                    self.changed.retain(|id| !system.ids.contains(id));
                    return self.eliminator.solve(&self.store, &system).into();
                }
            }
        }
        SmallVec::new()
    }

    /// Adds up the recipe's symbols, and takes out the packets that are here.
    fn rebuild(
        &self,
        recipe: &Recipe,
        receiver: &Receiver<P>,
    ) -> Result<RecoveredPacket<P>, Failure> {
        let sums =
            recipe.weights.iter().map(|&(id, weight)| Some((&self.store.get(id)?.sum, weight)));
        let sums = sums.collect::<Option<Few<_>>>().ok_or(Failure::Expired)?;
        let (stream, stamps) =
            (receiver.streams.get(recipe.target.stream).ok_or(Failure::Expired)?, &receiver.stamps);
        let first = sums.iter().map(|(sum, _)| sum.numbers.start).min().unwrap_or_default();
        let end = sums.iter().map(|(sum, _)| sum.numbers.end).max().unwrap_or_default();
        let size = sums.iter().map(|(sum, _)| sum.symbol.len()).max().unwrap_or_default();

        let (mut symbol, mut factors) = (vec![0; size], vec![0; (end - first) as usize]);
        for (sum, weight) in sums {
            let count = (sum.numbers.end - sum.numbers.start) as usize;
            gf256::add_product(
                &mut factors[(sum.numbers.start - first) as usize..],
                weight,
                &sum.row[..count],
            );
            sum.packet.read(|bytes| {
                bytes.for_each(sum.symbol.clone(), |at, piece| {
                    gf256::add_product(&mut symbol[at..], weight, piece)
                });
            });
        }
        let mut exposure = Exposure::default();
        for (index, factor) in
            (first..).zip(factors).filter(|term| term.1 != 0 && term.0 != recipe.target.index)
        {
            let Lookup::Present(_, packet) = stream.lookup(index) else {
                return Err(Failure::Expired);
            };
            let added = stamps.zeroed.apply(packet).as_ref().unwrap_or(packet).read(|bytes| {
                stamps.expose(bytes, &mut exposure);
                adu::add_product(&mut symbol, factor, bytes)
            });
            added.ok_or(Failure::Refuted)?;
        }
        if !symbol.get_mut(ADU_HEADER..).is_none_or(|packet| stamps.clean(packet, &exposure)) {
            return Err(Failure::InDoubt);
        }

        let packet =
            adu::read_header(&symbol, true).and_then(|(_, length)| adu::extract(&symbol, length));
        let packet = packet.ok_or(Failure::Refuted)?;
        let header = Header::parse(Bytes::one(&packet));
        let header = header.filter(|header| header.fixed.id() == stream.id(recipe.target.index));
        Ok(RecoveredPacket::whole(P::from_vec(packet), header.ok_or(Failure::Refuted)?))
    }
}
