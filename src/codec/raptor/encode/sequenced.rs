//! The encoder of schemes 5 and 6: blocks of consecutive RTP packets, which pass untouched.

use super::protection::{Dispatch, EncodeContext, RaptorProtection, TOO_LARGE};
use super::source_block::Datagram;
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context};
use crate::codec::packet::Packet;
use crate::codec::raptor::EncoderConfig;
use crate::codec::rtp::Header;
use crate::codec::send::{Frame, Sources, Step};
use crate::codec::time::Nanos;

pub struct Encoder<P> {
    config: EncoderConfig,
    sources: Sources<RaptorProtection<P>>,
    dispatch: Dispatch,
}

impl<P: Packet> Encoder<P> {
    pub fn new(config: EncoderConfig) -> Self {
        Self { config, sources: Sources::default(), dispatch: Dispatch::default() }
    }

    /// Takes a packet into its stream's block. Returns true if that block ends with it.
    fn protect(&mut self, datagram: &Datagram<P>, arrival: &Arrival, cx: &mut Context<P>) -> bool {
        let (config, dispatch) = (&self.config, &mut self.dispatch);
        let Some(header) = Header::parse(datagram.bytes) else { return false };
        let fixed = &header.fixed;
        let clash = config.parameters.repair_rtp && fixed.pt == config.flow.pt;
        if !Sources::<RaptorProtection<P>>::admit(&header, clash, cx) {
            return false;
        }
        let sender = self.sources.get(fixed.ssrc, cx, |old, cx| {
            old.state.close(&mut EncodeContext { config, dispatch, cx });
        });
        let step = sender.step(&header, cx);
        let (protection, mut out) = (&mut sender.state, EncodeContext { config, dispatch, cx });

        let fits = config.parameters.can_protect(header.length);
        if step != Step::Old && (step != Step::Next || !fits) {
            protection.close(&mut out);
        }
        if step == Step::Restart {
            // Paced packets must not reach a decoder after the numbers they name are used again.
            out.dispatch.hurry(fixed.ssrc, config, out.cx);
        }
        if step == Step::Old || !fits {
            cx.stats.unprotected += 1;
            if !fits {
                cx.warn(TOO_LARGE);
            }
            return false;
        }
        protection.prepare(header.length, Frame::new(Some(fixed), arrival), &mut out);
        if protection.block.is_empty() {
            protection.name = fixed.seq;
        }
        protection.media = fixed.into();
        protection.add(datagram, &mut out)
    }

    /// Visits each stream, then sends the paced packets that are due by `time`.
    fn for_each(
        &mut self,
        time: Nanos,
        cx: &mut Context<P>,
        visit: fn(&mut RaptorProtection<P>, &mut EncodeContext<P>),
    ) {
        let (config, dispatch) = (&self.config, &mut self.dispatch);
        let mut out = EncodeContext { config, dispatch, cx };
        self.sources.iter_mut().for_each(|sender| visit(&mut sender.state, &mut out));
        dispatch.release(time, config, cx);
    }
}

impl<P: Packet> Codec<P> for Encoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let ended = packet
            .read(|bytes| self.protect(&Datagram { packet: &packet, bytes, flow: 0 }, arrival, cx));
        cx.pass(0, packet);
        if ended && let Some(sender) = self.sources.latest() {
            let (config, dispatch) = (&self.config, &mut self.dispatch);
            sender.state.close(&mut EncodeContext { config, dispatch, cx });
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.for_each(cx.now, cx, RaptorProtection::handle_timeout);
        self.sources.forget_idle(cx, |protection| protection.block.is_empty());
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.for_each(Nanos::MAX, cx, RaptorProtection::close);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        match scheme {
            Scheme::RaptorEncoder(config) if config.parameters.is_sequenced() => {
                if config.parameters != self.config.parameters {
                    self.drain(cx);
                }
                self.config = config.clone();
                true
            }
            _ => false,
        }
    }

    fn flush(&mut self) -> bool {
        self.sources.restart();
        self.sources.iter_mut().for_each(|sender| sender.state.forget());
        self.dispatch.forget();
        true
    }

    fn protects(&self, ssrc: u32) -> bool {
        self.sources.contains(ssrc)
    }
}
