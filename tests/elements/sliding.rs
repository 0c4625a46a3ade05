//! Repair packets that overlap.

use gst::prelude::*;

use crate::pairs::{Pair, SLIDING, sliding};
use crate::support::media::MS;
use crate::support::{Link, Media, Packet, Rig, trace};

/// Frames of five packets, 20 ms apart: one repair packet each.
fn frames(seed: u64) -> Media {
    Media::new(seed).with(|m| (m.spacing, m.ornate) = (4 * MS, true))
}

#[test]
fn few_packets_of_real_streams_stay_missing() {
    let encoders =
        ["rtpfecenc", "flexfecenc percentage=20", "flexfecenc percentage=20 format=draft-03"];
    let goals: [&[[usize; 3]]; 4] = [
        &[[190, 1050, 1200], [270, 1100, 1150]],
        &[[60, 700, 850], [170, 950, 950], [200, 1050, 1150]],
        &[[5, 190, 320], [35, 480, 420], [90, 620, 700]],
        &[[2, 15, 50], [5, 40, 60], [20, 300, 330]],
    ];
    for ((name, _), goals) in trace::TRACES.into_iter().zip(goals) {
        let media = trace::stream(name, 30_000);
        for (encoder, goals) in encoders.into_iter().zip(goals) {
            let sent = Rig::new(encoder).run(&media);
            let (packets, bytes) = trace::overhead(&media, &sent);
            assert!(packets <= 20.2 && bytes <= 38.0, "{name}, {encoder}: {packets}, {bytes}");
            for ((loss, burst), goal) in
                [(0.05, 1.0), (0.1, 1.0), (0.05, 3.0)].into_iter().zip(goals)
            {
                let arrived = Link::lossy(4, loss, burst).carry(&sent);
                let decoder =
                    Rig::new(&format!("{}dec ordered=false", encoder.split_once("enc").unwrap().0));
                let known = match encoder.contains("draft-03") {
                    true => trace::peel(&arrived),
                    false => trace::decode(&decoder, &media, &arrived),
                };
                let outcome = trace::judge(&media, &arrived, &known);
                assert!(
                    outcome.missing <= *goal,
                    "{name}, {encoder}, {loss}, {burst}: {}",
                    outcome.missing
                );
                assert!(name != "h264-2m" || (loss, burst) != (0.05, 1.0) || outcome.wait < 25.0);
                assert_eq!(decoder.warnings(), [""; 0]);
            }
        }
    }
}

#[test]
fn a_loss_that_is_too_hard_for_its_frame_is_mended_by_the_next_frames() {
    sliding(|pair| {
        let media = frames(1).take(300);
        let left = |more, lost: [usize; 2]| {
            pair.missing(
                &media,
                &pair.decoder("").run(&pair.lose(&pair.encoder(more).run(&media), lost)),
            )
            .len()
        };
        let mended =
            (100..200).step_by(5).filter(|&first| left("", [first + 1, first + 2]) == 0).count();
        assert!(mended >= 16, "{mended} of 20");
        assert_eq!(left("overlap=false", [101, 102]), 2);
    });
}

#[test]
fn a_single_loss_comes_back_with_its_own_frame() {
    sliding(|pair| {
        let (mut sender, encoder, decoder) =
            (Media::new(2), pair.encoder("pacing=false"), pair.decoder("ordered=false"));
        for frame in [25, 5, 10, 130, 10, 25] {
            sender.frame = frame;
            let media = sender.take(frame);
            assert_eq!(
                pair.missing(&media, &decoder.feed(&pair.lose(&encoder.feed(&media), [frame - 1]))),
                [0usize; 0]
            );
        }
    });
}

#[test]
fn the_last_packets_before_a_pause_and_before_the_end_are_covered() {
    sliding(|pair| {
        let mut sender = frames(3);
        let mut media = sender.take(102);
        sender.pause(5000 * MS);
        media.extend(sender.take(101));
        pair.expect_repair(&media, [101, 102, 202]);
    });
}

#[test]
fn no_repair_packet_reaches_across_a_restart() {
    sliding(|pair| {
        for jump in [20, 5000, 40_000, 65_000, 65_516] {
            let mut sender = frames(4).with(|m| (m.sizes, m.ornate) = ((100, 100), false));
            let mut media = sender.take(337);
            sender.seq = sender.seq.wrapping_add(jump);
            media.extend(sender.take(200));
            pair.expect_repair(&media, [300, 420]);
            for near in 330..345 {
                let out = pair.decoder("").run(&pair.lose(&pair.encode(&media), [near]));
                assert!(pair.missing(&media, &out).iter().all(|&at| at == near), "{jump}, {near}");
            }
        }
    });
}

#[test]
fn the_amount_and_the_overlap_change_while_playing() {
    sliding(|pair| {
        let (mut sender, encoder, mut media, mut sent) =
            (frames(5), pair.encoder(""), Vec::new(), Vec::new());
        for change in [
            "percentage=60",
            "overlap=false",
            "overlap=true percentage-important=100",
            "adaptive=true packet-loss=15",
            "packet-loss=7",
            "adaptive=false percentage=100",
        ] {
            encoder.set(change);
            let mut more = sender.take(203);
            more.iter_mut().skip(1).for_each(|packet| packet.flags = gst::BufferFlags::DELTA_UNIT);
            sent.extend(encoder.feed(&more));
            media.extend(more);
        }
        sent.extend(encoder.run(&[]));
        pair.expect_all(&media, &pair.lose(&sent, (2..media.len()).step_by(29)));
        assert_eq!(encoder.stat("unprotected"), 0);
    });
}

#[test]
fn several_ssrcs_slide_each_by_itself_or_together() {
    sliding(|pair| {
        let mut senders: Vec<_> =
            (1..=20).map(|ssrc| frames(ssrc).with(|m| m.ssrc = ssrc as u32)).collect();
        let media: Vec<_> = (0..4000).map(|at| senders[at % 20].packet()).collect();
        pair.expect_repair(&media, (45..4000).step_by(331));
    });
}

#[test]
fn heavy_loss_and_reordering_give_no_wrong_packet() {
    sliding(|pair| {
        let media = frames(6).with(|m| m.spacing = MS / 2).take(6000);
        let mut link = Link::lossy(1, 0.15, 4.0);
        (link.duplicate, link.reorder) = (0.05, (0.1, 10));
        let decoder = pair.decoder("");
        assert!(pair.trace(&media, &decoder.run(&link.carry(&pair.encode(&media)))).is_sorted());
        assert!(decoder.stat("recovered") > 200);
    });
}

#[test]
fn a_decoder_with_a_shorter_window_still_repairs() {
    sliding(|pair| {
        let (media, decoder) = (frames(7).take(600), pair.decoder("repair-window=60"));
        let out = decoder.run(&pair.lose(&pair.encode(&media), (200..580).step_by(41)));
        assert_eq!(pair.missing(&media, &out), [0usize; 0]);
    });
}

#[test]
fn rtpfec_repair_is_no_longer_than_the_media_and_a_header_and_raptorfecdec_reads_it() {
    let pair: &Pair = &SLIDING[0];
    for name in ["opus-32k", "h264-500k"] {
        let (media, encoder) = (trace::stream(name, 500), pair.encoder(""));
        let sent = encoder.run(&media);
        let longest =
            |packets: &[Packet]| packets.iter().map(|packet| packet.bytes.len()).max().unwrap();
        assert_eq!((longest(&sent), encoder.warnings()), (longest(&media) + 33, vec![]));
        for decoder in ["rtpfecdec", "raptorfecdec"] {
            let decoder = Rig::prepare(decoder, &[]);
            decoder.element.set_property("sdp", encoder.element.property::<String>("sdp"));
            assert_eq!(decoder.started().run(&pair.lose(&sent, [100, 301])).len(), 500);
        }
    }
}

/// A receiver that knows nothing of overlap can still solve each block by itself.
#[test]
fn an_overlapping_repair_symbol_is_the_one_that_the_raptorq_crate_makes_of_its_block() {
    let media = frames(8).take(80);
    let sent =
        Rig::new("raptorfecenc percentage=20 overlap=true symbol-size=256 kmax=101").run(&media);
    let repair = sent.last().unwrap().payload();
    let [first, length, esi] =
        [0, 2, 4].map(|at| usize::from(u16::from_be_bytes([repair[at], repair[at + 1]])));
    assert_eq!((first, length), (1034, 46));
    let mut block = vec![0; 101 * 256];
    for (symbol, packet) in block.chunks_mut(256).zip(&media[34..]) {
        symbol[1..3].copy_from_slice(&(packet.bytes.len() as u16 - 12).to_be_bytes());
        symbol[3..3 + packet.bytes.len()].copy_from_slice(&packet.bytes);
    }
    let config = raptorq::ObjectTransmissionInformation::new(0, 256, 1, 1, 1);
    let expected =
        raptorq::SourceBlockEncoder::new(0, &config, &block).repair_packets(esi as u32 - 101, 1);
    assert_eq!(&repair[6..], expected[0].data());
}

#[test]
fn overlap_has_no_effect_where_receivers_cannot_use_it() {
    let media = frames(9).take(200);
    for encoder in
        ["ulpfecenc format=ulp-00", "ulpfecenc carriage=shared-sequence", "raptorfecenc scheme=2"]
    {
        let [with, without] = [true, false]
            .map(|on| Rig::new(&format!("{encoder} percentage=20 overlap={on}")).run(&media));
        assert_eq!(with, without, "{encoder}");
    }
}
