//! What all streams of a parity encoder share while one of them is worked on.

use super::design::Designs;
use super::groups::Sum;
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::parity::EncoderConfig;
use crate::codec::parity::rules::ParityRules;
use crate::codec::rtp::red;
use crate::codec::rtp::{self, FixedHeader};
use crate::codec::send::{Departure, MediaStamp, Pacer, RepairFlows, RepairRoute};

/// The part of an encoder that does not belong to one stream.
#[derive(Default)]
pub struct Shared {
    flows: RepairFlows,
    pub designs: Designs,
    pub pacer: Pacer<Unsent>,
    /// Empty sums, kept for their storage.
    pub sums: Vec<Sum>,
    /// The redundant blocks that the latest media packet came with.
    pub carried: Vec<red::Redundant<Vec<u8>>>,
}

/// A repair packet of a flow of its own that still lacks the rest of its RTP header.
pub struct Unsent {
    pub bytes: Vec<u8>,
    /// It is a row of a grid.
    pub row: bool,
    pub media: MediaStamp,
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

    pub fn send_at(&mut self, unsent: Unsent, departure: Departure) {
        let ssrc = unsent.media.ssrc;
        if let Some(unsent) = self.shared.pacer.delay(unsent, ssrc, departure) {
            self.send(unsent);
        }
    }

    /// Sends the delayed packets that `poll` gives.
    pub fn release_with(
        &mut self,
        poll: impl Fn(&mut Pacer<Unsent>, &mut Context<P>) -> Option<Unsent>,
    ) {
        while let Some(unsent) = poll(&mut self.shared.pacer, self.cx) {
            self.send(unsent);
        }
    }

    /// Sends a repair packet with a sequence number of the repair flow's own.
    pub fn send(&mut self, Unsent { mut bytes, row, media }: Unsent) {
        let config = self.config;
        let pad = config.flow.pad(row);
        let route = RepairRoute {
            ssrc_rule: config.format.ssrc_rule(),
            pad,
            media,
            alone: !config.send_media,
        };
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
