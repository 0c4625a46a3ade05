//! Recovers every packet that the equations determine: by peeling, and where that stalls, by
//! elimination.

use smallvec::{SmallVec, smallvec};

use super::equation::{Equation, Extent, Known, Prefix, Rebuilt};
use super::pending::{EquationId, Pending};
use super::sum::Reading;
use crate::codec::context::Context;
use crate::codec::limits::{self, PARITY_EQUATIONS, PARITY_UNKNOWNS};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::receive::{Position, Streams};
use crate::codec::rtp::{self, Header, PayloadTypes};
use crate::codec::solver::Solver;

pub const INCONSISTENT: Warning = Warning::Mismatch(
    "they do not add up with the media; check format, carriage and zero-extensions, and that \
     nothing changes the packets between encoder and decoder",
);

/// One packet that can be rebuilt, and the equations whose sum gives it.
type Recipe = (Position, SmallVec<[EquationId; 4]>);

/// Where recovered packets go, and how to read the others.
pub struct Scene<'a, P> {
    pub streams: &'a mut Streams<P>,
    pub reading: Reading<'a>,
    /// No media packet has one of these.
    pub repair_pts: PayloadTypes,
    pub cx: &'a mut Context<P>,
}

pub struct Equations<P> {
    pending: Pending<P>,
    solver: Solver,
    /// Equations that have changed and have to be looked at, and those of them that did not peel.
    changed: Vec<EquationId>,
    stalled: Vec<EquationId>,
    /// The sender has been seen to protect less than whole packets.
    uneven: bool,
    /// The terms that eliminations have visited lately, and the count of packets at the last.
    effort: usize,
    packets: u64,
}

impl<P> Default for Equations<P> {
    fn default() -> Self {
        Self {
            pending: Pending::default(),
            solver: Solver::default(),
            changed: Vec::new(),
            stalled: Vec::new(),
            uneven: false,
            effort: 0,
            packets: 0,
        }
    }
}

impl<P: Packet> Equations<P> {
    pub fn known<'a>(&'a self, scene: &'a Scene<P>) -> Known<'a, P> {
        Known { streams: scene.streams, prefixes: &self.pending.prefixes, reading: scene.reading }
    }

    /// From now on, no sum is presumed to cover whole packets.
    pub fn stop_presuming(&mut self) {
        if !std::mem::replace(&mut self.uneven, true) {
            let presumed = self.pending.iter_mut().filter(|e| e.extent == Extent::Presumed);
            presumed.for_each(|equation| equation.extent = Extent::Exact);
        }
    }

    /// Takes an equation that lacks at least one packet.
    pub fn add(&mut self, mut equation: Equation<P>, scene: &mut Scene<P>) {
        if self.uneven && equation.extent == Extent::Presumed {
            equation.extent = Extent::Exact;
        }
        // Most losses are alone in their group, and their equation never has to be filed.
        if let [target] = equation.unknown[..]
            && equation.extent != Extent::Exact
            && let Rebuilt::Whole(packet) = self.known(scene).rebuild(target, &[&equation])
            && self.deliver(target, packet, true, scene)
        {
            return self.settle(scene);
        }
        self.changed.push(self.pending.insert(equation));
        while self.pending.shed() {
            scene.cx.stats.discarded += 1;
            scene.cx.evict("the repair packets that wait for others");
        }
        self.settle(scene);
    }

    /// A packet has come that equations may lack.
    #[inline]
    pub fn arrived(&mut self, position: Position, scene: &mut Scene<P>) {
        self.resolve(position);
        self.settle(scene);
    }

    #[inline]
    fn resolve(&mut self, position: Position) {
        if !self.pending.is_empty() {
            self.changed.extend(self.pending.resolve(&position));
        }
    }

    pub fn expire(&mut self, cx: &Context<P>) {
        self.pending.expire(cx.now.saturating_sub(cx.retention()));
    }

    fn settle(&mut self, scene: &mut Scene<P>) {
        loop {
            while let Some(id) = self.changed.pop() {
                let Some(equation) = self.pending.get(id) else { continue };
                if equation.unknown.is_empty() {
                    self.pending.remove(id);
                } else if let Some(target) = peel(equation, &self.known(scene)) {
                    self.apply((target, smallvec![id]), scene);
                } else {
                    self.stalled.push(id);
                }
            }
            let Some(seed) = self.stalled.pop() else { return };
            for recipe in self.eliminate(seed, scene) {
                self.apply(recipe, scene);
            }
        }
    }

    fn apply(&mut self, (target, ids): Recipe, scene: &mut Scene<P>) {
        let equations = ids.iter().map(|&id| self.pending.get(id));
        let Some(equations) = equations.collect::<Option<SmallVec<[_; 4]>>>() else { return };
        let rebuilt = self.known(scene).rebuild(target, &equations);
        drop(equations);
        let reason = match rebuilt {
            Rebuilt::Whole(packet) => match self.deliver(target, packet, true, scene) {
                true => return,
                false => INCONSISTENT,
            },
            Rebuilt::Start(prefix) => {
                if scene.streams.delivery.partial {
                    self.deliver(target, prefix.clone(), false, scene);
                }
                self.pending.prefixes.insert(target, prefix);
                return self.changed.extend(self.pending.lacking(&target));
            }
            Rebuilt::Uneven => {
                self.stop_presuming();
                return self.changed.extend(ids);
            }
            Rebuilt::Inconsistent => INCONSISTENT,
            // Its packets were given up long ago, and the newer equations still hold.
            Rebuilt::Expired => {
                self.pending.remove(ids.iter().copied().min().unwrap_or_default());
                return self.changed.extend(ids);
            }
        };
        for id in ids {
            self.pending.remove(id);
            scene.cx.discard(reason.clone());
        }
    }

    /// Hands a rebuilt packet to its stream, if it is well-formed media.
    fn deliver(
        &mut self,
        target: Position,
        rebuilt: Prefix,
        whole: bool,
        scene: &mut Scene<P>,
    ) -> bool {
        let Prefix { head, mut bytes } = rebuilt;
        let Some(stream) = scene.streams.get(target.0) else { return false };
        let mut fixed = head.fixed(stream.ssrc, target.1 as u16);
        if !whole {
            // The padding went with the tail.
            fixed.flags &= !rtp::PADDING;
        }
        fixed.write(&mut bytes);
        let header = bytes.read(Header::parse).filter(|_| !scene.repair_pts.contains(fixed.pt));
        let Some(header) = header else { return false };
        scene.streams.recover(target, P::from_vec(bytes), (&header, head), whole, scene.cx);
        if whole {
            self.resolve(target);
        }
        true
    }

    fn has_credit(&mut self, cx: &Context<P>) -> bool {
        let packets = cx.stats.media_packets + cx.stats.repair_packets;
        let earned = (packets - std::mem::replace(&mut self.packets, packets)) as usize;
        self.effort =
            self.effort.saturating_sub(earned.saturating_mul(limits::PARITY_TERMS_A_PACKET));
        self.effort < limits::PARITY_TERMS_AT_ONCE
    }

    /// What the equations around `seed` determine together.
    fn eliminate(&mut self, seed: EquationId, scene: &mut Scene<P>) -> Vec<Recipe> {
        if !self.has_credit(scene.cx) {
            scene.cx.evict("the work of solving for lost packets");
            return Vec::new();
        }
        let Some((ids, unknowns)) = self.component(seed) else {
            return Vec::new();
        };
        self.effort += ids.len() * unknowns.len();
        self.stalled.retain(|id| !ids.contains(id));
        let known: Vec<_> = unknowns.iter().map(|unknown| self.known(scene).of(unknown)).collect();
        let mut places = known.clone();
        places.sort_unstable();
        places.dedup();
        for place in places {
            self.solver.reset(unknowns.len());
            let mut accepted = Vec::new();
            for (&id, equation) in ids.iter().filter_map(|id| Some((id, self.pending.get(*id)?))) {
                let columns =
                    equation.unknown.iter().filter_map(|u| unknowns.binary_search(u).ok());
                let columns = columns.filter(|&column| known[column] <= place);
                let fill = |row: &mut [u8]| columns.for_each(|column| row[column] = 1);
                if equation.span().contains(&place) && self.solver.add(fill) {
                    accepted.push(id);
                }
            }
            let recipe = |(column, weights): (usize, &[u8])| {
                let used = accepted.iter().zip(weights).filter(|(_, weight)| **weight != 0);
                (unknowns[column], used.map(|(&id, _)| id).collect())
            };
            let solutions = self.solver.solutions().filter(|(column, _)| known[*column] == place);
            let recipes: Vec<Recipe> = solutions.map(recipe).collect();
            if !recipes.is_empty() {
                self.stalled.push(seed);
                return recipes;
            }
        }
        Vec::new()
    }

    /// The equations tied to `seed` by missing packets, nearest first and up to the limits, and
    /// those packets, sorted. `None` if they cannot determine anything.
    fn component(&self, seed: EquationId) -> Option<(Vec<EquationId>, Vec<Position>)> {
        // Two packets that no other equation names can never be told apart.
        let useful = |equation: &&Equation<P>| {
            let alone = |unknown: &&Position| self.pending.lacking(unknown).len() == 1;
            equation.unknown.len() <= PARITY_UNKNOWNS
                && (self.uneven || equation.unknown.iter().filter(alone).nth(1).is_none())
        };
        let mut unknowns = self.pending.get(seed).filter(useful)?.unknown.to_vec();
        unknowns.sort_unstable();
        let (mut ids, mut seen, mut frontier) = (vec![seed], vec![seed], unknowns.clone());
        let mut next = 0;
        while let Some(unknown) = frontier.get(next).filter(|_| seen.len() < 2 * PARITY_EQUATIONS) {
            next += 1;
            for &id in self.pending.lacking(unknown).iter().rev().take(PARITY_EQUATIONS) {
                let Err(at) = seen.binary_search(&id) else { continue };
                seen.insert(at, id);
                let Some(equation) = self.pending.get(id).filter(useful) else { continue };
                let new = equation.unknown.iter().filter(|u| unknowns.binary_search(u).is_err());
                let new: SmallVec<[Position; 8]> = new.copied().collect();
                if ids.len() < PARITY_EQUATIONS && unknowns.len() + new.len() <= PARITY_UNKNOWNS {
                    ids.push(id);
                    frontier.extend_from_slice(&new);
                    unknowns.extend(new);
                    unknowns.sort();
                }
            }
        }
        (ids.len() > 1).then_some((ids, unknowns))
    }
}

/// The packet that this equation alone says more about: the one of which least is known.
fn peel<P: Packet>(equation: &Equation<P>, known: &Known<P>) -> Option<Position> {
    let mut unknown = equation.unknown.iter().map(|position| (known.of(position), *position));
    let (least, target) = unknown.clone().min()?;
    let alone = !unknown.any(|(known, position)| known == least && position != target);
    (alone && equation.span().contains(&least)).then_some(target)
}
