//! The worked examples of the specifications, bit for bit, with their known errata corrected.

use crate::support::media::{hex, rtp};
use crate::support::{Link, Packet, Rig, Rng};

/// Packets A to E of RFC 5109 section 10 and the ULP draft's section 9. The texts leave the payloads
/// open.
fn sources() -> Vec<Packet> {
    let fields = [
        (3, (11, true), 200),
        (5, (18, false), 140),
        (7, (11, true), 100),
        (9, (18, false), 340),
        (11, (11, false), 160),
    ];
    let packet = |(seq, (timestamp, pt, size))| {
        Packet::new(rtp(2, seq, timestamp, pt, &Rng(seq.into()).bytes(size)), None)
    };
    (8..).zip(fields).map(packet).collect()
}

fn xor(packets: &[Packet], bytes: std::ops::Range<usize>) -> Vec<u8> {
    bytes
        .map(|at| {
            packets.iter().fold(0, |sum, packet| sum ^ packet.bytes.get(12 + at).unwrap_or(&0))
        })
        .collect()
}

/// Checks the repair packets, and that each media packet, lost in turn, comes back as far as the
/// levels reach.
fn check(format: &str, shape: &str, media: &[Packet], expected: &[Vec<u8>], reach: usize) {
    let sent =
        Rig::with_pads(&format!("ulpfecenc pt=127 format={format} {shape}"), &["fec_0"]).run(media);
    let repair: Vec<_> = sent
        .iter()
        .filter(|packet| packet.pad == "fec_0")
        .map(|packet| packet.bytes.clone())
        .collect();
    assert_eq!(repair, expected, "{format} {shape}");

    for (lost, original) in sent.iter().enumerate().filter(|(_, packet)| packet.pad != "fec_0") {
        for more in ["partial=false", "partial=true", "partial=true ordered=false"] {
            let decoder =
                Rig::with_pads(&format!("ulpfecdec pt=127 format={format} {more}"), &["fec_0"]);
            let out = decoder.run(&Link::dropping([lost]).carry(&sent));
            let expected = match original.bytes.get(..12 + reach) {
                Some(head) if head.len() < original.bytes.len() => {
                    let cut = Packet {
                        flags: gst::BufferFlags::CORRUPTED,
                        ..Packet::new(head.to_vec(), None)
                    };
                    Some(cut).filter(|_| more != "partial=false")
                }
                _ => Some(original.clone()),
            };
            let back: Vec<_> =
                out.into_iter().filter(|packet| packet.seq() == original.seq()).collect();
            assert_eq!(back, Vec::from_iter(expected), "{format} {shape} {more}");
        }
    }
}

#[test]
fn rfc_2733_section_9() {
    let media = [rtp(2, 8, 3, (11, false), &[7; 10]), rtp(2, 9, 5, (18, true), &[9; 11])]
        .map(|bytes| Packet::new(bytes, None));
    let repair =
        [hex("80 ff 0001 00000005 00000002 0008 0001 19 000003 00000006"), xor(&media, 0..11)]
            .concat();
    check("rfc2733", "top=row l=2", &media, &[repair], 11);
}

#[test]
fn ulp_draft_section_9() {
    let media = &sources()[..4];
    let header = hex("80 7f 0001 00000009 00000002 0008 0174 80 00000f 00000008");
    check(
        "ulp-00",
        "levels=70:4",
        media,
        &[[header.clone(), hex("0046"), xor(media, 0..70)].concat()],
        70,
    );
    check(
        "ulp-00",
        "levels=*:4",
        media,
        &[[header, hex("0154"), xor(media, 0..340)].concat()],
        340,
    );
    let first = [
        hex("80 ff 0001 00000005 00000002 0008 0044 99 000003 00000006 0046"),
        xor(&media[..2], 0..70),
    ];
    let second = [
        hex("80 ff 0002 00000009 00000002 0008 0130 99 00000c 0000000e 0046"),
        xor(&media[2..], 0..70),
        hex("005a 00000f"),
        xor(media, 70..160),
    ];
    check("ulp-00", "levels=70:2,90:4", media, &[first.concat(), second.concat()], 160);
}

#[test]
fn rfc_5109_sections_10_1_and_10_2() {
    let media = &sources()[..4];
    let whole = [
        hex("80 7f 0001 00000009 00000002 00 00 0008 00000008 0174 0154 f000"),
        xor(media, 0..340),
    ]
    .concat();
    for shape in ["top=row l=4", "levels=340:4", "masks=4:0+1+2+3"] {
        check("rfc5109", shape, media, std::slice::from_ref(&whole), 340);
    }
    let first = [
        hex("80 7f 0001 00000005 00000002 00 99 0008 00000006 0044 0046 c000"),
        xor(&media[..2], 0..70),
    ];
    let second = [
        hex("80 7f 0002 00000009 00000002 00 99 0008 0000000e 0130 0046 3000"),
        xor(&media[2..], 0..70),
        hex("005a f000"),
        xor(media, 70..160),
    ];
    check("rfc5109", "levels=70:2,90:4", media, &[first.concat(), second.concat()], 160);
}

#[test]
fn rfc_5109_section_10_3() {
    let mut media = sources();
    media.iter_mut().for_each(|packet| packet.bytes[1] = packet.bytes[1] & 0x80 | 11);
    let both = "pt=127 carriage=red red-pt=100";
    let sent = Rig::new(&format!("ulpfecenc {both} top=row l=4")).run(&media);
    assert_eq!(
        sent[0].bytes,
        [hex("80 e4 0008 00000003 00000002 0b"), media[0].payload().to_vec()].concat()
    );
    let headers =
        hex("80 64 000c 0000000b 00000002 ff000162 0b 00 00 0008 00000008 0174 0154 f000");
    assert_eq!(
        sent[4].bytes,
        [headers, xor(&media[..4], 0..340), media[4].payload().to_vec()].concat()
    );
    for lost in 0..4 {
        assert_eq!(
            Rig::new(&format!("ulpfecdec {both}")).run(&Link::dropping([lost]).carry(&sent)),
            media
        );
    }
}

#[test]
fn three_packets_across_the_wrap_in_every_format() {
    let media = [
        "80 60 fffe 00001000 11223344 a1a2a3a4",
        "80 60 ffff 00001000 11223344 b1b2",
        "80 e0 0000 00002000 11223344 c1c2c3c4c5",
    ];
    let media = media.map(|text| Packet::new(hex(text), None));
    for (pair, format, marker, header) in [
        ("ulpfec", "rfc2733", true, "fffe 0003 60 000007 00002000"),
        ("ulpfec", "ulp-00", true, "fffe 0003 e0 000007 00002000 0005"),
        ("ulpfec", "rfc5109", false, "00 e0 fffe 00002000 0003 0005 e000"),
        ("ulpfec", "smpte2022-1", true, "fffe 0003 e0 000000 00002000 40 01 03 00"),
        ("flexfec", "draft-02", false, "00 e0 0003 00002000 01 000000 11223344 fffe f000"),
        ("flexfec", "draft-03", false, "00 e0 0003 00002000 01 000000 11223344 fffe f000"),
        (
            "flexfec",
            "draft-02 signalling=offsets",
            false,
            "80 e0 0003 00002000 01 000000 11223344 fffe 03 00",
        ),
        (
            "flexfec",
            "draft-03 signalling=offsets",
            false,
            "40 e0 0003 00002000 01 000000 11223344 fffe 03 00",
        ),
        ("flexfec", "rfc8627", false, "11223344 00 e0 0003 00002000 fffe 7000"),
        ("flexfec", "rfc8627 signalling=offsets", false, "11223344 40 e0 0003 00002000 fffe 03 00"),
    ] {
        let sent = Rig::new(&format!("{pair}enc top=row l=3 format={format}")).run(&media);
        assert_eq!(sent[3].bytes[12..], hex(&format!("{header} d1d26060c5")), "{format}");
        assert_eq!(sent[3].bytes[1] >> 7 == 1, marker, "{format}");
        let decoder = if pair == "ulpfec" {
            format!("ulpfecdec format={format}")
        } else {
            "flexfecdec".into()
        };
        for lost in 0..3 {
            assert_eq!(
                Rig::new(&decoder).run(&Link::dropping([lost]).carry(&sent)),
                media,
                "{format}"
            );
        }
    }
}

/// The FlexFEC draft's block of 4 by 3. Media is numbered from 1, and so are the rows.
fn left_missing(media_lost: &[u16], rows_lost: &[u16]) -> Vec<u16> {
    let media: Vec<_> = (1..=12)
        .map(|seq| Packet::new(rtp(1, seq, 0, (96, false), &Rng(seq.into()).bytes(50)), None))
        .collect();
    let pads = ["fec_0", "fec_1"];
    let mut sent = Rig::with_pads("flexfecenc l=4 d=3 top=2d", &pads).run(&media);
    let first_row = sent.iter().find(|packet| packet.pad == "fec_1").unwrap().seq();
    let mut row = first_row - 1;
    sent.retain(|packet| match packet.pad {
        "fec_0" => true,
        "fec_1" => {
            row += 1;
            !rows_lost.contains(&(row + 1 - first_row))
        }
        _ => !media_lost.contains(&packet.seq()),
    });
    let out = Rig::with_pads("flexfecdec", &pads).run(&sent);
    assert!(out.iter().all(|packet| media.contains(packet)));
    (1..=12).filter(|&seq| out.iter().all(|packet| packet.seq() != seq)).collect()
}

#[test]
fn flexfec_figure_16_is_recovered_and_figures_7_and_8_are_not() {
    assert_eq!(left_missing(&[1, 2, 10, 11], &[]), [0u16; 0]);
    assert_eq!(left_missing(&[2, 3, 10, 11], &[]), [2, 3, 10, 11]);
    assert_eq!(left_missing(&[3, 11], &[1, 3]), [3, 11]);
}
