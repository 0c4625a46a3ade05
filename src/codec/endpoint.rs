//! An encoder or a decoder as its user drives it: input through `handle_*`, and all output through
//! [`Endpoint::poll_output`].

use super::Config;
use super::context::{Arrival, Context, InputPad, Role};
use super::log::Logger;
use super::math::kernel::Kernel;
use super::output::{Output, Stats};
use super::packet::Packet;
use super::receive::{Arrivals, Feedback, Inlet};
use super::report::StreamReport;
use super::rtp::PacketName;
use super::send::{Overhead, Sender};
use super::time::Nanos;
use super::timing::{Timer, Timers, Timing};

enum End<P> {
    Sender(Box<Sender<P>>),
    Receiver(Box<Inlet<P>>),
}

impl<P: Packet> End<P> {
    fn role(&mut self) -> &mut dyn Role<P> {
        match self {
            Self::Sender(sender) => &mut **sender,
            Self::Receiver(receiver) => &mut **receiver,
        }
    }
}

/// Keeps the time for a sender or a receiver, and collects its output.
pub struct Endpoint<P> {
    config: Config,
    end: End<P>,
    feedback: Option<Feedback>,
    cx: Context<P>,
    /// The input comes in real time, so the clock can stand in for timestamps.
    live: bool,
    media_seen: bool,
    /// When [`Output::StatsDue`] is next emitted.
    next_stats: Option<Nanos>,
}

impl<P: Packet> Endpoint<P> {
    pub fn new(config: Config) -> Self {
        let mut cx = Context::new(config.window);
        let end = match config.decoder() {
            Some(decoder) => End::Receiver(Box::new(Inlet::new(&config, decoder))),
            None => End::Sender(Box::new(Sender::new(&config, &mut cx))),
        };
        cx.outputs.clear();
        let feedback = config.reporter.map(|ssrc| Feedback::new(ssrc, &cx));
        Self { config, end, feedback, cx, live: false, media_seen: false, next_stats: None }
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

    /// The time on the clock at the latest input.
    pub fn clock(&self) -> Option<Nanos> {
        self.cx.clock
    }

    pub fn is_live(&self) -> bool {
        self.live
    }

    pub fn handle_packet(&mut self, packet: P, arrival: Arrival) {
        self.cx.logger.look_up_level();
        log_packet!(self.cx, "In on {}: {}", arrival.pad, PacketName::of(&packet));
        // Media sets the time, so that a repair thread that runs ahead cannot expire it. Only where
        // no media is sent do repair packets have to.
        let Stats { recovered, repair_packets, .. } = self.cx.stats;
        if let InputPad::Media(flow) = arrival.pad {
            self.media_seen = true;
            self.advance(flow, &arrival);
        } else if !self.media_seen && (recovered > 0 || repair_packets == 0) {
            self.advance(0, &arrival);
        }
        if let Some(feedback) = &mut self.feedback {
            feedback.note(&packet, &mut self.cx);
        }
        self.end.role().handle_packet(packet, &arrival, &mut self.cx);
        self.report(self.cx.now);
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
        self.cx.clock = arrival.clock;
        // What falls due at this very instant waits for the packet, which is still in time.
        if let Some(before) = now.checked_sub(1) {
            self.run_timeouts(before);
        }
        self.cx.now = now;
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
            if self.cx.timeline.is_stamped() && by_clock < anchor + self.cx.timing.window {
                return now;
            }
            if was_stamped
                && (!self.cx.timeline.is_stamped() || by_clock >= now + self.cx.timing.window)
            {
                self.cx.ages_unsure_until = by_clock + self.cx.timing.retention();
            }
            self.cx.timeline.detach();
            return by_clock.max(now);
        } else if !self.cx.timed {
            self.cx.timeline.detach();
            now += self.end.role().untimed_step(&self.cx);
        }
        if let Some(clock) = clock {
            self.cx.timeline.set_anchor(now, clock);
        }
        now
    }

    /// Visits each deadline at its own time, so that the output does not depend on whether the
    /// clock or the next packet brought the news.
    fn run_timeouts(&mut self, until: Nanos) {
        while let Some((timer, time)) = self.cx.timers.fire(until) {
            self.cx.now = self.cx.now.max(time);
            trace!(self.cx, "Timer {timer:?} at {} ns", self.cx.now);
            match (timer, &mut self.feedback, &self.end) {
                (Timer::Feedback, Some(feedback), End::Receiver(receiver)) => {
                    let has = |ssrc, seq| receiver.decoder.has(Some(ssrc), seq);
                    feedback.report(&receiver.decoder.arrivals(&self.cx), has, &mut self.cx);
                }
                _ => self.end.role().handle_timeout(timer, &mut self.cx),
            }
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
        let time = self.cx.timers.next().into_iter().chain(self.next_stats).min()?;
        Some(self.cx.timeline.to_clock(time))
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
        self.cx.outputs.pop_front()
    }

    /// Emits all that waits, as at the end of the stream.
    pub fn handle_drain(&mut self) {
        self.end.role().drain(&mut self.cx);
    }

    /// Every flow has ended. The counters are reported a last time.
    pub fn handle_end(&mut self) {
        self.next_stats = None;
        self.end.role().end(&mut self.cx);
        if self.config.stats_interval.is_some() {
            self.cx.outputs.push_back(Output::StatsDue);
        }
    }

    /// Forgets all packets. Counters and an encoder's sequence numbers go on.
    pub fn handle_flush(&mut self) {
        self.cx.outputs.clear();
        self.end.role().flush(&mut self.cx);
        (self.cx.timers, self.next_stats) = (Timers::default(), None);
        self.cx.timeline.restart();
    }

    /// Takes new settings, for the same role.
    pub fn handle_config(&mut self, config: Config) {
        self.cx.timing = Timing { window: config.window };
        self.end.role().configure(&config, &mut self.cx);
        if config.reporter != self.config.reporter {
            self.feedback = config.reporter.map(|ssrc| Feedback::new(ssrc, &self.cx));
        }
        if config.stats_interval != self.config.stats_interval {
            self.next_stats = None;
        }
        self.config = config;
    }

    /// Gives a sender a compound RTCP packet, which came when the clock showed `clock`.
    pub fn handle_rtcp(&mut self, packet: &[u8], clock: Option<Nanos>) {
        let End::Sender(sender) = &mut self.end else { return };
        self.cx.logger.look_up_level();
        self.cx.clock = clock;
        sender.handle_rtcp(packet, &mut self.cx);
        // A receiver that follows the stream shows that it is sent in real time.
        self.live |= clock.is_some() && sender.has_peer();
    }

    /// Returns true if the request needs to go no further: an encoder has answered it, or a decoder
    /// has the packet or expects its repair. A jitterbuffer asks again if that does not help.
    pub fn handle_retransmission_request(&mut self, ssrc: Option<u32>, seq: u16) -> bool {
        match &mut self.end {
            End::Sender(sender) => sender.resend(ssrc, seq, &mut self.cx),
            End::Receiver(receiver) => receiver.decoder.can_do_without(ssrc, seq, &self.cx),
        }
    }

    /// Another source uses `ssrc`. Returns true if an encoder's repair flow has given way to it.
    pub fn handle_collision(&mut self, ssrc: u32) -> bool {
        match &mut self.end {
            End::Sender(sender) => sender.handle_collision(ssrc, &self.cx),
            End::Receiver(_) => false,
        }
    }

    /// The SSRC that an encoder's repair flow has now, given the one that its settings give it.
    pub fn current_ssrc(&self, ssrc: u32) -> u32 {
        match &self.end {
            End::Sender(sender) => sender.current_ssrc(ssrc),
            End::Receiver(_) => ssrc,
        }
    }

    /// Whether a decoder has received or recovered this packet.
    pub fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        matches!(&self.end, End::Receiver(receiver) if receiver.decoder.has(ssrc, seq))
    }

    /// What a decoder has had of each live stream, and what it still lacks.
    pub fn arrivals(&self) -> Vec<Arrivals> {
        match &self.end {
            End::Sender(_) => Vec::new(),
            End::Receiver(receiver) => receiver.decoder.arrivals(&self.cx),
        }
    }

    /// What an encoder sends besides the media.
    pub fn overhead(&self) -> Overhead {
        match &self.end {
            End::Sender(sender) => sender.overhead(),
            End::Receiver(_) => Overhead::default(),
        }
    }

    pub fn stats(&self) -> Stats {
        match &self.end {
            End::Sender(_) => self.cx.stats,
            End::Receiver(receiver) => receiver.stats(&self.cx),
        }
    }

    /// Each stream that it follows, by SSRC.
    pub fn streams(&self) -> Vec<StreamReport> {
        match &self.end {
            End::Sender(sender) => sender.streams(),
            End::Receiver(receiver) => receiver.streams(&self.cx),
        }
    }
}
