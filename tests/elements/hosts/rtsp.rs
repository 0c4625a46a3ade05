//! `rtspsrc` and `playbin`.

use gst::prelude::*;

use super::server::{ENDS, Server};
use super::{Meter, PATIENCE, Pipeline, VIDEO, announced, sum};
use crate::process::{real_time, run, side_by_side};

const AUDIO: &str = "audiotestsrc is-live=true ! opusenc ! rtpopuspay pt=111";

impl Server {
    fn protecting(encoder: &str, option: &str) -> Self {
        Self::start(&format!("{VIDEO} ! {encoder} name=fec {ENDS}"), option)
    }

    fn client(&self, bin: &str, settings: &str) -> Pipeline {
        Pipeline::new(&format!(
            "{bin}.( name=fec rtspsrc name=host location={} latency=300 {settings} ! application/x-rtp,media=video \
             ! fakesink name=out async=false )",
            self.url
        ))
        .lossy()
    }
}

#[test]
fn rtspsrc_repairs_each_format_from_the_servers_sdp() {
    let encoders = [
        "rtpfecenc percentage=25",
        "flexfecenc percentage=25",
        "flexfecenc percentage=25 format=draft-02",
        "flexfecenc percentage=25 format=draft-03",
        "ulpfecenc percentage=25",
        "ulpfecenc percentage=25 format=rfc2733",
        "ulpfecenc percentage=40 format=ulp-00",
        "ulpfecenc format=rfc6015 l=4 d=2",
        "raptorfecenc percentage=25 scheme=5 kmax=101 symbol-size=360",
        "raptorfecenc percentage=25 scheme=2 repair-rtp=true symbol-size=360",
    ];
    side_by_side(encoders, |encoder| {
        let (_turn, server) = (real_time(), Server::protecting(encoder, ""));
        let client = server.client("rtpfecbin", "protocols=udp");
        client.assert_repaired(client.missing(), encoder);
        assert_eq!(client.get("host").src_pads().len(), 1);
        drop(client);
        server.assert_quiet();
    });
}

#[test]
fn so_it_does_over_tcp() {
    let (_turn, server) = (real_time(), Server::protecting("rtpfecenc percentage=25", ""));
    let client = server.client("rtpfecbin", "protocols=tcp");
    client.assert_repaired(client.missing(), "TCP");
}

#[test]
fn so_it_does_with_srtp() {
    let (_turn, server) = (real_time(), Server::protecting("rtpfecenc percentage=25", "srtp"));
    let client = server.client("rtpfecbin", "protocols=udp");
    client.assert_repaired(client.missing(), "SRTP");
    assert!(!client.all("srtpdec").is_empty());
}

#[test]
fn retransmission_goes_on_beside_weak_repair() {
    let (_turn, server) =
        (real_time(), Server::protecting("flexfecenc percentage=4 repair-window=50", "rtx"));
    let client = server.client("rtpfecbin", "protocols=udp latency=1000");
    client.missing();
    let resent = |rtx: &gst::Element| rtx.property::<u32>("num-rtx-assoc-packets");
    assert!(client.all("rtprtxreceive").iter().map(resent).sum::<u32>() > 0);
    assert!(sum(&client.get("fec"), "recovered") > 0);
}

#[test]
fn a_stream_that_ends_in_identity_is_repaired_and_plays_in_stock_rtspsrc_and_ffmpeg() {
    let _turn = real_time();
    let ends = "fec.src ! identity name=pay0 fec.fec_0 ! identity name=pay1";
    let server = Server::start(&format!("{VIDEO} ! flexfecenc percentage=25 name=fec {ends}"), "");
    let client = server.client("rtpfecbin", "protocols=udp");
    client.assert_repaired(client.missing(), "identity");
    drop(client);
    let stock = server.client("bin", "protocols=udp");
    assert!(stock.missing() > 2.0 && stock.complaints().is_empty());
    drop(stock);
    let frames = run(&format!("ffmpeg -v error -i {} -frames:v 10 -f framecrc -", server.url));
    assert_eq!(frames.lines().filter(|line| line.starts_with("0,")).count(), 10, "{frames}");
}

/// The repair line comes after the audio's, and finds the video by its clock rate.
#[test]
fn playbin_shows_repaired_video_beside_audio() {
    let launch = format!(
        "{VIDEO} ! rtpfecenc percentage=25 name=fec fec.src ! rtpfecpay name=pay0 {AUDIO} name=pay1 \
         fec.fec_0 ! rtpfecpay name=pay2"
    );
    let (_turn, server) = (real_time(), Server::start(&launch, ""));
    let player = Pipeline::new(&format!(
        "rtpfecbin.( playbin name=player uri={} video-sink=fakesink audio-sink=fakesink )",
        server.url
    ))
    .lossy();
    let (meter, (show, shown)) = (Meter::default(), std::sync::mpsc::channel());
    let watcher = meter.clone();
    player.each("rtph264depay", move |depay| watcher.watch(&depay.static_pad("sink").unwrap()));
    let screen = player.get("player").property::<gst::Element>("video-sink");
    screen.static_pad("sink").unwrap().add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        let _ = show.send(());
        gst::PadProbeReturn::Ok
    });
    player.play();
    player.assert_repaired(meter.missing(&player), "playbin");
    (0..10).for_each(|_| shown.recv_timeout(PATIENCE).unwrap());
}

#[test]
fn a_restart_is_repaired_again_and_the_old_decoder_is_freed() {
    let (_turn, server) = (real_time(), Server::protecting("rtpfecenc percentage=25", ""));
    let client = server.client("rtpfecbin", "protocols=udp");
    let (decoders, out) = (announced(&client.get("fec"), "new-decoder"), client.get("out"));
    client.assert_repaired(client.missing(), "first");
    client.0.set_state(gst::State::Null).unwrap();
    let first = sum(&client.get("fec"), "recovered");
    assert!(first > 20 && decoders.lock().unwrap()[0].upgrade().is_none());

    // gst-launch's own link is made only once.
    out.static_pad("sink").unwrap().peer().unwrap().parent_element().unwrap().unlink(&out);
    client
        .get("host")
        .connect_pad_added(move |_, pad| _ = pad.link(&out.static_pad("sink").unwrap()));
    client.assert_repaired(client.missing(), "second");
    assert!(sum(&client.get("fec"), "recovered") > first + 20);
}
