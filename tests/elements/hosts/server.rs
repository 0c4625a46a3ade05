//! gst-rtsp-server in a process of its own, and `rtpfecpay`.

use std::sync::LazyLock;

use gst::prelude::*;

use super::{Pipeline, SOUND};
use crate::process::{Receiver, real_time, run, side_by_side};
use crate::scratch;
use crate::support::{Media, Rig};

/// What follows an encoder named `fec` in a launch string.
pub const ENDS: &str = "fec.src ! rtpfecpay name=pay0 fec.fec_0 ! rtpfecpay name=pay1";

pub struct Server {
    process: Receiver,
    pub url: String,
}

impl Server {
    pub fn start(launch: &str, option: &str) -> Self {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/elements/hosts/server.py");
        let (process, line) = Receiver::until(
            &format!("/usr/bin/python3 '{script}' '( {launch} )' {option}"),
            "Serving ",
        );
        Self { process, url: line.rsplit("Serving ").next().unwrap().trim().into() }
    }

    pub fn assert_quiet(self) {
        let output = self.process.stop();
        assert!(!output.to_lowercase().contains("warning"), "{output}");
    }

    fn listener(&self, bin: &str) -> Pipeline {
        Pipeline::new(&format!(
            "{bin}.( rtspsrc name=host location={} latency=200 ! application/x-rtp,media=audio \
             ! fakesink name=out async=false )",
            self.url
        ))
    }
}

/// The start of a launch string that plays a minute of sound from a file.
pub fn recording() -> String {
    static FILE: LazyLock<String> = LazyLock::new(|| {
        let file = scratch("recording.wav").display().to_string();
        run(&format!(
            "gst-launch-1.0 audiotestsrc num-buffers=60 samplesperbuffer=8000 \
             ! audio/x-raw,rate=8000,channels=1 ! wavenc ! filesink location={file}"
        ));
        file
    });
    format!("filesrc location={} ! wavparse ! alawenc ! rtppcmapay max-ptime=20000000", *FILE)
}

#[test]
fn a_stream_starts_however_late_its_first_repair_packet_is() {
    let recording = recording();
    let cases = [
        (SOUND, "rtpfecenc percentage=1", "rtpfecpay"),
        (SOUND, "rtpfecenc adaptive=true packet-loss=0 min-percentage=0", "identity"),
        (SOUND, "ulpfecenc format=smpte2022-1 l=20 d=20 repair-window=30000", "rtpfecpay"),
        (&recording, "flexfecenc l=1 top=row", "identity"),
        (&recording, "ulpfecenc percentage=25", "identity"),
    ];
    side_by_side(cases, |(source, encoder, end)| {
        let launch = format!("{source} ! {encoder} name=fec {}", ENDS.replace("rtpfecpay", end));
        let (_turn, server) = (real_time(), Server::start(&launch, ""));
        let client = server.listener("rtpfecbin");
        client.name_case(&launch);
        client.play();
        client.assert_flows();
    });
}

#[test]
fn a_client_may_leave_the_repair_out_or_get_its_pad() {
    side_by_side([1u32, 2], |streams| {
        let launch = format!("{SOUND} ! rtpfecenc name=fec {ENDS}");
        let (_turn, server) = (real_time(), Server::start(&launch, ""));
        let (client, (finished, heard)) = (server.listener("bin"), std::sync::mpsc::channel());
        client.get("host").connect("select-stream", false, move |values| {
            Some((values[1].get::<u32>().unwrap() < streams).into())
        });
        client.get("host").connect_no_more_pads(move |host| _ = finished.send(host.num_src_pads()));
        client.play();
        (0..4).for_each(|_| client.assert_flows());
        assert_eq!(heard.try_recv().map(u32::from), Ok(streams));
    });
}

#[test]
fn a_server_that_stops_in_a_pause_and_sets_the_mtu_plays_on() {
    let launch = format!("{SOUND} ! rtpfecenc name=fec {ENDS}");
    let (_turn, server) = (real_time(), Server::start(&launch, "reset"));
    let client = server.listener("rtpfecbin");
    client.get("host").set_property("rtp-blocksize", 100u32);
    client.play();
    client.assert_flows();
    client.0.set_state(gst::State::Paused).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(500));
    client.play();
    client.assert_flows();
    let last: gst::Sample = client.get("out").property("last-sample");
    assert!(last.buffer().unwrap().size() <= 100);
    drop(client);
    server.assert_quiet();
}

#[test]
fn rtpfecpay_stands_for_the_payloader_and_for_the_encoder() {
    let pipeline = Pipeline::new(
        "rtpL16pay name=real pt=101 ! ulpfecenc name=fec pt=102 fec.src ! queue \
         ! rtpfecpay name=media mtu=500 fec.fec_0 ! rtpfecpay name=repair mtu=600",
    );
    let [real, fec, media, repair] = ["real", "fec", "media", "repair"].map(|n| pipeline.get(n));
    pipeline.play();
    media.set_property("seqnum-offset", 7i32);
    repair.set_property("seqnum-offset", 8i32);
    assert_eq!([&media, &repair].map(|pay| pay.property::<u32>("pt")), [101, 102]);
    assert_eq!([&real, &fec, &repair].map(|e| e.property::<u32>("mtu")), [500, 1472, 600]);
    assert_eq!([&real, &media].map(|e| e.property::<i32>("seqnum-offset")), [7, 7]);
}

#[test]
fn rtpfecpay_changes_no_packet_and_tells_of_the_latest() {
    let (rig, sent) = (Rig::new("rtpfecpay"), Media::new(1).take(20));
    assert_eq!(rig.element.property::<Option<gst::Structure>>("stats"), None);
    assert!(rig.run(&sent).iter().map(|out| &out.bytes).eq(sent.iter().map(|sent| &sent.bytes)));
    let timestamp = u32::from_be_bytes(sent[19].bytes[4..8].try_into().unwrap());
    let latest = ["seqnum", "timestamp"].map(|name| rig.element.property::<u32>(name));
    assert_eq!(latest, [sent[19].seq().into(), timestamp]);
}
