//! What only `raptorfecenc` and `raptorfecdec` do.

use gst::prelude::*;
use gstrtpfec::codec::raptor::{Fountain, Path, PlainBlock};

use crate::pairs::{PAIRS, Pair};
use crate::shared;
use crate::support::media::{MS, hex};
use crate::support::{Link, Media, Packet, Rig, Rng};

const PAIR: &Pair = &PAIRS[16];

#[test]
fn raptor_vectors() {
    let lines =
        include_str!("../data/raptor-vectors.txt").lines().filter(|line| !line.starts_with('#'));
    let check = |line: &str| {
        let [k, esi, symbol] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let (k, esi): (u32, u32) = (k.parse().unwrap(), esi.parse().unwrap());
        let block: Vec<u8> = (0..16 * k).map(|i| (7 * i + i / 16) as u8).collect();
        for path in [Path::Rows, Path::Crate] {
            assert_eq!(
                PlainBlock { fountain: Fountain::Raptor, k, bytes: &block, size: 16 }
                    .repair_symbols(&[esi], path)
                    .unwrap(),
                [hex(symbol)],
                "{line}"
            );
        }
    };
    assert_eq!(lines.map(check).count(), 35);
}

#[test]
#[ignore = "needs ../shared/data"]
fn raptorq_vectors_of_an_independent_implementation() {
    let raw = std::fs::read(shared("data/raptorq-vectors/raw")).unwrap();
    for k in [10, 50, 100, 500, 1000, 5000, 10_000, 50_000, 56_403] {
        let text =
            std::fs::read_to_string(shared(&format!("data/raptorq-vectors/K_{k}.txt"))).unwrap();
        let expected: Vec<_> =
            text.lines().map(|line| hex(line.split_once(':').unwrap().1.trim())).collect();
        for path in [Path::Crate, Path::Rows].into_iter().take(if k <= 1000 { 2 } else { 1 }) {
            let symbols = PlainBlock {
                fountain: Fountain::RaptorQ,
                k,
                bytes: &raw[..64 * k as usize],
                size: 64,
            }
            .repair_symbols(&Vec::from_iter(k..k + 10), path);
            assert!(symbols.unwrap() == expected, "K={k} by {path:?}");
        }
    }
}

/// The block is laid out here from RFC 6681's text, and coded by the crates themselves.
#[test]
fn packets_on_the_wire_follow_rfc_6681() {
    let media = Media::new(1).with(|m| m.sizes = (10, 100)).take(6);
    for (scheme, id, kmax) in [
        (1, "a", 0),
        (2, "a", 0),
        (2, "b", 0),
        (3, "a", 101),
        (4, "b", 42),
        (5, "a", 120),
        (6, "a", 1002),
        (6, "b", 26),
    ] {
        let properties = format!(
            "scheme={scheme} payload-id={id} kmax={kmax} symbol-size=32 protected-packets=6 repair-packets=2"
        );
        let sent = Rig::new(&format!("raptorfecenc {properties}")).run(&media);
        let per_packet =
            media.iter().map(|packet| (packet.bytes.len() + 3).div_ceil(32)).max().unwrap();
        let mut block = Vec::new();
        for (packet, out) in media.iter().zip(&sent) {
            let (esi, length) =
                (block.len() / 32, packet.bytes.len() - if scheme > 4 { 12 } else { 0 });
            block.extend([&[0, 0, length as u8], &packet.bytes[..]].concat());
            block.resize(
                block.len().next_multiple_of(if scheme > 4 { 32 * per_packet } else { 32 }),
                0,
            );
            let trailer = if scheme > 4 { vec![] } else { vec![0, 0, 0, esi as u8] };
            assert_eq!(out.bytes, [packet.bytes.clone(), trailer].concat());
        }
        let sbl = block.len() / 32;
        let k = if scheme > 2 { kmax } else { sbl };
        block.resize(k * 32, 0);
        let symbol = |esi: usize| match scheme % 2 {
            1 => raptor_code::SourceBlockEncoder::new(&block, k).unwrap().fountain(esi as u32),
            _ => {
                let config = raptorq::ObjectTransmissionInformation::new(0, 32, 1, 1, 1);
                raptorq::SourceBlockEncoder::new(0, &config, &block)
                    .repair_packets((esi - k) as u32, 1)[0]
                    .data()
                    .to_vec()
            }
        };
        assert_eq!(sent.len(), 8);
        for (number, packet) in sent[6..].iter().enumerate() {
            let esi = k + number * per_packet;
            let id = match (scheme, id) {
                (..=4, _) => format!("{esi:08x} {sbl:04x}"),
                (_, "a") => format!("03e8 {sbl:04x} {esi:04x}"),
                _ => format!("03e8 {sbl:04x} {esi:06x}"),
            };
            assert_eq!(
                packet.payload(),
                [hex(&id), (esi..esi + per_packet).flat_map(symbol).collect()].concat(),
                "{properties}"
            );
            assert_eq!(packet.bytes[..2], [0x80, (number as u8) << 7 | 124]);
            assert_ne!(packet.ssrc(), media[0].ssrc());
        }
    }
}

#[test]
fn plain_raptor_at_25_and_5_repairs_every_single_loss_and_99_percent_of_double_ones() {
    let media = Media::new(2).take(25);
    let sizes = [101, 120, 148, 164, 212, 237, 297, 371, 450, 560, 680, 842, 1031, 1139, 1281]
        .map(|kmax| (5, kmax));
    for (scheme, kmax) in [(1, 0), (3, 0)].into_iter().chain(sizes) {
        let both = format!("scheme={scheme} kmax={kmax} symbol-size=256");
        let sent = Rig::new(&format!("raptorfecenc {both}")).run(&media);
        let fails = |lost: [usize; 2]| {
            let out =
                Rig::new(&format!("raptorfecdec {both}")).run(&Link::dropping(lost).carry(&sent));
            !PAIR.missing(&media, &out).is_empty()
        };
        assert!(!(0..30).any(|lost| fails([lost, lost])), "{both}");
        let failures =
            (0..30).flat_map(|a| (0..a).map(move |b| [a, b])).filter(|&lost| fails(lost)).count();
        assert!(failures <= 3, "{both}: {failures} of 435");
    }
}

#[test]
fn an_unfinished_block_gets_its_share_rounded_up() {
    for (count, repair) in [(1, 1), (5, 1), (6, 2), (24, 5), (26, 6)] {
        assert_eq!(Rig::new("raptorfecenc").run(&Media::new(3).take(count)).len(), count + repair);
    }
}

#[test]
fn every_small_block_repairs_any_single_loss() {
    for scheme in 1..=6 {
        for count in 1..25 {
            let media = Media::new(4).take(count);
            let sent = Rig::new(&format!("raptorfecenc scheme={scheme}")).run(&media);
            for lost in (0..count).filter(|_| count > 1) {
                let out = Rig::new(&format!("raptorfecdec scheme={scheme}"))
                    .run(&Link::dropping([lost]).carry(&sent));
                assert_eq!(
                    PAIR.missing(&media, &out),
                    [0usize; 0],
                    "scheme {scheme}, {count} packets"
                );
            }
        }
    }
}

#[test]
fn a_gap_closes_the_block_and_costs_nothing_else() {
    let mut media = Media::new(5).take(36);
    media.remove(10);
    let encoder = Rig::new("raptorfecenc");
    let sent = encoder.run(&media);
    assert_eq!(
        Vec::from_iter((0..sent.len()).filter(|&at| sent[at].pt() == 124)),
        [10, 11, 37, 38, 39, 40, 41]
    );
    assert_eq!(encoder.stat("unprotected"), 0);
}

#[test]
fn blocks_reach_the_limits_of_the_rfcs() {
    for (scheme, kmax, repair, burst) in
        [(6, 56_403, 40, 30), (2, 56_403, 700, 690), (1, 8192, 60, 30), (5, 1281, 700, 650)]
    {
        let media = Media::new(6).with(|m| (m.sizes, m.spacing) = ((8, 17), MS / 1000)).take(kmax);
        let both = format!("scheme={scheme} kmax={kmax} symbol-size=32");
        let sent = Rig::new(&format!(
            "raptorfecenc {both} protected-packets={kmax} repair-packets={repair}"
        ))
        .run(&media);
        assert_eq!(sent.len(), kmax + repair);
        let out = Rig::new(&format!("raptorfecdec {both}"))
            .run(&Link::dropping(500..500 + burst).carry(&sent));
        assert!(PAIR.trace(&media, &out).into_iter().eq(0..kmax), "{both}: {} came out", out.len());
    }
}

#[test]
fn the_decoder_takes_the_rfcs_example_of_kmax_8192() {
    let media = Media::new(7).with(|m| m.sizes = (100, 100)).take(10);
    let mut block: Vec<u8> = media
        .iter()
        .flat_map(|packet| [&[0, 0, 100], &packet.bytes[..], &[0; 13]].concat())
        .collect();
    block.resize(8192 * 128, 0);
    let config = raptorq::ObjectTransmissionInformation::new(0, 128, 1, 1, 1);
    let symbol =
        raptorq::SourceBlockEncoder::new(0, &config, &block).repair_packets(0, 1).remove(0);
    let repair =
        Packet::new([hex("03e8 000a 2000"), symbol.data().to_vec()].concat(), media[9].time)
            .on("fec_0");
    let decoder =
        Rig::with_pads("raptorfecdec kmax=8192 symbol-size=128 repair-rtp=false", &["fec_0"]);
    assert_eq!(
        decoder.run(&[&media[..4], &media[5..], &[repair]].concat())[4].bytes,
        media[4].bytes
    );
}

#[test]
fn datagrams_of_several_flows_share_a_block_and_leave_on_their_own_pads() {
    for both in [
        "scheme=1",
        "scheme=2 symbol-size=2 kmax=20000",
        "scheme=3 symbol-size=128",
        "scheme=4 symbol-size=0",
    ] {
        let (mut rng, pads) = (Rng(8), ["_1", "_200"]);
        let datagram = |at: u64| {
            Packet::new(rng.bytes(at as usize % 90 + 1), Some(at * MS))
                .on(["", "_1", "_200"][at as usize % 3])
        };
        let media: Vec<_> = (0..300).map(datagram).collect();
        let sent = Rig::with_pads(&format!("raptorfecenc {both}"), &pads).run(&media);
        assert!(sent.len() >= 360);
        let decoder = Rig::with_pads(&format!("raptorfecdec {both}"), &pads);
        let out = decoder.run(&Link::dropping((0..360).step_by(31)).carry(&sent));
        for pad in ["", "_1", "_200"] {
            let of = |packets: &[Packet]| {
                packets.iter().filter(|p| p.pad == pad).map(|p| p.bytes.clone()).collect::<Vec<_>>()
            };
            assert!(of(&out) == of(&media), "{both}, flow '{pad}'");
            assert_eq!(decoder.events(pad).last().unwrap().type_(), gst::EventType::Eos);
        }
    }
}

#[test]
fn a_packet_too_large_for_its_block_passes_unprotected() {
    for both in ["scheme=6 kmax=26", "scheme=2 kmax=26"] {
        let mut sender = Media::new(9);
        let mut media = sender.take(30);
        media.push(sender.clone().with(|m| m.sizes = (40_000, 40_000)).packet());
        sender.seq += 1;
        media.extend(sender.take(30));
        let encoder = Rig::new(&format!("raptorfecenc {both}"));
        let out = Rig::new(&format!("raptorfecdec {both}"))
            .run(&PAIR.lose(&encoder.run(&media), [28, 33]));
        assert!(PAIR.missing(&media, &out).is_empty());
        assert_eq!((encoder.stat("unprotected"), encoder.warnings().len()), (1, 1));
    }
}

#[test]
fn pacing_spreads_the_repair_packets_over_the_rest_of_the_window() {
    let media = Media::new(10).take(300);
    let sent = Rig::new("raptorfecenc pacing=true").run(&media);
    let first_block =
        sent.iter().filter(|packet| packet.pt() == 124 && packet.bytes[12..14] == [3, 0xe8]);
    assert!(first_block.map(|packet| packet.time.unwrap() / MS).eq([24, 55, 86, 117, 148]));
    assert!(sent.is_sorted_by_key(|packet| packet.time));
    PAIR.expect_all(&media, &PAIR.lose(&sent, 100..105));
}

#[test]
fn caps_on_the_repair_pad_configure_the_decoder() {
    for properties in [
        "scheme=5 kmax=148 symbol-size=96",
        "scheme=4 kmax=101 payload-id=b repair-rtp=false",
        "compat=gst-raptorq",
    ] {
        let (media, encoder) = (
            Media::new(11).take(100),
            Rig::with_pads(&format!("raptorfecenc {properties}"), &["fec_0"]),
        );
        let arrived = PAIR.lose(&encoder.run(&media), [3, 60]);
        let decoder = Rig::with_pads("raptorfecdec", &["fec_0"]);
        decoder
            .input("fec_0")
            .push_event(gst::event::Caps::new(&encoder.outputs["fec_0"].current_caps().unwrap()));
        assert!(PAIR.missing(&media, &decoder.run(&arrived)).is_empty(), "{properties}");
    }
}

#[test]
fn schemes_1_to_4_report_an_rtp_gap_that_they_give_up() {
    let (media, decoder) = (Media::new(12).take(100), Rig::new("raptorfecdec scheme=2"));
    decoder.run(&PAIR.lose(&Rig::new("raptorfecenc scheme=2").run(&media), 30..38));
    assert_eq!(decoder.losses(), Vec::from_iter((1030..1038).map(|seq| (seq, false))));
    assert_eq!(decoder.stat("unrecovered"), 8);
}

/// Found by the `raptor_decoder` fuzz target: it asked to be woken once a window for ever.
#[test]
fn a_decoder_that_has_only_seen_strays_needs_no_waking() {
    use gstrtpfec::codec::{Arrival, Config, Endpoint, InputPad, Scheme, raptor};
    let config = raptor::DecoderConfig {
        parameters: raptor::Parameters::new(2),
        pts: Default::default(),
        ordered: true,
        extensions: Default::default(),
    };
    let mut decoder = Endpoint::new(Config::new(Scheme::RaptorDecoder(config), MS));
    decoder.handle_packet(vec![1], Arrival::new(InputPad::Media(0), Some(0)));
    assert_eq!(decoder.next_timeout(), None);
}

#[test]
fn a_stronger_repair_flow_that_joins_in_mid_stream_helps() {
    let media = Media::new(9).take(1000);
    let flow = |properties: &str, pad| {
        let sent = Rig::with_pads(&format!("raptorfecenc {properties}"), &["fec_0"]).run(&media);
        let repair = sent.into_iter().filter(|packet| packet.pad == "fec_0");
        repair.map(|packet| packet.on(pad)).collect::<Vec<_>>()
    };
    let weak = flow("protected-packets=5 repair-packets=1", "fec_0");
    let mut strong = flow("protected-packets=25 repair-packets=3 ssrc=5", "fec_1");
    strong.retain(|packet| packet.time > Some(500 * MS));
    let arrived = Link::dropping([620, 621, 622]).carry(&media);
    let mut packets = [arrived, weak, strong].concat();
    packets.sort_by_key(|packet| packet.time);

    let decoder = Rig::with_pads("raptorfecdec ordered=false", &["fec_0", "fec_1"]);
    let out = decoder.run(&packets);
    assert_eq!(PAIR.trace(&media, &out).len(), 1000);
    assert_eq!(decoder.warnings(), [""; 0]);
}
