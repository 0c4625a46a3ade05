//! The sum in one level of one repair packet, and the arithmetic that rebuilds a packet from it.
//!
//! With uneven protection a packet comes back piece by piece, and what is known of it is a prefix.

use std::ops::Range;

use smallvec::SmallVec;

use crate::codec::packet::{Bytes, Packet, is_zero};
use crate::codec::parity::rules::{self, ParityRules};
use crate::codec::parity::wire::Members;
use crate::codec::receive::{Combination, Lookup, Media, Position, Prefix, Rebuilt, Sum, Verified};
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader, Index, RecoveryFields};

/// Whether a sum also holds beyond its last byte, because no member is longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// The format always protects whole packets.
    Whole,
    /// The format could protect less, so it holds until the sender has been seen to. Groups that overlap
    /// and differ in length break RFC 5109 section 7.4 (a) unless they are whole.
    Presumed,
}

pub struct ParitySum<P> {
    packet: P,
    number: u16,
    /// Where in `packet` the sum of the bodies lies, and where in a media packet that starts.
    data: Range<usize>,
    pub start: usize,
    /// Only level 0 has it.
    pub head: Option<RecoveryFields>,
    pub extent: Extent,
    pub is_of_matrix: bool,
    /// For each stream, the position of the base and the members from there.
    pub groups: SmallVec<[(Position, Members); 1]>,
}

impl<P: Packet> ParitySum<P> {
    /// Of whole packets, with no members yet.
    pub fn new(
        packet: &P,
        fixed: &FixedHeader,
        (head, data): (RecoveryFields, Range<usize>),
    ) -> Self {
        Self {
            packet: packet.clone(),
            number: fixed.seq,
            data,
            start: FIXED_LENGTH,
            head: Some(head),
            extent: Extent::Whole,
            is_of_matrix: false,
            groups: SmallVec::new(),
        }
    }

    /// The part of a packet that it speaks of, from a sender that is `uneven` or not.
    pub fn stretch(&self, uneven: bool) -> Range<usize> {
        let start = if self.head.is_some() { 0 } else { self.start };
        start..if uneven && self.extent == Extent::Presumed { self.data_end() } else { usize::MAX }
    }

    pub fn data_end(&self) -> usize {
        self.start + self.data.len()
    }
}

impl<P: Packet> Sum for ParitySum<P> {
    fn terms(&self, mut visit: impl FnMut(Position, u8)) {
        for (base, members) in &self.groups {
            members.offsets().for_each(|offset| visit(base.plus(offset as Index), 1));
        }
    }

    fn number(&self) -> u16 {
        self.number
    }

    fn bytes(&self) -> usize {
        self.data.end
    }

    fn is_of_matrix(&self) -> bool {
        self.is_of_matrix
    }
}

pub struct Rebuilder<'a, P> {
    pub media: Media<'a, P>,
    pub rules: ParityRules<'a>,
    pub uneven: bool,
}

impl<P: Packet> Rebuilder<'_, P> {
    /// Extends what is known of `target`.
    pub fn rebuild(&self, target: Position, combination: &Combination<ParitySum<P>>) -> Rebuilt {
        let sums = || combination.sums.iter().map(|(sum, _)| sum);
        let Some((mut prefix, end)) =
            self.add_up(self.media.prefix(target), combination, usize::MAX)
        else {
            return Rebuilt::Expired;
        };
        let id = target.id();
        prefix.head.fixed(id.ssrc, id.seq).write(&mut prefix.bytes);
        let length = FIXED_LENGTH + usize::from(prefix.head.length());
        if length > end {
            prefix.bytes.resize(end, 0);
            return Rebuilt::Start(prefix);
        }
        if sums().all(|sum| length > sum.data_end()) {
            let was_presumed = !self.uneven && sums().any(|sum| sum.extent == Extent::Presumed);
            return if was_presumed { Rebuilt::Again } else { Rebuilt::Wrong };
        }
        if !is_zero(prefix.bytes.get(length..).unwrap_or_default()) {
            return Rebuilt::Wrong;
        }
        prefix.bytes.resize(length, 0);
        Rebuilt::Whole(prefix.bytes, Verified::Nothing)
    }

    pub fn residue(
        &self,
        combination: &Combination<ParitySum<P>>,
        length: usize,
    ) -> Option<Vec<u8>> {
        let (sum, _) = self.add_up(None, combination, length.max(FIXED_LENGTH))?;
        (sum.head == RecoveryFields::default()).then_some(sum.bytes)
    }

    /// Adds up the sums and their members, from where the `earlier` prefix ends and up to `end` at most.
    /// Also returns the end up to which the result holds.
    fn add_up(
        &self,
        earlier: Option<&Prefix>,
        combination: &Combination<ParitySum<P>>,
        end: usize,
    ) -> Option<(Prefix, usize)> {
        let sums = || combination.sums.iter().map(|(sum, _)| sum);
        let mut end = sums().map(|sum| sum.stretch(self.uneven).end).fold(end, usize::min);
        let mut bytes = Vec::with_capacity(sums().map(|sum| sum.data_end()).max()?.min(end));
        bytes.extend_from_slice(earlier.map_or(&[0; FIXED_LENGTH], |earlier| &earlier.bytes));
        let (from, mut head) = (bytes.len(), RecoveryFields::default());
        let body = from - FIXED_LENGTH..end - FIXED_LENGTH;

        for sum in sums() {
            head ^= sum.head.unwrap_or_default();
            let at = |place: usize| sum.data.start + place - sum.start;
            let part = at(from)..at(end.min(sum.data_end()));
            let add = |offset, piece: &[u8]| rules::add(&mut bytes, from + offset, piece);
            sum.packet.read(|packet| packet.for_each(part, add));
        }
        for &(member, _) in combination.members {
            let Lookup::Present(slot, packet) = self.media.streams.lookup(member) else {
                let other = self.media.prefix(member).filter(|other| other.known() >= from)?;
                head ^= other.head;
                end = end.min(other.known());
                rules::add(&mut bytes, from, &other.bytes[from..]);
                continue;
            };
            head ^= slot.head;
            if !body.is_empty() {
                let rules = ParityRules { zeroed: self.media.zeroed(member.run), ..self.rules };
                rules
                    .protected_again(Bytes::one(packet), slot.head)?
                    .add_to(&mut bytes, from, &body);
            }
        }
        bytes.truncate(end);
        Some((Prefix { head: earlier.map_or(head, |earlier| earlier.head), bytes }, end))
    }
}
