//! One pass through a code's pattern: a sum for each group.

use std::ops::Range;

use super::carrier::{Carrier, Outlet};
use super::code::{ALL_BYTES, Code, Group, Kind};
use super::sum::Term;
use super::wire::{Cover, Covers, Level, Members, Outgoing, Signalling};
use crate::codec::packet::Packet;
use crate::codec::pool::Pool;
use crate::codec::rtp::Head;
use crate::codec::time::Nanos;

/// The most streams in one repair packet: the length of a CSRC list.
pub const MAX_STREAMS: usize = 15;

struct Sum {
    /// The bytes of each body that it takes.
    level: Range<usize>,
    /// What its first packet makes of a cover's members.
    lone: Members,
    head: Head,
    bytes: Vec<u8>,
    covers: Covers,
    /// The packets that count as protected because of it.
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
            covers: Covers::new(),
            protects: 0,
            sent: false,
        }
    }

    #[inline]
    fn clear(&mut self) {
        self.bytes.clear();
        self.covers.clear();
        (self.head, self.protects, self.sent) = (Head::default(), 0, false);
    }

    fn is_empty(&self) -> bool {
        self.covers.is_empty()
    }

    fn has_room(&self, (ssrc, seq): (u32, u16), reach: usize) -> bool {
        match self.covers.iter().find(|cover| cover.ssrc == Some(ssrc)) {
            Some(cover) => usize::from(seq.wrapping_sub(cover.base)) < reach,
            None => self.covers.len() < MAX_STREAMS,
        }
    }

    #[inline(always)]
    fn add(&mut self, term: &Term, (ssrc, seq): (u32, u16), pool: &mut Pool) {
        self.head ^= term.head;
        let ssrc = Some(ssrc);
        match &mut self.covers[..] {
            [cover] if cover.ssrc == ssrc => cover.add(seq),
            [] => {
                self.covers.push(Cover { ssrc, base: seq, members: self.lone });
                if self.bytes.capacity() == 0 {
                    self.bytes = pool.take();
                }
            }
            _ => self.name_among_others(ssrc, seq),
        }
        // As a constant, the usual level takes no arithmetic.
        match self.level {
            ALL_BYTES => term.add_to(&mut self.bytes, 0, &ALL_BYTES),
            _ => self.add_level(term.clone()),
        }
    }

    #[inline(never)]
    fn add_level(&mut self, term: Term) {
        term.add_to(&mut self.bytes, 0, &self.level);
    }

    #[cold]
    fn name_among_others(&mut self, ssrc: Option<u32>, seq: u16) {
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

pub struct Round {
    sums: Vec<Sum>,
    /// The packets it has taken.
    pub taken: usize,
    /// When it has to be closed.
    pub deadline: Nanos,
}

impl Round {
    pub fn new(code: &Code, by_offsets: bool) -> Self {
        let sums = code.groups().iter().map(|group| Sum::new(group, code, by_offsets)).collect();
        Self { sums, taken: 0, deadline: 0 }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.sums.iter_mut().for_each(Sum::clear);
        self.taken = 0;
    }

    /// Whether masks of this reach can name the next packet.
    pub fn has_room(&self, code: &Code, id: (u32, u16), reach: usize) -> bool {
        let joins = &code.place(self.taken).joins;
        joins.iter().all(|&number| self.sums[usize::from(number)].has_room(id, reach))
    }

    /// Adds a packet, and clears `unprotected` if a group takes it. Returns true if something ends
    /// with it.
    #[inline(always)]
    pub fn add(
        &mut self,
        code: &Code,
        (term, id): (&Term, (u32, u16)),
        unprotected: &mut u64,
        pool: &mut Pool,
    ) -> bool {
        let place = code.place(self.taken);
        self.taken += 1;
        for &number in &place.joins {
            let sum = &mut self.sums[usize::from(number)];
            sum.protects += std::mem::take(unprotected);
            sum.add(term, id, pool);
        }
        place.ends
    }

    /// Submits the repair packets that follow the latest packet.
    #[inline(always)]
    pub fn write_due<P: Packet>(
        &mut self,
        code: &Code,
        carrier: &mut Carrier,
        out: &mut Outlet<P>,
    ) {
        for &number in &code.place(self.taken - 1).dues {
            self.write(code, number.into(), false, carrier, out);
        }
    }

    /// Submits repair packets for what it has, but for the groups in `sent`, which it adds to. A
    /// broadcast format sends no unfinished group.
    pub fn close<P: Packet>(
        &mut self,
        code: &Code,
        sent: &mut Vec<Covers>,
        carrier: &mut Carrier,
        out: &mut Outlet<P>,
    ) {
        let higher_waits = self.sums.iter().any(|sum| !sum.is_empty() && !sum.sent);
        for (number, group) in code.groups().iter().enumerate() {
            let sum = &self.sums[number];
            // Higher levels need a packet to ride in, even if its level 0 has been sent.
            let carries = code.levels().len() > 1
                && higher_waits
                && group.offsets.contains(&(self.taken - 1));
            if group.level > 0 || sum.is_empty() || (sum.sent && !carries) {
                continue;
            }
            if out.config.format.is_broadcast() && !self.has_finished(group) {
                out.cx.stats.unprotected += sum.protects;
            } else if !sent.contains(&sum.covers) {
                sent.push(sum.covers.clone());
                self.write(code, number, true, carrier, out);
            }
        }
    }

    fn has_finished(&self, group: &Group) -> bool {
        group.offsets.last().is_none_or(|&last| last < self.taken)
    }

    /// Writes the group `number`, with the higher levels that end at the latest packet, or with all
    /// of them if `closing`.
    #[inline(never)]
    fn write<P: Packet>(
        &mut self,
        code: &Code,
        number: usize,
        closing: bool,
        carrier: &mut Carrier,
        out: &mut Outlet<P>,
    ) {
        if code.levels().len() == 1 {
            self.submit(code, number, &[self.sums[number].as_level()], carrier, out);
            // The next sum to begin finds these bytes in the cache.
            out.cx.pool.adopt(&mut self.sums[number].bytes);
        } else {
            self.submit_levels(code, number, closing, carrier, out);
        }
        let sum = &mut self.sums[number];
        (sum.sent, sum.protects) = (true, 0);
    }

    #[cold]
    #[inline(never)]
    fn submit_levels<P: Packet>(
        &mut self,
        code: &Code,
        number: usize,
        closing: bool,
        carrier: &mut Carrier,
        out: &mut Outlet<P>,
    ) {
        let ends = |&n: &usize| closing || code.groups()[n].due < self.taken;
        let latest = code.place(self.taken - 1).joins[1..].iter().map(|&n| usize::from(n));
        let higher: Vec<_> = latest.take_while(ends).collect();
        let levels = [&number].into_iter().chain(&higher).map(|&n| self.sums[n].as_level());
        self.submit(code, number, &levels.collect::<Vec<_>>(), carrier, out);
        higher.iter().for_each(|&n| self.sums[n].sent = true);
    }

    #[inline(always)]
    fn submit<P: Packet>(
        &self,
        code: &Code,
        number: usize,
        levels: &[Level],
        carrier: &mut Carrier,
        out: &mut Outlet<P>,
    ) {
        let (config, group, sum) = (out.config, &code.groups()[number], &self.sums[number]);
        // A block closes before a mask grows too wide.
        let reaches = |cover: &Cover| cover.members.span() <= config.format.reach();
        let signalling = match config.signalling {
            Signalling::Auto if matches!(sum.lone, Members::Mask(_)) => Signalling::Mask,
            Signalling::Auto if sum.covers.iter().all(reaches) => Signalling::Mask,
            Signalling::Auto => Signalling::Offsets,
            Signalling::OutOfBand if !self.has_finished(group) => Signalling::Offsets,
            other => other,
        };
        let parity = Outgoing { head: sum.head, kind: group.kind, signalling, levels };
        carrier.submit(&parity, sum.protects, out);
    }
}
