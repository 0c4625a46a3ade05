//! What the examples share.

#![allow(dead_code)]

use std::process::ExitCode;

use gst::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};

pub type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

pub fn exit(result: Result<()>) -> ExitCode {
    result.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// A pipeline that stops when it is dropped.
pub struct Pipeline(pub gst::Pipeline);

impl Pipeline {
    pub fn new(description: &str) -> Result<Self> {
        let pipeline = gst::parse::launch_full(description, None, gst::ParseFlags::FATAL_ERRORS)?;
        Ok(Self(pipeline.downcast().map_err(|_| "not a pipeline")?))
    }

    /// Panics unless the description has an element of this name and type.
    pub fn get<T: IsA<gst::Element>>(&self, name: &str) -> T {
        self.0
            .by_name(name)
            .and_then(|element| element.dynamic_cast().ok())
            .expect("named in the description")
    }

    pub fn element(&self, name: &str) -> gst::Element {
        self.get(name)
    }

    pub fn pad(&self, element: &str, pad: &str) -> gst::Pad {
        self.element(element).static_pad(pad).expect("a pad that this element always has")
    }

    pub fn play(&self) -> Result<()> {
        let started = self.0.set_state(gst::State::Playing);
        self.wait(0)?;
        Ok(started.map(drop)?)
    }

    /// Waits for EOS or an error, for at most so long. Returns whether the stream has ended.
    pub fn wait(&self, milliseconds: u64) -> Result<bool> {
        let (bus, kinds) =
            (self.0.bus().ok_or("no bus")?, [gst::MessageType::Eos, gst::MessageType::Error]);
        let waited = || bus.timed_pop_filtered(gst::ClockTime::from_mseconds(milliseconds), &kinds);
        let message = bus.pop_filtered(&kinds).or_else(waited);
        match message.as_ref().map(|message| message.view()) {
            Some(gst::MessageView::Error(error)) => Err(error.error().into()),
            message => Ok(message.is_some()),
        }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let _ = self.0.set_state(gst::State::Null);
    }
}

/// Shows each buffer on a pad to `keep`, and drops those that it refuses. Lists pass unseen, so put an
/// `identity` before the pad to take them apart.
pub fn filter(pad: &gst::Pad, keep: impl FnMut(&gst::BufferRef) -> bool + Send + 'static) {
    let keep = std::sync::Mutex::new(keep);
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| match info.buffer() {
        Some(buffer) if !keep.lock().unwrap()(buffer) => gst::PadProbeReturn::Handled,
        _ => gst::PadProbeReturn::Ok,
    });
}

pub fn counter(element: &gst::Element, name: &str) -> u64 {
    element.property::<gst::Structure>("stats").get(name).unwrap_or(0)
}

/// A bar on a terminal, and one line anywhere else.
pub fn progress(title: &str, steps: usize) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{prefix:22} {bar:40} {pos}/{len}").expect("a valid template");
    let bar = ProgressBar::new(steps as u64).with_style(style).with_prefix(title.to_owned());
    if bar.is_hidden() {
        eprintln!("{title}...");
    }
    bar
}

/// A number from `min` to `max`, for clap.
pub fn within(min: f64, max: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().trim_end_matches('%').trim().parse().ok();
        number
            .filter(|number| (min..=max).contains(number))
            .ok_or(format!("use a number from {min} to {max}, such as 2.5"))
    }
}
