//! `rtpfecsink` and `rtpfecsrc`, over real sockets. Their rules are also tested in virtual time, in
//! `src/link/protocol`.

mod peers;
mod playing;
mod secrecy;
mod starts;
mod streams;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;

use crate::support::media::MS;
use crate::support::{Relay, Way};

/// 50 packets a second each, which say what they are.
const SOUND: &str = "audiotestsrc is-live=true wave=white-noise samplesperbuffer=160 \
    ! audio/x-raw,rate=8000,channels=1 ! mulawenc ! rtppcmupay";
const PICTURE: &str = "videotestsrc is-live=true pattern=snow \
    ! video/x-raw,format=RGB,width=32,height=32,framerate=25/1 ! rtpvrawpay";

/// The same, for two seconds.
fn brief(source: &str) -> String {
    let count = if source.starts_with("audio") { 100 } else { 50 };
    source.replacen(" ", &format!(" num-buffers={count} "), 1)
}

#[track_caller]
fn wait_for(what: impl Fn() -> bool) {
    let start = Instant::now();
    while !what() {
        assert!(start.elapsed() < Duration::from_secs(30), "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A relay with 10 ms each way.
fn relay(target: u16, loss: f64) -> Relay {
    Relay::new(target, move || [1, 2].map(|seed| Way::new(seed, 10 * MS).lossy(loss)))
}

/// What has passed one pad.
#[derive(Clone, Default)]
struct Track {
    pad: String,
    caps: Option<gst::Caps>,
    packets: Vec<(Vec<u8>, Option<gst::ClockTime>)>,
    losses: usize,
    ends: usize,
}

impl Track {
    fn bytes(&self) -> Vec<&[u8]> {
        self.packets.iter().map(|packet| &packet.0[..]).collect()
    }

    fn count_of(&self, ssrc: u32) -> usize {
        self.packets.iter().filter(|packet| packet.0[8..12] == ssrc.to_be_bytes()).count()
    }
}

/// A pipeline with one end of a link, named `end`, whose pads are watched.
struct End {
    pipeline: gst::Pipeline,
    element: gst::Element,
    tracks: Arc<Mutex<Vec<Track>>>,
    messages: Arc<Mutex<Vec<gst::Message>>>,
}

impl End {
    fn sender(sources: &[&str], port: u16, properties: &str) -> Self {
        let branches: String = sources.iter().map(|source| format!("{source} ! end. ")).collect();
        Self::new(&format!(
            "rtpfecsink name=end host=127.0.0.1 port={port} {properties} {branches}"
        ))
        .play()
    }

    /// Each of its pads gets a sink that does not wait.
    fn receiver(properties: &str) -> Self {
        let end = Self::new(&format!(
            "pipeline.( rtpfecsrc name=end address=127.0.0.1 port=0 {properties} )"
        ));
        end.element.connect_pad_added(|element, pad| {
            let sink = gst::parse::launch("fakesink async=false").unwrap();
            element.parent().and_downcast::<gst::Bin>().unwrap().add(&sink).unwrap();
            sink.sync_state_with_parent().unwrap();
            pad.link(&sink.static_pad("sink").unwrap()).unwrap();
        });
        end.play()
    }

    fn new(description: &str) -> Self {
        crate::support::init();
        let pipeline = gst::parse::launch_full(description, None, gst::ParseFlags::FATAL_ERRORS);
        let pipeline: gst::Pipeline = pipeline.unwrap().downcast().unwrap();
        let element = pipeline.by_name("end").unwrap();
        let end = Self { pipeline, element, tracks: Arc::default(), messages: Arc::default() };
        let (tracks, messages) = (end.tracks.clone(), end.messages.clone());
        end.element.pads().iter().for_each(|pad| watch(pad, &tracks));
        end.element.connect_pad_added(move |_, pad| watch(pad, &tracks));
        end.pipeline.bus().unwrap().set_sync_handler(move |_, message| {
            messages.lock().unwrap().push(message.clone());
            gst::BusSyncReply::Drop
        });
        end
    }

    fn play(self) -> Self {
        let _ = self.pipeline.set_state(gst::State::Playing);
        self
    }

    fn port(&self) -> u16 {
        self.element.property::<i32>("port") as u16
    }

    fn stat(&self, name: &str) -> u64 {
        self.element.property::<gst::Structure>("stats").get(name).unwrap()
    }

    /// In the order of the pads' names.
    fn tracks(&self) -> Vec<Track> {
        let mut tracks = self.tracks.lock().unwrap().clone();
        tracks.sort_by(|a, b| a.pad.cmp(&b.pad));
        tracks
    }

    /// Waits until so many pads have each had so many more packets.
    #[track_caller]
    fn wait_for_packets(&self, pads: usize, more: usize) {
        let counts = || {
            self.tracks.lock().unwrap().iter().map(|track| track.packets.len()).collect::<Vec<_>>()
        };
        let before = counts();
        let has_more =
            |(at, count): &(usize, usize)| *count >= before.get(*at).unwrap_or(&0) + more;
        wait_for(|| counts().into_iter().enumerate().filter(has_more).count() >= pads);
    }

    fn messages(&self, kind: gst::MessageType) -> Vec<gst::Message> {
        self.messages
            .lock()
            .unwrap()
            .iter()
            .filter(|message| message.type_() == kind)
            .cloned()
            .collect()
    }

    /// The texts of errors and warnings.
    fn complaints(&self) -> Vec<String> {
        let text = |message: &gst::Message| match message.view() {
            gst::MessageView::Error(error) => Some(error.error().to_string()),
            gst::MessageView::Warning(warning) => Some(warning.error().to_string()),
            _ => None,
        };
        self.messages.lock().unwrap().iter().filter_map(text).collect()
    }

    #[track_caller]
    fn wait_for_complaint(&self, words: &str) {
        wait_for(|| !self.complaints().is_empty());
        assert!(self.complaints()[0].contains(words), "{:?}", self.complaints());
    }

    #[track_caller]
    fn wait_for_eos(&self) {
        wait_for(|| !self.messages(gst::MessageType::Eos).is_empty());
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let _ = self.pipeline.set_state(gst::State::Null);
        self.pipeline.bus().unwrap().unset_sync_handler();
    }
}

fn watch(pad: &gst::Pad, tracks: &Arc<Mutex<Vec<Track>>>) {
    let (tracks, at) = (tracks.clone(), tracks.lock().unwrap().len());
    tracks.lock().unwrap().push(Track { pad: pad.name().into(), ..Track::default() });
    pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |pad, info| {
        let track = &mut tracks.lock().unwrap()[at];
        let listed = info.buffer_list().into_iter().flat_map(|list| list.iter());
        for buffer in listed.chain(info.buffer().map(|buffer| buffer.as_ref())) {
            track.packets.push((buffer.map_readable().unwrap().to_vec(), buffer.pts()));
            track.caps = pad.current_caps();
        }
        if let Some(event) = info.event() {
            track.ends += usize::from(event.type_() == gst::EventType::Eos);
            track.losses += usize::from(event.has_name("GstRTPPacketLost"));
        }
        gst::PadProbeReturn::Ok
    });
}
