//! In rtpbin's slots from an application, and with SRTP. `docs` runs the same from gst-launch.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::pairs::PAIRS;
use crate::process::{real_time, side_by_side};
use crate::support::rig::{MAIN, make};
use crate::support::{Media, Packet, Rig};

/// A chain of elements as rtpbin's aux slots want it.
fn aux(description: &str) -> gst::Element {
    let chain = make(description);
    let bin = gst::Bin::new();
    bin.add(&chain).unwrap();
    for name in ["sink", "src"] {
        let pad = gst::GhostPad::builder_with_target(&chain.static_pad(name).unwrap()).unwrap();
        bin.add_pad(&pad.name(format!("{name}_0")).build()).unwrap();
    }
    bin.upcast()
}

/// What the receiver played, and which numbers it asked for again.
#[derive(Default)]
struct Heard {
    played: BTreeSet<u16>,
    requested: BTreeSet<u16>,
}

/// Sends 400 packets between two rtpbins, and loses these media packets. `plug` fills their slots.
fn call(lost: &'static [u16], plug: impl Fn(&gst::Element, &gst::Element)) -> Heard {
    let _turn = real_time();
    crate::support::init();
    let pipeline = gst::parse::launch(
        "rtpbin name=sender rtp-profile=avpf rtpbin name=receiver rtp-profile=avpf do-retransmission=true latency=600 \
         audiotestsrc is-live=true samplesperbuffer=160 num-buffers=400 ! audio/x-raw,rate=48000 ! rtpL16pay name=pay seqnum-offset=0 \
         identity name=link fakesink name=speaker async=false",
    );
    let pipeline = pipeline.unwrap().downcast::<gst::Pipeline>().unwrap();
    let [sender, receiver, pay, link, speaker] = ["sender", "receiver", "pay", "link", "speaker"]
        .map(|name| pipeline.by_name(name).unwrap());
    plug(&sender, &receiver);
    pay.link_pads(None, &sender, Some("send_rtp_sink_0")).unwrap();
    sender.link_pads(Some("send_rtp_src_0"), &link, None).unwrap();
    link.link_pads(None, &receiver, Some("recv_rtp_sink_0")).unwrap();
    let speaker = speaker.static_pad("sink").unwrap();
    let target = speaker.clone();
    receiver.connect_pad_added(move |_, pad| {
        _ = pad.name().ends_with("_96").then(|| pad.link(&target))
    });

    let heard = Arc::new(Mutex::new(Heard::default()));
    let (played, requested) = (heard.clone(), heard.clone());
    link.static_pad("src").unwrap().add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let packet = Packet::from_buffer(info.buffer().unwrap(), MAIN);
        if packet.pt() == 96 && lost.contains(&packet.seq()) {
            gst::PadProbeReturn::Handled
        } else {
            gst::PadProbeReturn::Ok
        }
    });
    speaker.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        played
            .lock()
            .unwrap()
            .played
            .insert(Packet::from_buffer(info.buffer().unwrap(), MAIN).seq());
        gst::PadProbeReturn::Ok
    });
    let session: gst::Element = receiver.emit_by_name("get-session", &[&0u32]);
    session.static_pad("recv_rtp_src").unwrap().add_probe(
        gst::PadProbeType::EVENT_UPSTREAM,
        move |_, info| {
            let request = info
                .event()
                .unwrap()
                .structure()
                .filter(|event| event.name() == "GstRTPRetransmissionRequest");
            requested
                .lock()
                .unwrap()
                .requested
                .extend(request.map(|request| request.get::<u32>("seqnum").unwrap() as u16));
            gst::PadProbeReturn::Ok
        },
    );

    pipeline.set_state(gst::State::Playing).unwrap();
    let end = pipeline.bus().unwrap().timed_pop_filtered(
        gst::ClockTime::from_seconds(60),
        &[gst::MessageType::Eos, gst::MessageType::Error],
    );
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(end.as_ref().map(|end| end.type_()), Some(gst::MessageType::Eos), "{end:?}");
    std::mem::take(&mut heard.lock().unwrap())
}

#[test]
fn in_the_aux_slots_a_repaired_packet_is_not_requested_again() {
    const RTX: &str = "payload-type-map=map,96=(uint)97";
    // Three losses that FEC repairs, and a burst that is beyond it.
    const LOST: [u16; 13] = [30, 61, 92, 150, 151, 152, 153, 154, 155, 156, 157, 158, 159];
    side_by_side(["flexfec", "ulpfec", "raptorfec"], |pair| {
        let heard = call(&LOST, |sender, receiver| {
            let chains = [
                format!("{pair}enc ! rtprtxsend {RTX}"),
                format!("rtprtxreceive {RTX} ! {pair}dec ordered=false"),
            ];
            for ((rtpbin, signal), chain) in
                [(sender, "request-aux-sender"), (receiver, "request-aux-receiver")]
                    .into_iter()
                    .zip(chains)
            {
                rtpbin.connect(signal, false, move |_| Some(aux(&chain).to_value()));
            }
        });
        assert_eq!(
            Vec::from_iter((0..400).filter(|seq| !heard.played.contains(seq))),
            LOST[3..],
            "{pair}"
        );
        assert!(
            heard.requested.contains(&155)
                && LOST[..3].iter().all(|seq| !heard.requested.contains(seq)),
            "{pair}: {:?}",
            heard.requested
        );
    });
}

#[test]
fn in_the_late_slot_a_decoder_passes_the_media_on() {
    side_by_side(["flexfec", "ulpfec", "raptorfec"], |pair| {
        let heard = call(&[30], |_, receiver| {
            receiver.connect("request-fec-decoder", false, move |_| {
                Some(make(&format!("{pair}dec ordered=false")).to_value())
            });
        });
        assert!(heard.played.into_iter().eq((0..400).filter(|&seq| seq != 30)), "{pair}");
    });
}

#[test]
fn srtp_protects_the_repair_packets_too() {
    const KEY: &str = "012345678901234567890123456789012345678901234567890123456789";
    for pair in [&PAIRS[0], &PAIRS[6], &PAIRS[14], &PAIRS[16]] {
        let media = Media::new(1).take(100);
        let cipher = make(&format!("srtpenc key={KEY}"));
        let (plain, sealed) = (pair.encode(&media), Rig::around(cipher, "rtp_sink_0", "rtp_src_0"));
        let sent = sealed.run(&plain);
        assert!(
            sent.len() == plain.len()
                && sent
                    .iter()
                    .zip(&plain)
                    .all(|(sent, plain)| sent.bytes[12..28] != plain.bytes[12..28])
        );

        let cipher = make("srtpdec");
        cipher.connect("request-key", false, |_| {
            let suite = "srtp-cipher=aes-128-icm, srtp-auth=hmac-sha1-80, srtcp-cipher=aes-128-icm, srtcp-auth=hmac-sha1-80";
            Some(format!("application/x-srtp, srtp-key=(buffer){KEY}, {suite}").parse::<gst::Caps>().unwrap().to_value())
        });
        let arrived = crate::support::Link::dropping([3, 40]).carry(&sent);
        pair.expect_all(
            &media,
            &Rig::around(cipher, "rtp_sink", "rtp_src").caps("application/x-srtp").run(&arrived),
        );
    }
}
