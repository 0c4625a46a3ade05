//! Senders and links that mix at random all that is known to mislead a decoder, through every pair.
//!
//! `MIXES=0..100000` names the seeds to try, and `MIXES=17` one. `QUIRKS=Loss,Gaps` leaves out all other
//! quirks. A failure is cut down to the quirks that it needs.

mod judge;
mod script;
mod trip;

use std::fmt;
use std::ops::Range;

use crate::pairs::{PAIRS, Pair, SLIDING};
use crate::support::Rng;
use judge::Fault;
use trip::Trip;

const SEEDS: Range<u64> = 0..400;
/// A run stops after so many failures, and shows the first few in full.
const FAILURES: usize = 100;
const SHOWN: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Quirk {
    Restarts,
    SeveralSsrcs,
    Stamping,
    ReusedNumbers,
    Gaps,
    OddTimestamps,
    Rtx,
    Damage,
    Feedback,
    Reordering,
    Duplicates,
    Bursts,
    Loss,
}

impl Quirk {
    const ALL: [Self; 13] = [
        Self::Restarts,
        Self::SeveralSsrcs,
        Self::Stamping,
        Self::ReusedNumbers,
        Self::Gaps,
        Self::OddTimestamps,
        Self::Rtx,
        Self::Damage,
        Self::Feedback,
        Self::Reordering,
        Self::Duplicates,
        Self::Bursts,
        Self::Loss,
    ];

    fn suits(self, pair: &Pair) -> bool {
        match self {
            // No standard format has a checksum.
            Self::Damage => pair.is_checked(),
            Self::Feedback => pair.name == "rtpfec",
            // These packets are sent again from behind the encoder, as the encoder has made them.
            Self::Rtx => pair.is_transparent(),
            _ => true,
        }
    }
}

#[derive(Clone)]
struct Mix {
    seed: u64,
    pair: Pair,
    ordered: bool,
    quirks: Vec<Quirk>,
}

impl Mix {
    /// The pairs take turns, and `rtpfec` has every fourth seed besides.
    fn new(seed: u64) -> Self {
        let mut pairs = PAIRS.iter().chain(SLIDING).cycle();
        let turn = (seed - seed / 4) as usize % (PAIRS.len() + SLIDING.len());
        let pair = if seed.is_multiple_of(4) { SLIDING[0] } else { *pairs.nth(turn).unwrap() };
        let (mut rng, wanted) = (Rng(seed), std::env::var("QUIRKS").ok());
        let mut quirks = Quirk::ALL.to_vec();
        quirks.retain(|&quirk| rng.chance(if quirk == Quirk::Loss { 0.8 } else { 0.4 }));
        quirks
            .retain(|quirk| wanted.as_ref().is_none_or(|all| all.contains(&format!("{quirk:?}"))));
        quirks.retain(|quirk| quirk.suits(&pair));
        Self { seed, pair, ordered: rng.chance(0.5), quirks }
    }

    fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    /// The chance behind a quirk, if the mix has it. Each has its own for each `part`, so that leaving
    /// one out changes little else.
    fn rng(&self, quirk: Quirk, part: u64) -> Option<Rng> {
        let rng = Rng(Rng(self.seed).next() ^ Rng(part << 8 | quirk as u64).next());
        self.has(quirk).then_some(rng)
    }

    /// The same kind of fault, with as few quirks as it needs.
    fn cut_down(mut self, mut fault: Fault) -> (Self, Fault) {
        for quirk in self.quirks.clone() {
            let mut fewer = self.clone();
            fewer.quirks.retain(|&other| other != quirk);
            if let Some(same) = Trip::of(&fewer).judge().err().filter(|new| new.kind == fault.kind)
            {
                (self, fault) = (fewer, same);
            }
        }
        (self, fault)
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let quirks: Vec<_> = self.quirks.iter().map(|quirk| format!("{quirk:?}")).collect();
        let encoder = self.pair.encoder_description("");
        let encoder: Vec<_> = encoder.split_whitespace().collect();
        let (seed, quirks, encoder) = (self.seed, quirks.join(","), encoder.join(" "));
        write!(f, "MIXES={seed} QUIRKS={quirks} ({encoder}, ordered={})", self.ordered)
    }
}

fn seeds() -> Range<u64> {
    let Ok(seeds) = std::env::var("MIXES") else { return SEEDS };
    let number = |text: &str| text.parse().expect("MIXES is a seed, or FIRST..END");
    match seeds.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&seeds)..number(&seeds) + 1,
    }
}

#[test]
fn nothing_is_wrong_doubled_or_dropped_and_lost_is_true() {
    let (mut failures, mut lost, mut mended) = (Vec::new(), 0, 0);
    for mix in seeds().map(Mix::new) {
        match Trip::of(&mix).judge() {
            Ok(tally) => (lost, mended) = (lost + tally.lost, mended + tally.mended),
            Err(fault) => failures.push(mix.cut_down(fault)),
        }
        if failures.len() == FAILURES {
            break;
        }
    }
    for (at, (mix, fault)) in failures.iter().enumerate() {
        println!("{:?}: {mix}: {}", fault.kind, fault.text);
        fault.trace.iter().filter(|_| at < SHOWN).for_each(|line| println!("    {line}"));
    }
    println!("{mended} of {lost} lost packets were mended");
    assert!(failures.is_empty(), "{} of the seeds {:?} failed", failures.len(), seeds());
    assert!(seeds().count() < 100 || mended >= lost / 4, "holding everything back is no cure");
}
