//! What real links do: second paths, late runs, strays and restarts, alone and mixed.

use std::collections::BTreeSet;

use crate::pairs::{Pair, every};
use crate::support::media::MS;
use crate::support::{Media, Packet, Rig, Rng};

/// Video in bursts: a frame of 8 packets every 33 ms, and one of 120 each second.
fn video(sender: &mut Media, frames: usize) -> Vec<Packet> {
    sender.spacing = 20_000;
    let frame = |number| {
        sender.frame = if number % 30 == 0 { 120 } else { 8 };
        (sender.take(sender.frame), sender.pause(33 * MS)).0
    };
    (0..frames).flat_map(frame).collect()
}

fn delayed(packet: &Packet, nanos: u64) -> Packet {
    Packet { time: packet.time.map(|time| time + nanos), ..packet.clone() }
}

fn by_time(mut packets: Vec<Packet>) -> Vec<Packet> {
    packets.sort_by_key(|packet| packet.time);
    packets
}

/// Runs a decoder, and checks that its counters add up to what came out.
fn decode(decoder: &Rig, arrived: &[Packet]) -> Vec<Packet> {
    let out = decoder.run(arrived);
    let [came, recovered, duplicates, late] =
        ["media-packets", "recovered", "duplicates", "late"].map(|name| decoder.stat(name));
    assert_eq!(came + recovered - duplicates - late, out.len() as u64, "the counters");
    out
}

#[test]
fn a_second_path_that_is_slower_than_the_window() {
    every(|pair| {
        let media = video(&mut Media::new(1), 120);
        let sent = pair.encode(&media);
        for (skew, more) in [(307, ""), (307, "ordered=false"), (1500, "")] {
            let both = by_time(
                sent.iter()
                    .cloned()
                    .chain(sent.iter().map(|packet| delayed(packet, skew * MS)))
                    .collect(),
            );
            let decoder = pair.decoder(more);
            assert!(
                pair.trace(&media, &decode(&decoder, &both)).into_iter().eq(0..media.len()),
                "{skew} ms"
            );
            assert_eq!(decoder.stat("unrecovered"), 0);

            // A receiver that joins gets packets by the slow path that it has never seen.
            let joined: Vec<_> =
                both.into_iter().filter(|packet| packet.time > Some(2100 * MS)).collect();
            let places = pair.trace(&media, &decode(&pair.decoder(more), &joined));
            assert!(
                places.contains(&(media.len() - 1)) && (!more.is_empty() || places.is_sorted()),
                "{skew} ms"
            );
        }
    });
}

#[test]
fn a_run_of_packets_comes_after_the_window() {
    every(|pair| {
        let media = video(&mut Media::new(2), 120);
        let sent = pair.encode(&media);
        for run in [30, 100, 300] {
            let late = |(at, packet)| {
                delayed(packet, if (700..700 + run).contains(&at) { 900 * MS } else { 0 })
            };
            let arrived = by_time(sent.iter().enumerate().map(late).collect());
            let places = pair.trace(&media, &decode(&pair.decoder(""), &arrived));
            assert!(places.is_sorted() && places.len() + run >= media.len(), "{run} late");
            assert_eq!(
                pair.missing(&media, &decode(&pair.decoder("ordered=false"), &arrived)),
                [0usize; 0]
            );
        }
    });
}

/// A copy of a media packet with other bytes, and its number or its block moved by `leap`.
fn stray(pair: &Pair, like: &Packet, leap: i16, timestamp: Option<u32>) -> Packet {
    let (mut bytes, end) = (like.bytes.clone(), like.bytes.len());
    let at = if pair.is_opaque() { end - 4 } else { 2 };
    // Format B has block numbers of one byte.
    let leap = if pair.has("payload-id=b") { leap << 8 } else { leap };
    let number = u16::from_be_bytes([bytes[at], bytes[at + 1]]).wrapping_add_signed(leap);
    bytes[at..at + 2].copy_from_slice(&number.to_be_bytes());
    bytes[end - 10..end - 4].copy_from_slice(b"STRAY!");
    timestamp.inspect(|timestamp| bytes[4..8].copy_from_slice(&timestamp.to_be_bytes()));
    Packet { bytes, ..like.clone() }
}

fn without_strays(mut out: Vec<Packet>) -> Vec<Packet> {
    out.retain(|packet| !packet.bytes.windows(6).any(|six| six == b"STRAY!"));
    out
}

#[test]
fn a_stray_costs_no_good_packet() {
    every(|pair| {
        let media = Media::new(3).take(1500);
        let sent = pair.lose(&pair.encode(&media), [700, 1100]);
        let at = (600..).find(|&at| !pair.is_repair(&sent[at])).unwrap();
        for leap in [-20_000, -500, -20, -1, 0, 20, 500, 2500, 20_000] {
            for (timestamp, more) in
                [(None, ""), (Some(3_000_000_000), ""), (None, "ordered=false")]
            {
                let mut arrived = sent.clone();
                arrived.insert(at + 1, stray(pair, &sent[at], leap, timestamp));
                let places =
                    pair.trace(&media, &without_strays(decode(&pair.decoder(more), &arrived)));
                assert_eq!(places.len(), 1500, "{leap}, {timestamp:?}, '{more}'");
                assert!(!more.is_empty() || places.is_sorted(), "{leap}, {timestamp:?}");
            }
        }
    });
}

#[test]
fn a_restart_resumes_at_once_whatever_its_numbers_and_timestamps() {
    every(|pair| {
        for (jump, new_clock) in [-30_000, -900, -300, -10, 50, 900, 30_000]
            .into_iter()
            .flat_map(|jump| [(jump, false), (jump, true)])
        {
            let mut sender = Media::new(4);
            let mut media = sender.take(600);
            let mut sent = pair.encode(&media);
            sender.seq = sender.seq.wrapping_add_signed(jump);
            sender.timestamp += if new_clock { 2_000_000_000 } else { 0 };
            media.extend(sender.take(600));
            sent.extend(pair.encode(&media[600..]));
            let out = decode(&pair.decoder("ordered=false"), &pair.lose(&sent, [1000]));
            assert_eq!(pair.missing(&media, &out), [0usize; 0], "{jump}, {new_clock}");
        }
    });
}

#[test]
fn any_mix_of_loss_doubling_delay_strays_and_restarts() {
    let cases = std::env::var("PROPTEST_CASES").map_or(12, |cases| cases.parse().unwrap());
    every(|pair| (0..cases).for_each(|seed| mix(pair, seed)));
}

fn mix(pair: &Pair, seed: u64) {
    let (mut rng, mut sender) = (Rng(seed), Media::new(seed));
    let (mut media, mut arrived, mut prompt) = (Vec::new(), Vec::new(), BTreeSet::new());
    let (loss, skew) =
        (rng.pick(&[0.0, 0.03, 0.1]), rng.pick(&[None, Some(50 * MS), Some(400 * MS)]));
    let mut starts = Vec::new();
    for _ in 0..1 + rng.below(3) {
        let run = video(&mut sender, 45);
        let (sent, first) = (pair.encode(&run), media.len());
        let late = rng.below(2000)..;
        let late = late.start..late.start + rng.below(80);
        let mut numbers = first..;
        for (at, packet) in sent.iter().enumerate() {
            let number = (!pair.is_repair(packet)).then(|| numbers.next().unwrap());
            // Nothing tells a decoder of a restart whose first packets are all lost.
            if !rng.chance(loss) || at < 3 {
                let is_late = late.contains(&at) && at >= 3;
                arrived.push(delayed(packet, if is_late { 300 * MS } else { 0 }));
                prompt.extend(number.filter(|_| !is_late));
            }
            arrived.extend(skew.filter(|_| !rng.chance(loss)).map(|skew| delayed(packet, skew)));
            if number.is_some() && at > 150 && at + 150 < sent.len() && rng.chance(0.002) {
                arrived.push(stray(pair, packet, rng.pick(&[-9000, -50, 2000, 9000]), None));
            }
        }
        starts.push(first);
        media.extend(run);
        sender.pause(500 * MS);
        (sender.seq, sender.timestamp) = (rng.next() as u16, rng.next() as u32);
    }
    let arrived = by_time(arrived);
    for more in ["", "ordered=false"] {
        let places = pair.trace(&media, &without_strays(decode(&pair.decoder(more), &arrived)));
        assert!(
            !more.is_empty() || places.is_sorted(),
            "seed {seed}, runs from {starts:?}: {:?}",
            places.windows(2).find(|two| two[0] > two[1])
        );
        let lost: Vec<_> = prompt.difference(&places.into_iter().collect()).copied().collect();
        assert_eq!(
            lost, [0usize; 0],
            "seed {seed}, '{more}', runs from {starts:?}: came in time, and not out"
        );
    }
}
