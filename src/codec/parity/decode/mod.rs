//! The parity decoder: tells media from repair, and takes RED apart.

mod rebuild;
mod recovery;
mod repair;
mod validator;

use recovery::{DecodeContext, ParityRecovery};
use validator::ParityValidator;

use super::rules::ParityRules;
use super::{DecoderConfig, red};
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context, InputPad};
use crate::codec::packet::Packet;
use crate::codec::receive::{self, PacketClass, Receiver};
use crate::codec::rtp::{self, FIXED_LENGTH, FixedHeader, Header};
use crate::codec::time::Nanos;

pub struct Decoder<P> {
    config: DecoderConfig,
    receiver: Receiver<P>,
    recovery: ParityRecovery<P>,
    validator: ParityValidator,
    /// Whether the configured zeroed extensions apply.
    zeroing: bool,
    /// The pad and SSRC of the first repair flow.
    flow: Option<(InputPad, u32)>,
    /// A group has spanned streams, so a packet may be needed for a loss in another.
    mixed: bool,
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        Self {
            receiver: Receiver::new(config.delivery),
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
        let zeroed = self.zeroing.then_some(&self.config.zeroed);
        let decode = DecodeContext {
            streams: &mut self.receiver.streams,
            rules: ParityRules::new(self.config.format, self.config.carriage, zeroed),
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
        let repairs =
            blocks.redundant.iter().filter(|(pt, _)| pts.contains(*pt)).map(|(pt, block)| {
                let mut repair = vec![0; FIXED_LENGTH + block.len()];
                let (flags, marker) = (rtp::VERSION, false);
                FixedHeader { flags, marker, pt: *pt, ..header.fixed }.write(&mut repair);
                packet.read(|bytes| bytes.copy_to(block.start, &mut repair[FIXED_LENGTH..]));
                P::from_vec(repair)
            });
        let repairs: Vec<P> = repairs.collect();

        let primary = red::unwrap(packet, header, blocks);
        match primary.read(Header::parse) {
            _ if pts.contains(blocks.primary_pt) => {
                self.handle_repair(primary, InputPad::Media(0), cx)
            }
            Some(header) => self.handle_media(primary, &header, cx),
            None => cx.pass(0, primary),
        }
        for repair in repairs {
            cx.stats.repair_packets += 1;
            self.use_repair(repair, InputPad::Media(0), cx);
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
        self.receiver.streams.handle_timeout(cx);
        self.recovery.expire(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.receiver.streams.drain(cx);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::ParityDecoder(config) = scheme else { return false };
        if config.carriage != self.config.carriage {
            return false;
        }
        self.receiver.streams.set_delivery(config.delivery, cx);
        (self.config, self.validator, self.zeroing) =
            (config.clone(), ParityValidator::default(), true);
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

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.receiver.streams.has(ssrc, seq)
    }
}
