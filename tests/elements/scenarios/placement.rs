//! What happens around the elements: extensions that are stamped later, decoders in the wrong place,
//! and streams that share a pad.

use gst::prelude::*;

use crate::pairs::{Pair, every};
use crate::support::media::extend;
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig, Rng};

const NTP: &str = "urn:ietf:params:rtp-hdrext:ntp-64";
const TWCC: &str = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

/// Gives every `step`th packet the extension 1, of `length` bytes, with what `value` says.
fn with_extension(media: &mut [Packet], step: usize, length: usize, mut value: impl FnMut() -> u8) {
    for packet in media.iter_mut().step_by(step) {
        extend(packet, &[(1, &Vec::from_iter((0..length).map(|_| value())))]);
    }
}

/// As a session does behind the encoder.
fn stamp(pair: &Pair, sent: &mut [Packet], length: usize) {
    let mut rng = Rng(9);
    for packet in
        sent.iter_mut().filter(|packet| !pair.is_repair(packet) && packet.bytes[0] & 0x10 != 0)
    {
        packet.bytes[17..17 + length].iter_mut().for_each(|byte| *byte = 1 | rng.next() as u8);
    }
}

/// Returns how many of the lost packets came back. Each that came out has the payload that was sent.
fn stamped_later(
    pair: &Pair,
    both: &str,
    caps: &str,
    (step, length, placeholder): (usize, usize, u8),
) -> (usize, Rig) {
    let (mut media, mut rng) = (Media::new(1).take(2000), Rng(2));
    with_extension(&mut media, step, length, || placeholder & rng.next() as u8);
    let mut sent = pair.encoder(both).caps(caps).run(&media);
    stamp(pair, &mut sent, length);
    let (lost, decoder) = ((1..2000).step_by(131), pair.decoder(both).caps(caps));
    let out = decoder.run(&pair.lose(&sent, lost.clone()));
    let mut originals = media.iter();
    for packet in &out {
        assert!(
            originals.any(|original| original.payload() == packet.payload()),
            "{} is wrong",
            packet.seq()
        );
        let claims_zero = packet.bytes[0] & 0x10 != 0
            && packet.bytes[16] == 0x17
            && packet.bytes[17..25] == [0; 8];
        assert!(!claims_zero, "NTP time 0");
    }
    (out.len() + lost.count() - 2000, decoder)
}

#[test]
fn an_ntp_time_is_stamped_after_the_encoder() {
    every(|pair| {
        for caps in
            ["application/x-rtp".into(), format!("application/x-rtp, extmap-1=(string)\"{NTP}\"")]
        {
            for step in [1, 11] {
                let (back, _) = stamped_later(pair, "", &caps, (step, 8, 0));
                assert!(back >= 14, "{back} of 16, {caps}, every {step}");
            }
        }
    });
}

#[test]
fn a_transport_number_is_overwritten_after_the_encoder() {
    let caps = format!("application/x-rtp, extmap-1=(string)\"{TWCC}\"");
    every(|pair| {
        let (back, decoder) = stamped_later(pair, "", &caps, (1, 2, 0xff));
        let several_symbols = pair.is_opaque() || pair.has("symbol-size=64");
        assert!(back >= 14 || (several_symbols && !decoder.warnings().is_empty()), "{back} of 16");
        assert_eq!(stamped_later(pair, "zero-extensions=1", &caps, (1, 2, 0xff)).0, 16);
    });
}

#[test]
fn an_extension_that_nothing_changes_comes_back_as_it_was() {
    let caps = format!("application/x-rtp, extmap-1=(string)\"{NTP}\"");
    every(|pair| {
        let (mut media, mut rng) = (Media::new(3).take(400), Rng(4));
        with_extension(&mut media, 1, 8, || rng.next() as u8);
        let sent = pair.lose(&pair.encoder("").caps(&caps).run(&media), [130, 301]);
        let out = pair.decoder("").caps(&caps).run(&sent);
        assert!(pair.rides() || pair.missing(&media, &out).is_empty());
    });
}

#[test]
fn a_decoder_that_sees_loss_and_no_repair_says_where_it_belongs() {
    every(|pair| {
        let (media, decoder) = (Media::new(5).take(1000), pair.decoder(""));
        let mut arrived = pair.lose(&pair.encode(&media), (3..1000).step_by(30));
        arrived.retain(|packet| !pair.is_repair(packet));
        decoder.run(if pair.rides() { &media[..0] } else { &arrived });
        let warnings = decoder.warnings();
        assert!(
            pair.rides()
                || (warnings.len() == 1
                    && warnings[0].contains("jitterbuffer")
                    && warnings[0].contains("rtpfecbin")),
            "{warnings:?}"
        );
    });
}

#[test]
fn a_request_for_a_stream_that_has_no_repair_flow_goes_upstream() {
    every(|pair| {
        let mut arrived = pair.encoder("").feed(&Media::new(6).take(100));
        let mut audio = Media::new(7)
            .with(|m| (m.ssrc, m.pt, m.seq, m.time) = (9, 111, 20_000, Some(100_000_000)))
            .take(10);
        audio.remove(8);
        arrived.extend(audio);
        let (decoder, (sender, passed)) =
            (pair.decoder("ordered=false"), std::sync::mpsc::channel());
        decoder.feed(&arrived);
        decoder.inputs[MAIN].add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, _| {
            sender.send(()).unwrap();
            gst::PadProbeReturn::Ok
        });
        let request = gst::Structure::builder("GstRTPRetransmissionRequest")
            .field("ssrc", 9u32)
            .field("seqnum", 20_008u32);
        decoder.outputs[MAIN].push_event(gst::event::CustomUpstream::new(request.build()));
        assert_eq!(passed.try_iter().count(), 1);
    });
}

/// A jitterbuffer whose caps name no payload type does this to a stream with repair among it.
#[test]
fn a_decoder_that_gets_repair_but_little_of_the_media_says_so() {
    for pair in ["rtpfec", "flexfec", "ulpfec", "raptorfec"] {
        let mut sent = Rig::new(&format!("{pair}enc")).run(&Media::new(1).take(3000));
        sent.retain(|packet| packet.pt() != 96 || packet.seq() % 50 < 15);
        let decoder = Rig::new(&format!("{pair}dec"));
        decoder.run(&sent);
        let warnings = decoder.warnings();
        assert!(
            warnings.len() == 1 && warnings[0].contains("put the decoder first"),
            "{pair}: {warnings:?}"
        );
    }
}
