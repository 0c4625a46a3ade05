//! One pass through a code's pattern: a sum for each group.

use std::ops::Range;

use smallvec::SmallVec;

use super::packetizer::{RepairPacketizer, Submission};
use crate::codec::packet::Packet;
use crate::codec::parity::code::{ALL_BYTES, Code, Group, GroupKind};
use crate::codec::parity::rules::ProtectedBytes;
use crate::codec::parity::wire::{Cover, Covers, Level, Members, Outgoing, Signalling};
use crate::codec::rtp::{PacketId, RecoveryFields};
use crate::codec::send::EncodeContext;
use crate::codec::time::Nanos;

/// The most streams in one repair packet: the length of a CSRC list.
pub const MAX_STREAMS: usize = 15;

/// A packet that is being added to its groups.
pub struct Member<'a> {
    pub protected: &'a ProtectedBytes<'a>,
    pub id: PacketId,
    /// A group has taken it.
    pub covered: bool,
}

/// The XOR of the packets that one group has so far.
pub struct Sum {
    /// The bytes of each body that it takes.
    level: Range<usize>,
    /// What its first packet makes of a cover's members.
    lone: Members,
    pub head: RecoveryFields,
    bytes: Vec<u8>,
    covers: Covers,
    /// The packets that count as protected because of it.
    pub protects: u64,
    sent: bool,
}

impl Sum {
    fn new(group: &Group, code: &Code, by_offsets: bool) -> Self {
        Self {
            level: code.levels()[group.level].clone(),
            lone: match group.kind {
                _ if !by_offsets => Members::Mask(1),
                GroupKind::Column { stride } => Members::Stride { step: stride, count: 1 },
                _ => Members::Stride { step: 1, count: 1 },
            },
            ..Self::masked()
        }
    }

    /// Of whole packets, which a mask will name.
    pub fn masked() -> Self {
        Self {
            level: ALL_BYTES,
            lone: Members::Mask(1),
            head: RecoveryFields::default(),
            bytes: Vec::new(),
            covers: Covers::new(),
            protects: 0,
            sent: false,
        }
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.covers.clear();
        (self.head, self.protects, self.sent) = (RecoveryFields::default(), 0, false);
    }

    fn is_empty(&self) -> bool {
        self.covers.is_empty()
    }

    fn has_room(&self, id: PacketId, reach: usize) -> bool {
        let PacketId { ssrc, seq } = id;
        match self.covers.iter().find(|cover| cover.ssrc == Some(ssrc)) {
            Some(cover) => usize::from(seq.wrapping_sub(cover.base)) < reach,
            None => self.covers.len() < MAX_STREAMS,
        }
    }

    pub fn add(&mut self, member: &mut Member) {
        self.protects += u64::from(!std::mem::replace(&mut member.covered, true));
        self.head ^= member.protected.head;
        member.protected.add_to(&mut self.bytes, 0, &self.level);
        let (ssrc, seq) = (Some(member.id.ssrc), member.id.seq);
        match self.covers.iter_mut().find(|cover| cover.ssrc == ssrc) {
            Some(cover) => cover.add(seq),
            None => self.covers.push(Cover { ssrc, base: seq, members: self.lone }),
        }
    }

    pub fn as_level(&self) -> Level<'_> {
        let length = if self.level.end == usize::MAX { self.bytes.len() } else { self.level.len() };
        Level { covers: &self.covers, sum: &self.bytes, length }
    }
}

pub struct OpenGroups {
    sums: Vec<Sum>,
    /// The packets it has taken.
    pub taken: usize,
    /// When it has to be closed.
    pub deadline: Nanos,
}

impl OpenGroups {
    pub fn new(code: &Code, by_offsets: bool) -> Self {
        let sums = code.groups().iter().map(|group| Sum::new(group, code, by_offsets)).collect();
        Self { sums, taken: 0, deadline: 0 }
    }

    pub fn clear(&mut self) {
        self.sums.iter_mut().for_each(Sum::clear);
        self.taken = 0;
    }

    /// Whether masks of this reach can name the next packet.
    pub fn has_room(&self, code: &Code, id: PacketId, reach: usize) -> bool {
        let joins = &code.place(self.taken).joins;
        joins.iter().all(|&number| self.sums[usize::from(number)].has_room(id, reach))
    }

    /// Adds a packet. Returns true if a group or the period ends with it.
    pub fn add(&mut self, code: &Code, member: &mut Member) -> bool {
        let place = code.place(self.taken);
        self.taken += 1;
        for &number in &place.joins {
            self.sums[usize::from(number)].add(member);
        }
        place.ends
    }

    /// Submits the repair packets that follow the latest packet.
    pub fn write_due<P: Packet>(
        &mut self,
        code: &Code,
        packetizer: &mut RepairPacketizer,
        out: &mut EncodeContext<P>,
    ) {
        for &number in &code.place(self.taken - 1).dues {
            self.write(code, number.into(), false, packetizer, out);
        }
    }

    /// Submits repair packets for what it has, but for the groups in `sent`, which it adds to. A
    /// broadcast format sends no unfinished group.
    pub fn close<P: Packet>(
        &mut self,
        code: &Code,
        sent: &mut Vec<Covers>,
        packetizer: &mut RepairPacketizer,
        out: &mut EncodeContext<P>,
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
            if packetizer.config.format.is_broadcast() && !self.has_finished(group) {
                out.cx.stats.unprotected += sum.protects;
            } else if !sent.contains(&sum.covers) {
                sent.push(sum.covers.clone());
                self.write(code, number, true, packetizer, out);
            }
        }
    }

    fn has_finished(&self, group: &Group) -> bool {
        group.offsets.last().is_none_or(|&last| last < self.taken)
    }

    /// Writes the group `number`, with the higher levels that end at the latest packet, or with all
    /// of them if `closing`.
    fn write<P: Packet>(
        &mut self,
        code: &Code,
        number: usize,
        closing: bool,
        packetizer: &mut RepairPacketizer,
        out: &mut EncodeContext<P>,
    ) {
        let ends = |&n: &usize| closing || code.groups()[n].due < self.taken;
        let joins = code.place(self.taken - 1).joins.iter().map(|&n| usize::from(n));
        let higher = joins.filter(|&n| code.groups()[n].level > 0).take_while(ends);
        let numbers: SmallVec<[_; 4]> = [number].into_iter().chain(higher).collect();
        let levels: SmallVec<[_; 1]> = numbers.iter().map(|&n| self.sums[n].as_level()).collect();
        self.submit(code, number, &levels, packetizer, out);
        drop(levels);
        numbers.iter().for_each(|&n| self.sums[n].sent = true);
        self.sums[number].protects = 0;
    }

    fn submit<P: Packet>(
        &self,
        code: &Code,
        number: usize,
        levels: &[Level],
        packetizer: &mut RepairPacketizer,
        out: &mut EncodeContext<P>,
    ) {
        let (config, group, sum) = (&packetizer.config, &code.groups()[number], &self.sums[number]);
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
        let departure = packetizer.departure(self.deadline, out);
        packetizer.submit(&parity, Submission { protects: sum.protects, departure }, out);
    }
}
