//! The protection of one stream: when its blocks close, by their shape, by a budget or by time.

use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::block::{Block, Layout, MAX_STREAMS, Written};
use super::carrier::{Carrier, Outlet};
use super::design::Design;
use super::sum::Reading;
use super::{Code, EncoderConfig, Format, Signalling};
use crate::codec::context::Arrival;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::rarely;
use crate::codec::rtp::Header;
use crate::codec::send::{Budget, Frame, Rates, Step};
use crate::codec::time::Nanos;

/// Designed codes that an encoder remembers.
const MAX_DESIGNS: usize = 64;

/// What the streams of an encoder use in turn.
#[derive(Default)]
pub struct Tools {
    written: VecDeque<Written>,
    designs: Vec<((Design, usize, usize), Arc<Code>)>,
}

impl Tools {
    fn design(&mut self, config: &EncoderConfig, media: usize, repair: usize) -> Arc<Code> {
        let peels = config.format == Format::FlexDraft03 || config.carriage.shares_sequence();
        let design = match config.signalling {
            Signalling::Auto | Signalling::Mask if !peels => Design::Cyclic,
            _ => Design::Interleaved,
        };
        let key = (design, media, repair);
        if let Some((_, code)) = self.designs.iter().find(|known| known.0 == key) {
            return code.clone();
        }
        if self.designs.len() == MAX_DESIGNS {
            self.designs.remove(0);
        }
        let code = Arc::new(Code::design(design, media, repair));
        self.designs.push((key, code.clone()));
        code
    }
}

/// A packet that has been added, and has yet to be sent.
pub struct Sequel {
    pub header: Header,
    pub step: Step,
    pub added: Added,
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
    /// It has ended the batch, whose repair packets are written.
    Encoded,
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
        }
    }
}

fn layout(config: &EncoderConfig) -> Layout {
    Layout { format: config.format, signalling: config.signalling }
}

#[inline(always)]
fn reading(config: &EncoderConfig) -> Reading<'_> {
    Reading::new(Some(config.format), config.carriage, Some(&config.blanks))
}

impl<P: Packet> Protection<P> {
    /// Takes a packet into the open block; [`Self::send`] must follow, unless it
    /// [`Self::lets_pass`].
    #[inline(always)]
    pub fn add(
        &mut self,
        (packet, bytes): (&P, Bytes),
        header: &Header,
        (step, arrival): (Step, &Arrival),
        tools: &mut Tools,
        out: &mut Outlet<P>,
    ) -> Added {
        let seq = self.carrier.number(header.fixed.seq, Step::Next);
        let fits = step == Step::Next
            && self.follows(seq, out.config)
            && !self.carrier.is_overdue()
            && self.block.as_ref().is_some_and(Block::expects_next);
        if fits {
            self.last_seq = seq;
        } else if let Break(added) =
            self.prepare(packet, header.clone(), (step, arrival), tools, out)
        {
            return added;
        }
        let (term, id) =
            (reading(out.config).term(bytes, header), (header.fixed.ssrc, self.last_seq));
        let Some(block) = &mut self.block else { return Added::Aside };
        match block.add(&term, id, &mut out.cx.stats) {
            true => Added::Due,
            false => Added::Summed,
        }
    }

    #[inline(always)]
    fn follows(&self, seq: u16, config: &EncoderConfig) -> bool {
        seq == self.last_seq.wrapping_add(1) && !config.multi_ssrc
    }

    /// Gets a block ready for a packet, or breaks with the result of [`Self::add`] if it joins none.
    #[inline(never)]
    fn prepare(
        &mut self,
        packet: &P,
        header: Header,
        (step, arrival): (Step, &Arrival),
        tools: &mut Tools,
        out: &mut Outlet<P>,
    ) -> ControlFlow<Added> {
        if step == Step::Old {
            rarely();
            out.cx.stats.unprotected += 1;
            return Break(Added::Aside);
        }
        if step == Step::Restart {
            self.close(tools, out);
        }
        self.carrier.prepare(&header, step, out);
        // A block that is open ends as it began.
        if let Some(rates) = out.cx.rates
            && self.block.as_ref().is_none_or(Block::is_at_boundary)
        {
            let ends = self.hold(packet, &header, (step, arrival), rates, tools, out);
            return Break(if ends { Added::Encoded } else { Added::Aside });
        }
        let seq = self.carrier.number(header.fixed.seq, step);
        self.make_room((header.fixed.ssrc, seq), self.follows(seq, out.config), tools, out);
        // Closing may have taken numbers for repair packets.
        self.last_seq = self.carrier.number(header.fixed.seq, step);
        Continue(())
    }

    /// Sees to it that there is a block, of the current code if it can be, which can name a packet.
    #[inline(always)]
    fn make_room(
        &mut self,
        (ssrc, seq): (u32, u16),
        follows: bool,
        tools: &mut Tools,
        out: &mut Outlet<P>,
    ) {
        let config = out.config;
        let stale = self.block.as_ref().is_none_or(|block| block.should_change_to(&config.code));
        if stale || !self.block.as_mut().is_some_and(|block| block.has_room(ssrc, seq, follows)) {
            self.close(tools, out);
            self.block.take_if(|_| stale);
        }
        let block =
            self.block.get_or_insert_with(|| Block::new(config.code.clone(), layout(config)));
        if block.is_at_boundary() {
            let deadline = out.cx.closing_time();
            if block.is_empty() && !config.format.is_broadcast() {
                out.cx.wake_at(deadline);
            }
            block.begin_round(deadline);
        }
    }

    #[inline(never)]
    fn hold(
        &mut self,
        packet: &P,
        header: &Header,
        (step, arrival): (Step, &Arrival),
        rates: Rates,
        tools: &mut Tools,
        out: &mut Outlet<P>,
    ) -> bool {
        let key_frame = self.budget.classify(Frame::new(Some(&header.fixed), arrival));
        if key_frame || self.block.is_some() || !self.batch_has_room(header, step, out.config) {
            self.close(tools, out);
            self.block = None;
        }
        if self.batch.is_empty() {
            self.batch_deadline = out.cx.closing_time();
            out.cx.wake_at(self.batch_deadline);
        }
        let mut header = header.clone();
        header.fixed.seq = self.carrier.number(header.fixed.seq, step);
        self.batch.push((packet.clone(), header));
        let ends = self.budget.earn(rates) || self.batch.len() == out.config.format.reach();
        if ends {
            self.encode_batch(tools, out);
        }
        ends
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

    fn encode_batch(&mut self, tools: &mut Tools, out: &mut Outlet<P>) {
        if self.batch.is_empty() {
            return;
        }
        let (config, repair) = (out.config, self.budget.spend());
        if repair == 0 {
            out.cx.stats.unprotected += self.batch.len() as u64;
            return self.batch.clear();
        }
        let mut block = Block::new(tools.design(config, self.batch.len(), repair), layout(config));
        block.begin_round(out.cx.now);
        for (packet, header) in self.batch.drain(..) {
            let (id, stats) = ((header.fixed.ssrc, header.fixed.seq), &mut out.cx.stats);
            if packet.read(|bytes| block.add(&reading(config).term(bytes, &header), id, stats)) {
                block.write_due(&mut tools.written, &mut out.cx.pool);
            }
        }
    }

    /// If the packet that was just added leaves as it came and alone, notes that it has left.
    #[inline(always)]
    pub fn lets_pass(&mut self, sequel: &Sequel, tools: &Tools, config: &EncoderConfig) -> bool {
        let alone = sequel.added != Added::Due
            && tools.written.is_empty()
            && self.carrier.lets_pass(&sequel.header.fixed, sequel.step, config);
        if alone {
            self.carrier_deadline = None;
        }
        alone
    }

    /// Sends the packet that was just added, and the repair packets that follow it.
    #[inline(always)]
    pub fn send(&mut self, packet: P, sequel: &Sequel, tools: &mut Tools, out: &mut Outlet<P>) {
        self.carrier.pass(packet, &sequel.header, sequel.step, out);
        let block_ended = match (sequel.added, &mut self.block) {
            (Added::Summed, Some(block)) => block.is_at_boundary(),
            (Added::Due, Some(block)) => {
                block.write_due(&mut tools.written, &mut out.cx.pool);
                block.is_at_boundary()
            }
            (added, _) => added == Added::Encoded,
        };
        self.submit(block_ended, tools, out);
        if out.config.format.is_broadcast() {
            // Columns wait for the next matrix, unless the input stops.
            self.carrier_deadline = self.carrier_deadline.map(|_| out.cx.now + out.cx.window / 2);
        }
    }

    #[inline(always)]
    fn submit(&mut self, block_ended: bool, tools: &mut Tools, out: &mut Outlet<P>) {
        while let Some(written) = tools.written.pop_front() {
            self.carrier.submit(written, out);
        }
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
    fn close(&mut self, tools: &mut Tools, out: &mut Outlet<P>) {
        if let Some(block) = &mut self.block {
            out.cx.stats.unprotected += block.close(&mut tools.written, &mut out.cx.pool);
        }
        self.encode_batch(tools, out);
        self.submit(true, tools, out);
    }

    pub fn handle_timeout(&mut self, tools: &mut Tools, out: &mut Outlet<P>) {
        let block = self.block.as_ref().filter(|_| !out.config.format.is_broadcast());
        let batch = (!self.batch.is_empty()).then_some(self.batch_deadline);
        match block.and_then(Block::deadline).or(batch) {
            Some(deadline) if deadline > out.cx.now => out.cx.wake_at(deadline),
            Some(_) => {
                self.close(tools, out);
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
    pub fn finish(&mut self, tools: &mut Tools, out: &mut Outlet<P>) {
        self.close(tools, out);
        self.carrier.finish(out);
    }

    /// As [`Self::finish`], before other settings take over.
    pub fn start_afresh(&mut self, tools: &mut Tools, out: &mut Outlet<P>) {
        self.finish(tools, out);
        self.block = None;
    }

    /// Drops all that is pending. The numbering goes on.
    pub fn forget(&mut self) {
        (self.block, self.budget, self.carrier_deadline) = (None, Budget::default(), None);
        self.batch.clear();
        self.carrier.forget();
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
