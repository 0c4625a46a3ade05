//! Runs the plugin's elements with no pipeline. Without a clock, time is the buffers' timestamps, and
//! all that a packet causes has come out when its push returns.

use std::sync::{Arc, LazyLock, Mutex};

use gst::prelude::*;

use crate::{Nanos, Result};

/// One of a harness's sink pads.
#[derive(Clone, Copy, PartialEq)]
pub struct Input(usize);

impl Input {
    pub const MEDIA: Self = Self(0);
}

/// Collects what a source pad gives.
pub struct Output {
    buffers: Arc<Mutex<Vec<gst::Buffer>>>,
    /// A link does not keep it alive.
    _pad: gst::Pad,
}

pub struct Harness {
    elements: Vec<gst::Element>,
    inputs: Vec<gst::Pad>,
    output: Output,
    is_live: bool,
}

pub fn init() -> Result<()> {
    static STARTED: LazyLock<Result<()>> = LazyLock::new(|| {
        gst::init()?;
        Ok(gstrtpfec::plugin_register_static()?)
    });
    Ok(STARTED.as_ref().copied().map_err(|error| format!("cannot start GStreamer: {error}"))?)
}

/// A packet for [`Harness::push`]. `number` stays with it, and so tells it from a rebuilt one.
pub fn buffer(bytes: Vec<u8>, time: Nanos, number: u64) -> gst::Buffer {
    let mut buffer = gst::Buffer::from_mut_slice(bytes);
    let (new, time) = (buffer.make_mut(), gst::ClockTime::from_nseconds(time));
    new.set_pts(time);
    new.set_dts(time);
    new.set_offset(number);
    buffer
}

/// The number that [`buffer`] gave it, or `None` for a packet that an element has made.
pub fn number(buffer: &gst::Buffer) -> Option<u64> {
    Some(buffer.offset()).filter(|&offset| offset != gst::format::Buffers::OFFSET_NONE)
}

pub fn time(buffer: &gst::Buffer) -> Nanos {
    buffer.dts_or_pts().map_or(0, gst::ClockTime::nseconds)
}

pub fn bytes(buffer: &gst::Buffer) -> Result<gst::BufferMap<'_, gst::buffer::Readable>> {
    Ok(buffer.map_readable()?)
}

fn find_pad(element: &gst::Element, name: &str) -> Result<gst::Pad> {
    let pad = element.static_pad(name).or_else(|| element.request_pad_simple(name));
    Ok(pad.ok_or_else(|| format!("{} has no pad {name}", element.name()))?)
}

impl Output {
    pub fn of(source: &gst::Pad) -> Result<Self> {
        let buffers = Arc::<Mutex<Vec<_>>>::default();
        let collected = buffers.clone();
        let pad = gst::Pad::builder(gst::PadDirection::Sink)
            .chain_function(move |_, _, buffer| {
                collected.lock().unwrap().push(buffer);
                Ok(gst::FlowSuccess::Ok)
            })
            .event_function(|_, _, _| true)
            .query_function(|pad, parent, query| match query.view_mut() {
                gst::QueryViewMut::AcceptCaps(accept) => {
                    accept.set_result(true);
                    true
                }
                _ => gst::Pad::query_default(pad, parent, query),
            })
            .build();
        pad.set_active(true)?;
        source.link_full(&pad, gst::PadLinkCheck::empty())?;
        Ok(Self { buffers, _pad: pad })
    }

    /// What has come since the last call.
    pub fn take(&self) -> Vec<gst::Buffer> {
        std::mem::take(&mut self.buffers.lock().unwrap())
    }
}

impl Harness {
    /// Links and starts elements, each as `gst-launch-1.0` would name it.
    pub fn new(descriptions: &[impl AsRef<str>]) -> Result<Self> {
        Self::start(&descriptions.iter().map(AsRef::as_ref).collect::<Vec<_>>(), None)
    }

    /// An element whose timers run on `clock`.
    pub fn live(description: &str, clock: &gst::Clock) -> Result<Self> {
        Self::start(&[description], Some(clock))
    }

    fn start(descriptions: &[&str], clock: Option<&gst::Clock>) -> Result<Self> {
        init()?;
        let make = |description: &&str| gst::parse::launch(description);
        let elements: Vec<_> = descriptions.iter().map(make).collect::<Result<_, _>>()?;
        for two in elements.windows(2) {
            find_pad(&two[0], "src")?.link(&find_pad(&two[1], "sink")?)?;
        }
        let output = Output::of(&find_pad(&elements[elements.len() - 1], "src")?)?;
        let mut harness = Self { elements, inputs: Vec::new(), output, is_live: clock.is_some() };
        for (element, description) in harness.elements.iter().zip(descriptions) {
            element.set_clock(clock)?;
            element
                .set_state(gst::State::Playing)
                .map_err(|_| format!("'{description}' does not start"))?;
        }
        harness.add_input(0, "sink", "application/x-rtp")?;
        Ok(harness)
    }

    /// A pad of the element at `stage`, which is requested if need be.
    pub fn pad(&self, stage: usize, name: &str) -> Result<gst::Pad> {
        find_pad(&self.elements[stage], name)
    }

    /// Links to a sink pad of the element at `stage`.
    pub fn add_input(&mut self, stage: usize, name: &str, caps: &str) -> Result<Input> {
        let is_live = self.is_live;
        let pad = gst::Pad::builder(gst::PadDirection::Src)
            .query_function(move |pad, parent, query| match query.view_mut() {
                gst::QueryViewMut::Latency(latency) => {
                    latency.set(is_live, gst::ClockTime::ZERO, gst::ClockTime::NONE);
                    true
                }
                _ => gst::Pad::query_default(pad, parent, query),
            })
            .build();
        pad.set_active(true)?;
        pad.link_full(&self.pad(stage, name)?, gst::PadLinkCheck::empty())?;
        pad.push_event(
            gst::event::StreamStart::builder(name).group_id(gst::GroupId::next()).build(),
        );
        pad.push_event(gst::event::Caps::new(&gst::Caps::new_empty_simple(caps)));
        pad.push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
        self.inputs.push(pad);
        Ok(Input(self.inputs.len() - 1))
    }

    pub fn push(&self, input: Input, buffer: gst::Buffer) -> Result<()> {
        let failed = |error| format!("{} has failed: {error}", self.elements[0].name());
        Ok(self.inputs[input.0].push(buffer).map(drop).map_err(failed)?)
    }

    /// The media has reached `time` with no packet.
    pub fn pass_time(&self, time: Nanos) {
        self.inputs[0].push_event(gst::event::Gap::new(gst::ClockTime::from_nseconds(time), None));
    }

    /// Ends the stream, so that all that waits comes out.
    pub fn finish(&self) {
        self.inputs[0].push_event(gst::event::Eos::new());
    }

    /// What has come out since the last call.
    pub fn take(&self) -> Vec<gst::Buffer> {
        self.output.take()
    }
}

impl Drop for Harness {
    fn drop(&mut self) {
        for element in &self.elements {
            let _ = element.set_state(gst::State::Null);
        }
    }
}
