//! The receiving end of every scheme.

use std::collections::VecDeque;

use super::Arrivals;
use crate::codec::context::{Arrival, Codec, Context, InputPad, Role};
use crate::codec::packet::Packet;
use crate::codec::report::StreamReport;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;
use crate::codec::{Config, limits};

/// A repair packet that its own thread brought more than a window ahead of the media.
struct EarlyRepair<P> {
    packet: P,
    arrival: Arrival,
    due: Nanos,
    length: usize,
}

pub struct ReceivingEnd<P> {
    config: Config,
    codec: Box<dyn Codec<P>>,
    early: VecDeque<EarlyRepair<P>>,
    early_bytes: usize,
}

impl<P: Packet> ReceivingEnd<P> {
    pub fn new(config: &Config) -> Self {
        let codec = config.scheme.build();
        Self { config: config.clone(), codec, early: VecDeque::new(), early_bytes: 0 }
    }

    /// Whether it has received or recovered this packet.
    pub fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.codec.has(ssrc, seq)
    }

    /// Whether a request to send this packet again is needless, at least for now.
    pub fn can_do_without(&mut self, ssrc: Option<u32>, seq: u16, cx: &mut Context<P>) -> bool {
        self.codec.handle_retransmission_request(ssrc, seq, cx)
    }

    /// What has come of each live stream, and what is still lacking.
    pub fn arrivals(&self, cx: &Context<P>) -> Vec<Arrivals> {
        self.codec.arrivals(cx)
    }

    fn admit_early(&mut self, cx: &mut Context<P>) {
        if let Some(early) = self.early.pop_front() {
            self.early_bytes -= early.length;
            self.codec.handle_packet(early.packet, &early.arrival, cx);
        }
    }
}

impl<P: Packet> Role<P> for ReceivingEnd<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let due = arrival.time.filter(|_| matches!(arrival.pad, InputPad::Repair(_)));
        let due = due.map(|stamp| cx.timeline.to_codec_time(stamp));
        let horizon = cx.now + cx.timing.window;
        let Some(due) = due.filter(|&due| cx.timeline.is_stamped() && due > horizon) else {
            return self.codec.handle_packet(packet, arrival, cx);
        };
        let length = packet.read(|bytes| bytes.len());
        self.early_bytes += length;
        self.early.push_back(EarlyRepair { packet, arrival: *arrival, due, length });
        cx.wake_at(Timer::EarlyRepair, due);
        while self.early.len() > limits::PENDING_REPAIR || self.early_bytes > limits::PENDING_BYTES
        {
            self.admit_early(cx);
        }
    }

    fn handle_timeout(&mut self, _: Timer, cx: &mut Context<P>) {
        while self.early.front().is_some_and(|early| early.due <= cx.now) {
            self.admit_early(cx);
        }
        if let Some(early) = self.early.front() {
            cx.wake_at(Timer::EarlyRepair, early.due);
        }
        self.codec.handle_timeout(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        while !self.early.is_empty() {
            self.admit_early(cx);
        }
        self.codec.drain(cx);
    }

    fn flush(&mut self, cx: &mut Context<P>) {
        *self = Self::new(&self.config);
        (cx.held, cx.oldest_equation) = (0, None);
    }

    fn configure(&mut self, config: &Config, cx: &mut Context<P>) {
        let old = std::mem::replace(&mut self.config, config.clone());
        if old.scheme != config.scheme && !self.codec.reconfigure(&config.scheme, cx) {
            self.drain(cx);
            self.flush(cx);
        }
        if old.window != config.window {
            self.codec.handle_timeout(cx);
        }
    }

    fn untimed_step(&self, cx: &Context<P>) -> Nanos {
        self.codec.untimed_step(cx)
    }

    fn streams(&self) -> Vec<StreamReport> {
        Vec::new()
    }
}
