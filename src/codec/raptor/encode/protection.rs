//! When a plain source block closes.

use super::dispatch::EncodeContext;
use super::source_block::{Datagram, FullBlock, SourceBlock};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::send::{Budget, Departure, Frame, MediaStamp};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// The longest block under a budget. Longer ones gain little and cost more for each packet.
const BUDGET_PACKETS: usize = 128;

pub const TOO_LARGE: Warning = Warning::Unprotected(
    "they are too large for a block of kmax symbols or for one repair packet; raise symbol-size or kmax",
);

pub struct RaptorProtection<P> {
    pub block: SourceBlock<P>,
    /// The open block's SBN or ISN. It counts up by itself.
    pub name: u16,
    /// The SSRC and timestamp that repair packets are sent for.
    pub media: MediaStamp,
    /// The media and repair packets of the open block when it is full; `None` under a budget.
    full: Option<FullBlock>,
    budget: Budget,
    deadline: Nanos,
    mid_frame: bool,
}

impl<P> Default for RaptorProtection<P> {
    fn default() -> Self {
        Self {
            block: SourceBlock::default(),
            name: 0,
            media: MediaStamp::default(),
            full: None,
            budget: Budget::default(),
            deadline: 0,
            mid_frame: false,
        }
    }
}

impl<P: Packet> RaptorProtection<P> {
    /// Closes the open block if the next packet cannot join it.
    pub fn prepare(&mut self, length: usize, frame: Frame, out: &mut EncodeContext<P>) {
        let key_frame = self.budget.classify(frame) && self.full.is_none();
        let no_budget = self.full.is_none() && out.cx.rates.is_none();
        if key_frame || no_budget || !self.block.has_room(&out.config.parameters, length) {
            self.close(out);
        }
        self.mid_frame = !frame.ends();
    }

    /// Adds the packet that [`Self::prepare`] saw. Returns true if the block should close after it.
    pub fn add(&mut self, datagram: &Datagram<P>, out: &mut EncodeContext<P>) -> bool {
        let config = out.config;
        if self.block.is_empty() {
            let full = FullBlock { media: config.protected_packets, repair: config.repair_packets };
            self.full = out.cx.rates.is_none().then_some(full);
            self.deadline = out.cx.now + out.cx.timing.closing();
            out.cx.wake_at(Timer::Close, self.deadline);
        }
        self.block.add(&config.parameters, datagram, self.full);
        match (self.full, out.cx.rates) {
            (None, Some(rates)) => self.budget.earn(rates) || self.block.len() == BUDGET_PACKETS,
            (full, _) => full.is_none_or(|full| self.block.len() == full.media),
        }
    }

    pub fn close(&mut self, out: &mut EncodeContext<P>) {
        let (config, media) = (out.config, self.block.len());
        if media == 0 {
            return;
        }
        let wanted = match self.full {
            Some(full) => (full.repair * media).div_ceil(full.media),
            None => self.budget.spend(),
        };
        let packets = self.block.close(&config.parameters, self.name, wanted);
        let (count, name) = (packets.len(), self.name);
        log_packet!(out.cx, "{count} repair packets cover the {media} packets of block {name}");
        self.name = self.name.wrapping_add(1);
        if packets.is_empty() {
            out.cx.stats.unprotected += media as u64;
        }

        let departure = Departure::of_block(config.pacing, self.deadline, self.mid_frame, out.cx);
        out.send(packets.into_iter(), self.media, departure);
    }

    pub fn handle_timeout(&mut self, out: &mut EncodeContext<P>) {
        if self.deadline <= out.cx.now {
            self.close(out);
        } else if !self.block.is_empty() {
            out.cx.wake_at(Timer::Close, self.deadline);
        }
    }

    /// Drops the open block. Its name is not used again.
    pub fn forget(&mut self) {
        self.name = self.name.wrapping_add((!self.block.is_empty()).into());
        self.block.clear();
        self.budget = Budget::default();
    }
}
