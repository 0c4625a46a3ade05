//! One end of a call, which loses 5 % of what comes to it.

use std::sync::{Arc, Mutex, mpsc};

use gst::prelude::*;
use gst_webrtc::{WebRTCSDPType, WebRTCSessionDescription};

use crate::hosts::{Meter, PATIENCE, Pipeline, VIDEO, VIDEO_CAPS};
use crate::process::{Turn, real_time};

/// 400 packets a second.
pub const AUDIO: &str = "audiotestsrc is-live=true samplesperbuffer=240 ! audio/x-raw,rate=48000 \
    ! opusenc frame-size=2.5 complexity=0 ! rtpopuspay pt=111 ! capsfilter \
    caps=application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=111";

pub struct Peer {
    pub pipeline: Pipeline,
    pub webrtc: gst::Element,
    /// Of each video stream that comes out.
    meters: mpsc::Receiver<Meter>,
    /// Of the sound.
    pub sound: Meter,
    agreed: Arc<Mutex<Vec<String>>>,
}

impl Peer {
    pub fn new(bin: &str, policy: &str) -> Self {
        let pipeline = Pipeline::new(&format!(
            "{bin} name=fec webrtcbin name=webrtc latency=400 bundle-policy={policy} )"
        ))
        .lossy();
        let (webrtc, (tell, meters)) = (pipeline.get("webrtc"), mpsc::channel());
        // GStreamer 1.22 hands out its only reference.
        let ice = std::mem::ManuallyDrop::new(webrtc.property::<gst::Object>("ice-agent"));
        assert!(ice.emit_by_name::<bool>("add-local-ip-address", &[&"127.0.0.1"]));
        ice.property::<gst::glib::Object>("agent").set_property("upnp", false);
        pipeline.each("rtpsession", |session| {
            session.set_property("rtcp-min-interval", 200_000_000u64)
        });
        let (sound, agreed) = (Meter::default(), Arc::new(Mutex::new(Vec::new())));
        let (listener, all) = (sound.clone(), agreed.clone());
        pipeline.0.bus().unwrap().set_sync_handler(move |_, message| {
            if let Some(track) = message.structure().filter(|it| it.name() == "rtpfec-agreed") {
                let fields =
                    ["mid", "kind", "send", "receive"].map(|name| track.get::<&str>(name).unwrap());
                all.lock().unwrap().push(fields.join(" "));
            }
            gst::BusSyncReply::Pass
        });
        webrtc.connect_pad_added(move |webrtc, pad| {
            if pad.direction() == gst::PadDirection::Sink {
                return;
            }
            let sink = gst::parse::launch("fakesink async=false").unwrap();
            webrtc.parent().and_downcast::<gst::Bin>().unwrap().add(&sink).unwrap();
            sink.sync_state_with_parent().unwrap();
            pad.link(&sink.static_pad("sink").unwrap()).unwrap();
            let kind = pad.property::<gst::Object>("transceiver").property_value("kind");
            if kind.serialize().unwrap().to_lowercase().contains("video") {
                let meter = Meter::default();
                meter.watch(pad);
                tell.send(meter).unwrap();
            } else {
                listener.watch(pad);
            }
        });
        pipeline.play();
        Self { pipeline, webrtc, meters, sound, agreed }
    }

    /// What the bin has said of each track since the last call: mid, kind, send and receive.
    pub fn agreed(&self) -> Vec<String> {
        self.agreed.lock().unwrap().split_off(0)
    }

    /// Adds a track, and returns its sink pad.
    pub fn link(&self, source: &str) -> gst::Pad {
        let source = gst::parse::bin_from_description(source, true).unwrap();
        self.pipeline.get("fec").downcast::<gst::Bin>().unwrap().add(&source).unwrap();
        let pad = self.webrtc.request_pad_simple("sink_%u").unwrap();
        source.static_pad("src").unwrap().link(&pad).unwrap();
        source.sync_state_with_parent().unwrap();
        pad
    }

    /// Adds a track, and returns its transceiver once webrtcbin knows the caps.
    pub fn send(&self, source: &str) -> gst::Object {
        let (pad, (tell, told)) = (self.link(source), mpsc::channel());
        pad.connect_notify(Some("caps"), move |_, _| _ = tell.send(()));
        if !pad.has_current_caps() {
            told.recv_timeout(PATIENCE).unwrap();
        }
        pad.property("transceiver")
    }

    pub fn send_video(&self) -> gst::Object {
        self.send(&format!("{VIDEO} ! capsfilter caps={VIDEO_CAPS}"))
    }

    pub fn emit(&self, signal: &str, argument: &dyn ToValue) -> gst::Promise {
        let promise = gst::Promise::new();
        self.webrtc.emit_by_name::<()>(signal, &[argument, &promise]);
        assert_eq!(promise.wait(), gst::PromiseResult::Replied);
        promise
    }

    /// As [`Self::emit`], for what has to succeed.
    pub fn ask(&self, signal: &str, argument: &dyn ToValue) -> gst::Promise {
        let promise = self.emit(signal, argument);
        let reply = promise.get_reply();
        assert!(reply.is_none_or(|reply| !reply.has_field("error")), "{reply:?}");
        promise
    }

    /// Returns the text of an `offer` or an `answer`.
    pub fn create(&self, kind: &str) -> String {
        let promise = self.ask(&format!("create-{kind}"), &None::<gst::Structure>);
        let description: WebRTCSessionDescription = promise.get_reply().unwrap().get(kind).unwrap();
        description.sdp().as_text().unwrap()
    }

    /// Makes an offer or an answer, and sets it at both ends. Returns its text.
    fn tell(&self, other: &Self, name: &str, kind: WebRTCSDPType) -> String {
        let text = self.create(name);
        self.ask("set-local-description", &description(kind, &text));
        other.ask("set-remote-description", &description(kind, &text));
        text
    }

    pub fn negotiate(&self, other: &Self) -> [String; 2] {
        [
            self.tell(other, "offer", WebRTCSDPType::Offer),
            other.tell(self, "answer", WebRTCSDPType::Answer),
        ]
    }

    /// The meter of the next video stream to come out.
    pub fn next_video(&self) -> Meter {
        let meter = self.meters.recv_timeout(PATIENCE);
        meter.unwrap_or_else(|_| panic!("{:?}", self.pipeline.complaints()))
    }

    /// A busy machine drops packets of its own, so a stream gets several tries. With no repair, none of
    /// them would come near the mark.
    #[track_caller]
    pub fn assert_mended(&self, meter: &Meter, case: &str) {
        let mut tries = (1..=5).map(|count| (count, meter.missing(&self.pipeline)));
        let last = tries.find(|&(count, missing)| missing < 1.0 || count == 5);
        let (missing, mut complaints) = (last.unwrap().1, self.pipeline.complaints());
        // It also delays packets, as a full link does.
        complaints.retain(|text| !text.contains("the link is full"));
        assert!(missing < 1.0 && complaints.is_empty(), "{case}: {missing} %, {complaints:?}");
    }

    #[track_caller]
    pub fn assert_repaired(&self, pads: usize) {
        self.assert_mended(&self.next_video(), "video");
        assert_eq!(self.webrtc.src_pads().len(), pads);
    }
}

pub const FEC: &str = "rtpfecbin.( percentage=25";
pub const PLAIN: &str = "bin.(";

pub fn peers(bins: [&str; 2], policy: &str) -> [Peer; 2] {
    let peers = bins.map(|bin| Peer::new(bin, policy));
    for (from, to) in [(0, 1), (1, 0)] {
        let to = peers[to].webrtc.downgrade();
        peers[from].webrtc.connect("on-ice-candidate", false, move |values| {
            to.upgrade()?.emit_by_name_with_values("add-ice-candidate", &values[1..])
        });
    }
    peers
}

pub fn description(kind: WebRTCSDPType, text: &str) -> WebRTCSessionDescription {
    WebRTCSessionDescription::new(kind, gst_sdp::SDPMessage::parse_buffer(text.as_bytes()).unwrap())
}

/// A call has two ends, and each encrypts, so it takes the room of three other runs.
pub fn room_for_a_call() -> [Turn; 3] {
    static TAKING: Mutex<()> = Mutex::new(());
    let _alone = TAKING.lock();
    [real_time(), real_time(), real_time()]
}
