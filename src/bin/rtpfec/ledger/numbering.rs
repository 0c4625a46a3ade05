//! Follows the sequence numbers of one flow: which came, which are missing, and where it began again.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Range, RangeInclusive};

use crate::capture::Datagram;
use crate::wire::{FixedHeader, Index, extend};
use crate::{Nanos, SECOND};

/// A longer step is a restart unless its time explains it (RFC 3550 appendix A.1).
const MAX_DROPOUT: Index = 3000;

/// A step that any reordering or burst may make, whatever its timestamp.
const SMALL_STEP: Index = 64;

/// The packets that are remembered, to tell a duplicate and to time repair.
const MEMORY: usize = 1 << 15;
const MEMORY_TIME: Nanos = 12 * SECOND;

/// How far beyond the ends of a run a rebuilt packet is believed to lie.
const EDGE: Index = 1024;

#[derive(Clone, Copy)]
pub struct Arrived {
    pub index: Index,
    pub time: Nanos,
    pub timestamp: u32,
    pub marker: bool,
    /// Its last bytes, which tell a duplicate from a restart on the same numbers.
    tail: [u8; 4],
}

/// Missing numbers, from its key in [`Numbering::gaps`] up to `end`.
#[derive(Clone, Copy)]
pub struct Gap {
    pub end: Index,
    /// The packets at its two sides, when it was first seen.
    pub before: Arrived,
    pub after: Arrived,
}

impl Gap {
    /// When a packet would have come.
    pub fn time_of(&self, index: Index) -> Nanos {
        let (before, after) = (self.before, self.after);
        let share = (index - before.index) as f64 / (after.index - before.index).max(1) as f64;
        before.time + (share * after.time.saturating_sub(before.time) as f64) as Nanos
    }
}

/// Each run has indexes far above those of the run before.
#[derive(Default)]
pub struct Numbering {
    pub runs: Vec<RangeInclusive<Index>>,
    pub gaps: BTreeMap<Index, Gap>,
    /// Different packets.
    pub arrived: u64,
    pub duplicates: u64,
    /// The longest that a packet came after one that was sent behind it.
    pub reordering: Nanos,
    /// Of the first packet and the latest.
    pub times: Range<Nanos>,
    /// Of the latest run, ascending.
    recent: VecDeque<Arrived>,
    /// A packet that fits nowhere, with its datagram's number. If the next follows it, a run has begun.
    stray: Option<(u64, Arrived)>,
    /// The index at some of the datagrams' numbers.
    marks: Vec<(u64, Index)>,
}

impl Numbering {
    /// The packet's index, unless it has come before or fits nowhere.
    pub fn add(&mut self, header: &FixedHeader, datagram: &Datagram) -> Option<Index> {
        let (FixedHeader { seq, timestamp, marker, .. }, time) = (*header, datagram.time);
        let tail = datagram.bytes.last_chunk().copied().unwrap_or_default();
        let at = |index| Arrived { index, time, timestamp, marker, tail };
        self.times.end = time;
        let Some(highest) = self.highest() else {
            (self.times.start, self.arrived) = (time, 1);
            return Some(self.begin_run(datagram.number, at(seq.into())));
        };
        let near = extend(highest.index, seq);
        let ahead = highest.index + Index::from(seq.wrapping_sub(highest.index as u16));
        let index = if self.is_outage(highest, at(ahead)) { ahead } else { near };
        let is_stray_again =
            |(_, stray): (u64, Arrived)| (stray.index as u16, stray.timestamp) == (seq, timestamp);
        let known = self.find(index).filter(|known| known.index == index);
        if known.is_some_and(|known| (known.timestamp, known.tail) == (timestamp, tail))
            || self.stray.is_some_and(is_stray_again)
        {
            self.duplicates += 1;
            return None;
        }

        self.arrived += 1;
        if index > highest.index && (index != near || self.goes_on(highest, at(index))) {
            self.stray = None;
            return Some(self.advance(datagram.number, at(index)));
        }
        if index < highest.index && self.fill(at(index)) {
            return Some(index);
        }
        let (number, stray) = self.stray.replace((datagram.number, at(seq.into())))?;
        let step = seq.wrapping_sub(stray.index as u16);
        (1..=16).contains(&step).then(|| {
            self.stray = None;
            let first = self.begin_run(number, stray);
            self.advance(datagram.number, at(first + Index::from(step)))
        })
    }

    pub fn highest(&self) -> Option<Arrived> {
        self.recent.back().copied()
    }

    /// The first packet from `index` on that is remembered.
    fn find(&self, index: Index) -> Option<Arrived> {
        self.recent.get(self.recent.partition_point(|known| known.index < index)).copied()
    }

    /// Whether a long step took about the time that the stream needs for so many packets.
    fn is_outage(&self, highest: Arrived, new: Arrived) -> bool {
        let oldest = self.recent[0];
        let (step, pause) = (new.index - highest.index, new.time - highest.time);
        let spacing =
            highest.time.saturating_sub(oldest.time) as f64 / (highest.index - oldest.index) as f64;
        step > MAX_DROPOUT && (0.5..2.0).contains(&(pause as f64 / (step as f64 * spacing)))
    }

    fn goes_on(&self, highest: Arrived, new: Arrived) -> bool {
        // Common RTP clocks run at far less than a tick a microsecond.
        let ticks = new.timestamp.wrapping_sub(highest.timestamp).cast_signed().unsigned_abs();
        let same_origin = u64::from(ticks) < (new.time - highest.time + 30 * SECOND) / 1000;
        let step = new.index - highest.index;
        step <= SMALL_STEP || (step <= MAX_DROPOUT && same_origin) || self.is_outage(highest, new)
    }

    fn begin_run(&mut self, number: u64, first: Arrived) -> Index {
        let above = self.runs.last().map_or(0, |run| run.end() >> 16) + 4;
        let index = above << 16 | first.index;
        self.runs.push(index..=index);
        self.marks.push((number, index));
        self.recent = [Arrived { index, ..first }].into();
        index
    }

    fn advance(&mut self, number: u64, new: Arrived) -> Index {
        if let Some((before, run)) = self.highest().zip(self.runs.last_mut()) {
            *run = *run.start()..=new.index;
            if new.index > before.index + 1 {
                self.gaps.insert(before.index + 1, Gap { end: new.index, before, after: new });
            }
        }
        if self.marks.last().is_some_and(|mark| new.index > mark.1 + EDGE) {
            self.marks.push((number, new.index));
        }
        self.recent.push_back(new);
        while self.recent.len() > MEMORY || self.recent[0].time + MEMORY_TIME < new.time {
            self.recent.pop_front();
        }
        new.index
    }

    /// Takes a packet that others have overtaken. Returns false if it has no place.
    fn fill(&mut self, new: Arrived) -> bool {
        let (oldest, index) = (self.recent[0], new.index);
        let is_before_run = |run: &&mut RangeInclusive<Index>| {
            *run.start() == oldest.index && (1..=SMALL_STEP).contains(&(oldest.index - index))
        };
        if let Some(run) = self.runs.last_mut().filter(is_before_run)
            && new.time < oldest.time + SECOND
        {
            *run = index..=*run.end();
            self.gaps.insert(index, Gap { end: oldest.index, before: new, after: oldest });
        }
        let Some((start, gap)) = self.gap_of(index) else { return false };
        if gap.after.time + MEMORY_TIME < new.time {
            return false;
        }
        self.gaps.remove(&start);
        self.gaps.extend((start < index).then_some((start, Gap { end: index, ..gap })));
        self.gaps.extend((index + 1 < gap.end).then_some((index + 1, gap)));
        self.reordering = self.reordering.max(new.time.saturating_sub(gap.after.time));
        self.recent.insert(self.recent.partition_point(|known| known.index < index), new);
        true
    }

    /// The gap that has `index` in it, with its start.
    pub fn gap_of(&self, index: Index) -> Option<(Index, Gap)> {
        let (&start, &gap) = self.gaps.range(..=index).next_back()?;
        (index < gap.end).then_some((start, gap))
    }

    /// Whether all these numbers have come.
    pub fn has_all(&self, first: Index, last: Index) -> bool {
        let ends_before = |(_, gap): (&Index, &Gap)| gap.end <= first;
        self.runs.last().is_some_and(|run| run.contains(&first) && run.contains(&last))
            && self.gaps.range(..=last).next_back().is_none_or(ends_before)
    }

    /// When a recent packet came, or would have. `None` for one from before the capture or long ago.
    pub fn time_of(&self, index: Index) -> Option<Nanos> {
        match self.gap_of(index) {
            Some((_, gap)) => Some(gap.time_of(index)),
            None => self.find(index).filter(|known| known.index == index).map(|known| known.time),
        }
    }

    /// The index of a packet that a decoder has rebuilt behind the datagram `number`. One that lies just
    /// outside a run makes the run longer, since no gap could show that it was lost.
    pub fn place_rebuilt(&mut self, number: u64, seq: u16, time: Nanos) -> Option<Index> {
        let next = self.marks.partition_point(|mark| mark.0 <= number);
        let (index, at) =
            self.marks.iter().skip(next.saturating_sub(1)).take(2).find_map(|mark| {
                let index = extend(mark.1, seq);
                let at = self.runs.partition_point(|run| run.end() + EDGE < index);
                self.runs.get(at).filter(|run| run.start() - EDGE <= index).map(|_| (index, at))
            })?;
        let (first, last) = (*self.runs[at].start(), *self.runs[at].end());
        let side =
            |index| Arrived { index, time, timestamp: index as u32, marker: true, tail: [0; 4] };
        for lost in [index..first, last + 1..index + 1].into_iter().filter(|lost| !lost.is_empty())
        {
            let gap = Gap { end: lost.end, before: side(lost.start - 1), after: side(lost.end) };
            self.gaps.insert(lost.start, gap);
        }
        self.runs[at] = first.min(index)..=last.max(index);
        self.gap_of(index).map(|_| index)
    }

    pub fn missing(&self) -> u64 {
        self.gaps.iter().map(|(start, gap)| (gap.end - start) as u64).sum()
    }

    /// Numbers a second, if the capture's times tell.
    pub fn rate(&self) -> Option<f64> {
        let seconds = (self.times.end - self.times.start) as f64 / 1e9;
        Some((self.arrived + self.missing()) as f64 / seconds)
            .filter(|rate| (1.0..=1e6).contains(rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MS;
    use crate::capture::Route;

    /// Each packet is its sequence number, its timestamp and its millisecond.
    fn follow(packets: impl IntoIterator<Item = (u16, u32, u64)>) -> Numbering {
        let (mut numbering, host) = (Numbering::default(), [127, 0, 0, 1].into());
        let route = Route { from: host, to: host, port: 5004 };
        for (number, (seq, timestamp, time)) in (0..).zip(packets) {
            let header =
                FixedHeader { flags: 0x80, marker: false, pt: 96, seq, timestamp, ssrc: 1 };
            let (time, bytes) = (time * MS, Vec::new());
            numbering
                .add(&header, &Datagram { number, time, route, source_port: 1, cut: false, bytes });
        }
        numbering
    }

    /// Runs, missing and duplicates.
    fn figures(numbering: &Numbering) -> (usize, u64, u64) {
        (numbering.runs.len(), numbering.missing(), numbering.duplicates)
    }

    #[test]
    fn reordered_and_repeated_packets_are_no_loss() {
        let order = [1u16, 65_534, 0, 0, 5, 3, 65_534, 6];
        let numbering = follow((0..).zip(order).map(|(time, seq)| (seq, seq.into(), time)));
        assert_eq!((figures(&numbering), numbering.arrived), ((1, 3, 2), 6));
    }

    #[test]
    fn an_outage_is_loss_and_a_restart_is_none() {
        let steady = |seqs: Range<u16>| seqs.map(|seq| (seq, u32::from(seq) * 90, seq.into()));
        for resumes in [5100, 50_100] {
            let outage = follow(steady(0..100).chain(steady(resumes..resumes + 100)));
            assert_eq!(figures(&outage), (1, u64::from(resumes) - 100, 0));
        }
        for first in [50, 1100, 5100, 50_100] {
            let again = (0..100).map(|at| (first + at, 1 << 30, 100 + u64::from(at)));
            assert_eq!(figures(&follow(steady(0..100).chain(again))), (2, 0, 0), "{first}");
        }
        let stray = steady(0..50).chain([(9000, 7, 50)]).chain(steady(51..100));
        assert_eq!(figures(&follow(stray)), (1, 1, 0));
    }
}
