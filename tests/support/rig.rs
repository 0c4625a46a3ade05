//! Drives one element, or a chain of them, through its pads, with no clock unless a test
//! gives it one.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use gst::prelude::*;

use super::ulpfec_peer;

pub const MAIN: &str = "";

/// A datagram, with the pad that it travels by: [`MAIN`], `fec_0`, `fec_1`, or `_1` for flow 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub bytes: Vec<u8>,
    pub time: Option<u64>,
    pub pad: &'static str,
    pub flags: gst::BufferFlags,
}

impl Packet {
    pub fn new(bytes: Vec<u8>, time: Option<u64>) -> Self {
        Self { bytes, time, pad: MAIN, flags: gst::BufferFlags::empty() }
    }

    pub fn from_buffer(buffer: &gst::BufferRef, pad: &'static str) -> Self {
        let mut bytes = vec![0; buffer.size()];
        buffer.copy_to_slice(0, &mut bytes).unwrap();
        let time = buffer.dts_or_pts().map(gst::ClockTime::nseconds);
        Self { bytes, time, pad, flags: buffer.flags() - gst::BufferFlags::TAG_MEMORY }
    }

    pub fn buffer(&self) -> gst::Buffer {
        let mut buffer = gst::Buffer::from_mut_slice(self.bytes.clone());
        let (time, writable) = (self.time.map(gst::ClockTime::from_nseconds), buffer.make_mut());
        writable.set_pts(time);
        writable.set_dts(time);
        writable.set_flags(self.flags);
        buffer
    }

    pub fn on(self, pad: &'static str) -> Self {
        Self { pad, ..self }
    }

    pub fn pt(&self) -> u8 {
        self.bytes.get(1).map_or(0, |byte| byte & 127)
    }

    pub fn seq(&self) -> u16 {
        u16::from_be_bytes([self.bytes[2], self.bytes[3]])
    }

    pub fn timestamp(&self) -> u32 {
        u32::from_be_bytes(self.bytes[4..8].try_into().unwrap())
    }

    pub fn ssrc(&self) -> u32 {
        u32::from_be_bytes(self.bytes[8..12].try_into().unwrap())
    }

    pub fn payload(&self) -> &[u8] {
        let bytes = &self.bytes;
        let mut start = 12 + 4 * usize::from(bytes[0] & 15);
        if bytes[0] & 0x10 != 0 {
            start += 4 + 4 * usize::from(u16::from_be_bytes([bytes[start + 2], bytes[start + 3]]));
        }
        let padding = if bytes[0] & 0x20 != 0 { bytes[bytes.len() - 1] } else { 0 };
        &bytes[start..bytes.len() - usize::from(padding)]
    }
}

#[derive(Default)]
struct Seen {
    packets: Vec<Packet>,
    events: Vec<(&'static str, gst::Event)>,
    /// The length of each list.
    lists: Vec<usize>,
}

/// An element, or a bin of several, from a `gst-launch-1.0` description.
pub fn make(description: &str) -> gst::Element {
    super::init();
    let element = match description.contains(" ! ") {
        true => gst::parse::bin_from_description(description, true).map(Cast::upcast),
        false => gst::parse::launch(description),
    };
    let element = element.unwrap_or_else(|error| panic!("{description}: {error}"));
    if description == ulpfec_peer::DECODER {
        ulpfec_peer::wire_up(&element);
    }
    element
}

/// A pad that exists, is made on request, or appears on starting, as `rtpst2022-1-fecenc`'s do.
pub fn find_pad(element: &gst::Element, name: &str) -> gst::Pad {
    let on_start =
        || element.set_state(gst::State::Paused).ok().and_then(|_| element.static_pad(name));
    let pad =
        element.static_pad(name).or_else(|| element.request_pad_simple(name)).or_else(on_start);
    pad.unwrap_or_else(|| panic!("{} has no pad {name}", element.name()))
}

/// An active source pad that calls itself live.
pub fn live_pad() -> gst::Pad {
    let pad = gst::Pad::builder(gst::PadDirection::Src)
        .query_function(|pad, parent, query| match query.view_mut() {
            gst::QueryViewMut::Latency(latency) => {
                latency.set(true, gst::ClockTime::ZERO, gst::ClockTime::NONE);
                true
            }
            _ => gst::Pad::query_default(pad, parent, query),
        })
        .build();
    pad.set_active(true).unwrap();
    pad
}

pub struct Rig {
    pub element: gst::Element,
    pub caps: gst::Caps,
    pub segment: gst::Segment,
    /// Our ends of the links, by the names of [`Packet::pad`].
    pub inputs: BTreeMap<&'static str, gst::Pad>,
    pub outputs: BTreeMap<&'static str, gst::Pad>,
    seen: Arc<(Mutex<Seen>, Condvar)>,
    bus: gst::Bus,
    pipeline: Option<gst::Pipeline>,
}

impl Rig {
    /// A started element, from a `gst-launch-1.0` description.
    pub fn new(description: &str) -> Self {
        Self::with_pads(description, &[])
    }

    pub fn with_pads(description: &str, pads: &[&'static str]) -> Self {
        Self::prepare(description, pads).started()
    }

    /// A started element that is part of a pipeline, where an ordered decoder pushes from another
    /// thread.
    pub fn in_pipeline(description: &str, pads: &[&'static str]) -> Self {
        let (element, pipeline) = (make(description), gst::Pipeline::new());
        pipeline.add(&element).unwrap();
        let mut rig = Self::link_up(element, pads);
        rig.pipeline = Some(pipeline);
        rig.started()
    }

    /// An element that is linked, and not yet started.
    pub fn prepare(description: &str, pads: &[&'static str]) -> Self {
        Self::link_up(make(description), pads)
    }

    /// A started element whose pads have other names than `sink` and `src`.
    pub fn around(element: gst::Element, sink: &str, src: &str) -> Self {
        let bin = gst::Bin::new();
        bin.add(&element).unwrap();
        for (name, inner) in [("sink", sink), ("src", src)] {
            let pad = gst::GhostPad::builder_with_target(&find_pad(&element, inner)).unwrap();
            bin.add_pad(&pad.name(name).build()).unwrap();
        }
        Self::link_up(bin.upcast(), &[]).started()
    }

    fn link_up(element: gst::Element, pads: &[&'static str]) -> Self {
        let mut rig = Self {
            element,
            caps: gst::Caps::new_empty_simple("application/x-rtp"),
            segment: gst::FormattedSegment::<gst::ClockTime>::new().upcast(),
            inputs: BTreeMap::new(),
            outputs: BTreeMap::new(),
            seen: Arc::default(),
            bus: gst::Bus::new(),
            pipeline: None,
        };
        rig.element.set_bus(Some(&rig.bus));
        [MAIN].iter().chain(pads).for_each(|pad| rig.link(pad));
        rig
    }

    pub fn caps(mut self, caps: &str) -> Self {
        self.caps = caps.parse().unwrap();
        self
    }

    pub fn started(self) -> Self {
        if self.element.set_state(gst::State::Playing).is_err() {
            panic!("{:?}", self.errors());
        }
        self
    }

    /// Links a pad, or both pads of a flow, requesting what does not exist.
    pub fn link(&mut self, name: &'static str) {
        let is_flow = name == MAIN || name.starts_with('_');
        let names = if is_flow {
            vec![format!("sink{name}"), format!("src{name}")]
        } else {
            vec![name.into()]
        };
        for pad in names {
            let pad = find_pad(&self.element, &pad);
            if pad.direction() == gst::PadDirection::Sink {
                let ours = live_pad();
                ours.link(&pad).unwrap();
                self.inputs.insert(name, ours);
            } else {
                let ours = self.collector(name);
                ours.set_active(true).unwrap();
                pad.link(&ours).unwrap();
                self.outputs.insert(name, ours);
            }
        }
    }

    fn collector(&self, name: &'static str) -> gst::Pad {
        let [buffers, lists, events] = [(); 3].map(|()| self.seen.clone());
        let template = gst::PadTemplate::new(
            "sink",
            gst::PadDirection::Sink,
            gst::PadPresence::Always,
            &gst::Caps::new_any(),
        );
        gst::Pad::builder_from_template(&template.unwrap())
            .chain_function(move |_, _, buffer| {
                buffers.0.lock().unwrap().packets.push(Packet::from_buffer(&buffer, name));
                buffers.1.notify_all();
                Ok(gst::FlowSuccess::Ok)
            })
            .chain_list_function(move |_, _, list| {
                let mut seen = lists.0.lock().unwrap();
                seen.packets.extend(list.iter().map(|buffer| Packet::from_buffer(buffer, name)));
                seen.lists.push(list.len());
                lists.1.notify_all();
                Ok(gst::FlowSuccess::Ok)
            })
            .event_function(move |_, _, event| {
                events.0.lock().unwrap().events.push((name, event));
                events.1.notify_all();
                true
            })
            .build()
    }

    /// Our end of an input, with its sticky events sent.
    pub fn input(&self, name: &str) -> &gst::Pad {
        let pad = &self.inputs[name];
        if pad.sticky_event::<gst::event::StreamStart>(0).is_none() {
            pad.push_event(
                gst::event::StreamStart::builder(&format!("rig{name}"))
                    .group_id(gst::GroupId::next())
                    .build(),
            );
        }
        if !pad.has_current_caps() {
            let plain =
                if name == "rtcp_sink" { "application/x-rtcp" } else { "application/x-rtp" };
            let caps =
                if name == MAIN { self.caps.clone() } else { gst::Caps::new_empty_simple(plain) };
            pad.push_event(gst::event::Caps::new(&caps));
        }
        if pad.sticky_event::<gst::event::Segment>(0).is_none() {
            pad.push_event(gst::event::Segment::new(&self.segment));
        }
        pad
    }

    pub fn push(&self, packet: &Packet) {
        self.push_all(std::slice::from_ref(packet));
    }

    fn push_all(&self, packets: &[Packet]) {
        let mut main = None;
        for packet in packets {
            let main = *main.get_or_insert_with(|| self.input(MAIN));
            let pad = if packet.pad.is_empty() { main } else { self.input(packet.pad) };
            let result = pad.push(packet.buffer());
            assert!(result.is_ok(), "{result:?}: {:?}", self.errors());
        }
    }

    /// Pushes packets and returns what has come out.
    pub fn feed(&self, packets: &[Packet]) -> Vec<Packet> {
        self.push_all(packets);
        self.take()
    }

    /// As [`Self::feed`], with EOS after them.
    pub fn run(&self, packets: &[Packet]) -> Vec<Packet> {
        self.push_all(packets);
        for name in self.inputs.keys().rev() {
            self.input(name).push_event(gst::event::Eos::new());
        }
        self.take()
    }

    pub fn take(&self) -> Vec<Packet> {
        std::mem::take(&mut self.seen.0.lock().unwrap().packets)
    }

    /// Waits for another thread's output. The time limit only turns a hang into a failure.
    fn wait_until(&self, done: impl Fn(&Seen) -> bool) -> Vec<Packet> {
        let waited = self.seen.1.wait_timeout_while(
            self.seen.0.lock().unwrap(),
            Duration::from_secs(30),
            |seen| !done(seen),
        );
        let (mut seen, timeout) = waited.unwrap();
        assert!(!timeout.timed_out(), "nothing more came out");
        std::mem::take(&mut seen.packets)
    }

    pub fn wait_for(&self, packets: usize) -> Vec<Packet> {
        self.wait_until(|seen| seen.packets.len() >= packets)
    }

    /// Waits for EOS. `raptorqenc` sends its repair packets, and their EOS, from a thread.
    pub fn wait_for_eos(&self) -> Vec<Packet> {
        let ended = |seen: &Seen, pad| {
            seen.events.iter().any(|event| event.0 == pad && event.1.type_() == gst::EventType::Eos)
        };
        let threaded = self.element.name().starts_with("raptorqenc");
        self.wait_until(|seen| ended(seen, if threaded { "fec_0" } else { MAIN }))
    }

    pub fn forget_events(&self) {
        self.seen.0.lock().unwrap().events.clear();
    }

    pub fn flush(&self) {
        for pad in self.inputs.values() {
            pad.push_event(gst::event::FlushStart::new());
            pad.push_event(gst::event::FlushStop::new(true));
        }
    }

    /// Sets properties, written as for `gst-launch-1.0`.
    pub fn set(&self, properties: &str) {
        for (name, value) in properties.split(' ').filter_map(|property| property.split_once('=')) {
            self.element.set_property_from_str(name, value);
        }
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.element.property::<gst::Structure>("stats").get(name).unwrap()
    }

    pub fn lists(&self) -> usize {
        self.list_lengths().len()
    }

    pub fn list_lengths(&self) -> Vec<usize> {
        self.seen.0.lock().unwrap().lists.clone()
    }

    pub fn event_types(&self, pad: &str) -> Vec<gst::EventType> {
        self.events(pad).iter().map(|event| event.type_()).collect()
    }

    /// The events that have come out of a pad.
    pub fn events(&self, pad: &str) -> Vec<gst::Event> {
        let seen = self.seen.0.lock().unwrap();
        seen.events.iter().filter(|event| event.0 == pad).map(|event| event.1.clone()).collect()
    }

    /// Each number reported lost, and whether it might have been a repair packet's.
    pub fn losses(&self) -> Vec<(u16, bool)> {
        let loss = |event: &gst::Event| {
            let lost =
                event.structure().filter(|structure| structure.name() == "GstRTPPacketLost")?;
            Some((
                lost.get::<u32>("seqnum").unwrap() as u16,
                lost.get("might-have-been-fec").unwrap_or(false),
            ))
        };
        self.events(MAIN).iter().filter_map(loss).collect()
    }

    /// Takes all messages from the bus, and returns those of one type.
    pub fn messages(&self, kind: gst::MessageType) -> Vec<gst::Message> {
        self.bus.iter_filtered(&[kind]).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.messages(gst::MessageType::Warning).iter().map(text).collect()
    }

    pub fn errors(&self) -> Vec<String> {
        self.messages(gst::MessageType::Error).iter().map(text).collect()
    }
}

fn text(message: &gst::Message) -> String {
    match message.view() {
        gst::MessageView::Warning(warning) => warning.error().to_string(),
        gst::MessageView::Error(error) => error.error().to_string(),
        _ => String::new(),
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = self.element.set_state(gst::State::Null);
        self.bus.set_flushing(true);
    }
}
