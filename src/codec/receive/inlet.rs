//! The way into a decoder. Repair packets that come long before their media wait here.

use std::collections::VecDeque;

use super::Arrivals;
use crate::codec::context::{Arrival, Context, InputPad, Role};
use crate::codec::output::Stats;
use crate::codec::packet::Packet;
use crate::codec::report::StreamReport;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;
use crate::codec::{Config, limits};

/// A [`Receiver`](super::Receiver) with any code, or the decoder of datagrams that have no RTP numbers.
pub trait Decoder<P>: Send {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>);

    /// Does what is due, and starts the timers for what is not.
    fn handle_timeout(&mut self, cx: &mut Context<P>);

    /// Emits all that waits.
    fn drain(&mut self, cx: &mut Context<P>);

    /// Takes new settings, or returns false if it has to be replaced for them.
    fn reconfigure(&mut self, config: &Config, cx: &mut Context<P>) -> bool;

    fn untimed_step(&self, cx: &Context<P>) -> Nanos;

    /// Adds what the link has lost, of the packets that were missed at `until` or before.
    fn count_loss(&self, until: Nanos, stats: &mut Stats);

    /// The same for each stream, with its other counts.
    fn streams(&self, until: Nanos) -> Vec<StreamReport>;

    /// Whether it has received or recovered this packet.
    fn has(&self, _ssrc: Option<u32>, _seq: u16) -> bool {
        false
    }

    /// Whether a request to send this packet again is needless, at least for now.
    fn can_do_without(&self, _ssrc: Option<u32>, _seq: u16, _: &Context<P>) -> bool {
        false
    }

    /// What has come of each live stream, and what is still lacking.
    fn arrivals(&self, _: &Context<P>) -> Vec<Arrivals> {
        Vec::new()
    }
}

/// A repair packet that its own thread brought more than a window ahead of the media.
struct EarlyRepair<P> {
    packet: P,
    arrival: Arrival,
    due: Nanos,
    length: usize,
}

pub struct Inlet<P> {
    config: Config,
    pub decoder: Box<dyn Decoder<P>>,
    early: VecDeque<EarlyRepair<P>>,
    early_bytes: usize,
}

/// A packet counts as lost once it has been missing for a window. Until then it may only be overtaken.
fn overdue<P>(cx: &Context<P>) -> Nanos {
    cx.now.saturating_sub(cx.timing.window)
}

impl<P: Packet> Inlet<P> {
    pub fn new(config: &Config, decoder: Box<dyn Decoder<P>>) -> Self {
        Self { config: config.clone(), decoder, early: VecDeque::new(), early_bytes: 0 }
    }

    pub fn stats(&self, cx: &Context<P>) -> Stats {
        let mut stats = cx.stats;
        self.decoder.count_loss(overdue(cx), &mut stats);
        stats
    }

    pub fn streams(&self, cx: &Context<P>) -> Vec<StreamReport> {
        self.decoder.streams(overdue(cx))
    }

    fn admit_early(&mut self, cx: &mut Context<P>) {
        if let Some(early) = self.early.pop_front() {
            self.early_bytes -= early.length;
            self.decoder.handle_packet(early.packet, &early.arrival, cx);
        }
    }
}

impl<P: Packet> Role<P> for Inlet<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let due = arrival.time.filter(|_| matches!(arrival.pad, InputPad::Repair(_)));
        let due = due.map(|stamp| cx.timeline.to_codec_time(stamp));
        let horizon = cx.now + cx.timing.window;
        let Some(due) = due.filter(|&due| cx.timeline.is_stamped() && due > horizon) else {
            return self.decoder.handle_packet(packet, arrival, cx);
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

    fn handle_timeout(&mut self, timer: Timer, cx: &mut Context<P>) {
        if timer == Timer::Suspicion {
            return cx.voice_suspicions();
        }
        while self.early.front().is_some_and(|early| early.due <= cx.now) {
            self.admit_early(cx);
        }
        if let Some(early) = self.early.front() {
            cx.wake_at(Timer::EarlyRepair, early.due);
        }
        self.decoder.handle_timeout(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        while !self.early.is_empty() {
            self.admit_early(cx);
        }
        self.decoder.drain(cx);
        cx.voice_suspicions();
    }

    fn flush(&mut self, cx: &mut Context<P>) {
        cx.voice_suspicions();
        self.decoder.count_loss(Nanos::MAX, &mut cx.stats);
        if let Some(decoder) = self.config.decoder() {
            *self = Self::new(&self.config, decoder);
        }
    }

    fn configure(&mut self, config: &Config, cx: &mut Context<P>) {
        self.config = config.clone();
        if !self.decoder.reconfigure(config, cx) {
            self.drain(cx);
            self.flush(cx);
        }
        // The window may have changed.
        self.decoder.handle_timeout(cx);
    }

    fn untimed_step(&self, cx: &Context<P>) -> Nanos {
        self.decoder.untimed_step(cx)
    }
}
