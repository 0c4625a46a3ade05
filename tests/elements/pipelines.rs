//! Real `gst-launch-1.0` pipelines, over loopback UDP, through a relay that drops packets.

use std::net::UdpSocket;
use std::time::Duration;

use crate::process::{Receiver, attempt, last_stat, real_time, run, shell};
use crate::scratch;

const CAPS: &str =
    "caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96";
const VIDEO: &str = "videotestsrc is-live=true num-buffers=40 pattern=snow ! video/x-raw,format=I420,width=160,height=120 \
    ! x264enc tune=zerolatency speed-preset=ultrafast bitrate=2000";

fn socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

fn port(socket: &UdpSocket) -> u16 {
    socket.local_addr().unwrap().port()
}

/// Runs both pipelines, which get their ports, and drops packet `first` and every `step`th after it to each port that
/// `lossy` marks. Returns what the sender and the receiver printed.
fn relay<const N: usize>(
    sender: impl Fn([u16; N]) -> String,
    receiver: impl Fn([u16; N]) -> String,
    (lossy, first, step): ([bool; N], usize, usize),
) -> (String, String) {
    let _turn = real_time();
    let (sockets, targets) =
        ([(); N].map(|()| socket()), [(); N].map(|()| socket()).each_ref().map(port));
    let receiver = Receiver::start(&format!("gst-launch-1.0 -e -m {}", receiver(targets)));
    let sent = std::thread::scope(|scope| {
        for ((socket, target), lossy) in sockets.iter().zip(targets).zip(lossy) {
            scope.spawn(move || {
                let (mut datagram, mut count) = ([0; 9000], 0);
                socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
                // A second of silence is the end, and lets the receiver's window run out.
                while let Ok(length) = socket.recv(&mut datagram) {
                    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
                    count += 1;
                    if !lossy || count < first || (count - first) % step != 0 {
                        socket.send_to(&datagram[..length], ("127.0.0.1", target)).unwrap();
                    }
                }
            });
        }
        run(&format!("gst-launch-1.0 {}", sender(sockets.each_ref().map(port))))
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
        |[port]| {
            format!(
                "{VIDEO} ! tee name=t ! queue ! rtph264pay ! {encoder} ! udpsink host=127.0.0.1 port={port} t. ! queue ! avdec_h264 ! checksumsink"
            )
        },
        |[port]| {
            format!(
                "udpsrc address=127.0.0.1 port={port} {CAPS} ! {decoder} ! rtph264depay ! avdec_h264 ! checksumsink"
            )
        },
        ([true], first, 37),
    );
    assert_eq!(checksums(&sent).len(), 40);
    (checksums(&sent) == checksums(&received), received)
}

#[test]
fn two_words_repair_live_h264() {
    for pair in ["rtpfec", "flexfec", "ulpfec", "raptorfec"] {
        let (identical, output) =
            frames_are_identical(&format!("{pair}enc"), &format!("{pair}dec"));
        assert!(identical && !output.contains("WARNING"), "{pair}: {output}");
    }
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

#[test]
fn shared_sequence_numbers_give_the_same_frames() {
    for both in ["carriage=shared-sequence", "carriage=shared-sequence red-pt=118"] {
        let (identical, output) = frames_are_identical(
            &format!("ulpfecenc {both} top=row"),
            &format!("ulpfecdec {both}"),
        );
        assert!(identical, "{output}");
    }
}

/// A sink that waits out the decoder's latency must not hold up the socket's thread.
#[test]
fn a_synchronised_sink_needs_no_queue() {
    let (_, output) = relay(
        |[port]| format!("{VIDEO} ! rtph264pay ! flexfecenc ! udpsink host=127.0.0.1 port={port}"),
        |[port]| {
            format!(
                "udpsrc address=127.0.0.1 port={port} {CAPS} ! flexfecdec ! rtph264depay ! avdec_h264 ! checksumsink sync=true"
            )
        },
        ([true], 7, 37),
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
fn two_flows_of_plain_udp_are_repaired_through_scheme_2() {
    let file = |name: &str| format!("filesink async=false location={name}.raw");
    let (_, output) = relay(
        |[video, audio, repair]| {
            format!(
                "raptorfecenc name=fec scheme=2 {VIDEO} ! mpegtsmux alignment=7 ! tee name=v ! fec.sink v. ! {} \
                 audiotestsrc is-live=true wave=white-noise num-buffers=100 samplesperbuffer=500 ! audio/x-raw,format=S16LE ! tee name=a ! fec.sink_1 a. ! {} \
                 fec.src ! udpsink host=127.0.0.1 port={video} sync=false async=false fec.src_1 ! udpsink host=127.0.0.1 port={audio} sync=false async=false \
                 fec.fec_0 ! udpsink host=127.0.0.1 port={repair} sync=false async=false",
                file("video-sent"),
                file("audio-sent")
            )
        },
        |[video, audio, repair]| {
            format!(
                "raptorfecdec name=fec scheme=2 repair-window=500 stats-interval=10000 udpsrc address=127.0.0.1 port={video} ! fec.sink \
                 udpsrc address=127.0.0.1 port={audio} ! fec.sink_1 udpsrc address=127.0.0.1 port={repair} ! fec.fec_0 fec.src ! {} fec.src_1 ! {}",
                file("video-received"),
                file("audio-received")
            )
        },
        ([true, true, false], 7, 23),
    );
    assert!(last_stat(&output, "recovered") >= 10);
    for flow in ["video", "audio"] {
        let [sent, received] = ["sent", "received"]
            .map(|end| std::fs::read(scratch(&format!("{flow}-{end}.raw"))).unwrap());
        assert!(sent.len() > 50_000 && sent == received, "{flow}");
    }
}

#[test]
fn a_bad_setting_stops_gst_launch_with_its_cause() {
    let (succeeded, output) =
        attempt("gst-launch-1.0 audiotestsrc ! rtpL16pay ! flexfecenc l=0 ! fakesink");
    assert!(!succeeded && output.contains("l=0 cannot work: use 1 to 255"), "{output}");
}

#[test]
fn gst_inspect_lists_the_elements_and_shows_how_to_use_one() {
    assert!(run("gst-inspect-1.0 rtpfec").contains("10 elements"));
    let output =
        String::from_utf8(shell("gst-inspect-1.0 flexfecenc").output().unwrap().stdout).unwrap();
    assert!(
        output.contains("rtph264pay ! flexfecenc ! udpsink") && output.contains("(1): draft-03")
    );
}
