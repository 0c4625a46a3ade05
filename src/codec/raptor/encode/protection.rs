//! When a source block closes, and the sending of its repair packets.

use std::collections::VecDeque;

use super::source_block::{Datagram, FullBlock, SourceBlock};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{RepairPad, Warning};
use crate::codec::packet::Packet;
use crate::codec::raptor::EncoderConfig;
use crate::codec::send::{Budget, Frame, MediaStamp, RepairFlows, RepairRoute, SsrcRule};
use crate::codec::time::Nanos;

/// The longest block under a budget. Longer ones gain little and cost more for each packet.
const BUDGET_PACKETS: usize = 128;

pub const TOO_LARGE: Warning =
    Warning::Unprotected("they are too large for a block of kmax symbols or for one repair packet");

/// A repair packet that still lacks its RTP header.
struct Unsent {
    bytes: Vec<u8>,
    media: MediaStamp,
    /// It is its block's last.
    last: bool,
}

/// Sends repair packets, now or paced.
#[derive(Default)]
pub struct Dispatch {
    flows: RepairFlows,
    /// By time.
    paced: VecDeque<(Nanos, Unsent)>,
}

impl Dispatch {
    fn send<P: Packet>(&mut self, unsent: Unsent, config: &EncoderConfig, cx: &mut Context<P>) {
        let (Unsent { mut bytes, media, last }, pad) = (unsent, config.flow.pad(false));
        if config.parameters.repair_rtp {
            let route = RepairRoute { ssrc_rule: SsrcRule::Own, pad, media };
            let mut fixed = self.flows.next_header(&config.flow, &route, cx);
            fixed.marker = last;
            fixed.write(&mut bytes);
        } else if pad == RepairPad::None {
            return cx.warn(Warning::Unprotected("bare repair packets need a fec_%u pad"));
        }
        cx.emit_repair(pad, bytes);
    }

    /// Sends the paced packets that are due by `time`.
    pub fn release<P: Packet>(&mut self, time: Nanos, config: &EncoderConfig, cx: &mut Context<P>) {
        while let Some(&(due, _)) = self.paced.front() {
            if due > time && self.paced.len() <= limits::PENDING_REPAIR {
                return cx.wake_at(due);
            }
            if let Some((_, outgoing)) = self.paced.pop_front() {
                self.send(outgoing, config, cx);
            }
        }
    }

    /// Sends the paced packets of one stream at once.
    pub fn hurry<P: Packet>(&mut self, ssrc: u32, config: &EncoderConfig, cx: &mut Context<P>) {
        for (due, outgoing) in std::mem::take(&mut self.paced) {
            match outgoing.media.ssrc == ssrc {
                true => self.send(outgoing, config, cx),
                false => self.paced.push_back((due, outgoing)),
            }
        }
    }

    pub fn forget(&mut self) {
        self.paced.clear();
    }
}

/// Where repair packets go.
pub struct EncodeContext<'a, P> {
    pub config: &'a EncoderConfig,
    pub dispatch: &'a mut Dispatch,
    pub cx: &'a mut Context<P>,
}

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
    }

    /// Adds the packet that [`Self::prepare`] saw. Returns true if the block should close after it.
    pub fn add(&mut self, datagram: &Datagram<P>, out: &mut EncodeContext<P>) -> bool {
        let config = out.config;
        if self.block.is_empty() {
            let full = FullBlock { media: config.protected_packets, repair: config.repair_packets };
            self.full = out.cx.rates.is_none().then_some(full);
            self.deadline = out.cx.closing_time();
            out.cx.wake_at(self.deadline);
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

        let (count, now) = (packets.len() as Nanos, out.cx.now);
        let rest =
            if config.pacing && out.cx.timed { self.deadline.saturating_sub(now) } else { 0 };
        for (number, bytes) in (0..).zip(packets) {
            let outgoing = Unsent { bytes, media: self.media, last: number + 1 == count };
            match now + rest / count * number {
                due if due == now => out.dispatch.send(outgoing, config, out.cx),
                due => {
                    let at = out.dispatch.paced.partition_point(|paced| paced.0 <= due);
                    out.dispatch.paced.insert(at, (due, outgoing));
                }
            }
        }
        out.dispatch.release(now, config, out.cx);
    }

    pub fn handle_timeout(&mut self, out: &mut EncodeContext<P>) {
        if self.deadline <= out.cx.now {
            self.close(out);
        } else if !self.block.is_empty() {
            out.cx.wake_at(self.deadline);
        }
    }

    /// Drops the open block. Its name is not used again.
    pub fn forget(&mut self) {
        self.name = self.name.wrapping_add((!self.block.is_empty()).into());
        self.block.clear();
        self.budget = Budget::default();
    }
}
