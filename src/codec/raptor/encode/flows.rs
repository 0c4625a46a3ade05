//! The encoder of schemes 1 to 4: any datagrams of several flows, each with a payload ID appended.

use super::dispatch::{Dispatch, EncodeContext};
use super::protection::{RaptorProtection, TOO_LARGE};
use super::source_block::Datagram;
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context, InputPad};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::raptor::EncoderConfig;
use crate::codec::rtp::Header;
use crate::codec::send::{Frame, MediaStamp};
use crate::codec::time::Nanos;

pub struct Encoder<P> {
    config: EncoderConfig,
    protection: RaptorProtection<P>,
    dispatch: Dispatch,
}

impl<P: Packet> Encoder<P> {
    pub fn new(config: EncoderConfig) -> Self {
        Self { config, protection: RaptorProtection::default(), dispatch: Dispatch::default() }
    }

    fn parts<'a>(
        &'a mut self,
        cx: &'a mut Context<P>,
    ) -> (&'a mut RaptorProtection<P>, EncodeContext<'a, P>) {
        let (config, dispatch) = (&self.config, &mut self.dispatch);
        (&mut self.protection, EncodeContext { config, dispatch, cx })
    }
}

impl<P: Packet> Codec<P> for Encoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let InputPad::Media(flow) = arrival.pad else { return };
        let (length, fixed) =
            packet.read(|bytes| (bytes.len(), Header::parse(bytes).map(|h| h.fixed)));
        let (protection, mut out) = self.parts(cx);
        let (parameters, pt) = (&out.config.parameters, out.config.flow.pt);
        out.cx.count_media(length);
        out.dispatch.note_media(length);
        let first = out.cx.stats.media_packets == 1;
        if first {
            out.cx.first_seq = fixed.map_or(0, |fixed| fixed.seq);
        }
        if first && parameters.repair_rtp && fixed.is_some_and(|fixed| fixed.pt == pt) {
            // A datagram that is not RTP can look like it, so this cannot be an error.
            out.cx.warn(Warning::PayloadTypeClash { pt, from_the_start: false });
        }

        let (mut esi, mut ends) = (parameters.payload_id.outside(), false);
        if parameters.can_protect(length) {
            protection.prepare(length, Frame::new(fixed.as_ref(), arrival), &mut out);
            // Repair packets keep one SSRC, and a 90 kHz clock where the media has none.
            let ssrc =
                if first { fixed.map_or(0, |fixed| fixed.ssrc) } else { protection.media.ssrc };
            let clock = (u128::from(out.cx.now) * 9 / 100_000) as u32;
            let timestamp = fixed.map_or(clock, |fixed| fixed.timestamp);
            protection.media = MediaStamp { ssrc, timestamp };
            esi = protection.block.next_esi();
            let zeroed = out.config.zeroed.apply(&packet);
            let summed = zeroed.as_ref().unwrap_or(&packet);
            ends = summed
                .read(|bytes| protection.add(&Datagram { packet: summed, bytes, flow }, &mut out));
        } else {
            out.cx.stats.unprotected += 1;
            out.cx.warn(TOO_LARGE);
        }
        let id = parameters.payload_id.write_source(protection.name, esi);
        out.cx.pass(flow, packet.reframe(&[], 0..length, &id));
        if ends {
            protection.close(&mut out);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        let (protection, mut out) = self.parts(cx);
        protection.handle_timeout(&mut out);
        out.release(out.cx.now);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        let (protection, mut out) = self.parts(cx);
        protection.close(&mut out);
        out.release(Nanos::MAX);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::RaptorEncoder(config) = scheme else { return false };
        if config.parameters != self.config.parameters {
            self.drain(cx);
        }
        self.config = config.clone();
        !config.parameters.is_sequenced()
    }

    fn flush(&mut self) -> bool {
        self.protection.forget();
        self.dispatch.forget();
        true
    }

    /// The datagrams are opaque, so any report is taken to be about them.
    fn protects(&self, _ssrc: u32) -> bool {
        true
    }
}
