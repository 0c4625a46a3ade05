//! Schemes 5 and 6 as a receiver's code: a block is a run of sequence numbers.
//!
//! A repair packet of a short block with one symbol a packet is a sum like any other, and such blocks
//! may overlap. Other blocks are solved one by one in `pending`, and so are all while it is in doubt
//! that the settings are the encoder's.

use smallvec::smallvec;

use super::Few;
use super::pending::PendingBlocks;
use super::recovery::{MISMATCH, Recovery};
use super::sum::{self, SymbolSum};
use crate::codec::Scheme;
use crate::codec::context::Context;
use crate::codec::math::gf256;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::raptor::payload_id::RepairSymbols;
use crate::codec::raptor::{DecoderConfig, Parameters, check};
use crate::codec::receive::{
    Claim, Code, Combination, Content, Delivery, Intake, Media, Placing, Position, Rebuilt,
    Streams, Unusable,
};
use crate::codec::rtp::{PacketId, PayloadTypes, RecoveryFields, SsrcRule};

/// Longer blocks are solved alone, in one pass for all their losses.
const MAX_SPAN: u32 = 128;

pub struct Decoder<P> {
    config: DecoderConfig,
    recovery: Recovery,
    pending: PendingBlocks<P>,
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        Self { config, recovery: Recovery::default(), pending: PendingBlocks::default() }
    }
}

impl<P: Packet> Code<P> for Decoder<P> {
    type Sum = SymbolSum<P>;

    fn intake(&self) -> Intake {
        let DecoderConfig { parameters, pts, ordered, ref extensions } = self.config;
        Intake {
            delivery: Delivery { ordered, ..Delivery::default() },
            repair_pts: if parameters.repair_rtp { pts } else { PayloadTypes::default() },
            repair_is_rtp: parameters.repair_rtp,
            extensions: extensions.clone(),
            ..Intake::default()
        }
    }

    fn reconfigure(&mut self, scheme: &Scheme) -> bool {
        let Scheme::RaptorDecoder(config) = scheme else { return false };
        if config.parameters != self.config.parameters {
            *self = Self::new(config.clone());
        }
        self.config = config.clone();
        config.parameters.is_sequenced()
    }

    fn reads(&self, format: &str) -> bool {
        format == "raptor" || (format == "rtpfec" && self.config.parameters.symbol_size == 0)
    }

    fn read(
        &mut self,
        packet: &P,
        placing: &mut Placing<P>,
    ) -> Result<Content<Self::Sum>, Unusable> {
        let parameters = &self.config.parameters;
        let (repair, check) = packet.read(|bytes| {
            let check = placing.header.and_then(|header| check::read(bytes, &header));
            (RepairSymbols::read(parameters, bytes), check)
        });
        let repair = repair.ok_or(Unusable::Mismatch(MISMATCH))?;
        let (seq, span) = (repair.id.block, (repair.id.sbl / repair.count) as usize);
        let claim = Claim { ssrc_rule: SsrcRule::Own, base: seq, span, ssrc_is_summed: true };
        let Some(ssrc) = placing.owner(packet, claim) else { return Ok(Content::nothing()) };
        log_packet!(
            placing.cx,
            "A repair packet covers {span} packets from {}",
            PacketId { ssrc, seq }
        );
        let is_short = repair.count == 1 && repair.id.sbl <= MAX_SPAN;
        let check = check.filter(|_| is_short);
        let base = placing.place(ssrc, (seq, span), check.is_some())?;
        placing.describe(ssrc, if check.is_some() { "rtpfec" } else { "raptor" }, None);

        let shape = Shape::new(parameters, repair.id.sbl, repair.size);
        self.recovery.observe(parameters, &repair);
        if !is_short || (check.is_none() && !self.recovery.is_trusted()) {
            self.pending.add(
                (base, span),
                shape,
                (packet, &repair),
                placing.streams,
                placing.cx,
            )?;
            return Ok(Content::nothing());
        }
        let row = shape.rows().and_then(|rows| rows.row(repair.id.esi));
        Ok(Content::Sums(smallvec![SymbolSum {
            packet: packet.clone(),
            number: repair.header.map_or(repair.id.esi as u16, |header| header.seq),
            symbol: repair.start..repair.start + repair.size,
            row: row.ok_or(Unusable::Mismatch(MISMATCH))?,
            check,
            base,
            span,
        }]))
    }

    fn rebuild(
        &mut self,
        target: Position,
        combination: &Combination<Self::Sum>,
        media: Media<P>,
    ) -> Rebuilt {
        sum::rebuild(target, combination, media)
    }

    fn residue(
        &self,
        combination: &Combination<Self::Sum>,
        length: usize,
        media: Media<P>,
    ) -> Option<Vec<u8>> {
        sum::residue(combination, length, media)
    }

    fn judge(&mut self, adds_up: bool) -> Warning {
        self.recovery.hear(adds_up);
        MISMATCH
    }

    fn solve_alone(
        &mut self,
        arrived: &[Position],
        streams: &mut Streams<P>,
        cx: &mut Context<P>,
    ) -> Few<(Position, P)> {
        self.pending.note(arrived);
        self.pending.solve(&mut self.recovery, self.config.parameters.flow_id, streams, cx)
    }

    fn expire(&mut self, streams: &mut Streams<P>, cx: &mut Context<P>) {
        self.pending.expire(&mut self.recovery, streams, cx);
    }
}

/// `rtpfec` or `raptor`, if a repair packet is one of theirs with the default settings: the timestamps in
/// the `head`s of the packets that it names have to add up.
pub fn format_that_fits(
    packet: &[u8],
    ssrc: u32,
    head: impl Fn(PacketId) -> Option<RecoveryFields>,
) -> Option<&'static str> {
    const TIMESTAMP: usize = ADU_HEADER + 4;
    let parameters = Parameters { symbol_size: 0, ..Parameters::new(6) };
    let repair = RepairSymbols::read(&parameters, Bytes::one(packet))?;
    if check::read(Bytes::one(packet), &repair.header?).is_some() {
        return Some("rtpfec");
    }
    // The rows are costly to make, and any bytes may look like a payload ID.
    let seqs = (0..repair.id.sbl as u16).map(|offset| repair.id.block.wrapping_add(offset));
    let heads = seqs.map(|seq| head(PacketId { ssrc, seq })).collect::<Option<Vec<_>>>();
    let heads =
        heads.filter(|_| repair.id.sbl <= MAX_SPAN && repair.id.esi < 2 * parameters.kmax)?;
    let row = Shape::new(&parameters, repair.id.sbl, repair.size).rows()?.row(repair.id.esi)?;
    let mut sum: [u8; 4] = Bytes::one(packet).array(repair.start + TIMESTAMP)?;
    for (head, &factor) in heads.iter().zip(&*row) {
        gf256::add_product(&mut sum, factor, &head.timestamp().to_be_bytes());
    }
    (sum == [0; 4] && heads.iter().any(|head| head.timestamp() != 0)).then_some("raptor")
}
