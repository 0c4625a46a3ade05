//! What only `ulpfecenc` and `ulpfecdec` do.

use crate::pairs::{PAIRS, Pair};
use crate::support::media::MS;
use crate::support::{Link, Media, Packet, Rig};

const PAIR: &Pair = &PAIRS[6];
const SHARED: &str = "carriage=shared-sequence";

#[test]
fn rfc_2733_schemes_1_and_3_repair_bursts_of_two_and_three() {
    for (masks, burst) in [("1:0+1", 2), ("4:0+1+2,0+2+3,0+1+3", 3)] {
        let media = Media::new(1).take(40);
        let sent = Rig::new(&format!("ulpfecenc format=rfc2733 masks={masks}")).run(&media);
        // The last three of a block leave only sums of two, which determine none of them.
        for first in (4..30).filter(|first| burst == 2 || first % 4 != 1) {
            let out =
                Rig::new("ulpfecdec format=rfc2733").run(&PAIR.lose(&sent, first..first + burst));
            assert!(PAIR.missing(&media, &out).is_empty(), "{masks} from {first}");
        }
    }
}

#[test]
fn rfc_2733_scheme_2_sends_no_media_and_survives_any_single_loss() {
    for (format, pads) in [("rfc2733", &[][..]), ("rfc2733", &["fec_0"]), ("rfc5109", &[])] {
        let media = Media::new(2).take(600);
        let sent = Rig::with_pads(
            &format!("ulpfecenc format={format} masks=2:0+1,0+2,0+1+2 send-media=false"),
            pads,
        )
        .run(&media);
        assert!(sent.iter().all(|packet| packet.pt() == 122));
        for lost in [usize::MAX, 3, 4, 5, 400, 401, 402] {
            let decoder = Rig::with_pads(&format!("ulpfecdec format={format}"), pads);
            let mut out = decoder.feed(&Link::dropping([lost]).carry(&sent));
            assert!(out.len() > 590, "repair packets alone move time on");
            out.extend(decoder.run(&[]));
            assert!(PAIR.trace(&media, &out).into_iter().eq(0..600), "{format}, {lost} lost");
        }
    }
}

#[test]
fn rfc_2733_in_red_protects_the_payload_alone() {
    let (media, both) = (
        Media::new(3).with(|m| m.ornate = true).take(31),
        "format=rfc2733 carriage=red red-pt=118",
    );
    let sent = Rig::new(&format!("ulpfecenc {both} top=row")).run(&media);
    for lost in 0..30 {
        let out = Rig::new(&format!("ulpfecdec {both}")).run(&Link::dropping([lost]).carry(&sent));
        let bare = [&[0x80, 96], &media[lost].bytes[2..12], media[lost].payload()].concat();
        assert_eq!(out[lost].bytes, bare);
        assert!(
            out.iter().zip(&media).enumerate().all(|(at, (out, sent))| at == lost || out == sent)
        );
    }
}

#[test]
fn levels_come_back_one_by_one() {
    let media = Media::new(4).with(|m| m.sizes = (300, 400)).take(48);
    let sent = Rig::new("ulpfecenc levels=20:2,30:6,100:24,*:48").run(&media);
    for (lost, reach) in [(&[5][..], usize::MAX), (&[5, 30], 150), (&[5, 7], 50), (&[5, 3], 20)] {
        let decoder = Rig::new("ulpfecdec partial=true");
        let out = decoder.run(&PAIR.lose(&sent, lost.iter().copied()));
        for &at in lost {
            assert_eq!(
                out[at].bytes,
                media[at].bytes[..reach.saturating_add(12).min(media[at].bytes.len())]
            );
            assert_eq!(out[at].flags.contains(gst::BufferFlags::CORRUPTED), reach != usize::MAX);
        }
        assert_eq!(decoder.losses(), []);
    }
}

#[test]
fn a_short_packet_that_level_0_completes_frees_level_1_for_another() {
    let mut sender = Media::new(5).with(|m| m.sizes = (10, 20));
    let mut media = sender.take(2);
    sender.sizes = (300, 400);
    media.extend(sender.take(2));
    let sent = Rig::new("ulpfecenc levels=20:2,*:4").run(&media);
    PAIR.expect_all(&media, &PAIR.lose(&sent, [0, 3]));
}

#[test]
fn an_unfinished_block_still_sends_its_higher_levels() {
    for count in 1..8 {
        let media = Media::new(6).with(|m| m.sizes = (300, 400)).take(count);
        let sent = Rig::new("ulpfecenc levels=20:2,30:4,*:8").run(&media);
        (0..count).for_each(|lost| PAIR.expect_all(&media, &PAIR.lose(&sent, [lost])));
    }
}

#[test]
fn a_packet_longer_than_its_protection_is_never_emitted_as_whole() {
    let media = Media::new(7).with(|m| m.sizes = (20, 120)).take(400);
    let sent = Rig::new("ulpfecenc levels=70:4").run(&media);
    let missing =
        PAIR.missing(&media, &Rig::new("ulpfecdec").run(&PAIR.lose(&sent, (0..400).step_by(5))));
    assert_eq!(
        missing,
        Vec::from_iter((0..400).step_by(5).filter(|&at| media[at].bytes.len() > 82))
    );
}

#[test]
fn two_sequence_spaces_never_share_an_ssrc_on_one_pad() {
    let media = Media::new(8).take(25);
    let repair_ssrc = |properties: &str, pads| {
        Rig::with_pads(&format!("ulpfecenc {properties}"), pads).run(&media)[25].ssrc()
    };
    for format in ["rfc5109", "ulp-00", "rfc2733", "smpte2022-1", "rfc6015"] {
        assert_ne!(repair_ssrc(&format!("format={format}"), &[]), media[0].ssrc());
    }
    assert_ne!(repair_ssrc(&format!("ssrc={}", media[0].ssrc()), &[]), media[0].ssrc());
    assert_eq!(repair_ssrc("", &["fec_0"]), media[0].ssrc());
    assert_eq!(repair_ssrc("format=smpte2022-1", &["fec_0"]), 0);
    assert_eq!(repair_ssrc("ssrc=7", &[]), 7);
    PAIR.expect_all(&media, &PAIR.lose(&Rig::new("ulpfecenc ssrc=7").run(&media), [3]));
}

#[test]
fn shared_numbers_are_closed_up_or_kept() {
    let media = Media::new(9).take(15);
    let sent = Rig::new(&format!("ulpfecenc {SHARED} top=row")).run(&media);
    assert!(
        sent.iter().map(Packet::seq).eq(1000..1018)
            && sent.iter().all(|packet| packet.ssrc() == media[0].ssrc())
    );
    let numbers = |more| {
        Rig::new(&format!("ulpfecdec {SHARED} {more}"))
            .run(&sent)
            .iter()
            .map(Packet::seq)
            .collect::<Vec<_>>()
    };
    assert_eq!(numbers(""), Vec::from_iter(1000..1015));
    assert_eq!(
        numbers("renumber=false"),
        Vec::from_iter((1000..1017).filter(|seq| ![1005, 1011].contains(seq)))
    );
    assert_eq!(numbers("ordered=false"), numbers("renumber=false"));
}

#[test]
fn a_missing_shared_number_is_reported_as_what_the_masks_show() {
    let sent = Rig::new(&format!("ulpfecenc {SHARED} top=row")).run(&Media::new(10).take(30));
    let losses = |lost: &[usize]| {
        let decoder = Rig::new(&format!("ulpfecdec {SHARED}"));
        decoder.run(&Link::dropping(lost.iter().copied()).carry(&sent));
        decoder.losses()
    };
    assert_eq!(losses(&[11]), [], "a repair packet");
    assert_eq!(losses(&[7, 8]), [(1006, false), (1007, false)], "two that a mask names");
    assert_eq!(
        losses(&[10, 11]),
        [(1009, true), (1010, true)],
        "the last of a group and its repair"
    );
    assert_eq!(losses(&[8, 11]), [(1007, true)], "one of a group and its repair");
}

#[test]
fn in_red_no_repair_packet_splits_a_frame() {
    let media = Media::new(11).with(|m| m.frame = 12).take(60);
    let sent = Rig::new(&format!("ulpfecenc {SHARED} red-pt=118 top=row")).run(&media);
    assert!(sent.iter().all(|packet| packet.pt() == 118));
    let splits = |two: &[Packet]| {
        two[1].payload()[0] == 122 && two[0].payload()[0] == 96 && two[0].bytes[1] < 128
    };
    assert!(!sent[14..].windows(2).any(splits));
}

#[test]
fn broadcast_columns_are_spread_over_the_next_matrix() {
    let encoder =
        Rig::with_pads("ulpfecenc format=smpte2022-1 top=2d l=4 d=3", &["fec_0", "fec_1"]);
    let sent = encoder.run(&Media::new(12).take(26));
    let route: String =
        sent.iter().map(|packet| packet.pad.chars().last().unwrap_or('.')).collect();
    assert_eq!(route, "....1....1....10...0.1..0..1.0...10..000");
    assert_eq!(encoder.stat("unprotected"), 2, "a matrix is never closed early");
}

#[test]
fn the_decoder_warns_if_its_window_is_too_short_for_the_matrix() {
    let media = Media::new(13).with(|m| m.spacing = 2 * MS).take(500);
    let sent = Rig::new("ulpfecenc format=rfc6015 l=10 d=10").run(&media);
    for (window, warnings) in [(200, 1), (400, 0)] {
        let decoder = Rig::new(&format!("ulpfecdec format=rfc6015 repair-window={window}"));
        assert_eq!(decoder.run(&sent), media);
        assert_eq!(
            decoder
                .warnings()
                .iter()
                .filter(|warning| warning.contains("raise repair-window"))
                .count(),
            warnings
        );
    }
}

#[test]
fn shared_numbers_go_on_after_a_long_silence_and_a_flush() {
    let (mut sender, encoder) = (Media::new(14), Rig::new(&format!("ulpfecenc {SHARED} top=row")));
    let mut sent = encoder.feed(&sender.take(10));
    sender.pause(60_000 * MS);
    sent.extend(encoder.feed(&sender.take(10)));
    encoder.flush();
    sent.extend(encoder.feed(&sender.take(10)));
    assert!(sent.iter().map(Packet::seq).eq(1000..1036));
}
