//! Property tests. `PROPTEST_CASES` runs more of them, and `PROPTEST_RNG_SEED` others.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::pairs::{PAIRS, Pair};
use crate::support::media::MS;
use crate::support::{Link, Media, Packet, Rig, Rng};

fn config(cases: u32) -> Config {
    let mut config =
        Config { failure_persistence: None, max_shrink_iters: 50, ..Config::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(8627);
    }
    config
}

/// Plain Gaussian elimination over GF(2): the unknowns that these equations determine.
pub fn determined(mut rows: Vec<BTreeSet<usize>>) -> BTreeSet<usize> {
    for at in 0..rows.len() {
        let row = rows[at].clone();
        let Some(pivot) = row.first() else { continue };
        for (_, other) in rows
            .iter_mut()
            .enumerate()
            .filter(|(other_at, other)| *other_at != at && other.contains(pivot))
        {
            *other = &*other ^ &row;
        }
    }
    rows.into_iter().filter(|row| row.len() == 1).flatten().collect()
}

fn shuffle<T>(items: &mut [T], rng: &mut Rng) {
    (1..items.len()).rev().for_each(|at| items.swap(at, rng.below(at + 1)));
}

proptest! {
    #![proptest_config(config(1500))]

    #[test]
    fn the_output_is_what_gaussian_elimination_allows(
        masks in prop::collection::vec(prop::collection::btree_set(0usize..24, 1..10), 1..24),
        (pair, format) in prop::sample::select(vec![("flexfec", "rfc8627"), ("flexfec", "draft-03"), ("ulpfec", "rfc5109"), ("ulpfec", "rfc2733")]),
        (loss, ordered, seed) in (0.05..0.7, any::<bool>(), any::<u64>()),
    ) {
        let mut masks = masks;
        masks.sort_by_key(|mask| mask.last().copied());
        let text: Vec<_> = masks.iter().map(|mask| mask.iter().map(usize::to_string).collect::<Vec<_>>().join("+")).collect();
        let media = Media::new(seed).with(|m| (m.seq, m.ornate, m.spacing) = (seed as u16, true, 0)).take(24);
        let sent = Rig::new(&format!("{pair}enc format={format} masks=24:{}", text.join(","))).run(&media);
        let mut groups = masks.iter();
        let tagged: Vec<_> = sent.iter().map(|packet| (packet, media.iter().position(|m| m == packet).ok_or_else(|| groups.next().unwrap()))).collect();

        let mut arrived = Link::lossy(seed, loss, 1.0).carry(&tagged);
        shuffle(&mut arrived, &mut Rng(seed));
        let received: BTreeSet<_> = arrived.iter().filter_map(|packet| packet.1.ok()).collect();
        let equations = arrived.iter().filter_map(|packet| Some(packet.1.err()? - &received));
        let expected = &received | &determined(equations.collect());

        let arrived: Vec<_> = arrived.into_iter().map(|packet| packet.0.clone()).collect();
        let out = Rig::new(&format!("{pair}dec format={format} ordered={ordered}")).run(&arrived);
        let mut found = PAIRS[0].trace(&media, &out);
        prop_assert!(!ordered || found.is_sorted());
        found.sort_unstable();
        prop_assert_eq!(found, Vec::from_iter(expected));
    }
}

/// A change of shape or amount that this pair can make while playing.
fn some_shape(pair: &Pair, rng: &mut Rng) -> String {
    let (l, d, percentage) = (1 + rng.below(5), 1 + rng.below(5), 5 + rng.below(60));
    match rng.below(4) {
        _ if pair.has("out-of-band") => String::new(),
        _ if pair.is_broadcast() => format!("l={l} d={d}"),
        0 => format!("percentage={percentage} percentage-important={}", rng.pick(&[0, 80])),
        _ if pair.is_raptor() => {
            let (media, pacing) = (1 + rng.below(40), rng.chance(0.3));
            format!(
                "percentage=0 percentage-important=0 protected-packets={media} repair-packets={l} pacing={pacing}"
            )
        }
        _ if pair.has("levels") => format!(
            "percentage=0 percentage-important=0 levels={}:{l},40:{},*:{}",
            10 * d,
            2 * l,
            4 * l
        ),
        1 if !pair.has("offsets") => format!(
            "percentage=0 percentage-important=0 masks={}",
            rng.pick(&["1:0+1", "2:0+1,0+2,0+1+2", "4:0+1+2,0+2+3,0+1+3"])
        ),
        _ => format!("percentage=0 percentage-important=0 masks= l={l} d={d} top={}", rng.below(3)),
    }
}

/// A stream with every mishap that a sender can have, and what the encoder makes of it.
fn some_stream(pair: &Pair, encoder: &Rig, rng: &mut Rng) -> (Vec<Packet>, Vec<Packet>) {
    let mut sender = Media::new(rng.next())
        .with(|m| (m.seq, m.ornate) = (rng.next() as u16, rng.chance(0.5) && !pair.rides()));
    let (mut media, mut sent) = (Vec::new(), Vec::new());
    for _ in 0..12 {
        match rng.below(8) {
            0 => sender.seq = sender.seq.wrapping_add(1 + rng.below(40) as u16),
            1 => sender.seq = sender.seq.wrapping_add(4000 + rng.below(1000) as u16),
            2 => sender.ssrc = rng.next() as u32,
            3 => sender.pause(rng.below(600) as u64 * MS),
            4 => {
                (sender.sizes, sender.frame) =
                    (rng.pick(&[(8, 40), (100, 100), (8, 1500)]), 1 + rng.below(30))
            }
            5 => sender.spacing = rng.pick(&[0, MS / 4, 2 * MS]),
            _ => encoder.set(&some_shape(pair, rng)),
        }
        let mut packets = sender.take(1 + rng.below(80));
        packets
            .iter_mut()
            .filter(|_| rng.chance(0.9))
            .for_each(|packet| packet.flags = gst::BufferFlags::DELTA_UNIT);
        sent.extend(encoder.feed(&packets));
        media.extend(packets);
    }
    sent.extend(encoder.run(&[]));
    (media, sent)
}

proptest! {
    #![proptest_config(config(1500))]

    #[test]
    fn nothing_false_nothing_twice_nothing_dropped_and_the_stats_add_up(
        pair in prop::sample::select(PAIRS),
        (loss, burst, ordered, seed) in (0.0..0.3, 1.0..4.0, any::<bool>(), any::<u64>()),
    ) {
        let (mut rng, encoder) = (Rng(seed), pair.encoder(""));
        let (media, sent) = some_stream(&pair, &encoder, &mut rng);
        let repair = sent.iter().filter(|packet| pair.is_repair(packet)).count();
        prop_assert_eq!(encoder.stat("media-packets"), media.len() as u64);
        prop_assert_eq!(encoder.stat("media-bytes"), media.iter().map(|packet| packet.bytes.len() as u64).sum::<u64>());
        prop_assert!(pair.rides() || encoder.stat("repair-packets") == repair as u64);

        let mut numbers = 0..;
        let tagged: Vec<_> = sent.iter().map(|packet| (packet, (!pair.is_repair(packet)).then(|| numbers.next().unwrap()))).collect();
        let mut link = Link::lossy(seed, loss, burst);
        (link.duplicate, link.reorder) = (rng.pick(&[0.0, 0.1]), (rng.pick(&[0.0, 0.2]), 10));
        let (decoder, mut now, mut due, mut out) = (pair.decoder(&format!("ordered={ordered}")), 0, BTreeSet::new(), Vec::new());
        let arrived = link.carry(&tagged);
        for (packet, number) in &arrived {
            now = now.max(packet.time.unwrap());
            due.extend(number.filter(|_| now < packet.time.unwrap() + 150 * MS));
            if rng.chance(0.002) {
                decoder.set(&format!("repair-window={}", 200 + rng.below(100)));
            }
            out.extend(decoder.feed(&[Packet { time: Some(now), ..(*packet).clone() }]));
        }
        out.extend(decoder.run(&[]));

        let found: BTreeSet<_> = pair.trace(&media, &out).into_iter().collect();
        prop_assert_eq!(Vec::from_iter(&due - &found), [0usize; 0], "received in time, and not emitted");
        let [received, recovered, duplicates, late] = ["media-packets", "recovered", "duplicates", "late"].map(|name| decoder.stat(name));
        let media_arrived = arrived.iter().filter(|packet| packet.1.is_some()).count() as u64;
        prop_assert_eq!([received, received + recovered - duplicates - late], [media_arrived, out.len() as u64]);
        prop_assert!(pair.rides() || decoder.stat("repair-packets") == arrived.len() as u64 - media_arrived);
    }
}
