//! The RTP header of repair packets that have a sequence space of their own.

use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{RepairPad, Warning};
use crate::codec::rtp::{self, FixedHeader};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowConfig {
    pub pt: u8,
    /// `None` for what the format prescribes.
    pub ssrc: Option<u32>,
    /// With none, repair packets travel among the media.
    pub repair_pads: usize,
}

impl FlowConfig {
    pub fn pad(&self, row: bool) -> RepairPad {
        match self.repair_pads {
            0 => RepairPad::None,
            2.. if row => RepairPad::Second,
            _ => RepairPad::First,
        }
    }
}

/// The SSRC that a format prescribes for repair packets on a pad of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SsrcRule {
    Media,
    Zero,
    /// Any other than the media's.
    Own,
}

/// What a repair packet's header takes from the latest media packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct MediaStamp {
    pub ssrc: u32,
    pub timestamp: u32,
}

impl From<&FixedHeader> for MediaStamp {
    fn from(header: &FixedHeader) -> Self {
        Self { ssrc: header.ssrc, timestamp: header.timestamp }
    }
}

/// Which of an encoder's repair flows a packet belongs to.
pub struct RepairRoute {
    pub ssrc_rule: SsrcRule,
    pub pad: RepairPad,
    pub media: MediaStamp,
}

/// The sequence numbers of every repair flow that an encoder sends.
#[derive(Default)]
pub struct RepairFlows {
    /// SSRC and pad as one number, the last sequence number used, and `sent` at that time. Sorted.
    flows: Vec<(u64, u16, u64)>,
    sent: u64,
}

impl RepairFlows {
    pub fn ssrc(config: &FlowConfig, ssrc_rule: SsrcRule, pad: RepairPad, media: u32) -> u32 {
        match (config.ssrc, ssrc_rule, pad) {
            (Some(ssrc), ..) if ssrc != media || pad != RepairPad::None => ssrc,
            (_, _, RepairPad::None) | (_, SsrcRule::Own, RepairPad::First) => {
                rtp::derived_ssrc(media)
            }
            (_, SsrcRule::Own, RepairPad::Second) => rtp::derived_ssrc(media) ^ 0x100,
            (_, SsrcRule::Media, _) => media,
            (_, SsrcRule::Zero, _) => 0,
        }
    }

    /// The header of a flow's next repair packet.
    pub fn next_header<P>(
        &mut self,
        config: &FlowConfig,
        route: &RepairRoute,
        cx: &mut Context<P>,
    ) -> FixedHeader {
        let RepairRoute { ssrc_rule, pad, media: MediaStamp { ssrc: media, timestamp } } = *route;
        let ssrc = Self::ssrc(config, ssrc_rule, pad, media);
        if config.ssrc.is_some_and(|wanted| wanted != ssrc) {
            cx.warn(Warning::SsrcClash(media));
        }
        FixedHeader {
            flags: rtp::VERSION,
            marker: false,
            pt: config.pt,
            seq: self.next_seq(u64::from(ssrc) << 8 | pad as u64),
            timestamp,
            ssrc,
        }
    }
    fn next_seq(&mut self, key: u64) -> u16 {
        let at = self.flows.binary_search_by_key(&key, |flow| flow.0);
        let at = at.unwrap_or_else(|_| self.open(key));
        self.sent += 1;
        let (_, seq, last_use) = &mut self.flows[at];
        (*seq, *last_use) = (seq.wrapping_add(1), self.sent);
        *seq
    }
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
