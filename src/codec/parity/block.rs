//! Sums packets into the groups of a code as they pass.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::code::{Code, Kind};
use super::sum::Term;
use super::wire::{Cover, Covers, Format, Level, Members, Outgoing, Signalling};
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

#[derive(Default)]
struct Sum {
    head: Head,
    bytes: Vec<u8>,
    covers: Covers,
    packets: usize,
    protects: u64,
    sent: bool,
}

impl Sum {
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

    /// With `step`, the group is one that offsets describe.
    #[inline(always)]
    fn note(&mut self, ssrc: u32, seq: u16, step: Option<u8>) {
        self.packets += 1;
        let ssrc = Some(ssrc);
        match self.covers.iter_mut().find(|cover| cover.ssrc == ssrc) {
            Some(cover) => match &mut cover.members {
                Members::Mask(mask) => *mask |= 1 << seq.wrapping_sub(cover.base),
                Members::Stride { count, .. } => *count += 1,
            },
            None => self.covers.push(Cover {
                ssrc,
                base: seq,
                members: step.map_or(Members::Mask(1), |step| Members::Stride { step, count: 1 }),
            }),
        }
    }
}

/// One pass through the code's pattern.
#[derive(Default)]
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
    /// More than one only where groups reach into the next period.
    rounds: VecDeque<Round>,
    spare: Option<Round>,
    /// Packets since the newest round began; zero when the next packet begins one.
    phase: usize,
    /// Numbers have been left out since the block was last empty.
    irregular: bool,
}

impl Block {
    pub fn new(code: Arc<Code>, layout: Layout) -> Self {
        Self {
            by_offsets: layout.uses_offsets(&code),
            code,
            layout,
            rounds: VecDeque::new(),
            spare: None,
            phase: 0,
            irregular: false,
        }
    }

    /// Whether the next packet would begin a period of a code other than `code`.
    #[inline]
    pub fn should_change_to(&self, code: &Arc<Code>) -> bool {
        self.phase == 0 && !Arc::ptr_eq(&self.code, code)
    }

    /// Whether the next packet would begin a period.
    pub fn is_at_boundary(&self) -> bool {
        self.phase == 0
    }

    pub fn is_empty(&self) -> bool {
        self.rounds.is_empty()
    }

    /// When the block has to be closed.
    pub fn deadline(&self) -> Option<Nanos> {
        self.rounds.front().map(|round| round.deadline)
    }

    /// Whether the open groups can name this packet; if not, close the block first.
    #[inline]
    pub fn has_room(&mut self, ssrc: u32, seq: u16, follows: bool) -> bool {
        self.irregular = !self.is_empty() && (self.irregular || !follows);
        let reach = self.layout.format.reach();
        let fits = |round: &Round| {
            let mut groups = self.code.joined_at(round.taken).iter();
            groups.all(|&group| round.sums[usize::from(group)].has_room(ssrc, seq, reach))
        };
        !self.irregular || (!self.by_offsets && self.rounds.iter().all(fits))
    }

    /// Adds a packet, and appends the repair packets that are then due. A round that it begins gets
    /// the `deadline`. Returns false if it joined no group.
    #[inline(always)]
    pub fn add(
        &mut self,
        term: &Term,
        (ssrc, seq): (u32, u16),
        deadline: Nanos,
        written: &mut Vec<Written>,
    ) -> bool {
        let code = &*self.code;
        if self.phase == 0 {
            let mut round = self.spare.take().unwrap_or_default();
            round.sums.resize_with(code.groups().len(), Sum::default);
            (round.taken, round.deadline) = (0, deadline);
            self.rounds.push_back(round);
        }
        self.phase = if self.phase + 1 == code.period() { 0 } else { self.phase + 1 };

        let mut joined = false;
        for round in &mut self.rounds {
            for &number in code.joined_at(round.taken) {
                let (group, sum) =
                    (&code.groups()[usize::from(number)], &mut round.sums[usize::from(number)]);
                sum.head ^= term.head;
                term.add_to(&mut sum.bytes, 0, &code.levels()[group.level]);
                let step = match group.kind {
                    _ if !self.by_offsets => None,
                    Kind::Column { stride } => Some(stride),
                    _ => Some(1),
                };
                sum.note(ssrc, seq, step);
                sum.protects += u64::from(!joined);
                joined = true;
            }
            round.taken += 1;
            for &number in code.due_at(round.taken - 1) {
                written.push(round.write(number.into(), code, self.layout, false));
            }
        }
        if self.rounds.front().is_some_and(|round| round.taken == code.span()) {
            self.recycle();
        }
        joined
    }

    fn recycle(&mut self) {
        self.spare = self.rounds.pop_front();
        self.spare.iter_mut().flat_map(|round| &mut round.sums).for_each(Sum::clear);
    }

    /// Ends the block early and appends the repair packets for what it has. Returns the number of
    /// packets left without any: a broadcast format sends no unfinished group.
    pub fn close(&mut self, written: &mut Vec<Written>) -> u64 {
        let (mut unprotected, mut sent) = (0, Vec::<Covers>::new());
        while let Some(round) = self.rounds.front_mut() {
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
                    written.push(round.write(number, code, self.layout, true));
                }
            }
            self.recycle();
        }
        (self.phase, self.irregular) = (0, false);
        unprotected
    }
}

impl Round {
    /// Writes the group `number`, with the higher levels that end at the latest packet, or with all
    /// of them if `closing`.
    fn write(&mut self, number: usize, code: &Code, layout: Layout, closing: bool) -> Written {
        let mut numbers = SmallVec::<[usize; 4]>::from_slice(&[number]);
        if code.levels().len() > 1 {
            let latest = code.joined_at(self.taken - 1)[1..].iter().map(|&n| usize::from(n));
            numbers.extend(latest.take_while(|&n| closing || code.groups()[n].due < self.taken));
        }
        let level = |&number: &usize| {
            let (sum, bytes) = (&self.sums[number], &code.levels()[code.groups()[number].level]);
            Level {
                covers: &sum.covers,
                sum: &sum.bytes,
                length: if bytes.end == usize::MAX { sum.bytes.len() } else { bytes.len() },
            }
        };
        let (group, sum) = (&code.groups()[number], &self.sums[number]);
        let reaches = sum.covers.iter().all(|cover| cover.members.span() <= layout.format.reach());
        let signalling = match layout.signalling {
            Signalling::Auto if reaches => Signalling::Mask,
            Signalling::Auto => Signalling::Offsets,
            Signalling::OutOfBand if sum.packets < group.offsets.len() => Signalling::Offsets,
            other => other,
        };
        let bytes = layout.format.write(&Outgoing {
            head: sum.head,
            kind: group.kind,
            signalling,
            levels: &numbers.iter().map(level).collect::<SmallVec<[_; 2]>>(),
        });
        numbers.iter().for_each(|&number| self.sums[number].sent = true);
        Written {
            bytes,
            kind: group.kind,
            protects: std::mem::take(&mut self.sums[number].protects),
        }
    }
}
