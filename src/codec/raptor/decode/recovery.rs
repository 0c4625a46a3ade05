//! Turns solved symbols into packets that can be believed.
//!
//! With the wrong T or MSBL the equations are wrong, yet they solve, and a sum of similar packets
//! can look like a packet. So until a repair symbol that was not needed has confirmed the
//! parameters, packets come out only if such a symbol confirms them, or if the repair packet
//! itself shows that the parameters are right.

use super::repair_set::{RepairSet, Solution, Workspace};
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::raptor::code::adu::{self, Adu, AduPlace};
use crate::codec::raptor::code::selection;
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::raptor::payload_id::RepairSymbols;
use crate::codec::raptor::{Fountain, Parameters};
use crate::codec::receive::{Exposure, StampLearner};
use crate::codec::rtp::extensions;

pub const MISMATCH: Warning = Warning::Mismatch(
    "they do not fit the media with these settings; check that scheme, symbol-size, kmax, \
     payload-id, repair-rtp, compat, flow-id, zero-extensions and pt are the encoder's",
);

/// So many blocks in a row that never come near to being solved are being misread.
const FRUITLESS: u32 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Proof {
    #[default]
    Unproven,
    Proven,
    Disproven,
}

/// What a decoder has of a block's packets.
pub trait BlockView<P: Packet> {
    /// The ESIs of the lost symbols, ascending.
    fn missing(&self) -> &[u32];

    fn adus(&self) -> impl Iterator<Item = Adu<'_, P>>;

    /// In schemes 5 and 6, the symbols that every packet takes.
    fn per_packet(&self) -> Option<u32>;

    /// The most symbols that a packet which is here takes.
    fn longest(&self) -> u32;

    /// Whether a packet can start at this ESI, as far as those that are here tell.
    fn starts_packet(&self, esi: u32) -> bool;

    /// Whether this can be the packet at that ESI.
    fn expects(&self, esi: u32, flow: u8, packet: &[u8]) -> bool;
}

/// A recovered packet.
pub struct Found<P> {
    pub esi: u32,
    pub flow: u8,
    pub packet: P,
}

/// The block's repair symbols are wrong, and have been counted.
pub struct Refuted;

#[derive(Default)]
pub struct Recovery {
    workspace: Workspace,
    proof: Proof,
    /// A repair packet has shown the parameters to be right.
    plausible: bool,
    /// The flow id has been shown to be the encoder's. That matters only where a packet of scheme 5 or 6
    /// takes several symbols: a wrong id then spoils a byte in each.
    flow_id_known: bool,
    flow_id_matters: bool,
    fruitless: u32,
}

impl Recovery {
    /// Looks at a repair packet for signs of its encoder's parameters.
    pub fn observe(&mut self, parameters: &Parameters, repair: &RepairSymbols) {
        // An id other than 0 has been told.
        self.flow_id_matters |=
            parameters.is_sequenced() && repair.count > 1 && parameters.flow_id == 0;
        if self.proof != Proof::Unproven {
            return;
        }
        let (k, esi) = (parameters.k(repair.id.sbl), repair.id.esi);
        // Repair ESIs start at MSBL, and a lower MSBL's do not get as far as being read.
        let kmax_fits = !parameters.is_padded()
            || parameters.kmax_from(k + 1).is_none_or(|next| esi < next)
            || parameters.fountain() == Fountain::Raptor && selection::is_candidate(k, esi);
        // Wrong GF(256) rows leave SSRC and sequence number right only once in 65,536 times.
        let checks_suffice =
            parameters.is_sequenced() && parameters.fountain() == Fountain::RaptorQ;
        self.plausible |= checks_suffice || kmax_fits;
    }

    /// Whether even a block that lost nothing is of use, to prove the parameters.
    pub fn wants_proof(&self) -> bool {
        self.proof != Proof::Proven || self.doubts_flow_id()
    }

    fn doubts_flow_id(&self) -> bool {
        self.flow_id_matters && !self.flow_id_known
    }

    /// Whether a packet may come out with no spare repair symbol to confirm it.
    pub fn is_trusted(&self) -> bool {
        self.proof == Proof::Proven || (self.proof == Proof::Unproven && self.plausible)
    }

    /// A complete block has given its repair symbol.
    pub fn confirm(&mut self) {
        self.proof = Proof::Proven;
    }

    /// Repair symbols have not added up. One bad packet does not undo a proof.
    pub fn doubt(&mut self) {
        self.proof = if self.proof == Proof::Proven { Proof::Unproven } else { Proof::Disproven };
    }

    /// The packets that can be recovered now.
    pub fn recover<P: Packet>(
        &mut self,
        set: &mut RepairSet<P>,
        sources: &impl BlockView<P>,
        cx: &mut Context<P>,
    ) -> Result<Vec<Found<P>>, Refuted> {
        if sources.missing().is_empty() {
            if self.wants_proof() && set.len() > 0 {
                let confirmed = set.confirms(0, sources.adus(), &mut self.workspace);
                self.judge(confirmed, set, cx)?;
                self.flow_id_known |= self.doubts_flow_id()
                    && !set.confirms(0, sources.adus().map(with_other_id), &mut self.workspace);
            }
            return Ok(Vec::new());
        }
        let needs_spare = !self.is_trusted();
        let Some(solution) =
            set.solve(sources.missing(), sources.adus(), needs_spare, &mut self.workspace)
        else {
            return Ok(Vec::new());
        };
        let Some(found) = split(&solution, set, sources) else {
            return self.judge(false, set, cx).map(|()| Vec::new());
        };
        // If a repair packet has more symbols than any packet takes, the encoder's T may be a
        // multiple of ours. Then only a packet's last symbol shows it.
        let room = (set.per_packet() as usize - 1) * set.shape.size;
        let is_short =
            |found: &Found<P>| ADU_HEADER + found.packet.read(|bytes| bytes.len()) <= room;
        if self.wants_proof()
            && solution.spare != Some(set.len() - 1)
            && set.per_packet() > sources.longest()
            && found.iter().all(is_short)
        {
            return Ok(Vec::new());
        }
        // F has come back as expected. That shows nothing if another id would come back just as well.
        if self.doubts_flow_id() && sources.adus().next().is_some() {
            let trial = set.solve(
                sources.missing(),
                sources.adus().map(with_other_id),
                false,
                &mut self.workspace,
            );
            let flow_at = |trial: &Solution, esi| {
                Some(trial.bytes[trial.esis.binary_search(&esi).ok()? * set.shape.size])
            };
            let conclusive = |trial: Solution| {
                found.iter().any(|found| flow_at(&trial, found.esi) != Some(found.flow ^ 1))
            };
            self.flow_id_known = trial.is_some_and(conclusive);
            // Over GF(256), a spare symbol will hardly fit both ids as well. It is checked below.
            let spare_tells = solution.spare.is_some() && set.shape.fountain == Fountain::RaptorQ;
            if !self.flow_id_known && !spare_tells {
                return Ok(Vec::new());
            }
        }
        if let Some(spare) = solution.spare.filter(|_| self.wants_proof()) {
            let adus = found.iter().map(|Found { esi, flow, packet }| Adu {
                place: AduPlace { esi: *esi, flow: *flow },
                packet,
            });
            let confirmed = set.confirms(spare, sources.adus().chain(adus), &mut self.workspace);
            self.judge(confirmed, set, cx)?;
        }
        self.fruitless = 0;
        Ok(found)
    }

    fn judge<P: Packet>(
        &mut self,
        confirmed: bool,
        set: &RepairSet<P>,
        cx: &mut Context<P>,
    ) -> Result<(), Refuted> {
        if confirmed {
            self.proof = Proof::Proven;
            return Ok(());
        }
        self.doubt();
        (0..set.packets()).for_each(|_| cx.reject(MISMATCH));
        Err(Refuted)
    }

    /// A block has left the window unsolved.
    pub fn give_up<P>(&mut self, cx: &mut Context<P>) {
        self.fruitless += 1;
        if self.fruitless == FRUITLESS && self.wants_proof() && cx.stats.recovered == 0 {
            cx.warn(MISMATCH);
        }
    }
}

fn with_other_id<P>(adu: Adu<P>) -> Adu<P> {
    Adu { place: AduPlace { flow: adu.place.flow ^ 1, ..adu.place }, ..adu }
}

/// Learns from the complete block `adus` which header extensions went into `set` as zero. Returns false
/// if no reading adds up.
pub fn learn_extensions<P: Packet>(
    stamps: &mut StampLearner,
    set: &RepairSet<P>,
    adus: &[Adu<P>],
) -> bool {
    let elements: Vec<_> =
        adus.iter().flat_map(|adu| adu.packet.read(extensions::in_packet)).collect();
    stamps.learn(&elements, |zeroed| {
        let copies: Vec<_> = adus.iter().map(|adu| zeroed.apply(adu.packet)).collect();
        let summed = adus
            .iter()
            .zip(&copies)
            .map(|(adu, copy)| Adu { packet: copy.as_ref().unwrap_or(adu.packet), ..*adu });
        vec![u8::from(!set.confirms(0, summed, &mut Workspace::default()))]
    })
}

/// Whether the packets `adus` may have extension values that did not go into the sums. Where a packet can
/// take several symbols, those would spoil any part of a rebuilt one.
pub fn is_exposed<'a, P: Packet>(
    stamps: &StampLearner,
    adus: impl Iterator<Item = Adu<'a, P>>,
) -> bool {
    let mut exposure = Exposure::default();
    if stamps.is_wary() {
        adus.for_each(|adu| adu.packet.read(|bytes| stamps.expose(bytes, &mut exposure)));
    }
    !exposure.is_clear()
}

/// The whole packets in a solution. `None` if one of them fails its checks.
fn split<P: Packet>(
    solution: &Solution,
    set: &RepairSet<P>,
    sources: &impl BlockView<P>,
) -> Option<Vec<Found<P>>> {
    let (size, sequenced) = (set.shape.size, set.shape.sequenced);
    let complete = solution.esis.len() == sources.missing().len();
    let (mut found, mut at, mut next) = (Vec::new(), 0, None);
    while let Some(&esi) = solution.esis.get(at) {
        let rest = &solution.bytes[at * size..];
        let run =
            |count: usize| solution.esis.get(at + count - 1) == Some(&(esi + count as u32 - 1));
        let starts =
            (next == Some(esi) || sources.starts_packet(esi)) && run(ADU_HEADER.div_ceil(size));
        let header = adu::read_header(rest, sequenced).filter(|_| starts);
        let symbols = header.map(|(_, length)| match sources.per_packet() {
            Some(symbols) => symbols as usize,
            None => (ADU_HEADER + length).div_ceil(size),
        });
        match header.zip(symbols.filter(|&symbols| run(symbols))) {
            Some(((flow, length), symbols)) => {
                let packet = adu::extract(&rest[..symbols * size], length);
                let packet =
                    P::from_vec(packet.filter(|packet| sources.expects(esi, flow, packet))?);
                found.push(Found { esi, flow, packet });
                (at, next) = (at + symbols, Some(esi + symbols as u32));
            }
            None if complete => return None,
            None => at += 1,
        }
    }
    Some(found)
}
