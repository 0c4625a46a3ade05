//! What became of each lost packet, and why.
//!
//! What a decoder has mended is fact. The cause for the rest is an estimate, since a repair packet that
//! was lost cannot say which packets it protected.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use foldhash::HashMap;

use super::Ledger;
use crate::Nanos;
use crate::replay::Mended;
use crate::wire::Index;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Mended,
    /// Mended only with more than the default window.
    MendedLate,
    /// It would have come back if the repair near it had arrived.
    RepairLost,
    TooLittleRepair,
}

/// Packets that were lost in a row.
pub struct Burst {
    pub time: Nanos,
    pub length: u64,
    /// How many met each [`Fate`].
    fates: [u64; 4],
}

impl Burst {
    pub fn count(&self, fate: Fate) -> u64 {
        self.fates[fate as usize]
    }

    pub fn mended(&self) -> u64 {
        self.count(Fate::Mended) + self.count(Fate::MendedLate)
    }
}

pub struct Losses {
    pub bursts: Vec<Burst>,
    /// Missing numbers that are not counted as lost, because repair packets may have had them.
    pub unknown: u64,
}

/// Gaps that repair packets tie together, and so are mended together or not at all.
#[derive(Default)]
struct Knot {
    numbers: Option<RangeInclusive<Index>>,
    unknowns: u64,
    equations: u64,
    /// By how many repair packets its members are named less often than most packets.
    shortfall: u64,
}

impl Losses {
    pub fn of(ledger: &Ledger, shares_sequence: bool, mended: &Mended) -> Self {
        let numbering = &ledger.numbering;
        let starts: Vec<_> = numbering.gaps.keys().copied().collect();
        let gap_at = |index| starts.partition_point(|&start| start <= index) - 1;
        let is_left =
            |index: &Index| numbering.gap_of(*index).is_some() && !mended.all.contains(index);

        let (mut named, mut equations) = (HashMap::<Index, u64>::default(), Vec::new());
        let mut ties = Ties((0..starts.len()).collect());
        for &(base, members) in &ledger.open {
            let left: Vec<_> =
                members.offsets().map(|offset| base + offset).filter(is_left).collect();
            for &index in &left {
                *named.entry(index).or_default() += 1;
                ties.join(gap_at(left[0]), gap_at(index));
            }
            equations.extend(left.first().map(|&index| gap_at(index)));
        }

        let (mut knots, depth) = (BTreeMap::<usize, Knot>::new(), ledger.depth());
        equations
            .into_iter()
            .for_each(|gap| knots.entry(ties.root(gap)).or_default().equations += 1);
        let mut losses = Self { bursts: Vec::new(), unknown: 0 };
        let mut left_in = Vec::new();
        for (at, (&start, gap)) in numbering.gaps.iter().enumerate() {
            let between_frames = 16 * ledger.fillers_in_frames <= ledger.fillers;
            let in_frame =
                between_frames && !gap.before.marker && gap.before.timestamp == gap.after.timestamp;
            let (mut burst, mut left) =
                (Burst { time: gap.time_of(start), length: 0, fates: [0; 4] }, 0);
            for index in start..gap.end {
                let names = named.get(&index).copied().unwrap_or_default();
                if mended.in_time.contains(&index) {
                    burst.fates[Fate::Mended as usize] += 1;
                } else if mended.all.contains(&index) {
                    burst.fates[Fate::MendedLate as usize] += 1;
                } else if shares_sequence && names == 0 && !in_frame {
                    losses.unknown += 1;
                    continue;
                } else {
                    let knot = knots.entry(ties.root(at)).or_default();
                    knot.numbers =
                        Some(knot.numbers.take().map_or(index, |old| *old.start())..=index);
                    knot.unknowns += 1;
                    knot.shortfall += (depth.max(1.0).round() as u64).saturating_sub(names);
                    left += 1;
                }
                burst.length += 1;
            }
            if burst.length > 0 {
                losses.bursts.push(burst);
                left_in.push((ties.root(at), left));
            }
        }

        let lost_repair = LostRepair::new(&ledger.lost_repair);
        let is_numbered = ledger.flows.iter().any(|flow| flow.numbering.is_some());
        let would_mend = |knot: &Knot| {
            // A flow with no numbers of its own shows its losses only if it names nearly every packet.
            let lost = match &knot.numbers {
                Some(numbers) if is_numbered => lost_repair.near(numbers).min(knot.shortfall),
                _ if depth > 0.75 => knot.shortfall.div_ceil(knot.unknowns.max(1)),
                _ => 0,
            };
            lost >= knot.unknowns.saturating_sub(knot.equations).max(1)
        };
        let unlucky: BTreeSet<_> =
            knots.iter().filter(|(_, knot)| would_mend(knot)).map(|(root, _)| *root).collect();
        for (burst, (root, left)) in losses.bursts.iter_mut().zip(left_in) {
            let fate =
                if unlucky.contains(&root) { Fate::RepairLost } else { Fate::TooLittleRepair };
            burst.fates[fate as usize] = left;
        }
        losses
    }

    pub fn sum(&self, part: impl Fn(&Burst) -> u64) -> u64 {
        self.bursts.iter().map(part).sum()
    }

    pub fn count(&self, fate: Fate) -> u64 {
        self.sum(|burst| burst.count(fate))
    }

    pub fn lost(&self) -> u64 {
        self.sum(|burst| burst.length)
    }

    pub fn recoverable(&self) -> u64 {
        self.sum(Burst::mended)
    }

    pub fn longest_burst(&self) -> u64 {
        self.bursts.iter().map(|burst| burst.length).max().unwrap_or_default()
    }

    /// How many bursts have each length.
    pub fn lengths(&self) -> BTreeMap<u64, u64> {
        let mut lengths = BTreeMap::new();
        self.bursts.iter().for_each(|burst| *lengths.entry(burst.length).or_default() += 1);
        lengths
    }
}

impl Ledger {
    /// How many repair packets the sender has made for each media packet, on average.
    fn depth(&self) -> f64 {
        let sent = self.flows.iter().map(|flow| {
            let own = flow.numbering.as_ref().unwrap_or(&self.numbering);
            flow.members as f64 * (1.0 + own.missing() as f64 / own.arrived.max(1) as f64)
        });
        sent.sum::<f64>() / (self.packets() + self.numbering.missing()).max(1) as f64
    }
}

/// Disjoint sets: for each, one that is nearer to its root.
struct Ties(Vec<usize>);

impl Ties {
    fn root(&mut self, mut at: usize) -> usize {
        while self.0[at] != at {
            self.0[at] = self.0[self.0[at]];
            at = self.0[at];
        }
        at
    }

    fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.root(a), self.root(b));
        self.0[b] = a;
    }
}

/// The first and the last numbers that lost repair packets might have named, each with a running count.
struct LostRepair([Vec<(Index, u64)>; 2]);

impl LostRepair {
    fn new(lost: &[(RangeInclusive<Index>, u64)]) -> Self {
        Self([RangeInclusive::start, RangeInclusive::end].map(|end: fn(&_) -> &Index| {
            let mut ends: Vec<_> =
                lost.iter().map(|(numbers, count)| (*end(numbers), *count)).collect();
            ends.sort_unstable();
            (1..ends.len()).for_each(|at| ends[at].1 += ends[at - 1].1);
            ends
        }))
    }

    /// Those that begin by the end of `numbers`, less those that end before its start.
    fn near(&self, numbers: &RangeInclusive<Index>) -> u64 {
        let below = |ends: &[(Index, u64)], index| {
            ends[..ends.partition_point(|end| end.0 < index)].last().map_or(0, |end| end.1)
        };
        below(&self.0[0], numbers.end() + 1) - below(&self.0[1], *numbers.start())
    }
}
