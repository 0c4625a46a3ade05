//! Calls between two `webrtcbin`s.

mod descriptions;
mod peer;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gstrtpfec::codec::Packet;
use gstrtpfec::codec::rtp::{Header, extensions};

use self::peer::{AUDIO, FEC, PLAIN, Peer, peers, room_for_a_call};
use super::{VIDEO, VIDEO_CAPS, announced, sum};
use crate::process::side_by_side;

const FORMATS: [&str; 2] = ["flexfec-03", "ulpfec"];

fn fec(format: &str) -> String {
    format!("{FEC} video-format={format}")
}

/// Calls `visit` with each RTP packet that passes `pad`.
fn watch(pad: &gst::Pad, visit: impl Fn(&[u8], &Header) + Send + Sync + 'static) {
    pad.add_probe(gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST, move |_, info| {
        let listed = info.buffer_list().into_iter().flat_map(|list| list.iter_owned());
        for packet in info.buffer().cloned().into_iter().chain(listed) {
            packet.read(|bytes| visit(&bytes.whole(), &Header::parse(bytes).unwrap()));
        }
        gst::PadProbeReturn::Ok
    });
}

#[test]
fn video_and_sound_are_repaired_both_ways_with_and_without_bundle() {
    let _turn = room_for_a_call();
    for (format, policy) in [("auto", "max-bundle"), ("ulpfec", "none")] {
        let peers = peers([&fec(format), FEC], policy);
        let encoders = announced(&peers[0].pipeline.get("fec"), "new-encoder");
        for peer in &peers {
            peer.send(AUDIO);
            peer.send_video();
        }
        peers[0].negotiate(&peers[1]);
        let format = format.replace("auto", "flexfec-03");
        for peer in &peers {
            peer.assert_repaired(2);
            let video = format!("video1 video {format} {format}");
            assert_eq!(peer.agreed(), ["audio0 audio red red", &video]);
        }
        peers[0].assert_mended(&peers[0].sound, "sound");
        assert_eq!(encoders.lock().unwrap().len(), 2);
    }
}

#[test]
fn sound_with_no_fec_does_not_count_in_the_videos_decoder() {
    side_by_side(FORMATS, |format| {
        let _turn = room_for_a_call();
        let [caller, callee] =
            peers([&format!("{} audio-redundancy=0", fec(format)), FEC], "max-bundle");
        caller.send(AUDIO);
        caller.send_video();
        caller.negotiate(&callee);
        callee.assert_repaired(2);
        let count = |peer: &Peer| sum(&peer.pipeline.get("fec"), "media-packets");
        assert!(count(&callee) < count(&caller));
    });
}

#[test]
fn repair_gets_a_transport_wide_number_and_header_extensions_survive() {
    const NUMBER: &str =
        "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";
    side_by_side(FORMATS, |format| {
        let _turn = room_for_a_call();
        let [caller, callee] = peers([&fec(format), FEC], "max-bundle");
        let (numbers, payloads) =
            (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(HashSet::new())));
        let caps = format!("{VIDEO_CAPS},extmap-3={NUMBER}");
        caller.send(&format!("{VIDEO} ! identity name=marker ! capsfilter caps=\"{caps}\""));
        let wanted = gst::Caps::builder("application/x-rtp").field("extmap-3", NUMBER).build();
        let direction = gst_webrtc::WebRTCRTPTransceiverDirection::Recvonly;
        callee.webrtc.emit_by_name::<gst::Object>("add-transceiver", &[&direction, &wanted]);
        let marker = caller.pipeline.get("marker").static_pad("src").unwrap();
        marker.add_probe(gst::PadProbeType::BUFFER, |_, info| {
            let packet =
                gst_rtp::RTPBuffer::from_buffer_writable(info.buffer_mut().unwrap().make_mut());
            packet.unwrap().add_extension_onebyte_header(5, b"v").unwrap();
            gst::PadProbeReturn::Ok
        });
        let sent = payloads.clone();
        watch(&caller.webrtc.sink_pads()[0], move |packet, header| {
            sent.lock().unwrap().insert(packet[header.payload.clone()].to_vec());
        });
        let extension = |packet: &[u8], id| {
            let all = extensions::in_packet(gstrtpfec::codec::Bytes::one(packet));
            all.iter().find(|it| it.id == id).map(|it| packet[it.value.clone()].to_vec())
        };
        let faults = Arc::new(Mutex::new(0));
        let found = faults.clone();
        callee.webrtc.connect_pad_added(move |_, pad| {
            let (payloads, found) = (payloads.clone(), found.clone());
            watch(pad, move |packet, header| {
                let was_sent = payloads.lock().unwrap().contains(&packet[header.payload.clone()]);
                *found.lock().unwrap() +=
                    u32::from(!was_sent || extension(packet, 5) != Some(b"v".into()));
            });
        });
        caller.negotiate(&callee);
        let on_wire = numbers.clone();
        watch(
            &caller.pipeline.all("rtpsession")[0].static_pad("send_rtp_src").unwrap(),
            move |packet, _| {
                on_wire
                    .lock()
                    .unwrap()
                    .push(extension(packet, 3).map(|it| u16::from_be_bytes([it[0], it[1]])));
            },
        );
        callee.assert_repaired(1);
        let numbers = numbers.lock().unwrap().clone();
        assert!(numbers.len() > 1200, "{}", numbers.len());
        // The first packet was on its way before the probes.
        assert!(*faults.lock().unwrap() <= 1);
        let is_step = |pair: &&[Option<u16>]| pair[1] == Some(pair[0].unwrap().wrapping_add(1));
        assert_eq!(numbers.windows(2).find(|pair| !is_step(pair)), None);
    });
}

#[test]
fn a_peer_that_declines_or_does_not_offer_gets_a_normal_call() {
    // The third only receives, and so answers with the first format of each line.
    side_by_side([([FEC, PLAIN], 2), ([PLAIN, FEC], 2), ([FEC, PLAIN], 1)], |(bins, senders)| {
        let _turn = room_for_a_call();
        // Since 1.28, such a peer also answers with FlexFEC, which it cannot decode.
        let careful = fec("ulpfec");
        let is_needed = senders == 1 && gst::version() >= (1, 27, 0, 0);
        let peers = peers(if is_needed { [&careful, PLAIN] } else { bins }, "max-bundle");
        for peer in &peers[..senders] {
            peer.send(AUDIO);
            peer.send_video();
        }
        let answer = peers[0].negotiate(&peers[1])[1].to_lowercase();
        assert!(!answer.contains("ulpfec") && !answer.contains("flexfec"), "{answer}");
        assert!(answer.contains("opus/") && !answer.contains("red/"), "{answer}");
        for peer in peers.iter().rev().take(senders) {
            assert!(peer.next_video().missing(&peer.pipeline) > 2.0);
            assert_eq!(peer.pipeline.complaints(), [""; 0]);
            assert_eq!(peer.webrtc.src_pads().len(), 2);
        }
        let bin = &peers[usize::from(bins[0] == PLAIN)];
        assert_eq!(bin.agreed(), ["audio0 audio none none", "video1 video none none"]);
        assert_eq!(sum(&bin.pipeline.get("fec"), "media-packets"), 0);
    });
}

#[test]
fn a_track_added_by_renegotiation_is_repaired_and_the_first_keeps_its_encoder() {
    side_by_side(FORMATS, |format| {
        let _turn = room_for_a_call();
        let [caller, callee] = peers([&fec(format), FEC], "max-bundle");
        let encoders = announced(&caller.pipeline.get("fec"), "new-encoder");
        caller.send_video();
        caller.negotiate(&callee);
        let first = callee.next_video();
        caller.send_video();
        caller.negotiate(&callee);
        callee.assert_repaired(2);
        callee.assert_mended(&first, "the first track");
        assert_eq!((encoders.lock().unwrap().len(), caller.agreed().len()), (2, 2));
        drop((caller, callee));
        assert!(encoders.lock().unwrap().iter().all(|encoder| encoder.upgrade().is_none()));
    });
}

#[test]
fn renegotiation_can_change_the_format_end_the_repair_and_start_it_again() {
    let _turn = room_for_a_call();
    let [caller, callee] = peers([FEC, &fec("ulpfec")], "max-bundle");
    caller.send_video();
    caller.negotiate(&callee);
    let meter = callee.next_video();
    let steps = Arc::new(Mutex::new(Vec::new()));
    let numbers = steps.clone();
    let wire = caller.pipeline.all("rtpsession")[0].static_pad("send_rtp_src").unwrap();
    watch(&wire, move |_, header| {
        numbers.lock().unwrap().extend((header.fixed.pt != 127).then_some(header.fixed.seq));
    });
    for format in ["ulpfec", "flexfec-03", "none", "ulpfec"] {
        callee.pipeline.get("fec").set_property_from_str("video-format", format);
        caller.negotiate(&callee);
        assert_eq!(caller.agreed(), [format!("video0 video {format} none")]);
        if format == "none" {
            let missing = meter.missing(&callee.pipeline);
            let stats = |peer: &Peer| peer.pipeline.get("fec").property::<gst::Structure>("stats");
            let count = |peer, side| stats(peer).get::<gst::Array>(side).unwrap().len();
            assert!(missing > 2.0 && count(&caller, "encoders") + count(&callee, "decoders") == 0);
        } else {
            callee.assert_mended(&meter, format);
        }
    }
    assert_eq!(callee.webrtc.src_pads().len(), 1);
    // SRTP refuses a number that has been used.
    let steps = steps.lock().unwrap();
    assert!(steps.windows(2).all(|pair| (1..20).contains(&pair[1].wrapping_sub(pair[0]))));
}

#[test]
fn retransmission_goes_on_beside_weak_repair_and_gives_no_stray_pad() {
    side_by_side(FORMATS, |format| {
        let _turn = room_for_a_call();
        let [caller, callee] = peers(["rtpfecbin.( percentage=4", &fec(format)], "max-bundle");
        callee.webrtc.set_property("latency", 600u32);
        caller.send_video().set_property("do-nack", true);
        callee.webrtc.connect("on-new-transceiver", false, |values| {
            values[1].get::<gst::Object>().unwrap().set_property("do-nack", true);
            None
        });
        caller.negotiate(&callee);
        callee.next_video().missing(&callee.pipeline);
        assert!(
            callee.pipeline.all("rtprtxreceive")[0].property::<u32>("num-rtx-assoc-packets") > 0
        );
        assert!(
            sum(&callee.pipeline.get("fec"), "recovered") > 0
                && callee.webrtc.src_pads().len() == 1
        );
    });
}

#[test]
fn a_line_with_fec_type_stays_the_applications_and_we_read_its_ulpfec() {
    let _turn = room_for_a_call();
    let [caller, callee] = peers([FEC, FEC], "max-bundle");
    caller.send_video().set_property_from_str("fec-type", "ulp-red");
    let [offer, _] = caller.negotiate(&callee);
    assert!(offer.matches("ulpfec").count() == 1 && !offer.contains("flexfec"), "{offer}");
    callee.assert_repaired(1);
    assert!(caller.pipeline.all("rtpulpfecenc")[0].property::<u32>("protected") > 0);
    assert!(caller.pipeline.all("ulpfecenc").is_empty());
    assert!(sum(&callee.pipeline.get("fec"), "recovered") > 0);
}

#[test]
fn adaptive_follows_the_sessions_own_reports() {
    let _turn = room_for_a_call();
    let [caller, callee] = peers(["rtpfecbin.( percentage=3 adaptive=true", FEC], "max-bundle");
    caller.send_video();
    caller.negotiate(&callee);
    let meter = callee.next_video();
    let overhead = || caller.pipeline.all("flexfecenc")[0].property::<f64>("overhead");
    assert!(
        (0..10).any(|_| meter.missing(&callee.pipeline) < 2.0 && overhead() > 10.0),
        "{}",
        overhead()
    );
}
