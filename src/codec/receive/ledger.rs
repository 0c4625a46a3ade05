//! The count of what a link has lost. A packet that comes is not lost, however late it is.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::codec::limits::{
    HISTORY, LONG_HISTORY, MAX_DROPOUT, STREAM_IDLE, STREAM_MEMORY, STREAMS,
};
use crate::codec::report::Histogram;
use crate::codec::rtp::{self, Index};
use crate::codec::time::Nanos;

/// The numbers of one sequence that have not come.
#[derive(Default)]
pub struct Ledger {
    /// Those that may still come, in order, with the time when they were missed.
    holes: VecDeque<(Range<Index>, Nanos)>,
    /// The lengths of the older ones.
    closed: Histogram,
}

impl Ledger {
    /// Notes numbers that are higher than all so far.
    pub fn miss(&mut self, numbers: Range<Index>, since: Nanos) {
        let horizon = numbers.start - LONG_HISTORY as Index;
        match self.holes.back_mut().filter(|(hole, _)| hole.end == numbers.start) {
            Some((hole, _)) => hole.end = numbers.end,
            None => self.holes.push_back((numbers, since)),
        }
        while self.holes.len() > HISTORY || self.holes[0].0.end < horizon {
            self.closed.extend(self.holes.pop_front().map(|(hole, _)| length(&hole)));
        }
    }

    fn find(&self, index: Index) -> Option<usize> {
        let at = self.holes.partition_point(|(hole, _)| hole.end <= index);
        self.holes.get(at).filter(|(hole, _)| hole.contains(&index)).map(|_| at)
    }

    pub fn lacks(&self, index: Index) -> bool {
        self.find(index).is_some()
    }

    /// A number has come after all. Returns false if it was not missed.
    pub fn found(&mut self, index: Index) -> bool {
        let Some(at) = self.find(index) else { return false };
        let (hole, since) = self.holes.remove(at).unwrap_or_default();
        for rest in [index + 1..hole.end, hole.start..index] {
            if !rest.is_empty() {
                self.holes.insert(at, (rest, since));
            }
        }
        true
    }

    /// Nothing is on its way any more, so all holes count.
    pub fn settle(&mut self) {
        self.holes.iter_mut().for_each(|(_, since)| *since = 0);
    }

    /// Adds the lengths of the holes that were missed at `until` or before. Later ones may be packets
    /// that were only overtaken.
    pub fn count(&self, until: Nanos, bursts: &mut Histogram) {
        bursts.merge(&self.closed);
        bursts.extend(self.holes.iter().filter(|hole| hole.1 <= until).map(|hole| length(&hole.0)));
    }
}

fn length(numbers: &Range<Index>) -> u64 {
    (numbers.end - numbers.start) as u64
}

/// One run of a flow's numbers.
struct Sequence {
    highest: Index,
    latest: Nanos,
    ledger: Ledger,
}

impl Sequence {
    /// How far a number is from those that it expects, if it can be one of its own.
    fn distance(&self, seq: u16, window: Nanos, now: Nanos) -> Option<Index> {
        /// A number that is no further behind, and was not missed, is a duplicate.
        const REPEAT: Index = 100;
        let index = rtp::extend(self.highest, seq);
        let reach = if self.latest + window < now { Index::MAX } else { MAX_DROPOUT };
        match index - self.highest {
            ahead if ahead > 0 => (ahead <= reach).then_some(ahead),
            _ if self.ledger.lacks(index) => Some(2),
            ahead => (-ahead <= REPEAT).then_some(REPEAT),
        }
    }
}

/// What has come under one SSRC on one pad.
#[derive(Default)]
pub struct Tally {
    pub packets: u64,
    /// There are several after a restart, or where rows and columns are numbered apart.
    sequences: Vec<Sequence>,
    ended: Histogram,
}

impl Tally {
    const SEQUENCES: usize = 4;

    fn note(&mut self, seq: u16, window: Nanos, now: Nanos) {
        self.packets += 1;
        let fits = self.sequences.iter_mut();
        let fits = fits.filter_map(|other| Some((other.distance(seq, window, now)?, other)));
        let Some((_, sequence)) = fits.min_by_key(|fit| fit.0) else {
            if self.sequences.len() == Self::SEQUENCES {
                self.sequences.remove(0).ledger.count(Nanos::MAX, &mut self.ended);
            }
            let ledger = Ledger::default();
            return self.sequences.push(Sequence { highest: seq.into(), latest: now, ledger });
        };
        let index = rtp::extend(sequence.highest, seq);
        if index > sequence.highest + 1 {
            sequence.ledger.miss(sequence.highest + 1..index, now);
        } else if index < sequence.highest {
            sequence.ledger.found(index);
        }
        (sequence.highest, sequence.latest) = (sequence.highest.max(index), now);
    }

    /// As [`Ledger::count`].
    pub fn count(&self, until: Nanos, bursts: &mut Histogram) {
        bursts.merge(&self.ended);
        self.sequences.iter().for_each(|sequence| sequence.ledger.count(until, bursts));
    }
}

/// Counts the loss of flows whose packets are not kept by number, from their RTP headers alone.
#[derive(Default)]
pub struct Tallies {
    /// By SSRC and the number of the pad.
    pub flows: BTreeMap<(u32, Option<u32>), Tally>,
    ended: Histogram,
}

impl Tallies {
    /// A stream may have two repair flows.
    const FLOWS: usize = 2 * STREAMS;

    pub fn note(&mut self, id: rtp::PacketId, pad: Option<u32>, window: Nanos, now: Nanos) {
        if self.flows.len() < Self::FLOWS || self.flows.contains_key(&(id.ssrc, pad)) {
            self.flows.entry((id.ssrc, pad)).or_default().note(id.seq, window, now);
        }
    }

    pub fn is_unused(&self) -> bool {
        self.flows.is_empty() && self.ended.count() == 0
    }

    /// Forgets the flows that have ended. While there is room, they may come back from an outage.
    pub fn expire(&mut self, now: Nanos) {
        let patience = if self.flows.len() < STREAMS { STREAM_MEMORY } else { STREAM_IDLE };
        self.retire(|tally| tally.sequences.iter().all(|run| run.latest + patience < now));
    }

    /// The senders have started again, so their next numbers have nothing to do with the last.
    pub fn restart(&mut self) {
        self.retire(|_| true);
    }

    fn retire(&mut self, is_over: impl Fn(&Tally) -> bool) {
        for (_, tally) in self.flows.extract_if(.., |_, tally| is_over(tally)) {
            tally.count(Nanos::MAX, &mut self.ended);
        }
    }

    pub fn settle(&mut self) {
        let sequences = self.flows.values_mut().flat_map(|tally| &mut tally.sequences);
        sequences.for_each(|sequence| sequence.ledger.settle());
    }

    /// The bursts of all flows, as [`Ledger::count`] has them.
    pub fn bursts(&self, until: Nanos) -> Histogram {
        let mut bursts = self.ended.clone();
        self.flows.values().for_each(|tally| tally.count(until, &mut bursts));
        bursts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost(numbers: impl IntoIterator<Item = u16>) -> (u64, u64) {
        let mut tallies = Tallies::default();
        numbers
            .into_iter()
            .for_each(|seq| tallies.note(rtp::PacketId { ssrc: 0, seq }, None, 1, 0));
        let bursts = tallies.bursts(0);
        (bursts.sum, bursts.max)
    }

    #[test]
    fn a_late_packet_splits_its_burst_and_a_duplicate_changes_nothing() {
        assert_eq!(lost([65_534, 5]), (6, 6));
        assert_eq!(lost([65_534, 5, 1, 1, 5]), (5, 3));
        assert_eq!(lost([1, 4, 3, 2, 5]), (0, 0));
    }

    #[test]
    fn two_sequences_under_one_ssrc_are_counted_apart() {
        assert_eq!(lost([9000, 10, 9001, 11, 9003, 12, 9004, 15]), (3, 2));
    }
}
