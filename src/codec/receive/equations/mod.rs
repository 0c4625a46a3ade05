//! Recovers every packet that the repair packets determine.
//!
//! Each is an equation over the packets that it lacks. One that lacks a single packet gives it at once,
//! which may leave another with one. That is called peeling. Where it stalls, elimination solves several
//! together. Both work on coefficients alone, and yield a recipe that `rebuild` then carries out.

mod elimination;
mod rebuild;
mod store;

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use elimination::{Eliminator, Recipe, System};
use rebuild::{Outcome, Rebuilder};
use store::{Equation, EquationId, EquationStore, Unknown};

use super::Few;
use super::code::{Code, Combination, Prefix, Sum};
use super::streams::{Lookup, Position, Run, Streams};
use super::window::Trust;
use crate::codec::context::Context;
use crate::codec::math::gf256;
use crate::codec::packet::Packet;
use crate::codec::rtp::{Header, Index, PayloadTypes};
use crate::codec::time::Nanos;

/// All that equations work on.
pub struct Work<'a, P, C> {
    pub code: &'a mut C,
    pub streams: &'a mut Streams<P>,
    /// No media packet has one of these.
    pub repair_pts: PayloadTypes,
    pub cx: &'a mut Context<P>,
}

pub struct Equations<S> {
    store: EquationStore<S>,
    eliminator: Eliminator,
    /// The packets of which only the start has come back.
    prefixes: HashMap<Position, Prefix>,
    /// Equations that have changed and have to be looked at, and those of them that did not peel.
    changed: Vec<EquationId>,
    stalled: Vec<EquationId>,
    /// Packets that the code has yet to hear of.
    arrived: Few<Position>,
    /// The packets of the combination that is being worked out.
    members: Vec<(Position, u8)>,
}

impl<S> Default for Equations<S> {
    fn default() -> Self {
        Self {
            store: EquationStore::default(),
            eliminator: Eliminator::default(),
            prefixes: HashMap::default(),
            changed: Vec::new(),
            stalled: Vec::new(),
            arrived: Few::new(),
            members: Vec::new(),
        }
    }
}

impl<S: Sum> Equations<S> {
    /// Keeps a sum that lacks packets, and tests one that does not. Returns false if it names no
    /// packet that has come.
    pub fn add<P: Packet, C: Code<P, Sum = S>>(&mut self, sum: S, work: &mut Work<P, C>) -> bool {
        let (mut unknowns, mut first) = (SmallVec::new(), None);
        let (mut is_cut_off, mut is_contested) = (false, false);
        self.members.clear();
        sum.terms(|position, coefficient| {
            first.get_or_insert(position);
            match work.streams.lookup(position) {
                Lookup::Present(slot, _) => {
                    is_contested |= slot.trust == Trust::Contested;
                    self.members.push((position, coefficient));
                }
                Lookup::Missing => unknowns.push(Unknown { position, coefficient }),
                Lookup::Gone => is_cut_off = true,
            }
        });
        let is_related = is_cut_off || !self.members.is_empty();
        let Some((first, run)) = first.and_then(|at| Some((at, work.streams.run_mut(at.run)?)))
        else {
            return is_related;
        };
        // Overlapping repair uses nearly all of the window, so there jitter alone must not draw a warning.
        let (cx, is_of_matrix) = (&mut *work.cx, sum.is_of_matrix());
        let patience = if is_of_matrix { cx.timing.window } else { cx.timing.retention() };
        if (is_of_matrix || !unknowns.is_empty()) && run.age(first.index, cx.now) > patience {
            run.warn_of_late_repair(cx);
        }
        if is_cut_off {
            cx.discard("some packets that it covers are no longer kept");
        } else if is_contested && !sum.has_check() {
            cx.discard("it covers a number that two packets have had");
        } else if unknowns.is_empty() {
            run.reception.spare_repair += 1;
            let combination = Combination { sums: smallvec![(&sum, 1)], members: &self.members };
            if (Rebuilder { combination, prefixes: &self.prefixes }).test(work) {
                self.changed.extend(self.store.held());
            }
        } else {
            let equation = Equation { unknowns, sum, since: cx.now, is_held: false };
            self.changed.push(self.store.insert(equation, cx));
            self.drop_old(work);
        }
        is_related
    }

    /// A packet has come that equations may lack.
    pub fn arrived<P: Packet, C: Code<P, Sum = S>>(&mut self, at: Position, work: &mut Work<P, C>) {
        if matches!(work.streams.lookup(at), Lookup::Present(..)) {
            self.resolve(at);
            self.settle(work);
        }
    }

    /// Looks again at what was held back, since a doubt may have ended.
    pub fn retry<P: Packet, C: Code<P, Sum = S>>(&mut self, work: &mut Work<P, C>) {
        self.changed.extend(self.store.held());
        self.settle(work);
    }

    fn resolve(&mut self, position: Position) {
        if !self.prefixes.is_empty() {
            self.prefixes.remove(&position);
        }
        self.changed.extend(self.store.resolve(&position));
        self.arrived.push(position);
    }

    /// The one place where equations are solved.
    pub fn settle<P: Packet, C: Code<P, Sum = S>>(&mut self, work: &mut Work<P, C>) {
        loop {
            if let Some(id) = self.changed.pop() {
                self.peel(id, work);
            } else if let Some(seed) = self.stalled.pop() {
                self.eliminate(seed, work);
            } else {
                let found = work.code.solve_alone(&self.arrived, work.streams, work.cx);
                self.arrived.clear();
                if found.is_empty() {
                    break;
                }
                for (position, packet) in found {
                    let Some(header) = packet.read(Header::parse) else { continue };
                    work.streams.recover(position, packet, (&header, header.head), work.cx);
                    self.resolve(position);
                }
            }
        }
        if self.prefixes.len() > 2 * self.store.unknowns() {
            self.prefixes.retain(|position, _| !self.store.lacking(position).is_empty());
        }
    }

    fn known(&self, position: &Position) -> usize {
        self.prefixes.get(position).map_or(0, Prefix::known)
    }

    /// An equation alone says more about the packet of which least is known, if there is just one.
    fn peel<P: Packet, C: Code<P, Sum = S>>(&mut self, id: EquationId, work: &mut Work<P, C>) {
        let Some(equation) = self.store.get(id) else { return };
        let unknowns = || equation.unknowns.iter().map(|x| (self.known(&x.position), x));
        let Some((least, target)) = unknowns().min_by_key(|unknown| unknown.0) else {
            return self.store.remove(id);
        };
        let is_alone = unknowns().filter(|unknown| unknown.0 == least).count() == 1
            && work.code.stretch(&equation.sum).contains(&least);
        let weights = smallvec![(id, gf256::INVERSES[usize::from(target.coefficient)])];
        if !is_alone || !self.apply(&Recipe { target: Some(target.position), weights }, work) {
            self.stalled.push(id);
        }
    }

    /// Carries out what the equations around `seed` determine together.
    ///
    /// With uneven protection, each stretch of the packets has a system of its own: the equations
    /// that speak of it, over the packets of which it is not known yet.
    fn eliminate<P: Packet, C: Code<P, Sum = S>>(
        &mut self,
        seed: EquationId,
        work: &mut Work<P, C>,
    ) {
        let Some(stretch) = self.store.get(seed).map(|seed| work.code.stretch(&seed.sum)) else {
            return;
        };
        let is_uneven = stretch != (0..usize::MAX) || !self.prefixes.is_empty();
        let system = self.eliminator.gather(&self.store, seed, is_uneven, work.cx);
        let Some(system) = system.filter(|system| system.ids.len() > 1) else { return };
        self.stalled.retain(|id| !system.ids.contains(id));
        let mut places: Few<_> = system.unknowns.iter().map(|at| self.known(at)).collect();
        places.sort_unstable();
        places.dedup();
        for place in places {
            let speaks = |id: &EquationId| {
                self.store
                    .get(*id)
                    .is_some_and(|other| work.code.stretch(&other.sum).contains(&place))
            };
            let stretch = System {
                ids: system.ids.iter().copied().filter(speaks).collect(),
                unknowns: system
                    .unknowns
                    .iter()
                    .copied()
                    .filter(|at| self.known(at) <= place)
                    .collect(),
            };
            // While packets are held back, equations that say the same show whether they can be believed.
            let wants_proof = place == 0 && stretch.ids.iter().any(|&id| self.store.is_held(id));
            let mut recipes = self.eliminator.solve(&self.store, &stretch, wants_proof);
            recipes
                .retain(|recipe| recipe.target.is_none_or(|target| self.known(&target) == place));
            let mut has_changed = false;
            for recipe in &recipes {
                match self.apply(recipe, work) {
                    true => has_changed = true,
                    // The others would be held back too.
                    false if self.store.is_held(recipe.oldest()) => break,
                    false => {}
                }
            }
            if has_changed {
                return self.stalled.push(seed);
            }
        }
    }

    /// Carries out a recipe. Returns false if that has changed nothing.
    fn apply<P: Packet, C: Code<P, Sum = S>>(
        &mut self,
        recipe: &Recipe,
        work: &mut Work<P, C>,
    ) -> bool {
        let Some(combination) = recipe.combine(&self.store, &mut self.members) else {
            return false;
        };
        let rebuilder = Rebuilder { combination, prefixes: &self.prefixes };
        let Some(target) = recipe.target else {
            let holds = rebuilder.test(work);
            drop(rebuilder);
            // One of them adds nothing to the others, or is the one that is wrong.
            self.store.remove(recipe.oldest());
            self.changed.extend(self.store.held().filter(|_| holds));
            return true;
        };
        let outcome = rebuilder.rebuild(target, work);
        drop(rebuilder);
        match outcome {
            Outcome::Recovered => self.resolve(target),
            Outcome::Start(prefix) => {
                self.prefixes.insert(target, prefix);
                self.changed.extend(self.store.lacking(&target));
            }
            Outcome::Again => self.changed.extend(recipe.ids()),
            // The oldest equation has outlived its packets, and the newer ones still hold.
            Outcome::Expired => {
                self.store.remove(recipe.oldest());
                self.changed.extend(recipe.ids());
            }
            Outcome::Rejected => recipe.ids().for_each(|id| self.store.remove(id)),
            Outcome::Held => {
                recipe.ids().for_each(|id| self.store.hold(id));
                return false;
            }
        }
        true
    }

    fn drop_old<P: Packet, C: Code<P, Sum = S>>(&mut self, work: &mut Work<P, C>) {
        while let Some(equation) = self.store.pop_expired(work.cx) {
            let run = equation.positions().next().and_then(|at| work.streams.run_mut(at.run));
            run.filter(|_| equation.is_held)
                .into_iter()
                .for_each(|run| run.stamping.hold_back(work.cx));
        }
    }

    /// Drops what is too old to help.
    pub fn expire<P: Packet, C: Code<P, Sum = S>>(&mut self, work: &mut Work<P, C>) {
        self.drop_old(work);
        self.store.shrink();
        self.prefixes.retain(|position, _| !self.store.lacking(position).is_empty());
        work.code.expire(work.streams, work.cx);
    }

    /// Leaves of a run's `missing` numbers those that would give all the others, and adds any beyond
    /// its last packet that are needed for that.
    pub fn reduce<P: Packet>(&self, run: &Run<P>, missing: &mut Vec<(Index, Nanos)>) {
        let Some(&(first, _)) = missing.first() else { return };
        let (determined, free) =
            elimination::rank(&self.store, Position { run: run.id, index: first });
        missing.retain(|(index, _)| !determined.contains(index));
        missing.extend(free.into_iter().filter(|(index, _)| *index >= run.window.end()));
    }
}
