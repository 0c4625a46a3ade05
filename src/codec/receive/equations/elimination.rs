//! Finds the packets that several stored equations determine together.

use smallvec::SmallVec;

use super::store::{Equation, EquationId, EquationStore};
use crate::codec::context::Context;
use crate::codec::limits::{self, SYSTEM_EQUATIONS, SYSTEM_UNKNOWNS};
use crate::codec::math::gf256;
use crate::codec::math::solver::Solver;
use crate::codec::receive::{Combination, Few, Position, Sum};
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

/// Equations, each times its weight, whose sum lacks one packet or none.
pub struct Recipe {
    pub target: Option<Position>,
    pub weights: SmallVec<[(EquationId, u8); 4]>,
}

impl Recipe {
    pub fn ids(&self) -> impl Iterator<Item = EquationId> + Clone {
        self.weights.iter().map(|&(id, _)| id)
    }

    pub fn oldest(&self) -> EquationId {
        self.ids().min().unwrap_or_default()
    }

    /// Its sums, and in `members` the other packets that do not cancel out. `None` if an equation
    /// has gone.
    pub fn combine<'a, S: Sum>(
        &self,
        store: &'a EquationStore<S>,
        members: &'a mut Vec<(Position, u8)>,
    ) -> Option<Combination<'a, S>> {
        let sums = self.weights.iter().map(|&(id, weight)| Some((&store.get(id)?.sum, weight)));
        let sums = sums.collect::<Option<Few<_>>>()?;
        members.clear();
        for (sum, weight) in &sums {
            sum.terms(|position, factor| members.push((position, gf256::product(factor, *weight))));
            // Each sum's terms are in order already, so this only merges.
            members.sort_by_key(|member| member.0);
            members.dedup_by(|next, member| {
                let is_same = next.0 == member.0;
                member.1 ^= if is_same { next.1 } else { 0 };
                is_same
            });
        }
        members.retain(|&(position, factor)| factor != 0 && Some(position) != self.target);
        Some(Combination { sums, members })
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
    pub fn gather<S: Sum, P>(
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

    /// A recipe for each unknown that the system's equations determine. With `proof`, the first is one
    /// that lacks no packet, if an equation follows from others.
    pub fn solve<S: Sum>(
        &mut self,
        store: &EquationStore<S>,
        system: &System,
        proof: bool,
    ) -> Vec<Recipe> {
        self.solver.reset(system.unknowns.len());
        let (mut accepted, mut recipes) = (SmallVec::<[EquationId; 16]>::new(), Vec::new());
        let weighted = |ids: &[EquationId], weights: &[u8]| -> SmallVec<_> {
            ids.iter().copied().zip(weights.iter().copied()).filter(|term| term.1 != 0).collect()
        };
        for (id, equation) in system.ids.iter().filter_map(|&id| Some((id, store.get(id)?))) {
            let fill = |row: &mut [u8]| fill(row, equation, &system.unknowns);
            if self.solver.add(fill) {
                accepted.push(id);
            } else if proof && recipes.is_empty() {
                let mut weights = weighted(&accepted, self.solver.dependence(fill));
                weights.push((id, 1));
                recipes.push(Recipe { target: None, weights });
            }
        }
        recipes.extend(self.solver.solutions().map(|(column, weights)| Recipe {
            target: Some(system.unknowns[column]),
            weights: weighted(&accepted, weights),
        }));
        recipes
    }
}

fn fill<S>(row: &mut [u8], equation: &Equation<S>, columns: &[Position]) {
    for unknown in &equation.unknowns {
        if let Ok(column) = columns.binary_search(&unknown.position) {
            row[column] = unknown.coefficient;
        }
    }
}

/// Splits the numbers that the latest equations lack, in one run and from `first` on. The first kind
/// follow from the second, which come with the time when they were first lacked. These are the latest
/// that will do, since those can wait the longest.
pub fn rank<S: Sum>(
    store: &EquationStore<S>,
    first: Position,
) -> (Vec<Index>, Vec<(Index, Nanos)>) {
    let (mut columns, mut equations) = (Vec::new(), Vec::new());
    let within = |equation: &Equation<S>| equation.positions().all(|at| at.run == first.run);
    for (_, equation) in
        store.iter().filter(|(_, equation)| within(equation)).take(SYSTEM_EQUATIONS)
    {
        let new: Few<_> =
            equation.positions().filter(|at| columns.binary_search(at).is_err()).collect();
        if columns.len() + new.len() <= SYSTEM_UNKNOWNS {
            columns.extend(new);
            columns.sort();
            equations.push(equation);
        }
    }
    let mut solver = Solver::default();
    solver.reset(columns.len());
    for equation in &equations {
        solver.add(|row| fill(row, equation, &columns));
    }
    let since = |at| Some(store.get(*store.lacking(at).first()?)?.since);
    let (mut determined, mut free) = (Vec::new(), Vec::new());
    for (column, at) in columns.iter().enumerate().filter(|(_, at)| **at >= first) {
        match solver.pivots().contains(&column) {
            true => determined.push(at.index),
            false => free.extend(since(at).map(|since| (at.index, since))),
        }
    }
    (determined, free)
}
