//! An encoder or a decoder as its user drives it: packets and time in, outputs out.

use std::collections::VecDeque;

use super::context::{Arrival, Codec, Context, Inlet};
use super::output::{Lane, Output, Outputs, Stats};
use super::packet::Packet;
use super::send::{RateController, rtcp};
use super::time::{Nanos, Timeline};
use super::{Config, limits};

/// With no timestamps, a decoder's window is this many packets until repair packets show the size
/// of a block, and then three blocks, but no fewer than [`UNTIMED_PACKETS`].
const UNTIMED_PACKETS_AT_FIRST: usize = 1200;
const UNTIMED_PACKETS: usize = 256;

pub struct Endpoint<P> {
    config: Config,
    codec: Box<dyn Codec<P>>,
    cx: Context<P>,
    timeline: Timeline,
    controller: RateController,
    /// Repair packets that their own thread brought more than a window ahead of the media, each
    /// with its time and length.
    early: VecDeque<(Nanos, usize, P, Arrival)>,
    early_bytes: usize,
    media_seen: bool,
    overhead: f64,
}

impl<P: Packet> Endpoint<P> {
    pub fn new(config: Config) -> Self {
        let mut endpoint = Self {
            codec: config.scheme.build(),
            cx: Context::new(config.window),
            timeline: Timeline::default(),
            controller: RateController::new(config.rate),
            early: VecDeque::new(),
            early_bytes: 0,
            media_seen: false,
            overhead: 0.0,
            config,
        };
        endpoint.take_rates();
        endpoint
    }

    #[cold]
    fn take_rates(&mut self) {
        self.cx.rates = self.controller.rates();
        let fixed = || self.config.scheme.overhead();
        self.overhead = self.cx.rates.map_or_else(fixed, |rates| rates.normal.into());
    }

    #[inline(always)]
    pub fn handle_packet(&mut self, packet: P, arrival: Arrival) {
        match arrival.inlet {
            Inlet::Media(flow) => {
                self.media_seen = true;
                self.advance(flow, arrival.time);
                self.codec.handle_packet(packet, &arrival, &mut self.cx);
            }
            Inlet::Repair(_) => self.handle_side_packet(packet, arrival),
        }
    }

    /// Media sets the time, so that a repair thread that runs ahead cannot expire it. Only where
    /// no media is sent do repair packets have to.
    fn handle_side_packet(&mut self, packet: P, arrival: Arrival) {
        let stats = &self.cx.stats;
        let leads = !self.media_seen && (stats.recovered > 0 || stats.repair_packets == 0);
        if leads {
            self.advance(0, arrival.time);
        }
        let time = arrival.time.map(|time| self.timeline.to_inner(0, time));
        let horizon = self.cx.now + self.cx.window;
        let Some(time) = time.filter(|&time| self.cx.timed && time > horizon) else {
            return self.codec.handle_packet(packet, &arrival, &mut self.cx);
        };
        let length = packet.read(|bytes| bytes.len());
        self.early_bytes += length;
        self.early.push_back((time, length, packet, arrival));
        self.cx.wake_at(time);
        while self.early.len() > limits::PENDING_REPAIR || self.early_bytes > limits::PENDING_BYTES
        {
            self.admit_early();
        }
    }

    fn admit_early(&mut self) {
        if let Some((_, length, packet, arrival)) = self.early.pop_front() {
            self.early_bytes -= length;
            self.codec.handle_packet(packet, &arrival, &mut self.cx);
        }
    }

    #[inline(always)]
    fn advance(&mut self, flow: u8, time: Option<Nanos>) {
        let now = match time {
            Some(time) => self.timeline.advance(flow, time, self.cx.now),
            None => self.cx.now + self.untimed_tick(),
        };
        self.cx.timed |= time.is_some();
        // What falls due at this very instant waits for the packet, which is still in time.
        if self.cx.wake < now {
            self.run_timeouts(now - 1);
        }
        self.cx.now = now;
        if self.controller.advance(self.cx.timed.then_some(now)) {
            self.take_rates();
        }
    }

    /// An encoder's blocks are bounded by their packet counts already.
    #[cold]
    fn untimed_tick(&self) -> Nanos {
        let packets = match self.cx.widest_span {
            _ if self.cx.timed || self.config.scheme.is_encoder() => return 0,
            0 => UNTIMED_PACKETS_AT_FIRST,
            span => UNTIMED_PACKETS.max(3 * span),
        };
        (self.cx.window / packets as Nanos).max(1)
    }

    /// Visits each deadline at its own time, so that the output does not depend on whether the
    /// clock or the next packet brought the news.
    #[cold]
    fn run_timeouts(&mut self, until: Nanos) {
        while self.cx.wake <= until {
            self.cx.now = self.cx.now.max(self.cx.wake);
            self.cx.wake = Nanos::MAX;
            while self.early.front().is_some_and(|early| early.0 <= self.cx.now) {
                self.admit_early();
            }
            if let Some(early) = self.early.front() {
                self.cx.wake_at(early.0);
            }
            self.codec.handle_timeout(&mut self.cx);
        }
    }

    /// Time has reached `time` with no packet.
    pub fn handle_timeout(&mut self, time: Nanos) {
        self.run_timeouts(self.timeline.to_inner(0, time));
    }

    /// When [`Self::handle_timeout`] should next be called, unless a later packet comes first.
    #[inline]
    pub fn poll_timeout(&self) -> Option<Nanos> {
        (self.cx.wake != Nanos::MAX).then(|| self.timeline.to_outer(0, self.cx.wake))
    }

    #[inline(always)]
    pub fn poll_output(&mut self) -> Option<Output<P>> {
        let outer = |flow, time: Option<Nanos>| Some(self.timeline.to_outer(flow, time?));
        // Taken apart and put together, it stays in registers.
        Some(match self.cx.outputs.pop()? {
            Output::Media { flow, packet, follows } => Output::Media { flow, packet, follows },
            Output::Recovered { flow, packet, time, partial } => {
                Output::Recovered { flow, packet, time: outer(flow, time), partial }
            }
            Output::Repair { lane, packet, time } => {
                Output::Repair { lane, packet, time: outer(0, time) }
            }
            Output::Lost { flow, seq, time, duration, maybe_repair } => {
                Output::Lost { flow, seq, time: outer(flow, time), duration, maybe_repair }
            }
            Output::Warning(warning) => Output::Warning(warning),
        })
    }

    /// A quicker way to the first output for a packet, if that is media of `flow`: the packet and
    /// its `follows`.
    #[inline(always)]
    pub fn poll_media(&mut self, flow: u8) -> Option<(P, bool)> {
        self.cx.outputs.pop_media(flow)
    }

    /// A quicker way to the only output left, if that is an [`Output::Repair`]: its fields.
    #[inline(always)]
    pub fn poll_lone_repair(&mut self) -> Option<(Lane, Vec<u8>, Option<Nanos>)> {
        let (lane, packet, time) = self.cx.outputs.pop_lone_repair()?;
        Some((lane, packet, time.map(|time| self.timeline.to_outer(0, time))))
    }

    /// Takes back the bytes of an [`Output::Repair`], to use their room again.
    #[inline]
    pub fn recycle(&mut self, bytes: Vec<u8>) {
        self.cx.pool.give(bytes);
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        !self.cx.outputs.is_empty()
    }

    /// The time of the latest packet or deadline.
    pub fn now(&self) -> Nanos {
        self.timeline.to_outer(0, self.cx.now)
    }

    /// Emits all that waits, as at the end of the stream.
    pub fn drain(&mut self) {
        while !self.early.is_empty() {
            self.admit_early();
        }
        self.codec.drain(&mut self.cx);
    }

    /// Forgets all packets. Counters and an encoder's sequence numbers go on.
    pub fn flush(&mut self) {
        if !self.codec.flush() {
            self.replace_codec();
        }
        self.cx.outputs = Outputs::new();
        self.cx.wake = Nanos::MAX;
        self.early.clear();
        self.early_bytes = 0;
        self.timeline.restart();
    }

    fn replace_codec(&mut self) {
        self.codec = self.config.scheme.build();
        self.cx.held = 0;
    }

    pub fn reconfigure(&mut self, config: Config) {
        self.controller.reconfigure(config.rate);
        let old = std::mem::replace(&mut self.config, config);
        self.take_rates();
        if old.scheme != self.config.scheme
            && !self.codec.reconfigure(&self.config.scheme, &mut self.cx)
        {
            self.drain();
            self.replace_codec();
        }
        if old.window != self.config.window {
            self.cx.window = self.config.window;
            self.codec.handle_timeout(&mut self.cx);
        }
    }

    /// Takes the loss from the report blocks of a compound RTCP packet.
    pub fn handle_rtcp(&mut self, packet: &[u8]) {
        for report in rtcp::reports(packet) {
            if self.codec.protects(report.source) {
                self.controller.handle_report(report);
            }
        }
        self.take_rates();
    }

    /// Returns true if the request needs to go no further: an encoder has answered it, or a decoder
    /// has the packet or expects its repair. A jitterbuffer asks again if that does not help.
    pub fn handle_retransmission_request(&mut self, ssrc: Option<u32>, seq: u16) -> bool {
        self.codec.handle_retransmission_request(ssrc, seq, &mut self.cx)
    }

    /// Whether a decoder has received or recovered this packet.
    pub fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.codec.has(ssrc, seq)
    }

    /// Repair packets per hundred media packets, as an encoder now aims for.
    #[inline]
    pub fn overhead(&self) -> f64 {
        self.overhead
    }

    pub fn stats(&self) -> Stats {
        self.cx.stats
    }
}
