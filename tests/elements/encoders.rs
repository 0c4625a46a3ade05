//! What every encoder does at its limits, and what `rtpfecenc` adds to its repair packets.

use std::collections::HashSet;

use gst::prelude::*;
use gstrtpfec::codec::raptor::check;

use crate::support::media::{MS, rtp};
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig};

const PAIRS: [&str; 3] = ["rtpfec", "flexfec", "ulpfec"];

fn encoder(pair: &str, more: &str) -> Rig {
    Rig::new(&format!("{pair}enc percentage=20 {more}"))
}

fn repair(sent: &[Packet]) -> Vec<&Packet> {
    sent.iter().filter(|packet| packet.pt() != 96).collect()
}

/// Streams that take turns, each with a packet in every `period`.
fn in_turn(streams: u64, rounds: u64, period: u64) -> Vec<Packet> {
    let packet = |at: u64| {
        let (ssrc, round) = (1000 + (at % streams) as u32, at / streams);
        let bytes = rtp(ssrc, round as u16, round as u32 * 900, (96, true), &at.to_be_bytes());
        let packet = Packet::new(bytes, Some(at * period / streams));
        Packet { flags: gst::BufferFlags::DELTA_UNIT, ..packet }
    };
    (0..streams * rounds).map(packet).collect()
}

#[test]
fn only_the_streams_past_the_limit_go_without_protection() {
    for (pair, streams) in PAIRS.into_iter().flat_map(|pair| [(pair, 256), (pair, 258)]) {
        let (media, encoder) = (in_turn(streams, 20, 10 * MS), encoder(pair, ""));
        let sent = encoder.run(&media);
        let flows: HashSet<_> = repair(&sent).iter().map(|packet| packet.ssrc()).collect();
        assert_eq!(flows, (1000..1256).map(|ssrc| ssrc ^ 0x5fec_5fec).collect(), "{pair}");
        assert_eq!(sent.len(), media.len() + 256 * 4, "{pair}");
        assert_eq!(encoder.stat("unprotected"), (streams - 256) * 20, "{pair}");
        assert_eq!(encoder.warnings().len(), usize::from(streams > 256), "{pair}");
    }
}

#[test]
fn slow_streams_that_take_each_others_places_keep_to_the_budget() {
    let media = in_turn(300, 20, 2000 * MS);
    let sent = encoder("flexfec", "").run(&media);
    // Each place may be overdrawn by two packets.
    assert!(repair(&sent).len() <= media.len() / 5 + 2 * 256, "{}", repair(&sent).len());
}

#[test]
fn numbers_with_gaps_are_protected_or_draw_a_warning() {
    let media: Vec<_> = in_turn(1, 900, 5 * MS).into_iter().step_by(3).collect();
    for pair in PAIRS {
        let encoder = encoder(pair, "");
        encoder.run(&media);
        let warned = encoder.warnings().iter().any(|warning| warning.contains("have gaps"));
        assert_eq!((warned, encoder.stat("unprotected") > 0), (pair == "rtpfec", warned), "{pair}");
    }
}

#[test]
fn adaptive_keeps_its_rate_and_warns_when_nothing_reports() {
    let encoder = Rig::with_pads("flexfecenc adaptive=true percentage=20", &["rtcp_sink"]);
    let mut sender = Media::new(1).with(|m| (m.spacing, m.sizes) = (10 * MS, (8, 8)));
    let mut seconds = |count: usize| {
        let sent = encoder.feed(&sender.take(100 * count));
        (repair(&sent).len() as f64 / count as f64).round()
    };
    assert_eq!((seconds(9), encoder.warnings().len()), (20.0, 0));
    let block = [&Media::new(1).ssrc.to_be_bytes()[..], &[26], &[0; 19]].concat();
    let report = [&[0x81, 201, 0, 7, 0, 0, 0, 9][..], &block].concat();
    encoder.push(&Packet::new(report, None).on("rtcp_sink"));
    assert_eq!([seconds(9), seconds(9), seconds(9)], [30.0; 3]);
    assert!(matches!(&encoder.warnings()[..], [only] if only.contains("no report")));
}

#[test]
fn a_repair_flow_whose_ssrc_collides_takes_another() {
    for (pair, more) in PAIRS.into_iter().flat_map(|pair| [(pair, ""), (pair, "ssrc=77")]) {
        let (encoder, mut sender) = (encoder(pair, more), Media::new(2));
        let collide = |ssrc: u32| {
            let collision = gst::Structure::builder("GstRTPCollision").field("ssrc", ssrc);
            encoder.outputs[MAIN].push_event(gst::event::CustomUpstream::new(collision.build()));
        };
        let mut sent = encoder.feed(&sender.take(50));
        let old = repair(&sent)[0].ssrc();
        collide(sender.ssrc);
        sent.extend(encoder.feed(&sender.take(50)));
        assert!(repair(&sent).iter().all(|packet| packet.ssrc() == old));
        collide(old);
        let later = encoder.run(&sender.take(100));
        let flows: HashSet<_> = repair(&later).iter().map(|packet| packet.ssrc()).collect();
        assert!(flows.len() == 1 && !flows.contains(&old), "{pair} {more}");

        sent.extend(later);
        sent.retain(|packet| packet.pt() != 96 || packet.seq() != 1150);
        assert_eq!(Rig::new(&format!("{pair}dec")).run(&sent).len(), 200, "{pair} {more}");
    }
}

#[test]
fn the_repair_flow_of_text_has_a_faster_clock_where_its_format_asks() {
    let media = in_turn(1, 5, MS);
    for (pair, rate) in PAIRS.into_iter().zip([10_000, 10_000, 1000]) {
        let encoder = Rig::with_pads(&format!("{pair}enc percentage=20"), &["fec_0"])
            .caps("application/x-rtp, media=text, clock-rate=1000, payload=96");
        let sent = encoder.feed(&media);
        let caps = encoder.outputs["fec_0"].current_caps().unwrap();
        assert_eq!(caps.structure(0).unwrap().get::<i32>("clock-rate"), Ok(rate), "{pair}");
        assert_eq!(repair(&sent)[0].bytes[4..8], (3600 * rate / 1000).to_be_bytes(), "{pair}");
    }
}

#[test]
fn rtpfec_carries_the_same_sum_of_checks_as_of_packets() {
    // In the field of RFC 6330 section 5.7.
    let multiply = |a: u8, b: u8| {
        (0..8).rev().fold(0u8, |sum, bit| (sum << 1) ^ ((sum >> 7) * 0x1d) ^ ((b >> bit & 1) * a))
    };
    // Packet `i` alone has a 1 in payload byte `i`, so the symbol shows its own coefficients.
    let unit = |at: usize| {
        let payload: Vec<_> = (0..10).map(|byte| u8::from(byte == at)).collect();
        Packet::new(rtp(5, at as u16, 0, (96, at == 9), &payload), Some(0))
    };
    let media: Vec<_> = (0..10).map(unit).collect();
    for more in ["", "overlap=false"] {
        let sent = encoder("rtpfec", more).run(&media);
        assert_eq!(repair(&sent).len(), 2);
        for Packet { bytes, .. } in repair(&sent) {
            let terms = media.iter().zip(&bytes[bytes.len() - 10..]);
            let sum = terms.fold([0; 8], |sum, (packet, &factor)| {
                std::array::from_fn(|at| sum[at] ^ multiply(factor, check::of(&packet.bytes)[at]))
            });
            assert_eq!((bytes[0], &bytes[12..24]), (0x90, &check::extension(sum)[..]), "{more}");
        }
    }
}
