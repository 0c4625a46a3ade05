//! Finds the packets that several stored equations determine together.

use smallvec::SmallVec;

use super::Position;
use super::equations::{Equation, EquationId, EquationStore};
use crate::codec::context::Context;
use crate::codec::limits::{self, SYSTEM_EQUATIONS, SYSTEM_UNKNOWNS};
use crate::codec::math::solver::Solver;

/// A packet that can be rebuilt: it is the sum of these equations, each times its weight.
pub struct Recipe {
    pub target: Position,
    pub weights: SmallVec<[(EquationId, u8); 4]>,
}

impl Recipe {
    pub fn ids(&self) -> impl Iterator<Item = EquationId> + Clone {
        self.weights.iter().map(|&(id, _)| id)
    }

    /// The sequence numbers of its repair packets, for the log.
    pub fn repair_seqs<S>(&self, store: &EquationStore<S>) -> Vec<u16> {
        self.ids().filter_map(|id| Some(store.get(id)?.repair_seq)).collect()
    }
}

/// Equations that are tied to each other by the packets that they lack.
pub struct System {
    pub ids: Vec<EquationId>,
    /// Sorted.
    pub unknowns: Vec<Position>,
}

/// The solver, with a budget that bounds its work for each packet.
#[derive(Default)]
pub struct Eliminator {
    solver: Solver,
    /// The terms that it has visited lately, and the count of packets when it last ran.
    effort: usize,
    packets: u64,
}

impl Eliminator {
    /// The system around the equation `seed`, nearest equations first and up to the limits. `None`
    /// if it cannot determine anything, or if the budget is spent.
    ///
    /// An equation with two unknowns that no other names can never tell those apart, and is left
    /// out. That does not hold `with_parts`, where some of a packet may be known already.
    pub fn gather<S, P>(
        &mut self,
        store: &EquationStore<S>,
        seed: EquationId,
        with_parts: bool,
        cx: &mut Context<P>,
    ) -> Option<System> {
        if !self.has_credit(cx) {
            cx.evict("the work of solving for lost packets");
            return None;
        }
        let useful = |equation: &&Equation<S>| {
            let alone = |position: &Position| store.lacking(position).len() == 1;
            equation.unknowns.len() <= SYSTEM_UNKNOWNS
                && (with_parts || equation.positions().filter(alone).nth(1).is_none())
        };
        let mut unknowns: Vec<_> = store.get(seed).filter(useful)?.positions().collect();
        unknowns.sort_unstable();
        let (mut ids, mut seen, mut frontier) = (vec![seed], vec![seed], unknowns.clone());
        let mut next = 0;
        while let Some(unknown) = frontier.get(next).filter(|_| seen.len() < 2 * SYSTEM_EQUATIONS) {
            next += 1;
            for &id in store.lacking(unknown).iter().rev().take(SYSTEM_EQUATIONS) {
                let Err(at) = seen.binary_search(&id) else { continue };
                seen.insert(at, id);
                let Some(equation) = store.get(id).filter(useful) else { continue };
                let new = equation.positions().filter(|p| unknowns.binary_search(p).is_err());
                let new: SmallVec<[Position; 8]> = new.collect();
                if ids.len() < SYSTEM_EQUATIONS && unknowns.len() + new.len() <= SYSTEM_UNKNOWNS {
                    ids.push(id);
                    frontier.extend_from_slice(&new);
                    unknowns.extend(new);
                    unknowns.sort();
                }
            }
        }
        self.effort += ids.len() * unknowns.len();
        trace!(cx, "Solving {} equations for {} packets", ids.len(), unknowns.len());
        Some(System { ids, unknowns })
    }

    fn has_credit<P>(&mut self, cx: &Context<P>) -> bool {
        let packets = cx.stats.media_packets + cx.stats.repair_packets;
        let earned = (packets - std::mem::replace(&mut self.packets, packets)) as usize;
        self.effort = self.effort.saturating_sub(earned.saturating_mul(limits::TERMS_A_PACKET));
        self.effort < limits::TERMS_AT_ONCE
    }

    /// A recipe for each unknown that the system's equations determine.
    pub fn solve<S>(&mut self, store: &EquationStore<S>, system: &System) -> Vec<Recipe> {
        self.solver.reset(system.unknowns.len());
        let mut accepted = SmallVec::<[EquationId; 16]>::new();
        for (id, equation) in system.ids.iter().filter_map(|&id| Some((id, store.get(id)?))) {
            let fill = |row: &mut [u8]| {
                for unknown in &equation.unknowns {
                    if let Ok(column) = system.unknowns.binary_search(&unknown.position) {
                        row[column] = unknown.coefficient;
                    }
                }
            };
            if self.solver.add(fill) {
                accepted.push(id);
            }
        }
        let recipe = |(column, weights): (usize, &[u8])| {
            let all = accepted.iter().copied().zip(weights.iter().copied());
            let weights = all.filter(|&(_, weight)| weight != 0).collect();
            Recipe { target: system.unknowns[column], weights }
        };
        self.solver.solutions().map(recipe).collect()
    }
}
