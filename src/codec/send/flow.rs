//! The RTP header of repair packets that have a sequence space of their own.

use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{Lane, Warning};
use crate::codec::rtp::{self, Fixed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowConfig {
    pub pt: u8,
    /// `None` for what the format prescribes.
    pub ssrc: Option<u32>,
    /// With none, repair packets travel among the media.
    pub repair_pads: usize,
}

impl FlowConfig {
    pub fn lane(&self, row: bool) -> Lane {
        match self.repair_pads {
            0 => Lane::Media,
            2.. if row => Lane::Rows,
            _ => Lane::Repair,
        }
    }
}

/// The SSRC that a format prescribes for repair packets on a pad of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    Media,
    Zero,
    /// Any other than the media's.
    Own,
}

/// The sequence numbers of every repair flow that an encoder sends.
#[derive(Default)]
pub struct RepairFlows {
    /// SSRC and lane as one number, the last sequence number used, and `sent` at that time. Sorted.
    flows: Vec<(u64, u16, u64)>,
    sent: u64,
}

impl RepairFlows {
    pub fn ssrc(config: &FlowConfig, naming: Naming, lane: Lane, media: u32) -> u32 {
        match (config.ssrc, naming, lane) {
            (Some(ssrc), ..) if ssrc != media || lane != Lane::Media => ssrc,
            (_, _, Lane::Media) | (_, Naming::Own, Lane::Repair) => rtp::derived_ssrc(media),
            (_, Naming::Own, Lane::Rows) => rtp::derived_ssrc(media) ^ 0x100,
            (_, Naming::Media, _) => media,
            (_, Naming::Zero, _) => 0,
        }
    }

    /// The header of the next repair packet for the stream with `media`'s SSRC and timestamp.
    #[inline(always)]
    pub fn next_header<P>(
        &mut self,
        config: &FlowConfig,
        naming: Naming,
        lane: Lane,
        (media, timestamp): (u32, u32),
        cx: &mut Context<P>,
    ) -> Fixed {
        let ssrc = Self::ssrc(config, naming, lane, media);
        if config.ssrc.is_some_and(|wanted| wanted != ssrc) {
            cx.warn(Warning::SsrcClash(media));
        }
        Fixed {
            flags: rtp::VERSION,
            marker: false,
            pt: config.pt,
            seq: self.next_seq(u64::from(ssrc) << 8 | lane as u64),
            timestamp,
            ssrc,
        }
    }

    #[inline]
    fn next_seq(&mut self, key: u64) -> u16 {
        let at = self.flows.binary_search_by_key(&key, |flow| flow.0);
        let at = at.unwrap_or_else(|_| self.open(key));
        self.sent += 1;
        let (_, seq, last_use) = &mut self.flows[at];
        (*seq, *last_use) = (seq.wrapping_add(1), self.sent);
        *seq
    }

    #[cold]
    fn open(&mut self, key: u64) -> usize {
        if self.flows.len() == 4 * limits::STREAMS {
            let oldest = (0..self.flows.len()).min_by_key(|&at| self.flows[at].2);
            self.flows.remove(oldest.unwrap_or_default());
        }
        // Starting past all numbers used so far keeps a forgotten flow from repeating its own,
        // which SRTP would refuse.
        let at = self.flows.partition_point(|flow| flow.0 < key);
        self.flows.insert(at, (key, self.sent as u16, 0));
        at
    }
}
