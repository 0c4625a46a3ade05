//! The encoder of schemes 5 and 6: blocks of consecutive RTP packets, which pass untouched.

use super::dispatch::{Dispatch, EncodeContext};
use super::protection::{RaptorProtection, TOO_LARGE};
use super::sliding::SlidingBlocks;
use super::source_block::Datagram;
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::raptor::EncoderConfig;
use crate::codec::rtp::{FixedHeader, Header};
use crate::codec::send::{Frame, SourcePacket, Sources, Step};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// The protection of one stream. At most one of its two kinds has packets that wait.
struct StreamProtection<P> {
    plain: RaptorProtection<P>,
    sliding: SlidingBlocks,
    /// A packet has taken several symbols, which only plain blocks allow.
    fragmented: bool,
}

impl<P> Default for StreamProtection<P> {
    fn default() -> Self {
        Self {
            plain: RaptorProtection::default(),
            sliding: SlidingBlocks::default(),
            fragmented: false,
        }
    }
}

impl<P: Packet> StreamProtection<P> {
    /// Returns true if [`Self::close`] has to follow the packet.
    fn add(&mut self, source: &SourcePacket<P>, out: &mut EncodeContext<P>) -> bool {
        let (config, fixed, length) = (out.config, &source.header.fixed, source.header.length);
        let fits = config.parameters.can_protect(length);
        if source.step != Step::Old && (source.step != Step::Next || !fits) {
            self.finish(out);
        }
        if source.step == Step::Restart {
            out.release_at_restart(fixed.ssrc);
        }
        if source.step == Step::Old || !fits {
            out.cx.stats.unprotected += 1;
            if !fits {
                out.cx.warn(TOO_LARGE);
            }
            return false;
        }
        self.fragmented |= config.parameters.symbols(length) > 1;
        // A block that is open ends as it began.
        let slides = config.overlap && !self.fragmented && self.plain.block.is_empty();
        if let Some(rates) = out.cx.rates.filter(|_| slides) {
            return self.sliding.add(source, rates, out);
        }
        self.sliding.close(out);
        self.sliding.window.clear();
        self.plain.prepare(length, Frame::new(Some(fixed), source.arrival), out);
        if self.plain.block.is_empty() {
            self.plain.name = fixed.seq;
        }
        self.plain.media = fixed.into();
        self.plain.add(
            &Datagram {
                packet: source.packet,
                bytes: source.bytes,
                flow: config.parameters.flow_id,
            },
            out,
        )
    }

    fn close(&mut self, out: &mut EncodeContext<P>) {
        self.plain.close(out);
        self.sliding.close(out);
    }

    /// Closes the block, and keeps later ones from overlapping it.
    fn finish(&mut self, out: &mut EncodeContext<P>) {
        self.close(out);
        self.sliding.window.clear();
    }

    fn handle_timeout(&mut self, out: &mut EncodeContext<P>) {
        self.plain.handle_timeout(out);
        match self.sliding.window.deadline() {
            Some(deadline) if deadline > out.cx.now => out.cx.wake_at(Timer::Close, deadline),
            _ => self.sliding.close(out),
        }
    }

    fn is_idle(&self) -> bool {
        self.plain.block.is_empty() && self.sliding.window.deadline().is_none()
    }
}

pub struct Encoder<P> {
    config: EncoderConfig,
    sources: Sources<StreamProtection<P>>,
    dispatch: Dispatch,
}

impl<P: Packet> Encoder<P> {
    pub fn new(config: EncoderConfig) -> Self {
        Self { config, sources: Sources::default(), dispatch: Dispatch::default() }
    }

    /// Takes a media packet into its stream's block. Returns its header, and whether the block ends
    /// with it.
    fn protect(
        &mut self,
        packet: &P,
        bytes: Bytes,
        arrival: &Arrival,
        cx: &mut Context<P>,
    ) -> Option<(FixedHeader, bool)> {
        let (config, dispatch, header) = (&self.config, &mut self.dispatch, Header::parse(bytes)?);
        let clash = config.parameters.repair_rtp && header.fixed.pt == config.flow.pt;
        if !Sources::<StreamProtection<P>>::admit(&header, clash, cx) {
            return None;
        }
        dispatch.note_media(header.length);
        let sender = self.sources.get(header.fixed.ssrc, cx, |old, cx| {
            old.state.finish(&mut EncodeContext { config, dispatch, cx });
        });
        let source = SourcePacket {
            packet,
            bytes,
            header: &header,
            step: sender.step(&header, cx),
            arrival,
        };
        Some((header.fixed, sender.state.add(&source, &mut EncodeContext { config, dispatch, cx })))
    }

    /// Visits each stream, then sends the paced packets that are due by `time`.
    fn for_each(
        &mut self,
        time: Nanos,
        cx: &mut Context<P>,
        visit: fn(&mut StreamProtection<P>, &mut EncodeContext<P>),
    ) {
        let mut out = EncodeContext { config: &self.config, dispatch: &mut self.dispatch, cx };
        self.sources.iter_mut().for_each(|sender| visit(&mut sender.state, &mut out));
        out.release(time);
    }
}

impl<P: Packet> Codec<P> for Encoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let zeroed = self.config.zeroed.apply(&packet);
        let summed = zeroed.as_ref().unwrap_or(&packet);
        let taken = summed.read(|bytes| self.protect(summed, bytes, arrival, cx));
        cx.pass(0, packet);
        let Some(((fixed, ends), sender)) = taken.zip(self.sources.latest()) else { return };
        let mut out = EncodeContext { config: &self.config, dispatch: &mut self.dispatch, cx };
        if fixed.marker {
            out.release_after_frame(fixed.ssrc);
        }
        if ends {
            sender.state.close(&mut out);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.for_each(cx.now, cx, StreamProtection::handle_timeout);
        self.sources.forget_idle(cx, StreamProtection::is_idle);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.for_each(Nanos::MAX, cx, StreamProtection::finish);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        match scheme {
            Scheme::RaptorEncoder(config) if config.parameters.is_sequenced() => {
                if (config.parameters, &config.zeroed)
                    != (self.config.parameters, &self.config.zeroed)
                {
                    self.drain(cx);
                    self.sources.iter_mut().for_each(|sender| sender.state.fragmented = false);
                }
                self.config = config.clone();
                true
            }
            _ => false,
        }
    }

    fn flush(&mut self) -> bool {
        self.sources.restart();
        self.sources.iter_mut().for_each(|sender| sender.state = StreamProtection::default());
        self.dispatch.forget();
        true
    }

    fn protects(&self, ssrc: u32) -> bool {
        self.sources.contains(ssrc)
    }
}
