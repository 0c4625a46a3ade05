//! What `inspect` says of a stream's losses.

use super::{counts, inspect, only, rtpfec, write};
use crate::process::run;
use crate::scratch;
use crate::support::media::MS;
use crate::support::{Media, Packet, Rig};

const FATES: [&str; 5] =
    ["lost", "recoverable", "too_late_for_default_window", "too_little_repair", "repair_lost_too"];

/// Without these media packets and these repair packets, each counted from 0.
fn lose(sent: Vec<Packet>, media: &[usize], repair: &[usize]) -> Vec<Packet> {
    let mut seen = [0, 0];
    let keep = |packet: &Packet| {
        let kind = usize::from(packet.pt() != 96);
        seen[kind] += 1;
        ![media, repair][kind].contains(&(seen[kind] - 1))
    };
    sent.into_iter().filter(keep).collect()
}

#[test]
fn each_lost_packet_has_its_cause() {
    let media = Media::new(1).take(500);
    // Blocks of 25 with 5 columns. 52 is alone in its column, 101 and 106 share one, and 203's is lost.
    let columns = lose(Rig::new("flexfecenc").run(&media), &[52, 101, 106, 203], &[43]);
    let report = inspect(write("causes.pcap", &columns));
    let (stream, flow) = (only(&report), &report["streams"][0]["repair"][0]);
    assert_eq!(counts(stream, FATES), [4, 1, 0, 2, 1], "{stream:#}");
    assert_eq!(counts(flow, ["l", "d", "packets", "lost"]), [5, 5, 99, 1]);

    // Blocks of 25 with 5 repair packets. One loses 8, and one 4 with 2 of its repair.
    let lost: Vec<_> = (52..60).chain(205..209).chain([300]).collect();
    let blocks = lose(Rig::new("raptorfecenc symbol-size=208").run(&media), &lost, &[41, 42]);
    let report = inspect(write("causes.pcap", &blocks));
    let stream = only(&report);
    assert_eq!(counts(stream, FATES), [13, 1, 0, 8, 4], "{stream:#}");
    let lengths =
        stream["bursts"].as_array().unwrap().iter().map(|burst| counts(burst, ["length", "count"]));
    assert_eq!(lengths.collect::<Vec<_>>(), [[1, 1], [4, 1], [8, 1]]);
    assert_eq!(stream["longest_burst"], 8);

    let advice = |end: &str| Rig::new(stream["advice"][end].as_str().unwrap());
    assert_eq!(advice("decoder").run(&lose(advice("encoder").run(&media), &lost, &[])).len(), 500);

    let text = run(&rtpfec("inspect causes.pcap --plot causes.svg"));
    for line in [
        "487 arrived, 13 lost (2.60 %)",
        "8 with too little repair, 4 whose repair was lost too",
        "blocks of 25",
    ] {
        assert!(text.contains(line), "{text}");
    }
    assert!(text.contains("! raptorfecdec scheme=6 symbol-size=208 pt=124 ! fakesink"), "{text}");
    let picture = std::fs::read_to_string(scratch("causes.svg")).unwrap();
    assert!(picture.contains("13 of 500 packets lost, 1 mended"));
}

#[test]
fn repair_that_needs_a_longer_window_gets_it() {
    let media = Media::new(2).with(|media| media.spacing = 20 * MS).take(200);
    // A column of 5 by 5 spans 400 ms.
    let sent = Rig::new("flexfecenc repair-window=1000").run(&media);
    let arrived = lose(sent, &[50, 125], &[]);
    let report = inspect(write("late.pcap", &arrived));
    let stream = only(&report);
    assert_eq!(counts(stream, FATES), [2, 2, 2, 0, 0], "{stream:#}");
    assert!((400..=480).contains(&counts(stream, ["needed_window_ms"])[0]), "{stream:#}");
    assert_eq!(Rig::new("flexfecdec").run(&arrived).len(), 198);
    assert_eq!(Rig::new(stream["decoder"].as_str().unwrap()).run(&arrived).len(), 200);
}

#[test]
fn the_last_packet_counts_as_lost_if_it_comes_back() {
    let arrived = lose(Rig::new("flexfecenc").run(&Media::new(3).take(100)), &[99], &[]);
    let report = inspect(write("tail.pcap", &arrived));
    assert_eq!(counts(only(&report), ["packets", "lost", "recoverable"]), [99, 1, 1]);
}

#[test]
fn lost_repair_in_the_medias_numbers_is_no_lost_media() {
    let sent =
        Rig::new("ulpfecenc carriage=shared-sequence percentage=20").run(&Media::new(4).take(300));
    let report = inspect(write("shared.pcap", &lose(sent, &[41, 152], &[3, 17, 50])));
    let stream = only(&report);
    assert_eq!(counts(stream, ["packets", "lost", "recoverable", "maybe_repair"]), [298, 2, 2, 3]);
}

#[test]
fn srtp_is_named_as_the_reason_that_nothing_can_be_told() {
    let key = "ab".repeat(30);
    let clear: Vec<_> = Media::new(5)
        .take(300)
        .into_iter()
        .map(|mut packet| {
            packet.bytes[12] = 0x7c;
            packet
        })
        .collect();
    let sent = lose(Rig::new("flexfecenc").run(&clear), &[70], &[]);
    let encrypt = crate::support::rig::make(&format!("srtpenc key={key}"));
    let secret = Rig::around(encrypt, "rtp_sink_0", "rtp_src_0").run(&sent);
    let report = inspect(write("srtp.pcap", &secret));
    let stream = &report["streams"][0];
    assert!(stream["lost"] == 1 && stream["decoder"].is_null(), "{report:#}");
    assert!(stream["notes"][0].as_str().unwrap().contains("SRTP"), "{report:#}");

    let report = inspect(write("srtp.pcap", &clear));
    assert_eq!(only(&report)["notes"], serde_json::json!([]));
}
