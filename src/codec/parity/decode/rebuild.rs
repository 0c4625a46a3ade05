//! The sum in one level of one repair packet, and the arithmetic that rebuilds a packet from it.
//!
//! With uneven protection a packet comes back piece by piece. So places in a packet are counted
//! along one line, its [`HEAD`] and then its body, and what is known of it is a prefix of that line.

use std::ops::Range;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::codec::packet::{Packet, is_zero};
use crate::codec::parity::rules::{self, ParityRules};
use crate::codec::parity::wire::Members;
use crate::codec::receive::{Exposure, Lookup, Position, StampLearner, Streams};
use crate::codec::rtp::{FIXED_LENGTH, Index, RecoveryFields};

/// The length of the recovery fields on the line.
pub const HEAD: usize = 8;

/// Whether a sum also holds beyond its last byte, because no member is longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// The format always protects whole packets.
    Whole,
    /// The format could protect less, but this sender has not been seen to. Groups that overlap
    /// and differ in length break RFC 5109 section 7.4 (a) unless they are whole.
    Presumed,
    Exact,
}

pub struct ParitySum<P> {
    pub packet: P,
    /// Where in `packet` the sum of the bodies lies.
    pub data: Range<usize>,
    /// Where on the line the sum of the bodies starts.
    pub start: usize,
    /// Only level 0 has it.
    pub head: Option<RecoveryFields>,
    pub extent: Extent,
    /// For each stream, the position of the base and the members from there.
    pub groups: SmallVec<[(Position, Members); 1]>,
}

/// The start of a packet.
#[derive(Clone)]
pub struct Prefix {
    pub head: RecoveryFields,
    /// Room for the fixed header, then the body as far as it is known.
    pub bytes: Vec<u8>,
}

impl Prefix {
    pub fn known(&self) -> usize {
        HEAD + self.bytes.len() - FIXED_LENGTH
    }
}

pub enum Rebuilt {
    Whole(Prefix),
    Start(Prefix),
    /// The packet is longer than a presumed extent.
    Uneven,
    /// The sum does not add up.
    Inconsistent,
    /// A member has left the window.
    Expired,
    /// A header extension may have put noise into it.
    InDoubt,
}

/// All that is known of the media.
pub struct KnownMedia<'a, P> {
    pub streams: &'a Streams<P>,
    pub prefixes: &'a HashMap<Position, Prefix>,
    pub rules: ParityRules<'a>,
    pub stamps: &'a StampLearner,
}

impl<P: Packet> ParitySum<P> {
    pub fn members(&self) -> impl Iterator<Item = Position> {
        self.groups.iter().flat_map(|&(base, members)| {
            members.offsets().map(move |offset| base.plus(offset as Index))
        })
    }

    /// The part of the line that it speaks of.
    pub fn span(&self) -> Range<usize> {
        let start = if self.head.is_some() { 0 } else { self.start };
        start..if self.extent == Extent::Exact { self.data_end() } else { usize::MAX }
    }

    pub fn data_end(&self) -> usize {
        self.start + self.data.len()
    }
}

impl<P: Packet> KnownMedia<'_, P> {
    /// How much of a missing packet's line is known.
    pub fn of(&self, position: &Position) -> usize {
        self.prefixes.get(position).map_or(0, Prefix::known)
    }

    /// Extends what is known of `target` by the sum of `equations`, in which every other packet
    /// that is unknown there must cancel out.
    pub fn rebuild(&self, target: Position, equations: &[&ParitySum<P>]) -> Rebuilt {
        let reach = equations.iter().map(|equation| equation.data_end()).max().unwrap_or(HEAD);
        let mut exposure = Exposure::default();
        let Some((mut prefix, end)) = self.sum(Some(target), equations, reach, &mut exposure)
        else {
            return Rebuilt::Expired;
        };
        if !self.rules.bare && !exposure.is_clear() {
            prefix.head.fixed(0, 0).write(&mut prefix.bytes);
            if !self.stamps.clean(&mut prefix.bytes, &exposure) {
                return Rebuilt::InDoubt;
            }
        }
        let length = usize::from(prefix.head.length());
        if HEAD + length > end {
            prefix.bytes.resize(FIXED_LENGTH + end - HEAD, 0);
            return Rebuilt::Start(prefix);
        }
        if HEAD + length > reach {
            let presumed = equations.iter().any(|equation| equation.extent == Extent::Presumed);
            return if presumed { Rebuilt::Uneven } else { Rebuilt::Inconsistent };
        }
        let tail = prefix.bytes.get(FIXED_LENGTH + length..).unwrap_or_default();
        if !is_zero(tail) {
            return Rebuilt::Inconsistent;
        }
        prefix.bytes.resize(FIXED_LENGTH + length, 0);
        Rebuilt::Whole(prefix)
    }

    /// What is left of the sum of a group that is all here without its bodies, at their places in a
    /// packet. All zero if they add up.
    pub fn residue(&self, equation: &ParitySum<P>) -> Vec<u8> {
        let sum = self.sum(None, &[equation], equation.data_end(), &mut Exposure::default());
        sum.map(|(sum, _)| sum.bytes).unwrap_or_default()
    }

    /// Adds up the equations and their members but `target`, from where `target` is unknown. Also
    /// returns the end of the line for which the result holds.
    fn sum(
        &self,
        target: Option<Position>,
        equations: &[&ParitySum<P>],
        reach: usize,
        exposure: &mut Exposure,
    ) -> Option<(Prefix, usize)> {
        let earlier = target.and_then(|target| self.prefixes.get(&target));
        let mut sum = earlier.cloned().unwrap_or_else(|| {
            let mut bytes = Vec::with_capacity(FIXED_LENGTH + reach - HEAD);
            bytes.extend_from_slice(&[0; FIXED_LENGTH]);
            Prefix { head: RecoveryFields::default(), bytes }
        });
        let (from, at) = (sum.known(), sum.bytes.len());
        let mut end = equations.iter().map(|equation| equation.span().end).min()?;
        let body = from - HEAD..end - HEAD;

        let mut heads = RecoveryFields::default();
        for equation in equations {
            heads ^= equation.head.unwrap_or_default();
            let start = equation.data.start + from - equation.start;
            let stop = equation.data.start + end.min(equation.data_end()) - equation.start;
            equation.packet.read(|bytes| {
                bytes.for_each(start..stop, |offset, piece| {
                    rules::add(&mut sum.bytes, at + offset, piece)
                });
            });
        }
        let mut add = |member: Position| {
            if let Lookup::Present(slot, packet) = self.streams.lookup(member) {
                heads ^= slot.head;
                return packet.read(|bytes| {
                    self.stamps.expose(bytes, exposure);
                    self.rules.protected_again(bytes, slot.head)?.add_to(&mut sum.bytes, at, &body);
                    Some(())
                });
            }
            let other = self.prefixes.get(&member).filter(|other| other.bytes.len() >= at)?;
            heads ^= other.head;
            end = end.min(other.known());
            rules::add(&mut sum.bytes, at, &other.bytes[at..]);
            Some(())
        };
        let others = |member: &Position| Some(*member) != target;
        if let [equation] = equations {
            equation.members().filter(others).try_for_each(&mut add)?;
        } else {
            let mut members: Vec<_> =
                equations.iter().flat_map(|e| e.members()).filter(others).collect();
            members.sort_unstable();
            let mut odd = members.chunk_by(|a, b| a == b).filter(|run| run.len() % 2 == 1);
            odd.try_for_each(|run| add(run[0]))?;
        }
        if earlier.is_none() {
            sum.head = heads;
        }
        if end != usize::MAX {
            sum.bytes.truncate(FIXED_LENGTH + end - HEAD);
        }
        Some((sum, end))
    }
}
