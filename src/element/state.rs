//! An element's state.

use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gst::glib;
use smallvec::SmallVec;

use super::port::{Port, PortId};
use super::subclass::Entry;
use super::timebase::Timebase;
use super::timer::Timer;
use super::{Element, Kind, Role, Settings, pads, signalled, stats};
use crate::codec::time::Nanos;
use crate::codec::{Config, Endpoint, Stats, Warning};
use crate::sdp::Flow;

pub struct Shell {
    pub(super) kind: &'static Kind,
    pub(super) entry: Entry,
    pub(super) sink: gst::Pad,
    pub(super) src: gst::Pad,
    /// No pad but `sink` can bring packets.
    pub(super) one_input: bool,
    /// Upstream has been asked whether it is live.
    pub(super) asked: AtomicBool,
    /// Downstream may block, so a thread of the pool pushes; see `pump`.
    pub(super) decoupled: AtomicBool,
    pub(super) panicked: AtomicBool,
    state: Mutex<State>,
}

impl Shell {
    pub fn new(
        kind: &'static Kind,
        specs: &'static [glib::ParamSpec],
        class: &glib::Class<gst::Element>,
        entry: fn(&gst::Object) -> Option<Element<'_>>,
    ) -> Self {
        let entry = Entry(entry);
        let (sink, src) = pads::flow_pads(class, entry, 0);
        let state = State {
            kind,
            settings: Settings::new(specs),
            running: None,
            last_stats: Stats::default(),
            ports: vec![Port::new(PortId::Flow(0), src.clone(), Some(sink.clone()))],
            repair_sinks: Vec::new(),
            stream_start: None,
            timer: Timer::default(),
            schedule: stats::Schedule::default(),
            trial_end: None,
            overhead: 0.0,
        };
        Self {
            kind,
            entry,
            sink,
            src,
            one_input: kind.is_encoder() && !kind.any_datagrams,
            asked: AtomicBool::new(false),
            decoupled: AtomicBool::new(false),
            panicked: AtomicBool::new(false),
            state: Mutex::new(state),
        }
    }

    /// A panic has been reported already, and the element still has to be able to stop.
    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What exists from PAUSED on.
pub struct Running {
    pub endpoint: Endpoint<gst::Buffer>,
    pub config: Config,
    /// The window, if packets wait in it.
    pub latency: Nanos,
}

pub struct State {
    kind: &'static Kind,
    pub settings: Settings,
    pub running: Option<Running>,
    /// As they were when it last stopped.
    pub last_stats: Stats,
    /// By id, so flow 0 is first.
    pub ports: Vec<Port>,
    /// A decoder's `fec_%u` pads, by number and with their segments.
    pub repair_sinks: Vec<(u32, gst::Pad, Timebase)>,
    /// Of flow 0.
    pub stream_start: Option<gst::Event>,
    pub timer: Timer,
    pub schedule: stats::Schedule,
    /// The clock time from which pushing can be direct again, unless downstream has blocked.
    pub trial_end: Option<i64>,
    /// As last notified.
    pub overhead: f64,
}

/// What has to be done once the state is unlocked.
pub enum Chore {
    Push(gst::Pad),
    /// So many items of a repair pad belong before the caller's own.
    PushFirst(gst::Pad, usize),
    Warn(Warning),
    PostStats(gst::Structure),
    NotifyOverhead,
}

pub type Chores = SmallVec<[Chore; 2]>;

impl State {
    #[inline]
    pub fn port(&mut self, id: PortId) -> Option<&mut Port> {
        self.ports.iter_mut().find(|port| port.id == id)
    }

    /// Where a flow's port is.
    pub fn place_of(&self, flow: u8) -> Option<usize> {
        self.ports.iter().position(|port| port.id == PortId::Flow(flow))
    }

    pub fn port_of(&mut self, pad: &gst::Pad) -> Option<&mut Port> {
        self.ports.iter_mut().find(|port| port.src == *pad)
    }

    pub fn repair_ports(&mut self) -> impl Iterator<Item = &mut Port> {
        self.ports.iter_mut().filter(|port| port.sink.is_none())
    }

    pub fn latency(&self) -> Nanos {
        self.running.as_ref().map_or(0, |running| running.latency)
    }

    pub fn stats(&self) -> gst::Structure {
        let stats =
            self.running.as_ref().map_or(self.last_stats, |running| running.endpoint.stats());
        stats::structure(self.kind, &stats)
    }

    /// An encoder's repair flow.
    pub fn describe(&self, config: &Config) -> Option<Flow> {
        let Role::Encoder { describe } = self.kind.role else { return None };
        let (signalled, mut flow) =
            (&self.settings.signalled, describe(&config.scheme, config.window / 1000));
        flow.clock_rate = signalled.media_number("clock-rate").unwrap_or(90_000);
        let media = signalled.media_number("ssrc").filter(|_| self.settings.repair_pads == 0);
        flow.ssrc_group = media.and_then(|media| Some((media, config.scheme.repair_ssrc(media)?)));
        if let Some(red) = flow.red.as_mut().filter(|red| !red.blocks.is_empty()) {
            red.blocks.splice(..0, self.settings.media_pt());
        }
        Some(flow)
    }

    /// Brings the repair pads' sticky events up to date.
    pub fn announce(&mut self) {
        let flow = self.running.as_ref().and_then(|running| self.describe(&running.config));
        let Some(mut flow) = flow else { return };
        let start = self.stream_start.clone();
        let start = start.as_ref().and_then(|event| match event.view() {
            gst::EventView::StreamStart(start) => Some(start),
            _ => None,
        });
        for port in self.repair_ports().filter(|port| !port.eos) {
            port.announce(signalled::to_caps(&flow), start);
            // The second pad has the rows.
            flow.pt = flow.parameter("x-row-pt").and_then(|pt| pt.parse().ok()).or(flow.pt);
        }
    }
}
