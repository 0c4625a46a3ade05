//! Given only a capture, the command finds what our encoders were set to.

use super::{bytes, counts, inspect, only, repair, write};
use crate::pairs::{self, Pair};
use crate::support::pcap::{PORT, port};
use crate::support::{Link, Media, Packet, Rig};

fn format_of(pair: &Pair) -> &'static str {
    let named = [pair.both, pair.encoder].into_iter().flat_map(|settings| settings.split(' '));
    let default = match pair.name {
        "ulpfec" => "rfc5109",
        "flexfec" => "rfc8627",
        "raptorfec" => "raptor",
        other => other,
    };
    named.filter_map(|setting| setting.strip_prefix("format=")).next().unwrap_or(default)
}

#[test]
fn every_pair_gives_back_its_format_and_its_packets() {
    let media = Media::new(1).with(|media| media.seq = 65_400).take(300);
    pairs::every(|pair| {
        let arrived = pair.lose(&pair.encode(&media), [32, 91, 136, 218]);
        let report = inspect(write("pair.pcap", &arrived));
        let stream = only(&report);
        let figures =
            counts(stream, ["ssrc", "port", "packets", "lost", "recoverable", "longest_burst"]);
        assert_eq!(figures, [0x1122_3344, PORT.into(), 296, 4, 4, 1], "{stream:#}");
        let flows = stream["repair"].as_array().unwrap();
        assert!(flows.iter().all(|flow| flow["format"] == format_of(pair)), "{stream:#}");
        assert!(flows.iter().all(|flow| flow["verified"] == true), "{stream:#}");
        assert!(pair.pads.iter().all(|pad| flows.iter().any(|flow| flow["port"] == port(pad))));

        let every: Vec<_> = (0..media.len()).collect();
        assert_eq!(pair.trace(&media, &repair("pair.pcap")), every);
        let decoder = Rig::with_pads(stream["decoder"].as_str().unwrap(), pair.pads);
        assert_eq!(pair.trace(&media, &decoder.run(&arrived)), every, "{stream:#}");
    });
}

#[test]
fn settings_are_found_whatever_the_payload_types() {
    let media = Media::new(2).with(|media| media.ornate = true).take(400);
    for (encoder, pads, decoder) in [
        ("flexfecenc pt=122", &[][..], "flexfecdec format=rfc8627 pt=122"),
        ("ulpfecenc pt=97 ssrc=7", &[], "ulpfecdec format=rfc5109 pt=97"),
        (
            "raptorfecenc scheme=5 kmax=164 symbol-size=300",
            &[],
            "raptorfecdec scheme=5 symbol-size=300 kmax=164 pt=124",
        ),
        ("ulpfecenc format=smpte2022-1 pt=32", &["fec_0"], "ulpfecdec format=smpte2022-1 pt=127"),
        (
            "flexfecenc format=draft-02 signalling=out-of-band l=4 d=7",
            &[],
            "flexfecdec format=draft-02 pt=123 top=column l=4 d=7",
        ),
        (
            "raptorfecenc kmax=55 symbol-size=256 payload-id=b pt=35",
            &[],
            "raptorfecdec scheme=6 symbol-size=256 kmax=55 payload-id=b pt=35",
        ),
        (
            "raptorfecenc scheme=2 payload-id=b",
            &[],
            "raptorfecdec scheme=2 symbol-size=1408 payload-id=b pt=124",
        ),
        ("rtpfecenc pt=100", &[], "rtpfecdec pt=100"),
    ] {
        let mut arrived = Rig::with_pads(encoder, pads).run(&media);
        arrived.retain(|packet| packet != &media[70]);
        // On another port, gear may use the media's payload type, which our encoders refuse.
        arrived
            .iter_mut()
            .filter(|packet| packet.pt() == 32)
            .for_each(|packet| packet.bytes[1] |= 96);
        let report = inspect(write("settings.pcap", &arrived));
        assert_eq!(only(&report)["decoder"], decoder, "{report:#}");
        assert!(bytes(&repair("settings.pcap")) == bytes(&media), "{encoder}");
    }
}

#[test]
fn media_that_looks_like_repair_is_not_taken_for_it() {
    let counting = |mut packet: Packet| {
        let seq = packet.seq().to_be_bytes();
        packet.bytes.splice(12.., seq.repeat(40));
        packet
    };
    let media = Media::new(5).with(|media| media.seq = 0).take(500);
    let media: Vec<_> = media.into_iter().map(counting).collect();
    for encoder in [
        "flexfecenc",
        "ulpfecenc levels=30:5,*:25",
        "ulpfecenc carriage=shared-sequence",
        "rtpfecenc",
    ] {
        let arrived = Link::lossy(1, 0.06, 1.0).carry(&Rig::new(encoder).run(&media));
        let report = inspect(write("counting.pcap", &arrived));
        assert!(only(&report)["pts"][0] == 96 && only(&report)["repair"][0]["verified"] == true);
    }
}

#[test]
fn a_format_is_named_though_no_group_came_whole() {
    let media = Media::new(3).take(600);
    for (encoder, format) in
        [("rtpfecenc percentage=10", "rtpfec"), ("flexfecenc top=row l=10", "rfc8627")]
    {
        let mut arrived = Rig::new(encoder).run(&media);
        arrived.retain(|packet| packet.pt() != 96 || packet.seq() % 5 % 2 == 0);
        let report = inspect(write("heavy.pcap", &arrived));
        let stream = only(&report);
        assert_eq!(counts(stream, ["lost", "too_little_repair"]), [240, 240], "{stream:#}");
        assert!(
            stream["repair"][0]["format"] == format && stream["repair"][0]["verified"] == false
        );
        assert!(stream["notes"][0].as_str().unwrap().contains("guess"));
    }
}

#[test]
fn streams_with_the_same_numbers_each_get_their_own_repair() {
    let stream = |ssrc| Media::new(ssrc).with(|media| media.ssrc = ssrc as u32).take(300);
    let mut media = [stream(1), stream(2), stream(3)].concat();
    media.sort_by_key(|packet| packet.time);
    let is_lost =
        |packet: &Packet| packet.pt() == 96 && u32::from(packet.seq()) == 1040 + 50 * packet.ssrc();
    for encoder in ["rtpfecenc", "ulpfecenc", "flexfecenc multi-ssrc=true", "flexfecenc ssrc=9"] {
        let mut arrived = Rig::new(encoder).run(&media);
        arrived.retain(|packet| !is_lost(packet));
        let report = inspect(write("three.pcap", &arrived));
        let streams = report["streams"].as_array().unwrap().iter();
        let found: Vec<_> =
            streams.map(|stream| counts(stream, ["ssrc", "lost", "recoverable"])).collect();
        assert_eq!(found, [[1, 1, 1], [2, 1, 1], [3, 1, 1]], "{encoder}: {report:#}");
        let mut out = repair("three.pcap");
        assert!(out.is_sorted_by_key(|packet| packet.time));
        out.sort_by_key(Packet::ssrc);
        assert!(bytes(&out) == bytes(&[stream(1), stream(2), stream(3)].concat()), "{encoder}");
    }
}

#[test]
fn a_sender_that_starts_again_loses_nothing_by_it() {
    for (encoder, pads, ssrc) in
        [("rtpfecenc", &[][..], 1), ("ulpfecenc format=smpte2022-1 top=2d", &["fec_0", "fec_1"], 2)]
    {
        let first = Media::new(1).with(|media| media.ssrc = 1).take(200);
        let again = |media: &mut Media| {
            (media.ssrc, media.seq, media.timestamp, media.time) =
                (ssrc, 40_000, 1 << 30, Some(900_000_000));
        };
        let runs = [first, Media::new(2).with(again).take(200)];
        let mut arrived =
            runs.each_ref().map(|media| Rig::with_pads(encoder, pads).run(media)).concat();
        arrived.retain(|packet| runs.iter().all(|media| packet != &media[80]));
        let report = inspect(write("again.pcap", &arrived));
        let streams = report["streams"].as_array().unwrap().iter();
        let found: Vec<_> =
            streams.map(|stream| counts(stream, ["restarts", "lost", "recoverable"])).collect();
        assert_eq!(
            found,
            if ssrc == 1 { vec![[1, 2, 2]] } else { vec![[0, 1, 1]; 2] },
            "{report:#}"
        );
        assert!(bytes(&repair("again.pcap")) == bytes(&runs.concat()), "{encoder}");
    }
}

#[test]
fn a_stream_that_has_passed_two_encoders_gets_two_decoders() {
    let media = Media::new(4).take(300);
    let second =
        Rig::new("ulpfecenc top=row").run(&media).into_iter().filter(|packet| packet.pt() != 96);
    let mut arrived: Vec<_> =
        Rig::new("flexfecenc").run(&media).into_iter().chain(second).collect();
    arrived.sort_by_key(|packet| packet.time);
    // Two in a column, and two in a row.
    arrived.retain(|packet| [51, 56, 127, 128].iter().all(|&lost| packet != &media[lost]));
    let report = inspect(write("two.pcap", &arrived));
    let decoder =
        "ulpfecdec format=rfc5109 pt=122 ordered=false ! flexfecdec format=rfc8627 pt=123";
    assert_eq!(only(&report)["decoder"], decoder);
    assert!(bytes(&repair("two.pcap")) == bytes(&media));
}
