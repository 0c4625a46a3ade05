//! The parity decoder: tells media from repair, and takes RED apart.

mod repair;

use super::equations::{Equations, Scene};
use super::sum::Reading;
use super::trust::Trust;
use super::{DecoderConfig, red};
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context, Inlet};
use crate::codec::packet::Packet;
use crate::codec::receive::{Owners, Sort, Streams, Watch};
use crate::codec::rtp::{self, FIXED_LENGTH, Fixed, Header};

pub struct Decoder<P> {
    config: DecoderConfig,
    streams: Streams<P>,
    equations: Equations<P>,
    owners: Owners<P>,
    trust: Trust,
    watch: Watch,
    /// Whether the configured blanks apply.
    blanking: bool,
    /// The pad and SSRC of the first repair flow.
    flow: Option<(Inlet, u32)>,
    /// A group has spanned streams, so a packet may be needed for a loss in another.
    mixed: bool,
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        Self {
            streams: Streams::new(config.delivery),
            equations: Equations::default(),
            owners: Owners::default(),
            trust: Trust::default(),
            watch: Watch::default(),
            blanking: true,
            flow: None,
            mixed: false,
            config,
        }
    }

    #[inline]
    fn parts<'a>(&'a mut self, cx: &'a mut Context<P>) -> (&'a mut Equations<P>, Scene<'a, P>) {
        let blanks = self.blanking.then_some(&self.config.blanks);
        let scene = Scene {
            streams: &mut self.streams,
            reading: Reading::new(self.config.format, self.config.carriage, blanks),
            repair_pts: self.config.pts,
            cx,
        };
        (&mut self.equations, scene)
    }

    #[inline(always)]
    fn handle_media(&mut self, packet: P, header: &Header, cx: &mut Context<P>) {
        self.watch.media(header.fixed.pt, cx);
        let (equations, mut scene) = self.parts(cx);
        let head = scene.reading.head(header);
        if let Some(position) = scene.streams.receive(packet, header, head, scene.cx) {
            equations.arrived(position, &mut scene);
        }
        while let Some((orphan, inlet)) = self.owners.adopt(header.fixed.seq, cx) {
            self.use_repair(orphan, inlet, cx);
        }
    }

    #[inline(never)]
    fn handle_red(&mut self, packet: P, header: &Header, cx: &mut Context<P>) {
        let Some(blocks) = &packet.read(|bytes| red::parse(bytes, header)) else {
            return self.handle_media(packet, header, cx);
        };
        let pts = self.config.pts;
        let repairs =
            blocks.redundant.iter().filter(|(pt, _)| pts.contains(*pt)).map(|(pt, block)| {
                let mut repair = vec![0; FIXED_LENGTH + block.len()];
                let (flags, marker) = (rtp::VERSION, false);
                Fixed { flags, marker, pt: *pt, ..header.fixed }.write(&mut repair);
                packet.read(|bytes| bytes.copy_to(block.start, &mut repair[FIXED_LENGTH..]));
                P::from_vec(repair)
            });
        let repairs: Vec<P> = repairs.collect();

        let primary = red::unwrap(packet, header, blocks);
        match primary.read(Header::parse) {
            _ if pts.contains(blocks.primary_pt) => {
                self.handle_repair(primary, Inlet::Media(0), cx)
            }
            Some(header) => self.handle_media(primary, &header, cx),
            None => cx.pass(0, primary),
        }
        for repair in repairs {
            cx.stats.repair_packets += 1;
            self.use_repair(repair, Inlet::Media(0), cx);
        }
    }

    #[inline(never)]
    fn handle_repair(&mut self, packet: P, inlet: Inlet, cx: &mut Context<P>) {
        cx.stats.repair_packets += 1;
        let in_sequence = self.config.carriage.shares_sequence() && inlet == Inlet::Media(0);
        let header = in_sequence.then(|| packet.read(Header::parse)).flatten();
        // Its mask comes first: what that names decides which gaps its own number closes.
        self.use_repair(packet, inlet, cx);
        if let Some(header) = header {
            self.streams.receive_filler(&header, cx);
        }
    }
}

impl<P: Packet> Codec<P> for Decoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let Inlet::Media(_) = arrival.inlet else {
            return self.handle_repair(packet, arrival.inlet, cx);
        };
        match &Sort::of(&packet, &self.config.pts) {
            Sort::Media(header) if self.config.carriage.red_pt() == Some(header.fixed.pt) => {
                self.handle_red(packet, header, cx)
            }
            Sort::Media(header) => self.handle_media(packet, header, cx),
            Sort::Repair => self.handle_repair(packet, arrival.inlet, cx),
            Sort::Other => cx.pass(0, packet),
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.streams.handle_timeout(cx);
        self.equations.expire(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.streams.drain(cx);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::ParityDecoder(config) = scheme else { return false };
        if config.carriage != self.config.carriage {
            return false;
        }
        self.streams.set_delivery(config.delivery, cx);
        (self.config, self.trust, self.blanking) = (config.clone(), Trust::default(), true);
        true
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        self.has(ssrc, seq) || self.streams.expects_repair(ssrc, seq, cx)
    }

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.streams.has(ssrc, seq)
    }
}
