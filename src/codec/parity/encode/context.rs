//! What all streams of a parity encoder share while one of them is worked on.

use super::design::Designs;
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::parity::EncoderConfig;
use crate::codec::parity::rules::ParityRules;
use crate::codec::rtp::{self, FixedHeader};
use crate::codec::send::{MediaStamp, RepairFlows, RepairRoute};

/// The part of an encoder that does not belong to one stream.
#[derive(Default)]
pub struct Shared {
    flows: RepairFlows,
    pub designs: Designs,
}

pub struct EncodeContext<'a, P> {
    pub config: &'a EncoderConfig,
    pub shared: &'a mut Shared,
    pub cx: &'a mut Context<P>,
}

impl<'a, P> EncodeContext<'a, P> {
    pub fn rules(&self) -> ParityRules<'a> {
        ParityRules::new(Some(self.config.format), self.config.carriage, Some(&self.config.zeroed))
    }

    /// Sends a repair packet with a sequence number of the repair flow's own.
    pub fn send(&mut self, mut bytes: Vec<u8>, row: bool, media: MediaStamp) {
        let config = self.config;
        let route =
            RepairRoute { ssrc_rule: config.format.ssrc_rule(), pad: config.flow.pad(row), media };
        let mut header = self.shared.flows.next_header(&config.flow, &route, self.cx);
        header.pt = config.row_pt.filter(|_| row).unwrap_or(header.pt);
        complete_header(&mut bytes, header);
        self.cx.emit_repair(route.pad, bytes);
    }

    /// Counts the media packets of a repair packet that cannot be sent.
    pub fn leave_out(&mut self, packets: u64, why: &'static str) {
        self.cx.stats.unprotected += packets;
        self.cx.warn(Warning::Unprotected(why));
    }
}

/// Writes a repair packet's RTP header, keeping the bits that its format has set.
pub fn complete_header(packet: &mut [u8], mut header: FixedHeader) {
    header.flags |= packet[0];
    header.marker = packet[1] & rtp::MARKER != 0;
    header.write(packet);
}
