//! Reports for a bin: its own `stats`, and the streams of the encoders and decoders inside it.

use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;

use super::{Report, ReportFile};
use crate::codec::sync::lock;
use crate::element::runtime::alarm::{Alarm, Ticket};
use crate::element::runtime::workers;

/// Serves [`Self::properties`] for a bin that has `stats`. The bin hands it those properties, its
/// state changes and its messages.
pub struct Reporter(Arc<Shared>);

struct Shared {
    members: fn(&gst::Element) -> Vec<gst::Element>,
    schedule: Mutex<Schedule>,
    file: ReportFile,
}

#[derive(Default)]
struct Schedule {
    stats_interval: u32,
    path: Option<String>,
    is_running: bool,
    /// The latest report was that of EOS, so a stop needs none.
    has_ended: bool,
    alarm: Option<Alarm>,
}

/// For all elements inside the bin.
impl Default for Reporter {
    fn default() -> Self {
        Self::new(|bin| {
            let inner = bin.downcast_ref().map(gst::Bin::iterate_recurse);
            inner.into_iter().flatten().flatten().collect()
        })
    }
}

impl Reporter {
    /// `members` lists the elements whose streams the bin reports.
    pub fn new(members: fn(&gst::Element) -> Vec<gst::Element>) -> Self {
        Self(Arc::new(Shared { members, schedule: Mutex::default(), file: ReportFile::default() }))
    }

    pub fn properties() -> [glib::ParamSpec; 3] {
        super::properties()
    }

    pub fn set_property(&self, bin: &gst::Element, spec: &glib::ParamSpec, value: &glib::Value) {
        self.0.reschedule(bin, |schedule| match spec.name() {
            "stats-interval" => schedule.stats_interval = value.get().unwrap_or_default(),
            _ => schedule.path = value.get().ok().filter(|path: &String| !path.trim().is_empty()),
        });
    }

    pub fn property(&self, bin: &gst::Element, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats-interval" => lock(&self.0.schedule).stats_interval.into(),
            "report-file" => lock(&self.0.schedule).path.to_value(),
            _ => self.0.report(bin).to_json(&bin.name()).to_string().into(),
        }
    }

    /// Comes before the bin's own change, while all its members are there.
    pub fn change_state(&self, bin: &gst::Element, change: gst::StateChange) {
        match change {
            gst::StateChange::PausedToPlaying => self.start(bin),
            gst::StateChange::PlayingToPaused => {
                self.0.reschedule(bin, |schedule| schedule.is_running = false);
            }
            gst::StateChange::PausedToReady => {
                if !std::mem::take(&mut lock(&self.0.schedule).has_ended) {
                    self.0.file.write(bin, self.0.report(bin));
                }
                self.0.file.finish();
            }
            _ => {}
        }
    }

    /// Reports at each interval from now on, as a bin does by itself while it plays.
    pub fn start(&self, bin: &gst::Element) {
        self.0.reschedule(bin, |schedule| schedule.is_running = true);
    }

    /// Comes before the bin posts a message.
    pub fn post_message(&self, bin: &gst::Element, message: &gst::Message) {
        if message.type_() == gst::MessageType::Eos {
            lock(&self.0.schedule).has_ended = true;
            self.0.report(bin).publish(bin, &self.0.file);
        }
    }
}

impl Shared {
    fn report(&self, bin: &gst::Element) -> Report {
        let mut members = (self.members)(bin);
        members.retain(|member| member.has_property_with_type("report", glib::Type::STRING));
        let members = members.iter().filter_map(|member| member.property("report")).collect();
        Report { stats: bin.property("stats"), streams: Vec::new(), members }
    }

    /// Changes the schedule, and sets the alarm to the interval's next multiple, which cannot drift.
    fn reschedule(self: &Arc<Self>, bin: &gst::Element, change: impl FnOnce(&mut Schedule)) {
        let clock = bin.clock().unwrap_or_else(gst::SystemClock::obtain);
        let mut schedule = lock(&self.schedule);
        change(&mut schedule);
        let interval = super::interval(schedule.stats_interval, schedule.path.is_some());
        schedule.alarm = interval.filter(|_| schedule.is_running).and_then(|interval| {
            let due = (clock.time().nseconds() + 1).checked_next_multiple_of(interval)?;
            let (shared, bin) = (Arc::downgrade(self), bin.downgrade());
            Alarm::set(clock, gst::ClockTime::from_nseconds(due), move |ticket| {
                workers::submit(move || {
                    if let Some((shared, bin)) = shared.upgrade().zip(bin.upgrade()) {
                        shared.ring(&bin, ticket);
                    }
                });
            })
        });
    }

    fn ring(self: &Arc<Self>, bin: &gst::Element, ticket: Ticket) {
        let is_due = lock(&self.schedule).alarm.take_if(|alarm| alarm.ticket == ticket).is_some();
        if is_due {
            lock(&self.schedule).has_ended = false;
            self.report(bin).publish(bin, &self.file);
            self.reschedule(bin, |_| {});
        }
    }
}
