//! Calls between two `webrtcbin`s.

use std::sync::mpsc;

use gst::prelude::*;
use gst_webrtc::WebRTCSessionDescription;

use super::{Meter, PATIENCE, Pipeline, VIDEO, VIDEO_CAPS, announced, sum};
use crate::process::real_time;

const AUDIO: &str = "audiotestsrc is-live=true ! opusenc ! rtpopuspay pt=111 ! capsfilter \
    caps=application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=111";

struct Peer {
    pipeline: Pipeline,
    webrtc: gst::Element,
    /// Of each video stream that comes out.
    meters: mpsc::Receiver<Meter>,
}

impl Peer {
    fn new(bin: &str, policy: &str) -> Self {
        let pipeline = Pipeline::new(&format!(
            "{bin} name=fec webrtcbin name=webrtc bundle-policy={policy} )"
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
            }
        });
        pipeline.play();
        Self { pipeline, webrtc, meters }
    }

    /// Adds a track, and returns its transceiver once webrtcbin knows the caps.
    fn send(&self, source: &str) -> gst::Object {
        let source = gst::parse::bin_from_description(source, true).unwrap();
        self.pipeline.get("fec").downcast::<gst::Bin>().unwrap().add(&source).unwrap();
        let (pad, (tell, told)) =
            (self.webrtc.request_pad_simple("sink_%u").unwrap(), mpsc::channel());
        pad.connect_notify(Some("caps"), move |_, _| _ = tell.send(()));
        source.static_pad("src").unwrap().link(&pad).unwrap();
        source.sync_state_with_parent().unwrap();
        told.recv_timeout(PATIENCE).unwrap();
        pad.property("transceiver")
    }

    fn send_video(&self) -> gst::Object {
        self.send(&format!("{VIDEO} ! capsfilter caps={VIDEO_CAPS}"))
    }

    fn ask(&self, signal: &str, argument: &dyn ToValue) -> gst::Promise {
        let promise = gst::Promise::new();
        self.webrtc.emit_by_name::<()>(signal, &[argument, &promise]);
        assert_eq!(promise.wait(), gst::PromiseResult::Replied);
        assert!(
            promise.get_reply().is_none_or(|reply| !reply.has_field("error")),
            "{:?}",
            promise.get_reply()
        );
        promise
    }

    /// Makes an offer or an answer, and sets it at both ends. Returns its text.
    fn tell(&self, other: &Self, kind: &str) -> String {
        self.tell_edited(other, kind, |sdp| sdp)
    }

    fn tell_edited(&self, other: &Self, kind: &str, edit: fn(String) -> String) -> String {
        let promise = self.ask(&format!("create-{kind}"), &None::<gst::Structure>);
        let description: WebRTCSessionDescription = promise.get_reply().unwrap().get(kind).unwrap();
        let text = edit(description.sdp().as_text().unwrap());
        let sdp = gst_sdp::SDPMessage::parse_buffer(text.as_bytes()).unwrap();
        let description = WebRTCSessionDescription::new(description.type_(), sdp);
        self.ask("set-local-description", &description);
        other.ask("set-remote-description", &description);
        text
    }

    fn negotiate(&self, other: &Self) -> [String; 2] {
        [self.tell(other, "offer"), other.tell(self, "answer")]
    }

    /// Of the next video stream to come out.
    fn missing(&self) -> f64 {
        let meter = self.meters.recv_timeout(PATIENCE);
        meter.unwrap_or_else(|_| panic!("{:?}", self.pipeline.complaints())).missing(&self.pipeline)
    }

    #[track_caller]
    fn assert_repaired(&self, pads: usize) {
        self.pipeline.assert_repaired(self.missing(), "webrtc");
        assert_eq!(self.webrtc.src_pads().len(), pads);
    }
}

const FEC: &str = "rtpfecbin.( percentage=25";
const PLAIN: &str = "bin.(";

fn peers(bins: [&str; 2], policy: &str) -> [Peer; 2] {
    let peers = bins.map(|bin| Peer::new(bin, policy));
    for (from, to) in [(0, 1), (1, 0)] {
        let to = peers[to].webrtc.downgrade();
        peers[from].webrtc.connect("on-ice-candidate", false, move |values| {
            to.upgrade()?.emit_by_name_with_values("add-ice-candidate", &values[1..])
        });
    }
    peers
}

#[test]
fn video_is_repaired_both_ways_beside_audio_with_and_without_bundle() {
    let _turn = real_time();
    for policy in ["max-bundle", "none"] {
        let peers = peers([FEC, FEC], policy);
        let encoders = announced(&peers[0].pipeline.get("fec"), "new-encoder");
        for peer in &peers {
            peer.send(AUDIO);
            peer.send_video();
        }
        for sdp in peers[0].negotiate(&peers[1]) {
            assert!(
                sdp.matches("flexfec-03/90000").count() == 1 && sdp.contains("ssrc-group:FEC-FR"),
                "{sdp}"
            );
        }
        peers.iter().for_each(|peer| peer.assert_repaired(2));
        assert_eq!(encoders.lock().unwrap().len(), 1);
    }
}

#[test]
fn a_peer_that_declines_or_does_not_offer_gets_a_normal_call() {
    let _turn = real_time();
    for bins in [[FEC, PLAIN], [PLAIN, FEC]] {
        let peers = peers(bins, "max-bundle");
        peers.iter().for_each(|peer| drop(peer.send_video()));
        let [_, answer] = peers[0].negotiate(&peers[1]);
        assert!(!answer.to_lowercase().contains("flexfec"), "{answer}");
        for peer in &peers {
            assert!((2.0..9.0).contains(&peer.missing()) && peer.pipeline.complaints().is_empty());
            assert!(
                peer.pipeline.all("flexfecenc").is_empty() && peer.webrtc.src_pads().len() == 1
            );
        }
    }
}

#[test]
fn a_track_added_by_renegotiation_is_repaired_and_the_first_keeps_its_encoder() {
    let _turn = real_time();
    let [caller, callee] = peers([FEC, FEC], "max-bundle");
    let encoders = announced(&caller.pipeline.get("fec"), "new-encoder");
    caller.send_video();
    caller.negotiate(&callee);
    let first = callee.meters.recv_timeout(PATIENCE).unwrap();
    caller.send_video();
    caller.negotiate(&callee);
    callee.assert_repaired(2);
    callee.pipeline.assert_repaired(first.missing(&callee.pipeline), "the first track");
    assert_eq!(encoders.lock().unwrap().len(), 2);
    drop((caller, callee));
    assert!(encoders.lock().unwrap().iter().all(|encoder| encoder.upgrade().is_none()));
}

#[test]
fn renegotiation_can_end_the_repair_and_start_it_again() {
    let _turn = real_time();
    let [caller, callee] = peers([FEC, FEC], "max-bundle");
    caller.send_video();
    caller.negotiate(&callee);
    let meter = callee.meters.recv_timeout(PATIENCE).unwrap();

    caller.tell(&callee, "offer");
    callee.tell_edited(&caller, "answer", |sdp| {
        let sdp = sdp.replace(" 127\r\n", "\r\n");
        sdp.split_inclusive('\n').filter(|line| !line.contains(":127 ")).collect()
    });
    assert!(meter.missing(&callee.pipeline) > 2.0);
    assert!(
        caller.pipeline.all("flexfecenc").is_empty()
            && callee.pipeline.all("flexfecdec").is_empty()
    );

    caller.negotiate(&callee);
    callee.pipeline.assert_repaired(meter.missing(&callee.pipeline), "again");
    assert_eq!(callee.webrtc.src_pads().len(), 1);
}

#[test]
fn retransmission_goes_on_beside_weak_repair_and_gives_no_stray_pad() {
    let _turn = real_time();
    let [caller, callee] = peers(["rtpfecbin.( percentage=4", FEC], "max-bundle");
    callee.webrtc.set_property("latency", 600u32);
    caller.send_video().set_property("do-nack", true);
    callee.webrtc.connect("on-new-transceiver", false, |values| {
        values[1].get::<gst::Object>().unwrap().set_property("do-nack", true);
        None
    });
    caller.negotiate(&callee);
    callee.missing();
    assert!(callee.pipeline.all("rtprtxreceive")[0].property::<u32>("num-rtx-assoc-packets") > 0);
    assert!(
        sum(&callee.pipeline.get("fec"), "recovered") > 0 && callee.webrtc.src_pads().len() == 1
    );
}

#[test]
fn a_line_with_the_applications_ulpfec_gets_no_flexfec() {
    let _turn = real_time();
    let [caller, callee] = peers([FEC, FEC], "max-bundle");
    caller.send_video().set_property_from_str("fec-type", "ulp-red");
    let [offer, _] = caller.negotiate(&callee);
    assert!(offer.contains("ulpfec") && !offer.contains("flexfec"), "{offer}");
}

#[test]
fn adaptive_follows_the_sessions_own_reports() {
    let _turn = real_time();
    let [caller, callee] = peers(["rtpfecbin.( percentage=3 adaptive=true", FEC], "max-bundle");
    caller.send_video();
    caller.negotiate(&callee);
    let meter = callee.meters.recv_timeout(PATIENCE).unwrap();
    let overhead = || caller.pipeline.all("flexfecenc")[0].property::<f64>("overhead");
    assert!(
        (0..10).any(|_| meter.missing(&callee.pipeline) < 2.0 && overhead() > 10.0),
        "{}",
        overhead()
    );
}
