//! Repair packets that wait for more to be known, as equations over the packets that they lack.

use std::collections::VecDeque;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::receive::{Position, Sum};
use crate::codec::time::Nanos;

/// Counts equations in the order they came.
pub type EquationId = u64;

/// A packet that an equation lacks, and the factor with which it went into the sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unknown {
    pub position: Position,
    pub coefficient: u8,
}

/// Says that a sum of media packets equals the content of a repair packet.
pub struct Equation<S> {
    pub unknowns: SmallVec<[Unknown; 2]>,
    /// The repair packet and what it covers, in its format's own terms.
    pub sum: S,
    pub since: Nanos,
    /// It would give a packet, if that could be believed.
    pub is_held: bool,
}

impl<S> Equation<S> {
    pub fn positions(&self) -> impl Iterator<Item = Position> + Clone {
        self.unknowns.iter().map(|unknown| unknown.position)
    }
}

pub struct EquationStore<S> {
    /// By id, from `first` on.
    equations: VecDeque<Option<Equation<S>>>,
    first: EquationId,
    by_unknown: HashMap<Position, SmallVec<[EquationId; 2]>>,
    /// The unknowns and the bytes of all equations together.
    terms: usize,
    bytes: usize,
    /// The equations that are held.
    held: usize,
}

impl<S> Default for EquationStore<S> {
    fn default() -> Self {
        Self {
            equations: VecDeque::new(),
            first: 0,
            by_unknown: HashMap::default(),
            terms: 0,
            bytes: 0,
            held: 0,
        }
    }
}

impl<S: Sum> EquationStore<S> {
    /// The packets that some equation lacks.
    pub fn unknowns(&self) -> usize {
        self.by_unknown.len()
    }

    pub fn get(&self, id: EquationId) -> Option<&Equation<S>> {
        self.equations.get(id.wrapping_sub(self.first) as usize)?.as_ref()
    }

    /// The newest first.
    pub fn iter(&self) -> impl Iterator<Item = (EquationId, &Equation<S>)> {
        let all = self.equations.iter().enumerate().rev();
        all.filter_map(|(at, equation)| Some((self.first + at as EquationId, equation.as_ref()?)))
    }

    pub fn held(&self) -> impl Iterator<Item = EquationId> {
        self.iter().filter(|(_, equation)| equation.is_held).map(|(id, _)| id).take(self.held)
    }

    pub fn is_held(&self, id: EquationId) -> bool {
        self.get(id).is_some_and(|equation| equation.is_held)
    }

    pub fn hold(&mut self, id: EquationId) {
        if let Some(Some(equation)) = self.equations.get_mut(id.wrapping_sub(self.first) as usize) {
            self.held += usize::from(!std::mem::replace(&mut equation.is_held, true));
        }
    }

    /// The equations that lack this packet, oldest first.
    pub fn lacking(&self, position: &Position) -> &[EquationId] {
        self.by_unknown.get(position).map_or(&[], |ids| ids)
    }

    /// Stores an equation. If there are too many, the oldest make room.
    pub fn insert<P>(&mut self, equation: Equation<S>, cx: &mut Context<P>) -> EquationId {
        let id = self.first + self.equations.len() as EquationId;
        let (repair_seq, unknowns) = (equation.sum.number(), equation.unknowns.len());
        trace!(cx, "Repair packet {repair_seq} lacks {unknowns} packets");
        for position in equation.positions() {
            self.by_unknown.entry(position).or_default().push(id);
        }
        self.terms += unknowns;
        self.bytes += equation.sum.bytes();
        self.equations.push_back(Some(equation));
        while self.equations.len() > limits::PENDING_REPAIR
            || self.terms > limits::PENDING_TERMS
            || self.bytes > limits::PENDING_BYTES
        {
            self.remove(self.first);
            cx.discard("too many wait for others");
            cx.evict("the repair packets that wait for others");
        }
        id
    }

    pub fn remove(&mut self, id: EquationId) {
        self.take(id);
    }

    fn take(&mut self, id: EquationId) -> Option<Equation<S>> {
        let place = self.equations.get_mut(id.wrapping_sub(self.first) as usize);
        let equation = place?.take()?;
        self.held -= usize::from(equation.is_held);
        self.terms -= equation.unknowns.len();
        self.bytes -= equation.sum.bytes();
        for position in equation.positions() {
            let Some(ids) = self.by_unknown.get_mut(&position) else { continue };
            if let Ok(at) = ids.binary_search(&id) {
                ids.remove(at);
            }
            if ids.is_empty() {
                self.by_unknown.remove(&position);
            }
        }
        while self.equations.front().is_some_and(Option::is_none) {
            self.equations.pop_front();
            self.first += 1;
        }
        Some(equation)
    }

    /// The packet is whole now. Returns the equations that lacked it.
    pub fn resolve(&mut self, position: &Position) -> SmallVec<[EquationId; 2]> {
        let ids = self.by_unknown.remove(position).unwrap_or_default();
        for id in &ids {
            if let Some(equation) = &mut self.equations[(id - self.first) as usize] {
                equation.unknowns.retain(|unknown| unknown.position != *position);
                self.terms -= 1;
            }
        }
        ids
    }

    /// Takes out the oldest equation, if that is too old to help.
    pub fn pop_expired<P>(&mut self, cx: &Context<P>) -> Option<Equation<S>> {
        let life = limits::EQUATION_LIFE * cx.timing.retention();
        self.get(self.first).filter(|oldest| oldest.since + life < cx.now)?;
        self.take(self.first)
    }

    /// Gives back the room that a burst took.
    pub fn shrink(&mut self) {
        if self.by_unknown.capacity() > 4 * self.by_unknown.len().max(64) {
            self.by_unknown.shrink_to_fit();
            self.equations.shrink_to_fit();
        }
    }
}
