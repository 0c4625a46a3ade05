//! When things happen, and how much is sent. `rate` has more of the second.

use gst::prelude::*;
use gstrtpfec::codec::parity::{Code, DecoderConfig, EncoderConfig, Format, Top};
use gstrtpfec::codec::{Arrival, Config, Endpoint, InputPad, Output, Scheme};

use crate::pairs::{Pair, all, each};
use crate::support::clock::{play, run_to, with_clock};
use crate::support::media::MS;
use crate::support::rig::MAIN;
use crate::support::ulpfec_peer;
use crate::support::{Media, Packet};

#[test]
fn three_packets_then_silence_are_repaired_within_the_window() {
    each(Pair::closes_early, |pair| {
        for lost in 0..3 {
            let (media, encoder) = (Media::new(1).take(3), with_clock(pair.encoder("")));
            let mut sent = play(&encoder, &media);
            assert!(encoder.1.crank());
            assert_eq!(encoder.1.time().nseconds(), 180 * MS);
            sent.extend(encoder.0.wait_for(1));
            // The rest of them may be on their way, and EOS follows them.
            sent.extend(encoder.0.run(&[]));
            assert!(sent[3..].iter().all(|packet| packet.time == Some(180 * MS)));

            let decoder = with_clock(pair.decoder(""));
            assert_eq!(play(&decoder, &pair.lose(&sent, [lost])), []);
            assert!(decoder.1.crank());
            assert!(decoder.1.time().nseconds() <= 201 * MS);
            assert_eq!(pair.trace(&media, &decoder.0.wait_for(3)), [0, 1, 2]);
        }
    });
}

#[test]
fn a_gap_is_given_up_after_the_window_when_the_input_stops() {
    all(|pair| {
        let (media, decoder) = (Media::new(2).take(310), with_clock(pair.decoder("")));
        let mut sent = pair.lose(&pair.encoder("").feed(&media), [307]);
        sent.retain(|packet| !pair.is_repair(packet) || packet.time < Some(305 * MS));
        assert_eq!(play(&decoder, &sent).len(), 307);
        run_to(&decoder, 507 * MS);
        assert_eq!(decoder.0.take(), []);
        assert!(decoder.1.crank());
        assert_eq!(pair.trace(&media, &decoder.0.wait_for(2)), [308, 309]);
        assert_eq!(decoder.0.losses(), [(1307, pair.renumbers())]);
        assert_eq!(decoder.0.stat("unrecovered"), 1);
    });
}

#[test]
fn no_timer_falls_due_while_frames_come_in_time() {
    const FRAME: u64 = 40 * MS;
    let (format, window) = (Format::Rfc8627, 200 * MS);
    let encoder = EncoderConfig::new(format, Code::grid(5, 1, Top::Row), 100);
    let decoder = DecoderConfig::new(format, 100, true);
    let mut ends = [Scheme::ParityEncoder(encoder), Scheme::ParityDecoder(decoder)]
        .map(|scheme| Endpoint::<Vec<u8>>::new(Config::new(scheme, window)));
    ends.iter_mut().for_each(Endpoint::set_live);
    let [encoder, decoder] = &mut ends;
    for (at, packet) in Media::new(1).take(2000).into_iter().enumerate() {
        let now = at as u64 / 10 * FRAME;
        let arrival = Arrival { clock: Some(now), ..Arrival::new(InputPad::Media(0), Some(now)) };
        encoder.handle_packet(packet.bytes, arrival);
        while let Some(output) = encoder.poll_output() {
            match output {
                Output::Media { .. } if at % 23 == 7 => {}
                Output::Media { packet, .. } | Output::Repair { packet, .. } => {
                    decoder.handle_packet(packet, arrival)
                }
                _ => {}
            }
        }
        // The decoder's first packet really waits for a window.
        for end in [&*encoder, &*decoder].into_iter().filter(|_| now > window) {
            assert!(end.next_timeout().unwrap() > now + FRAME, "at packet {at}");
        }
    }
    assert_eq!(decoder.stats().recovered, 87);
}

#[test]
fn the_worst_placed_loss_is_in_time_for_a_sink_that_waits_the_latency() {
    all(|pair| {
        // Blocks close by time. The broadcast formats need two matrices in the window.
        let spacing = if pair.closes_early() { 20 * MS } else { 3 * MS };
        let media = Media::new(3).with(|m| (m.spacing, m.frame) = (spacing, 1)).take(200);
        let (decoder, mut query) = (pair.decoder(""), gst::query::Latency::new());
        assert!(decoder.outputs[MAIN].peer_query(&mut query));
        let latency = query.result().1.nseconds();
        assert_eq!(latency, 200 * MS);

        let mut out = Vec::new();
        for packet in pair.lose(&pair.encode(&media), [100, 150]) {
            let released = decoder.feed(std::slice::from_ref(&packet));
            let late = |out: &&Packet| {
                packet.time > Some(300 * MS) && packet.time > out.time.map(|time| time + latency)
            };
            assert_eq!(released.iter().find(late), None);
            out.extend(released);
        }
        assert!(pair.trace(&media, &out).into_iter().eq(0..200));
        assert!(out.is_sorted_by_key(|packet| packet.time));
        assert!(
            pair.is_opaque() || pair.renumbers() || out[150].time == media[150].time,
            "between its neighbours"
        );
    });
}

/// `rtpbin` has the same with the real jitterbuffer.
#[test]
fn a_repaired_packet_is_neither_requested_nor_reported_lost() {
    each(
        |pair| !pair.is_opaque() && !pair.renumbers(),
        |pair| {
            let decoder = pair.decoder("ordered=false");
            // One that is repaired, a burst that is not, and one whose repair is still to come.
            let sent = pair.encoder("").feed(&Media::new(4).take(104));
            decoder.feed(&pair.lose(&sent, [3, 101].into_iter().chain(50..75)));
            let (sender, passed) = std::sync::mpsc::channel();
            decoder.inputs[MAIN].add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
                sender
                    .send(info.event().unwrap().structure().unwrap().get::<u32>("seqnum").unwrap())
                    .unwrap();
                gst::PadProbeReturn::Ok
            });
            for seq in [1003, 1060, 1101] {
                let request = gst::Structure::builder("GstRTPRetransmissionRequest")
                    .field("seqnum", u32::from(seq))
                    .build();
                decoder.outputs[MAIN].push_event(gst::event::CustomUpstream::new(request));
                decoder.input(MAIN).push_event(ulpfec_peer::loss_event(seq, 0));
            }
            assert_eq!(passed.try_iter().collect::<Vec<_>>(), [1060]);
            assert_eq!(decoder.losses(), [(1060, false), (1101, false)]);
        },
    );
}

fn takes_percentage(pair: &Pair) -> bool {
    !pair.is_broadcast() && !pair.has("out-of-band")
}

#[test]
fn one_packet_frames_at_10_percent() {
    each(takes_percentage, |pair| {
        let encoder = pair.encoder("percentage=10");
        let media = Media::new(5).with(|m| (m.frame, m.spacing) = (1, 20 * MS)).take(2000);
        encoder.feed(&media);
        assert!((199..=201).contains(&encoder.stat("repair-packets")));
        assert_eq!(encoder.stat("unprotected"), 0);
    });
}

#[test]
fn every_packet_of_a_1000_packet_key_frame_is_covered() {
    each(takes_percentage, |pair| {
        let media =
            Media::new(6).with(|m| (m.frame, m.spacing, m.sizes) = (1000, 0, (20, 40))).take(1020);
        let sent = pair.encoder("percentage=20").run(&media);
        // One loss in each block, and so every packet lost once.
        for first in 0..129 {
            let out =
                pair.decoder("ordered=false").run(&pair.lose(&sent, (first..1000).step_by(129)));
            assert_eq!(out.len(), 1020, "from {first}");
        }
    });
}

#[test]
fn mixed_frame_sizes_with_a_marker_on_every_slice() {
    each(
        |pair| takes_percentage(pair) && !pair.rides(),
        |pair| {
            let (mut sender, encoder) =
                (Media::new(7).with(|m| m.spacing = MS / 10), pair.encoder("percentage=15"));
            // Media and repair packets of other frames, and of key frames.
            let mut totals = [[0.0; 2]; 2];
            for frame in 0..600 {
                let (key, timestamp, mut packets) = (frame % 30 == 0, 3000 * frame, Vec::new());
                for _ in 0..4 {
                    (sender.frame, sender.timestamp) =
                        (1 + sender.rng.below(if key { 40 } else { 4 }), timestamp);
                    packets.extend(sender.take(sender.frame));
                }
                packets
                    .iter_mut()
                    .skip(key.into())
                    .for_each(|packet| packet.flags = gst::BufferFlags::DELTA_UNIT);
                let sent = encoder.feed(&packets);
                let from = sent.iter().position(|packet| !pair.is_repair(packet)).unwrap();
                totals[0][1] += from as f64;
                totals[usize::from(key)][0] += packets.len() as f64;
                totals[usize::from(key)][1] += (sent.len() - from - packets.len()) as f64;
                sender.pause(30 * MS);
            }
            let [others, keys] = totals;
            assert!(keys[1] / keys[0] >= others[1] / others[0], "{totals:?}");
            assert!(
                (100.0 * (keys[1] + others[1]) / (keys[0] + others[0]) - 15.0f64).abs() < 0.5,
                "{totals:?}"
            );
        },
    );
}
