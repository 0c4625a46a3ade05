//! SDP files, with the repair flow in each place where it can be.

use gst::prelude::*;

use super::{Meter, Pipeline, VIDEO, free_ports};
use crate::process::real_time;
use crate::scratch;

const SESSION: &str = "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n";
const H264: &str = "a=rtpmap:96 H264/90000\n";

/// The path of an SDP file with these lines.
pub fn file(lines: &str) -> String {
    let file =
        scratch(&format!("hosts-{:?}.sdp", std::thread::current().id()).replace(['(', ')'], ""));
    std::fs::write(&file, format!("{SESSION}{lines}")).unwrap();
    file.display().to_string()
}

fn receiver(bin: &str, lines: &str) -> Pipeline {
    Pipeline::new(&format!(
        "{bin}.( filesrc location={} ! sdpdemux name=host latency=200 ! application/x-rtp,media=video \
         ! fakesink name=out async=false )",
        file(lines)
    ))
    .lossy()
}

/// Sends repair beside the media, or else to the ports above. Returns the encoder's SDP lines too.
fn sender(encoder: &str, port: u16, repair_pads: u16) -> (Pipeline, String) {
    let sink = |port| format!("udpsink host=127.0.0.1 port={port} async=false");
    let repair =
        (0..repair_pads).map(|pad| format!(" fec.fec_{pad} ! {}", sink(port + 2 + 2 * pad)));
    let repair: String = repair.collect();
    let sender = Pipeline::playing(&format!(
        "{VIDEO} ! {encoder} name=fec fec.src ! {}{repair}",
        sink(port)
    ));
    let lines = sender.get("fec").property("sdp");
    (sender, lines)
}

#[test]
fn repair_on_the_medias_own_line_is_used_and_gives_no_pad() {
    let _turn = real_time();
    for encoder in ["rtpfecenc", "flexfecenc format=draft-03", "ulpfecenc carriage=red red-pt=118"]
    {
        let port = free_ports();
        let (_sender, lines) = sender(&format!("{encoder} percentage=25 pt=120"), port, 0);
        let red = if encoder.contains("red") { " 118" } else { "" };
        let receiver =
            receiver("rtpfecbin", &format!("m=video {port} RTP/AVP 96 120{red}\n{H264}{lines}"));
        receiver.assert_repaired(receiver.missing(), encoder);
        assert_eq!(receiver.get("host").src_pads().len(), 1);
    }
}

#[test]
fn repair_on_a_line_of_its_own_is_used_with_or_without_a_group_and_the_pads_are_finished() {
    let (_turn, port) = (real_time(), free_ports());
    let (_sender, lines) = sender("flexfecenc percentage=25 pt=120", port, 1);
    let media = format!("m=video {port} RTP/AVP 96\n{H264}a=mid:S\n");
    let repair = format!("m=application {} RTP/AVP 120\n{lines}a=mid:R\n", port + 2);
    let grouped = format!("a=group:FEC-FR S R\n{repair}{media}");
    for (sdp, pad) in [(grouped, "stream_1"), (format!("{media}{repair}"), "stream_0")] {
        let receiver = receiver("rtpfecbin", &sdp);
        let (finished, heard) = std::sync::mpsc::channel();
        receiver
            .get("host")
            .connect_no_more_pads(move |host| finished.send(host.src_pads().len()).unwrap());
        receiver.assert_repaired(receiver.missing(), &sdp);
        assert_eq!(heard.try_iter().collect::<Vec<_>>(), [1]);
        assert_eq!(receiver.get("host").src_pads()[0].name(), pad);
    }
    assert!(receiver("bin", &format!("{media}{repair}")).missing() > 2.0);
}

#[test]
fn columns_and_rows_of_smpte_2022_1_come_from_two_lines_with_the_medias_payload_type() {
    let (_turn, port) = (real_time(), free_ports());
    let (_sender, lines) = sender("ulpfecenc format=smpte2022-1 l=5 d=5 top=2d pt=97", port, 2);
    let lines = lines.replace(":97", ":96");
    let repair =
        [2, 4].map(|up| format!("m=application {} RTP/AVP 96\n{lines}", port + up)).concat();
    let receiver = receiver("rtpfecbin", &format!("m=video {port} RTP/AVP 96\n{H264}{repair}"));
    receiver.assert_repaired(receiver.missing(), "2022-1");
}

#[test]
fn an_sdp_that_cannot_be_used_gives_one_warning_and_plays_with_no_stray_pad() {
    let (_turn, port) = (real_time(), free_ports());
    let (_sender, _) = sender("rtpfecenc pt=120", port, 0);
    for (lines, cause) in [
        ("a=rtpmap:120 rsfec/90000\n", "no decoder speaks the SDP's rsfec"),
        ("a=rtpmap:120 raptorfec/90000\na=fmtp:120 raptor-scheme-id=9; T=8\n", "scheme=9"),
    ] {
        let receiver =
            receiver("rtpfecbin", &format!("m=video {port} RTP/AVP 96 120\n{H264}{lines}"));
        assert!((2.0..9.0).contains(&receiver.missing()));
        let complaints = receiver.complaints();
        assert!(complaints.len() == 1 && complaints[0].contains(cause), "{complaints:?}");
        assert_eq!(receiver.get("host").src_pads().len(), 1);
    }
}

#[test]
fn an_sdp_with_no_fec_changes_nothing() {
    let (_turn, port) = (real_time(), free_ports());
    let _sender = Pipeline::playing(&format!("{VIDEO} ! udpsink host=127.0.0.1 port={port}"));
    let elements = ["bin", "rtpfecbin"].map(|bin| {
        let (receiver, meter) =
            (receiver(bin, &format!("m=video {port} RTP/AVP 96\n{H264}")), Meter::default());
        meter.watch(&receiver.get("out").static_pad("sink").unwrap());
        receiver.play();
        assert!(meter.missing(&receiver) > 2.0 && receiver.complaints().is_empty());
        receiver.0.iterate_recurse().into_iter().count()
    });
    assert_eq!(elements[0], elements[1]);
}

#[test]
fn repair_comes_to_the_port_that_its_fmtp_names() {
    let (_turn, port) = (real_time(), free_ports());
    let (_sender, lines) = sender("ulpfecenc format=rfc2733 percentage=25 pt=120", port, 1);
    let fmtp = format!("a=fmtp:120 {} IN IP4 127.0.0.1\n", port + 2);
    let receiver =
        receiver("rtpfecbin", &format!("m=video {port} RTP/AVP 96 120\n{H264}{lines}{fmtp}"));
    receiver.assert_repaired(receiver.missing(), "fmtp");
}

/// `scripts/check-newest-gstreamer` has a host with the property `media`.
#[test]
fn video_is_repaired_behind_a_line_that_is_silent_or_left_out() {
    let (_turn, port) = (real_time(), free_ports());
    let (_sender, lines) = sender("rtpfecenc percentage=25 pt=120", port, 1);
    let (sound, repair) = (port + 4, port + 2);
    let receiver = receiver(
        "rtpfecbin",
        &format!(
            "m=audio {sound} RTP/AVP 0\nm=video {port} RTP/AVP 96\n{H264}\
             m=application {repair} RTP/AVP 120\n{lines}"
        ),
    );
    if receiver.get("host").has_property("media") {
        receiver.get("host").set_property("media", "video");
    }
    receiver.assert_repaired(receiver.missing(), "behind sound");
}

#[test]
fn a_latency_too_short_for_the_repair_gives_one_warning_with_the_latency_needed() {
    let (_turn, port) = (real_time(), free_ports());
    let (_sender, lines) = sender("flexfecenc pt=120 repair-window=300", port, 0);
    let receiver = receiver("rtpfecbin", &format!("m=video {port} RTP/AVP 96 120\n{H264}{lines}"));
    receiver.get("host").set_property("latency", 0u32);
    assert!(receiver.missing() > 1.0);
    let complaints = receiver.complaints();
    assert!(complaints.len() == 1 && complaints[0].contains("latency=300"), "{complaints:?}");
}
