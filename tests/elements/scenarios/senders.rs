//! What real encoders and cameras do.

use gst::prelude::*;

use crate::pairs::{Pair, every, sliding};
use crate::support::clock::with_clock;
use crate::support::media::MS;
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig, trace};

/// A second of video for each of `key_frames`, in bursts 20 us apart.
fn bursts(key_frames: &[usize]) -> Vec<Packet> {
    let (mut sender, mut media) = (Media::new(1).with(|m| m.spacing = 20_000), Vec::new());
    for frame in 0..30 * key_frames.len() {
        let is_key = frame % 30 == 0;
        (sender.time, sender.frame) =
            (Some(frame as u64 * 33 * MS), if is_key { key_frames[frame / 30] } else { 8 });
        let mut packets = sender.take(sender.frame);
        packets
            .iter_mut()
            .skip(is_key.into())
            .for_each(|packet| packet.flags = gst::BufferFlags::DELTA_UNIT);
        media.extend(packets);
    }
    media
}

/// What passes a queue of `slots` packets that sends ten a millisecond.
fn through_queue(packets: &[Packet], slots: u64) -> Vec<Packet> {
    const EACH: u64 = MS / 10;
    let mut free = 0;
    let pass = |packet: &Packet| {
        free = packet.time?.max(free);
        (free - packet.time? < slots * EACH).then(|| free += EACH)?;
        Some(Packet { time: Some(free), ..packet.clone() })
    };
    packets.iter().filter_map(pass).collect()
}

#[test]
fn repair_does_not_push_a_key_frame_out_of_a_queue() {
    for (key, slots) in [(140, 100), (128, 100), (60, 50), (330, 256)] {
        let media = bursts(&[key; 4]);
        let bare = media.len() - through_queue(&media, slots).len();
        for (pair, more) in [
            ("rtpfec", ""),
            ("flexfec", "percentage=20 pacing=true"),
            ("flexfec", "percentage=20 pacing=true format=draft-03"),
            ("flexfec", "pacing=true"),
            ("ulpfec", "percentage=20 pacing=true"),
            ("raptorfec", "pacing=true"),
        ] {
            let arrived = through_queue(&Rig::new(&format!("{pair}enc {more}")).run(&media), slots);
            let left = media.len() - Rig::new(&format!("{pair}dec")).run(&arrived).len();
            assert!(
                left <= bare,
                "{pair} {more}, frames of {key}: {left} missing, and {bare} without"
            );
        }
    }
}

#[test]
fn frames_that_come_slower_than_their_timestamps_say() {
    sliding(|pair| {
        let media = Media::new(2).with(|m| m.spacing = 33 * MS / 5).take(1000);
        let ((encoder, clock), mut sent) = (with_clock(pair.encoder("pacing=false")), Vec::new());
        for (at, packet) in media.iter().enumerate() {
            // A pipeline that is not live plays only once its first packet has reached the sink.
            encoder
                .element
                .set_state(if at == 0 { gst::State::Paused } else { gst::State::Playing })
                .unwrap();
            let real = 2 * packet.time.unwrap();
            clock.set_time(gst::ClockTime::from_nseconds(real));
            let out = encoder.feed(std::slice::from_ref(packet));
            sent.extend(out.into_iter().map(|packet| Packet { time: Some(real), ..packet }));
        }
        pair.expect_all(&media, &pair.lose(&sent, (20..980).step_by(37)));
    });
}

#[test]
fn flags_and_timestamps_that_say_nothing_about_frames() {
    let ways: [fn(usize, &mut Packet); 5] = [
        // A camera on a pipe: one RTP timestamp, and no buffer timestamps.
        |_, packet| (packet.time, _) = (None, packet.bytes[4..8].fill(0)),
        |_, packet| packet.flags = gst::BufferFlags::empty(),
        |_, packet| packet.flags = gst::BufferFlags::DELTA_UNIT,
        |at, packet| packet.flags.set(gst::BufferFlags::DELTA_UNIT, at % 3 > 0),
        |_, packet| packet.bytes[1] &= 127,
    ];
    let takes_percentage =
        |pair: &Pair| !pair.is_broadcast() && !pair.has("out-of-band") && !pair.rides();
    every(|pair| {
        for (number, way) in ways.into_iter().enumerate().filter(|_| takes_percentage(pair)) {
            let mut media = trace::stream("h264-500k", 2000);
            media.iter_mut().enumerate().for_each(|(at, packet)| way(at, packet));
            let encoder = pair.encoder("percentage=20");
            encoder.run(&media);
            assert_eq!(encoder.stat("unprotected"), 0, "way {number}");
            assert!((398..=403).contains(&encoder.stat("repair-packets")), "way {number}");
        }
    });
}

#[test]
fn the_overhead_that_is_reported_is_what_is_sent() {
    for (name, _) in trace::TRACES {
        for description in [
            "rtpfecenc",
            "flexfecenc",
            "ulpfecenc top=2d",
            "raptorfecenc",
            "flexfecenc percentage=10 percentage-important=20",
        ] {
            let (media, encoder) = (trace::stream(name, 5000), Rig::new(description));
            let (notices, notified) = std::sync::mpsc::channel();
            encoder
                .element
                .connect_notify(Some("overhead-bytes"), move |_, _| _ = notices.send(()));
            let (packets, bytes) = trace::overhead(&media, &encoder.feed(&media));
            for (property, real) in [("overhead", packets), ("overhead-bytes", bytes)] {
                let said: f64 = encoder.element.property(property);
                assert!(
                    (said - real).abs() < 2.0 + real / 8.0,
                    "{name}, {description}: {property}={said}, really {real}"
                );
            }
            assert!(notified.try_iter().count() > 0 || (bytes - packets).abs() < 1.0);
        }
    }
}

#[test]
fn raptor_repair_that_outgrows_the_media_draws_a_warning() {
    for (longest, description, advice) in [
        (1200, "raptorfecenc", Some("symbol-size=1208")),
        (1420, "raptorfecenc", Some("symbol-size=1424")),
        (100, "raptorfecenc scheme=2", Some("symbol-size=104")),
        (1400, "raptorfecenc", None),
        (1200, "raptorfecenc symbol-size=1208", None),
        (1420, "rtpfecenc", None),
    ] {
        let encoder = Rig::new(description);
        let sent =
            encoder.run(&Media::new(3).with(|m| m.sizes = (longest - 12, longest - 12)).take(100));
        let warnings = encoder.warnings();
        assert_eq!(
            warnings.len(),
            usize::from(advice.is_some()),
            "{description}, {longest}: {warnings:?}"
        );
        match advice {
            Some(advice) => assert!(warnings[0].contains(advice), "{warnings:?}"),
            None => assert!(
                sent.iter().all(|packet| packet.pad == MAIN && packet.bytes.len() <= longest + 40)
            ),
        }
    }
}
