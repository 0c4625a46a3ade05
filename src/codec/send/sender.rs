//! The sending end of every scheme.

use super::{Overhead, OverheadMeter, RateController};
use crate::codec::Config;
use crate::codec::context::{Arrival, Codec, Context, Role};
use crate::codec::output::Output;
use crate::codec::packet::Packet;
use crate::codec::report::StreamReport;
use crate::codec::rtp::rtcp;
use crate::codec::timing::Timer;

pub struct Sender<P> {
    config: Config,
    codec: Box<dyn Codec<P>>,
    controller: RateController,
    meter: OverheadMeter,
    /// As last announced.
    overhead: Overhead,
}

impl<P: Packet> Sender<P> {
    pub fn new(config: &Config, cx: &mut Context<P>) -> Self {
        let mut sender = Self {
            config: config.clone(),
            codec: config.scheme.build(),
            controller: RateController::new(config.rate),
            meter: OverheadMeter::default(),
            overhead: Overhead::default(),
        };
        sender.take_rates(cx);
        sender
    }

    /// Takes the loss from the report blocks of a compound RTCP packet.
    pub fn handle_rtcp(&mut self, packet: &[u8], cx: &mut Context<P>) {
        for report in rtcp::reports(packet) {
            if self.codec.protects(report.source) {
                self.controller.handle_report(report);
            }
        }
        self.take_rates(cx);
    }

    /// Sends a packet again, if it can.
    pub fn resend(&mut self, ssrc: Option<u32>, seq: u16, cx: &mut Context<P>) -> bool {
        self.codec.handle_retransmission_request(ssrc, seq, cx)
    }

    /// What it sends besides the media.
    pub fn overhead(&self) -> Overhead {
        self.overhead
    }

    fn take_rates(&mut self, cx: &mut Context<P>) {
        let rates = self.controller.rates();
        if let Some(new) = rates.filter(|_| rates != cx.rates) {
            debug!(cx, "Rate: {} %, and {} % for important packets", new.normal, new.important);
        }
        cx.rates = rates;
        let aim = rates.map_or_else(|| self.config.scheme.overhead(), |r| r.normal.into());
        self.meter.set_aim(aim, &cx.stats);
        self.announce_overhead(cx);
    }

    fn announce_overhead(&mut self, cx: &mut Context<P>) {
        let (old, new) = (self.overhead, self.meter.overhead());
        if new.packets != old.packets {
            self.overhead.packets = new.packets;
            cx.outputs.push_back(Output::OverheadChanged);
        }
        // Packet sizes wander all the time, and an application resets its encoder on each notice.
        if (new.bytes - old.bytes).abs() >= 0.5
            || (new.packets != old.packets && new.bytes != old.bytes)
        {
            self.overhead.bytes = new.bytes;
            cx.outputs.push_back(Output::ByteOverheadChanged);
        }
    }
}

impl<P: Packet> Role<P> for Sender<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let now = cx.timed.then_some(cx.now);
        if self.controller.advance(now) {
            self.take_rates(cx);
        }
        if self.meter.advance(now, &cx.stats) {
            self.announce_overhead(cx);
        }
        self.codec.handle_packet(packet, arrival, cx);
    }

    fn handle_timeout(&mut self, _: Timer, cx: &mut Context<P>) {
        self.codec.handle_timeout(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.codec.drain(cx);
    }

    fn end(&mut self, cx: &mut Context<P>) {
        self.meter.measure(&cx.stats);
        self.announce_overhead(cx);
    }

    fn flush(&mut self, _: &mut Context<P>) {
        if !self.codec.flush() {
            self.codec = self.config.scheme.build();
        }
    }

    fn configure(&mut self, config: &Config, cx: &mut Context<P>) {
        self.controller.reconfigure(config.rate);
        let old = std::mem::replace(&mut self.config, config.clone());
        self.take_rates(cx);
        if old.scheme != config.scheme && !self.codec.reconfigure(&config.scheme, cx) {
            self.codec.drain(cx);
            self.codec = config.scheme.build();
        }
        if old.window != config.window {
            self.codec.handle_timeout(cx);
        }
    }

    fn streams(&self) -> Vec<StreamReport> {
        Vec::new()
    }
}
