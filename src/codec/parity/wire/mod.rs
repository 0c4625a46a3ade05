//! The layouts of parity packets, one file each, and the one description that they all share.

mod auto;
mod flexfec;
mod flexfec_draft;
pub mod numbering;
mod rfc2733;
mod rfc5109;
mod rfc8627;
mod smpte2022;
#[cfg(test)]
mod testing;
mod ulp00;

use std::fmt;
use std::ops::Range;

use smallvec::{SmallVec, smallvec};

pub use auto::{Guess, guess_flexfec};
pub use flexfec::OutOfBand;
pub use numbering::Numbering;

use super::code::GroupKind;
use crate::codec::reader::Reader;
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader, RecoveryFields, SsrcRule};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Rfc2733,
    Ulp00,
    Rfc5109,
    Smpte2022,
    Rfc6015,
    FlexDraft02,
    FlexDraft03,
    Rfc8627,
}

/// How a FlexFEC packet names its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalling {
    /// By a mask where that reaches, else by offsets.
    Auto,
    Mask,
    Offsets,
    /// Not at all, unless the group is unfinished.
    OutOfBand,
}

/// The packets of one stream in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cover {
    /// `None` where the format leaves it to the repair packet's own SSRC.
    pub ssrc: Option<u32>,
    pub base: u16,
    pub members: Members,
}

impl Cover {
    /// Adds a number that the mask reaches, or the stride's next.
    pub(super) fn add(&mut self, seq: u16) {
        match &mut self.members {
            Members::Mask(mask) => *mask |= 1 << seq.wrapping_sub(self.base),
            Members::Stride { count, .. } => *count += 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Members {
    /// Bit `i` stands for the number `base + i`.
    Mask(u128),
    Stride {
        step: u8,
        count: u8,
    },
}

impl Members {
    /// The numbers from the base to the last member; 0 with no member.
    pub fn span(self) -> usize {
        match self {
            Self::Mask(mask) => 128 - mask.leading_zeros() as usize,
            Self::Stride { count: 0, .. } | Self::Stride { step: 0, .. } => 0,
            Self::Stride { step, count } => usize::from(step) * usize::from(count - 1) + 1,
        }
    }

    /// The members' distances from the base, ascending.
    pub fn offsets(self) -> impl Iterator<Item = usize> {
        let (mut rest, mut next) = (self, 0);
        std::iter::from_fn(move || match &mut rest {
            Self::Mask(0) | Self::Stride { count: 0, .. } => None,
            Self::Mask(mask) => {
                let offset = mask.trailing_zeros() as usize;
                *mask &= *mask - 1;
                Some(offset)
            }
            Self::Stride { step, count } => {
                *count -= 1;
                next += usize::from(*step);
                Some(next - usize::from(*step))
            }
        })
    }

    /// As a mask. Only for members that one reaches.
    fn mask(self) -> u128 {
        match self {
            Self::Mask(mask) => mask,
            stride => stride.offsets().fold(0, |mask, offset| mask | 1 << offset),
        }
    }
}

pub type Covers = SmallVec<[Cover; 1]>;

/// A parity packet as read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parity {
    /// Of the packets at level 0.
    pub head: RecoveryFields,
    /// Each level's group, and where its sum lies in the repair packet.
    pub levels: SmallVec<[(Covers, Range<usize>); 1]>,
}

impl Parity {
    /// One level that takes the rest of the packet.
    fn whole(head: RecoveryFields, covers: Covers, reader: &mut Reader) -> Option<Self> {
        let levels = smallvec![(covers, reader.skip(reader.remaining())?)];
        Some(Self { head, levels })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Repair {
    Parity(Parity),
    /// A media packet, sent again.
    Retransmission(Vec<u8>),
}

/// A parity packet to write.
pub struct Outgoing<'a> {
    pub head: RecoveryFields,
    pub kind: GroupKind,
    /// Whether a FlexFEC packet has a mask, offsets or neither; never `Auto`.
    pub signalling: Signalling,
    pub levels: &'a [Level<'a>],
}

pub struct Level<'a> {
    pub covers: &'a [Cover],
    pub sum: &'a [u8],
    /// The sum is padded with zeros to this.
    pub length: usize,
}

impl Outgoing<'_> {
    /// The lowest number at any level, which is the highest level's.
    fn base(&self) -> u16 {
        self.levels[self.levels.len() - 1].covers[0].base
    }
}

impl Level<'_> {
    /// The members, counted from a base at or before the level's own.
    fn mask_from(&self, base: u16) -> u128 {
        self.covers[0].members.mask() << self.covers[0].base.wrapping_sub(base)
    }

    fn write_sum(&self, packet: &mut Vec<u8>) {
        packet.extend_from_slice(self.sum);
        packet.resize(packet.len() + self.length - self.sum.len(), 0);
    }
}

impl fmt::Display for Level<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.covers.iter().try_for_each(|cover| write!(f, "{cover} "))
    }
}

impl fmt::Display for Cover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(ssrc) = self.ssrc {
            write!(f, "SSRC {ssrc:#010x} ")?;
        }
        let numbers = self.members.offsets().map(|offset| self.base.wrapping_add(offset as u16));
        write!(f, "packets {:?}", numbers.collect::<Vec<_>>())
    }
}

fn mask_cover(base: u16, mask: u128) -> Covers {
    smallvec![Cover { ssrc: None, base, members: Members::Mask(mask) }]
}

impl Format {
    /// Where a packet reads as several, the first is the likeliest.
    pub const ALL: [Self; 8] = [
        Self::Rfc8627,
        Self::FlexDraft03,
        Self::FlexDraft02,
        Self::Smpte2022,
        Self::Rfc6015,
        Self::Rfc5109,
        Self::Rfc2733,
        Self::Ulp00,
    ];

    pub fn is_flexfec(self) -> bool {
        matches!(self, Self::FlexDraft02 | Self::FlexDraft03 | Self::Rfc8627)
    }

    /// The packets that a mask can span; 0 for the formats without one.
    pub fn reach(self) -> usize {
        match self {
            Self::Rfc2733 | Self::Ulp00 => 24,
            Self::Rfc5109 => 48,
            Self::Smpte2022 | Self::Rfc6015 => 0,
            Self::FlexDraft02 | Self::FlexDraft03 => 109,
            Self::Rfc8627 => 110,
        }
    }

    /// Whether a packet says how many bytes it protects, which may be fewer than all.
    pub fn has_levels(self) -> bool {
        matches!(self, Self::Ulp00 | Self::Rfc5109)
    }

    /// Whether receivers count on a fixed matrix.
    pub fn is_broadcast(self) -> bool {
        matches!(self, Self::Smpte2022 | Self::Rfc6015)
    }

    /// As the `format` property has it.
    pub fn nick(self) -> &'static str {
        match self {
            Self::Rfc2733 => "rfc2733",
            Self::Ulp00 => "ulp-00",
            Self::Rfc5109 => "rfc5109",
            Self::Smpte2022 => "smpte2022-1",
            Self::Rfc6015 => "rfc6015",
            Self::FlexDraft02 => "draft-02",
            Self::FlexDraft03 => "draft-03",
            Self::Rfc8627 => "rfc8627",
        }
    }

    pub(in crate::codec) fn ssrc_rule(self) -> SsrcRule {
        match self {
            Self::Rfc2733 | Self::Ulp00 | Self::Rfc5109 => SsrcRule::Media,
            Self::Smpte2022 => SsrcRule::Zero,
            Self::Rfc6015 | Self::FlexDraft02 | Self::FlexDraft03 | Self::Rfc8627 => SsrcRule::Own,
        }
    }

    /// Reads a repair packet with the RTP header `fixed`.
    pub fn read(
        self,
        packet: &[u8],
        fixed: &FixedHeader,
        grid: Option<&OutOfBand>,
    ) -> Option<Repair> {
        let parity = match self {
            Self::Rfc2733 => rfc2733::read(packet, fixed),
            Self::Ulp00 => ulp00::read(packet, fixed),
            Self::Rfc5109 => rfc5109::read(packet, fixed),
            Self::Smpte2022 | Self::Rfc6015 => smpte2022::read(packet, fixed),
            Self::FlexDraft02 | Self::FlexDraft03 => {
                return flexfec_draft::read(self, packet, fixed, grid);
            }
            Self::Rfc8627 => return rfc8627::read(packet, fixed),
        };
        parity.map(Repair::Parity)
    }

    /// Writes a repair packet. Of its RTP header, only P, X, CC and M are set.
    pub fn write(self, parity: &Outgoing) -> Vec<u8> {
        let room = |level: &Level| level.length + 20 * level.covers.len();
        let mut packet =
            Vec::with_capacity(FIXED_LENGTH + 16 + parity.levels.iter().map(room).sum::<usize>());
        packet.extend_from_slice(&[0; FIXED_LENGTH]);
        match self {
            Self::Rfc2733 => rfc2733::write(parity, &mut packet),
            Self::Ulp00 => ulp00::write(parity, &mut packet),
            Self::Rfc5109 => rfc5109::write(parity, &mut packet),
            Self::Smpte2022 | Self::Rfc6015 => smpte2022::write(parity, &mut packet),
            Self::FlexDraft02 | Self::FlexDraft03 => {
                flexfec_draft::write(self, parity, &mut packet)
            }
            Self::Rfc8627 => rfc8627::write(parity, &mut packet),
        }
        packet
    }

    /// Writes a FlexFEC packet that repeats `media`, which has the header `fixed`.
    pub fn write_retransmission(self, media: &[u8], fixed: &FixedHeader) -> Vec<u8> {
        let mut packet = Vec::with_capacity(FIXED_LENGTH + media.len() + 8);
        packet.resize(FIXED_LENGTH, 0);
        match self {
            Self::Rfc8627 => packet.extend_from_slice(media),
            _ => flexfec_draft::write_retransmission(self, media, fixed, &mut packet),
        }
        packet
    }
}

/// The payload of a repair packet that is well-formed RTP.
fn payload<'a>(packet: &'a [u8], fixed: &FixedHeader) -> Option<Reader<'a>> {
    let payload = fixed.payload(crate::codec::Bytes::one(packet))?;
    Some(Reader::new(&packet[..payload.end], payload.start))
}

/// A field of `width` bits, 64 at most, whose first bit is member 0, as a mask; or the reverse.
fn flip(bits: u128, width: u32) -> u128 {
    ((bits as u64).reverse_bits() >> (64 - width)).into()
}
