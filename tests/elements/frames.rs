//! Real encoders' output over a link that loses packets, and what the receiver makes of it.

use gst::prelude::*;

use crate::support::media::MS;
use crate::support::rig::MAIN;
use crate::support::{self, Packet, Rig, TwoWay, Way};

const CAPS: &str =
    "application/x-rtp, media=video, encoding-name=H264, clock-rate=90000, payload=96";
const VIDEO: &str = "videotestsrc num-buffers=40 pattern=snow ! video/x-raw,format=I420,width=160,height=120 \
    ! x264enc tune=zerolatency speed-preset=ultrafast bitrate=2000 threads=1";

/// All buffers of a source, each at its running time.
fn record(source: &str) -> Vec<Packet> {
    support::init();
    let pipeline = gst::parse::launch(&format!("{source} ! appsink name=sink sync=false")).unwrap();
    let sink = pipeline.downcast_ref::<gst::Bin>().unwrap().by_name("sink");
    let sink = sink.and_downcast::<gst_app::AppSink>().unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    let packet = |sample: gst::Sample| {
        let (buffer, segment) = (sample.buffer().unwrap(), sample.segment().unwrap());
        let time = segment.downcast_ref::<gst::ClockTime>().unwrap().to_running_time(buffer.pts());
        Packet { time: time.map(gst::ClockTime::nseconds), ..Packet::from_buffer(buffer, MAIN) }
    };
    let packets = std::iter::from_fn(|| sink.pull_sample().ok()).map(packet).collect();
    pipeline.set_state(gst::State::Null).unwrap();
    packets
}

/// Loses the seventh packet, and every `step`th after it, of those that are not on a repair pad.
fn losing_every(step: usize) -> Way {
    let mut counts = 0..;
    let keeps =
        move |packet: &mut Packet| packet.pad == "fec_0" || counts.next().unwrap() % step != 6;
    Way::new(1, 20 * MS).tapped(keeps)
}

#[test]
fn h264_gives_the_same_frames() {
    let frames = |packets: &[Packet]| -> Vec<_> {
        let player = Rig::new("rtph264depay ! avdec_h264").caps(CAPS);
        player.run(packets).into_iter().map(|frame| frame.bytes).collect()
    };
    let media = record(&format!("{VIDEO} ! rtph264pay"));
    let sent = frames(&media);
    assert_eq!(sent.len(), 40);
    let through = |encoder: &str, decoder: &str| {
        let link = TwoWay::one_way(Rig::new(encoder), Rig::new(decoder), losing_every(37));
        let link = link.caps(CAPS).run(&media);
        (frames(&link.packets_out()), link.decoder.warnings())
    };
    for (pair, both, shape) in [
        ("rtpfec", "", ""),
        ("flexfec", "", ""),
        ("ulpfec", "", ""),
        ("raptorfec", "", ""),
        ("ulpfec", "carriage=shared-sequence", "top=row"),
        ("ulpfec", "carriage=shared-sequence red-pt=118", "top=row"),
    ] {
        let (received, warnings) =
            through(&format!("{pair}enc {both} {shape}"), &format!("{pair}dec {both}"));
        assert!(received == sent && warnings.is_empty(), "{pair} {both}: {warnings:?}");
    }
    assert!(through("identity", "identity").0 != sent);
}

#[test]
fn two_flows_of_plain_udp_are_repaired_through_scheme_2() {
    let mut media = record(&format!("{VIDEO} ! mpegtsmux alignment=7"));
    let audio = "audiotestsrc wave=white-noise num-buffers=100 samplesperbuffer=500 ! audio/x-raw,format=S16LE";
    media.extend(record(audio).into_iter().map(|packet| packet.on("_1")));
    media.sort_by_key(|packet| packet.time);
    let [encoder, decoder] = ["enc", "dec"]
        .map(|side| Rig::with_pads(&format!("raptorfec{side} scheme=2"), &["_1", "fec_0"]));
    let link = TwoWay::one_way(encoder, decoder, losing_every(23)).run(&media);
    assert!(link.decoder.stat("recovered") >= 10);
    for flow in [MAIN, "_1"] {
        let [sent, received] = [&media, &link.packets_out()].map(|packets| {
            let own = packets.iter().filter(|packet| packet.pad == flow);
            own.flat_map(|packet| packet.bytes.clone()).collect::<Vec<_>>()
        });
        assert!(sent.len() > 50_000 && sent == received, "flow '{flow}'");
    }
}
