//! Parity as the sender's code.
//!
//! With a fixed shape, a `block` adds each packet to the sums of its `groups` as it passes. Under a
//! percentage, each batch gets masks by `design`, which are `sliding` wherever repair packets may
//! overlap. `wire` lays a finished sum out, and the `packetizer` sends it.

mod block;
mod design;
mod groups;
mod packetizer;
mod shift;
mod sliding;

use std::sync::Arc;

use block::ParityBlock;
use groups::MAX_STREAMS;
use packetizer::RepairPacketizer;
use sliding::SlidingParity;

use super::rules::ParityRules;
use super::{EncoderConfig, Signalling, Top};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::report::Grid;
use crate::codec::rtp::{Header, PacketId};
use crate::codec::send::{
    Batch, Code, EncodeContext, Grouping, Kept, Profile, Reach, Sharing, Source, Step,
};
use crate::codec::time::Nanos;
use crate::codec::{Scheme, limits};

/// The most that a format adds to the packets of one stream.
const MAX_HEADERS: usize = 32;

impl EncoderConfig {
    pub(in crate::codec) fn profile(&self) -> Profile {
        let grid =
            |(columns, rows, top)| Grid { columns, rows: if top == Top::Row { 0 } else { rows } };
        Profile {
            format: self.format.nick(),
            grid: self.code.as_grid().map(grid),
            overhead: 100.0 * self.code.repair_packets() as f64 / self.code.period() as f64,
            sharing: if self.multi_ssrc { Sharing::AllStreams } else { Sharing::OneStream },
            flow: self.flow,
            ssrc_rule: Some(self.format.ssrc_rule()),
            row_pt: self.row_pt,
            red_pt: self.carriage.red_pt(),
            sends_media: self.send_media,
            pacing: self.pacing,
            retransmit: self.retransmit,
        }
    }

    fn rules(&self) -> ParityRules<'_> {
        ParityRules::new(Some(self.format), self.carriage, Some(&self.zeroed))
    }
}

pub struct Encoder {
    config: Arc<EncoderConfig>,
    /// While blocks have a fixed shape, with the number under which its latest packet left.
    block: Option<ParityBlock>,
    last_seq: u16,
    sliding: SlidingParity,
    packetizer: RepairPacketizer,
}

impl Encoder {
    pub fn new(config: EncoderConfig) -> Self {
        let config = Arc::new(config);
        let packetizer = RepairPacketizer::new(config.clone());
        Self { config, block: None, last_seq: 0, sliding: SlidingParity::default(), packetizer }
    }

    fn close_block<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        if let Some(block) = self.block.take() {
            block.close(&mut self.packetizer, out);
            self.packetizer.send_waiting(true, out);
        }
    }

    /// Closing a block can change the number, where repair packets take theirs from the media's.
    fn id(&self, source: &Source) -> PacketId {
        PacketId { ssrc: source.fixed.ssrc, seq: self.packetizer.number(source) }
    }

    /// Sums a packet into the block of the fixed shape, and sends it with the repair that follows it.
    fn send_in_block<P: Packet>(&mut self, packet: P, source: &Source, out: &mut EncodeContext<P>) {
        let id = self.id(source);
        let follows = id.seq == self.last_seq.wrapping_add(1) && !self.config.multi_ssrc;
        let takes = |block: &mut ParityBlock| {
            !block.should_change_to(&self.config.code) && block.has_room(id, follows)
        };
        if !self.block.as_mut().is_some_and(takes) {
            self.close_block(out);
        }
        let (id, config) = (self.id(source), &*self.config);
        self.last_seq = id.seq;
        let block = self.block.get_or_insert_with(|| ParityBlock::new(config.code.clone(), config));
        block.begin_by(out.cx.now + out.cx.timing.closing());
        let is_due = packet.read(|bytes| {
            let protected = config.rules().protected(bytes, &Header::parse(bytes)?);
            Some(block.add(&protected, id, out.cx))
        });
        self.packetizer.send_media(packet, source, out);
        if is_due == Some(true) {
            block.write_due(&mut self.packetizer, out);
        }
        self.packetizer.send_waiting(block.is_at_boundary(), out);
    }

    /// Sums a batch that overlaps no other.
    fn encode_block<P: Packet>(&mut self, batch: Batch, out: &mut EncodeContext<P>) {
        let config = &*self.config;
        let code = design::for_block(config, batch.fresh, batch.repair);
        let mut block = ParityBlock::new(Arc::new(code), config);
        block.begin_by(batch.deadline);
        for kept in batch.packets {
            let Some(protected) = config.rules().of_copy(&kept.bytes) else { continue };
            if block.add(&protected, kept.fixed.id(), out.cx) {
                block.write_due(&mut self.packetizer, out);
            }
        }
    }
}

impl<P: Packet> Code<P> for Encoder {
    fn admit(&mut self, source: &Source, out: &mut EncodeContext<P>) -> Result<Grouping, Warning> {
        self.packetizer.prepare(source, out);
        let is_whole = self.config.code.levels().last().is_none_or(|level| level.end == usize::MAX);
        if is_whole && source.length + MAX_HEADERS >= limits::DATAGRAM {
            return Err(Warning::Unprotected(packetizer::TOO_LONG));
        }
        // A block that is open ends as it began.
        if !out.has_budget() || self.block.as_ref().is_some_and(|block| !block.is_at_boundary()) {
            return Ok(Grouping::Pattern);
        }
        self.close_block(out);
        let reach = Reach { packets: self.config.format.reach(), streams: MAX_STREAMS };
        Ok(if self.config.slides() { Grouping::Sliding(reach) } else { Grouping::Blocks(reach) })
    }

    /// Offsets cannot leave a number out.
    fn can_follow(&self, source: &Source) -> bool {
        source.step != Step::Gap || self.config.signalling != Signalling::Offsets
    }

    fn number(&self, source: &Source) -> u16 {
        self.packetizer.number(source)
    }

    fn send(
        &mut self,
        packet: P,
        source: &Source,
        grouping: Option<Grouping>,
        out: &mut EncodeContext<P>,
    ) {
        if grouping == Some(Grouping::Pattern) {
            return self.send_in_block(packet, source, out);
        }
        self.packetizer.send_media(packet, source, out);
        self.packetizer.send_waiting(false, out);
    }

    fn encode(&mut self, batch: Batch, out: &mut EncodeContext<P>) {
        let is_overdue = batch.deadline <= out.cx.now;
        match batch.grouping {
            _ if batch.repair == 0 => {}
            Grouping::Sliding(_) => self.sliding.encode(batch, &mut self.packetizer, out),
            _ => self.encode_block(batch, out),
        }
        if is_overdue {
            self.packetizer.flush(out);
        }
        self.packetizer.send_waiting(true, out);
    }

    /// Parity cannot make many packets of which any will do, so it sends the wanted ones in turn.
    fn answer(
        &mut self,
        run: &[&Kept],
        wanted: &[usize],
        count: usize,
        out: &mut EncodeContext<P>,
    ) {
        for &at in wanted.iter().cycle().take(count) {
            self.packetizer.send_again(run[at], out);
        }
    }

    fn deadline(&self) -> Option<Nanos> {
        let block = self.block.as_ref().and_then(ParityBlock::deadline);
        block.into_iter().chain(self.packetizer.deadline()).min()
    }

    fn handle_timeout(&mut self, out: &mut EncodeContext<P>) {
        let now = out.cx.now;
        let is_due = |deadline: Option<Nanos>| deadline.is_some_and(|deadline| deadline <= now);
        let closes = is_due(self.block.as_ref().and_then(ParityBlock::deadline));
        if closes {
            self.close_block(out);
        }
        if closes || is_due(self.packetizer.deadline()) {
            self.packetizer.flush(out);
        }
    }

    fn finish(&mut self, out: &mut EncodeContext<P>) {
        self.close_block(out);
        self.packetizer.finish(out);
    }

    fn forget(&mut self) {
        (self.block, self.sliding) = (None, SlidingParity::default());
        self.packetizer.forget();
    }

    fn has_renumbered(&self) -> bool {
        self.packetizer.has_renumbered()
    }

    /// A new shape, or new pads, can wait for the next block. Anything else changes what the open
    /// groups mean.
    fn can_continue(&self, scheme: &Scheme) -> bool {
        let (Scheme::ParityEncoder(new), old) = (scheme, &*self.config) else { return false };
        let mut same = new.clone();
        (same.code, same.flow.repair_pads) = (old.code.clone(), old.flow.repair_pads);
        (same.overlap, same.pacing) = (old.overlap, old.pacing);
        same == *old
    }

    fn configure(&mut self, scheme: &Scheme) {
        if let Scheme::ParityEncoder(config) = scheme
            && *config != *self.config
        {
            self.config = Arc::new(config.clone());
            self.packetizer.config = self.config.clone();
        }
    }
}
