//! Real `gst-launch-1.0` pipelines, over loopback UDP, through a relay that drops packets.

use std::net::UdpSocket;
use std::time::Duration;

use crate::process::{Receiver, attempt, free_ports, real_time, run, shell};

const CAPS: &str =
    "caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96";
const VIDEO: &str = "videotestsrc is-live=true num-buffers=40 pattern=snow ! video/x-raw,format=I420,width=160,height=120 \
    ! x264enc tune=zerolatency speed-preset=ultrafast bitrate=2000";

/// Runs both pipelines, which get their ports, and drops packet `first` and every 37th after it.
/// Returns what the sender and the receiver printed.
fn relay(
    sender: impl Fn(u16) -> String,
    receiver: impl Fn(u16) -> String,
    first: usize,
) -> (String, String) {
    let (_turn, port) = (real_time(), free_ports());
    let socket = UdpSocket::bind(("127.0.0.1", port + 2)).unwrap();
    let receiver = Receiver::start(&format!("gst-launch-1.0 -e -m {}", receiver(port)));
    let sent = std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut datagram, mut count) = ([0; 9000], 0);
            socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            // A second of silence is the end, and lets the receiver's window run out.
            while let Ok(length) = socket.recv(&mut datagram) {
                socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
                count += 1;
                if count < first || count % 37 != first % 37 {
                    socket.send_to(&datagram[..length], ("127.0.0.1", port)).unwrap();
                }
            }
        });
        run(&format!("gst-launch-1.0 {}", sender(port + 2)))
    });
    (sent, receiver.stop())
}

/// What `checksumsink` has printed, without the times.
fn checksums(output: &str) -> Vec<&str> {
    output
        .split_whitespace()
        .filter(|word| word.len() == 40 && word.chars().all(|c| c.is_ascii_hexdigit()))
        .collect()
}

fn frames_are_identical(encoder: &str, decoder: &str) -> (bool, String) {
    // Until it has seen a few frames, rtpjitterbuffer drops a packet that is over ten numbers late.
    let first = if decoder.contains("rtpjitterbuffer") { 44 } else { 7 };
    let (sent, received) = relay(
        |port| {
            format!(
                "{VIDEO} ! tee name=t ! queue ! rtph264pay ! {encoder} ! udpsink host=127.0.0.1 port={port} t. ! queue ! avdec_h264 ! checksumsink"
            )
        },
        |port| {
            format!(
                "udpsrc address=127.0.0.1 port={port} {CAPS} ! {decoder} ! rtph264depay ! avdec_h264 ! checksumsink"
            )
        },
        first,
    );
    assert_eq!(checksums(&sent).len(), 40);
    (checksums(&sent) == checksums(&received), received)
}

/// `frames` has the other pairs.
#[test]
fn two_words_repair_live_h264() {
    let (identical, output) = frames_are_identical("rtpfecenc", "rtpfecdec");
    assert!(identical && !output.contains("WARNING"), "{output}");
    assert!(!frames_are_identical("identity", "identity").0);
}

#[test]
fn so_does_an_unordered_decoder_ahead_of_a_jitterbuffer() {
    let (identical, output) = frames_are_identical(
        "flexfecenc",
        "flexfecdec ordered=false ! rtpjitterbuffer latency=300",
    );
    assert!(identical, "{output}");
}

/// A sink that waits out the decoder's latency must not hold up the socket's thread.
#[test]
fn a_synchronised_sink_needs_no_queue() {
    let (_, output) = relay(
        |port| format!("{VIDEO} ! rtph264pay ! flexfecenc ! udpsink host=127.0.0.1 port={port}"),
        |port| {
            format!(
                "udpsrc address=127.0.0.1 port={port} {CAPS} ! flexfecdec ! rtph264depay ! avdec_h264 ! checksumsink sync=true"
            )
        },
        7,
    );
    let times: Vec<_> = output
        .lines()
        .filter(|line| !checksums(line).is_empty())
        .filter_map(|line| line.get(5..10)?.parse::<f64>().ok())
        .collect();
    // The video decoder may skip frames that are late while the latency is being set.
    assert!(checksums(&output).len() >= 30);
    assert!(
        times[times.len() - 1] - times[0] < 3.0,
        "frames are stamped as they are read: {times:?}"
    );
}

#[test]
fn a_bad_setting_stops_gst_launch_with_its_cause() {
    let (succeeded, output) =
        attempt("gst-launch-1.0 audiotestsrc ! rtpL16pay ! flexfecenc l=0 ! fakesink");
    assert!(!succeeded && output.contains("l=0 cannot work: use 1 to 255"), "{output}");
}

#[test]
fn gst_inspect_lists_the_elements_and_shows_how_to_use_one() {
    assert!(run("gst-inspect-1.0 rtpfec").contains("13 elements"));
    let output =
        String::from_utf8(shell("gst-inspect-1.0 flexfecenc").output().unwrap().stdout).unwrap();
    assert!(
        output.contains("rtph264pay ! flexfecenc ! udpsink") && output.contains("(1): draft-03")
    );
}
