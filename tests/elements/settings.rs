//! Settings that cannot work, and what every element does with buffers, stats and queries.

use gst::prelude::*;

use crate::pairs::{Pair, all, each};
use crate::support::media::MS;
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig};

#[test]
fn a_setting_that_cannot_work_fails_the_start_and_says_what_would() {
    for (description, cause, advice) in [
        ("flexfecenc l=0", "l=0", "1 to 255"),
        ("flexfecenc d=256", "d=256", "1 to 255"),
        ("flexfecenc top=3", "top=3", "2d (2)"),
        ("flexfecdec pt=128", "pt=128", "0 to 127"),
        ("flexfecdec repair-window=0", "repair-window=0", "1 to"),
        ("flexfecenc percentage=101", "percentage=101", "0 to 100"),
        ("flexfecenc signalling=mask l=20 d=20", "d=20", "d=6 or less"),
        ("flexfecenc signalling=mask top=row l=111", "l=111", "l=110 or less"),
        ("flexfecenc multi-ssrc=true l=20 d=20", "d=20", "multi-ssrc=false"),
        ("flexfecenc signalling=out-of-band", "signalling=out-of-band", "format=draft-02"),
        ("flexfecenc format=draft-03 signalling=out-of-band top=2d", "row-pt=-1", "0 to 127"),
        ("flexfecenc signalling=offsets masks=2:0+1", "signalling=offsets", "auto or mask"),
        ("flexfecenc masks=2:0+x", "masks=2:0+x", "group 1"),
        ("flexfecenc format=draft-03 masks=2:0+109", "masks=2:0+109", "at most 108"),
        ("flexfecdec zero-extensions=2,x", "zero-extensions=2,x", "'x'"),
        ("ulpfecenc l=10 d=10", "d=10", "d=5 or less"),
        ("ulpfecenc levels=70:2,90:3", "levels=70:2,90:3", "4 would fit"),
        ("ulpfecenc format=ulp-00 levels=70:25", "levels=70:25", "1 to 24"),
        ("ulpfecenc format=rfc2733 levels=70:2", "levels=70:2", "rfc5109"),
        ("ulpfecenc format=rfc6015 top=row", "top=row", "smpte2022-1"),
        ("ulpfecenc format=smpte2022-1 percentage=20", "percentage=20", "l and d"),
        ("ulpfecdec carriage=red", "red-pt=-1", "0 to 127"),
        ("ulpfecenc carriage=red red-pt=122", "red-pt=122", "another payload type"),
        (
            "ulpfecdec format=rfc2733 carriage=shared-sequence",
            "carriage=shared-sequence",
            "rfc5109",
        ),
        ("raptorfecenc scheme=7", "scheme=7", "1 to 6"),
        ("raptorfecenc scheme=1 payload-id=b", "payload-id=b", "use a"),
        ("raptorfecenc kmax=1000", "kmax=1000", "nearest allowed is 1002"),
        ("raptorfecenc kmax=8193", "kmax=8193", "nearest allowed is 8194"),
        ("raptorfecdec scheme=5 kmax=200", "kmax=200", "nearest allowed is 212"),
        ("raptorfecdec scheme=1 kmax=9000", "kmax=9000", "nearest allowed is 8192"),
        ("raptorfecenc protected-packets=2000", "protected-packets=2000", "raise kmax"),
        ("raptorfecenc repair-rtp=false", "repair-rtp=false", "fec_%u"),
        ("raptorfecenc compat=gst-raptorq symbol-size=1213", "symbol-size=1213", "1216"),
    ] {
        let rig = Rig::prepare(description, &[]);
        assert!(rig.element.set_state(gst::State::Paused).is_err(), "{description}");
        let errors = rig.errors();
        assert!(
            errors[0].contains(cause) && errors[0].contains(advice),
            "{description}: {errors:?}"
        );
    }
}

#[test]
fn while_playing_it_is_refused_and_the_old_value_stays() {
    for (element, name, bad) in [
        ("flexfecenc", "l", "0"),
        ("flexfecenc", "pt", "96"),
        ("flexfecenc format=draft-03 signalling=out-of-band", "l", "7"),
        ("ulpfecenc levels=*:5", "levels", "70"),
        ("raptorfecenc", "kmax", "1000"),
    ] {
        let (encoder, media) =
            (Rig::new(element).caps("application/x-rtp, payload=96"), Media::new(1).take(50));
        let (mut sent, before) =
            (encoder.feed(&media[..30]), encoder.element.property_value(name).serialize().unwrap());
        encoder.set(&format!("{name}={bad}"));
        assert!(encoder.warnings()[0].contains(&format!("{name} keeps its value")));
        assert_eq!(encoder.element.property_value(name).serialize().unwrap(), before);
        sent.extend(encoder.run(&media[30..]));
        assert_eq!(sent, Rig::new(element).run(&media));
    }
}

#[test]
fn a_new_shape_starts_with_the_next_block() {
    for (element, change) in [
        ("flexfecenc top=row", "l=2"),
        ("raptorfecenc protected-packets=5 repair-packets=1", "protected-packets=2"),
    ] {
        let (encoder, media) = (Rig::new(element), Media::new(2).take(9));
        let mut sent = encoder.feed(&media[..3]);
        encoder.set(change);
        sent.extend(encoder.feed(&media[3..]));
        assert_eq!(
            sent.iter().map(|packet| if packet.pt() == 96 { '.' } else { 'r' }).collect::<String>(),
            ".....r..r..r"
        );
    }
}

/// As a payloader makes it, with a meta and flags.
fn in_two_memories(packet: &Packet) -> gst::Buffer {
    let mut buffer = Packet { bytes: packet.bytes[..12].to_vec(), ..packet.clone() }.buffer();
    let writable = buffer.make_mut();
    writable.append_memory(gst::Memory::from_slice(packet.bytes[12..].to_vec()));
    writable.set_flags(gst::BufferFlags::MARKER);
    gst::ReferenceTimestampMeta::add(
        writable,
        &gst::Caps::new_empty_simple("timestamp/x-test"),
        gst::ClockTime::SECOND,
        None,
    );
    buffer
}

#[test]
fn media_passes_as_the_same_buffers_and_lists_stay_lists() {
    all(|pair| {
        let (media, encoder, decoder) =
            (Media::new(3).take(400), pair.encoder(""), pair.decoder(""));
        for pad in [MAIN].iter().chain(pair.pads) {
            let (from, to) = (
                encoder.element.static_pad(if *pad == MAIN { "src" } else { pad }).unwrap(),
                decoder.inputs[pad].peer().unwrap(),
            );
            from.unlink(&encoder.outputs[pad]).unwrap();
            decoder.inputs[pad].unlink(&to).unwrap();
            from.link(&to).unwrap();
        }
        let (keep, kept) = std::sync::mpsc::channel();
        decoder.outputs[MAIN].add_probe(gst::PadProbeType::BUFFER_LIST, move |_, info| {
            info.buffer_list().unwrap().iter_owned().for_each(|buffer| keep.send(buffer).unwrap());
            gst::PadProbeReturn::Ok
        });
        let buffers: Vec<_> = media.iter().map(in_two_memories).collect();
        for frame in buffers.chunks(10) {
            encoder.input(MAIN).push_list(frame.iter().cloned().collect()).unwrap();
        }

        let out: Vec<_> = kept.try_iter().collect();
        assert_eq!(out.len(), 400);
        let untouched = !pair.has("carriage") && !pair.is_opaque();
        for (sent, out) in buffers.iter().zip(&out) {
            assert_eq!(Packet::from_buffer(out, MAIN), Packet::from_buffer(sent, MAIN));
            assert!(out.meta::<gst::ReferenceTimestampMeta>().is_some());
            assert!(!untouched || (out.as_ptr() == sent.as_ptr() && out.n_memory() == 2));
        }
    });
}

#[test]
fn an_encoder_never_delays_media_and_its_output_depends_on_the_input_alone() {
    all(|pair| {
        let (media, encoder) =
            (Media::new(4).with(|m| m.spacing = 13 * MS).take(100), pair.encoder(""));
        let mut sent = Vec::new();
        for (count, packet) in (1..).zip(&media) {
            sent.extend(encoder.feed(std::slice::from_ref(packet)));
            assert_eq!(sent.iter().filter(|packet| !pair.is_repair(packet)).count(), count);
        }
        assert_eq!(sent, pair.encoder("").feed(&media));
    });
}

#[test]
fn a_discont_flag_goes_once_its_gap_is_filled() {
    all(|pair| {
        let mut arrived = pair.lose(&pair.encode(&Media::new(5).take(60)), [2]);
        [0, 2].into_iter().for_each(|at| arrived[at].flags = gst::BufferFlags::DISCONT);
        let out = pair.decoder("").run(&arrived);
        assert_eq!(Vec::from_iter((0..60).filter(|&at| !out[at].flags.is_empty())), [0]);
    });
}

#[test]
fn only_an_ordered_decoder_adds_latency() {
    each(Pair::closes_early, |pair| {
        for (rig, own) in [
            (pair.encoder(""), 0),
            (pair.decoder("repair-window=70"), 70),
            (pair.decoder("ordered=false"), 0),
        ] {
            let mut query = gst::query::Latency::new();
            assert!(rig.outputs[MAIN].peer_query(&mut query));
            assert_eq!(query.result(), (true, gst::ClockTime::from_mseconds(own), None));
        }
    });
    let decoder = Rig::new("flexfecdec");
    decoder.set("repair-window=50");
    assert_eq!(decoder.messages(gst::MessageType::Latency).len(), 1);
}

#[test]
fn stats_are_posted_at_the_interval_and_at_eos() {
    let (media, encoder) = (
        Media::new(6).with(|m| m.sizes = (88, 88)).take(250),
        Rig::new("flexfecenc stats-interval=100"),
    );
    encoder.run(&media);
    let posted: Vec<_> = encoder
        .messages(gst::MessageType::Element)
        .iter()
        .map(|message| message.structure().unwrap().to_owned())
        .collect();
    assert!(
        posted.iter().map(|stats| stats.get::<u64>("media-packets").unwrap()).eq([101, 201, 250])
    );
    let counters = ["media-bytes", "repair-packets", "repair-bytes", "unprotected"]
        .map(|name| posted[2].get::<u64>(name).unwrap());
    assert_eq!(counters, [25_000, 50, 50 * (100 + 20), 0]);
    assert_eq!(posted[2], encoder.element.property::<gst::Structure>("stats"));
}

#[test]
fn repair_pads_makes_pads_that_announce_their_flow() {
    let encoder = Rig::with_pads("flexfecenc repair-pads=2 format=draft-03", &["fec_1"])
        .caps("application/x-rtp, clock-rate=48000");
    assert_eq!(encoder.element.src_pads().len(), 3);
    encoder.run(&[]);
    let kinds: Vec<_> = encoder.events("fec_1").iter().map(|event| event.type_()).collect();
    assert_eq!(
        kinds,
        [
            gst::EventType::StreamStart,
            gst::EventType::Caps,
            gst::EventType::Segment,
            gst::EventType::Eos
        ]
    );
    let caps = "application/x-rtp, media=application, payload=123, clock-rate=48000, encoding-name=FLEXFEC-03, repair-window=(string)200000";
    assert_eq!(encoder.outputs["fec_1"].current_caps(), caps.parse().ok());
}

#[test]
fn repair_flows_of_different_strength_are_used_together() {
    for (pair, weak, strong, lost) in [
        ("flexfec", "top=row pt=100", "top=column pt=101", &[30, 31, 35][..]),
        ("ulpfec", "top=row ssrc=5", "top=column", &[30, 31, 35]),
        (
            "raptorfec",
            "protected-packets=5 repair-packets=1",
            "repair-packets=2 ssrc=5",
            &[25, 30, 31],
        ),
    ] {
        let media = Media::new(7).take(100);
        let flow = |properties, pad| {
            let sent = Rig::with_pads(&format!("{pair}enc {properties}"), &["fec_0"]).run(&media);
            sent.into_iter()
                .filter(|packet| packet.pad != MAIN)
                .map(move |packet| packet.on(pad))
                .collect::<Vec<_>>()
        };
        let arrived = crate::support::Link::dropping(lost.iter().copied()).carry(&media);
        let count = |flows: &[&[Packet]]| {
            let mut packets = [&arrived[..], &flows.concat()].concat();
            packets.sort_by_key(|packet| packet.time);
            let out = Rig::with_pads(&format!("{pair}dec"), &["fec_0", "fec_1"]).run(&packets);
            crate::pairs::PAIRS[0].trace(&media, &out).len()
        };
        let (weak, strong) = (flow(weak, "fec_0"), flow(strong, "fec_1"));
        assert!(count(&[&weak]) < 100 && count(&[&strong]) < 100, "{pair}");
        assert_eq!(count(&[&weak, &strong]), 100, "{pair}");
    }
}
