//! Learns which header extensions of one stream got their values after the encoder.
//!
//! Such a value is not the one that went into the sums, and would land in a rebuilt packet as noise.
//! A sum of packets that are all known shows what was summed: the value that we see, or zero, or
//! neither. The last kind is *volatile*. A packet can be rebuilt beside volatile values only if they
//! all lie where it has one itself.
//!
//! Nothing is believed for good. Each such sum is tested, and after one that fits no reading, rebuilt
//! packets are held back until another fits.

use std::ops::Range;

use smallvec::SmallVec;

use super::Few;
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet, is_zero};
use crate::codec::rtp::extensions::{self, Element, ExtensionConfig, NTP_LENGTH, ZeroedExtensions};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// The extensions that are weighed at once.
const MAX_IDS: usize = 5;
/// So many sums that fit with either reading of an extension show that it does not matter.
const INDIFFERENT: u8 = 32;
/// The first sums are tested to their last byte, and later ones through their extensions.
const FULL_TESTS: u8 = 3;
/// So many repair packets may go to waste over extensions before the user hears of it.
const PATIENCE: u32 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// No sum has told yet, though so many have fitted. Packets that depend on it are held back
    /// `until` then.
    Open {
        until: Nanos,
        fitted: u8,
    },
    Known,
    Volatile {
        since: Nanos,
    },
}

impl Standing {
    fn is_doubt(self, now: Nanos) -> bool {
        matches!(self, Self::Open { until, .. } if now < until)
    }
}

/// What is believed of the extensions of one stream.
#[derive(Clone, Default)]
pub struct Stamping {
    /// What counts as zero.
    pub zeroed: ZeroedExtensions,
    /// Those that caps or SDP name as kinds that are stamped late. `None` if there is nothing to learn.
    suspects: Option<ZeroedExtensions>,
    standings: SmallVec<[(u8, Standing); 2]>,
    pub has_extensions: bool,
    /// The sums that have added up since the last that has not, if there was one.
    passed: u8,
    refuted: bool,
    held_back: u32,
}

/// The extensions of the packets in a sum, each with the place of its stream among the beliefs.
#[derive(Default)]
pub struct Marks(SmallVec<[(usize, u8, Range<usize>); 4]>);

impl Marks {
    pub fn add(&mut self, stream: usize, packet: &[u8]) {
        for Element { id, value, .. } in extensions::in_packet(Bytes::one(packet)) {
            let mark = (stream, id, value);
            if !self.0.contains(&mark) {
                self.0.push(mark);
            }
        }
    }

    /// How many bytes of a sum have to be tested.
    pub fn length(&self, beliefs: &[Stamping]) -> usize {
        let in_full = beliefs.iter().any(|belief| belief.passed < FULL_TESTS);
        if in_full { usize::MAX } else { self.0.iter().map(|mark| mark.2.end).max().unwrap_or(0) }
    }

    fn standings(&self, beliefs: &[Stamping]) -> impl Iterator<Item = Option<Standing>> {
        self.0.iter().map(|&(stream, id, _)| beliefs[stream].standing(id))
    }

    /// Whether a packet that is rebuilt from the sum has to wait for more evidence.
    pub fn are_in_doubt(&self, beliefs: &[Stamping], now: Nanos) -> bool {
        beliefs.iter().any(|belief| belief.refuted)
            || self.standings(beliefs).flatten().any(|standing| standing.is_doubt(now))
    }

    /// Where the sum has values that are not known. With `checked`, only such places count as one
    /// damaged packet cannot explain: it would look the same for as long as it is kept.
    pub fn noise(&self, beliefs: &[Stamping], checked: Option<Nanos>) -> Few<(u8, Range<usize>)> {
        let is_noise =
            |&&(stream, id, _): &&(usize, u8, Range<usize>)| match beliefs[stream].standing(id) {
                Some(Standing::Volatile { since }) => checked.is_none_or(|before| since <= before),
                Some(Standing::Known) => false,
                _ => checked.is_some() && beliefs[stream].is_suspect(id),
            };
        self.0.iter().filter(is_noise).map(|(_, id, place)| (*id, place.clone())).collect()
    }

    /// The extensions whose reading may be wrong, the least sure first.
    fn questions(&self, beliefs: &[Stamping]) -> Few<(usize, u8)> {
        let marks = self.0.iter().filter(|mark| beliefs[mark.0].suspects.is_some());
        let mut questions: Few<_> = marks.map(|&(stream, id, _)| (stream, id)).collect();
        questions.sort_by_key(|&(stream, id)| {
            let is_known = beliefs[stream].standing(id) == Some(Standing::Known);
            (is_known, !beliefs[stream].is_suspect(id), stream, id)
        });
        questions.dedup();
        questions.truncate(MAX_IDS);
        questions
    }

    /// Finds other beliefs than the present ones under which `attempt` succeeds, and adopts them.
    pub fn search<T>(
        &self,
        beliefs: &mut [Stamping],
        mut attempt: impl FnMut(&[Stamping]) -> Option<T>,
    ) -> Option<T> {
        let questions = self.questions(beliefs);
        let (found, reading) = subsets(questions.len()).into_iter().skip(1).find_map(|flips| {
            let reading = flipped(beliefs, &questions, flips);
            Some((attempt(&reading)?, reading))
        })?;
        beliefs.clone_from_slice(&reading);
        Some(found)
    }

    /// A check has shown that the beliefs are right.
    pub fn confirm(&self, beliefs: &mut [Stamping]) {
        self.0.iter().for_each(|&(stream, id, _)| beliefs[stream].settle(id, Standing::Known));
        beliefs.iter_mut().for_each(|belief| belief.refuted = false);
    }

    /// Tests a sum whose packets are all known, and learns from it. `residue` works it out under some
    /// beliefs. With `second_hand`, some packets were rebuilt, so it can refute but not teach.
    pub fn test(
        &self,
        beliefs: &mut [Stamping],
        (second_hand, now): (bool, Nanos),
        mut residue: impl FnMut(&[Stamping]) -> Option<Vec<u8>>,
    ) -> Verdict {
        let noise = self.noise(beliefs, None);
        let fits = |residue: &Option<Vec<u8>>, noise: &[(u8, Range<usize>)]| {
            let mut residue = residue.clone()?;
            for (_, place) in noise {
                residue.iter_mut().take(place.end).skip(place.start).for_each(|byte| *byte = 0);
            }
            is_zero(&residue).then_some(())
        };
        let is_sure = self.standings(beliefs).all(|standing| standing == Some(Standing::Known));
        let verdict = if (is_sure || second_hand) && fits(&residue(beliefs), &noise).is_some() {
            Verdict::Fits
        } else if second_hand {
            Verdict::Refutes
        } else {
            let questions = self.questions(beliefs);
            let readings =
                (0..1 << questions.len()).map(|flips| flipped(beliefs, &questions, flips));
            let residues: Vec<_> = readings.map(|reading| residue(&reading)).collect();
            let sets = subsets(questions.len());
            // The fewest volatile extensions that explain it, and all the readings that then fit.
            let explain = |&volatile: &usize| {
                let is_volatile = |stream, id| {
                    let at = questions.iter().position(|&question| question == (stream, id));
                    at.is_some_and(|at| volatile >> at & 1 != 0)
                };
                let noise = self.0.iter().filter(|mark| is_volatile(mark.0, mark.1));
                let noise: Few<_> = noise.map(|mark| (mark.1, mark.2.clone())).collect();
                let fitting =
                    sets.iter().filter(|&&flips| fits(&residues[flips], &noise).is_some());
                Some((volatile, fitting.copied().collect::<Few<_>>()))
                    .filter(|all| !all.1.is_empty())
            };
            match sets.iter().find_map(explain) {
                Some((volatile, fitting)) => adopt(beliefs, &questions, (volatile, &fitting), now),
                None => Verdict::Refutes,
            }
        };
        for belief in beliefs {
            belief.refuted = verdict == Verdict::Refutes;
            belief.passed = if belief.refuted { 0 } else { belief.passed.saturating_add(1) };
        }
        verdict
    }
}

/// What a sum says of the beliefs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Fits,
    /// It fits other beliefs, which have been adopted. `changed` if sums have fitted the old ones.
    Corrects {
        changed: bool,
    },
    Refutes,
}

/// The subsets of so many things as masks, the smallest first.
fn subsets(things: usize) -> Vec<usize> {
    let mut subsets: Vec<usize> = (0..1 << things).collect();
    subsets.sort_by_key(|subset| subset.count_ones());
    subsets
}

/// The beliefs, with the opposite answer to those of the `questions` that have a bit in `flips`.
fn flipped(beliefs: &[Stamping], questions: &[(usize, u8)], flips: usize) -> Vec<Stamping> {
    let mut beliefs = beliefs.to_vec();
    for (_, &(stream, id)) in questions.iter().enumerate().filter(|(at, _)| flips >> at & 1 != 0) {
        let Stamping { zeroed, suspects, .. } = &mut beliefs[stream];
        match zeroed.first_of(id) {
            Some(_) => zeroed.remove(id),
            None => {
                zeroed.insert(id, suspects.iter().find_map(|all| all.first_of(id)).unwrap_or(0))
            }
        }
    }
    beliefs
}

/// Takes the first of the `fitting` readings. An extension is known if all of them agree on it.
fn adopt(
    beliefs: &mut [Stamping],
    questions: &[(usize, u8)],
    (volatile, fitting): (usize, &[usize]),
    now: Nanos,
) -> Verdict {
    let (mut verdict, best) = (Verdict::Fits, fitting[0]);
    beliefs.clone_from_slice(&flipped(beliefs, questions, best));
    for (at, &(stream, id)) in questions.iter().enumerate() {
        let (old, has) = (beliefs[stream].standing(id), |set: usize| set >> at & 1 != 0);
        let new = match old {
            Some(Standing::Volatile { since }) if has(volatile) => Standing::Volatile { since },
            // One that is named as stamped late, and has never added up, needs no more evidence.
            Some(Standing::Open { .. }) if has(volatile) && beliefs[stream].is_suspect(id) => {
                Standing::Volatile { since: 0 }
            }
            _ if has(volatile) => Standing::Volatile { since: now },
            _ if fitting.iter().all(|&flips| has(flips) == has(best)) => Standing::Known,
            Some(Standing::Open { until, fitted }) if fitted < INDIFFERENT => {
                Standing::Open { until, fitted: fitted + 1 }
            }
            Some(volatile @ Standing::Volatile { .. }) => volatile,
            None => continue,
            Some(_) => Standing::Known,
        };
        if has(best) || (has(volatile) && old != Some(new)) {
            let changed =
                old == Some(Standing::Known) || verdict == Verdict::Corrects { changed: true };
            verdict = Verdict::Corrects { changed };
        }
        beliefs[stream].settle(id, new);
    }
    verdict
}

impl Stamping {
    pub fn new(config: &ExtensionConfig) -> Self {
        Self { zeroed: config.zeroed.clone(), suspects: config.suspects.clone(), ..Self::default() }
    }

    fn standing(&self, id: u8) -> Option<Standing> {
        let learnt = self.standings.iter().find(|entry| entry.0 == id).map(|entry| entry.1);
        learnt.or(self.suspects.is_none().then_some(Standing::Known))
    }

    fn settle(&mut self, id: u8, standing: Standing) {
        self.standings.retain(|entry| entry.0 != id);
        self.standings.push((id, standing));
    }

    fn is_suspect(&self, id: u8) -> bool {
        self.suspects.as_ref().is_some_and(|suspects| suspects.first_of(id).is_some())
    }

    /// Looks at a media packet. An extension that is likely to be stamped late is in doubt until a sum
    /// tells. Any other is for a short time, in which one nearly always does.
    pub fn note<P>(&mut self, bytes: Bytes, cx: &mut Context<P>) {
        for Element { id, value, .. } in extensions::in_packet(bytes) {
            self.has_extensions = true;
            if self.standing(id).is_some() || is_zero(&bytes.prefix(value.end)[value.clone()]) {
                continue;
            }
            let until = if self.zeroed.first_of(id).is_some() {
                0
            } else if self.is_suspect(id) || value.len() == NTP_LENGTH {
                Nanos::MAX
            } else {
                cx.wake_at(Timer::Doubt, cx.now + cx.timing.skew());
                cx.now + cx.timing.skew()
            };
            self.settle(id, Standing::Open { until, fitted: 0 });
        }
    }

    /// Whether any rebuilt packet might be held back.
    pub fn has_doubts(&self, now: Nanos) -> bool {
        self.refuted || self.standings.iter().any(|entry| entry.1.is_doubt(now))
    }

    /// When the next short doubt ends.
    pub fn next_doubt_end(&self, now: Nanos) -> Option<Nanos> {
        let end = |entry: &(u8, Standing)| match entry.1 {
            Standing::Open { until, .. } if (now + 1..Nanos::MAX).contains(&until) => Some(until),
            _ => None,
        };
        self.standings.iter().filter_map(end).min()
    }

    /// No more sums will come, so the short doubts end now.
    pub fn end_doubts(&mut self) {
        for (_, standing) in &mut self.standings {
            if let Standing::Open { until, .. } = standing
                && *until != Nanos::MAX
            {
                *until = 0;
            }
        }
    }

    /// A rebuilt packet has failed its check, and an extension may be the cause.
    pub fn refute(&mut self) {
        self.refuted = self.has_extensions;
    }

    /// Whether sums that have a check are worth testing all the same.
    pub fn is_puzzled(&self) -> bool {
        let is_volatile = |entry: &(u8, Standing)| matches!(entry.1, Standing::Volatile { .. });
        self.refuted || self.standings.iter().any(is_volatile)
    }

    /// Counts a repair packet that has gone to waste since an extension may have changed on the way.
    pub fn hold_back<P>(&mut self, cx: &mut Context<P>) {
        cx.discard("what it gives cannot be trusted");
        self.held_back = self.held_back.saturating_add(u32::from(!self.refuted));
        if self.held_back > PATIENCE {
            cx.warn(Warning::HeldBack);
        }
    }

    /// Turns an NTP time that a rebuilt packet has only as zero into padding.
    pub fn drop_unset_times(&self, packet: &mut impl Packet) {
        extensions::drop_unset_times(packet, |id| {
            let standing = self.standing(id);
            self.zeroed.first_of(id).is_some()
                || standing.map_or(self.is_suspect(id), |standing| standing != Standing::Known)
        });
    }

    /// Clears a rebuilt packet's own volatile values. Returns false if some of the `noise` lies
    /// elsewhere in it.
    pub fn clean(packet: &mut [u8], noise: &[(u8, Range<usize>)]) -> bool {
        if noise.is_empty() {
            return true;
        }
        let mut own = extensions::in_packet(Bytes::one(packet));
        own.retain(|element| noise.iter().any(|(id, _)| *id == element.id));
        own.iter().for_each(|element| packet[element.value.clone()].fill(0));
        noise.iter().all(|(_, place)| own.iter().any(|element| element.value == *place))
    }
}
