//! Captures of other senders.

use super::{RTPFEC, counts, inspect, only, repair, write};
use crate::process::run;
use crate::support::{Link, Packet, capture};
use crate::{scratch, shared};

#[test]
#[ignore = "needs ../shared/data"]
fn chrome_2017_is_draft_03_with_18_of_71_recoverable() {
    let file = shared("data/captures/chrome_flexfec_and_video_capture.pcap");
    let report = inspect(&file);
    let stream = only(&report);
    assert_eq!(counts(stream, ["packets", "lost", "recoverable"]), [2553, 71, 18]);
    assert!(stream["repair"][0]["format"] == "draft-03" && stream["repair"][0]["pt"] == 107);
    assert!(stream["decoder"].as_str().unwrap().contains("zero-extensions=5"), "{stream:#}");
    assert_eq!(repair(&file).len(), 2553 + 18);
}

#[test]
#[ignore = "needs ../shared/data"]
fn smpte_2022_1_is_found_with_its_grid() {
    for (name, port, l, d) in
        [("ffmpeg-prompeg.pcap", 23_110, 5, 5), ("2dParityFEC-Example.cap", 8196, 6, 10)]
    {
        let report = inspect(shared(&format!("data/captures/{name}")));
        let [columns, rows] = &only(&report)["repair"].as_array().unwrap()[..] else {
            panic!("{report:#}")
        };
        assert!(columns["format"] == "smpte2022-1" && rows["format"] == "smpte2022-1");
        assert_eq!(counts(columns, ["port", "l", "d"]), [port + 2, l, d]);
        assert_eq!(counts(rows, ["port", "l"]), [port + 4, l]);
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn streams_with_no_repair_are_given_none() {
    for (name, packets) in
        [("str0m-h264", 298), ("str0m-vp8", 104), ("str0m-av1", 201), ("sip-rtp-opus", 425)]
    {
        let report = inspect(shared(&format!("data/captures/{name}.pcap")));
        let stream = only(&report);
        assert!(stream["decoder"].is_null() && stream["notes"][0].is_null(), "{stream:#}");
        assert_eq!(counts(stream, ["packets", "duplicates"]).iter().sum::<u64>(), packets);
    }
}

#[test]
#[ignore = "needs ../shared/chromium"]
fn chromiums_packets_come_back_with_no_sdp() {
    for (name, format, zeroed) in [
        ("vp8-flexfec-noext", "draft-03", None),
        ("vp8-flexfec-ext", "draft-03", Some("2,4,7:7")),
        ("vp8-flexfec-toffset", "draft-03", Some("1")),
        ("vp8-flexfec-resent", "draft-03", Some("2,4,7:7")),
        ("vp8-ulpfec-noext", "rfc5109", None),
        ("vp8-ulpfec-ext", "rfc5109", Some("2,4,7:7")),
        ("opus-red-noext", "red", None),
    ] {
        let file = shared(&format!("chromium/captures/{name}-1.pcap"));
        let datagrams = capture::read(&file).unwrap().into_iter();
        let sent: Vec<_> =
            datagrams.map(|datagram| Packet::new(datagram.payload, Some(datagram.time))).collect();
        let report = inspect(write("chromium.pcap", &Link::lossy(1, 0.05, 1.0).carry(&sent)));
        let stream = only(&report);
        let [packets, lost, recoverable] = counts(stream, ["packets", "lost", "recoverable"]);
        assert!(
            stream["repair"][0]["format"] == format && 10 * recoverable > 7 * lost,
            "{stream:#}"
        );
        let decoder = stream["decoder"].as_str().unwrap();
        assert_eq!(
            decoder.split(' ').find_map(|word| word.strip_prefix("zero-extensions=")),
            zeroed
        );

        let out = repair("chromium.pcap");
        assert_eq!(out.len() as u64, packets + recoverable, "{name}");
        let was_sent = |packet: &Packet| {
            let same_frame = sent.iter().filter(|sent| sent.bytes[4..12] == packet.bytes[4..12]);
            same_frame.into_iter().any(|sent| sent.payload().ends_with(packet.payload()))
        };
        assert!(out.iter().all(was_sent), "{name}");
    }
}

/// The kernel makes the fragments and the cooked headers here, and dumpcap the file.
#[test]
#[ignore = "needs root for a network namespace"]
fn a_live_capture_on_any_interface_is_mended() {
    let script = format!(
        "ip link set lo mtu 1280
        dumpcap -q -i any -a duration:30 -w live.pcapng 2>live.log & capture=$!
        until grep -qs File: live.log; do sleep 0.1; done
        for host in 127.0.0.1 ::1; do
            gst-launch-1.0 -q audiotestsrc num-buffers=400 samplesperbuffer=900 wave=white-noise ! audioconvert \
                ! rtpL16pay mtu=2000 ! rtpfecenc percentage=50 ! identity drop-probability=0.03 \
                ! identity sleep-time=500 ! udpsink host=$host port=5004 sync=false
        done
        sleep 1; kill -INT $capture; wait
        {RTPFEC} repair live.pcapng -o live.pcap"
    );
    let _ = std::fs::remove_file(scratch("live.log"));
    std::fs::write(scratch("live.sh"), script).unwrap();
    run("unshare --net sh -ec 'ip link set lo up; sh -e live.sh'");
    let report = inspect("live.pcapng");
    let streams = report["streams"].as_array().unwrap();
    assert!(streams.iter().map(|stream| &stream["to"]).eq(["127.0.0.1", "::1"]), "{report:#}");
    for stream in streams {
        let [packets, lost, recoverable] = counts(stream, ["packets", "lost", "recoverable"]);
        assert!(lost > 0 && recoverable + 2 >= lost && packets + lost >= 398, "{stream:#}");
        assert_eq!(stream["repair"][0]["format"], "rtpfec");
    }
}
