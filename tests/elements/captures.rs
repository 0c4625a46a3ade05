//! Other senders' streams, with packets dropped. The masks are read here, apart from the decoder.

use std::collections::{BTreeMap, BTreeSet};

use gst::prelude::*;

use crate::properties::determined;
use crate::shared;
use crate::support::{Link, Packet, Rig, capture};

fn packets(path: &str) -> Vec<(u16, Packet)> {
    let datagrams = capture::read(&shared(path)).unwrap().into_iter();
    datagrams
        .map(|datagram| (datagram.port, Packet::new(datagram.payload, Some(datagram.time))))
        .collect()
}

fn named(base: &[u8], bits: impl Iterator<Item = bool>) -> BTreeSet<usize> {
    let base = usize::from(u16::from_be_bytes([base[0], base[1]]));
    (base..).zip(bits).filter(|bit| bit.1).map(|bit| bit.0).collect()
}

fn bits(bytes: &[u8]) -> impl Iterator<Item = bool> {
    bytes.iter().flat_map(|byte| (0..8).map(move |bit| byte << bit & 0x80 != 0))
}

/// The numbers that a repair packet of Chromium's protects, or else the media's payload.
fn read(packet: &Packet) -> Result<BTreeSet<usize>, &[u8]> {
    let payload = packet.payload();
    match (packet.pt(), payload.first()) {
        (49, _) => {
            let words = if payload[18] >= 128 {
                1
            } else if payload[20] >= 128 {
                2
            } else {
                3
            };
            Ok(named(
                &payload[16..],
                [18..20, 20..24, 24..32]
                    .into_iter()
                    .take(words)
                    .flat_map(|word| bits(&payload[word]).skip(1)),
            ))
        }
        (118, Some(120)) => Ok(named(
            &payload[3..],
            bits(&payload[13..if payload[1] & 0x40 == 0 { 15 } else { 19 }]),
        )),
        (118, _) => Err(&payload[1..]),
        _ => Err(payload),
    }
}

fn all_that_is_recoverable_comes_back(name: &str, decoder: &str) {
    let sent: Vec<_> = packets(&format!("chromium/captures/{name}.pcap"))
        .into_iter()
        .map(|packet| packet.1)
        .collect();
    let media: BTreeMap<_, _> = sent
        .iter()
        .filter_map(|packet| Some((usize::from(packet.seq()), read(packet).err()?)))
        .collect();
    let sdp =
        std::fs::read_to_string(shared(&format!("chromium/captures/{name}.answer.sdp"))).unwrap();
    for (seed, loss, burst) in [(1, 0.05, 1.0), (2, 0.3, 1.0), (3, 0.2, 4.0)] {
        let arrived = Link::lossy(seed, loss, burst).carry(&sent);
        let received: BTreeSet<_> = arrived
            .iter()
            .filter(|packet| read(packet).is_err())
            .map(|packet| packet.seq().into())
            .collect();
        let equations =
            arrived.iter().filter_map(|packet| read(packet).ok()).map(|named| &named - &received);
        let recoverable = determined(equations.collect());
        assert!(recoverable.len() > 10);

        // Chromium's repair comes up to 520 ms after its media.
        let rig = Rig::prepare(&format!("{decoder} repair-window=600"), &[]);
        rig.element.set_property("sdp", &sdp);
        let rig = rig.started();
        let out = rig.run(&arrived);
        let numbers: Vec<usize> = out.iter().map(|packet| packet.seq().into()).collect();
        let wrong = &BTreeSet::from_iter(numbers.iter().copied()) ^ &(&received | &recoverable);
        assert!(
            wrong.is_empty() && numbers.is_sorted_by(|a, b| a < b),
            "{name}, seed {seed}: {wrong:?}"
        );
        assert!(
            out.iter()
                .all(|packet| packet.payload() == media[&packet.seq().into()] && packet.pt() == 96),
            "{name}"
        );
        assert_eq!((rig.stat("discarded"), rig.warnings()), (0, vec![]), "{name}");
    }
}

#[test]
#[ignore = "needs ../shared/chromium"]
fn chromium_flexfec() {
    for take in ["noext", "ext", "lowrate", "toffset", "resent"] {
        all_that_is_recoverable_comes_back(&format!("vp8-flexfec-{take}-1"), "flexfecdec");
    }
}

#[test]
#[ignore = "needs ../shared/chromium"]
fn chromium_ulpfec() {
    for take in ["noext", "ext", "lowrate"] {
        all_that_is_recoverable_comes_back(
            &format!("vp8-ulpfec-{take}-1"),
            "ulpfecdec renumber=false",
        );
    }
}

#[test]
#[ignore = "needs ../shared/chromium"]
fn chromium_ulpfec_decodes_as_vp8_with_no_false_gap() {
    for (take, frames) in [("noext", 225), ("lowrate", 459)] {
        let sent: Vec<_> = packets(&format!("chromium/captures/vp8-ulpfec-{take}-1.pcap"))
            .into_iter()
            .map(|packet| packet.1)
            .collect();
        let chain = "ulpfecdec carriage=shared-sequence pt=120 red-pt=118 repair-window=600 ! rtpvp8depay ! vp8dec";
        let rig = Rig::new(chain)
            .caps("application/x-rtp, media=video, encoding-name=VP8, clock-rate=90000");
        assert_eq!(rig.run(&sent).len(), frames);
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn chrome_2017_gives_exactly_its_18_packets() {
    let sent = packets("data/captures/chrome_flexfec_and_video_capture.pcap")
        .into_iter()
        .map(|packet| packet.1);
    let sent: Vec<_> = sent
        .filter(|packet| [98, 107].contains(&packet.pt()) && packet.bytes[0] >> 6 == 2)
        .collect();
    let decoder = Rig::new("flexfecdec pt=107 zero-extensions=5 repair-window=1000");
    let out = decoder.run(&sent);
    let recovered: Vec<_> =
        out.iter().filter(|packet| !sent.contains(packet)).map(Packet::seq).collect();
    let expected = [0, 21, 32, 40, 44, 54, 59, 62, 67, 68, 69, 77, 80, 82, 87, 93, 99, 104]
        .map(|seq| 33_300 + seq);
    assert_eq!(recovered, expected);
    assert_eq!([out.len() as u64, decoder.stat("discarded")], [2553 + 18, 48]);
    // Its losses all come in one stretch, in which the delay has risen.
    let warnings = decoder.warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("the link is full")), "{warnings:?}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn a_packet_of_a_complete_pro_mpeg_row_comes_back() {
    let pad = |port| ["", "fec_0", "fec_1"][usize::from(port - 8196u16) / 2];
    let sent: Vec<_> = packets("data/captures/2dParityFEC-Example.cap")
        .into_iter()
        .map(|(port, packet)| packet.on(pad(port)))
        .collect();
    for lost in 25_043..25_055 {
        let (original, arrived): (Vec<_>, Vec<_>) =
            sent.iter().cloned().partition(|packet| packet.pad.is_empty() && packet.seq() == lost);
        let out = Rig::with_pads("ulpfecdec format=smpte2022-1", &["fec_0", "fec_1"]).run(&arrived);
        assert_eq!(
            out.iter().find(|packet| packet.seq() == lost).unwrap().bytes,
            original[0].bytes
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn real_streams_with_extensions_and_gaps_pass_through_every_pair() {
    for (name, pt) in
        [("str0m-h264", 126), ("str0m-vp8", 96), ("str0m-av1", 45), ("sip-rtp-opus", 99)]
    {
        let media =
            packets(&format!("data/captures/{name}.pcap")).into_iter().map(|packet| packet.1);
        let media: Vec<_> =
            media.filter(|packet| packet.pt() == pt && packet.bytes[0] >> 6 == 2).collect();
        crate::pairs::each(
            |pair| pair.closes_early(),
            |pair| {
                let arrived = pair.lose(&pair.encode(&media), [30, 90]);
                let out = pair.decoder("ordered=false").run(&arrived);
                assert_eq!(pair.missing(&media, &out), [0usize; 0], "{name}");
            },
        );
    }
}
