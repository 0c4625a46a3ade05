//! The protection of one stream: when its blocks close, by their shape, by a budget or by time.

use super::block::ParityBlock;
use super::context::EncodeContext;
use super::groups::MAX_STREAMS;
use super::packetizer::RepairPacketizer;
use super::sliding::SlidingParity;
use crate::codec::packet::Packet;
use crate::codec::parity::{EncoderConfig, Signalling};
use crate::codec::rtp::{Header, PacketId};
use crate::codec::send::{Budget, Frame, Rates, SourcePacket, Step};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// What has become of a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Added {
    /// It is in the block's sums.
    Summed,
    /// Likewise, and some of them have to be written now.
    Due,
    /// It is in the batch or the sliding window, or stays unprotected.
    Aside,
    /// Likewise, and their repair packets are due.
    Last,
}

pub struct ParityProtection<P> {
    /// While blocks have a fixed shape.
    block: Option<ParityBlock>,
    /// While a budget shapes them. Their masks depend on their size, so the packets are held, by
    /// reference, until the block closes.
    batch: Vec<(P, Header)>,
    budget: Budget,
    /// While a budget shapes them and they overlap.
    sliding: SlidingParity,
    pub packetizer: RepairPacketizer,
    /// The number under which the latest packet left.
    last_seq: u16,
    /// When the batch can wait no longer.
    batch_deadline: Nanos,
}

impl<P> Default for ParityProtection<P> {
    fn default() -> Self {
        Self {
            block: None,
            batch: Vec::new(),
            budget: Budget::default(),
            sliding: SlidingParity::default(),
            packetizer: RepairPacketizer::default(),
            last_seq: 0,
            batch_deadline: 0,
        }
    }
}

impl<P: Packet> ParityProtection<P> {
    /// Takes a packet into the open block. The caller sends it, and then calls
    /// [`Self::send_repair`].
    pub fn add(&mut self, source: &SourcePacket<P>, out: &mut EncodeContext<P>) -> Added {
        match source.step {
            Step::Old => {
                out.cx.stats.unprotected += 1;
                return Added::Aside;
            }
            Step::Restart => self.restart(out),
            _ => self.packetizer.prepare(source, out),
        }
        // A block that is open ends as it began.
        let rates =
            out.cx.rates.filter(|_| self.block.as_ref().is_none_or(ParityBlock::is_at_boundary));
        if let Some(rates) = rates.filter(|_| out.config.slides() && self.batch.is_empty()) {
            if let Some(mut block) = self.block.take() {
                block.close(&mut self.packetizer, out);
            }
            let due = self.sliding.add(source, rates, &mut self.packetizer, out);
            return if due { Added::Last } else { Added::Aside };
        }
        if !self.sliding.window.is_empty() {
            self.sliding.close(&mut self.packetizer, out);
            self.sliding.window.clear();
        }
        match rates {
            Some(rates) => self.add_to_batch(source, rates, out),
            None => self.add_to_block(source, out),
        }
    }

    fn restart(&mut self, out: &mut EncodeContext<P>) {
        self.close(out);
        self.sliding.window.clear();
        self.packetizer.restart(out);
    }

    /// The SSRC and the number under which a packet leaves. Closing a block can change the number,
    /// where repair packets take theirs from the media's sequence.
    fn id(&self, source: &SourcePacket<P>) -> PacketId {
        let fixed = &source.header.fixed;
        PacketId { ssrc: fixed.ssrc, seq: self.packetizer.number(fixed.seq, source.step) }
    }

    fn add_to_block(&mut self, source: &SourcePacket<P>, out: &mut EncodeContext<P>) -> Added {
        let (config, mut id) = (out.config, self.id(source));
        let follows = id.seq == self.last_seq.wrapping_add(1) && !config.multi_ssrc;
        let stale = self.block.as_ref().is_none_or(|block| block.should_change_to(&config.code));
        if stale || !self.block.as_mut().is_some_and(|block| block.has_room(id, follows)) {
            self.close(out);
            self.block.take_if(|_| stale);
            id = self.id(source);
        }
        self.last_seq = id.seq;
        let block = self.block.get_or_insert_with(|| ParityBlock::new(config.code.clone(), config));
        block.keep_time(out.cx);
        let protected = out.rules().protected(source.bytes, source.header);
        if block.add(&protected, id, out.cx) { Added::Due } else { Added::Summed }
    }

    fn add_to_batch(
        &mut self,
        source: &SourcePacket<P>,
        rates: Rates,
        out: &mut EncodeContext<P>,
    ) -> Added {
        let key_frame =
            self.budget.classify(Frame::new(Some(&source.header.fixed), source.arrival));
        if key_frame || self.block.is_some() || !self.batch_has_room(source, out.config) {
            self.close(out);
            self.block = None;
        }
        if self.batch.is_empty() {
            self.batch_deadline = out.cx.now + out.cx.timing.closing();
            out.cx.wake_at(Timer::Close, self.batch_deadline);
        }
        let mut header = source.header.clone();
        header.fixed.seq = self.id(source).seq;
        self.batch.push((source.packet.clone(), header));
        let ends = self.budget.earn(rates) || self.batch.len() == out.config.format.reach();
        if ends { Added::Last } else { Added::Aside }
    }

    fn batch_has_room(&self, source: &SourcePacket<P>, config: &EncoderConfig) -> bool {
        let PacketId { ssrc, seq } = self.id(source);
        let held = self.batch.iter().map(|(_, header)| &header.fixed);
        match held.clone().find(|fixed| fixed.ssrc == ssrc) {
            Some(_) if config.signalling == Signalling::Offsets => source.step == Step::Next,
            Some(first) => usize::from(seq.wrapping_sub(first.seq)) < config.format.reach(),
            None => {
                let mut ssrcs: Vec<_> = held.map(|fixed| fixed.ssrc).collect();
                ssrcs.sort_unstable();
                ssrcs.dedup();
                ssrcs.len() < MAX_STREAMS
            }
        }
    }

    fn encode_batch(&mut self, out: &mut EncodeContext<P>) {
        if self.batch.is_empty() {
            return;
        }
        let (config, repair) = (out.config, self.budget.spend());
        if repair == 0 {
            out.cx.stats.unprotected += self.batch.len() as u64;
            return self.batch.clear();
        }
        let code = out.shared.designs.get(config, self.batch.len(), repair);
        let mut block = ParityBlock::new(code, config).with_deadline(self.batch_deadline);
        for (packet, header) in self.batch.drain(..) {
            let (rules, id) = (out.rules(), header.fixed.id());
            if packet.read(|bytes| block.add(&rules.protected(bytes, &header), id, out.cx)) {
                block.write_due(&mut self.packetizer, out);
            }
        }
    }

    /// Sends the repair packets that follow the media packet that has just left.
    pub fn send_repair(&mut self, added: Added, out: &mut EncodeContext<P>) {
        let block_ended = match (added, &mut self.block) {
            (Added::Summed, Some(block)) => block.is_at_boundary(),
            (Added::Due, Some(block)) => {
                block.write_due(&mut self.packetizer, out);
                block.is_at_boundary()
            }
            (Added::Last, _) => {
                self.encode_batch(out);
                self.sliding.close(&mut self.packetizer, out);
                true
            }
            _ => false,
        };
        self.packetizer.send_waiting(block_ended, out);
    }

    fn close(&mut self, out: &mut EncodeContext<P>) {
        if let Some(block) = &mut self.block {
            block.close(&mut self.packetizer, out);
        }
        self.encode_batch(out);
        self.sliding.close(&mut self.packetizer, out);
        self.packetizer.send_waiting(true, out);
    }

    pub fn handle_timeout(&mut self, out: &mut EncodeContext<P>) {
        let batch = (!self.batch.is_empty()).then_some(self.batch_deadline);
        match self
            .block
            .as_ref()
            .and_then(ParityBlock::deadline)
            .or(batch)
            .or(self.sliding.window.deadline())
        {
            Some(deadline) if deadline > out.cx.now => out.cx.wake_at(Timer::Close, deadline),
            Some(_) => {
                self.close(out);
                self.packetizer.flush(out);
            }
            None => {}
        }
        self.packetizer.handle_timeout(out);
    }

    /// Sends all that is pending.
    pub fn finish(&mut self, out: &mut EncodeContext<P>) {
        self.close(out);
        self.sliding.window.clear();
        self.packetizer.finish(out);
    }

    /// As [`Self::finish`], before other settings take over.
    pub fn start_afresh(&mut self, out: &mut EncodeContext<P>) {
        self.finish(out);
        self.block = None;
    }

    /// Drops all that is pending. The numbering goes on.
    pub fn forget(&mut self) {
        (self.block, self.budget) = (None, Budget::default());
        self.batch.clear();
        self.sliding = SlidingParity::default();
        self.packetizer.forget();
    }

    /// Whether forgetting the stream would lose no repair that can still be in time, and would not
    /// set its numbers back.
    pub fn is_idle(&self) -> bool {
        self.batch.is_empty()
            && self.sliding.window.deadline().is_none()
            && self.packetizer.can_be_forgotten()
    }
}
