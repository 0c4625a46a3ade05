//! Calls with stock browsers, which `call.py` makes, and a model of a browser's ULPFEC receiver.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::process::{real_time, run};
use crate::support::{Link, Packet, Rig, trace};

/// What `call.py` reports. Every 19th packet of each stream is lost.
struct Call(Value);

impl Call {
    /// `video` and `audio` are the formats for sending and receiving that have to be agreed.
    fn new(arguments: &str, video: &str, audio: &str) -> Self {
        let call = Self::unchecked(arguments);
        assert_eq!(call.0["agreed"], json!({ "video": video, "audio": audio }), "{}", call.0);
        assert_eq!(call.0["complaints"], json!([]));
        assert_eq!(call.0["pads"], if video.ends_with("none") { 0 } else { 2 });
        assert!(call.share("it decoded", "our frames") > 0.5, "{}", call.0);
        call
    }

    fn unchecked(arguments: &str) -> Self {
        // A browser takes most of two cores.
        static ONE_BROWSER: Mutex<()> = Mutex::new(());
        let _turns = (ONE_BROWSER.lock(), real_time());
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/elements/browsers/call.py");
        let output = run(&format!("'{script}' {arguments}"));
        Self(output.lines().last().unwrap().parse().expect(&output))
    }

    fn get(&self, name: &str) -> f64 {
        self.0[name].as_f64().unwrap()
    }

    fn share(&self, part: &str, whole: &str) -> f64 {
        assert!(self.get(whole) >= 10.0, "{}", self.0);
        self.get(part) / self.get(whole)
    }

    /// Its frames come out as they were encoded, and a decoder makes pictures of them.
    fn assert_its_video_is_mended(&self) {
        let is_mended = self.get("recovered") >= 3.0;
        let is_whole = self.share("we decoded", "its frames") > 0.8 && self.get("altered") == 0.0;
        assert!(is_mended && is_whole, "{}", self.0);
    }

    /// A browser also conceals what a busy machine makes late, so this counts events and not samples.
    fn assert_sound_is_mended(&self) {
        let concealed = self.share("concealments", "sound lost");
        assert!(self.get("sound missed") < 0.01 && concealed < 0.5, "{}", self.0);
    }
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn without_the_bin_the_same_call_suffers() {
    let call = Call::unchecked("chromium --bin bin");
    assert!(call.share("it decoded", "our frames") < 0.4, "{}", call.0);
    assert!(
        call.get("sound missed") > 0.03 && call.share("concealments", "sound lost") > 0.5,
        "{}",
        call.0
    );
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn chromium_mends_and_is_mended_whichever_side_offers() {
    for side in ["", "--offers"] {
        let call = Call::new(
            &format!("chromium --transport-wide --seconds 14 {side}"),
            "ulpfec ulpfec",
            "red red",
        );
        call.assert_its_video_is_mended();
        call.assert_sound_is_mended();
        // The browser counts ULPFEC among the video's packets, and acknowledges only what has a number.
        assert!(call.share("acknowledged", "our packets") > 0.93, "{}", call.0);
    }
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn chromium_watches_with_flexfec_whichever_side_offers() {
    for more in ["", "--offers --codec H264"] {
        let call = Call::new(
            &format!("chromium --watch --transport-wide {more}"),
            "flexfec-03 none",
            "red none",
        );
        assert!(call.share("acknowledged", "our packets") > 0.93, "{}", call.0);
    }
}

/// Beside retransmission Chromium sends no ULPFEC for H.264, which must draw no warning.
#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn retransmission_goes_on_beside_ulpfec() {
    for more in ["--offers", "--codec H264"] {
        let call = Call::new(
            &format!("chromium --nack --transport-wide {more}"),
            "ulpfec ulpfec",
            "red red",
        );
        assert!(call.share("we decoded", "its frames") > 0.93, "{}", call.0);
        assert!(more.contains("H264") || call.get("altered") == 0.0, "{}", call.0);
    }
}

#[test]
#[ignore = "needs Firefox, and root for a network namespace"]
fn firefox_mends_and_is_mended_whichever_side_offers() {
    for side in ["", "--offers"] {
        Call::new(
            &format!("firefox --transport-wide --seconds 14 {side}"),
            "ulpfec ulpfec",
            "none none",
        )
        .assert_its_video_is_mended();
    }
    Call::new("firefox --watch", "ulpfec none", "none none");
}

const RED: u8 = 118;
const ULPFEC: u8 = 122;

/// The numbers that a ULPFEC packet in RED protects.
fn group(packet: &Packet) -> Option<Vec<u16>> {
    let header = packet.payload().strip_prefix(&[ULPFEC])?;
    let mask = &header[12..if header[0] & 0x40 == 0 { 14 } else { 18 }];
    let bits = mask.iter().flat_map(|byte| (0..8).map(move |bit| byte << bit & 0x80 != 0));
    let base = u16::from_be_bytes([header[2], header[3]]);
    Some((base..).zip(bits).filter(|bit| bit.1).map(|bit| bit.0).collect())
}

/// The video packets that libwebrtc would have. It keeps 48 repair packets, and rebuilds a packet only
/// from one that lacks no other.
fn peel(arrived: &[Packet]) -> BTreeSet<u16> {
    let (mut known, mut waiting) = (BTreeSet::new(), VecDeque::new());
    for packet in arrived {
        match group(packet) {
            Some(group) => waiting.push_back(group),
            None => _ = known.insert(packet.seq()),
        }
        waiting.drain(..waiting.len().saturating_sub(48));
        while let Some(seq) = waiting.iter().find_map(|group: &Vec<u16>| {
            let mut lacking = group.iter().filter(|seq| !known.contains(*seq));
            lacking.next().filter(|_| lacking.next().is_none()).copied()
        }) {
            known.insert(seq);
        }
    }
    known
}

#[test]
fn a_browser_mends_nearly_as_much_with_our_ulpfec_as_with_flexfec() {
    for name in ["h264-500k", "h264-2m"] {
        let media = trace::stream(name, 6000);
        let carry = |sent: &[Packet]| Link::lossy(4, 0.05, 1.0).carry(sent);
        let send = |carriage| {
            Rig::new(&format!("ulpfecenc percentage=20 red-pt={RED} carriage={carriage}"))
                .run(&media)
        };
        let (sent, flexfec) =
            (send("webrtc"), Rig::new("flexfecenc percentage=20 format=draft-03").run(&media));
        let missing = |sent: &[Packet]| media.len() - peel(&carry(sent)).len();
        let (ours, blocks) = (missing(&sent), missing(&send("shared-sequence")));
        let flexfec = media.len() - trace::peel(&carry(&flexfec)).len();
        assert!(ours <= flexfec * 3 / 2 + 10 && ours < blocks * 2 / 3, "{ours} {flexfec} {blocks}");

        // A browser takes a foreign number inside a frame for a loss.
        let ends_frame = |packet: &Packet| packet.bytes[1] & 0x80 != 0 || group(packet).is_some();
        let whole = &sent[..sent.len() - 100];
        assert!(whole.windows(2).all(|pair| group(&pair[1]).is_none() || ends_frame(&pair[0])));
        let decoder = Rig::new(&format!("ulpfecdec carriage=webrtc red-pt={RED} ordered=false"));
        let out = decoder.run(&carry(&sent));
        let original = |packet: &Packet| &sent[usize::from(packet.seq())].payload()[1..];
        assert!(out.iter().all(|packet| packet.payload() == original(packet)));
        assert!(media.len() - out.len() <= ours + 5, "{} {ours}", out.len());
    }
}
