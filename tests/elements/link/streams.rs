//! What comes out of the pads.

use gst::prelude::*;

use super::{End, PICTURE, SOUND, brief, relay, wait_for};
use crate::process::{real_time, side_by_side};
use crate::support::media::MS;

#[test]
fn streams_cross_a_lossy_link_whole_with_their_caps_in_step_and_end() {
    side_by_side(["", "passphrase=correct-horse"], |both| {
        let _turn = real_time();
        let receiver = End::receiver(&format!("latency=1000 stats-interval=3600000 {both}"));
        let relay = relay(receiver.port(), 0.03);
        // The second has the payload type that repair usually has.
        let sources = [brief(SOUND), brief(PICTURE) + " pt=125", brief(PICTURE)];
        let sender = End::sender(&sources.each_ref().map(String::as_str), relay.port, both);
        sender.wait_for_eos();
        receiver.wait_for_eos();

        let (sent, received, mut shifts) = (sender.tracks(), receiver.tracks(), Vec::new());
        assert_eq!(
            received.iter().map(|track| &track.pad).collect::<Vec<_>>(),
            ["src_0", "src_1", "src_2"]
        );
        for (sent, received) in sent.iter().zip(&received) {
            // Nothing shows that a stream's very first packets are missing.
            let first = sent.packets.len() - received.packets.len();
            assert!(first < 3 && sent.bytes()[first..] == received.bytes(), "{}", sent.pad);
            assert!(sent.caps.as_ref().unwrap().is_subset(received.caps.as_ref().unwrap()));
            let [sent, received] =
                [sent, received].map(|track| track.packets.iter().rev().find_map(|p| p.1));
            shifts.push(received.unwrap().mseconds() as i64 - sent.unwrap().mseconds() as i64);
        }
        assert!(shifts.iter().all(|shift| (shift - shifts[0]).abs() < 20), "{shifts:?}");
        assert!(receiver.stat("recovered") > 0 && receiver.stat("sent-bytes") > 0);
        assert_eq!([sender.complaints(), receiver.complaints()].concat(), [""; 0]);
        let last = receiver.messages(gst::MessageType::Element).pop().unwrap();
        assert_eq!(last.structure().unwrap().get("recovered"), Ok(receiver.stat("recovered")));
        let report: serde_json::Value =
            receiver.element.property::<String>("report").parse().unwrap();
        assert_eq!(report["peers"], 1);
    });
}

/// No repair sent ahead could mend so many in a row, and no later packet shows the second loss.
#[test]
fn an_outage_and_a_lost_end_are_mended_on_request_within_the_receivers_latency() {
    side_by_side(["", "passphrase=correct-horse"], |both| {
        let (_turn, receiver) = (real_time(), End::receiver(&format!("latency=1500 {both}")));
        let relay = relay(receiver.port(), 0.0);
        relay.act(|middle| {
            let is_lost = |seq| matches!(seq, 50..65 | 97..);
            middle.forth.tap =
                Some(Box::new(move |packet| packet.pt() != 0 || !is_lost(packet.seq())));
        });
        let source = brief(SOUND) + " seqnum-offset=0";
        let sender = End::sender(&[&source], relay.port, &format!("latency=10 {both}"));
        receiver.wait_for_eos();
        assert!(sender.tracks()[0].bytes() == receiver.tracks()[0].bytes());
        assert!(sender.stat("answers") >= 10 && sender.stat("rtt") >= 20_000);
    });
}

#[test]
fn on_a_full_link_the_sink_says_what_got_through() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    let relay = relay(receiver.port(), 0.0);
    relay.act(|middle| middle.forth.bottleneck = Some((500_000, 100 * MS)));
    let sender = End::sender(&[PICTURE], relay.port, "");
    wait_for(|| sender.messages(gst::MessageType::Element).len() > 1);
    let message = sender.messages(gst::MessageType::Element).pop().unwrap();
    assert!(
        message.has_name("rtpfec-link-full") && message.src() == Some(sender.element.upcast_ref())
    );
    let bitrate: u64 = message.structure().unwrap().get("bitrate").unwrap();
    assert!((300_000..600_000).contains(&bitrate), "{bitrate}");
}

#[test]
fn with_no_way_back_it_is_plain_fec() {
    let (_turn, receiver) = (real_time(), End::receiver("latency=1000"));
    let relay = relay(receiver.port(), 0.0);
    relay.act(|middle| {
        middle.forth.tap = Some(Box::new(|packet| packet.pt() != 96 || packet.seq() % 20 != 10));
        middle.back.tap = Some(Box::new(|_| false));
    });
    let sender = End::sender(&[&(brief(PICTURE) + " seqnum-offset=0")], relay.port, "");
    receiver.wait_for_eos();
    assert!(sender.tracks()[0].bytes() == receiver.tracks()[0].bytes());
    assert!(receiver.stat("recovered") >= 5 && sender.stat("received-bytes") == 0);
}

#[test]
fn a_loss_that_stays_is_an_event_on_its_own_pad() {
    let (_turn, receiver) = (real_time(), End::receiver("latency=100"));
    let lossy = format!("{SOUND} ! identity drop-probability=0.2 ! application/x-rtp");
    let _sender = End::sender(&[&lossy, SOUND], receiver.port(), "");
    receiver.wait_for_packets(2, 60);
    let tracks = receiver.tracks();
    assert!(tracks[0].losses > 0 && tracks[1].losses == 0);
}

#[test]
fn a_blocked_or_unlinked_pad_holds_up_no_other() {
    let _turn = real_time();
    let receiver = End::new(
        "rtpfecsrc name=end address=127.0.0.1 port=0 end.src_0 ! fakesink name=held async=false end.src_1 ! fakesink",
    );
    let held = receiver.pipeline.by_name("held").unwrap().static_pad("sink").unwrap();
    held.add_probe(gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER, |_, _| {
        gst::PadProbeReturn::Ok
    });
    let receiver = receiver.play();
    let _sender = End::sender(&[SOUND, SOUND, SOUND], receiver.port(), "");
    receiver.wait_for_packets(2, 50);
    assert_eq!(receiver.complaints(), [""; 0]);
}

#[test]
fn with_no_pad_linked_it_is_an_error() {
    let _turn = real_time();
    let receiver = End::new("pipeline.( rtpfecsrc name=end address=127.0.0.1 port=0 )").play();
    let _sender = End::sender(&[SOUND], receiver.port(), "");
    receiver.wait_for_complaint("NotLinked");
}

#[test]
fn a_stream_can_be_added_and_released_while_playing() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    let sender = End::sender(&[SOUND], receiver.port(), "");
    receiver.wait_for_packets(1, 5);
    let extra = gst::parse::bin_from_description(PICTURE, true).unwrap();
    sender.pipeline.add(&extra).unwrap();
    extra.link(&sender.element).unwrap();
    extra.sync_state_with_parent().unwrap();
    receiver.wait_for_packets(2, 10);
    extra.set_state(gst::State::Null).unwrap();
    sender.element.release_request_pad(&sender.element.static_pad("sink_1").unwrap());
    wait_for(|| receiver.tracks()[1].ends == 1);
    receiver.wait_for_packets(1, 10);
    assert_eq!(receiver.tracks()[0].ends, 0);
}

#[test]
fn a_pad_on_which_nothing_comes_holds_up_no_other() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    let idle = "appsrc is-live=true format=time caps=application/x-rtp";
    let _sender = End::sender(&[SOUND, idle], receiver.port(), "");
    receiver.wait_for_packets(1, 10);
}

#[test]
fn the_receiver_reports_its_latency_and_ends_when_it_is_told_to() {
    let (_turn, receiver) = (real_time(), End::receiver("latency=123"));
    let _sender = End::sender(&[SOUND], receiver.port(), "");
    receiver.wait_for_packets(1, 5);
    for latency in [123, 345] {
        receiver.element.set_property("latency", latency as u32);
        let mut query = gst::query::Latency::new();
        assert!(receiver.element.src_pads()[0].query(&mut query));
        assert_eq!(query.result(), (true, gst::ClockTime::from_mseconds(latency), None));
    }
    receiver.pipeline.send_event(gst::event::Eos::new());
    receiver.wait_for_eos();
}

#[test]
fn settings_and_streams_that_cannot_work_say_why() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    let port = receiver.port();
    End::receiver(&format!("port={port}"))
        .wait_for_complaint(&format!("a socket at 127.0.0.1:{port}"));
    End::sender(&[SOUND], 0, "").wait_for_complaint("use a port from 1");
    End::sender(&[SOUND], port, "bind-address=::1").wait_for_complaint("bind-address");
    for empty in ["passphrase=\"\"", "uri=\"rtpfec://127.0.0.1?passphrase=\""] {
        End::sender(&[SOUND], port, empty).wait_for_complaint("empty passphrase");
        End::receiver(empty).wait_for_complaint("empty passphrase");
    }
    let twin = format!("{SOUND} ssrc=7");
    End::sender(&[&twin, &twin], port, "").wait_for_complaint("SSRC 7");
}
