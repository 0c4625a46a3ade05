//! Which packets a repair packet names. This is all that the command takes from the codec core.

use std::ops::Range;

use gstrtpfec::codec::Bytes;
use gstrtpfec::codec::parity::wire::{self, Repair, numbering};
pub use gstrtpfec::codec::parity::wire::{Format, Numbering, OutOfBand};
pub use gstrtpfec::codec::parity::{Carriage, Top};
pub use gstrtpfec::codec::raptor::{Parameters, PayloadId};
pub use gstrtpfec::codec::rtp::{
    EXTENSION, FIXED_LENGTH, FixedHeader, Index, derived_ssrc, extend,
};
use gstrtpfec::codec::rtp::{Header, extensions, red};
use smallvec::{SmallVec, smallvec};

/// What Raptor schemes 1 to 4 append to each media packet, and what all schemes put before it.
const TRAILER: usize = 4;
pub const ADU_HEADER: usize = 3;

/// The fixed header of what may be an RTP packet.
pub fn header(packet: &[u8]) -> Option<FixedHeader> {
    FixedHeader::parse(Bytes::one(packet)).filter(|header| !header.is_rtcp())
}

pub fn payload(packet: &[u8]) -> Option<&[u8]> {
    Some(&packet[header(packet)?.payload(Bytes::one(packet))?])
}

/// The id of each header extension, and where its value lies.
pub fn extensions(packet: &[u8]) -> impl Iterator<Item = (u8, Range<usize>)> + use<> {
    extensions::in_packet(Bytes::one(packet)).into_iter().map(|found| (found.id, found.value))
}

/// A packet read as RED (RFC 2198), with each block as a packet of its own.
pub struct Red<'a> {
    packet: &'a [u8],
    header: Header,
    blocks: red::Blocks,
}

impl<'a> Red<'a> {
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let header = Header::parse(Bytes::one(packet))?;
        Some(Self { packet, blocks: red::parse(Bytes::one(packet), &header)?, header })
    }

    pub fn primary_pt(&self) -> u8 {
        self.blocks.primary_pt
    }

    pub fn redundant_pts(&self) -> impl Iterator<Item = u8> {
        self.blocks.redundant.iter().map(|block| block.pt)
    }

    fn primary(&self) -> Vec<u8> {
        red::unwrap(self.packet.to_vec(), &self.header, &self.blocks)
    }

    fn redundant(&self, pt: u8) -> impl Iterator<Item = Vec<u8>> {
        let blocks = self.blocks.redundant.iter().filter(move |block| block.pt == pt);
        blocks.map(|block| block.extract(Bytes::one(self.packet), &self.header.fixed))
    }
}

/// The packets of one stream that a repair packet protects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    /// `None` in formats that do not say.
    pub ssrc: Option<u32>,
    pub base: u16,
    pub members: Members,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Members {
    /// Bit `i` stands for the number `base + i`.
    Mask(u128),
    Stride {
        step: u16,
        count: u16,
    },
    /// In Raptor schemes 1 to 4 the base is a block's number, until [`Blocks`] has placed it.
    Block {
        symbols: u16,
    },
}

impl Members {
    /// The members' distances from the base, ascending.
    pub fn offsets(self) -> impl Iterator<Item = Index> + Clone {
        let (step, count, mask) = match self {
            Self::Mask(mask) => (1, 128 - mask.leading_zeros() as u16, Some(mask)),
            Self::Stride { step, count } => (step.into(), count, None),
            Self::Block { .. } => (1, 0, None),
        };
        let named = (0..count).filter(move |at| mask.is_none_or(|mask| mask >> at & 1 != 0));
        named.map(move |at| step * Index::from(at))
    }

    pub fn count(self) -> u64 {
        match self {
            Self::Mask(mask) => mask.count_ones().into(),
            Self::Stride { count, .. } => count.into(),
            Self::Block { .. } => 0,
        }
    }

    /// The distances of the first and the last.
    pub fn ends(self) -> (Index, Index) {
        match self {
            Self::Mask(mask) => (mask.trailing_zeros().into(), mask.ilog2().into()),
            Self::Stride { step, count } => (0, Index::from(step) * Index::from(count - 1)),
            Self::Block { .. } => (0, 0),
        }
    }

    /// The step and the count, if the members are evenly spaced.
    pub fn stride(self) -> Option<(u16, u16)> {
        let ((first, last), count) = (self.ends(), self.count() as Index);
        let step = (last - first) / (count - 1).max(1);
        let even = matches!(self, Self::Stride { .. })
            || self.offsets().eq((0..count).map(|at| first + at * step));
        even.then_some((step.max(1) as u16, count as u16))
    }
}

pub type Groups = SmallVec<[Group; 1]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// With a grid if the packets do not carry theirs.
    Parity(Format, Numbering, Option<OutOfBand>),
    Raptor(Parameters),
    /// Copies of earlier payloads in RED, as browsers send for audio.
    Copies,
}

/// One way to read the packets of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub code: Code,
    pub carriage: Carriage,
    /// Of the repair packets, inside RED if there is RED. `None` if they are not RTP.
    pub pt: Option<u8>,
}

impl Layout {
    pub fn red_pt(&self) -> Option<u8> {
        match self.carriage {
            Carriage::Separate => None,
            Carriage::SharedSequence { red_pt } => red_pt,
            Carriage::Red { pt } => Some(pt),
        }
    }

    /// The groups that a packet names. `None` if it does not claim to have repair in it, as media in
    /// RED and padding do not; no group if it does and cannot be read.
    pub fn read(&self, packet: &[u8]) -> Option<Groups> {
        let own = header(packet).map(|header| header.pt);
        let Some(pt) = self.pt else { return Some(self.code.read(packet).unwrap_or_default()) };
        if own != Some(self.red_pt().unwrap_or(pt)) || payload(packet).is_some_and(<[u8]>::is_empty)
        {
            return None;
        }
        let read = |repair: &[u8]| self.code.read(repair).unwrap_or_default();
        if self.red_pt().is_none() {
            return Some(read(packet));
        }
        let red = Red::parse(packet)?;
        if self.carriage.shares_sequence() {
            return (red.primary_pt() == pt).then(|| read(&red.primary()));
        }
        let count = red.redundant_pts().filter(|&found| found == pt).count() as u16;
        (count > 0).then(|| match self.code {
            Code::Copies => {
                let base = red.header.fixed.seq.wrapping_sub(count);
                smallvec![Group { ssrc: None, base, members: Members::Stride { step: 1, count } }]
            }
            _ => red.redundant(pt).flat_map(|block| read(&block)).collect(),
        })
    }
}

impl Code {
    fn read(&self, packet: &[u8]) -> Option<Groups> {
        let groups: Groups = match *self {
            Self::Parity(format, numbering, grid) => {
                parity_groups(format, numbering, grid, packet)?
            }
            Self::Raptor(parameters) => smallvec![raptor_group(&parameters, packet)?],
            Self::Copies => return None,
        };
        let is_empty = |group: &Group| {
            use Members::{Mask, Stride};
            matches!(group.members, Mask(0) | Stride { count: 0, .. } | Stride { step: 0, .. })
        };
        (!groups.iter().any(is_empty)).then_some(groups)
    }
}

/// Of several levels, the highest has the group that a whole packet depends on.
fn parity_groups(
    format: Format,
    numbering: Numbering,
    grid: Option<OutOfBand>,
    packet: &[u8],
) -> Option<Groups> {
    let fixed = FixedHeader::parse(Bytes::one(packet))?;
    let mut parity = match format.read(packet, &fixed, grid.as_ref())? {
        Repair::Parity(parity) => parity,
        Repair::Retransmission(media) => {
            let FixedHeader { ssrc, seq, .. } = header(&media)?;
            return Some(smallvec![Group {
                ssrc: Some(ssrc),
                base: seq,
                members: Members::Mask(1)
            }]);
        }
    };
    if numbering == Numbering::DraftText {
        numbering::from_draft_text(&mut parity)?;
    }
    let group = |cover: &wire::Cover| {
        let members = match cover.members {
            wire::Members::Mask(mask) => Members::Mask(mask),
            wire::Members::Stride { step, count } => {
                Members::Stride { step: step.into(), count: count.into() }
            }
        };
        Group { ssrc: cover.ssrc, base: cover.base, members }
    };
    Some(parity.levels.last()?.0.iter().map(group).collect())
}

/// The payload ID of a Raptor repair packet (RFC 6681). The core reads it only if it knows the size
/// of a symbol, which the command has to find.
pub struct RaptorId {
    /// The block's number, or its first sequence number.
    pub block: u16,
    /// The symbols in the block, and the number of this packet's first.
    pub symbols: u16,
    pub esi: u32,
    /// The bytes of this packet's symbols.
    pub length: usize,
}

impl RaptorId {
    pub fn read(parameters: &Parameters, packet: &[u8]) -> Option<Self> {
        let mut rest = if parameters.repair_rtp { payload(packet)? } else { packet };
        let mut field = |width| Some(number(rest.split_off(..width)?));
        let width = esi_bytes(parameters);
        let (block, symbols, esi) = if parameters.is_sequenced() {
            (field(2)?, field(2)?, field(width)?)
        } else {
            let (block, esi) = (field(TRAILER - width)?, field(width)?);
            (block, field(2)?, esi)
        };
        let id = Self { block: block as u16, symbols: symbols as u16, esi, length: rest.len() };
        (id.length > 0 && (1..=esi).contains(&symbols)).then_some(id)
    }
}

fn esi_bytes(parameters: &Parameters) -> usize {
    if parameters.payload_id == PayloadId::A { 2 } else { 3 }
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

fn raptor_group(parameters: &Parameters, packet: &[u8]) -> Option<Group> {
    let RaptorId { block, symbols, length, .. } = RaptorId::read(parameters, packet)?;
    let size = if parameters.symbol_size == 0 { length } else { parameters.symbol_size };
    let each = u16::try_from(length / size).ok().filter(|_| length % size == 0)?;
    let members = match parameters.is_sequenced() {
        true if symbols % each == 0 => Members::Stride { step: 1, count: symbols / each },
        true => return None,
        false => Members::Block { symbols },
    };
    Some(Group { ssrc: None, base: block, members })
}

/// Finds the sequence numbers of a block of Raptor schemes 1 to 4, by what its packets have appended.
/// That is exact while packets have one number of symbols, and else an estimate.
#[derive(Default)]
pub struct Blocks(SmallVec<[Block; 4]>);

struct Block {
    number: u16,
    /// Of the first packet that came: its sequence number, the ESI of its first symbol, and its symbols.
    seq: u16,
    esi: u32,
    each: u32,
    /// The same for the latest.
    last: (u16, u32),
}

impl Blocks {
    pub fn note(&mut self, layout: &Layout, seq: u16, packet: &[u8]) {
        let Code::Raptor(parameters) = layout.code else { return };
        let Some((media, trailer)) = packet.split_last_chunk::<TRAILER>() else { return };
        if parameters.is_sequenced() {
            return;
        }
        let (block, esi) = trailer.split_at(TRAILER - esi_bytes(&parameters));
        let (number, esi) = (number(block) as u16, number(esi));
        let each = match parameters.symbol_size {
            0 => 1,
            size => (media.len() + ADU_HEADER).div_ceil(size) as u32,
        };
        match self.0.iter_mut().find(|block| block.number == number) {
            Some(block) if esi + each > block.last.1 => block.last = (seq, esi + each),
            Some(_) => {}
            None => {
                self.0.truncate(3);
                self.0.insert(0, Block { number, seq, esi, each, last: (seq, esi + each) });
            }
        }
    }

    /// The group in sequence numbers. `None` for a block of which nothing has come.
    pub fn place(&self, group: Group) -> Option<Group> {
        let Members::Block { symbols } = group.members else { return Some(group) };
        let block = self.0.iter().find(|block| block.number == group.base)?;
        let base = block.seq.wrapping_sub(block.esi.div_ceil(block.each) as u16);
        let behind = u32::from(symbols).checked_sub(block.last.1)?.div_ceil(block.each) as u16;
        let count = block.last.0.wrapping_add(behind).wrapping_sub(base).checked_add(1)?;
        Some(Group { base, members: Members::Stride { step: 1, count }, ..group })
    }
}
