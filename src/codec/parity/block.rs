//! Sums packets into the groups of a code as they pass.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::code::{Code, Group, Kind};
use super::sum::Term;
use super::wire::{Cover, Format, Level, Members, Outgoing, Signalling};
use crate::codec::output::Stats;
use crate::codec::pool::Pool;
use crate::codec::rarely;
use crate::codec::rtp::Head;
use crate::codec::time::Nanos;

/// The most streams in one repair packet: the length of a CSRC list.
pub const MAX_STREAMS: usize = 15;

/// A repair packet that still lacks the rest of its RTP header.
pub struct Written {
    pub bytes: Vec<u8>,
    pub kind: Kind,
    /// The media packets that count as protected because of it.
    pub protects: u64,
}

/// How groups go onto the wire.
#[derive(Clone, Copy)]
pub struct Layout {
    pub format: Format,
    pub signalling: Signalling,
}

impl Layout {
    /// Whether some groups of `code` go by offsets, which cannot leave a number out.
    fn uses_offsets(self, code: &Code) -> bool {
        match self.signalling {
            Signalling::Auto => code.widest_group() > self.format.reach(),
            Signalling::Mask => false,
            Signalling::Offsets | Signalling::OutOfBand => true,
        }
    }
}

struct Sum {
    /// The bytes of each body that it takes.
    level: Range<usize>,
    /// What its first packet makes of a cover's members.
    lone: Members,
    head: Head,
    bytes: Vec<u8>,
    covers: Vec<Cover>,
    packets: usize,
    protects: u64,
    sent: bool,
}

impl Sum {
    fn new(group: &Group, code: &Code, by_offsets: bool) -> Self {
        Self {
            level: code.levels()[group.level].clone(),
            lone: match group.kind {
                _ if !by_offsets => Members::Mask(1),
                Kind::Column { stride } => Members::Stride { step: stride, count: 1 },
                _ => Members::Stride { step: 1, count: 1 },
            },
            head: Head::default(),
            bytes: Vec::new(),
            covers: Vec::new(),
            packets: 0,
            protects: 0,
            sent: false,
        }
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.covers.clear();
        (self.head, self.packets, self.protects, self.sent) = (Head::default(), 0, 0, false);
    }

    fn has_room(&self, ssrc: u32, seq: u16, reach: usize) -> bool {
        match self.covers.iter().find(|cover| cover.ssrc == Some(ssrc)) {
            Some(cover) => usize::from(seq.wrapping_sub(cover.base)) < reach,
            None => self.covers.len() < MAX_STREAMS,
        }
    }

    #[inline(always)]
    fn add(&mut self, term: &Term, (ssrc, seq): (u32, u16)) {
        self.head ^= term.head;
        self.packets += 1;
        let ssrc = Some(ssrc);
        match self.covers.first_mut() {
            Some(cover) if cover.ssrc == ssrc => cover.add(seq),
            _ => self.name_other(ssrc, seq),
        }
        term.add_to(&mut self.bytes, 0, &self.level);
    }

    /// Names a packet that is not of the first cover's stream.
    #[inline(never)]
    fn name_other(&mut self, ssrc: Option<u32>, seq: u16) {
        match self.covers.iter_mut().find(|cover| cover.ssrc == ssrc) {
            Some(cover) => cover.add(seq),
            None => self.covers.push(Cover { ssrc, base: seq, members: self.lone }),
        }
    }

    #[inline]
    fn as_level(&self) -> Level<'_> {
        let length = if self.level.end == usize::MAX { self.bytes.len() } else { self.level.len() };
        Level { covers: &self.covers, sum: &self.bytes, length }
    }
}

/// One pass through the code's pattern.
struct Round {
    sums: Vec<Sum>,
    /// The packets it has taken.
    taken: usize,
    deadline: Nanos,
}

pub struct Block {
    code: Arc<Code>,
    layout: Layout,
    by_offsets: bool,
    /// The first `open` are under way, oldest first, and the others are spare. More than one is
    /// open only where groups reach into the next period.
    rounds: Vec<Round>,
    open: usize,
    /// Packets until the next round begins; zero when the next packet begins one.
    left: usize,
    /// Numbers have been left out since the block was last empty.
    irregular: bool,
}

impl Block {
    pub fn new(code: Arc<Code>, layout: Layout) -> Self {
        Self {
            by_offsets: layout.uses_offsets(&code),
            code,
            layout,
            rounds: Vec::new(),
            open: 0,
            left: 0,
            irregular: false,
        }
    }

    /// Whether the next packet would begin a period of a code other than `code`.
    #[inline]
    pub fn should_change_to(&self, code: &Arc<Code>) -> bool {
        self.is_at_boundary() && !Arc::ptr_eq(&self.code, code)
    }

    /// Whether the next packet would begin a period.
    #[inline]
    pub fn is_at_boundary(&self) -> bool {
        self.left == 0
    }

    /// Whether it is in mid-period and has left no number out, so that the next number fits.
    #[inline]
    pub fn expects_next(&self) -> bool {
        !self.is_at_boundary() && !self.irregular
    }

    pub fn is_empty(&self) -> bool {
        self.open == 0
    }

    /// When the block has to be closed.
    pub fn deadline(&self) -> Option<Nanos> {
        self.rounds[..self.open].first().map(|round| round.deadline)
    }

    /// Whether the open groups can name this packet; if not, close the block first.
    #[inline]
    pub fn has_room(&mut self, ssrc: u32, seq: u16, follows: bool) -> bool {
        self.irregular = !self.is_empty() && (self.irregular || !follows);
        let fits = |round: &Round| {
            let (reach, groups) = (self.layout.format.reach(), self.code.joins(round.taken).0);
            groups.iter().all(|&group| round.sums[usize::from(group)].has_room(ssrc, seq, reach))
        };
        !self.irregular || (!self.by_offsets && self.rounds[..self.open].iter().all(fits))
    }

    /// Adds a packet to the rounds that have begun. Returns true if [`Self::write_due`] must follow.
    #[inline(always)]
    pub fn add(&mut self, term: &Term, id: (u32, u16), stats: &mut Stats) -> bool {
        self.left -= 1;
        let (mut unprotected, mut due) = (1, false);
        for round in &mut self.rounds[..self.open] {
            let (joins, ends) = self.code.joins(round.taken);
            (round.taken, due) = (round.taken + 1, due | ends);
            for &number in joins {
                let sum = &mut round.sums[usize::from(number)];
                sum.protects += std::mem::take(&mut unprotected);
                sum.add(term, id);
            }
        }
        stats.unprotected += unprotected;
        due
    }

    /// Appends the repair packets that follow the latest packet.
    #[inline(always)]
    pub fn write_due(&mut self, written: &mut VecDeque<Written>, pool: &mut Pool) {
        let code = &*self.code;
        for round in &mut self.rounds[..self.open] {
            for &number in code.dues(round.taken - 1) {
                round.write(number.into(), (code, self.layout), false, (written, pool));
            }
        }
        if self.rounds[0].taken == code.span() {
            self.end_round();
        }
    }

    /// Must come before the first packet of each period.
    #[inline]
    pub fn begin_round(&mut self, deadline: Nanos) {
        if self.open == self.rounds.len() {
            self.rounds.push(Round::new(&self.code, self.by_offsets));
        }
        let round = &mut self.rounds[self.open];
        (round.taken, round.deadline) = (0, deadline);
        (self.open, self.left) = (self.open + 1, self.code.period());
    }

    /// Makes the oldest round a spare one.
    #[inline]
    fn end_round(&mut self) {
        self.rounds[0].sums.iter_mut().for_each(Sum::clear);
        (1..self.open).for_each(|at| self.rounds.swap(at - 1, at));
        self.open -= 1;
    }

    /// Ends the block early and appends the repair packets for what it has. Returns the number of
    /// packets left without any: a broadcast format sends no unfinished group.
    pub fn close(&mut self, written: &mut VecDeque<Written>, pool: &mut Pool) -> u64 {
        let (mut unprotected, mut sent) = (0, Vec::new());
        while let Some(round) = self.rounds[..self.open].first_mut() {
            let code = &*self.code;
            let higher_waits = round.sums.iter().any(|sum| sum.packets > 0 && !sum.sent);
            for (number, group) in code.groups().iter().enumerate() {
                let sum = &round.sums[number];
                // Higher levels need a packet to ride in, even if its level 0 has been sent.
                let carries = code.levels().len() > 1
                    && higher_waits
                    && group.offsets.contains(&(round.taken - 1));
                if group.level > 0 || sum.packets == 0 || (sum.sent && !carries) {
                    continue;
                }
                if self.layout.format.is_broadcast() && sum.packets < group.offsets.len() {
                    unprotected += sum.protects;
                } else if !sent.contains(&sum.covers) {
                    sent.push(sum.covers.clone());
                    round.write(number, (code, self.layout), true, (written, pool));
                }
            }
            self.end_round();
        }
        (self.left, self.irregular) = (0, false);
        unprotected
    }
}

impl Round {
    #[cold]
    fn new(code: &Code, by_offsets: bool) -> Self {
        let sums = code.groups().iter().map(|group| Sum::new(group, code, by_offsets)).collect();
        Self { sums, taken: 0, deadline: 0 }
    }

    /// Writes the group `number`, with the higher levels that end at the latest packet, or with all
    /// of them if `closing`.
    #[inline(never)]
    fn write(
        &mut self,
        number: usize,
        (code, layout): (&Code, Layout),
        closing: bool,
        (written, pool): (&mut VecDeque<Written>, &mut Pool),
    ) {
        let mut higher: &[u16] = &[];
        if code.levels().len() > 1 {
            rarely();
            let latest = &code.joins(self.taken - 1).0[1..];
            let ends = |&&n: &&u16| closing || code.groups()[usize::from(n)].due < self.taken;
            higher = &latest[..latest.iter().take_while(ends).count()];
        }
        let (group, sum) = (&code.groups()[number], &self.sums[number]);
        let levels: &[Level] = if higher.is_empty() {
            &[sum.as_level()]
        } else {
            rarely();
            let higher = higher.iter().map(|&n| &self.sums[usize::from(n)]);
            &[sum].into_iter().chain(higher).map(Sum::as_level).collect::<Vec<_>>()
        };
        // A block closes before a mask grows too wide.
        let reaches = |cover: &Cover| {
            matches!(cover.members, Members::Mask(_))
                || cover.members.span() <= layout.format.reach()
        };
        let signalling = match layout.signalling {
            Signalling::Auto if sum.covers.iter().all(reaches) => Signalling::Mask,
            Signalling::Auto => Signalling::Offsets,
            Signalling::OutOfBand if sum.packets < group.offsets.len() => Signalling::Offsets,
            other => other,
        };
        let parity = Outgoing { head: sum.head, kind: group.kind, signalling, levels };
        let bytes = layout.format.write(&parity, pool.take());

        higher.iter().for_each(|&n| self.sums[usize::from(n)].sent = true);
        let sum = &mut self.sums[number];
        sum.sent = true;
        written.push_back(Written {
            bytes,
            kind: group.kind,
            protects: std::mem::take(&mut sum.protects),
        });
    }
}
