//! When a source block closes, and the sending of its repair packets.

use std::collections::VecDeque;

use super::EncoderConfig;
use super::source_block::SourceBlock;
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{Lane, Warning};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::send::{Budget, Frame, Naming, RepairFlows};
use crate::codec::time::Nanos;

/// The longest block under a budget. Longer ones gain little and cost more for each packet.
const BUDGET_PACKETS: usize = 128;

pub const TOO_LARGE: Warning =
    Warning::Unprotected("they are too large for a block of kmax symbols or for one repair packet");

/// A repair packet, its media's SSRC and timestamp, and whether it is its block's last.
type Outgoing = (Vec<u8>, (u32, u32), bool);

/// Sends repair packets, now or paced.
#[derive(Default)]
pub struct Dispatch {
    flows: RepairFlows,
    /// By time.
    paced: VecDeque<(Nanos, Outgoing)>,
}

impl Dispatch {
    fn send<P: Packet>(
        &mut self,
        (mut bytes, stream, last): Outgoing,
        config: &EncoderConfig,
        cx: &mut Context<P>,
    ) {
        let lane = config.flow.lane(false);
        if config.parameters.repair_rtp {
            let mut fixed = self.flows.next_header(&config.flow, Naming::Own, lane, stream, cx);
            fixed.marker = last;
            fixed.write(&mut bytes);
        } else if lane == Lane::Media {
            return cx.warn(Warning::Unprotected("bare repair packets need a fec_%u pad"));
        }
        cx.emit_repair(lane, bytes);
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
            match outgoing.1.0 == ssrc {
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
pub struct Outlet<'a, P> {
    pub config: &'a EncoderConfig,
    pub dispatch: &'a mut Dispatch,
    pub cx: &'a mut Context<P>,
}

pub struct Protection<P> {
    pub block: SourceBlock<P>,
    /// The open block's SBN or ISN. It counts up by itself.
    pub name: u16,
    /// The SSRC and timestamp that repair packets are sent for.
    pub stream: (u32, u32),
    /// The media and repair packets of the open block when it is full; `None` under a budget.
    full: Option<(usize, usize)>,
    budget: Budget,
    deadline: Nanos,
}

impl<P> Default for Protection<P> {
    fn default() -> Self {
        Self {
            block: SourceBlock::default(),
            name: 0,
            stream: (0, 0),
            full: None,
            budget: Budget::default(),
            deadline: 0,
        }
    }
}

impl<P: Packet> Protection<P> {
    /// Closes the open block if the next packet cannot join it.
    #[inline(always)]
    pub fn prepare(&mut self, length: usize, frame: Frame, out: &mut Outlet<P>) {
        let key_frame = self.budget.classify(frame) && self.full.is_none();
        let no_budget = self.full.is_none() && out.cx.rates.is_none();
        if key_frame || no_budget || !self.block.has_room(&out.config.parameters, length) {
            self.close(out);
        }
    }

    /// Adds the packet that [`Self::prepare`] saw. Returns true if the block should close after it.
    #[inline(always)]
    pub fn add(&mut self, packet: (&P, u8, Bytes), out: &mut Outlet<P>) -> bool {
        let config = out.config;
        if self.block.is_empty() {
            self.full =
                out.cx.rates.is_none().then_some((config.protected_packets, config.repair_packets));
            self.deadline = out.cx.closing_time();
            out.cx.wake_at(self.deadline);
        }
        self.block.add(&config.parameters, packet, self.full);
        match (self.full, out.cx.rates) {
            (None, Some(rates)) => self.budget.earn(rates) || self.block.len() == BUDGET_PACKETS,
            (full, _) => full.is_none_or(|(media, _)| self.block.len() == media),
        }
    }

    pub fn close(&mut self, out: &mut Outlet<P>) {
        let (config, media) = (out.config, self.block.len());
        if media == 0 {
            return;
        }
        let wanted = match self.full {
            Some((full, repair)) => (repair * media).div_ceil(full),
            None => self.budget.spend(),
        };
        let packets = self.block.close(&config.parameters, self.name, wanted, &mut out.cx.pool);
        self.name = self.name.wrapping_add(1);
        if packets.is_empty() {
            out.cx.stats.unprotected += media as u64;
        }

        let (count, now) = (packets.len() as Nanos, out.cx.now);
        let rest =
            if config.pacing && out.cx.timed { self.deadline.saturating_sub(now) } else { 0 };
        for (number, bytes) in (0..).zip(packets) {
            let outgoing = (bytes, self.stream, number + 1 == count);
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

    pub fn handle_timeout(&mut self, out: &mut Outlet<P>) {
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
