//! How the elements are put together. `pipelines` has the same from `gst-launch-1.0`.

use gst::prelude::*;

use crate::pairs::{Pair, all, each};
use crate::support::media::{MS, rtp};
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig};

#[test]
fn no_helper_element_is_needed() {
    all(|pair| pair.expect_repair(&Media::new(1).take(600), (7..550).step_by(31)));
}

#[test]
fn no_timestamps_a_bytes_segment_and_bare_caps() {
    all(|pair| {
        let media = Media::new(2).with(|m| m.time = None).take(3000);
        let [mut encoder, mut decoder] = [pair.encoder(""), pair.decoder("")];
        for rig in [&mut encoder, &mut decoder] {
            rig.segment = gst::FormattedSegment::<gst::format::Bytes>::new().upcast();
        }
        let mut out = decoder.feed(&pair.lose(&encoder.run(&media), (0..2900).step_by(53)));
        assert!(out.len() > 2900, "counts bound the wait, yet {} came out", out.len());
        out.extend(decoder.run(&[]));
        assert!(pair.trace(&media, &out).into_iter().eq(0..3000));
        assert!(out.iter().all(|packet| packet.time.is_none()));
    });
}

#[test]
fn a_stream_with_no_fec_is_unchanged() {
    each(
        |pair| !pair.is_opaque(),
        |pair| {
            let (media, decoder) =
                (Media::new(3).with(|m| m.ornate = true).take(500), pair.decoder(""));
            assert_eq!(decoder.run(&media), media);
            assert_eq!(decoder.warnings(), [""; 0]);
        },
    );
}

/// With and without loss, and with packets of one size, whose sums look most like packets.
fn expect_mismatch(pair: &Pair, wrong: &str, cause: &str) {
    for (lost, sizes) in [(0..0, (20, 200)), (3..900, (20, 200)), (0..900, (100, 100))] {
        let media = Media::new(4).with(|m| m.sizes = sizes).take(1000);
        let (lost, decoder): (Vec<_>, _) = (lost.step_by(13).collect(), pair.decoder(wrong));
        let mut out = decoder.run(&pair.lose(&pair.encode(&media), lost.clone()));
        if cause == "set pt" {
            out.retain(|packet| !pair.is_repair(packet));
        }
        assert!(pair.missing(&media, &out).iter().all(|at| lost.contains(at)), "{wrong}");
        let warnings = decoder.warnings();
        assert!(
            warnings.len() == 1 && warnings[0].contains(cause),
            "{wrong}, {} lost: {warnings:?}",
            lost.len()
        );
    }
}

#[test]
fn a_decoder_set_to_the_wrong_format_passes_media_and_warns_once() {
    let ulp = ["rfc5109", "ulp-00", "rfc2733", "smpte2022-1"];
    each(
        |pair| pair.name == "ulpfec" && !pair.has("carriage"),
        |pair| {
            let is_right = |format: &str| match format {
                "rfc5109" => !pair.has("format"),
                "smpte2022-1" => pair.is_broadcast(),
                "rfc2733" => pair.has(format) || pair.is_broadcast(),
                _ => pair.has(format),
            };
            for format in ulp.into_iter().filter(|format| !is_right(format)) {
                expect_mismatch(pair, &format!("format={format}"), "format");
            }
        },
    );
    each(
        |pair| pair.name == "flexfec",
        |pair| {
            expect_mismatch(
                pair,
                if pair.has("draft") { "format=rfc8627" } else { "format=draft-03" },
                "format",
            );
        },
    );
    each(
        |pair| pair.has("draft-02") && pair.has("offsets"),
        |pair| expect_mismatch(pair, "format=draft-03", "format"),
    );
}

#[test]
fn a_decoder_set_to_the_wrong_payload_type_passes_media_and_warns_once() {
    let applies = |pair: &Pair| {
        pair.pads.is_empty() && !pair.has("carriage") && !pair.has("row-pt") && !pair.is_opaque()
    };
    each(applies, |pair| expect_mismatch(pair, "pt=100", "set pt"));
}

#[test]
fn a_decoder_set_to_the_wrong_symbol_size_passes_media_and_warns_once() {
    each(
        |pair| pair.is_raptor() && !pair.has("symbol-size"),
        |pair| {
            for size in [1000, 704, 352] {
                expect_mismatch(pair, &format!("symbol-size={size}"), "symbol-size");
            }
        },
    );
}

#[test]
fn a_decoder_set_to_the_wrong_kmax_passes_media_and_warns_once() {
    let padded = |pair: &Pair| {
        pair.is_raptor() && !["scheme=1", "scheme=2", "compat"].iter().any(|text| pair.has(text))
    };
    each(padded, |pair| {
        let sizes =
            if pair.has("scheme=3") || pair.has("scheme=5") { [120, 1139] } else { [989, 1020] };
        sizes.into_iter().for_each(|kmax| expect_mismatch(pair, &format!("kmax={kmax}"), "kmax"));
    });
}

#[test]
fn media_with_the_repair_payload_type_gets_an_error() {
    all(|pair| {
        let packet = Media::new(5).with(|m| m.pt = pair.pt()).packet();
        let by_caps = pair.encoder("").caps(&format!("application/x-rtp, payload={}", pair.pt()));
        let by_packet =
            (!pair.is_opaque() && !pair.has("repair-rtp=false")).then(|| pair.encoder(""));
        for encoder in by_packet.into_iter().chain([by_caps]) {
            assert!(encoder.input(MAIN).push(packet.buffer()).is_err());
            let errors = encoder.errors();
            assert!(
                errors[0].contains("payload type") && errors[0].contains(&pair.pt().to_string()),
                "{errors:?}"
            );
        }
    });
}

#[test]
fn odd_packets_among_the_media_pass_and_protection_goes_on() {
    all(|pair| {
        let mut sender = Media::new(6);
        let mut media = sender.take(12);
        let stun = [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[7; 12]].concat();
        let rtcp = [&[0x80, 200, 0, 6][..], &[9; 24]].concat();
        let rtx = rtp(0x99, 4, 90_000, (97, false), &[3, 0xe8, 1, 2, 3]);
        media.extend(
            [stun, rtcp, rtx, vec![], vec![0x80]].map(|bytes| Packet::new(bytes, sender.time)),
        );
        for size in [0, 8988, 65_000] {
            sender.sizes = (size, size);
            media.push(sender.packet());
        }
        sender.sizes = (20, 200);
        media.extend(sender.take(150));
        let (encoder, decoder) = (pair.encoder(""), pair.decoder(""));
        let out = decoder.run(&pair.lose(&encoder.run(&media), [60, 110]));
        assert_eq!(pair.missing(&media, &out), [0usize; 0]);
    });
}

#[test]
fn the_receiver_joins_at_any_offset_of_a_block() {
    all(|pair| {
        let media = Media::new(7).take(125);
        let sent = pair.lose(&pair.encode(&media), [70]);
        for offset in 0..36 {
            let received = sent[offset..].iter().filter(|packet| !pair.is_repair(packet)).count();
            let missing = pair.missing(&media, &pair.decoder("").run(&sent[offset..]));
            assert!(missing.iter().all(|&at| at < 124 - received), "at {offset}: {missing:?}");
        }
    });
}

#[test]
fn the_very_first_packet_is_lost() {
    all(|pair| pair.expect_repair(&Media::new(8).take(75), [0]));
}

#[test]
fn eos_in_mid_block() {
    all(|pair| {
        let media = Media::new(9).take(38);
        let (encoder, decoder) = (pair.encoder(""), pair.decoder(""));
        let lost = if pair.closes_early() { 36 } else { 3 };
        let out = decoder.run(&pair.lose(&encoder.run(&media), [lost]));
        assert!(pair.trace(&media, &out).into_iter().eq(0..38));
        for (rig, pad) in
            encoder.outputs.keys().map(|pad| (&encoder, *pad)).chain([(&decoder, MAIN)])
        {
            assert_eq!(rig.events(pad).last().unwrap().type_(), gst::EventType::Eos, "on '{pad}'");
        }
    });
}

/// After `interrupt`, the same numbers come with other content, from time zero.
fn expect_a_clean_start(pair: &Pair, interrupt: impl Fn(&Rig)) {
    let (encoder, decoder) = (pair.encoder(""), pair.decoder(""));
    let before = Media::new(10).with(|m| m.time = Some(500 * MS)).take(337);
    pair.trace(&before, &decoder.feed(&pair.lose(&encoder.feed(&before), [322, 327, 333])));
    interrupt(&encoder);
    interrupt(&decoder);
    let after = Media::new(11).with(|m| m.seq += 320).take(100);
    let out = decoder.run(&pair.lose(&encoder.run(&after), [2, 40]));
    assert!(pair.trace(&after, &out).into_iter().eq(0..100));
    assert!(out.iter().all(|packet| packet.time < Some(150 * MS)));
}

#[test]
fn a_flush_or_seek_leaves_no_stale_packet() {
    all(|pair| expect_a_clean_start(pair, Rig::flush));
}

#[test]
fn playing_to_null_and_back_leaves_no_stale_packet() {
    all(|pair| {
        expect_a_clean_start(pair, |rig| {
            for (state, active) in [(gst::State::Null, false), (gst::State::Playing, true)] {
                rig.element.set_state(state).unwrap();
                rig.inputs.values().for_each(|pad| pad.set_active(active).unwrap());
            }
        });
    });
}

#[test]
fn pause_and_resume_lose_nothing() {
    all(|pair| {
        let (media, encoder, decoder) =
            (Media::new(12).take(100), pair.encoder(""), pair.decoder(""));
        let mut out = decoder.feed(&pair.lose(&encoder.feed(&media[..37]), [30]));
        for state in [gst::State::Paused, gst::State::Playing] {
            [&encoder, &decoder].iter().for_each(|rig| _ = rig.element.set_state(state).unwrap());
        }
        out.extend(decoder.run(&encoder.run(&media[37..])));
        assert!(pair.trace(&media, &out).into_iter().eq(0..100));
    });
}

#[test]
fn pads_are_added_and_released_while_playing() {
    each(
        |pair| pair.pads.is_empty() && !pair.has("carriage"),
        |pair| {
            let (media, mut encoder, mut decoder) =
                (Media::new(13).take(180), pair.encoder(""), pair.decoder(""));
            let mut out = decoder.feed(&pair.lose(&encoder.feed(&media[..60]), [10]));
            [&mut encoder, &mut decoder].into_iter().for_each(|rig| rig.link("fec_0"));
            let sent = encoder.feed(&media[60..120]);
            assert!(sent.iter().all(|packet| pair.is_repair(packet) == (packet.pad == "fec_0")));
            out.extend(decoder.feed(&pair.lose(&sent, [2, 50])));
            for rig in [&mut encoder, &mut decoder] {
                rig.inputs.remove("fec_0");
                rig.element.release_request_pad(&rig.element.static_pad("fec_0").unwrap());
            }
            out.extend(decoder.run(&pair.lose(&encoder.run(&media[120..]), [20])));
            assert!(pair.trace(&media, &out).into_iter().eq(0..180));
        },
    );
}

#[test]
fn a_silent_or_unlinked_repair_pad_holds_nothing_up() {
    each(
        |pair| !pair.pads.is_empty(),
        |pair| {
            let (media, encoder, decoder) =
                (Media::new(14).take(300), pair.encoder(""), pair.decoder(""));
            for pad in pair.pads {
                encoder.element.static_pad(pad).unwrap().unlink(&encoder.outputs[pad]).unwrap();
            }
            let mut out = decoder.feed(&encoder.run(&media));
            decoder.input(MAIN).push_event(gst::event::Eos::new());
            out.extend(decoder.take());
            assert_eq!(out, media);
            assert_eq!(decoder.events(MAIN).last().unwrap().type_(), gst::EventType::Eos);
        },
    );
}

#[test]
fn a_decoder_that_expects_separate_numbers_names_the_carriage() {
    let sent =
        Rig::new("ulpfecenc carriage=shared-sequence top=row").run(&Media::new(20).take(200));
    let decoder = Rig::new("ulpfecdec");
    decoder.run(&sent);
    let warnings = decoder.warnings();
    assert!(
        matches!(&warnings[..], [only] if only.contains("carriage=shared-sequence")),
        "{warnings:?}"
    );
}
