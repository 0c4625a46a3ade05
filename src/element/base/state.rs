//! All that an element's mutex guards, and the step from the codec's output to the pads' queues.

use super::flow::Flow;
use super::{ElementClass, FecBaseImpl};
use crate::codec::report::StreamReport;
use crate::codec::time::{MILLISECOND, Nanos};
use crate::codec::{Config, Endpoint, Output, Stats};
use crate::element::output::{Notice, Outputs, SrcId};
use crate::element::report::{self, Report};
use crate::element::runtime::timer::Timer;
use crate::element::{SettingError, Settings};

pub struct State<S: FecBaseImpl> {
    pub class: &'static ElementClass<S>,
    pub settings: Settings,
    /// The codec, from PAUSED on.
    pub endpoint: Option<Endpoint<gst::Buffer>>,
    /// The counters and streams as they were when it last stopped.
    pub(super) last_stats: Stats,
    pub(super) last_streams: Vec<StreamReport>,
    /// Sorted by number. Flow 0 always exists.
    pub flows: Vec<Flow>,
    pub outputs: Outputs,
    pub notices: Vec<Notice>,
    pub timer: Timer,
    /// Upstream is live, and the element is part of a pipeline.
    pub(super) in_live_pipeline: bool,
    /// Every flow has had EOS.
    pub ended: bool,
    pub subclass: S,
}

impl<S: FecBaseImpl> State<S> {
    pub(super) fn new(class: &'static ElementClass<S>, settings: Settings) -> Self {
        Self {
            class,
            settings,
            endpoint: None,
            last_stats: Stats::default(),
            last_streams: Vec::new(),
            flows: Vec::new(),
            outputs: Outputs::default(),
            notices: Vec::new(),
            timer: Timer::default(),
            in_live_pipeline: false,
            ended: false,
            subclass: S::default(),
        }
    }

    /// The configuration that these settings make for this element.
    pub(super) fn configure(&self, settings: &Settings) -> Result<Config, SettingError> {
        let scheme = (self.class.configure)(settings)?;
        let window = settings.number::<Nanos>("repair-window", 1..=3_600_000)? * MILLISECOND;
        let has_file = settings.text("report-file").is_some();
        let stats_interval = report::interval(settings.get("stats-interval"), has_file);
        let mut config =
            Config { stats_interval, reporter: settings.reporter, ..Config::new(scheme, window) };
        S::complete_config(&mut config, settings).map(|()| config)
    }

    /// The configuration in force, or else the one that a start would make.
    pub fn config(&self) -> Option<Config> {
        let running = self.endpoint.as_ref().map(|endpoint| endpoint.config().clone());
        running.or_else(|| self.configure(&self.settings).ok())
    }

    /// How long a packet may wait in the element.
    pub fn latency(&self) -> Nanos {
        let config = self.endpoint.as_ref().map(Endpoint::config);
        config.filter(|config| config.scheme.is_ordered()).map_or(0, |config| config.window)
    }

    /// Whether a shared thread pushes, and not the one that brought the packet.
    pub fn is_decoupled(&self) -> bool {
        self.in_live_pipeline && self.latency() > 0
    }

    pub(super) fn stats(&self) -> gst::Structure {
        let stats = self.endpoint.as_ref().map_or(self.last_stats, Endpoint::stats);
        let mut structure = gst::Structure::new_empty("application/x-rtp-fec-stats");
        S::counters(&self.class.subclass, &stats)
            .into_iter()
            .for_each(|(name, value)| structure.set(name, value));
        structure
    }

    pub(super) fn report(&self) -> Report {
        let streams = self.endpoint.as_ref().map(Endpoint::streams);
        let streams = streams.unwrap_or_else(|| self.last_streams.clone());
        Report { stats: self.stats(), streams, members: Vec::new() }
    }

    /// Queues all that the codec holds back.
    pub fn drain_codec(&mut self) {
        if let Some(endpoint) = &mut self.endpoint {
            endpoint.handle_drain();
        }
        self.collect_output();
    }

    /// Moves all that the codec has to emit into the queues.
    pub fn collect_output(&mut self) {
        while let Some(output) = self.endpoint.as_mut().and_then(Endpoint::poll_output) {
            match output {
                Output::Media { flow, mut packet, follows } => {
                    // The flag spoke of a gap that is filled now. It would cost a depayloader a frame.
                    if follows && packet.flags().contains(gst::BufferFlags::DISCONT) {
                        packet.make_mut().unset_flags(gst::BufferFlags::DISCONT);
                    }
                    self.outputs.queue_buffer(SrcId::Flow(flow), packet);
                }
                Output::Warning(warning) => self.notices.push(Notice::Warning(warning)),
                Output::StatsDue => self.notices.push(Notice::Report(self.report())),
                other => S::queue_output(self, other),
            }
        }
    }
}
