//! Who talks to whom: addresses, restarts, and strangers.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use gst::prelude::*;

use super::{End, PICTURE, SOUND, brief, relay, wait_for};
use crate::process::{free_ports, real_time, run, side_by_side};
use crate::support::relay::socket;

#[test]
fn names_ipv6_and_uris_work_and_answers_come_from_the_address_that_was_asked() {
    let pairs = [
        ("localhost", "localhost"),
        ("[::1]", "[::1]"),
        ("[::]", "127.0.0.1"),
        ("0.0.0.0", "127.0.0.2"),
    ];
    side_by_side(pairs, |(address, host)| {
        let (_turn, receiver) =
            (real_time(), End::receiver(&format!("uri=\"rtpfec://{address}:0\"")));
        let uri = format!("uri=\"rtpfec://{host}:{}\"", receiver.port());
        let sender = End::sender(&[SOUND], 1, &uri);
        receiver.wait_for_packets(1, 5);
        wait_for(|| sender.stat("peers") == 1);
    });
    crate::support::init();
    for (kind, name) in [(gst::URIType::Src, "rtpfecsrc"), (gst::URIType::Sink, "rtpfecsink")] {
        let element =
            gst::Element::make_from_uri(kind, "rtpfec://[::1]:7?latency=9", None).unwrap();
        assert_eq!(element.factory().unwrap().name(), name);
        assert_eq!((element.property("port"), element.property("latency")), (7, 9u32));
    }
}

#[test]
fn a_restarted_sender_resumes_on_the_same_pads_with_times_that_go_on() {
    side_by_side(["", "passphrase=correct-horse"], |both| {
        let (_turn, receiver) = (real_time(), End::receiver(both));
        let sender = End::sender(&[SOUND, PICTURE], receiver.port(), both);
        receiver.wait_for_packets(2, 10);
        drop(sender);
        // With its pads the other way round.
        let sources = [format!("{PICTURE} ssrc=1"), format!("{SOUND} ssrc=2")];
        let sender = End::sender(&[&sources[0], &sources[1]], receiver.port(), both);
        wait_for(|| receiver.tracks()[0].count_of(2) > 50 && receiver.tracks()[1].count_of(1) > 0);
        let (sent, tracks) = (sender.tracks(), receiver.tracks());
        assert!(
            tracks.len() == 2
                && tracks[0].ends == 0
                && tracks[1].bytes().contains(&sent[0].bytes()[0])
        );
        assert!(tracks[0].packets.is_sorted_by_key(|packet| packet.1));
    });
}

#[test]
fn a_later_format_that_nothing_links_gets_one_warning() {
    let _turn = real_time();
    let receiver = End::new("rtpfecsrc name=end address=127.0.0.1 port=0 ! fakesink").play();
    let sender = End::sender(&[SOUND], receiver.port(), "");
    receiver.wait_for_packets(1, 10);
    drop(sender);
    let _sender = End::sender(&[PICTURE], receiver.port(), "");
    receiver.wait_for_complaint("nothing has linked its pad src_1");
    receiver.wait_for_packets(1, 20);
    assert_eq!(receiver.complaints().len(), 1);
}

#[test]
fn a_sender_that_follows_one_which_ended_starts_the_pads_again() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    for ends in 1..=2 {
        let _sender =
            End::sender(&[&SOUND.replacen(" ", " num-buffers=10 ", 1)], receiver.port(), "");
        wait_for(|| receiver.tracks().first().is_some_and(|track| track.ends == ends));
    }
    assert_eq!(receiver.tracks()[0].packets.len(), 20);
}

#[test]
fn a_receiver_can_start_late_restart_and_pause_and_gets_a_key_frame_each_time() {
    let (_turn, port) = (real_time(), free_ports());
    let video = "videotestsrc is-live=true ! video/x-raw,width=64,height=48 \
        ! x264enc tune=zerolatency key-int-max=100000 ! rtph264pay";
    let sender = End::sender(&[video], port, "passphrase=correct-horse");
    sender.wait_for_packets(1, 40);
    let receiver = End::new(&format!(
        "rtpfecsrc name=end address=127.0.0.1 port={port} passphrase=correct-horse ! fakesink async=false"
    ));
    let is_key =
        |packet: &&[u8]| packet[12] & 31 == 5 || packet[12] & 31 == 28 && packet[13] & 31 == 5;
    let keys = || receiver.tracks().iter().flat_map(|track| track.bytes()).filter(is_key).count();
    let receiver = &receiver;
    for state in [gst::State::Paused, gst::State::Ready, gst::State::Null] {
        let before = keys();
        receiver.pipeline.set_state(gst::State::Playing).unwrap();
        wait_for(|| keys() > before);
        receiver.pipeline.set_state(state).unwrap();
        if state == gst::State::Ready {
            // A launch line links a pad only once.
            let sink = receiver.pipeline.iterate_sinks().next().unwrap().unwrap();
            receiver.element.connect_pad_added(move |element, _| element.link(&sink).unwrap());
        }
    }
}

#[test]
fn a_sender_behind_a_nat_that_changes_its_port_loses_nothing() {
    let (_turn, receiver) = (real_time(), End::receiver("latency=1000"));
    let relay = relay(receiver.port(), 0.0);
    let sender = End::sender(&[&brief(SOUND)], relay.port, "");
    sender.wait_for_packets(1, 40);
    let answers = relay.act(|middle| {
        middle.rear = socket();
        middle.back.log.len()
    });
    receiver.wait_for_eos();
    assert!(sender.tracks()[0].bytes() == receiver.tracks()[0].bytes());
    assert!(relay.act(|middle| middle.back.log.len()) > answers && receiver.stat("peers") == 1);
}

#[test]
fn the_source_keeps_to_its_sender_and_the_sink_to_its_receiver() {
    let (_turn, receiver, port) = (real_time(), End::receiver(""), free_ports());
    let sender =
        End::sender(&[SOUND], receiver.port(), &format!("bind-address=127.0.0.1 bind-port={port}"));
    receiver.wait_for_packets(1, 5);
    let rival = End::sender(&[&format!("{SOUND} ssrc=2")], receiver.port(), "");
    socket().send_to(&[0x80, 201, 0, 1, 0, 0, 0, 1], ("127.0.0.1", port)).unwrap();
    wait_for(|| receiver.stat("foreign") > 30 && sender.stat("foreign") == 1);
    assert_eq!((receiver.tracks()[0].count_of(2), rival.stat("received-bytes")), (0, 0));
    let silent_since = Instant::now();
    drop(sender);
    wait_for(|| receiver.tracks()[0].count_of(2) > 0);
    assert!(silent_since.elapsed() > Duration::from_millis(400));
}

#[test]
fn malformed_and_oversized_rtcp_is_dropped_and_counted_at_both_ends() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    let relay = relay(receiver.port(), 0.0);
    let sender = End::sender(&[SOUND], relay.port, "");
    receiver.wait_for_packets(1, 5);
    let target = SocketAddr::from(([127, 0, 0, 1], receiver.port()));
    relay.act(move |middle| {
        let report = [0x80, 201, 0, 1, 0, 0, 0, 1];
        let short = [&[0x80, 204, 0, 2, 0, 0, 0, 1][..], b"LINK"].concat();
        for datagram in [&report[..7], &report.repeat(200), &short, b"hello"] {
            middle.rear.send_to(datagram, target).unwrap();
            middle.front.send_to(datagram, middle.sender.unwrap()).unwrap();
        }
    });
    wait_for(|| [&sender, &receiver].map(|end| end.stat("malformed")) == [4, 4]);
    receiver.wait_for_packets(1, 5);
    assert!(receiver.stat("sent-bytes") < receiver.stat("received-bytes"));
}

/// Runs a script in a network namespace that has no way out. Returns how often `pattern` is printed.
fn in_namespace(script: &str, pattern: &str) -> usize {
    let (_turn, top) = (real_time(), env!("CARGO_MANIFEST_DIR"));
    run(&format!("{top}/scripts/lib/in-netns sh -ec '{script}'")).matches(pattern).count()
}

fn listener(address: &str) -> String {
    format!("timeout 30 gst-launch-1.0 -v rtpfecsrc address={address} ! fakesink silent=false")
}

#[test]
#[ignore = "needs root, for a network namespace"]
fn multicast_reaches_two_receivers() {
    let (listener, source) = (listener("239.7.7.7"), brief(SOUND));
    let script = format!(
        "{listener} & {listener} & sleep 3; gst-launch-1.0 {source} ! rtpfecsink host=239.7.7.7; wait"
    );
    assert_eq!(in_namespace(&script, "(172 bytes"), 200);
}

#[test]
#[ignore = "needs root, for a network namespace"]
fn packets_longer_than_the_path_allows_are_fragmented_also_in_batches() {
    let source = "videotestsrc num-buffers=50 ! video/x-raw,format=RGB,width=320,height=240,framerate=25/1 ! rtpvrawpay";
    let script = format!(
        "ip link set lo mtu 1280; {} & sleep 3; gst-launch-1.0 {source} ! rtpfecsink; wait",
        listener("127.0.0.1").replace("! fakesink", "! rtpvrawdepay ! fakesink")
    );
    assert_eq!(in_namespace(&script, "(230400 bytes"), 50);
}
