//! Turns solved symbols into packets that can be believed.
//!
//! With the wrong T or MSBL the equations are wrong, yet they solve, and a sum of similar packets
//! can look like a packet. So until a repair symbol that was not needed has confirmed the
//! parameters, packets come out only if such a symbol confirms them, or if the repair packet
//! itself shows that the parameters are right.

use super::repair_set::{RepairSet, Solution, Workspace};
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::raptor::code::adu::{self, Adu, AduPlace};
use crate::codec::raptor::code::selection;
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::raptor::payload_id::RepairSymbols;
use crate::codec::raptor::{Fountain, Parameters};
use crate::codec::receive::{Marks, Stamping, Verdict};
use crate::codec::rtp::extensions::ZeroedExtensions;
use crate::codec::rtp::{Header, PacketId};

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
pub struct Block<'a> {
    pub adus: Vec<Adu<'a>>,
    /// The ESIs of the lost symbols, ascending.
    pub missing: Vec<u32>,
    /// The most symbols that a packet which is here takes.
    longest: u32,
    /// In schemes 5 and 6, its first packet and its flow. Every packet takes `longest` symbols there.
    sequence: Option<(PacketId, u8)>,
}

impl Block<'_> {
    pub fn new(longest: u32, sequence: Option<(PacketId, u8)>) -> Self {
        Self { adus: Vec::new(), missing: Vec::new(), longest, sequence }
    }

    fn adus(&self) -> impl Iterator<Item = Adu<'_>> {
        self.adus.iter().copied()
    }

    /// Works on the block as it went into the sums.
    fn summed<R>(&self, zeroed: &ZeroedExtensions, work: impl FnOnce(&Block) -> R) -> R {
        if zeroed.is_empty() {
            return work(self);
        }
        let copies: Vec<_> = self.adus.iter().map(|adu| zeroed.apply(adu.packet)).collect();
        let adus = self.adus.iter().zip(&copies);
        let adus = adus.map(|(adu, copy)| Adu { packet: copy, ..*adu });
        work(&Block { adus: adus.collect(), missing: self.missing.clone(), ..*self })
    }

    /// Whether a packet can start at this ESI, as far as those that are here tell.
    fn starts_packet(&self, esi: u32) -> bool {
        match self.sequence {
            Some(_) => esi.is_multiple_of(self.longest),
            None => esi == 0 || self.missing.binary_search(&(esi - 1)).is_err(),
        }
    }

    /// Whether this can be the packet at that ESI.
    fn expects(&self, esi: u32, flow: u8, packet: &[u8]) -> bool {
        self.sequence.is_none_or(|(first, own_flow)| {
            let id = PacketId { seq: first.seq.wrapping_add((esi / self.longest) as u16), ..first };
            (self.longest == 1 || flow == own_flow)
                && Header::parse(Bytes::one(packet)).is_some_and(|header| header.fixed.id() == id)
        })
    }
}

/// A recovered packet.
pub struct Found {
    pub esi: u32,
    pub flow: u8,
    pub packet: Vec<u8>,
}

impl Found {
    fn adu(&self) -> Adu<'_> {
        Adu { place: AduPlace { esi: self.esi, flow: self.flow }, packet: &self.packet }
    }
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

    /// Whether even a block that lost nothing is of use, to test what is believed.
    pub fn wants_test(&self, stamping: &Stamping) -> bool {
        self.wants_proof() || stamping.has_extensions
    }

    fn wants_proof(&self) -> bool {
        self.proof != Proof::Proven || self.doubts_flow_id()
    }

    fn doubts_flow_id(&self) -> bool {
        self.flow_id_matters && !self.flow_id_known
    }

    /// Whether a packet may come out with no spare repair symbol to confirm it.
    pub fn is_trusted(&self) -> bool {
        self.proof == Proof::Proven || (self.proof == Proof::Unproven && self.plausible)
    }

    /// The receiver has tested sums. Once they have added up, it guards against those that do not.
    pub fn hear(&mut self, adds_up: bool) {
        self.proof =
            if adds_up || self.proof == Proof::Proven { Proof::Proven } else { Proof::Disproven };
    }

    /// The packets that can be recovered now. `None` while a header extension is in doubt: where a packet
    /// can take several symbols, that could spoil any part of it.
    pub fn attempt<P: Packet>(
        &mut self,
        set: &mut RepairSet<P>,
        block: &Block,
        stamping: &mut Stamping,
        cx: &mut Context<P>,
    ) -> Result<Option<Vec<Found>>, Refuted> {
        if stamping.has_extensions {
            let (mut marks, beliefs) = (Marks::default(), std::slice::from_mut(stamping));
            block.adus.iter().for_each(|adu| marks.add(0, adu.packet));
            let wants_test = block.missing.is_empty() || marks.are_in_doubt(beliefs, cx.now);
            if wants_test && self.adds_up(set, block).is_some() {
                let verdict = marks.test(beliefs, (false, cx.now), |tried| {
                    block.summed(&tried[0].zeroed, |block| self.adds_up(set, block))?.then(Vec::new)
                });
                match verdict {
                    Verdict::Refutes => cx.warn(MISMATCH),
                    Verdict::Corrects { changed: true } => cx.warn(Warning::Restamped),
                    _ => {}
                }
            }
            if !block.missing.is_empty() && marks.are_in_doubt(beliefs, cx.now) {
                return Ok(None);
            } else if !block.missing.is_empty() && !marks.noise(beliefs, None).is_empty() {
                stamping.hold_back(cx);
                return Err(Refuted);
            }
        }
        block.summed(&stamping.zeroed, |block| self.recover(set, block, cx)).map(Some)
    }

    /// Whether a repair symbol that is not needed fits the block. `None` if there is none.
    fn adds_up<P: Packet>(&mut self, set: &mut RepairSet<P>, block: &Block) -> Option<bool> {
        if block.missing.is_empty() {
            return Some(set.confirms(0, block.adus(), &mut self.workspace));
        }
        let solution = set.solve(&block.missing, block.adus(), true, &mut self.workspace)?;
        let Some(found) = split(&solution, set, block) else { return Some(false) };
        let adus = block.adus().chain(found.iter().map(Found::adu));
        Some(set.confirms(solution.spare?, adus, &mut self.workspace))
    }

    fn recover<P: Packet>(
        &mut self,
        set: &mut RepairSet<P>,
        block: &Block,
        cx: &mut Context<P>,
    ) -> Result<Vec<Found>, Refuted> {
        if block.missing.is_empty() {
            if self.wants_proof() && set.len() > 0 {
                let confirmed = set.confirms(0, block.adus(), &mut self.workspace);
                self.judge(confirmed, set, cx)?;
                self.flow_id_known |= self.doubts_flow_id()
                    && !set.confirms(0, block.adus().map(with_other_id), &mut self.workspace);
            }
            return Ok(Vec::new());
        }
        let needs_spare = !self.is_trusted();
        let Some(solution) =
            set.solve(&block.missing, block.adus(), needs_spare, &mut self.workspace)
        else {
            return Ok(Vec::new());
        };
        let Some(found) = split(&solution, set, block) else {
            return self.judge(false, set, cx).map(|()| Vec::new());
        };
        // If a repair packet has more symbols than any packet takes, the encoder's T may be a
        // multiple of ours. Then only a packet's last symbol shows it.
        let room = (set.per_packet() as usize - 1) * set.shape.size;
        let is_short = |found: &Found| ADU_HEADER + found.packet.len() <= room;
        if self.wants_proof()
            && solution.spare != Some(set.len() - 1)
            && set.per_packet() > block.longest
            && found.iter().all(is_short)
        {
            return Ok(Vec::new());
        }
        // F has come back as expected. That shows nothing if another id would come back just as well.
        if self.doubts_flow_id() && block.adus().next().is_some() {
            let trial = set.solve(
                &block.missing,
                block.adus().map(with_other_id),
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
            let adus = found.iter().map(Found::adu);
            let confirmed = set.confirms(spare, block.adus().chain(adus), &mut self.workspace);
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
        // One bad packet does not undo a proof.
        self.proof = if self.proof == Proof::Proven { Proof::Unproven } else { Proof::Disproven };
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

fn with_other_id(adu: Adu) -> Adu {
    Adu { place: AduPlace { flow: adu.place.flow ^ 1, ..adu.place }, ..adu }
}

/// The whole packets in a solution. `None` if one of them fails its checks.
fn split<P: Packet>(solution: &Solution, set: &RepairSet<P>, block: &Block) -> Option<Vec<Found>> {
    let (size, sequenced) = (set.shape.size, set.shape.sequenced);
    let complete = solution.esis.len() == block.missing.len();
    let (mut found, mut at, mut next) = (Vec::new(), 0, None);
    while let Some(&esi) = solution.esis.get(at) {
        let rest = &solution.bytes[at * size..];
        let run =
            |count: usize| solution.esis.get(at + count - 1) == Some(&(esi + count as u32 - 1));
        let starts =
            (next == Some(esi) || block.starts_packet(esi)) && run(ADU_HEADER.div_ceil(size));
        let header = adu::read_header(rest, sequenced).filter(|_| starts);
        let symbols = header.map(|(_, length)| match block.sequence {
            Some(_) => block.longest as usize,
            None => (ADU_HEADER + length).div_ceil(size),
        });
        match header.zip(symbols.filter(|&symbols| run(symbols))) {
            Some(((flow, length), symbols)) => {
                let packet = adu::extract(&rest[..symbols * size], length);
                let packet = packet.filter(|packet| block.expects(esi, flow, packet))?;
                found.push(Found { esi, flow, packet });
                (at, next) = (at + symbols, Some(esi + symbols as u32));
            }
            None if complete => return None,
            None => at += 1,
        }
    }
    Some(found)
}
