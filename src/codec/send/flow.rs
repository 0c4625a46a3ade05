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
    /// The encoders upstream of this one, whose flows its own must differ from.
    pub rank: u8,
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
    /// No media is sent beside it.
    pub alone: bool,
}

/// A timestamp that steps back by less than this, 10 s of video, is a reordered frame's.
const REORDER: u32 = 900_000;

struct FlowState {
    /// SSRC and pad as one number.
    key: u64,
    /// Of its latest packet.
    seq: u16,
    timestamp: u32,
    /// [`RepairFlows::sent`] at that time.
    last_use: u64,
}

/// The sequence numbers of every repair flow that an encoder sends.
#[derive(Default)]
pub struct RepairFlows {
    /// Sorted by key.
    flows: Vec<FlowState>,
    sent: u64,
}

impl RepairFlows {
    pub fn ssrc(config: &FlowConfig, ssrc_rule: SsrcRule, pad: RepairPad, media: u32) -> u32 {
        let own = rtp::derived_ssrc(media) ^ u32::from(config.rank) << 16;
        match (config.ssrc, ssrc_rule, pad) {
            (Some(ssrc), ..) if ssrc != media || pad != RepairPad::None => ssrc,
            (_, _, RepairPad::None) | (_, SsrcRule::Own, RepairPad::First) => own,
            (_, SsrcRule::Own, RepairPad::Second) => own ^ 0x100,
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
        let RepairRoute { ssrc_rule, pad, media: MediaStamp { ssrc: media, timestamp }, alone } =
            *route;
        let ssrc = Self::ssrc(config, ssrc_rule, pad, media);
        if config.ssrc.is_some_and(|wanted| wanted != ssrc) {
            cx.warn(Warning::SsrcClash(media));
        }
        let key = u64::from(ssrc) << 8 | pad as u64;
        let at = self.flows.binary_search_by_key(&key, |flow| flow.key).unwrap_or_else(|_| {
            // The first number follows from the media's, so it is as hard to guess, and the output still
            // depends on the input alone. The distance gives the texts' examples their numbers.
            let from_media = cx
                .first_seq
                .wrapping_sub(8)
                .wrapping_add(u16::from(config.rank).wrapping_mul(0x5555));
            // Numbering from 1 tells a decoder that sees no media that the SSRC is the derived one.
            let seq = if alone && pad == RepairPad::None { 0 } else { from_media };
            self.open(FlowState { key, seq, timestamp, last_use: 0 })
        });
        self.sent += 1;
        let flow = &mut self.flows[at];
        (flow.seq, flow.last_use) = (flow.seq.wrapping_add(1), self.sent);
        // The timestamp stands for the time of sending, so it does not follow B-frames back.
        if flow.timestamp.wrapping_sub(timestamp) > REORDER {
            flow.timestamp = timestamp;
        }
        FixedHeader {
            flags: rtp::VERSION,
            marker: false,
            pt: config.pt,
            seq: flow.seq,
            timestamp: flow.timestamp,
            ssrc,
        }
    }

    fn open(&mut self, mut flow: FlowState) -> usize {
        if self.flows.len() == 4 * limits::STREAMS {
            let oldest = (0..self.flows.len()).min_by_key(|&at| self.flows[at].last_use);
            self.flows.remove(oldest.unwrap_or_default());
        }
        // Starting past all numbers used so far keeps a forgotten flow from repeating its own,
        // which SRTP would refuse.
        flow.seq = flow.seq.wrapping_add(self.sent as u16);
        let at = self.flows.partition_point(|other| other.key < flow.key);
        self.flows.insert(at, flow);
        at
    }
}
