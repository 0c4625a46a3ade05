//! The equations that wait for more to be known, indexed by the packets that they lack.

use std::collections::VecDeque;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::equation::{Equation, Prefix};
use crate::codec::limits;
use crate::codec::receive::Position;
use crate::codec::time::Nanos;

/// Counts equations in the order they came.
pub type EquationId = u64;

pub struct Pending<P> {
    equations: VecDeque<Option<Equation<P>>>,
    first: EquationId,
    by_unknown: HashMap<Position, SmallVec<[EquationId; 2]>>,
    /// Kept for as long as some equation lacks the packet.
    pub prefixes: HashMap<Position, Prefix>,
    terms: usize,
    bytes: usize,
}

impl<P> Default for Pending<P> {
    fn default() -> Self {
        Self {
            equations: VecDeque::new(),
            first: 0,
            by_unknown: HashMap::default(),
            prefixes: HashMap::default(),
            terms: 0,
            bytes: 0,
        }
    }
}

impl<P> Pending<P> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_unknown.is_empty()
    }

    pub fn get(&self, id: EquationId) -> Option<&Equation<P>> {
        self.equations.get(id.wrapping_sub(self.first) as usize)?.as_ref()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Equation<P>> {
        self.equations.iter_mut().flatten()
    }

    /// The equations that lack this packet, oldest first.
    pub fn lacking(&self, position: &Position) -> &[EquationId] {
        self.by_unknown.get(position).map_or(&[], |ids| ids)
    }

    pub fn insert(&mut self, equation: Equation<P>) -> EquationId {
        let id = self.first + self.equations.len() as EquationId;
        for &position in &equation.unknown {
            self.by_unknown.entry(position).or_default().push(id);
        }
        self.terms += equation.unknown.len();
        self.bytes += equation.sum.end;
        self.equations.push_back(Some(equation));
        id
    }

    pub fn remove(&mut self, id: EquationId) {
        let place = self.equations.get_mut(id.wrapping_sub(self.first) as usize);
        let Some(equation) = place.and_then(Option::take) else { return };
        self.terms -= equation.unknown.len();
        self.bytes -= equation.sum.end;
        for position in &equation.unknown {
            let Some(ids) = self.by_unknown.get_mut(position) else { continue };
            if let Ok(at) = ids.binary_search(&id) {
                ids.remove(at);
            }
            if ids.is_empty() {
                self.by_unknown.remove(position);
                self.prefixes.remove(position);
            }
        }
        while self.equations.front().is_some_and(Option::is_none) {
            self.equations.pop_front();
            self.first += 1;
        }
    }

    /// The packet is whole now. Returns the equations that lacked it.
    pub fn resolve(&mut self, position: &Position) -> SmallVec<[EquationId; 2]> {
        let ids = self.by_unknown.remove(position).unwrap_or_default();
        if !self.prefixes.is_empty() {
            self.prefixes.remove(position);
        }
        for id in &ids {
            if let Some(equation) = &mut self.equations[(id - self.first) as usize] {
                equation.unknown.retain(|unknown| unknown != position);
                self.terms -= 1;
            }
        }
        ids
    }

    /// Drops the equations that came before `time`.
    pub fn expire(&mut self, time: Nanos) {
        while self.get(self.first).is_some_and(|oldest| oldest.since < time) {
            self.remove(self.first);
        }
        if self.by_unknown.capacity() > 4 * self.by_unknown.len().max(64) {
            self.by_unknown.shrink_to_fit();
            self.equations.shrink_to_fit();
        }
    }

    /// Drops the oldest equation if there are too many. Returns whether it did.
    pub fn shed(&mut self) -> bool {
        let over = self.equations.len() > limits::PENDING_REPAIR
            || self.terms > limits::PENDING_TERMS
            || self.bytes > limits::PENDING_BYTES;
        if over {
            self.remove(self.first);
        }
        over
    }
}
