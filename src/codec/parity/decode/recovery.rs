//! Recovers every packet that the parity equations determine.
//!
//! An equation that lacks one packet gives it at once, which may leave another equation with one.
//! That is called peeling. Where it stalls, elimination solves several equations together.

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::rebuild::{Extent, KnownMedia, ParitySum, Prefix, Rebuilt};
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::parity::rules::ParityRules;
use crate::codec::receive::{
    Eliminator, Equation, EquationId, EquationStore, Position, Recipe, RecoveredPacket,
    StampLearner, Streams, System,
};
use crate::codec::rtp::{self, Header, PayloadTypes};

pub const INCONSISTENT: Warning = Warning::Mismatch(
    "they do not add up with the media; check format, carriage and zero-extensions, and that \
     nothing changes the packets between encoder and decoder",
);

pub type ParityEquation<P> = Equation<ParitySum<P>>;

/// Where recovered packets go, and how to read the others.
pub struct DecodeContext<'a, P> {
    pub streams: &'a mut Streams<P>,
    pub stamps: &'a mut StampLearner,
    /// The rules but for their zeroed extensions, which are those of `stamps`.
    pub rules: ParityRules<'a>,
    /// No media packet has one of these.
    pub repair_pts: PayloadTypes,
    pub cx: &'a mut Context<P>,
}

pub struct ParityRecovery<P> {
    store: EquationStore<ParitySum<P>>,
    eliminator: Eliminator,
    /// The packets of which only the start has come back.
    prefixes: HashMap<Position, Prefix>,
    /// Equations that have changed and have to be looked at, and those of them that did not peel.
    changed: Vec<EquationId>,
    stalled: Vec<EquationId>,
    /// The sender has been seen to protect less than whole packets.
    uneven: bool,
}

impl<P> Default for ParityRecovery<P> {
    fn default() -> Self {
        Self {
            store: EquationStore::default(),
            eliminator: Eliminator::default(),
            prefixes: HashMap::default(),
            changed: Vec::new(),
            stalled: Vec::new(),
            uneven: false,
        }
    }
}

impl<P: Packet> ParityRecovery<P> {
    pub fn known<'a>(&'a self, decode: &'a DecodeContext<P>) -> KnownMedia<'a, P> {
        KnownMedia {
            streams: decode.streams,
            prefixes: &self.prefixes,
            rules: decode.rules.with(&decode.stamps.zeroed),
            stamps: decode.stamps,
        }
    }

    /// From now on, no sum is presumed to cover whole packets.
    pub fn stop_presuming(&mut self) {
        if !std::mem::replace(&mut self.uneven, true) {
            let presumed = self.store.sums_mut().filter(|sum| sum.extent == Extent::Presumed);
            presumed.for_each(|sum| sum.extent = Extent::Exact);
        }
    }

    /// Takes an equation that lacks at least one packet.
    pub fn add(&mut self, mut equation: ParityEquation<P>, decode: &mut DecodeContext<P>) {
        if self.uneven && equation.sum.extent == Extent::Presumed {
            equation.sum.extent = Extent::Exact;
        }
        self.changed.push(self.store.insert(equation, decode.cx));
        self.settle(decode);
    }

    /// A packet has come that equations may lack.
    pub fn arrived(&mut self, position: Position, decode: &mut DecodeContext<P>) {
        self.resolve(position);
        self.settle(decode);
    }

    fn resolve(&mut self, position: Position) {
        self.prefixes.remove(&position);
        self.changed.extend(self.store.resolve(&position));
    }

    pub fn expire(&mut self, cx: &mut Context<P>) {
        self.store.expire(cx);
        self.drop_unused_prefixes();
    }

    fn drop_unused_prefixes(&mut self) {
        self.prefixes.retain(|position, _| !self.store.lacking(position).is_empty());
    }

    fn settle(&mut self, decode: &mut DecodeContext<P>) {
        loop {
            while let Some(id) = self.changed.pop() {
                let Some(equation) = self.store.get(id) else { continue };
                if equation.unknowns.is_empty() {
                    self.store.remove(id);
                } else if let Some(target) = peel(equation, &self.known(decode)) {
                    self.apply(&Recipe { target, weights: smallvec![(id, 1)] }, decode);
                } else {
                    self.stalled.push(id);
                }
            }
            let Some(seed) = self.stalled.pop() else { break };
            for recipe in self.eliminate(seed, decode) {
                self.apply(&recipe, decode);
            }
        }
        decode.cx.oldest_equation = self.store.oldest();
        if self.prefixes.len() > 2 * self.store.unknowns() {
            self.drop_unused_prefixes();
        }
    }

    fn apply(&mut self, recipe: &Recipe, decode: &mut DecodeContext<P>) {
        let sums = recipe.ids().map(|id| Some(&self.store.get(id)?.sum));
        let Some(sums) = sums.collect::<Option<SmallVec<[_; 4]>>>() else { return };
        let rebuilt = self.known(decode).rebuild(recipe.target, &sums);
        drop(sums);
        match rebuilt {
            Rebuilt::Whole(packet) => {
                if self.deliver(recipe, packet, true, decode) {
                    return self.resolve(recipe.target);
                }
            }
            Rebuilt::Start(prefix) => {
                if decode.streams.delivery().partial {
                    self.deliver(recipe, prefix.clone(), false, decode);
                }
                self.prefixes.insert(recipe.target, prefix);
                return self.changed.extend(self.store.lacking(&recipe.target));
            }
            Rebuilt::Uneven => {
                self.stop_presuming();
                return self.changed.extend(recipe.ids());
            }
            // Its packets were given up long ago, and the newer equations still hold.
            Rebuilt::Expired => {
                self.store.remove(recipe.ids().min().unwrap_or_default());
                return self.changed.extend(recipe.ids());
            }
            Rebuilt::InDoubt => {
                recipe.ids().for_each(|id| self.store.remove(id));
                return decode.stamps.hold_back(decode.cx);
            }
            Rebuilt::Inconsistent => {}
        }
        for id in recipe.ids() {
            self.store.remove(id);
            decode.cx.reject(INCONSISTENT);
        }
    }

    /// Hands a rebuilt packet to its stream. Returns false unless it is well-formed media.
    fn deliver(
        &self,
        recipe: &Recipe,
        rebuilt: Prefix,
        whole: bool,
        decode: &mut DecodeContext<P>,
    ) -> bool {
        let Prefix { head, mut bytes } = rebuilt;
        let Some(id) = decode.streams.id(recipe.target) else { return false };
        let mut fixed = head.fixed(id.ssrc, id.seq);
        if !whole {
            // The padding went with the tail.
            fixed.flags &= !rtp::PADDING;
        }
        fixed.write(&mut bytes);
        let header = bytes.read(Header::parse).filter(|_| !decode.repair_pts.contains(fixed.pt));
        let Some(header) = header else { return false };
        let part = if whole { "" } else { "the start of " };
        debug!(
            decode.cx,
            "Rebuilt {part}{id} from repair packets {:?}",
            recipe.repair_seqs(&self.store)
        );
        let recovered = RecoveredPacket { packet: P::from_vec(bytes), header, head, whole };
        decode.streams.recover(recipe.target, recovered, decode.cx);
        true
    }

    /// What the equations around `seed` determine together.
    ///
    /// With uneven protection, each stretch of the packets has a system of its own: the equations
    /// that speak of it, over the packets of which it is not known yet.
    fn eliminate(&mut self, seed: EquationId, decode: &mut DecodeContext<P>) -> Vec<Recipe> {
        let system = self.eliminator.gather(&self.store, seed, self.uneven, decode.cx);
        let Some(system) = system.filter(|system| system.ids.len() > 1) else { return Vec::new() };
        self.stalled.retain(|id| !system.ids.contains(id));
        let known = |position: &Position| self.prefixes.get(position).map_or(0, Prefix::known);
        let mut places: Vec<_> = system.unknowns.iter().map(known).collect();
        places.sort_unstable();
        places.dedup();
        for place in places {
            let speaks = |id: &EquationId| {
                self.store.get(*id).is_some_and(|equation| equation.sum.span().contains(&place))
            };
            let stretch = System {
                ids: system.ids.iter().copied().filter(speaks).collect(),
                unknowns: system.unknowns.iter().copied().filter(|p| known(p) <= place).collect(),
            };
            let mut recipes = self.eliminator.solve(&self.store, &stretch);
            recipes.retain(|recipe| known(&recipe.target) == place);
            if !recipes.is_empty() {
                self.stalled.push(seed);
                return recipes;
            }
        }
        Vec::new()
    }
}

/// The packet that this equation alone says more about: the one of which least is known.
fn peel<P: Packet>(equation: &ParityEquation<P>, known: &KnownMedia<P>) -> Option<Position> {
    let mut unknowns = equation.positions().map(|position| (known.of(&position), position));
    let (least, target) = unknowns.clone().min()?;
    let alone = !unknowns.any(|(known, position)| known == least && position != target);
    (alone && equation.sum.span().contains(&least)).then_some(target)
}
