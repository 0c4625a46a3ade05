//! Works out a combination of sums, and decides whether the result can be believed.
//!
//! A sum with a check is believed if the check holds, and the check also finds which header extensions
//! were stamped late. Any other rests on what `stamping` has learnt, and waits while that is in doubt.

use foldhash::HashMap;

use super::Work;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::receive::Few;
use crate::codec::receive::code::{Code, Combination, Media, Prefix, Rebuilt, Sum, Verified};
use crate::codec::receive::stamping::{Marks, Stamping, Verdict};
use crate::codec::receive::streams::{Lookup, Position, RunId, Streams};
use crate::codec::receive::window::{SlotState, Trust};
use crate::codec::rtp::{EXTENSION, Header, PADDING};

/// So many packets that have failed their check, and more than have passed, are no accident.
const REFUSALS: u64 = 32;

pub enum Outcome {
    /// The packet is in its stream.
    Recovered,
    Start(Prefix),
    /// The equations have to be looked at again.
    Again,
    /// The equations wait for evidence.
    Held,
    /// The equations are of no use, and have been counted.
    Rejected,
    Expired,
}

pub struct Rebuilder<'a, S> {
    pub combination: Combination<'a, S>,
    pub prefixes: &'a HashMap<Position, Prefix>,
}

/// The runs in a combination, what is believed of each, and what their packets show.
#[derive(Default)]
struct Evidence {
    runs: Few<RunId>,
    beliefs: smallvec::SmallVec<[Stamping; 1]>,
    marks: Marks,
    has_rebuilt: bool,
    is_contested: bool,
}

impl Evidence {
    fn media<'a, P>(
        &'a self,
        beliefs: &'a [Stamping],
        streams: &'a Streams<P>,
        prefixes: &'a HashMap<Position, Prefix>,
    ) -> Media<'a, P> {
        Media { streams, prefixes: Some(prefixes), trial: (&self.runs, beliefs) }
    }

    /// Gives the runs what is now believed of them.
    fn store<P: Packet>(&self, beliefs: &[Stamping], streams: &mut Streams<P>) {
        for (&id, belief) in self.runs.iter().zip(beliefs) {
            streams.run_mut(id).into_iter().for_each(|run| run.stamping.clone_from(belief));
        }
    }
}

impl<S: Sum> Rebuilder<'_, S> {
    fn evidence<P: Packet>(&self, streams: &Streams<P>) -> Evidence {
        let mut evidence = Evidence::default();
        for members in self.combination.members.chunk_by(|a, b| a.0.run == b.0.run) {
            let Some(run) = streams.run(members[0].0.run) else { continue };
            for (member, _) in members {
                let Lookup::Present(slot, packet) = run.lookup(member.index) else { continue };
                evidence.has_rebuilt |= slot.state == SlotState::Recovered;
                evidence.is_contested |= slot.trust == Trust::Contested;
                if slot.head.flags() & EXTENSION != 0 {
                    evidence.marks.add(evidence.runs.len(), packet);
                }
            }
            evidence.runs.push(run.id);
            evidence.beliefs.push(run.stamping.clone());
        }
        evidence
    }

    /// Tests a combination in which no packet is unknown. Returns true if it adds up.
    pub fn test<P: Packet, C: Code<P, Sum = S>>(&self, work: &mut Work<P, C>) -> bool {
        let Combination { sums, members } = &self.combination;
        let checked = self.combination.has_check();
        let run = members.first().and_then(|(first, _)| work.streams.run(first.run));
        if run.is_none_or(|run| checked && !run.stamping.is_puzzled())
            || sums.iter().any(|(sum, _)| work.code.stretch(sum).start > 0)
        {
            return false;
        }
        let is_known =
            |(at, _): &(Position, u8)| matches!(work.streams.lookup(*at), Lookup::Present(..));
        let mut evidence = self.evidence(work.streams);
        if evidence.is_contested || (sums.len() > 1 && !members.iter().all(is_known)) {
            return false;
        }
        let mut beliefs = std::mem::take(&mut evidence.beliefs);
        let length = evidence.marks.length(&beliefs);
        let verdict =
            evidence.marks.test(&mut beliefs, (evidence.has_rebuilt, work.cx.now), |tried| {
                let media = evidence.media(tried, work.streams, self.prefixes);
                work.code.residue(&self.combination, length, media)
            });
        evidence.store(&beliefs, work.streams);
        if checked {
            return verdict != Verdict::Refutes;
        }
        if verdict != Verdict::Fits {
            evidence.runs.iter().for_each(|&run| work.streams.distrust_rebuilt(run));
        }
        match verdict {
            Verdict::Refutes => work.cx.reject(work.code.judge(false)),
            Verdict::Corrects { changed: true } => work.cx.warn(Warning::Restamped),
            _ if length == usize::MAX => drop(work.code.judge(true)),
            _ => {}
        }
        verdict != Verdict::Refutes
    }

    /// Rebuilds `target`, and hands it to its stream if it can be believed.
    pub fn rebuild<P: Packet, C: Code<P, Sum = S>>(
        &self,
        target: Position,
        work: &mut Work<P, C>,
    ) -> Outcome {
        let Some(run) = work.streams.run(target.run) else { return Outcome::Expired };
        let mut evidence = self.evidence(work.streams);
        if !evidence.runs.contains(&run.id) {
            evidence.runs.push(run.id);
            evidence.beliefs.push(run.stamping.clone());
        }
        match self.combination.has_check() {
            true => self.rebuild_checked(target, evidence, work),
            false => self.rebuild_unchecked(target, &evidence, work),
        }
    }

    fn rebuild_checked<P: Packet, C: Code<P, Sum = S>>(
        &self,
        target: Position,
        mut evidence: Evidence,
        work: &mut Work<P, C>,
    ) -> Outcome {
        let mut beliefs = std::mem::take(&mut evidence.beliefs);
        let mut attempt = |tried: &[Stamping]| {
            work.code.rebuild(
                target,
                &self.combination,
                evidence.media(tried, work.streams, self.prefixes),
            )
        };
        let exact = |rebuilt| match rebuilt {
            Rebuilt::Whole(bytes, Verified::All) => Some(bytes),
            _ => None,
        };
        let (exact, inexact) = match attempt(&beliefs) {
            Rebuilt::Expired => return Outcome::Expired,
            Rebuilt::Whole(bytes, Verified::All) => (Some(bytes), None),
            other => {
                (evidence.marks.search(&mut beliefs, |tried| exact(attempt(tried))), Some(other))
            }
        };
        match exact {
            Some(_) => evidence.marks.confirm(&mut beliefs),
            None => beliefs.iter_mut().for_each(Stamping::refute),
        }
        evidence.store(&beliefs, work.streams);
        let cleaned = || {
            let Some(Rebuilt::Whole(mut bytes, Verified::Body)) = inexact else { return None };
            let lasting = work.cx.now.saturating_sub(2 * work.cx.timing.retention());
            let noise = evidence.marks.noise(&beliefs, Some(lasting));
            let is_clean = !noise.is_empty() && Stamping::clean(&mut bytes, &noise);
            is_clean.then_some(bytes)
        };
        if exact.or_else(cleaned).is_some_and(|bytes| self.deliver(target, bytes, true, work)) {
            return Outcome::Recovered;
        }
        debug!(work.cx, "Refused {}: it fails its check", target.id());
        let stats = &mut work.cx.stats;
        stats.refused += 1;
        if stats.refused >= REFUSALS && stats.refused > 2 * stats.recovered {
            work.cx.warn(Warning::Refused);
        }
        Outcome::Rejected
    }

    fn rebuild_unchecked<P: Packet, C: Code<P, Sum = S>>(
        &self,
        target: Position,
        evidence: &Evidence,
        work: &mut Work<P, C>,
    ) -> Outcome {
        let Evidence { beliefs, marks, .. } = evidence;
        if evidence.is_contested {
            return Outcome::Expired;
        } else if marks.are_in_doubt(beliefs, work.cx.now) {
            return Outcome::Held;
        }
        let noise = marks.noise(beliefs, None);
        let media = evidence.media(beliefs, work.streams, self.prefixes);
        let mut rebuilt = work.code.rebuild(target, &self.combination, media);
        let is_clean = match &mut rebuilt {
            Rebuilt::Whole(bytes, _) | Rebuilt::Start(Prefix { bytes, .. }) => {
                Stamping::clean(bytes, &noise)
            }
            Rebuilt::Wrong => noise.is_empty(),
            Rebuilt::Again => return Outcome::Again,
            Rebuilt::Expired => return Outcome::Expired,
        };
        let sums = self.combination.sums.iter();
        match rebuilt {
            _ if !is_clean => {
                let run = work.streams.run_mut(target.run).map(|run| &mut run.stamping);
                run.into_iter().for_each(|stamping| stamping.hold_back(work.cx));
            }
            Rebuilt::Start(prefix) => {
                self.deliver_start(target, prefix.clone(), work);
                return Outcome::Start(prefix);
            }
            Rebuilt::Whole(bytes, _) if bytes.read(Header::parse).is_some() => {
                if self.deliver(target, bytes, false, work) {
                    return Outcome::Recovered;
                }
                sums.for_each(|_| work.cx.discard("what it gives does not fit its stream"));
            }
            _ => {
                let warning = work.code.judge(false);
                sums.for_each(|_| work.cx.reject(warning.clone()));
            }
        }
        Outcome::Rejected
    }

    /// Hands a rebuilt packet to its stream. Returns false unless it can be that stream's.
    fn deliver<P: Packet, C: Code<P, Sum = S>>(
        &self,
        target: Position,
        bytes: Vec<u8>,
        checked: bool,
        work: &mut Work<P, C>,
    ) -> bool {
        let header = Header::parse(Bytes::one(&bytes)).filter(|header| {
            let credits = |run: &super::Run<P>| run.credits(target.index, header, work.cx.now);
            header.fixed.id() == target.id()
                && !work.repair_pts.contains(header.fixed.pt)
                && (checked || work.streams.run(target.run).is_some_and(credits))
        });
        let Some(header) = header else { return false };
        debug!(work.cx, "Rebuilt {} from repair packets {:?}", target.id(), self.numbers());
        let head = work.code.head(&header);
        work.streams.recover(target, P::from_vec(bytes), (&header, head), work.cx);
        true
    }

    fn deliver_start<P: Packet, C>(
        &self,
        target: Position,
        mut start: Prefix,
        work: &mut Work<P, C>,
    ) {
        // The padding went with the tail.
        start.bytes[0] &= !PADDING;
        let is_media = |header: Header| !work.repair_pts.contains(header.fixed.pt);
        if work.streams.delivery().partial && start.bytes.read(Header::parse).is_some_and(is_media)
        {
            debug!(
                work.cx,
                "Rebuilt the start of {} from repair packets {:?}",
                target.id(),
                self.numbers()
            );
            work.streams.recover_start(target, start, work.cx);
        }
    }

    fn numbers(&self) -> Vec<u16> {
        self.combination.sums.iter().map(|(sum, _)| sum.number()).collect()
    }
}
