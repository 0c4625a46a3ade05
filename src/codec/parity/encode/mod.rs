//! The parity encoder.
//!
//! A packet goes to the `protection` of its stream, which says when blocks end. A `block` adds it to
//! the sums of its `groups`, `wire` lays a finished sum out, and the `packetizer` sends it. Under
//! a percentage, `sliding` takes the place of the block wherever repair packets may overlap.

mod block;
mod context;
mod design;
mod groups;
mod history;
mod packetizer;
mod protection;
mod sliding;

use context::{EncodeContext, Shared, Unsent};
use history::History;
use protection::ParityProtection;

use super::EncoderConfig;
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context};
use crate::codec::packet::Packet;
use crate::codec::rtp::Header;
use crate::codec::rtp::red;
use crate::codec::send::{MediaStamp, Pacer, SourcePacket, Sources, Step};
use crate::codec::time::Nanos;

pub struct Encoder<P> {
    config: EncoderConfig,
    sources: Sources<ParityProtection<P>>,
    /// Serves all streams with `multi_ssrc`.
    joint: ParityProtection<P>,
    shared: Shared,
    history: History<P>,
}

impl<P: Packet> Encoder<P> {
    pub fn new(config: EncoderConfig) -> Self {
        Self {
            config,
            sources: Sources::default(),
            joint: ParityProtection::default(),
            shared: Shared::default(),
            history: History::default(),
        }
    }

    /// Visits each stream, then sends the paced packets that are due by `time`.
    fn for_each(
        &mut self,
        time: Nanos,
        cx: &mut Context<P>,
        visit: impl Fn(&mut ParityProtection<P>, &mut EncodeContext<P>),
    ) {
        let mut out = EncodeContext { config: &self.config, shared: &mut self.shared, cx };
        let each = self.sources.iter_mut().map(|sender| &mut sender.state);
        for protection in each.chain([&mut self.joint]) {
            visit(protection, &mut out);
        }
        out.release_with(|pacer, cx| pacer.poll(time, cx));
    }
}

/// A packet that is RED already, as its primary block and the others. Only the primary is protected,
/// and all go into one RED packet again (RFC 2733 section 10).
fn take_red_apart<P: Packet>(packet: P, red_pt: u8) -> (P, Vec<red::Redundant<Vec<u8>>>) {
    let parts = packet.read(|bytes| {
        let header = Header::parse(bytes).filter(|header| header.fixed.pt == red_pt)?;
        let blocks = red::parse(bytes, &header)?;
        Some((blocks.redundant.iter().map(|block| block.copy(bytes)).collect(), header, blocks))
    });
    match parts {
        Some((others, header, blocks)) => (red::unwrap(packet, &header, &blocks), others),
        None => (packet, Vec::new()),
    }
}

impl<P: Packet> Codec<P> for Encoder<P> {
    fn handle_packet(&mut self, mut packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let Self { config, sources, joint, shared, history } = self;
        if let Some(red_pt) = config.carriage.red_pt() {
            (packet, shared.carried) = take_red_apart(packet, red_pt);
        }
        // The packet is summed while it is mapped, and sent afterwards.
        let taken = packet.read(|bytes| {
            let header = Header::parse(bytes)?;
            let clash = header.fixed.pt == config.flow.pt || Some(header.fixed.pt) == config.row_pt;
            if !Sources::<ParityProtection<P>>::admit(&header, clash, cx) {
                return None;
            }
            let sender = sources.get(header.fixed.ssrc, cx, |old, cx| {
                old.state.finish(&mut EncodeContext { config, shared, cx });
            });
            let step = sender.step(&header, cx);
            let protection = if config.multi_ssrc { joint } else { &mut sender.state };
            let source = SourcePacket { packet: &packet, bytes, header: &header, step, arrival };
            let added = protection.add(&source, &mut EncodeContext { config, shared, cx });
            Some((protection, header, step, added))
        });
        let Some((protection, header, step, added)) = taken else { return cx.pass(0, packet) };
        if config.retransmit && step != Step::Old {
            history.keep(packet.clone(), &header, cx);
        }
        let out = &mut EncodeContext { config, shared, cx };
        protection.packetizer.send_media(packet, &header, step, out);
        protection.send_repair(added, out);
        out.release_with(|pacer, cx| pacer.poll(cx.now, cx));
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.for_each(cx.now, cx, ParityProtection::handle_timeout);
        self.sources.forget_idle(cx, ParityProtection::is_idle);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.for_each(Nanos::MAX, cx, ParityProtection::finish);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::ParityEncoder(config) = scheme else { return false };
        // A new shape, or new pads, can wait for the next block. Anything else changes what the
        // open groups mean.
        let mut same = config.clone();
        (same.code, same.flow.repair_pads) =
            (self.config.code.clone(), self.config.flow.repair_pads);
        (same.overlap, same.pacing) = (self.config.overlap, self.config.pacing);
        if same != self.config {
            self.for_each(Nanos::MAX, cx, ParityProtection::start_afresh);
        }
        self.shared.designs = Default::default();
        self.config = config.clone();
        true
    }

    fn flush(&mut self) -> bool {
        self.sources.restart();
        self.sources.iter_mut().for_each(|sender| sender.state.forget());
        self.joint.forget();
        self.shared.pacer = Pacer::default();
        self.history = History::default();
        true
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        let (config, shared) = (&self.config, &mut self.shared);
        let Some((packet, fixed)) = self.history.find(ssrc, seq).filter(|_| config.retransmit)
        else {
            return false;
        };
        debug!(cx, "Sending {} again", fixed.id());
        let bytes = packet.read(|bytes| config.format.write_retransmission(&bytes.whole(), &fixed));
        let joint_ssrc = self.joint.packetizer.media_ssrc().filter(|_| config.multi_ssrc);
        let media =
            MediaStamp { ssrc: joint_ssrc.unwrap_or(fixed.ssrc), timestamp: fixed.timestamp };
        EncodeContext { config, shared, cx }.send(Unsent { bytes, row: false, media });
        true
    }

    fn protects(&self, ssrc: u32) -> bool {
        self.sources.contains(ssrc)
    }
}
