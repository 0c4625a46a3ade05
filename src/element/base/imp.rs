//! Starting and stopping, and all that changes the settings: properties, caps and pads.

use std::fmt::Display;

use gst::glib;
use gst::prelude::*;

use super::flow::Flow;
use super::{ElementClass, FecBase, FecBaseImpl};
use crate::codec::math::kernel::Kernel;
use crate::codec::{Endpoint, Stats};
use crate::element::log::{CAT, CodecLogger, warn};
use crate::element::output::{Caller, SrcId};
use crate::element::settings::properties::number;
use crate::element::{SettingError, Settings, report};

impl<S: FecBaseImpl> ElementClass<S> {
    pub fn param_specs(&self) -> Vec<glib::ParamSpec> {
        let counters: Vec<_> =
            S::counters(&self.subclass, &Stats::default()).iter().map(|field| field.0).collect();
        let common = [
            number(
                "pt",
                "Payload type",
                "Payload type of repair packets, 0 to 127; not one that the media uses",
                self.default_pt.into(),
            ),
            number(
                "repair-window",
                "Repair window",
                "The most milliseconds from a packet to the last repair packet for it, and so the longest that \
                 the decoder waits for a lost one. Use the same value at both ends",
                200,
            ),
            glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
                .nick("Statistics")
                .blurb(&format!("Counters: {}", counters.join(", ")))
                .read_only()
                .build(),
        ];
        let common = common.into_iter().chain(report::properties());
        common.chain(S::properties(&self.subclass)).chain((self.properties)()).collect()
    }
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    /// `parent` is the state change of `GstElement`.
    pub fn change_state<R>(
        self,
        change: gst::StateChange,
        parent: impl FnOnce() -> Result<R, gst::StateChangeError>,
    ) -> Result<R, gst::StateChangeError> {
        match change {
            gst::StateChange::NullToReady => S::prepare(self),
            gst::StateChange::ReadyToPaused => self.start().map_err(|error| {
                self.fail(&error);
                gst::StateChangeError
            })?,
            gst::StateChange::PausedToPlaying => self.change_timer(|timer| timer.playing = true),
            gst::StateChange::PlayingToPaused => {
                self.change_timer(|timer| timer.playing = false);
                S::paused(self);
            }
            _ => {}
        }
        self.warn_of_doubt();
        let result = parent();
        if change.next() <= gst::State::Ready {
            self.stop();
        }
        result
    }

    pub fn set_clock(self, clock: Option<&gst::Clock>) {
        self.change_timer(|timer| timer.clock = clock.cloned());
    }

    fn start(self) -> Result<(), SettingError> {
        let mut locked = self.lock();
        let state = &mut *locked;
        S::resolve(&mut state.settings, &state.class.subclass)?;
        let config = state.configure(&state.settings)?;
        gst::info!(
            CAT,
            obj = self.obj,
            "Starting with the {} kernel: {}",
            Kernel::active().name(),
            state.settings
        );
        state.endpoint = Some(Endpoint::new(config).with_logger(CodecLogger::new(self.obj)));
        let first = state.report();
        drop(locked);
        self.fields.report_file.renew(self.obj, first);
        Ok(())
    }

    fn stop(self) {
        let mut state = self.lock();
        // EOS has brought the last report already.
        let last = (state.endpoint.is_some() && !state.ended).then(|| state.report());
        if let Some(endpoint) = state.endpoint.take() {
            (state.last_stats, state.last_streams) = (endpoint.stats(), endpoint.streams());
            gst::info!(CAT, obj = self.obj, "Stopping, with {}", state.stats());
        }
        state.timer.disarm();
        state.flows.iter_mut().for_each(|flow| *flow = Flow::new(flow.number, flow.sink.clone()));
        (state.in_live_pipeline, state.ended, state.outputs.was_full) = (false, false, false);
        state.settings.signalled.media_caps = None;
        state.settings.signalled.repair_caps.clear();
        state.subclass.stop();
        let pads: Vec<_> = state.outputs.iter_mut().map(|queue| queue.pad.clone()).collect();
        drop(state);
        pads.iter().for_each(|pad| self.clear_queue(pad));
        last.into_iter().for_each(|last| self.fields.report_file.write(self.obj, last));
        self.fields.report_file.finish();
    }

    /// Changes the settings. While running, a change that cannot work is undone. Before that it
    /// stays, since the next may make it right, and is judged at the start.
    pub fn change_settings(
        self,
        change: impl FnOnce(&mut Settings) -> Result<(), SettingError>,
    ) -> Result<(), SettingError> {
        let mut state = self.lock();
        let mut settings = state.settings.clone();
        let resolved =
            change(&mut settings).and_then(|()| S::resolve(&mut settings, &state.class.subclass));
        let Some(old) = state.endpoint.as_ref().map(Endpoint::config) else {
            state.settings = settings;
            return Ok(());
        };
        let config = resolved.and_then(|()| state.configure(&settings))?;
        S::check_change(old, &config, &settings)?;

        let (latency, changed) = (state.latency(), *old != config);
        state.settings = settings;
        if changed {
            gst::info!(CAT, obj = self.obj, "Going on with {}", state.settings);
            state.endpoint.iter_mut().for_each(|endpoint| endpoint.handle_config(config.clone()));
            state.collect_output();
        }
        S::config_changed(&mut state);
        let latency_changed = state.latency() != latency;
        let _ = self.unlock_and_send(state, Caller::Other, SrcId::Flow(0));
        self.warn_of_doubt();
        if latency_changed {
            let _ = self.obj.post_message(gst::message::Latency::builder().src(self.obj).build());
        }
        Ok(())
    }

    /// Posts an error, which stops the pipeline.
    pub fn fail(self, error: &dyn Display) {
        gst::error!(CAT, obj = self.obj, "{error}");
        gst::element_error!(self.obj, gst::LibraryError::Settings, ("{error}"));
    }

    /// Posts a warning about a setting, with what becomes of it.
    pub fn warn(self, error: &SettingError, outcome: &str) {
        warn(self.obj, gst::LibraryError::Settings, &format_args!("{error}. {outcome}"));
    }

    /// Of what SDP or caps say, once the element runs.
    fn warn_of_doubt(self) {
        let mut state = self.lock();
        let doubt = state.endpoint.is_some().then(|| state.settings.take_doubt()).flatten();
        drop(state);
        if let Some(doubt) = doubt {
            warn(self.obj, gst::LibraryError::Settings, &doubt);
        }
    }

    pub fn set_property(self, spec: &glib::ParamSpec, value: &glib::Value) {
        let changed = self.change_settings(|settings| {
            settings.set(spec, value);
            S::check_property(settings, spec.name())
        });
        match changed {
            Ok(()) => S::property_changed(self, spec.name()),
            Err(error) => self.warn(&error, &format!("{} keeps its value", spec.name())),
        }
    }

    pub fn property(self, spec: &glib::ParamSpec) -> glib::Value {
        let state = self.lock();
        match spec.name() {
            "stats" => state.stats().into(),
            "report" => {
                let report = state.report();
                drop(state);
                report.to_json(&self.obj.name()).to_string().into()
            }
            name => S::property(&state, name).unwrap_or_else(|| state.settings.value(spec)),
        }
    }

    /// Returns false if the element cannot go on with these caps.
    pub(super) fn set_media_caps(self, caps: gst::Caps) -> bool {
        let state = self.lock();
        if state.settings.signalled.media_caps.as_ref() == Some(&caps)
            && state.settings.check_payload_types().is_ok()
        {
            return true;
        }
        drop(state);
        let mut clash = Ok(());
        let changed = self.change_settings(|settings| {
            settings.signalled.media_caps = Some(caps);
            clash = settings.check_payload_types();
            Ok(())
        });
        if let Err(error) = changed {
            self.warn(&error, "The caps are not used");
        }
        clash.map_or_else(|error| S::payload_type_clash(self, &error), |()| true)
    }

    pub(super) fn pads_changed(self) {
        let mut state = self.lock();
        let repair_pads =
            state.outputs.iter_mut().filter(|queue| matches!(queue.id, SrcId::Repair(_))).count();
        (state.settings.repair_pads, state.settings.extra_flows) =
            (repair_pads, state.flows.len() - 1);
        drop(state);
        if let Err(error) = self.change_settings(|_| Ok(())) {
            self.warn(&error, "The element goes on as before");
        }
    }
}
