//! The RTP header of repair packets that have a sequence space of their own.

use std::collections::BTreeMap;

use super::code::Profile;
use super::mix;
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{RepairPad, Warning};
use crate::codec::rtp::{self, FixedHeader, SsrcRule};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowConfig {
    pub pt: u8,
    /// `None` for what the format prescribes.
    pub ssrc: Option<u32>,
    /// With none, repair packets travel among the media.
    pub repair_pads: usize,
    /// The encoders upstream of this one, whose flows its own must differ from.
    pub rank: u8,
    /// The media's RTP clock rate.
    pub media_rate: u32,
}

impl FlowConfig {
    /// Repair packets with payload type `pt` among the media, with nothing special.
    pub fn new(pt: u8) -> Self {
        Self { pt, ssrc: None, repair_pads: 0, rank: 0, media_rate: 90_000 }
    }

    /// A decoder can tell from a derived SSRC which stream its packets belong to.
    pub(super) fn ssrc(&self, rule: SsrcRule, pad: RepairPad, media: u32) -> u32 {
        let own = rtp::derived_ssrc(media) ^ u32::from(self.rank) << 16;
        match (self.ssrc, rule, pad) {
            (Some(ssrc), ..) if ssrc != media || pad != RepairPad::None => ssrc,
            (_, _, RepairPad::None) | (_, SsrcRule::Own, RepairPad::First) => own,
            (_, SsrcRule::Own, RepairPad::Second) => own ^ 0x100,
            (_, SsrcRule::Media, _) => media,
            (_, SsrcRule::Zero, _) => 0,
        }
    }

    pub fn pad(&self, row: bool) -> RepairPad {
        match self.repair_pads {
            0 => RepairPad::None,
            2.. if row => RepairPad::Second,
            _ => RepairPad::First,
        }
    }
}

/// What a repair packet's header takes from the latest media packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin {
    pub ssrc: u32,
    pub timestamp: u32,
}

impl From<&FixedHeader> for Origin {
    fn from(header: &FixedHeader) -> Self {
        Self { ssrc: header.ssrc, timestamp: header.timestamp }
    }
}

/// A timestamp that steps back by less than this, 10 s of video, is a reordered frame's.
const REORDER: u32 = 900_000;

struct FlowState {
    /// The one that the settings give it, unless that has met with a collision.
    ssrc: u32,
    /// Of its latest packet.
    seq: u16,
    timestamp: u32,
    /// [`RepairFlows::sent`] at that time.
    last_use: u64,
}

/// The sequence numbers of every repair flow that an encoder sends.
#[derive(Default)]
pub struct RepairFlows {
    /// By the SSRC that the settings give, and the pad.
    flows: BTreeMap<(u32, u8), FlowState>,
    sent: u64,
    /// The sequence number of the first media packet.
    pub first_media: Option<u16>,
}

impl RepairFlows {
    /// The header of a flow's next repair packet, if those have one.
    pub fn next_header<P>(
        &mut self,
        profile: &Profile,
        row: bool,
        origin: Origin,
        cx: &mut Context<P>,
    ) -> Option<FixedHeader> {
        let (config, ssrc) = (&profile.flow, profile.repair_ssrc(row, origin.ssrc)?);
        if config.ssrc.is_some_and(|wanted| wanted != ssrc) {
            cx.warn(Warning::SsrcClash(origin.ssrc));
        }
        let (key, timestamp) = ((ssrc, config.pad(row) as u8), origin.timestamp);
        if self.flows.len() == 4 * limits::STREAMS && !self.flows.contains_key(&key) {
            let oldest = self.flows.values().map(|flow| flow.last_use).min();
            self.flows.retain(|_, flow| Some(flow.last_use) != oldest);
        }
        let seq = self.number_before_the_first(profile);
        let flow = self.flows.entry(key).or_insert(FlowState { ssrc, seq, timestamp, last_use: 0 });
        self.sent += 1;
        (flow.seq, flow.last_use) = (flow.seq.wrapping_add(1), self.sent);
        // The timestamp stands for the time of sending, so it does not follow B-frames back.
        if flow.timestamp.wrapping_sub(timestamp) > REORDER / profile.ticks() {
            flow.timestamp = timestamp;
        }
        Some(FixedHeader {
            flags: rtp::VERSION,
            marker: false,
            pt: profile.row_pt.filter(|_| row).unwrap_or(config.pt),
            seq: flow.seq,
            timestamp: flow.timestamp.wrapping_mul(profile.ticks()),
            ssrc: flow.ssrc,
        })
    }

    fn number_before_the_first(&self, profile: &Profile) -> u16 {
        // It follows from the media's, so it is as hard to guess, and the output still depends on the
        // input alone. The distance gives the texts' examples their numbers.
        let apart = u16::from(profile.flow.rank).wrapping_mul(0x5555).wrapping_sub(8);
        let from_media = self.first_media.unwrap_or_default().wrapping_add(apart);
        // Numbering from 1 tells a decoder that sees no media that the SSRC is the derived one.
        let is_alone = !profile.sends_media && profile.flow.repair_pads == 0;
        // Starting past all numbers used so far keeps a forgotten flow from repeating its own, which
        // SRTP would refuse.
        (if is_alone { 0 } else { from_media }).wrapping_add(self.sent as u16)
    }

    /// Gives the flows that use `ssrc` another, and returns that. It differs in the bits in which the
    /// flows of chained encoders do, so it still tells which stream it belongs to.
    pub fn rename(&mut self, ssrc: u32) -> Option<u32> {
        let new = ssrc ^ (mix(self.sent << 32 | u64::from(ssrc)) as u32 | 0x80_0000) & 0xff_0000;
        let flows = self.flows.values_mut().filter(|flow| flow.ssrc == ssrc);
        (flows.map(|flow| flow.ssrc = new).count() > 0).then_some(new)
    }

    /// The SSRC in use, given the one that the settings give.
    pub fn current_ssrc(&self, ssrc: u32) -> u32 {
        self.flows.range((ssrc, 0)..=(ssrc, u8::MAX)).next().map_or(ssrc, |(_, flow)| flow.ssrc)
    }
}
