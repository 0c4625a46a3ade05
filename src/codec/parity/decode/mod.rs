//! The parity decoder: tells media from repair, and takes RED apart.

mod lines;
mod reading;
mod rebuild;
mod recovery;
mod repair;
mod validator;

use lines::LineGuesser;
use recovery::{DecodeContext, ParityRecovery};
use validator::ParityValidator;

use super::DecoderConfig;
use super::rules::ParityRules;
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context, InputPad};
use crate::codec::packet::Packet;
use crate::codec::receive::{self, PacketClass, Receiver, StampLearner};
use crate::codec::rtp::Header;
use crate::codec::rtp::red;
use crate::codec::time::Nanos;

pub struct Decoder<P> {
    config: DecoderConfig,
    receiver: Receiver<P>,
    recovery: ParityRecovery<P>,
    validator: ParityValidator,
    lines: LineGuesser,
    /// Whether the configured zeroed extensions apply.
    zeroing: bool,
    /// The pad and SSRC of the first repair flow.
    flow: Option<(InputPad, u32)>,
    /// A group has spanned streams, so a packet may be needed for a loss in another.
    mixed: bool,
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        let mut receiver = Receiver::new(config.delivery, config.extensions.clone());
        receiver.owners.told = config.media_ssrc;
        Self {
            receiver,
            lines: LineGuesser::default(),
            recovery: ParityRecovery::default(),
            validator: ParityValidator::default(),
            zeroing: true,
            flow: None,
            mixed: false,
            config,
        }
    }

    fn parts<'a>(
        &'a mut self,
        cx: &'a mut Context<P>,
    ) -> (&'a mut ParityRecovery<P>, DecodeContext<'a, P>) {
        let decode = DecodeContext {
            streams: &mut self.receiver.streams,
            rules: ParityRules::new(self.config.format, self.config.carriage, None),
            stamps: &mut self.receiver.stamps,
            repair_pts: self.config.pts,
            cx,
        };
        (&mut self.recovery, decode)
    }

    fn handle_media(&mut self, packet: P, header: &Header, cx: &mut Context<P>) {
        let head = self.parts(cx).1.rules.head(header);
        if let Some(position) = self.receiver.receive(packet, header, head, cx) {
            let (recovery, mut decode) = self.parts(cx);
            recovery.arrived(position, &mut decode);
        }
        while let Some((orphan, pad)) = self.receiver.next_orphan(header.fixed.seq, cx) {
            self.use_repair(orphan, pad, cx);
        }
    }

    fn handle_red(&mut self, packet: P, header: &Header, cx: &mut Context<P>) {
        let Some(blocks) = &packet.read(|bytes| red::parse(bytes, header)) else {
            return self.handle_media(packet, header, cx);
        };
        let pts = self.config.pts;
        let extracted = packet.read(|bytes| {
            blocks
                .redundant
                .iter()
                .map(|block| block.extract(bytes, &header.fixed))
                .collect::<Vec<_>>()
        });

        let primary = red::unwrap(packet, header, blocks);
        match primary.read(Header::parse) {
            _ if pts.contains(blocks.primary_pt) => {
                self.handle_repair(primary, InputPad::Media(0), cx)
            }
            Some(header) => self.handle_media(primary, &header, cx),
            None => cx.pass(0, primary),
        }
        for (block, bytes) in blocks.redundant.iter().zip(extracted) {
            if pts.contains(block.pt) {
                cx.stats.repair_packets += 1;
                self.use_repair(P::from_vec(bytes), InputPad::Media(0), cx);
            } else {
                self.receiver.streams.offer_substitute(bytes, cx);
            }
        }
    }

    /// Uses the repair packets that have waited for media, once it is clear that none is sent.
    fn use_lone_repair(&mut self, drained: bool, cx: &mut Context<P>) {
        if self.receiver.owners.is_repair_only(drained, cx) {
            while let Some((packet, pad)) = self.receiver.owners.adopt(None, cx) {
                self.use_repair(packet, pad, cx);
            }
        }
    }

    fn handle_repair(&mut self, packet: P, pad: InputPad, cx: &mut Context<P>) {
        cx.stats.repair_packets += 1;
        let in_sequence = self.config.carriage.shares_sequence() && pad == InputPad::Media(0);
        let header = in_sequence.then(|| packet.read(Header::parse)).flatten();
        // Its mask comes first: what that names decides which gaps its own number closes.
        self.use_repair(packet, pad, cx);
        if let Some(header) = header {
            self.receiver.streams.receive_filler(&header, cx);
        }
        self.use_lone_repair(false, cx);
    }
}

impl<P: Packet> Codec<P> for Decoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let InputPad::Media(_) = arrival.pad else {
            return self.handle_repair(packet, arrival.pad, cx);
        };
        match &PacketClass::of(&packet, &self.config.pts) {
            PacketClass::Media(header)
                if self.config.carriage.red_pt() == Some(header.fixed.pt) =>
            {
                self.handle_red(packet, header, cx)
            }
            PacketClass::Media(header) => self.handle_media(packet, header, cx),
            PacketClass::Repair => self.handle_repair(packet, arrival.pad, cx),
            PacketClass::Other => cx.pass(0, packet),
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.use_lone_repair(false, cx);
        self.receiver.streams.handle_timeout(cx);
        self.recovery.expire(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.use_lone_repair(true, cx);
        self.receiver.streams.drain(cx);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::ParityDecoder(config) = scheme else { return false };
        if config.carriage != self.config.carriage {
            return false;
        }
        self.receiver.streams.set_delivery(config.delivery, cx);
        self.receiver.owners.told = config.media_ssrc;
        if (&config.extensions, config.format) != (&self.config.extensions, self.config.format) {
            (self.receiver.stamps, self.zeroing) =
                (StampLearner::new(config.extensions.clone()), true);
            self.receiver.stamps.publish(cx);
        }
        (self.config, self.validator) = (config.clone(), ParityValidator::default());
        true
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        self.receiver.can_do_without(ssrc, seq, cx)
    }

    fn untimed_step(&self, cx: &Context<P>) -> Nanos {
        receive::untimed_step(cx)
    }

    fn arrivals(&self, cx: &Context<P>) -> Vec<crate::codec::receive::Arrivals> {
        self.receiver.arrivals(cx)
    }

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.receiver.streams.has(ssrc, seq)
    }
}
