//! An encoder or a decoder as its user drives it: input through `handle_*`, and all output through
//! [`Endpoint::poll_output`].

use std::collections::VecDeque;

use super::context::{Arrival, Codec, Context, InputPad};
use super::log::Logger;
use super::math::kernel::Kernel;
use super::output::{Output, Stats};
use super::packet::Packet;
use super::rtp::PacketName;
use super::send::{Overhead, OverheadMeter, RateController, rtcp};
use super::time::Nanos;
use super::{Config, limits};

/// A repair packet that its own thread brought more than a window ahead of the media.
struct EarlyRepair<P> {
    packet: P,
    arrival: Arrival,
    due: Nanos,
    length: usize,
}

pub struct Endpoint<P> {
    config: Config,
    codec: Box<dyn Codec<P>>,
    cx: Context<P>,
    /// The input comes in real time, so the clock can stand in for timestamps.
    live: bool,
    controller: RateController,
    early: VecDeque<EarlyRepair<P>>,
    early_bytes: usize,
    media_seen: bool,
    meter: OverheadMeter,
    /// As last announced.
    overhead: Overhead,
    /// When [`Output::StatsDue`] is next emitted.
    next_stats: Option<Nanos>,
    /// Until then, the codec is asked only for deadlines that are due.
    next_review: Nanos,
}

impl<P: Packet> Endpoint<P> {
    pub fn new(config: Config) -> Self {
        let mut endpoint = Self {
            codec: config.scheme.build(),
            cx: Context::new(config.window),
            live: false,
            controller: RateController::new(config.rate),
            early: VecDeque::new(),
            early_bytes: 0,
            media_seen: false,
            meter: OverheadMeter::default(),
            overhead: Overhead::default(),
            next_stats: None,
            next_review: 0,
            config,
        };
        endpoint.take_rates();
        endpoint.cx.outputs.clear();
        endpoint
    }

    pub fn with_logger(mut self, logger: impl log::Log + 'static) -> Self {
        Kernel::warn_of_faults(&logger);
        self.cx.logger = Logger::new(logger);
        self
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Says that packets come in real time.
    pub fn set_live(&mut self) {
        self.live = true;
    }

    pub fn is_live(&self) -> bool {
        self.live
    }

    pub fn handle_packet(&mut self, packet: P, arrival: Arrival) {
        self.cx.logger.look_up_level();
        log_packet!(self.cx, "In on {}: {}", arrival.pad, PacketName::of(&packet));
        match arrival.pad {
            InputPad::Media(flow) => {
                self.media_seen = true;
                self.advance(flow, &arrival);
                self.codec.handle_packet(packet, &arrival, &mut self.cx);
            }
            InputPad::Repair(_) => self.handle_repair_pad(packet, arrival),
        }
        self.report(self.cx.now);
    }

    /// Media sets the time, so that a repair thread that runs ahead cannot expire it. Only where
    /// no media is sent do repair packets have to.
    fn handle_repair_pad(&mut self, packet: P, arrival: Arrival) {
        let stats = &self.cx.stats;
        if !self.media_seen && (stats.recovered > 0 || stats.repair_packets == 0) {
            self.advance(0, &arrival);
        }
        let due = arrival.time.map(|stamp| self.cx.timeline.to_codec_time(stamp));
        let horizon = self.cx.now + self.cx.window;
        let Some(due) = due.filter(|&due| self.cx.timeline.is_stamped() && due > horizon) else {
            return self.codec.handle_packet(packet, &arrival, &mut self.cx);
        };
        let length = packet.read(|bytes| bytes.len());
        self.early_bytes += length;
        self.early.push_back(EarlyRepair { packet, arrival, due, length });
        self.cx.wake_at(due);
        while self.early.len() > limits::PENDING_REPAIR || self.early_bytes > limits::PENDING_BYTES
        {
            self.admit_early();
        }
    }

    fn admit_early(&mut self) {
        if let Some(early) = self.early.pop_front() {
            self.early_bytes -= early.length;
            self.codec.handle_packet(early.packet, &early.arrival, &mut self.cx);
        }
    }

    /// The media of `arrival.pad` has reached `arrival.time` with no packet.
    pub fn handle_gap(&mut self, arrival: Arrival) {
        if let (InputPad::Media(flow), Some(_)) = (arrival.pad, arrival.time) {
            self.advance(flow, &arrival);
        }
    }

    /// Moves the time to that of an arrival, and does what falls due before.
    fn advance(&mut self, flow: u8, arrival: &Arrival) {
        let now = self.time_of(flow, arrival);
        // Most deadlines have been met long before they come, and would wake two threads for nothing.
        // So the codec is asked early which of them still stand.
        let is_near = self.cx.wake < now + self.cx.window / 2;
        if self.live && is_near && now > self.cx.now.max(self.next_review) {
            self.next_review = now + self.cx.window / 4;
            self.cx.wake_at(now - 1);
        }
        // What falls due at this very instant waits for the packet, which is still in time.
        if self.cx.wake < now {
            self.run_timeouts(now - 1);
        }
        (self.cx.now, self.cx.clock) = (now, arrival.clock);
        let now = self.cx.timed.then_some(now);
        if self.controller.advance(now) {
            self.take_rates();
        }
        if self.meter.advance(now, &self.cx.stats) {
            self.announce_overhead();
        }
    }

    /// Time follows the timestamps. Where they are missing or stand still, it follows the clock if
    /// the input is live, and else the count of packets.
    fn time_of(&mut self, flow: u8, arrival: &Arrival) -> Nanos {
        let (mut now, was_stamped) = (self.cx.now, self.cx.timeline.is_stamped());
        let stamp = self.cx.timeline.note(arrival.time);
        let clock = arrival.clock.filter(|_| self.live);
        self.cx.timed = self.cx.timeline.is_stamped() || clock.is_some();

        if let Some(stamp) = stamp {
            now = self.cx.timeline.follow_stamp(flow, stamp, now);
        } else if let Some((clock, anchor)) = clock.zip(self.cx.timeline.anchor()) {
            // The packets of one frame may take their time without that counting.
            let by_clock = self.cx.timeline.at_clock(clock);
            if self.cx.timeline.is_stamped() && by_clock < anchor + self.cx.window {
                return now;
            }
            if was_stamped && (!self.cx.timeline.is_stamped() || by_clock >= now + self.cx.window) {
                self.cx.ages_unsure_until = by_clock + self.cx.retention();
            }
            self.cx.timeline.detach();
            return by_clock.max(now);
        } else if !self.cx.timed {
            self.cx.timeline.detach();
            now += self.codec.untimed_step(&self.cx);
        }
        if let Some(clock) = clock {
            self.cx.timeline.set_anchor(now, clock);
        }
        now
    }

    /// Visits each deadline at its own time, so that the output does not depend on whether the
    /// clock or the next packet brought the news.
    #[cold]
    fn run_timeouts(&mut self, until: Nanos) {
        while self.cx.wake <= until {
            self.cx.now = self.cx.now.max(self.cx.wake);
            self.cx.wake = Nanos::MAX;
            trace!(self.cx, "Deadline at {} ns", self.cx.now);
            while self.early.front().is_some_and(|early| early.due <= self.cx.now) {
                self.admit_early();
            }
            if let Some(early) = self.early.front() {
                self.cx.wake_at(early.due);
            }
            self.codec.handle_timeout(&mut self.cx);
        }
    }

    /// The clock has reached `clock` with no packet.
    pub fn handle_timeout(&mut self, clock: Nanos) {
        self.cx.logger.look_up_level();
        let now = self.cx.timeline.at_clock(clock);
        self.cx.clock = Some(clock);
        self.run_timeouts(now);
        self.report(now);
    }

    /// Time goes on from `clock`, after a pause or on another clock.
    pub fn handle_resume(&mut self, clock: Nanos) {
        self.cx.timeline.set_anchor(self.cx.now, clock);
    }

    /// The clock's time for the next [`Self::handle_timeout`], unless a packet comes first.
    pub fn next_timeout(&self) -> Option<Nanos> {
        let time = self.cx.wake.min(self.next_stats.unwrap_or(Nanos::MAX));
        (time != Nanos::MAX).then(|| self.cx.timeline.to_clock(time))
    }

    /// Emits [`Output::StatsDue`] once in each interval.
    fn report(&mut self, now: Nanos) {
        let Some(interval) = self.config.stats_interval else { return };
        let next = self.next_stats.get_or_insert(now + interval);
        if let Some(late) = now.checked_sub(*next) {
            *next += (late / interval + 1) * interval;
            self.cx.outputs.push_back(Output::StatsDue);
        }
    }

    /// The next thing to send or to tell. Call it until there is none after each `handle_*`.
    pub fn poll_output(&mut self) -> Option<Output<P>> {
        if self.cx.outputs.is_empty() {
            // The next output goes to the start of the storage again, which is in the CPU's cache.
            self.cx.outputs.clear();
        }
        self.cx.outputs.pop_front()
    }

    /// Emits all that waits, as at the end of the stream.
    pub fn handle_drain(&mut self) {
        while !self.early.is_empty() {
            self.admit_early();
        }
        self.codec.drain(&mut self.cx);
    }

    /// Every flow has ended. The counters are reported a last time.
    pub fn handle_end(&mut self) {
        self.next_stats = None;
        self.meter.measure(&self.cx.stats);
        self.announce_overhead();
        if self.config.stats_interval.is_some() {
            self.cx.outputs.push_back(Output::StatsDue);
        }
    }

    /// Forgets all packets. Counters and an encoder's sequence numbers go on.
    pub fn handle_flush(&mut self) {
        if !self.codec.flush() {
            self.replace_codec();
        }
        self.cx.outputs.clear();
        (self.cx.wake, self.next_stats) = (Nanos::MAX, None);
        self.early.clear();
        self.early_bytes = 0;
        self.cx.timeline.restart();
    }

    fn replace_codec(&mut self) {
        self.codec = self.config.scheme.build();
        (self.cx.held, self.cx.oldest_equation) = (0, None);
    }

    pub fn handle_config(&mut self, config: Config) {
        self.controller.reconfigure(config.rate);
        let old = std::mem::replace(&mut self.config, config);
        self.take_rates();
        if old.scheme != self.config.scheme
            && !self.codec.reconfigure(&self.config.scheme, &mut self.cx)
        {
            self.handle_drain();
            self.replace_codec();
        }
        if old.window != self.config.window {
            self.cx.window = self.config.window;
            self.codec.handle_timeout(&mut self.cx);
        }
        if old.stats_interval != self.config.stats_interval {
            self.next_stats = None;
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

    #[cold]
    fn take_rates(&mut self) {
        let rates = self.controller.rates();
        if let Some(new) = rates.filter(|_| rates != self.cx.rates) {
            debug!(
                self.cx,
                "Rate: {} %, and {} % for important packets", new.normal, new.important
            );
        }
        self.cx.rates = rates;
        let aim = rates.map_or_else(|| self.config.scheme.overhead(), |r| r.normal.into());
        self.meter.set_aim(aim, &self.cx.stats);
        self.announce_overhead();
    }

    #[cold]
    fn announce_overhead(&mut self) {
        let (old, new) = (self.overhead, self.meter.overhead());
        if new.packets != old.packets {
            self.overhead.packets = new.packets;
            self.cx.outputs.push_back(Output::OverheadChanged);
        }
        // Packet sizes wander all the time, and an application resets its encoder on each notice.
        if (new.bytes - old.bytes).abs() >= 0.5
            || (new.packets != old.packets && new.bytes != old.bytes)
        {
            self.overhead.bytes = new.bytes;
            self.cx.outputs.push_back(Output::ByteOverheadChanged);
        }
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

    /// What an encoder sends besides the media.
    pub fn overhead(&self) -> Overhead {
        self.overhead
    }

    pub fn stats(&self) -> Stats {
        self.cx.stats
    }
}
