//! Starting and stopping, and all that changes the settings: properties, caps and pads.

use std::sync::atomic::Ordering::Relaxed;

use gst::glib;
use gst::prelude::*;

use super::port::Port;
use super::properties::MAX_REPAIR_PADS;
use super::state::{Chores, Running, State};
use super::timebase::Timebase;
use super::{CAT, Element, SettingError, Settings, stats};
use crate::codec::kernel::Kernel;
use crate::codec::parity::Signalling;
use crate::codec::time::{MILLISECOND, Nanos};
use crate::codec::{Config, Endpoint, Scheme};

fn latency(config: &Config) -> Nanos {
    let ordered = match &config.scheme {
        Scheme::ParityDecoder(decoder) => decoder.delivery.ordered,
        Scheme::RaptorDecoder(decoder) => decoder.ordered,
        _ => false,
    };
    if ordered { config.window } else { 0 }
}

/// Packets that do not carry their geometry would be misread after a change of it.
fn check_transition(old: &Config, new: &Config, settings: &Settings) -> Result<(), SettingError> {
    match (&old.scheme, &new.scheme) {
        (Scheme::ParityEncoder(old), Scheme::ParityEncoder(new))
            if old.signalling == Signalling::OutOfBand
                && new.signalling == old.signalling
                && old.code != new.code =>
        {
            Err(settings.refuse(
                "signalling",
                "the decoder cannot learn of a new l, d or top; stop first, or use auto",
            ))
        }
        _ => Ok(()),
    }
}

impl Element<'_> {
    pub fn change_state<R>(
        self,
        change: gst::StateChange,
        parent: impl FnOnce() -> Result<R, gst::StateChangeError>,
    ) -> Result<R, gst::StateChangeError> {
        match change {
            gst::StateChange::NullToReady => self.offer_repair_pads(),
            gst::StateChange::ReadyToPaused => self.start().map_err(|error| {
                gst::element_error!(self.object, gst::LibraryError::Settings, ("{error}"));
                gst::StateChangeError
            })?,
            gst::StateChange::PausedToPlaying | gst::StateChange::PlayingToPaused => {
                let mut state = self.shell.lock();
                state.timer.playing = change == gst::StateChange::PausedToPlaying;
                state.timer.disarm();
                self.arm(&mut state);
            }
            _ => {}
        }
        let result = parent();
        if change.next() <= gst::State::Ready {
            self.stop();
        }
        result
    }

    fn start(self) -> Result<(), SettingError> {
        let mut state = self.shell.lock();
        state.settings.resolve(self.shell.kind)?;
        let config = state.settings.config(self.shell.kind)?;
        gst::info!(CAT, obj = self.object, "Starting with the {} kernel", Kernel::active().name());
        let endpoint = Endpoint::new(config.clone());
        state.overhead = endpoint.overhead();
        state.schedule = stats::Schedule::every(interval(&state.settings));
        state.running = Some(Running { latency: latency(&config), endpoint, config });
        Ok(())
    }

    fn stop(self) {
        let mut state = self.shell.lock();
        if let Some(running) = state.running.take() {
            state.last_stats = running.endpoint.stats();
        }
        state.timer.disarm();
        (state.timer, state.stream_start, state.trial_end) = Default::default();
        for port in &mut state.ports {
            *port = Port::new(port.id, port.src.clone(), port.sink.take());
        }
        state.repair_sinks.iter_mut().for_each(|sink| sink.2 = Timebase::default());
        state.settings.signalled.media_caps = None;
        state.settings.signalled.repair_caps.clear();
        self.shell.asked.store(false, Relaxed);
        self.shell.decoupled.store(false, Relaxed);
    }

    /// Changes the settings. While running, a change that cannot work is undone. Before that it
    /// stays, since the next may make it right, and is judged at the start.
    fn change(
        self,
        change: impl FnOnce(&mut Settings) -> Result<(), SettingError>,
    ) -> Result<(), SettingError> {
        let (kind, mut state) = (self.shell.kind, self.shell.lock());
        let mut settings = state.settings.clone();
        let resolved = change(&mut settings).and_then(|()| settings.resolve(kind));
        let Some(running) = &mut state.running else {
            state.settings = settings;
            return Ok(());
        };
        let config = resolved.and_then(|()| settings.config(kind))?;
        check_transition(&running.config, &config, &settings)?;
        running.endpoint.reconfigure(config.clone());
        let latency_changed =
            std::mem::replace(&mut running.latency, latency(&config)) != running.latency;
        running.config = config;
        if state.schedule.interval != interval(&settings) {
            state.schedule = stats::Schedule::every(interval(&settings));
        }
        state.settings = settings;

        let mut chores = Chores::new();
        state.dispatch(None, &mut chores);
        if state.ports[0].timebase.segment().is_some() {
            // These events go out with the next packet.
            state.announce();
        }
        self.arm(&mut state);
        drop(state);
        self.finish_aside(chores);
        if latency_changed {
            let _ =
                self.object.post_message(gst::message::Latency::builder().src(self.object).build());
        }
        Ok(())
    }

    fn warn(self, error: &SettingError, outcome: &str) {
        gst::element_warning!(self.object, gst::LibraryError::Settings, ("{error}. {outcome}"));
    }

    pub fn set_property(self, spec: &glib::ParamSpec, value: &glib::Value) {
        let changed = self.change(|settings| {
            settings.set(spec, value);
            if spec.name().ends_with("pt") && self.shell.kind.is_encoder() {
                settings.check_payload_types()
            } else {
                Ok(())
            }
        });
        match changed {
            Err(error) => self.warn(&error, &format!("{} keeps its value", spec.name())),
            Ok(()) if spec.name() == "repair-pads" => {
                for number in 0..value.get().unwrap_or(0).min(MAX_REPAIR_PADS) {
                    let name = format!("fec_{number}");
                    let _ = self
                        .object
                        .static_pad(&name)
                        .or_else(|| self.object.request_pad_simple(&name));
                }
            }
            Ok(()) => {}
        }
    }

    pub fn property(self, spec: &glib::ParamSpec) -> glib::Value {
        let state = self.shell.lock();
        let config = || self.config(&state);
        match spec.name() {
            "stats" => state.stats().into(),
            "sdp" if self.shell.kind.is_encoder() => config()
                .and_then(|config| state.describe(&config))
                .map(|flow| flow.to_string())
                .into(),
            "overhead" if state.running.is_some() => state.overhead.into(),
            "overhead" => config()
                .map_or(0.0, |config| Endpoint::<gst::Buffer>::new(config).overhead())
                .into(),
            _ => state.settings.value(spec),
        }
    }

    fn config(self, state: &State) -> Option<Config> {
        let running = state.running.as_ref().map(|running| running.config.clone());
        running.or_else(|| state.settings.config(self.shell.kind).ok())
    }

    /// Returns false if an encoder cannot go on with these caps.
    pub(super) fn set_media_caps(self, caps: gst::Caps) -> bool {
        let (mut clash, mut news) = (Ok(()), false);
        let changed = self.change(|settings| {
            let known = settings.check_payload_types();
            settings.signalled.media_caps = Some(caps);
            clash = settings.check_payload_types();
            news = clash != known;
            Ok(())
        });
        if let Err(error) = changed {
            self.warn(&error, "The caps are not used");
        }
        match clash {
            Err(error) if self.shell.kind.is_encoder() => {
                gst::element_error!(self.object, gst::LibraryError::Settings, ("{error}"));
                return false;
            }
            Err(error) if news => self.warn(&error, "Those packets pass as media"),
            _ => {}
        }
        true
    }

    pub(super) fn set_repair_caps(self, number: u32, caps: gst::Caps) {
        let changed = self.change(|settings| {
            settings.signalled.repair_caps.insert(number, caps);
            Ok(())
        });
        if let Err(error) = changed {
            self.warn(&error, "The caps are not used");
        }
    }

    pub(super) fn pads_changed(self) {
        let mut state = self.shell.lock();
        let repair_pads = state.repair_ports().count();
        (state.settings.repair_pads, state.settings.extra_flows) =
            (repair_pads, state.ports.len() - repair_pads - 1);
        drop(state);
        if let Err(error) = self.change(|_| Ok(())) {
            self.warn(&error, "The element goes on as before");
        }
    }
}

fn interval(settings: &Settings) -> Nanos {
    Nanos::from(settings.get::<u32>("stats-interval")) * MILLISECOND
}
