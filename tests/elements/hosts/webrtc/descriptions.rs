//! Offers and answers. No packet is sent: the peers that are made up here have no candidates.

use gst::prelude::*;
use gst_webrtc::WebRTCSDPType;

use super::peer::{AUDIO, FEC, Peer, description, peers, room_for_a_call};
use crate::hosts::VIDEO;
use crate::process::real_time;

/// An offer with one line for each `(kind, formats)`. A format is `pt encoding [parameters]`.
fn offer(direction: &str, lines: [(&str, &[&str]); 2]) -> String {
    let mut sdp = "v=0\no=- 1 2 IN IP4 127.0.0.1\ns=-\nt=0 0\na=group:BUNDLE 0 1\n".to_owned();
    for (mid, (kind, formats)) in lines.into_iter().enumerate() {
        let formats: Vec<Vec<_>> = formats.iter().map(|text| text.split(' ').collect()).collect();
        let pts: Vec<_> = formats.iter().map(|format| format[0]).collect();
        sdp += &format!(
            "m={kind} 9 UDP/TLS/RTP/SAVPF {}\nc=IN IP4 0.0.0.0\na=ice-ufrag:abcd\na=ice-pwd:{}\n\
             a=fingerprint:sha-256 {}\na=setup:actpass\na=mid:{mid}\na={direction}\na=rtcp-mux\n",
            pts.join(" "),
            "x".repeat(24),
            ["AB"; 32].join(":"),
        );
        for format in formats {
            sdp += &format!("a=rtpmap:{} {}\n", format[0], format[1]);
            sdp.extend(
                format.get(2).map(|parameters| format!("a=fmtp:{} {parameters}\n", format[0])),
            );
        }
        sdp.extend((direction == "sendrecv").then(|| format!("a=ssrc:{} cname:c\n", 10 + mid)));
    }
    sdp.replace('\n', "\r\n")
}

const H264: &str = "96 H264/90000 level-asymmetry-allowed=1;packetization-mode=1";

/// The payload types of Safari 18, without the codecs that play no part.
const SAFARI: [(&str, &[&str]); 2] = [
    (
        "video",
        &[
            H264,
            "97 rtx/90000 apt=96",
            "106 VP8/90000",
            "107 rtx/90000 apt=106",
            "127 VP9/90000 profile-id=2",
            "125 rtx/90000 apt=127",
            "112 red/90000",
            "113 rtx/90000 apt=112",
            "114 ulpfec/90000",
        ],
    ),
    ("audio", &["111 opus/48000/2", "63 red/48000/2 111/111", "126 telephone-event/8000"]),
];

/// Those of Safari 13.
const OLD_SAFARI: [(&str, &[&str]); 2] = [
    (
        "video",
        &[
            H264,
            "97 rtx/90000 apt=96",
            "127 red/90000",
            "125 rtx/90000 apt=127",
            "104 ulpfec/90000",
        ],
    ),
    ("audio", &["111 opus/48000/2", "126 telephone-event/8000"]),
];

/// A peer that sends video with `do-nack` and sound, and its answer to `offer`.
fn answer(settings: &str, offer: &str) -> (Peer, String) {
    let peer = Peer::new(&format!("{FEC} {settings}"), "max-bundle");
    peer.send_video().set_property("do-nack", true);
    peer.send(AUDIO);
    peer.ask("set-remote-description", &description(WebRTCSDPType::Offer, offer));
    let answer = peer.create("answer");
    peer.ask("set-local-description", &description(WebRTCSDPType::Answer, &answer));
    (peer, answer)
}

/// The payload types of each line.
fn formats(sdp: &str) -> Vec<&str> {
    sdp.lines().filter_map(|line| Some(line.split_once("SAVPF ")?.1)).collect()
}

#[test]
fn safari_gets_ulpfec_and_red_under_its_own_payload_types() {
    let _turn = real_time();
    let (peer, sdp) = answer("", &offer("sendrecv", SAFARI));
    assert_eq!(formats(&sdp), ["96 97 112 113 114", "63 111"]);
    assert!(sdp.contains("a=fmtp:113 apt=112") && sdp.contains("a=fmtp:63 111/111"), "{sdp}");
    assert_eq!(peer.agreed(), ["0 video ulpfec ulpfec", "1 audio red red"]);
    // A later offer of ours gives none of its payload types another meaning.
    assert_eq!(formats(&peer.create("offer"))[1], "111 63 111");
    assert!(formats(&peer.create("offer"))[0].ends_with(" 124 112 113 114"));

    let (peer, sdp) = answer("", &offer("recvonly", OLD_SAFARI));
    assert_eq!(formats(&sdp), ["96 97 127 125 104", "111"]);
    assert_eq!(peer.agreed(), ["0 video ulpfec none", "1 audio none none"]);
}

#[test]
fn the_properties_say_what_is_offered_and_accepted() {
    let _turn = real_time();
    let video = [SAFARI[0].1, &["49 flexfec-03/90000 repair-window=10000000"]].concat();
    let all = offer("sendrecv", [("video", &video), SAFARI[1]]);
    for (settings, accepted, agreed) in [
        ("", ["96 97 49 112 113 114", "63 111"], "flexfec-03 ulpfec"),
        ("video-format=ulpfec", ["96 97 112 113 114", "63 111"], "ulpfec ulpfec"),
        ("video-format=flexfec-03", ["96 97 49", "63 111"], "flexfec-03 flexfec-03"),
        ("video-format=none audio-redundancy=0", ["96 97", "111"], "none none"),
    ] {
        let (peer, sdp) = answer(settings, &all);
        assert_eq!(formats(&sdp), accepted);
        assert_eq!(peer.agreed()[0], format!("0 video {agreed}"));
        let offered = peer.create("offer");
        for name in ["flexfec-03/", "ulpfec/", "red/90000", "red/48000"] {
            assert_eq!(offered.contains(name), sdp.contains(name), "{settings}: {offered}");
        }
    }
}

#[test]
fn a_description_that_is_refused_or_rolled_back_changes_nothing() {
    let _turn = real_time();
    let (peer, sdp) = answer("", &offer("sendrecv", SAFARI));
    assert_eq!(peer.agreed().len(), 2);
    let bare = sdp.replace(" 112 113 114", "");
    let refusal = peer.emit("set-local-description", &description(WebRTCSDPType::Answer, &bare));
    assert!(refusal.get_reply().unwrap().has_field("error"));

    let other = offer("sendrecv", OLD_SAFARI);
    peer.ask("set-remote-description", &description(WebRTCSDPType::Offer, &other));
    peer.emit("set-remote-description", &description(WebRTCSDPType::Rollback, &other));
    assert_eq!(peer.agreed(), [""; 0]);
}

#[test]
fn video_that_starts_after_the_answer_gets_repair_that_a_browser_can_use() {
    let _turn = room_for_a_call();
    // Behind the payloader, a funnel with two inputs hides which SSRC will come.
    for (tail, format) in
        [("", "flexfec-03"), ("! f. fakesrc num-buffers=0 ! funnel name=f", "ulpfec")]
    {
        let [caller, callee] = peers([FEC, FEC], "max-bundle");
        let held = VIDEO.replace("! x264enc", "! valve name=valve drop=true ! x264enc");
        let pad = caller.link(&format!("{held} {tail} ! identity"));
        let caps: gst::Caps = crate::hosts::VIDEO_CAPS.parse().unwrap();
        pad.property::<gst::Object>("transceiver").set_property("codec-preferences", caps);
        let [offer, _] = caller.negotiate(&callee);
        caller.pipeline.get("valve").set_property("drop", false);
        callee.assert_repaired(1);
        assert_eq!(caller.agreed(), [format!("video0 video {format} none")]);
        let ssrc: u32 = pad.current_caps().unwrap().structure(0).unwrap().get("ssrc").unwrap();
        assert_eq!(offer.contains(&format!("FEC-FR {ssrc} ")), tail.is_empty(), "{offer}");
    }
}
