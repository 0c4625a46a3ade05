//! A decoder says what is wrong: in its counters, and in warnings that name the cure.

use crate::pairs::{Pair, each, every};
use crate::support::media::MS;
use crate::support::{Link, Media, Packet, Rig, TwoWay, Way, trace};

fn counters<const N: usize>(pair: &Pair, arrived: &[Packet], names: [&str; N]) -> [u64; N] {
    let [ordered, unordered] = ["", "ordered=false"].map(|more| {
        let decoder = pair.decoder(more);
        decoder.run(arrived);
        names.map(|name| decoder.stat(name))
    });
    assert_eq!(ordered, unordered, "{names:?}");
    ordered
}

#[test]
fn lost_is_what_the_link_lost_whether_mended_or_not() {
    every(|pair| {
        let lost = (7..900).step_by(53).chain(920..932);
        let arrived = pair.lose(&pair.encode(&Media::new(1).take(1500)), lost);
        let names = ["lost", "longest-burst", "repair-lost", "restarts", "refused"];
        let [lost, burst, others @ ..] = counters(pair, &arrived, names);
        // With shared numbers, a missing one may have been a repair packet's.
        assert!(pair.renumbers() && lost >= 17 || [lost, burst] == [29, 12], "{lost}, {burst}");
        assert_eq!(others, [0; 3]);
    });
}

#[test]
fn repair_lost_counts_repair_packets() {
    every(|pair| {
        let sent = pair.encode(&Media::new(2).take(1000));
        let repair = (100..900).filter(|&at| pair.is_repair(&sent[at]));
        let arrived = Link::dropping(repair.step_by(11).take(9)).carry(&sent);
        let is_numbered = !pair.has("carriage") && !pair.has("repair-rtp=false");
        let [lost, repair_lost] = counters(pair, &arrived, ["lost", "repair-lost"]);
        assert!(!is_numbered || [lost, repair_lost] == [0, 9], "{lost}, {repair_lost}");
    });
}

#[test]
fn a_packet_that_its_repair_overtakes_is_not_lost() {
    every(|pair| {
        let mut arrived = pair.encode(&Media::new(3).take(1000));
        for at in 1..arrived.len() {
            if pair.is_repair(&arrived[at]) {
                arrived.swap(at - 1, at);
            }
        }
        assert_eq!(counters(pair, &arrived, ["lost", "longest-burst", "restarts"]), [0; 3]);
    });
}

#[test]
fn an_outage_is_loss_however_long_and_a_restart_is_not() {
    every(|pair| {
        if !pair.is_transparent() {
            return;
        }
        let mut sender =
            Media::new(4).with(|m| (m.spacing, m.frame, m.sizes) = (MS / 2, 66, (8, 8)));
        let mut arrived = pair.encode(&sender.take(6000));
        arrived.retain(|packet| !(500 * MS..2500 * MS).contains(&packet.time.unwrap()));
        let names = ["lost", "longest-burst", "restarts"];
        assert_eq!(counters(pair, &arrived, names), [4000, 4000, 0]);

        (sender.seq, sender.timestamp) = (sender.seq + 4000, 3_000_000_000);
        arrived.extend(pair.encode(&sender.take(500)));
        assert_eq!(counters(pair, &arrived, names), [4000, 4000, 1]);
    });
}

#[test]
fn needed_window_is_enough_and_the_warning_names_it() {
    for pair in ["rtpfec", "flexfec", "ulpfec", "raptorfec"] {
        let media = Media::new(5).with(|m| m.spacing = 5 * MS).take(2000);
        let mut arrived = Rig::new(&format!("{pair}enc")).run(&media);
        arrived.retain(|packet| packet.pt() != 96 || packet.seq() % 53 != 7);
        for repair in arrived.iter_mut().filter(|packet| packet.pt() != 96) {
            repair.time = repair.time.map(|time| time + 400 * MS);
        }
        arrived.sort_by_key(|packet| packet.time);
        let short = Rig::new(&format!("{pair}dec"));
        assert!(short.run(&arrived).len() < 1970, "{pair}");
        let (needed, warnings) = (short.stat("needed-window"), short.warnings());
        assert!((400..700).contains(&needed), "{pair}: {needed}");

        let numbers = warnings.iter().flat_map(|text| text.split(|c: char| !c.is_ascii_digit()));
        let named = numbers.filter_map(|number| number.parse::<u64>().ok()).max();
        assert!(
            warnings.len() == 1 && warnings[0].contains("repair-window"),
            "{pair}: {warnings:?}"
        );
        for window in [needed, named.unwrap()] {
            let decoder = Rig::new(&format!("{pair}dec repair-window={window}"));
            assert_eq!(decoder.run(&arrived).len(), 2000, "{pair}, {window} ms");
        }
    }
}

/// As a mobile uplink: it stalls now and then, and its queue overflows.
#[test]
fn a_full_link_draws_the_advice_to_lower_the_bitrate() {
    let media = trace::stream("h264-2m", 5000);
    for pair in ["rtpfec", "flexfec", "ulpfec", "raptorfec"] {
        let warnings = |rates: [u64; 2], loss| {
            let [encoder, decoder] =
                ["enc percentage=20", "dec"].map(|end| Rig::new(&format!("{pair}{end}")));
            let mut link = TwoWay::one_way(encoder, decoder, Way::new(1, 30 * MS).lossy(loss));
            link = link.caps(trace::CAPS);
            for (part, rate) in media.chunks(500).zip(rates.into_iter().cycle()) {
                link.forth.bottleneck = Some((rate, 600 * MS));
                link.send(part);
            }
            link.decoder.warnings()
        };
        let full = warnings([6_000_000, 1_000_000], 0.0);
        assert!(full.iter().any(|text| text.contains("bitrate")), "{pair}: {full:?}");
        assert!(!full.iter().any(|text| text.contains("repair-window")), "{pair}: {full:?}");
        let lossy = warnings([20_000_000; 2], 0.1);
        assert!(!lossy.iter().any(|text| text.contains("bitrate")), "{pair}: {lossy:?}");
    }
}

#[test]
fn another_formats_repair_draws_a_warning_that_names_it() {
    let formats = [
        ("ulpfec", "format=smpte2022-1 top=2d", "smpte2022-1"),
        ("ulpfec", "format=rfc2733", "rfc2733"),
        ("ulpfec", "", "rfc5109"),
        ("flexfec", "", "flexfecdec"),
        ("flexfec", "format=draft-03", "flexfecdec"),
        ("raptorfec", "", "raptorfecdec"),
        ("rtpfec", "", "rtpfecdec"),
    ];
    let media = Media::new(6).take(2000);
    for (pair, settings, name) in formats {
        let mut arrived = Rig::new(&format!("{pair}enc {settings} pt=110")).run(&media);
        arrived.retain(|packet| packet.pt() != 96 || packet.seq() % 53 != 7);
        for other in ["ulpfec", "flexfec", "raptorfec", "rtpfec"].into_iter().filter(|o| *o != pair)
        {
            let decoder = Rig::new(&format!("{other}dec pt=110"));
            let out = decoder.run(&arrived);
            assert!(out.iter().all(|out| media[usize::from(out.seq() - 1000)].bytes == out.bytes));
            let warnings = decoder.warnings();
            assert!(
                out.len() == media.len()
                    || warnings.first().is_some_and(|text| text.contains(name)),
                "{pair}enc {settings} ! {other}dec: {warnings:?}"
            );
        }
    }
}

/// Section 4.2 of the drafts has a receiver ignore them.
#[test]
fn reserved_bits_do_not_hide_a_flexfec_draft() {
    each(
        |pair| pair.has("draft") && !pair.has("out-of-band"),
        |pair| {
            let media = Media::new(7).take(100);
            for reserved in [[0, 0, 1], [0xab, 0xcd, 0xef]] {
                let mut arrived = pair.lose(&pair.encode(&media), [3, 70]);
                for repair in arrived.iter_mut().filter(|packet| pair.is_repair(packet)) {
                    repair.bytes[21..24].copy_from_slice(&reserved);
                }
                pair.expect_all(&media, &arrived);
            }
        },
    );
}

/// RFC 5956 section 4.3. The two streams have the same numbers, so nothing else tells.
#[test]
fn an_ssrc_group_says_which_stream_a_repair_flow_protects() {
    for (encoder, decoder) in [
        ("ulpfecenc format=rfc2733", "ulpfecdec"),
        ("ulpfecenc", "ulpfecdec"),
        ("raptorfecenc", "raptorfecdec"),
        ("rtpfecenc", "rtpfecdec"),
    ] {
        let [protected, other] =
            [1000, 1010].map(|ssrc| Media::new(ssrc.into()).with(|m| m.ssrc = ssrc).take(200));
        let rig = Rig::new(&format!("{encoder} ssrc=2110 pt=110"));
        let mut arrived = rig.run(&protected);
        arrived.retain(|packet| packet.pt() != 96 || packet.seq() % 30 != 2);
        arrived.extend(other);
        arrived.sort_by_key(|packet| packet.time);
        let lines: String = gst::prelude::ObjectExt::property(&rig.element, "sdp");
        let sdp = format!("m=video 9 RTP/AVP 96 110\n{lines}a=ssrc-group:FEC-FR 1000 2110\n");
        let mut out = Rig::new(&format!("{decoder} sdp=\"{sdp}\"")).run(&arrived);
        out.retain(|packet| packet.ssrc() == 1000);
        assert!(out.iter().map(|p| &p.bytes).eq(protected.iter().map(|p| &p.bytes)), "{encoder}");
    }
}
