//! `rtpfecbin` around the real elements, on loopback and in real time.

mod rtpbin;
mod rtsp;
mod sdpdemux;
mod server;
mod unchanged;
#[cfg(feature = "webrtc")]
mod webrtc;

use std::collections::BTreeSet;
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::time::Duration;

use gst::prelude::*;
use gstrtpfec::codec::Packet;
use gstrtpfec::codec::rtp::FixedHeader;

use crate::process::free_ports;
use crate::support::{self, Loss};

/// About 750 packets a second.
const VIDEO: &str = "videotestsrc is-live=true pattern=snow ! video/x-raw,format=I420,width=160,height=120 \
    ! x264enc tune=zerolatency speed-preset=ultrafast bitrate=2000 key-int-max=15 threads=1 \
    ! rtph264pay pt=96 mtu=350 config-interval=-1";
const VIDEO_CAPS: &str =
    "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96";

/// 50 packets a second, at next to no cost.
const SOUND: &str = "audiotestsrc is-live=true samplesperbuffer=160 ! alawenc ! rtppcmapay";

/// Packets that are left out of a measurement at its start, and those that are in it.
const SETTLING: u32 = 100;
const MEASURED: u32 = 1000;

/// The tests never drop so many packets in a row. A socket does, while its process gets no CPU.
const STALL: u32 = 10;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(15);

/// A pipeline that stops when it is dropped.
struct Pipeline(gst::Pipeline);

impl Pipeline {
    fn new(description: &str) -> Self {
        support::init();
        let top =
            gst::parse::launch_full(description, None, gst::ParseFlags::FATAL_ERRORS).unwrap();
        Self(top.downcast().unwrap_or_else(|only| {
            let pipeline = gst::Pipeline::new();
            pipeline.add(&only).unwrap();
            pipeline
        }))
    }

    fn playing(description: &str) -> Self {
        let pipeline = Self::new(description);
        pipeline.play();
        pipeline
    }

    fn play(&self) {
        self.0.set_state(gst::State::Playing).unwrap_or_else(|_| panic!("{:?}", self.complaints()));
    }

    fn get(&self, name: &str) -> gst::Element {
        self.0.by_name(name).unwrap()
    }

    fn all(&self, factory: &str) -> Vec<gst::Element> {
        self.0.iterate_all_by_element_factory_name(factory).into_iter().flatten().collect()
    }

    /// Calls `visit` with each element of this kind, now and later.
    fn each(&self, factory: &'static str, visit: impl Fn(&gst::Element) + Send + Sync + 'static) {
        self.all(factory).iter().for_each(&visit);
        self.0.connect_deep_element_added(move |_, _, added| {
            if added.factory().is_some_and(|own| own.name() == factory) {
                visit(added);
            }
        });
    }

    /// Drops 5 % of the RTP packets that come to any session, repair included.
    fn lossy(self) -> Self {
        let seeds = Mutex::new(1..);
        self.each("rtpsession", move |session| {
            let loss =
                Arc::new(Mutex::new(Loss::new(seeds.lock().unwrap().next().unwrap(), 0.05, 1.0)));
            let drop_on = move |pad: &gst::Pad| {
                let loss = loss.clone();
                if pad.name() == "recv_rtp_sink" {
                    pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                        match loss.lock().unwrap().drops() {
                            true => gst::PadProbeReturn::Handled,
                            false => gst::PadProbeReturn::Ok,
                        }
                    });
                }
            };
            session.pads().iter().for_each(&drop_on);
            session.connect_pad_added(move |_, pad| drop_on(pad));
        });
        self
    }

    /// The warnings and errors that have been posted since the last call.
    fn complaints(&self) -> Vec<String> {
        let text = |message: gst::Message| match message.view() {
            gst::MessageView::Warning(warning) => Some(warning.error().to_string()),
            gst::MessageView::Error(error) => Some(format!("error: {error:?}")),
            _ => None,
        };
        self.0.bus().unwrap().iter().filter_map(text).collect()
    }

    /// For the messages of failed assertions.
    fn name_case(&self, case: &str) {
        self.0.set_property("name", case);
    }

    /// Waits until more packets have come to the element named `out` than a jitterbuffer held.
    #[track_caller]
    fn assert_flows(&self) {
        let (pad, (count, counted)) = (self.get("out").sink_pads().remove(0), mpsc::channel());
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| match count.send(()) {
            Ok(()) => gst::PadProbeReturn::Ok,
            Err(_) => gst::PadProbeReturn::Remove,
        });
        let flows = (0..30).all(|_| counted.recv_timeout(PATIENCE).is_ok());
        let complaints = self.complaints();
        let has_failed = complaints.iter().any(|text| text.starts_with("error"));
        assert!(flows && !has_failed, "{}: {complaints:?}", self.0.name());
    }

    /// Waits for EOS, or for an error with the text `how`.
    #[track_caller]
    fn assert_ends(&self, how: &str, patience: Duration) {
        let kinds = [gst::MessageType::Eos, gst::MessageType::Error];
        let patience = gst::ClockTime::from_seconds(patience.as_secs());
        let end = self.0.bus().unwrap().timed_pop_filtered(patience, &kinds);
        let end = end.map(|message| match message.view() {
            gst::MessageView::Error(error) => format!("{error:?}"),
            _ => "EOS".into(),
        });
        assert!(end.as_ref().is_some_and(|end| end.contains(how)), "{}: {end:?}", self.0.name());
    }

    /// Stops, and checks that nothing stays in the element named `host`.
    #[track_caller]
    fn assert_stops_empty(&self) {
        self.0.set_state(gst::State::Null).unwrap();
        let left = self.get("host").downcast::<gst::Bin>().unwrap().children();
        assert!(left.is_empty(), "{}: {left:?}", self.0.name());
    }

    /// Plays, and returns the percentage of packets that never come to the element named `out`.
    fn missing(&self) -> f64 {
        let meter = Meter::default();
        meter.watch(&self.get("out").static_pad("sink").unwrap());
        self.play();
        meter.missing(self)
    }

    #[track_caller]
    fn assert_repaired(&self, missing: f64, case: &str) {
        let complaints = self.complaints();
        assert!(
            missing < 1.0 && complaints.is_empty(),
            "{case}: {missing} % missing, {complaints:?}"
        );
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let _ = self.0.set_state(gst::State::Null);
    }
}

/// Notes the sequence numbers of one stream.
#[derive(Clone, Default)]
struct Meter(Arc<(Mutex<Seen>, Condvar)>);

#[derive(Default)]
struct Seen {
    first: Option<u16>,
    offsets: BTreeSet<u32>,
}

impl Meter {
    fn watch(&self, pad: &gst::Pad) {
        let meter = self.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let seq = info.buffer().unwrap().read(FixedHeader::parse).unwrap().seq;
            let mut seen = meter.0.0.lock().unwrap();
            let offset = seq.wrapping_sub(*seen.first.get_or_insert(seq));
            seen.offsets.insert(offset.into());
            meter.0.1.notify_all();
            gst::PadProbeReturn::Ok
        });
    }

    /// Measures from now on, and again if the machine has stalled. Returns a percentage.
    fn missing(&self, pipeline: &Pipeline) -> f64 {
        let mut offsets = self.collect(pipeline);
        for _ in 0..2 {
            if offsets.windows(2).any(|pair| pair[1] - pair[0] > STALL) {
                offsets = self.collect(pipeline);
            }
        }
        let here =
            offsets.iter().filter(|&at| (SETTLING..SETTLING + MEASURED).contains(at)).count();
        100.0 * (f64::from(MEASURED) - here as f64) / f64::from(MEASURED)
    }

    fn collect(&self, pipeline: &Pipeline) -> Vec<u32> {
        let mut seen = self.0.0.lock().unwrap();
        *seen = Seen::default();
        let unfinished = |seen: &mut Seen| seen.offsets.last() < Some(&(SETTLING + MEASURED));
        let (seen, waited) = self.0.1.wait_timeout_while(seen, PATIENCE, unfinished).unwrap();
        let offsets: Vec<_> = seen.offsets.iter().copied().collect();
        drop(seen);
        assert!(!waited.timed_out(), "{} packets came: {:?}", offsets.len(), pipeline.complaints());
        offsets
    }
}

fn sum(bin: &gst::Element, counter: &str) -> u64 {
    bin.property::<gst::Structure>("stats").get(counter).unwrap()
}

/// The elements that the bin hands to the application by this signal, held weakly.
fn announced(
    bin: &gst::Element,
    signal: &str,
) -> Arc<Mutex<Vec<gst::glib::WeakRef<gst::Element>>>> {
    let all = Arc::new(Mutex::new(Vec::new()));
    let list = all.clone();
    bin.connect(signal, false, move |values| {
        let element = values[1].get::<gst::Element>().unwrap();
        assert_eq!(sum(&element, "media-packets"), 0);
        list.lock().unwrap().push(element.downgrade());
        None
    });
    all
}
