//! The contract between an [`Endpoint`](super::Endpoint) and the codec in it.

use std::collections::VecDeque;
use std::fmt;

use super::Config;
use super::log::Logger;
use super::output::{Loss, Output, RepairPad, Stats, Warning};
use super::packet::Packet;
use super::rtp::PacketName;
use super::time::{Nanos, Timeline};
use super::timing::{Timer, Timers, Timing};

/// Where a packet came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputPad {
    /// The pad of this source flow, which may carry repair packets too.
    Media(u8),
    /// This repair pad.
    Repair(u32),
}

impl InputPad {
    /// The number of a repair pad.
    pub fn repair(self) -> Option<u32> {
        match self {
            Self::Media(_) => None,
            Self::Repair(number) => Some(number),
        }
    }
}

impl fmt::Display for InputPad {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Media(0) => write!(f, "sink"),
            Self::Media(flow) => write!(f, "sink_{flow}"),
            Self::Repair(number) => write!(f, "fec_{number}"),
        }
    }
}

/// What is known of a packet besides its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub pad: InputPad,
    /// Its timestamp, as a running time.
    pub time: Option<Nanos>,
    /// The time on the pipeline's clock, while that is playing.
    pub clock: Option<Nanos>,
    /// The packet does not start a key frame.
    pub delta: bool,
    pub non_droppable: bool,
    /// It came by retransmission.
    pub resent: bool,
}

impl Arrival {
    /// A packet with no flags.
    pub fn new(pad: InputPad, time: Option<Nanos>) -> Self {
        Self { pad, time, clock: None, delta: false, non_droppable: false, resent: false }
    }
}

/// A sender or a receiver. It learns the time from, and leaves its results in, the [`Context`].
pub trait Role<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>);

    /// Does what `timer` was for, and starts it again if more waits.
    fn handle_timeout(&mut self, timer: Timer, cx: &mut Context<P>);

    /// Emits all that waits.
    fn drain(&mut self, cx: &mut Context<P>);

    /// Every flow has ended, and the counters are about to be reported a last time.
    fn end(&mut self, _: &mut Context<P>) {}

    /// Forgets all packets. Counters and a sender's sequence numbers go on.
    fn flush(&mut self, cx: &mut Context<P>);

    /// Takes new settings. The context has the new window already.
    fn configure(&mut self, config: &Config, cx: &mut Context<P>);

    /// The time that a packet stands for where neither timestamps nor a clock tell. A sender needs
    /// none, since its blocks are bounded by their packet counts.
    fn untimed_step(&self, _: &Context<P>) -> Nanos {
        0
    }
}

pub struct Context<P> {
    pub now: Nanos,
    /// `now` follows timestamps or a clock, and not the count of packets.
    pub timed: bool,
    /// The time on the pipeline's clock, while that is playing, live or not.
    pub clock: Option<Nanos>,
    pub timing: Timing,
    pub timers: Timers,
    pub stats: Stats,
    pub(super) logger: Logger,
    pub(super) timeline: Timeline,
    /// The clock has taken over from timestamps that stood still, as over RTSP's TCP. Until this time
    /// some packets seem up to a window older than they are.
    pub(super) ages_unsure_until: Nanos,
    pub(super) outputs: VecDeque<Output<P>>,
    warned: Vec<Warning>,
    /// Mismatches that wait for a window, in case the format that fits can be named by then.
    suspicions: Vec<Warning>,
}

impl<P> Context<P> {
    pub(super) fn new(window: Nanos) -> Self {
        Self {
            now: 0,
            timed: false,
            timing: Timing { window },
            timers: Timers::default(),
            stats: Stats::default(),
            clock: None,
            ages_unsure_until: 0,
            logger: Logger::default(),
            timeline: Timeline::default(),
            outputs: VecDeque::new(),
            warned: Vec::new(),
            suspicions: Vec::new(),
        }
    }

    /// Asks for [`Role::handle_timeout`] at `time` or before.
    pub fn wake_at(&mut self, timer: Timer, time: Nanos) {
        self.timers.start(timer, time);
    }

    pub fn count_media(&mut self, length: usize) {
        self.stats.media_packets += 1;
        self.stats.media_bytes += length as u64;
    }

    pub fn count_repair(&mut self, length: usize) {
        self.stats.repair_packets += 1;
        self.stats.repair_bytes += length as u64;
    }

    pub fn emit_repair(&mut self, pad: RepairPad, packet: Vec<u8>) {
        log_packet!(self, "Out, repair: {}", PacketName::of(&packet));
        self.count_repair(packet.len());
        let time = self.timeline.to_stamp(None, self.now);
        self.outputs.push_back(Output::Repair { pad, packet, time });
    }

    /// `loss` has the codec's time.
    pub fn emit_loss(&mut self, mut loss: Loss) {
        loss.time = loss.time.and_then(|time| self.timeline.to_stamp(Some(loss.flow), time));
        self.outputs.push_back(Output::Lost(loss));
    }

    /// Counts a repair packet as dropped, for a reason that any lossy link can have.
    pub fn discard(&mut self, reason: impl fmt::Display) {
        debug!(self, "Discarded a repair packet: {reason}");
        self.stats.discarded += 1;
    }

    /// Counts a repair packet as dropped, for a reason that the user has to hear of.
    pub fn reject(&mut self, reason: Warning) {
        self.discard(&reason);
        self.warn(reason);
    }

    /// Counts something as let go because of the limit on `what`.
    pub fn evict(&mut self, what: &'static str) {
        self.stats.evicted += 1;
        self.warn(Warning::Limit(what));
    }

    pub fn has_warned(&self, of: impl Fn(&Warning) -> bool) -> bool {
        self.warned.iter().chain(&self.suspicions).any(of)
    }

    /// Emits a warning, unless its cause has been reported.
    pub fn warn(&mut self, warning: Warning) {
        let is_unsure =
            matches!(warning, Warning::WindowTooShort(_)) && self.now < self.ages_unsure_until;
        if is_unsure || self.has_warned(|earlier| warning.repeats(earlier)) {
            return;
        }
        match warning {
            Warning::Mismatch(_) => {
                self.wake_at(Timer::Suspicion, self.now + self.timing.window);
                return self.suspicions.push(warning);
            }
            Warning::OtherFormat(_) => self.suspicions.clear(),
            _ => {}
        }
        self.post(warning);
    }

    /// Emits the warnings that have waited.
    pub(super) fn voice_suspicions(&mut self) {
        for warning in std::mem::take(&mut self.suspicions) {
            self.post(warning);
        }
    }

    fn post(&mut self, warning: Warning) {
        self.warned.push(warning.clone());
        self.outputs.push_back(Output::Warning(warning));
    }
}

impl<P: Packet> Context<P> {
    /// Passes a packet on as it is.
    pub fn pass(&mut self, flow: u8, packet: P) {
        self.emit_media(flow, packet, false);
    }

    /// `follows` is that of [`Output::Media`].
    pub fn emit_media(&mut self, flow: u8, packet: P, follows: bool) {
        log_packet!(self, "Out: {}", PacketName::of(&packet));
        self.outputs.push_back(Output::Media { flow, packet, follows });
    }

    /// Emits a packet that was missing from the codec's time `since`.
    pub fn emit_recovered(&mut self, flow: u8, packet: P, since: Nanos, partial: bool) {
        log_packet!(self, "Out, rebuilt: {}", PacketName::of(&packet));
        let time = self.timeline.to_stamp(Some(flow), since);
        self.outputs.push_back(Output::Recovered { flow, packet, time, partial });
    }
}
