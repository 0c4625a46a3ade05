//! Protection by percentage, by importance and by reported loss.

use std::sync::mpsc;

use gst::prelude::*;

use crate::pairs::{PAIRS, Pair, each};
use crate::support::media::MS;
use crate::support::{Media, Packet, Rig};

fn by_percentage(scenario: impl Fn(&Pair)) {
    each(|pair| !pair.is_broadcast() && !pair.has("out-of-band") && !pair.rides(), scenario);
}

fn defaults() -> [&'static Pair; 3] {
    [&PAIRS[0], &PAIRS[6], &PAIRS[16]]
}

fn overhead(pair: &Pair, sent: &[Packet]) -> f64 {
    let repair = sent.iter().filter(|packet| pair.is_repair(packet)).count();
    100.0 * repair as f64 / (sent.len() - repair) as f64
}

#[test]
fn the_long_run_overhead_is_as_set_and_every_packet_is_covered() {
    by_percentage(|pair| {
        for (frame, percentage) in
            [(1, 7), (2, 33), (3, 100), (7, 10), (25, 20), (49, 5), (111, 50), (1000, 13)]
        {
            let encoder = pair.encoder(&format!("percentage={percentage}"));
            let sent = encoder
                .run(&Media::new(1).with(|m| (m.frame, m.sizes) = (frame, (8, 8))).take(2000));
            assert!(
                (overhead(pair, &sent) - f64::from(percentage)).abs() < 0.5,
                "{frame} a frame: {}",
                overhead(pair, &sent)
            );
            assert_eq!(encoder.stat("unprotected"), 0, "{frame} a frame");
        }
    });
}

#[test]
fn repair_does_not_wait_for_the_next_frame() {
    by_percentage(|pair| {
        let (mut sender, encoder) = (Media::new(2), pair.encoder("percentage=20 overlap=false"));
        for frame in [25, 5, 49, 130, 7, 25] {
            sender.frame = frame;
            let media = sender.take(frame);
            let arrived = pair.lose(&encoder.feed(&media), [frame - 1]);
            assert!(
                pair.missing(&media, &pair.decoder("ordered=false").run(&arrived)).is_empty(),
                "{frame} packets"
            );
        }
    });
}

#[test]
fn a_budget_too_small_for_the_window_is_kept_and_the_rest_counted() {
    let encoder = Rig::new("flexfecenc percentage=5");
    let sent = encoder.run(&Media::new(3).with(|m| m.spacing = 50 * MS).take(4000));
    assert!((overhead(&PAIRS[0], &sent) - 5.0).abs() < 0.1);
    // 200 repair packets, for blocks of four packets at most.
    assert!((3190..3400).contains(&encoder.stat("unprotected")), "{}", encoder.stat("unprotected"));
}

#[test]
fn key_frames_and_non_droppable_buffers_get_the_important_percentage() {
    by_percentage(|pair| {
        let (mut sender, encoder) = (
            Media::new(4).with(|m| m.frame = 20),
            pair.encoder("percentage=10 percentage-important=50"),
        );
        let (delta, kept) = (gst::BufferFlags::DELTA_UNIT, gst::BufferFlags::NON_DROPPABLE);
        // Payloaders leave the flag off only the first packet of a key frame.
        let key = (gst::BufferFlags::empty(), delta);
        for ((first, rest), repair) in [
            (key, 10),
            ((delta, delta), 2),
            ((delta | kept, delta | kept), 10),
            ((delta, delta), 2),
            (key, 10),
        ] {
            let mut frame = sender.take(20);
            frame
                .iter_mut()
                .enumerate()
                .for_each(|(at, packet)| packet.flags = if at == 0 { first } else { rest });
            assert_eq!(encoder.feed(&frame).len(), 20 + repair);
        }
    });
}

#[test]
fn receivers_that_only_peel_get_plain_interleaving() {
    let media = Media::new(5).with(|m| m.frame = 12).take(12);
    let masks = |description: &str, at: usize, shift: u32| {
        let sent = Rig::new(&format!("{description} percentage=25")).run(&media);
        let mask =
            |packet: &Packet| u16::from_be_bytes([packet.bytes[at], packet.bytes[at + 1]]) << shift;
        sent[12..].iter().map(mask).collect::<Vec<_>>()
    };
    assert_eq!(masks("flexfecenc format=draft-03", 30, 1), [0b1001_0010_0100_0000; 3]);
    assert_eq!(masks("ulpfecenc carriage=shared-sequence", 24, 0), [0b1001_0010_0100_0000; 3]);
}

fn receiver_report(source: u32, percent: f64) -> Packet {
    let block = [&source.to_be_bytes()[..], &[(percent * 2.56) as u8], &[0; 19]].concat();
    Packet::new([&[0x81, 201, 0, 7, 0, 0, 0, 9][..], &block].concat(), None).on("rtcp_sink")
}

#[test]
fn adaptive_overhead_follows_the_loss_up_to_the_cap() {
    for (pair, by_rtcp) in defaults().into_iter().flat_map(|pair| [(pair, true), (pair, false)]) {
        let encoder = Rig::with_pads(
            &pair.encoder_description("adaptive=true max-percentage=40"),
            &["rtcp_sink"],
        );
        let (notify, notified) = mpsc::channel();
        encoder.element.connect_notify(Some("overhead"), move |element, _| {
            _ = notify.send(element.property::<f64>("overhead"))
        });
        let mut sender = Media::new(6).with(|m| (m.frame, m.sizes) = (25, (8, 8)));
        let source = sender.ssrc;
        let report = |loss: f64| match by_rtcp {
            true => [receiver_report(source, loss), receiver_report(source + 1, 90.0)]
                .iter()
                .for_each(|packet| encoder.push(packet)),
            false => encoder.element.set_property("packet-loss", loss),
        };
        let mut second = || overhead(pair, &encoder.feed(&sender.take(1000)));

        assert!(second() <= 5.0);
        report(10.0);
        assert!((20.0..40.0).contains(&second()));
        report(60.0);
        assert!((39.5..=40.2).contains(&second()));
        // A receiver takes up to five seconds to say that the loss has ended.
        (0..5).for_each(|_| assert!(second() <= 40.2));
        report(0.0);
        let falling: Vec<_> = (0..7).map(|_| second()).collect();
        assert!(falling[0] > 20.0 && falling[6] <= 5.0, "{falling:?}");

        let published: Vec<f64> = notified.try_iter().collect();
        assert!(
            published[0] >= 20.0
                && published[1] == 40.0
                && published[1..].is_sorted_by(|a, b| a > b),
            "{published:?}"
        );
        assert_eq!(published.last(), Some(&3.0));
    }
}

#[test]
fn overhead_reads_the_fixed_shape_too() {
    for (description, expected) in [
        ("flexfecenc top=2d l=10 d=4", 35.0),
        ("ulpfecenc levels=9:2,*:4", 50.0),
        ("raptorfecenc", 20.0),
    ] {
        assert_eq!(Rig::new(description).element.property::<f64>("overhead"), expected);
    }
}
