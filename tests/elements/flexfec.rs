//! What only `flexfecenc` and `flexfecdec` do.

use gst::prelude::*;

use crate::pairs::PAIRS;
use crate::support::media::MS;
use crate::support::rig::MAIN;
use crate::support::{Link, Media, Packet, Rig, Rng};

const FORMATS: [&str; 3] = ["rfc8627", "draft-03", "draft-02"];
const PAIR: &crate::pairs::Pair = &PAIRS[0];

#[test]
fn the_mask_is_as_short_as_it_can_be_and_offsets_take_over_beyond_it() {
    for (format, lengths) in
        [("rfc8627", [16, 20, 20, 28, 28, 28, 16]), ("draft-03", [20, 24, 24, 32, 32, 20, 20])]
    {
        for (l, length) in [15, 16, 46, 47, 109, 110, 111].into_iter().zip(lengths) {
            let media = Media::new(1).with(|m| m.sizes = (10, 10)).take(l);
            let sent = Rig::new(&format!("flexfecenc format={format} top=row l={l}")).run(&media);
            assert_eq!(
                (sent.len(), sent[l].bytes.len()),
                (l + 1, 12 + length + 10),
                "{format} l={l}"
            );
        }
    }
}

#[test]
fn rows_go_to_fec_1_and_columns_to_fec_0() {
    let (media, pads) = (Media::new(2).take(12), ["fec_0", "fec_1"]);
    let route = |pads: &[&'static str]| {
        let sent = Rig::with_pads("flexfecenc top=2d l=4 d=3", pads).run(&media);
        sent.iter()
            .map(|packet| {
                packet.pad.chars().last().unwrap_or(if packet.pt() == 96 { '.' } else { 'r' })
            })
            .collect::<String>()
    };
    assert_eq!(route(&[]), "....r....r....rrrrr");
    assert_eq!(route(&pads[..1]), "....0....0....00000");
    assert_eq!(route(&pads), "....1....1....00001");
}

#[test]
fn the_largest_grid_repairs_a_burst_of_255() {
    let media = Media::new(3).with(|m| (m.sizes, m.spacing) = ((8, 8), MS / 1000)).take(255 * 255);
    let sent = Rig::new("flexfecenc l=255 d=255").run(&media);
    PAIR.expect_all(&media, &PAIR.lose(&sent, 100..355));
}

#[test]
fn one_repair_packet_covers_several_ssrcs() {
    for format in FORMATS {
        let mut senders = [1, 2, 3].map(|ssrc| Media::new(ssrc.into()).with(|m| m.ssrc = ssrc));
        let media: Vec<_> = (0..60).map(|at| senders[at % 3].packet()).collect();
        let sent = Rig::new(&format!("flexfecenc format={format} multi-ssrc=true top=row l=6"))
            .run(&media);
        let repair: Vec<_> = sent.iter().filter(|packet| packet.pt() == 123).collect();
        let streams = |packet: &&Packet| {
            if format == "rfc8627" { packet.bytes[0] & 15 } else { packet.bytes[20] }
        };
        assert!(
            repair.len() == 10
                && repair
                    .iter()
                    .all(|packet| streams(packet) == 3 && packet.ssrc() == repair[0].ssrc())
        );
        PAIR.expect_all(&media, &PAIR.lose(&sent, (0..60).step_by(7)));
    }
}

#[test]
fn more_ssrcs_than_a_csrc_list_holds_end_the_group() {
    let media: Vec<_> =
        (0..40).map(|ssrc| Media::new(ssrc.into()).with(|m| m.ssrc = ssrc).packet()).collect();
    for shape in ["top=row l=40", "percentage=10"] {
        let sent = Rig::new(&format!("flexfecenc multi-ssrc=true {shape}")).run(&media);
        PAIR.expect_all(&media, &PAIR.lose(&sent, [3, 17, 39]));
    }
}

#[test]
fn a_retransmission_request_is_answered_in_the_repair_flow() {
    for format in FORMATS {
        let media = Media::new(4).with(|m| m.ornate = true).take(10);
        let encoder = Rig::new(&format!("flexfecenc format={format} retransmit=true"));
        let mut sent = PAIR.lose(&encoder.feed(&media), [4]);
        let request = |seq: u32| {
            let request = gst::Structure::builder("GstRTPRetransmissionRequest")
                .field("seqnum", seq)
                .field("ssrc", media[0].ssrc());
            encoder.outputs[MAIN].push_event(gst::event::CustomUpstream::new(request.build()))
        };
        request(7);
        assert!(request(1004));
        sent.extend(encoder.wait_for(1));
        assert_eq!((sent.len(), sent[9].pt()), (10, 123));
        PAIR.expect_all(&media, &sent);
        assert!(
            Rig::new(&format!("flexfecdec format={format}")).run(&sent)[4].bytes == media[4].bytes
        );
    }
}

#[test]
fn the_decoder_asks_for_the_format_where_packets_cannot_tell() {
    let media = Media::new(5).with(|m| m.ssrc = 0x0100_0000).take(50);
    let arrived =
        PAIR.lose(&Rig::new("flexfecenc format=draft-02 signalling=offsets").run(&media), [7]);
    let decoder = Rig::new("flexfecdec");
    assert_eq!(PAIR.missing(&media, &decoder.run(&arrived)), [7]);
    assert!(decoder.warnings()[0].ends_with("set format"));
    assert_eq!(Rig::new("flexfecdec format=draft-02").run(&arrived).len(), 50);
}

#[test]
fn automatic_zeroing_follows_the_format_of_the_packets() {
    let caps = "application/x-rtp, extmap-5=(string)\"urn:ietf:params:rtp-hdrext:toffset\"";
    for format in FORMATS {
        let media = Media::new(6).with(|m| m.ornate = true).take(100);
        let sent = Rig::new(&format!("flexfecenc format={format}")).caps(caps).run(&media);
        let decoder = Rig::new("flexfecdec").caps(caps);
        let out = decoder.run(&PAIR.lose(&sent, 50..55));
        assert!(out.iter().map(Packet::payload).eq(media.iter().map(Packet::payload)), "{format}");
        let exact = out.iter().zip(&media).all(|(out, sent)| out.bytes == sent.bytes);
        assert_eq!((exact, decoder.warnings()), (format != "draft-03", vec![]));
    }
}

#[test]
fn an_unfinished_out_of_band_block_carries_its_geometry() {
    let media = Media::new(7).take(32);
    let sent = Rig::new("flexfecenc format=draft-02 signalling=out-of-band l=6 d=4").run(&media);
    let geometry: Vec<_> = sent
        .iter()
        .filter(|packet| packet.pt() == 123)
        .map(|packet| [packet.bytes[30], packet.bytes[31]])
        .collect();
    assert_eq!(geometry, [&[[0, 0]; 6][..], &[[6, 2]; 2], &[[1, 0]; 4]].concat());
    let out =
        Rig::new("flexfecdec l=6 d=4").run(&Link::dropping((3..9).chain(32..38)).carry(&sent));
    assert!(PAIR.missing(&media, &out).is_empty());
}

/// Keeping packets and posting stats each take the encoder off its shorter ways.
#[test]
fn a_steady_stream_gets_the_same_packets_by_the_longer_way() {
    // A gap takes the columns of the wide grid past the reach of a mask.
    let changes = ["l=4 d=3", "l=109 d=2", "top=2d", "top=row", "percentage=30", "percentage=0"];
    for seed in 0..20 {
        let mut rng = Rng(seed);
        let rigs = ["", "retransmit=true stats-interval=100000"]
            .map(|detour| Rig::new(&format!("flexfecenc top=row {detour}")));
        let mut streams = [1, 2].map(|ssrc| Media::new(seed).with(|m| m.ssrc = ssrc));
        let mut link = Link::lossy(seed, 0.01, 2.0);
        (link.duplicate, link.reorder) = (0.01, (0.01, 3));
        let mut now = 0;
        for round in 0..60 {
            let stream = &mut streams[rng.below(2)];
            match rng.below(12) {
                0 => stream.seq = rng.next() as u16,
                1 => now += 300 * MS,
                2 => rigs.iter().for_each(Rig::flush),
                3 | 4 => {
                    let change = rng.pick(&changes);
                    rigs.iter().for_each(|rig| rig.set(change));
                }
                _ => {}
            }
            let mut packets = link.carry(&stream.take(rng.below(150)));
            for packet in &mut packets {
                now += MS;
                packet.time = Some(now);
            }
            let [short, long] = rigs.each_ref().map(|rig| rig.feed(&packets));
            assert_eq!(short, long, "seed {seed}, round {round}");
        }
        let [short, long] = rigs.map(|rig| ["repair-packets", "unprotected"].map(|f| rig.stat(f)));
        assert!(short == long && short[0] > 100, "seed {seed}: {short:?} and {long:?}");
    }
}

#[test]
fn a_repair_pad_with_no_packets_gets_new_caps_with_the_next_repair_packet() {
    let (rig, mut media) =
        (Rig::with_pads("flexfecenc top=row", &["fec_0", "fec_1"]), Media::new(1));
    rig.feed(&media.take(10));
    rig.set("pt=100");
    assert!(rig.feed(&media.take(5)).iter().all(|packet| packet.pad != "fec_0"));
    let caps = rig.outputs["fec_0"].current_caps().unwrap();
    assert_eq!(caps.structure(0).unwrap().get::<i32>("payload"), Ok(100));
}
