//! What GStreamer's other elements expect of a neighbour: events, queries, clocks and lists.

use std::sync::mpsc;

use gst::EventType::{Caps, Eos, FlushStop, Segment, SegmentDone, StreamStart};
use gst::prelude::*;

use crate::pairs::{Pair, all, each};
use crate::support::clock::{play, with_clock};
use crate::support::gate::Gate;
use crate::support::media::{MS, rtp};
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig};

const SECOND: gst::ClockTime = gst::ClockTime::SECOND;

fn has_pads(pair: &Pair) -> bool {
    !pair.pads.is_empty()
}

fn marker(number: usize) -> gst::Event {
    gst::event::CustomDownstream::new(
        gst::Structure::builder("mark").field("at", number as u64).build(),
    )
}

#[test]
fn no_event_or_query_waits_for_a_blocked_sink() {
    all(|pair| {
        let (media, decoder) =
            (Media::new(1).take(600), Rig::in_pipeline(&pair.decoder_description(""), pair.pads));
        let (input, gate) = (decoder.input(MAIN), Gate::on(&decoder.outputs[MAIN]));
        gate.set(true);
        for (at, packet) in pair.lose(&pair.encode(&media), [300]).iter().enumerate() {
            // As a funnel does whenever it turns to another input.
            input.push_event(gst::event::StreamStart::new(["media", "repair"][at % 2]));
            input.push_event(gst::event::Caps::new(&decoder.caps));
            input.push_event(gst::event::Segment::new(&decoder.segment));
            input.push_event(marker(at));
            input.peer_query(&mut gst::query::Allocation::new(Some(&decoder.caps), false));
            decoder.push(packet);
        }
        input.push_event(gst::event::Eos::new());
        assert_eq!(decoder.take(), []);
        gate.set(false);
        assert!(pair.trace(&media, &decoder.wait_for_eos()).into_iter().eq(0..600));
        let marks = decoder
            .events(MAIN)
            .into_iter()
            .filter_map(|event| event.structure()?.get::<u64>("at").ok());
        assert!(marks.take(599).eq(0..599));
    });
}

#[test]
fn a_fault_downstream_reaches_the_source_from_a_shared_thread() {
    let decoder = Rig::in_pipeline("flexfecdec", &[]);
    let (mut sender, input) = (Media::new(2), decoder.input(MAIN));
    decoder.element.static_pad("src").unwrap().unlink(&decoder.outputs[MAIN]).unwrap();
    for packet in sender.take(300) {
        let _ = input.push(packet.buffer());
    }
    input.peer_query(&mut gst::query::Drain::new());
    assert_eq!(input.push(sender.packet().buffer()), Err(gst::FlowError::NotLinked));
}

#[test]
fn sticky_events_that_a_flush_takes_from_the_queue_are_sent_after_it() {
    let (mut sender, decoder) = (Media::new(3), Rig::in_pipeline("flexfecdec", &[]));
    let (input, gate) = (decoder.input(MAIN), Gate::on(&decoder.outputs[MAIN]));
    gate.set(true);
    decoder.feed(&sender.take(300));
    let caps: gst::Caps = "application/x-rtp, clock-rate=8000".parse().unwrap();
    input.push_event(gst::event::Caps::new(&caps));
    decoder.flush();
    decoder.run(&sender.take(10));
    decoder.wait_for_eos();
    assert_eq!(decoder.outputs[MAIN].current_caps(), Some(caps));
}

#[test]
fn timestamps_that_are_only_partly_there() {
    let ways: [fn(usize) -> bool; 4] =
        [|at| at == 0, |at| at % 5 == 0, |at| at < 1500, |at| at >= 1500];
    all(|pair| {
        for stamped in ways {
            let mut media = Media::new(4).take(3000);
            (0..3000).filter(|&at| !stamped(at)).for_each(|at| media[at].time = None);
            let decoder = pair.decoder("");
            let mut out = decoder.feed(&pair.lose(&pair.encode(&media), (7..2900).step_by(53)));
            assert!(out.len() > 2600, "only {} came out before the end", out.len());
            out.extend(decoder.run(&[]));
            assert!(pair.trace(&media, &out).into_iter().eq(0..3000));
        }
    });
}

#[test]
fn the_clock_stands_in_for_timestamps_that_are_missing_or_stand_still() {
    all(|pair| {
        for later in [None, Some(0)] {
            let (media, (decoder, clock)) = (Media::new(5).take(600), with_clock(pair.decoder("")));
            for (at, packet) in pair.lose(&pair.encode(&media), [400]).into_iter().enumerate() {
                clock.set_time(gst::ClockTime::from_nseconds(packet.time.unwrap()));
                decoder.push(&Packet { time: if at == 0 { Some(0) } else { later }, ..packet });
            }
            assert!(pair.trace(&media, &decoder.take()).into_iter().eq(0..600));
        }
    });
}

#[test]
fn clocks_and_timestamps_of_any_origin() {
    each(Pair::closes_early, |pair| {
        // From 1900, from beyond a signed number, and from just short of the end.
        for origin in [4_000_000_000 * 1000 * MS, 1 << 63, u64::MAX - 100_000 * MS] {
            let media = Media::new(6).with(|m| m.time = Some(origin)).take(3);
            let encoder = with_clock(pair.encoder(""));
            let mut sent = play(&encoder, &media);
            assert!(encoder.1.crank());
            sent.extend(encoder.0.wait_for(1));
            sent.extend(encoder.0.run(&[]));
            assert_eq!(sent[3].time, Some(origin + 180 * MS));

            let decoder = with_clock(pair.decoder(""));
            play(&decoder, &pair.lose(&sent, [1]));
            assert!(decoder.1.crank());
            assert_eq!(decoder.1.time().nseconds(), origin + 200 * MS);
            assert_eq!(pair.trace(&media, &decoder.0.wait_for(3)), [0, 1, 2]);
        }
    });
}

#[test]
fn a_list_has_one_ssrc_and_one_time() {
    let check = |rig: &Rig, packets: &[Packet]| {
        for chunk in packets.chunks(5) {
            rig.input(MAIN).push_list(chunk.iter().map(Packet::buffer).collect()).unwrap();
        }
        let (out, mut at) = (rig.take(), 0);
        for length in rig.list_lengths() {
            let (first, list) = (&out[at], &out[at..at + length]);
            assert!(
                list.iter().all(|p| (p.ssrc(), p.time) == (first.ssrc(), first.time)),
                "at {at}"
            );
            at += length;
        }
        assert!(at == out.len() && rig.list_lengths().contains(&5));
        out
    };
    each(
        |pair| !has_pads(pair),
        |pair| {
            // Frames so far apart that blocks close by time.
            let mut sender = Media::new(7).with(|m| m.spacing = 0);
            let frame = |_| (sender.take(5), sender.pause(70 * MS)).0;
            let media: Vec<_> = (0..40).flat_map(frame).collect();
            let sent = check(&pair.encoder(""), &media);
            check(&pair.decoder(""), &pair.lose(&sent, [52]));
        },
    );
}

#[test]
fn a_repair_pad_has_its_sticky_events_after_a_flush_whenever_it_was_requested() {
    each(has_pads, |pair| {
        let description = pair.encoder_description("").replace("repair-rtp=false", "");
        for packets_between in [0, 3, 60] {
            let (mut sender, mut encoder) = (Media::new(8), Rig::new(&description));
            encoder.feed(&sender.take(3));
            encoder.link("fec_0");
            encoder.feed(&sender.take(packets_between));
            encoder.flush();
            encoder.run(&sender.take(60));
            let mut types = encoder.event_types("fec_0");
            assert_eq!(types[types.len() - 2..], [Segment, Eos]);
            assert!(types.contains(&FlushStop));
            types.retain(|kind| [StreamStart, Caps].contains(kind));
            assert_eq!(types, [StreamStart, Caps]);
        }
    });
}

#[test]
fn a_repair_pad_shows_the_same_position_and_running_time_as_the_media() {
    each(has_pads, |pair| {
        let (mut encoder, mut segment) =
            (pair.encoder(""), gst::FormattedSegment::<gst::ClockTime>::new());
        segment.set_start(50 * SECOND);
        segment.set_time(20 * SECOND);
        segment.set_base(3 * SECOND);
        segment.set_rate(2.0);
        encoder.segment = segment.clone().upcast();
        let sent = encoder.run(&Media::new(9).with(|m| m.time = Some(51_000 * MS)).take(60));
        let event =
            encoder.events("fec_0").into_iter().find(|event| event.type_() == Segment).unwrap();
        let gst::EventView::Segment(own) = event.view() else { unreachable!() };
        let times = |segment: &gst::Segment, packet: &Packet| {
            let time = gst::ClockTime::from_nseconds(packet.time.unwrap());
            (segment.to_running_time(time), segment.to_stream_time(time))
        };
        let repair =
            times(own.segment(), sent.iter().find(|packet| packet.pad == "fec_0").unwrap());
        assert!(
            sent.iter()
                .any(|media| media.pad == MAIN && times(segment.upcast_ref(), media) == repair)
        );
    });
}

#[test]
fn a_repair_pad_does_not_steer_the_pipeline() {
    let (encoder, (sender, passed)) = (Rig::with_pads("flexfecenc", &["fec_0"]), mpsc::channel());
    encoder.input(MAIN).add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
        sender.send(info.event().unwrap().type_()).unwrap();
        gst::PadProbeReturn::Ok
    });
    for (pad, expected) in [("fec_0", 0), (MAIN, 3)] {
        let (set, flush) = (gst::SeekType::Set, gst::SeekFlags::FLUSH);
        for event in [
            gst::event::Seek::new(1.0, flush, set, SECOND, set, 2 * SECOND),
            gst::event::Qos::new(gst::QOSType::Underflow, 2.0, 5, SECOND),
            gst::event::Reconfigure::new(),
        ] {
            encoder.outputs[pad].push_event(event);
        }
        assert_eq!(passed.try_iter().count(), expected);
    }
}

#[test]
fn a_flush_or_an_end_on_a_decoders_repair_pad_leaves_the_media_alone() {
    each(has_pads, |pair| {
        let (media, decoder) = (Media::new(10).take(100), pair.decoder(""));
        let sent = pair.lose(&pair.encode(&media), [3]);
        decoder.feed(&sent[..80]);
        for event in [
            gst::event::FlushStart::new(),
            gst::event::FlushStop::new(true),
            gst::event::Eos::new(),
        ] {
            decoder.input("fec_0").push_event(event);
        }
        sent[80..]
            .iter()
            .filter(|packet| packet.pad == MAIN)
            .for_each(|packet| decoder.push(packet));
        assert!(pair.trace(&media, &decoder.run(&[])).into_iter().eq(0..100));
        assert_eq!(decoder.event_types(MAIN), [StreamStart, Caps, Segment, Eos]);
    });
}

#[test]
fn held_packets_leave_before_a_drain() {
    let drains: [fn(&gst::Pad); 4] = [
        |pad| _ = pad.peer_query(&mut gst::query::Drain::new()),
        |pad| _ = pad.push_event(gst::event::SegmentDone::new(SECOND)),
        |pad| _ = pad.push_event(gst::event::StreamGroupDone::new(gst::GroupId::next())),
        |pad| _ = pad.push_event(gst::event::Eos::new()),
    ];
    all(|pair| {
        for drain in drains {
            let (media, encoder, decoder) =
                (Media::new(11).take(10), pair.encoder(""), pair.decoder(""));
            let mut sent = encoder.feed(&media);
            drain(encoder.input(MAIN));
            sent.extend(encoder.take());
            assert_eq!(decoder.feed(&pair.lose(&sent, pair.closes_early().then_some(4))), []);
            drain(decoder.input(MAIN));
            assert!(pair.trace(&media, &decoder.take()).into_iter().eq(0..10));
        }
    });
}

#[test]
fn a_drain_query_returns_only_when_a_shared_thread_has_pushed_all() {
    let (media, decoder) = (Media::new(12).take(500), Rig::in_pipeline("flexfecdec", &[]));
    media.iter().for_each(|packet| decoder.push(packet));
    decoder.input(MAIN).peer_query(&mut gst::query::Drain::new());
    assert_eq!(decoder.take(), media);
}

#[test]
fn the_end_of_a_segment_reaches_the_repair_pads() {
    let encoder = Rig::with_pads("ulpfecenc", &["fec_0"]);
    encoder.input(MAIN).push_event(gst::event::SegmentDone::new(SECOND));
    assert_eq!(encoder.event_types("fec_0"), [StreamStart, Caps, Segment, SegmentDone]);
}

#[test]
fn a_gap_event_lets_time_pass() {
    each(Pair::closes_early, |pair| {
        let (media, encoder, decoder) =
            (Media::new(13).take(3), pair.encoder(""), pair.decoder(""));
        let mut sent = encoder.feed(&media);
        encoder.input(MAIN).push_event(gst::event::Gap::new(SECOND, None));
        sent.extend(encoder.take());
        decoder.feed(&pair.lose(&sent, [1]));
        decoder.input(MAIN).push_event(gst::event::Gap::new(SECOND, None));
        assert_eq!(pair.trace(&media, &decoder.take()), [0, 1, 2]);
    });
}

/// `rtpssrcdemux` would hand it to every stream.
#[test]
fn no_loss_event_is_sent_while_several_streams_share_the_pad() {
    all(|pair| {
        let mut senders = [1, 2].map(|ssrc| Media::new(ssrc.into()).with(|m| m.ssrc = ssrc));
        let media: Vec<_> = (0..1200).map(|at| senders[at % 2].packet()).collect();
        let (mut sent, decoder) =
            (pair.lose(&pair.encode(&media), (500..560).step_by(2)), pair.decoder(""));
        sent.retain(|packet| !pair.is_repair(packet));
        decoder.run(&sent);
        assert!(decoder.stat("unrecovered") > 0);
        assert_eq!(decoder.losses(), []);
    });
}

#[test]
fn flows_1_and_2_end_without_flow_0() {
    let unlink_flow_0 = |mut rig: Rig| {
        let ours = rig.inputs.remove(MAIN).unwrap();
        ours.unlink(&ours.peer().unwrap()).unwrap();
        rig.started()
    };
    let send = |rig: &Rig, packets: &[Packet]| {
        packets.iter().for_each(|packet| _ = rig.input(packet.pad).push(packet.buffer()).unwrap());
        rig.run(&[])
    };
    let media = Media::new(14).take(60).into_iter().zip(["_1", "_2"].into_iter().cycle());
    let media: Vec<_> = media.map(|(packet, pad)| packet.on(pad)).collect();
    let pads = ["_1", "_2", "fec_0"];
    let [encoder, decoder] = ["enc", "dec"]
        .map(|side| unlink_flow_0(Rig::prepare(&format!("raptorfec{side} scheme=2"), &pads)));
    let mut sent = send(&encoder, &media);
    sent.remove(7);
    let bytes =
        |packets: &[Packet]| packets.iter().map(|p| (p.pad, p.bytes.clone())).collect::<Vec<_>>();
    assert_eq!(bytes(&send(&decoder, &sent)), bytes(&media));
    for rig in [&encoder, &decoder] {
        for pad in rig.outputs.keys() {
            assert_eq!(rig.event_types(pad), [StreamStart, Caps, Segment, Eos], "on '{pad}'");
        }
    }
}

#[test]
fn only_repair_packets_may_be_wanted() {
    let encoder = Rig::with_pads("flexfecenc", &["fec_0"]);
    let unlink = |ours, theirs| {
        encoder.element.static_pad(theirs).unwrap().unlink(&encoder.outputs[ours]).unwrap()
    };
    unlink(MAIN, "src");
    let mut sender = Media::new(15);
    assert_eq!(encoder.feed(&sender.take(25)).len(), 5);
    unlink("fec_0", "fec_0");
    assert_eq!(encoder.input(MAIN).push(sender.packet().buffer()), Err(gst::FlowError::NotLinked));
}

#[test]
fn each_cause_is_reported_once() {
    let encoder = Rig::new("ulpfecenc carriage=red red-pt=118 top=row l=2 mtu=900");
    let mut sender = Media::new(16);
    for size in [1100, 600, 1100, 600] {
        sender.sizes = (size, size);
        encoder.feed(&sender.take(20));
    }
    let warnings = encoder.warnings();
    assert!(
        warnings.len() == 2 && warnings[0].contains("1023") && warnings[1].contains("mtu"),
        "{warnings:?}"
    );

    let (decoder, media) = (Rig::new("flexfecdec"), Media::new(17).take(200));
    let mut sent = Rig::new("flexfecenc").run(&media);
    sent.iter_mut().filter(|packet| packet.pt() == 123).for_each(|packet| packet.bytes[22] ^= 1);
    sent.insert(1, Packet::new(rtp(9, 0, 0, (123, false), &[1]), Some(0)));
    decoder.run(&sent);
    let warnings = decoder.warnings();
    assert!(
        warnings.len() == 2 && warnings[0].contains("layout") && warnings[1].contains("add up"),
        "{warnings:?}"
    );
}

#[test]
fn two_hundred_live_decoders_share_a_few_threads() {
    let (threads, sent) = (
        std::sync::Arc::new(std::sync::Mutex::new(std::collections::HashSet::new())),
        Media::new(18).take(300),
    );
    let decoders: Vec<_> = (0..200).map(|_| Rig::in_pipeline("flexfecdec", &[])).collect();
    for decoder in &decoders {
        let threads = threads.clone();
        decoder.outputs[MAIN].add_probe(gst::PadProbeType::BUFFER, move |_, _| {
            threads.lock().unwrap().insert(std::thread::current().id());
            gst::PadProbeReturn::Ok
        });
    }
    for packet in &sent {
        decoders.iter().for_each(|decoder| decoder.push(packet));
    }
    decoders.iter().for_each(|decoder| assert_eq!(decoder.wait_for(300), sent));
    let threads = threads.lock().unwrap();
    assert!(
        threads.len() < 100 && !threads.contains(&std::thread::current().id()),
        "{}",
        threads.len()
    );
}
