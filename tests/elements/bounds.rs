//! Each bound of docs/limits.md from both sides: up to it nothing suffers, and past it only what is past
//! it. `tests/limits.rs` shows that they keep memory in check.

use gst::prelude::*;

use crate::support::media::MS;
use crate::support::{Media, Packet, Rig};

const PAIRS: [&str; 4] = ["rtpfec", "ulpfec", "flexfec", "raptorfec"];
const MIB: usize = 1 << 20;

/// A sender of packets that are this long, for which time stands still.
fn timeless(length: usize) -> Media {
    Media::new(1).with(|m| (m.spacing, m.seq, m.sizes) = (0, 0, (length - 12, length - 12)))
}

fn is_media(packet: &Packet) -> bool {
    packet.pt() == 96
}

/// Checks that an element has warned of a limit once if it is `past` one, and else of nothing.
#[track_caller]
fn expect_warning(rig: &Rig, past: bool) {
    let warnings = rig.warnings();
    assert_eq!(warnings.len(), usize::from(past), "{}: {warnings:?}", rig.element.name());
}

/// What an encoder for each of these SSRCs sends from `start` on, less each one's 31st packet.
fn crowd(pair: &str, ssrcs: std::ops::Range<u32>, start: u64) -> Vec<Packet> {
    let stream = |ssrc: u32| {
        let sender = Media::new(ssrc.into()).with(|m| (m.ssrc, m.time) = (ssrc, Some(start)));
        Rig::new(&format!("{pair}enc")).run(&{ sender }.take(50))
    };
    let mut arrived: Vec<_> = ssrcs.flat_map(stream).collect();
    arrived.retain(|packet| !is_media(packet) || packet.seq() != 1030);
    arrived.sort_by_key(|packet| packet.time);
    arrived
}

#[test]
fn a_decoder_mends_256_streams_and_passes_any_more() {
    for pair in PAIRS {
        for streams in [256, 257, 300] {
            let decoder = Rig::new(&format!("{pair}dec"));
            let out = decoder.run(&crowd(pair, 1..streams + 1, 0));
            let mut counts = vec![0; streams as usize];
            out.iter().for_each(|packet| counts[packet.ssrc() as usize - 1] += 1);
            assert!(
                counts[..256] == [50; 256] && counts.iter().all(|&n| n >= 49),
                "{pair}: {counts:?}"
            );
            expect_warning(&decoder, streams > 256);
        }
    }
}

#[test]
fn a_stream_that_is_quiet_for_10_seconds_makes_room() {
    for pair in PAIRS {
        let decoder = Rig::new(&format!("{pair}dec"));
        let arrived = [crowd(pair, 1..257, 0), crowd(pair, 257..260, 10_500 * MS)].concat();
        assert_eq!(decoder.run(&arrived).len(), 259 * 50, "{pair}");
        expect_warning(&decoder, false);
    }
}

#[test]
fn a_decoder_holds_131_072_packets_of_a_stream_or_128_mib() {
    // A packet costs a few hundred bytes besides its own.
    for (length, room) in [(20, 131_072), (60_000, 128 * MIB / 60_600)] {
        let (decoder, mut sender) = (Rig::new("flexfecdec"), timeless(length));
        assert!((0..room).all(|_| decoder.feed(&[sender.packet()]).is_empty()), "{length}");
        expect_warning(&decoder, false);
        let out = decoder.feed(&sender.take(25));
        assert!(
            !out.is_empty() && out.iter().map(Packet::seq).zip(0u32..).all(|(a, b)| a == b as u16)
        );
        expect_warning(&decoder, true);
        assert_eq!(out.len() + decoder.run(&[]).len(), room + 25);
    }
}

/// Each of so many groups of three has its repair packet and lacks two packets, of which one comes at
/// the end. Returns the groups whose other packet stays lost.
fn unmended_after_waiting(
    pair: &str,
    shape: &str,
    groups: usize,
    length: usize,
) -> (Vec<usize>, Rig) {
    let media = timeless(length).take(3 * groups);
    let (mut first, mut last, mut places) = (Vec::new(), Vec::new(), (0..3).cycle());
    for packet in Rig::new(&format!("{pair}enc {shape}")).run(&media) {
        match is_media(&packet).then(|| places.next().unwrap()) {
            Some(0) | None => first.push(packet),
            Some(1) => last.push(packet),
            Some(_) => {}
        }
    }
    let scheme = shape.split(' ').find(|word| word.starts_with("scheme")).unwrap_or_default();
    let decoder = Rig::new(&format!("{pair}dec ordered=false {scheme}"));
    let mut counts = vec![0; groups];
    for packet in decoder.run(&[first, last].concat()) {
        assert!(packet.bytes == media[usize::from(packet.seq())].bytes);
        counts[usize::from(packet.seq()) / 3] += 1;
    }
    assert!(counts.iter().all(|&count| count >= 2));
    ((0..groups).filter(|&group| counts[group] < 3).collect(), decoder)
}

#[test]
fn repair_waits_up_to_its_bounds_and_then_the_oldest_goes() {
    for (pair, shape, length, room, past) in [
        ("flexfec", "top=row l=3", 20, 8192, 8193),
        ("ulpfec", "top=row l=3", 20, 8192, 8193),
        ("flexfec", "top=row l=3", 60_000, 32 * MIB / 60_500, 32 * MIB / 59_000),
    ] {
        let (unmended, decoder) = unmended_after_waiting(pair, shape, room, length);
        assert_eq!(unmended, [0usize; 0], "{pair}, {room}");
        expect_warning(&decoder, false);
        let (unmended, decoder) = unmended_after_waiting(pair, shape, past, length);
        assert!(
            !unmended.is_empty() && unmended.iter().all(|&group| group < past - room),
            "{pair}: {unmended:?}"
        );
        expect_warning(&decoder, true);
    }
}

/// `tests/limits.rs` goes past the bound.
#[test]
fn raptor_blocks_wait_up_to_256() {
    let block = "protected-packets=3 repair-packets=1 scheme=2";
    let (unmended, decoder) = unmended_after_waiting("raptorfec", block, 256, 20);
    assert_eq!(unmended, [0usize; 0]);
    expect_warning(&decoder, false);
}

#[test]
fn repair_of_an_unknown_stream_waits_for_it_up_to_256_packets() {
    for (groups, unmended) in [(256, 0), (257, 1)] {
        let decoder = Rig::new("ulpfecdec ordered=false");
        decoder.feed(&timeless(20).with(|m| (m.ssrc, m.seq) = (7, 30_000)).take(5));
        let mut arrived =
            Rig::new("ulpfecenc top=row l=2 ssrc=9").run(&timeless(20).take(2 * groups));
        arrived.retain(|packet| !is_media(packet) || packet.seq() % 2 == 0);
        arrived.sort_by_key(is_media);
        assert_eq!(decoder.run(&arrived).len(), 2 * groups - unmended);
    }
}

/// Each repair packet covers two neighbours, and one more the last three. So only those at the end,
/// combined, give a first packet.
#[test]
fn a_chain_of_losses_is_mended_though_it_is_too_long_to_combine_at_once() {
    for losses in [128, 129, 256, 257] {
        let media = timeless(20).take(losses + 2);
        let mut arrived = Rig::new("flexfecenc masks=1:0+1").run(&media[1..=losses]);
        arrived.truncate(arrived.iter().rposition(is_media).unwrap() + 2);
        arrived.extend(Rig::new("flexfecenc top=row l=3 ssrc=9").run(&media[losses - 2..=losses]));
        arrived.retain(|packet| !is_media(packet));
        arrived.splice(..0, [media[0].clone(), media[losses + 1].clone()]);
        assert!(Rig::new("flexfecdec").run(&arrived) == media, "{losses}");
    }
}

/// Sends a packet of `length` bytes among small ones, and loses the packet `lost`. Returns whether all
/// came out, and the encoder.
fn mends_beside(encoder: &str, decoder: &str, length: usize, lost: u16) -> (bool, Rig) {
    let (mut sender, encoder) = (timeless(20).with(|m| m.spacing = MS), Rig::new(encoder));
    let mut media = sender.take(60);
    media[12].bytes.resize(length, 7);
    let mut arrived = encoder.run(&media);
    assert!(arrived.iter().all(|packet| packet.bytes.len() <= 65_507));
    arrived.retain(|packet| !is_media(packet) || packet.seq() != lost);
    let out = Rig::new(decoder).run(&arrived);
    (out.iter().map(|packet| &packet.bytes).eq(media.iter().map(|packet| &packet.bytes)), encoder)
}

fn expect_longest(encoder: &str, decoder: &str, longest: usize, too_long: usize) {
    let (mended, rig) = mends_beside(encoder, decoder, longest, 12);
    assert!(mended && rig.stat("unprotected") == 0, "{encoder}");
    for lost in [11, 12, 13] {
        let (mended, rig) = mends_beside(encoder, decoder, too_long, lost);
        assert_eq!((mended, rig.stat("unprotected")), (lost != 12, 1), "{encoder}, {lost} lost");
    }
}

#[test]
fn a_packet_is_protected_while_its_repair_fits_a_datagram() {
    for pair in ["rtpfec", "ulpfec", "flexfec"] {
        expect_longest(&format!("{pair}enc"), &format!("{pair}dec"), 65_400, 65_500);
    }
}

#[test]
fn a_packet_is_protected_while_it_fits_a_raptor_block() {
    let both = "kmax=101 symbol-size=64";
    expect_longest(
        &format!("raptorfecenc {both}"),
        &format!("raptorfecdec {both}"),
        101 * 64 - 3,
        101 * 64 - 2,
    );
}

#[test]
fn pacing_holds_8192_repair_packets() {
    let (encoder, mut sender) = (Rig::new("flexfecenc top=row l=2 pacing=true"), timeless(20));
    sender.frame = usize::MAX;
    let mut repair =
        |count| encoder.feed(&sender.take(count)).iter().filter(|p| !is_media(p)).count();
    assert_eq!([repair(2 * 8192), repair(2 * 10)], [0, 10]);
    assert_eq!(encoder.run(&[]).len(), 8192);
}

#[test]
fn a_packet_can_be_sent_again_for_a_second_or_16_384_packets_or_32_mib() {
    for (spacing, length, kept, gone) in [
        (MS, 20, 1000, 1002),
        (0, 20, 16_384, 16_390),
        (0, 60_000, 32 * MIB / 60_500, 32 * MIB / 59_000),
    ] {
        let encoder = Rig::new("flexfecenc retransmit=true");
        let mut sender = timeless(length).with(|m| m.spacing = spacing);
        (0..gone).for_each(|_| drop(encoder.feed(&[sender.packet()])));
        let is_answered = |seq: usize| {
            let request = gst::Structure::builder("GstRTPRetransmissionRequest")
                .field("ssrc", sender.ssrc)
                .field("seqnum", seq as u32);
            let request = gst::event::CustomUpstream::new(request.build());
            gstrtpfec::with_jobs_inline(|| _ = encoder.outputs[""].push_event(request));
            !encoder.take().is_empty()
        };
        assert_eq!([is_answered(gone - kept), is_answered(0)], [true, false], "{kept}");
    }
}

#[test]
fn a_duplicate_is_known_4096_numbers_back_or_3_seconds_and_never_comes_out() {
    for (spacing, known, forgotten) in
        [(MS, 4096, Some(9000)), (MS / 5, 15_000, Some(18_000)), (MS / 20, 24_576, None)]
    {
        let (decoder, mut sender) =
            (Rig::new("rtpfecdec"), timeless(20).with(|m| m.spacing = spacing));
        sender.frame = (33 * MS / spacing) as usize;
        let media = sender.take(32_000);
        assert!(decoder.feed(&media).len() == media.len());
        let forgotten = forgotten.map(|back| (back, [1, 1]));
        for (back, counts) in [(known - 1, [1, 0])].into_iter().chain(forgotten) {
            decoder.push(&Packet { time: sender.time, ..media[31_999 - back].clone() });
            let next = sender.take(5);
            assert_eq!(decoder.feed(&next), next, "{back} back");
            assert_eq!(
                ["duplicates", "late"].map(|name| decoder.stat(name)),
                counts,
                "{back} back"
            );
        }
    }
}

#[test]
fn texts_are_taken_up_to_their_bounds() {
    const FLOW: &str = "a=rtpmap:100 flexfec/90000\n";
    type Text = fn(usize) -> String;
    let texts: [(&str, &str, usize, Text); 5] = [
        ("flexfecdec", "sdp", MIB, |bytes| FLOW.to_owned() + &"\n".repeat(bytes - FLOW.len())),
        ("flexfecdec", "sdp", 255, |lines| "m=video 9 RTP/AVP 96 100\n".repeat(lines) + FLOW),
        ("flexfecdec", "sdp", 256, |flows| {
            let line = |at| if at % 16 == 0 { "m=video 9 RTP/AVP 96\n" } else { "" };
            let other = |at| format!("{}a=rtpmap:{} ulpfec/90000\n", line(at), 101 + at % 16);
            (1..flows).map(other).collect::<String>() + FLOW
        }),
        ("flexfecenc", "masks", 255, |groups| format!("2:{}", vec!["0+1"; groups].join(","))),
        ("ulpfecenc", "levels", 16, |levels| vec!["10:4"; levels].join(",")),
    ];
    for (element, property, most, text) in texts {
        let starts = |count| {
            let rig = Rig::prepare(element, &[]);
            rig.element.set_property(property, text(count));
            rig.element.set_state(gst::State::Playing).is_ok()
        };
        assert_eq!([starts(most), starts(most + 1)], [true, false], "{property}, {most}");
    }
}
