//! The protection of one stream: when its blocks close, by their shape, by a budget or by time.

use std::sync::Arc;

use super::block::Block;
use super::carrier::{Carrier, Outlet};
use super::design::Design;
use super::round::MAX_STREAMS;
use super::sum::{Reading, Term};
use super::{Carriage, Code, EncoderConfig, Format, Signalling};
use crate::codec::context::{Arrival, Context};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::rtp::Header;
use crate::codec::send::{Budget, Frame, Rates, Step};
use crate::codec::time::Nanos;

/// Designed codes that an encoder remembers.
const MAX_DESIGNS: usize = 64;

/// The codes that have been designed for an encoder's streams.
#[derive(Default)]
pub struct Designs {
    known: Vec<((Design, usize, usize), Arc<Code>)>,
}

impl Designs {
    fn get(&mut self, config: &EncoderConfig, media: usize, repair: usize) -> Arc<Code> {
        let peels = config.format == Format::FlexDraft03 || config.carriage.shares_sequence();
        let design = match config.signalling {
            Signalling::Auto | Signalling::Mask if !peels => Design::Cyclic,
            _ => Design::Interleaved,
        };
        let key = (design, media, repair);
        if let Some((_, code)) = self.known.iter().find(|known| known.0 == key) {
            return code.clone();
        }
        if self.known.len() == MAX_DESIGNS {
            self.known.remove(0);
        }
        let code = Arc::new(Code::design(design, media, repair));
        self.known.push((key, code.clone()));
        code
    }
}

/// What has become of a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Added {
    /// It is in the block's sums.
    Summed,
    /// Likewise, and some of them have to be written now.
    Due,
    /// It is in the batch, or stays unprotected.
    Aside,
    /// It has ended the batch.
    Last,
}

pub struct Protection<P> {
    /// While blocks have a fixed shape.
    block: Option<Block>,
    /// While a budget shapes them. Their masks depend on their size, so the packets are held, by
    /// reference, until the block closes.
    batch: Vec<(P, Header)>,
    budget: Budget,
    carrier: Carrier,
    /// The number under which the latest packet left.
    last_seq: u16,
    /// When the batch, and what waits in the carrier, can wait no longer.
    batch_deadline: Nanos,
    carrier_deadline: Option<Nanos>,
    steady: bool,
}

impl<P> Default for Protection<P> {
    fn default() -> Self {
        Self {
            block: None,
            batch: Vec::new(),
            budget: Budget::default(),
            carrier: Carrier::default(),
            last_seq: 0,
            batch_deadline: 0,
            carrier_deadline: None,
            steady: false,
        }
    }
}

/// Whether media leaves as it came and is summed as it is, and repair packets never wait.
fn is_plain(config: &EncoderConfig) -> bool {
    config.carriage == Carriage::Separate
        && config.send_media
        && config.blanks.is_empty()
        && !(config.multi_ssrc || config.retransmit || config.format.is_broadcast())
}

#[inline(always)]
fn reading(config: &EncoderConfig) -> Reading<'_> {
    Reading::new(Some(config.format), config.carriage, Some(&config.blanks))
}

impl<P: Packet> Protection<P> {
    /// Takes a packet into the open block; [`Self::send`] must follow.
    #[inline(always)]
    pub fn add(
        &mut self,
        (packet, bytes): (&P, Bytes),
        header: &Header,
        (step, arrival): (Step, &Arrival),
        designs: &mut Designs,
        out: &mut Outlet<P>,
    ) -> Added {
        match step {
            Step::Old => {
                out.cx.stats.unprotected += 1;
                return Added::Aside;
            }
            Step::Restart => self.close(designs, out),
            _ => {}
        }
        self.carrier.prepare(header, step, out);
        // A block that is open ends as it began.
        if let Some(rates) = out.cx.rates
            && self.block.as_ref().is_none_or(Block::is_at_boundary)
        {
            let ends = self.hold(packet, header, (step, arrival), rates, designs, out);
            return if ends { Added::Last } else { Added::Aside };
        }
        let (ssrc, seq) = (header.fixed.ssrc, self.carrier.number(header.fixed.seq, step));
        self.make_room((ssrc, seq), designs, out);
        // Closing may have taken numbers for repair packets.
        let seq = self.carrier.number(header.fixed.seq, step);
        self.sum(&reading(out.config).term(bytes, header), (ssrc, seq), out.cx)
    }

    /// Whether the stream's next number has a place in the block, and leaves under that number.
    #[inline(always)]
    pub fn is_steady(&self) -> bool {
        self.steady
    }

    /// Takes the stream through [`Self::add`] again, for settings that have changed.
    pub fn unsettle(&mut self) {
        self.steady = false;
    }

    /// Takes the next packet of a steady stream, which the caller sends as it is.
    /// [`Self::follow_up`] must follow if repair packets are due.
    #[inline(always)]
    pub fn add_next(&mut self, bytes: Bytes, header: &Header, cx: &mut Context<P>) -> Added {
        self.carrier.advance(&header.fixed);
        self.sum(&Reading::PLAIN.term(bytes, header), (header.fixed.ssrc, header.fixed.seq), cx)
    }

    /// Sees to it that there is a block, of the current code if it can be, which can name a packet.
    #[inline(always)]
    fn make_room(&mut self, (ssrc, seq): (u32, u16), designs: &mut Designs, out: &mut Outlet<P>) {
        let config = out.config;
        let follows = seq == self.last_seq.wrapping_add(1) && !config.multi_ssrc;
        let stale = self.block.as_ref().is_none_or(|block| block.should_change_to(&config.code));
        if stale || !self.block.as_mut().is_some_and(|block| block.has_room((ssrc, seq), follows)) {
            self.close(designs, out);
            if stale {
                self.block = Some(Block::new(config.code.clone(), config));
            }
        }
    }

    #[inline(always)]
    fn sum(&mut self, term: &Term, id: (u32, u16), cx: &mut Context<P>) -> Added {
        let Some(block) = &mut self.block else { return Added::Aside };
        self.last_seq = id.1;
        block.keep_time(cx);
        if block.add(term, id, cx) { Added::Due } else { Added::Summed }
    }

    #[inline(never)]
    fn hold(
        &mut self,
        packet: &P,
        header: &Header,
        (step, arrival): (Step, &Arrival),
        rates: Rates,
        designs: &mut Designs,
        out: &mut Outlet<P>,
    ) -> bool {
        let key_frame = self.budget.classify(Frame::new(Some(&header.fixed), arrival));
        if key_frame || self.block.is_some() || !self.batch_has_room(header, step, out.config) {
            self.close(designs, out);
            self.block = None;
        }
        if self.batch.is_empty() {
            self.batch_deadline = out.cx.closing_time();
            out.cx.wake_at(self.batch_deadline);
        }
        let mut header = header.clone();
        header.fixed.seq = self.carrier.number(header.fixed.seq, step);
        self.batch.push((packet.clone(), header));
        self.budget.earn(rates) || self.batch.len() == out.config.format.reach()
    }

    fn batch_has_room(&self, header: &Header, step: Step, config: &EncoderConfig) -> bool {
        let (ssrc, seq) = (header.fixed.ssrc, self.carrier.number(header.fixed.seq, step));
        let held = self.batch.iter().map(|(_, header)| &header.fixed);
        match held.clone().find(|fixed| fixed.ssrc == ssrc) {
            Some(_) if config.signalling == Signalling::Offsets => step == Step::Next,
            Some(first) => usize::from(seq.wrapping_sub(first.seq)) < config.format.reach(),
            None => {
                let mut ssrcs: Vec<_> = held.map(|fixed| fixed.ssrc).collect();
                ssrcs.sort_unstable();
                ssrcs.dedup();
                ssrcs.len() < MAX_STREAMS
            }
        }
    }

    fn encode_batch(&mut self, designs: &mut Designs, out: &mut Outlet<P>) {
        if self.batch.is_empty() {
            return;
        }
        let (config, repair) = (out.config, self.budget.spend());
        if repair == 0 {
            out.cx.stats.unprotected += self.batch.len() as u64;
            return self.batch.clear();
        }
        let mut block = Block::new(designs.get(config, self.batch.len(), repair), config);
        for (packet, header) in self.batch.drain(..) {
            let id = (header.fixed.ssrc, header.fixed.seq);
            if packet.read(|bytes| block.add(&reading(config).term(bytes, &header), id, out.cx)) {
                block.write_due(&mut self.carrier, out);
            }
        }
    }

    /// Sends the packet that was just added, and the repair packets that follow it.
    #[inline(always)]
    pub fn send(
        &mut self,
        packet: P,
        header: &Header,
        (step, added): (Step, Added),
        designs: &mut Designs,
        out: &mut Outlet<P>,
    ) {
        self.carrier.pass(packet, header, step, out);
        self.follow_up(added, designs, out);
        if out.config.format.is_broadcast() {
            // Columns wait for the next matrix, unless the input stops.
            self.carrier_deadline = self.carrier_deadline.map(|_| out.cx.now + out.cx.window / 2);
        }
        self.steady = is_plain(out.config)
            && self.block.as_ref().is_some_and(|block| block.goes_on_with(&out.config.code))
            && !self.carrier.has_renumbered();
    }

    /// Sends the repair packets that follow the packet that has just left.
    #[inline(always)]
    pub fn follow_up(&mut self, added: Added, designs: &mut Designs, out: &mut Outlet<P>) {
        let block_ended = match (added, &mut self.block) {
            (Added::Summed, Some(block)) => block.is_at_boundary(),
            (Added::Due, Some(block)) => {
                block.write_due(&mut self.carrier, out);
                block.is_at_boundary()
            }
            (Added::Last, _) => {
                self.encode_batch(designs, out);
                true
            }
            _ => false,
        };
        self.settle(block_ended, out);
    }

    #[inline(always)]
    fn settle(&mut self, block_ended: bool, out: &mut Outlet<P>) {
        self.carrier.settle(block_ended, out);
        if self.carrier.is_idle() {
            self.carrier_deadline = None;
        } else if self.carrier_deadline.is_none() {
            let deadline = out.cx.now + out.cx.window / 2;
            self.carrier_deadline = Some(deadline);
            out.cx.wake_at(deadline);
        }
    }

    #[cold]
    fn close(&mut self, designs: &mut Designs, out: &mut Outlet<P>) {
        if let Some(block) = &mut self.block {
            block.close(&mut self.carrier, out);
        }
        self.encode_batch(designs, out);
        self.settle(true, out);
    }

    pub fn handle_timeout(&mut self, designs: &mut Designs, out: &mut Outlet<P>) {
        let batch = (!self.batch.is_empty()).then_some(self.batch_deadline);
        match self.block.as_ref().and_then(Block::deadline).or(batch) {
            Some(deadline) if deadline > out.cx.now => out.cx.wake_at(deadline),
            Some(_) => {
                self.close(designs, out);
                self.carrier_deadline = Some(out.cx.now);
            }
            None => {}
        }
        match self.carrier_deadline {
            Some(deadline) if deadline > out.cx.now => out.cx.wake_at(deadline),
            Some(_) => {
                self.carrier.flush(out);
                self.carrier_deadline = None;
            }
            None => {}
        }
    }

    /// Sends all that is pending.
    pub fn finish(&mut self, designs: &mut Designs, out: &mut Outlet<P>) {
        self.close(designs, out);
        self.carrier.finish(out);
    }

    /// As [`Self::finish`], before other settings take over.
    pub fn start_afresh(&mut self, designs: &mut Designs, out: &mut Outlet<P>) {
        self.finish(designs, out);
        self.block = None;
    }

    /// Drops all that is pending. The numbering goes on.
    pub fn forget(&mut self) {
        (self.block, self.budget, self.carrier_deadline) = (None, Budget::default(), None);
        self.batch.clear();
        self.carrier.forget();
        self.unsettle();
    }

    /// Whether forgetting the stream would lose no repair that can still be in time, and would not
    /// set its numbers back.
    pub fn is_idle(&self) -> bool {
        self.batch.is_empty() && self.carrier_deadline.is_none() && !self.carrier.has_renumbered()
    }

    /// The SSRC that the repair flow is named after.
    pub fn name(&self) -> Option<u32> {
        self.carrier.name()
    }
}
