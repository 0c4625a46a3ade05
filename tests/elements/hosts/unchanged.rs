//! What a host does with a stream. Each test runs twice: without FEC and the bin, and with both.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use gst::prelude::*;

use super::server::{ENDS, Server, recording};
use super::{PATIENCE, Pipeline, SOUND, free_ports, sdpdemux};
use crate::process::{real_time, side_by_side};

/// The second makes no repair packet at all.
const ENCODERS: [&str; 2] = ["rtpfecenc", "rtpfecenc percentage=0"];

const OUT: &str = "fakesink name=out async=false";
const NOWHERE: &str = "application/x-rtp,media=nothing ! fakesink name=out";

/// Runs `test` with an `rtspsrc` that plays `source`, over each of the `protocols`.
fn with_rtspsrc(source: &str, protocols: &[&str], rest: &str, test: impl Fn(Pipeline) + Sync) {
    let protected = ENCODERS.map(|encoder| ("rtpfecbin", format!("! {encoder} name=fec {ENDS}")));
    let setups = [("bin", "name=pay0".into())].into_iter().chain(protected);
    let cases = setups.flat_map(|setup| protocols.iter().map(move |over| (setup.clone(), over)));
    side_by_side(cases, |((bin, ends), protocol)| {
        let (_turn, server) = (real_time(), Server::start(&format!("{source} {ends}"), ""));
        let host = format!("rtspsrc name=host location={} protocols={protocol}", server.url);
        let client = Pipeline::new(&format!("{bin}.( {host} latency=200 {rest} )"));
        client.name_case(&format!("{bin}, {protocol}, {ends}"));
        test(client);
    });
}

/// Runs `test` with an `sdpdemux` and its sender, which has a `valve`. Neither plays yet.
fn with_sdpdemux(rest: &str, test: impl Fn(Pipeline, Pipeline) + Sync) {
    let setups = [None].into_iter().chain(ENCODERS.map(Some));
    side_by_side(setups, |encoder| {
        let (_turn, port) = (real_time(), free_ports());
        let sink = |port| format!("udpsink host=127.0.0.1 port={port} async=false");
        let mut lines = format!("m=audio {port} RTP/AVP 8\n");
        let sender = Pipeline::new(&format!(
            "{SOUND} ! valve name=valve ! {} {}",
            encoder.map_or(String::new(), |encoder| format!(
                "{encoder} pt=120 name=fec fec.fec_0 ! {} fec.src !",
                sink(port + 2)
            )),
            sink(port)
        ));
        if encoder.is_some() {
            let repair: String = sender.get("fec").property("sdp");
            lines += &format!("m=application {} RTP/AVP 120\n{repair}", port + 2);
        }
        let bin = encoder.map_or("bin", |_| "rtpfecbin");
        let receiver = Pipeline::new(&format!(
            "{bin}.( filesrc location={} ! sdpdemux name=host {rest} )",
            sdpdemux::file(&lines)
        ));
        receiver.name_case(&format!("{encoder:?}"));
        test(sender, receiver);
    });
}

/// Plays, and checks that the host has said once that it has all its pads.
fn start(receiver: &Pipeline) {
    let (finished, heard) = std::sync::mpsc::channel();
    receiver.get("host").connect_no_more_pads(move |host| _ = finished.send(host.src_pads().len()));
    receiver.play();
    receiver.assert_flows();
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [1], "{}", receiver.0.name());
}

fn pause_and_resume(receiver: &Pipeline) {
    receiver.0.set_state(gst::State::Paused).unwrap();
    std::thread::sleep(Duration::from_millis(500));
    receiver.play();
    receiver.assert_flows();
}

/// Makes sources time out after 5 s, which is the least.
fn hasten_timeouts(receiver: &Pipeline) {
    receiver
        .each("rtpsession", |session| session.set_property("rtcp-min-interval", 200_000_000u64));
}

#[test]
fn rtspsrc_finishes_its_pads_pauses_and_leaves_nothing_behind() {
    with_rtspsrc(SOUND, &["udp", "tcp"], &format!("! {OUT}"), |client| {
        start(&client);
        pause_and_resume(&client);
        client.assert_stops_empty();
    });
}

#[test]
fn rtspsrc_fails_when_no_pad_is_linked() {
    with_rtspsrc(SOUND, &["udp", "tcp"], &format!("! {NOWHERE}"), |client| {
        client.play();
        client.assert_ends("not-linked", PATIENCE);
    });
}

#[test]
fn rtspsrc_ends_with_the_servers_bye() {
    let source = SOUND.replacen(" !", " num-buffers=150 !", 1);
    with_rtspsrc(&source, &["udp"], &format!("! {OUT}"), |client| {
        client.play();
        client.assert_ends("EOS", PATIENCE);
    });
}

#[test]
#[ignore = "plays a recording in real time"]
fn rtspsrc_pauses_and_seeks_in_a_recording() {
    with_rtspsrc(&recording(), &["udp", "tcp"], &format!("! {OUT} sync=true"), |client| {
        start(&client);
        pause_and_resume(&client);
        client.0.seek_simple(gst::SeekFlags::FLUSH, gst::ClockTime::from_seconds(30)).unwrap();
        client.assert_flows();
        // Where the server says that it plays from, which it asks every stream.
        let caps = client.get("out").sink_pads()[0].current_caps().unwrap();
        let from = caps.structure(0).unwrap().get::<gst::ClockTime>("npt-start");
        assert_eq!(from.map(gst::ClockTime::seconds), Ok(30), "{}", client.0.name());
    });
}

#[test]
fn rtspsrc_fills_its_buffer() {
    let server = Server::start(&format!("{SOUND} ! rtpfecenc name=fec {ENDS}"), "");
    let (_turn, host) = (real_time(), format!("rtspsrc name=host location={}", server.url));
    start(&Pipeline::new(&format!("rtpfecbin.( {host} latency=500 buffer-mode=buffer ! {OUT} )")));
}

#[test]
#[ignore = "waits for time-outs in real time"]
fn rtspsrc_ends_when_the_server_goes_silent() {
    with_rtspsrc(SOUND, &["udp"], &format!("! {OUT}"), |client| {
        let is_cut = Arc::new(AtomicBool::new(false));
        let cable = is_cut.clone();
        client.each("udpsrc", move |source| {
            let is_cut = cable.clone();
            source.src_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                if is_cut.load(Relaxed) {
                    gst::PadProbeReturn::Handled
                } else {
                    gst::PadProbeReturn::Ok
                }
            });
        });
        hasten_timeouts(&client);
        start(&client);
        is_cut.store(true, Relaxed);
        client.assert_ends("EOS", 4 * PATIENCE);
    });
}

#[test]
fn sdpdemux_finishes_its_pads_outlasts_its_timeout_pauses_and_leaves_nothing_behind() {
    with_sdpdemux(&format!("timeout=2000000 ! {OUT}"), |sender, receiver| {
        sender.play();
        start(&receiver);
        sender.get("valve").set_property("drop", true);
        std::thread::sleep(Duration::from_millis(2500));
        sender.get("valve").set_property("drop", false);
        receiver.assert_flows();
        pause_and_resume(&receiver);
        receiver.assert_stops_empty();
    });
}

#[test]
fn sdpdemux_fails_when_no_pad_is_linked_or_nothing_comes() {
    with_sdpdemux(&format!("! {NOWHERE}"), |sender, receiver| {
        sender.play();
        receiver.play();
        receiver.assert_ends("not-linked", PATIENCE);
    });
    with_sdpdemux(&format!("timeout=200000 ! {OUT}"), |_, receiver| {
        receiver.play();
        receiver.assert_ends("Could not receive any UDP packets", PATIENCE);
    });
}

#[test]
#[ignore = "waits for time-outs in real time"]
fn sdpdemux_ends_its_stream_when_the_sender_goes_silent() {
    with_sdpdemux(&format!("! {OUT}"), |sender, receiver| {
        let (ended, heard) = std::sync::mpsc::channel();
        receiver.get("out").sink_pads()[0].add_probe(
            gst::PadProbeType::EVENT_DOWNSTREAM,
            move |_, info| {
                if info.event().is_some_and(|event| event.type_() == gst::EventType::Eos) {
                    let _ = ended.send(());
                }
                gst::PadProbeReturn::Ok
            },
        );
        hasten_timeouts(&receiver);
        sender.play();
        start(&receiver);
        drop(sender);
        assert!(heard.recv_timeout(4 * PATIENCE).is_ok(), "{}", receiver.0.name());
    });
}
