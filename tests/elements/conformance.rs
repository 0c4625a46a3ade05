//! Rules of the four texts that no other test shows. tests/conformance.md lists them all.

use std::collections::{BTreeMap, BTreeSet};

use gst::glib;
use gst::prelude::*;

use crate::pairs::{PAIRS, Pair, every};
use crate::support::media::{MS, hex, rtp};
use crate::support::{Link, Media, Packet, Rig};

const FLEXFEC: &Pair = &PAIRS[0];

fn repair(sent: &[Packet], pt: u8) -> Vec<&Packet> {
    sent.iter().filter(|packet| packet.pt() == pt).collect()
}

fn timestamp(packet: &Packet) -> u32 {
    u32::from_be_bytes(packet.bytes[4..8].try_into().unwrap())
}

fn with_sdp(decoder: &str, pads: &[&'static str], sdp: &str) -> Rig {
    let rig = Rig::prepare(decoder, pads);
    rig.element.set_property("sdp", sdp);
    rig.started()
}

fn has_own_flow(pair: &Pair) -> bool {
    !pair.has("carriage") && !pair.has("repair-rtp=false")
}

#[test]
fn every_test_that_the_page_names_exists() {
    let sources = |folder: &str| {
        let files = std::fs::read_dir(format!("{}/{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        files
            .filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok())
            .collect::<String>()
    };
    let all = ["tests/elements", "tests/elements/scenarios"].map(sources).concat();
    let rows = include_str!("../conformance.md")
        .lines()
        .filter(|line| line.starts_with("| ") && !line.starts_with("| Section"));
    for row in rows {
        let shown = row.trim_end_matches(" |").rsplit_once(" | ").unwrap().1;
        let tests: Vec<_> = shown
            .split('`')
            .skip(1)
            .step_by(2)
            .filter(|name| name.contains('_') && !name.contains(['=', '%']))
            .collect();
        assert!(tests.iter().all(|name| all.contains(&format!("fn {name}("))), "{row}");
        assert!(!tests.is_empty(), "{row}");
    }
}

#[test]
fn a_repair_flow_counts_up_by_one_and_its_timestamps_never_go_back() {
    every(|pair| {
        // B-frames.
        let (mut sender, mut media) = (Media::new(1), Vec::new());
        for frame in (0..40).flat_map(|group| [3, 1, 2].map(|place| 3 * group + place)) {
            sender.timestamp = 3000 * frame;
            media.extend(sender.take(5));
        }
        let mut flows = BTreeMap::<_, Vec<_>>::new();
        for packet in pair
            .encode(&media)
            .into_iter()
            .filter(|packet| has_own_flow(pair) && pair.is_repair(packet))
        {
            flows.entry((packet.pad, packet.ssrc())).or_default().push(packet);
        }
        assert_eq!(flows.is_empty(), !has_own_flow(pair));
        for two in flows.values().flat_map(|flow| flow.windows(2)) {
            assert!(
                two[0].seq().wrapping_add(1) == two[1].seq()
                    && timestamp(&two[0]) <= timestamp(&two[1])
            );
        }
    });
}

#[test]
fn the_first_number_of_a_repair_flow_varies_with_the_medias() {
    every(|pair| {
        let first = |seq| {
            let sent = pair.encode(&Media::new(2).with(|m| m.seq = seq).take(60));
            sent.iter().find(|packet| pair.is_repair(packet)).map(Packet::seq)
        };
        assert!(!has_own_flow(pair) || BTreeSet::from([5, 1000, 40_000].map(first)).len() == 3);
    });
}

#[test]
fn encoders_in_a_row_never_use_one_ssrc_and_number_twice() {
    for chain in [
        "flexfecenc top=row pt=110 ! flexfecenc",
        "rtpfecenc ! identity ! ulpfecenc ! raptorfecenc",
    ] {
        let sent = Rig::new(chain).run(&Media::new(3).take(200));
        let ids: BTreeSet<_> = sent.iter().map(|packet| (packet.ssrc(), packet.seq())).collect();
        assert!(ids.len() == sent.len() && sent.len() > 280, "{chain}");
    }
}

#[test]
fn a_repair_only_stream_comes_back_with_the_medias_ssrc() {
    let media = Media::new(4).take(41);
    let scheme_2 = "ulpfecenc format=rfc2733 send-media=false masks=2:0+1,0+2,0+1+2";
    // As the RFC has it, with the media's SSRC; and as the encoder sends it on src.
    let plain = Rig::with_pads(scheme_2, &["fec_0"]).run(&media);
    let renumber = |(seq, mut packet): (u16, Packet)| {
        packet.bytes[2..4].copy_from_slice(&seq.to_be_bytes());
        packet.on("")
    };
    let plain = (20_000..).zip(plain).map(renumber).collect();
    for sent in [plain, Rig::new(scheme_2).run(&media)] {
        for caps in ["application/x-rtp", "application/x-rtp, ssrc=(uint)287454020"] {
            let out = Rig::new("ulpfecdec format=rfc2733").caps(caps).run(&sent);
            assert!(FLEXFEC.trace(&media, &out).into_iter().eq(0..41), "{caps}");
        }
    }
    // The first packet of an ordinary stream is lost, and its repair packet comes before all else.
    let sent = Rig::new("ulpfecenc format=rfc2733 top=row l=1").run(&media);
    assert!(
        FLEXFEC.missing(&media, &Rig::new("ulpfecdec format=rfc2733").run(&sent[1..])).is_empty()
    );
}

/// Audio in RED 121, each packet with a secondary encoding of the one `distance` before.
fn red_audio(distance: u16) -> Vec<Packet> {
    let packet = |seq: u16| {
        let mut payload = Vec::new();
        if seq >= distance {
            payload.extend((0x85 << 24 | u32::from(160 * distance) << 10 | 2u32).to_be_bytes());
        }
        payload.push(0);
        payload.extend(seq.checked_sub(distance).into_iter().flat_map(u16::to_be_bytes));
        payload.extend([seq as u8; 160]);
        Packet::new(
            rtp(1, seq, 160 * u32::from(seq), (121, false), &payload),
            Some(u64::from(seq) * 20 * MS),
        )
    };
    (0..100).map(packet).collect()
}

#[test]
fn a_redundant_block_stands_in_for_a_packet_that_stays_lost() {
    let both = "format=rfc2733 carriage=red red-pt=121 pt=100";
    for (distance, with_fec, ordered) in
        [(1, true, true), (2, true, false), (1, false, true), (2, false, false)]
    {
        let mut sent = red_audio(distance);
        if with_fec {
            sent = Rig::new(&format!("ulpfecenc {both} top=row l=4")).run(&sent);
            // One RED packet, with the secondary, the FEC and the primary.
            assert_eq!([12, 16, 20].map(|at| sent[8].bytes[at]), [0x85, 0x80 | 100, 0]);
        }
        let decoder = Rig::new(&format!("ulpfecdec {both} ordered={ordered}"));
        // Two in one group, which its FEC cannot give; and one that it can.
        let mut out = decoder.run(
            &Link::dropping([41, 42 + usize::from(distance == 1), 70])
                .carry(&sent)
                .into_iter()
                .collect::<Vec<_>>(),
        );
        assert!(!ordered || out.is_sorted_by_key(Packet::seq));
        out.sort_by_key(Packet::seq);
        assert!(out.iter().map(Packet::seq).eq(0..100), "{distance}, {with_fec}");
        assert_eq!(out[41].bytes, rtp(1, 41, 41 * 160, (5, false), &[0, 41]));
        assert_eq!(out[70].pt(), if with_fec { 0 } else { 5 });
        assert_eq!(
            [decoder.stat("substituted"), decoder.stat("unrecovered")],
            [if with_fec { 2 } else { 3 }, 0]
        );
    }
}

#[test]
fn red_needs_no_fmtp() {
    let media = Media::new(5).with(|m| (m.pt, m.frame) = (0, 1000)).take(40);
    let sent =
        Rig::new("ulpfecenc format=rfc2733 carriage=red red-pt=121 pt=100 top=row").run(&media);
    let sdp = "m=audio 9 RTP/AVP 121 0 100\na=rtpmap:121 red/8000/1\na=rtpmap:100 parityfec/8000\n";
    assert!(
        FLEXFEC
            .missing(
                &media,
                &with_sdp("ulpfecdec", &[], sdp).run(&Link::dropping([7]).carry(&sent))
            )
            .is_empty()
    );
}

#[test]
fn under_a_rate_the_levels_keep_their_bytes_and_each_protects_a_packet_once() {
    let media = Media::new(6).with(|m| (m.frame, m.sizes) = (24, (300, 300))).take(240);
    for (shape, length) in [("levels=70:2,90:4", 70), ("levels=70:3,20:6,*:12", 70), ("", 300)] {
        for rate in ["percentage=25", "percentage=100", "adaptive=true packet-loss=8"] {
            let sent =
                Rig::with_pads(&format!("ulpfecenc format=ulp-00 {shape} {rate}"), &["fec_0"])
                    .run(&media);
            let mut covered = Vec::new();
            for bytes in repair(&sent, 122).iter().map(|packet| &packet.bytes) {
                assert_eq!(u16::from_be_bytes([bytes[24], bytes[25]]), length, "{shape} {rate}");
                let (base, mask) = (
                    u16::from_be_bytes([bytes[12], bytes[13]]),
                    u32::from_be_bytes([0, bytes[17], bytes[18], bytes[19]]),
                );
                covered.extend((0..24).filter(|bit| mask >> bit & 1 != 0).map(|bit| base + bit));
            }
            covered.sort_unstable();
            assert!(covered.into_iter().eq(1000..1240), "{shape} {rate}");

            let decoder = Rig::with_pads("ulpfecdec format=ulp-00 partial=true", &["fec_0"]);
            let out = decoder.run(&FLEXFEC.lose(&sent, [100]));
            let reach = if shape.ends_with("90:4") { 12 + 160 } else { 312 };
            assert_eq!(out[100].bytes, media[100].bytes[..reach], "{shape} {rate}");
        }
    }
}

#[test]
fn rows_and_columns_out_of_band_under_one_payload_type_or_two() {
    let media = Media::new(7).with(|m| m.ornate = true).take(500);
    let encoder = Rig::new(
        "flexfecenc format=draft-02 signalling=out-of-band top=2d l=5 d=10 pt=110 row-pt=111",
    );
    // One loss, two in a row, and two in a column.
    let two = FLEXFEC.lose(&encoder.run(&media), []);
    let lose = |sent: &[Packet]| {
        let mut arrived = sent.to_vec();
        arrived.retain(|packet| {
            packet.pt() != 96 || ![17, 61, 62, 122, 132].contains(&(packet.seq() - 1000))
        });
        arrived
    };
    let line = |pt, top| {
        format!(
            "a=rtpmap:{pt} flexfec/90000\na=fmtp:{pt} L=5; D=10; ToP={top}; repair-window=200000\n"
        )
    };
    let own: String = encoder.element.property("sdp");
    assert!(
        own.contains("a=rtpmap:111 flexfec/") && own.contains("a=fmtp:111 L=5; D=10; ToP=1"),
        "{own}"
    );
    for sdp in [own, line(110, 0) + &line(111, 1), line(111, 1) + &line(110, 0)] {
        assert!(
            FLEXFEC.missing(&media, &with_sdp("flexfecdec", &[], &sdp).run(&lose(&two))).is_empty(),
            "{sdp}"
        );
    }
    let mut one = two;
    one.iter_mut().filter(|packet| packet.pt() == 111).for_each(|packet| packet.bytes[1] = 110);
    let decoder = with_sdp("flexfecdec", &[], &line(110, 2));
    assert_eq!(
        (FLEXFEC.missing(&media, &decoder.run(&lose(&one))), decoder.warnings()),
        (vec![], vec![])
    );
    for seed in 0..20 {
        FLEXFEC.trace(
            &media,
            &with_sdp("flexfecdec", &[], &line(110, 2))
                .run(&Link::lossy(seed, 0.15, 2.0).carry(&one)),
        );
    }
}

#[test]
fn the_numbering_of_the_drafts_words() {
    let media = Media::new(8).take(12);
    for (shape, group) in [
        ("top=row l=4", "03e8 f000"),
        ("top=row l=4 signalling=offsets", "03e8 03 00"),
        ("l=4 d=3 signalling=offsets", "03e8 04 02"),
    ] {
        let both = "format=draft-02 numbering=draft-text";
        let sent = Rig::new(&format!("flexfecenc {both} {shape}")).run(&media);
        assert_eq!(repair(&sent, 123)[0].bytes[28..32], hex(group), "{shape}");
        for lost in 0..12 {
            assert!(
                FLEXFEC
                    .missing(
                        &media,
                        &Rig::new(&format!("flexfecdec {both}")).run(&FLEXFEC.lose(&sent, [lost]))
                    )
                    .is_empty()
            );
        }
    }
}

#[test]
fn a_count_of_no_ssrcs_is_ignored_and_the_reserved_bits_are_too() {
    let media = Media::new(9).take(5);
    let sent = FLEXFEC.lose(&Rig::new("flexfecenc format=draft-02 top=row").run(&media), [2]);
    assert_eq!((sent[4].bytes[1], &sent[4].bytes[20..24]), (123, &[1, 0, 0, 0][..]));
    for (word, expected) in [([0, 0, 0, 0], 4), ([1, 0xab, 0xcd, 0xef], 5)] {
        let mut arrived = sent.clone();
        arrived[4].bytes[20..24].copy_from_slice(&word);
        ["flexfecdec", "flexfecdec format=draft-02"]
            .iter()
            .for_each(|decoder| assert_eq!(Rig::new(decoder).run(&arrived).len(), expected));
    }
}

#[test]
fn rfc_8627_with_no_csrc_list_is_repaired_if_there_is_one_stream() {
    let media = Media::new(10).take(200);
    for shape in ["top=row", "signalling=offsets"] {
        let mut sent =
            FLEXFEC.lose(&Rig::new(&format!("flexfecenc ssrc=77 {shape}")).run(&media), [2, 101]);
        for packet in sent.iter_mut().filter(|packet| packet.pt() == 123) {
            packet.bytes[0] = 0x80;
            packet.bytes.drain(12..16);
        }
        FLEXFEC.expect_all(&media, &sent);
    }
}

#[test]
fn a_flow_id_that_is_told_is_used_and_one_that_is_not_gives_no_wrong_packet() {
    for (scheme, id, seed) in (0..40).map(|seed| (5 + seed % 2, 1 + 37 * seed % 255, seed)) {
        let both = format!("scheme={scheme} kmax=101 symbol-size=32");
        let (media, encoder) = (
            Media::new(seed).take(20),
            Rig::new(&format!(
                "raptorfecenc {both} flow-id={id} protected-packets=5 repair-packets={}",
                1 + seed % 3
            )),
        );
        let sent = FLEXFEC.lose(&encoder.run(&media), [seed as usize % 5]);
        let (told, untold) = (
            with_sdp("raptorfecdec", &[], &encoder.element.property::<String>("sdp")),
            Rig::new(&format!("raptorfecdec {both}")),
        );
        assert_eq!(told.element.property::<u32>("flow-id"), id as u32);
        let (right, wrong) = (
            FLEXFEC.missing(&media, &told.run(&sent)),
            FLEXFEC.missing(&media, &untold.run(&sent)),
        );
        assert!(right.is_empty() || scheme == 5, "seed {seed}");
        assert!(
            wrong.len() == 1
                && told.warnings().is_empty()
                && untold.warnings()[0].contains("flow-id"),
            "seed {seed}"
        );
    }
}

#[test]
fn the_fssi_octets_go_from_an_encoder_to_a_decoder() {
    for (settings, octets) in [
        ("symbol-size=128 kmax=8192", "0080 2000"),
        ("symbol-size=256 kmax=26 payload-id=b", "0100 001a 80"),
    ] {
        let (media, encoder) = (
            Media::new(11).take(20),
            Rig::new(&format!("raptorfecenc {settings} protected-packets=10")),
        );
        let fssi: glib::Bytes = encoder.element.property("fssi");
        assert_eq!(*fssi, hex(octets));
        let decoder = Rig::prepare("raptorfecdec", &[]);
        decoder.element.set_property("fssi", &fssi);
        assert!(
            FLEXFEC
                .missing(
                    &media,
                    &decoder.started().run(&Link::dropping([3]).carry(&encoder.run(&media)))
                )
                .is_empty()
        );
    }
    let decoder = Rig::new("raptorfecdec");
    decoder.element.set_property("fssi", glib::Bytes::from_static(&[1, 2, 3]));
    assert!(decoder.warnings()[0].contains("4 or 5 octets"));
}

#[test]
fn schemes_1_to_4_name_their_source_flows() {
    let sdp: String = Rig::with_pads("raptorfecenc scheme=2", &["_3"]).element.property("sdp");
    assert!(sdp.starts_with("a=fec-source-flow: id=0\r\na=fec-source-flow: id=3\r\n"), "{sdp}");
}

#[test]
fn a_window_of_ten_seconds_is_a_placeholder_only_in_flexfec() {
    for (decoder, encoding, expected) in [
        ("flexfecdec", "flexfec-03", 200),
        ("ulpfecdec", "ulpfec", 10_000),
        ("raptorfecdec", "raptorfec", 10_000),
    ] {
        let rig = with_sdp(
            decoder,
            &[],
            &format!("a=rtpmap:99 {encoding}/90000\na=fmtp:99 repair-window=10000000"),
        );
        assert_eq!(rig.element.property::<u32>("repair-window"), expected);
    }
}
