//! An element's state, and moving the codec's outputs to the pads' queues.

use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gst::glib;
use smallvec::SmallVec;

use super::port::{self, Item, Port, PortId};
use super::subclass::Entry;
use super::timer::Timer;
use super::{Element, Kind, Role, Settings, pads, signalled, stats};
use crate::codec::time::Nanos;
use crate::codec::{Config, Endpoint, Lane, Output, Stats, Warning};
use crate::sdp::Flow;

pub struct Shell {
    pub(super) kind: &'static Kind,
    pub(super) entry: Entry,
    pub(super) sink: gst::Pad,
    pub(super) src: gst::Pad,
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
    pub repair_sinks: Vec<(u32, gst::Pad, Option<gst::Segment>)>,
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

    /// Whether [`Self::dispatch`] or the stats can have anything to do after a packet.
    #[inline(always)]
    pub fn has_news(&self) -> bool {
        let Some(Running { endpoint, .. }) = &self.running else { return false };
        endpoint.has_output() || self.overhead != endpoint.overhead() || self.schedule.interval > 0
    }

    /// Queues all that the codec has to emit, and lists what else is due. The caller sees to the
    /// queue of `own` itself.
    #[inline]
    pub fn dispatch(&mut self, own: Option<PortId>, chores: &mut Chores) {
        let mut side_first = false;
        while let Some(output) =
            self.running.as_mut().and_then(|running| running.endpoint.poll_output())
        {
            match output {
                Output::Warning(warning) => chores.push(Chore::Warn(warning)),
                output => {
                    if side_first
                        && matches!(output, Output::Media { .. })
                        && self.ports[0].queue.is_empty()
                    {
                        let ahead = self.repair_ports().filter(|port| !port.queue.is_empty());
                        chores.extend(
                            ahead.map(|port| Chore::PushFirst(port.src.clone(), port.queue.len())),
                        );
                    }
                    side_first = matches!(output, Output::Repair { .. });
                    self.queue(output);
                }
            }
        }
        for port in &self.ports {
            if Some(port.id) != own && !port.queue.is_empty() {
                chores.push(Chore::Push(port.src.clone()));
            }
        }
        let Some(endpoint) = self.running.as_ref().map(|running| &running.endpoint) else { return };
        if self.overhead != endpoint.overhead() {
            self.overhead = endpoint.overhead();
            chores.push(Chore::NotifyOverhead);
        }
    }

    #[inline]
    pub fn post_stats_if_due(&mut self, chores: &mut Chores) {
        if let Some(running) = self.running.as_ref().filter(|_| self.schedule.interval > 0) {
            self.post_stats_by(running.endpoint.now(), chores);
        }
    }

    pub fn post_stats_by(&mut self, now: Nanos, chores: &mut Chores) {
        if self.schedule.is_due(now) {
            chores.push(Chore::PostStats(self.stats()));
        }
    }

    /// Output for a pad that has been released, or has ended, is dropped.
    #[inline]
    fn queue(&mut self, output: Output<gst::Buffer>) {
        let id = match output {
            Output::Media { flow, .. }
            | Output::Recovered { flow, .. }
            | Output::Lost { flow, .. } => PortId::Flow(flow),
            Output::Repair { lane: Lane::Media, .. } | Output::Warning(_) => PortId::Flow(0),
            Output::Repair { lane, .. } => {
                let Some(port) =
                    self.repair_ports().take(if lane == Lane::Rows { 2 } else { 1 }).last()
                else {
                    return;
                };
                let id = port.id;
                if port.segment.is_none() {
                    self.announce();
                }
                id
            }
        };
        let Some(port) = self.port(id).filter(|port| !port.eos) else { return };
        match output {
            Output::Media { packet, follows, .. } => {
                port.queue.push_back(Item::Buffer(port::mended((packet, follows))))
            }
            Output::Recovered { packet, time, partial, .. } => {
                port.queue_recovered(packet, time, partial)
            }
            Output::Repair { packet, time, .. } => {
                port.queue_repair(&packet, time);
                if let Some(running) = &mut self.running {
                    running.endpoint.recycle(packet);
                }
            }
            Output::Lost { seq, time, duration, maybe_repair, .. } => {
                port.queue_loss(seq, (time, duration), maybe_repair)
            }
            Output::Warning(_) => {}
        }
    }
}
