//! Inputs that lead a decoder astray if it guesses once and then trusts its guess. `mixes` combines them.

use crate::pairs::{Pair, every, sliding};
use crate::support::media::{
    MID, MS, NTP_TIME, RETRANSMITTED, STAMPED_CAPS, TRANSPORT_NUMBER, extend, extension, rtp,
};
use crate::support::{Link, Media, Packet, Rng};

/// Gives each packet an extension with this value, and one in five another in front of it.
fn with_extension(
    mut media: Vec<Packet>,
    id: u8,
    mut value: impl FnMut() -> Vec<u8>,
) -> Vec<Packet> {
    let mut rng = Rng(1);
    for packet in &mut media {
        extend(packet, &[MID, (id, &value())][usize::from(rng.chance(0.8))..]);
    }
    media
}

fn set_transport_numbers(pair: &Pair, packets: &mut [Packet], value: impl Fn(u16) -> u16) {
    for packet in packets.iter_mut().filter(|packet| !pair.is_repair(packet)) {
        let (place, value) = (extension(packet, TRANSPORT_NUMBER).unwrap(), value(packet.seq()));
        packet.bytes[place].copy_from_slice(&value.to_be_bytes());
    }
}

#[test]
fn what_is_learnt_of_one_sender_is_not_applied_to_another() {
    every(|pair| {
        // The first numbers its packets before the encoder, and the second after it.
        for (second_ssrc, second_start) in [(2, 1500 * MS), (2, 0), (1, 1500 * MS)] {
            let (mut media, mut arrived) = (Vec::new(), Vec::new());
            for (seed, ssrc, start) in [(1, 1, 0), (2, second_ssrc, second_start)] {
                let sender = Media::new(seed).with(|m| {
                    (m.ssrc, m.time, m.seq, m.sizes) =
                        (ssrc, Some(start), 9000 * seed as u16, (60, 60))
                });
                let mut own =
                    with_extension({ sender }.take(1000), TRANSPORT_NUMBER, || vec![0; 2]);
                set_transport_numbers(pair, &mut own, |seq| if seed == 1 { seq } else { 0 });
                let mut sent = pair.encoder("").caps(STAMPED_CAPS).run(&own);
                if seed == 2 {
                    set_transport_numbers(pair, &mut sent, |seq| seq);
                }
                arrived.extend(pair.lose(&sent, (3..1000).step_by(71)));
                media.extend(own);
            }
            if second_start == 0 && !pair.is_transparent() {
                // Two encoders' packets would share one set of block numbers.
                continue;
            }
            arrived.sort_by_key(|packet| packet.time);
            let mut out = pair.decoder("").caps(STAMPED_CAPS).run(&arrived);
            [&mut media, &mut out]
                .into_iter()
                .for_each(|all| set_transport_numbers(pair, all, |_| 0));
            let missing = pair.missing(&media, &out).len();
            assert!(missing <= 6 || !tells_streams(pair), "{missing} of 30, SSRC {second_ssrc}");
        }
    });
}

/// Whether a repair packet's SSRC says which stream it protects.
fn tells_streams(pair: &Pair) -> bool {
    !pair.has("smpte") && !pair.has("repair-rtp=false")
}

#[test]
fn a_doubt_ends_though_no_group_arrives_whole() {
    let mut rng = Rng(2);
    let media = Media::new(3).with(|m| m.frame = 30).take(4000);
    let media = with_extension(media, NTP_TIME, || rng.bytes(8));
    sliding(|pair| {
        // The receiver joins late, so that it misses the short groups at the start.
        let arrived = Link::lossy(1, 0.1, 1.0).carry(&pair.encode(&media)[1200..]);
        let [sure, learning] = ["none", "auto"].map(|zeroed| {
            let out = pair.decoder(&format!("zero-extensions={zeroed}")).run(&arrived);
            pair.missing(&media, &out).iter().filter(|&&at| at >= 1200).count()
        });
        assert!(!pair.is_checked() || learning <= sure + 10, "{learning} missing, and not {sure}");
    });
}

#[test]
fn damage_on_the_way_does_not_spread_in_rtpfec() {
    sliding(|pair| {
        if !pair.is_checked() {
            return;
        }
        let mut media = Media::new(4).take(5000);
        let mut arrived = Link::lossy(1, 0.05, 1.0).carry(&pair.encode(&media));
        for packet in arrived.iter_mut().skip(300).step_by(401) {
            *packet.bytes.last_mut().unwrap() ^= 1;
            media.push(packet.clone());
        }
        let decoder = pair.decoder("");
        let out = decoder.run(&arrived);
        pair.trace(&media, &out);
        assert!(decoder.stat("refused") > 0 && out.len() > 4880, "{} came out", out.len());
    });
}

#[test]
fn a_retransmitted_packet_with_other_extensions_stays_out_of_the_sums() {
    every(|pair| {
        for seed in (0..20).filter(|_| pair.is_transparent()) {
            let mut media = Media::new(seed).take(100);
            let mut arrived = pair.lose(&pair.encode(&media), [50, 51, 55, 56]);
            for old in [50, 56] {
                let time = Some(60 * MS);
                let mut again = Packet { flags: RETRANSMITTED, time, ..media[old].clone() };
                extend(&mut again, &[MID]);
                arrived.push(again.clone());
                media.push(again);
            }
            arrived.sort_by_key(|packet| packet.time);
            let out = pair.decoder("ordered=false").run(&arrived);
            pair.trace(&media, &out);
            for seq in [1050, 1056] {
                assert_eq!(out.iter().filter(|packet| packet.seq() == seq).count(), 1);
            }
        }
    });
}

/// The places in `media` of those with this payload type that did not come out.
fn missing_of(pair: &Pair, pt: u8, media: &[Packet], out: &[Packet]) -> Vec<usize> {
    pair.missing(media, out).into_iter().filter(|&at| media[at].pt() == pt).collect()
}

#[test]
fn a_cameras_note_takes_the_number_of_the_next_packet() {
    every(|pair| {
        for frames in [1, 30] {
            let (mut camera, mut media) = (Media::new(5), Vec::new());
            for _ in 0..300 / frames {
                media.extend(camera.take(5 * frames));
                let (timestamp, text) = (media[media.len() - 1].timestamp(), camera.rng.bytes(15));
                let note = rtp(camera.ssrc, camera.seq, timestamp, (50, true), &text);
                media.push(Packet::new(note, camera.time));
            }
            let sent = pair.encode(&media);
            for more in ["", "ordered=false"] {
                let out = pair.decoder(more).run(&sent);
                assert_eq!(missing_of(pair, 96, &media, &out), [0usize; 0], "{frames}, '{more}'");
                pair.trace(
                    &media,
                    &pair.decoder(more).run(&Link::lossy(1, 0.03, 1.0).carry(&sent)),
                );
            }
        }
    });
}

#[test]
fn telephone_events_have_a_timestamp_of_their_own() {
    every(|pair| {
        let [usual, own] = [None, Some(12_800)].map(|fixed| {
            let (mut rng, mut media) = (Rng(6), Vec::new());
            for tick in 0..1500 {
                let (into, timestamp) = (tick % 25, 7_000_000 + 160 * tick);
                let event = (into < 10).then(|| (101, fixed.unwrap_or(timestamp - 160 * into), 8));
                for (pt, timestamp, length) in [(0, timestamp, 160)].into_iter().chain(event) {
                    let bytes =
                        rtp(1, media.len() as u16, timestamp, (pt, false), &rng.bytes(length));
                    media.push(Packet::new(bytes, Some(u64::from(tick) * 20 * MS)));
                }
            }
            let sent = pair.encode(&media);
            assert_eq!(pair.missing(&media, &pair.decoder("").run(&sent)), [0usize; 0]);
            pair.missing(&media, &pair.decoder("").run(&pair.lose(&sent, (7..2000).step_by(31))))
                .len()
        });
        // A block in RED cannot say a timestamp that is so far off.
        assert!(
            own <= usual + 3 || pair.rides(),
            "{own} missing, and {usual} with usual timestamps"
        );
    });
}

#[test]
fn a_restart_into_the_numbers_of_an_old_outage() {
    every(|pair| {
        for new_origin in [1_000_000_000, 3_000_000_000] {
            let mut phone = Media::new(7)
                .with(|m| (m.frame, m.spacing, m.timestamp) = (1, 20 * MS, 2_000_000_000));
            let mut media = phone.take(700);
            let mut arrived = pair.encode(&media);
            arrived.retain(|packet| !(6000 * MS..10_000 * MS).contains(&packet.time.unwrap()));
            phone.pause(500 * MS);
            (phone.seq, phone.timestamp) = (1310, new_origin);
            media.extend(phone.take(300));
            arrived.extend(pair.encode(&media[700..]));
            let missing = pair.missing(&media, &pair.decoder("").run(&arrived));
            assert!(missing.iter().all(|at| (300..500).contains(at)), "{missing:?}");
        }
    });
}

#[test]
fn restart_follows_restart_on_the_same_numbers() {
    every(|pair| {
        for seed in 0..5 {
            let (mut sender, mut rng) = (Media::new(seed).with(|m| m.sizes = (60, 60)), Rng(seed));
            let (mut media, mut arrived) = (Vec::new(), Vec::new());
            for _ in 0..8 {
                let run = sender.take(100);
                arrived.extend(pair.lose(&pair.encode(&run), (2 + rng.below(20)..100).step_by(17)));
                media.extend(run);
                (sender.seq, sender.timestamp) =
                    (sender.seq - rng.below(120) as u16, rng.next() as u32);
            }
            let missing = pair.missing(&media, &pair.decoder("").run(&arrived));
            assert!(missing.len() < 48, "seed {seed}: {missing:?}");
        }
    });
}
