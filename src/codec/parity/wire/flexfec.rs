//! What the FlexFEC formats share: the first eight bytes, and the two ways to name a group.
//!
//! ```text
//! |R|F|P|X|  CC   |M| PT recovery |        length recovery        |
//! |                          TS recovery                          |
//!
//! |            SN base            |k|         mask [0-14]         |  F=0
//! |k|                   mask [15-45] (optional)                   |
//! |                mask [46-], 64 bits (optional)                 :
//!
//! |            SN base            |  L (columns)  |   D (rows)    |  F=1
//! ```
//!
//! Mask bit j is SN base + j. A row has L packets and a column D, as in RFC 8627; the drafts'
//! texts contradict themselves on both points, and this is what libwebrtc does.

use super::{Cover, GroupKind, Members, Outgoing, Signalling, flip};
use crate::codec::parity::Top;
use crate::codec::reader::{Reader, put};
use crate::codec::rtp::RecoveryFields;

/// The geometry of packets that have L=D=0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfBand {
    pub l: u8,
    pub d: u8,
    pub top: Top,
    pub row_pt: Option<u8>,
}

impl OutOfBand {
    pub(super) fn members(&self, pt: u8) -> Members {
        if self.top == Top::Row || self.row_pt == Some(pt) {
            Members::Stride { step: 1, count: self.l }
        } else {
            Members::Stride { step: self.l, count: self.d }
        }
    }
}

/// What the k bit says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum K {
    /// This word is the last. The third word has a k bit too.
    Last,
    /// Another word follows.
    More,
}

impl K {
    /// The bytes and the mask bits of each word.
    fn words(self) -> [(usize, u32); 3] {
        [(2, 15), (4, 31), (8, if self == Self::Last { 63 } else { 64 })]
    }
}

/// The two mode bits and the recovery fields.
pub fn read_start(reader: &mut Reader) -> Option<(u8, RecoveryFields)> {
    let bits = reader.uint(8)?;
    Some(((bits >> 62) as u8, RecoveryFields::from_bits(bits)))
}

pub fn write_start(mode: u8, head: RecoveryFields, packet: &mut Vec<u8>) {
    put(packet, 8, u64::from(mode) << 62 | head.bits());
}

pub fn read_mask(reader: &mut Reader, k: K) -> Option<Members> {
    let (mut mask, mut at) = (0, 0);
    for (bytes, bits) in k.words() {
        let word = u128::from(reader.uint(bytes)?);
        mask |= flip(word, bits) << at;
        at += bits;
        if (word >> bits == 1) == (k == K::Last) {
            return Some(Members::Mask(mask));
        }
    }
    None
}

/// With L=D=0, the members are `out_of_band`.
pub fn read_offsets(reader: &mut Reader, out_of_band: Option<Members>) -> Option<Members> {
    match (reader.u8()?, reader.u8()?) {
        (0, 0) => out_of_band,
        (0, _) => None,
        (count, 0 | 1) => Some(Members::Stride { step: 1, count }),
        (step, count) => Some(Members::Stride { step, count }),
    }
}

/// Writes SN base and what follows it.
pub fn write_group(parity: &Outgoing, cover: &Cover, k: K, packet: &mut Vec<u8>) {
    put(packet, 2, cover.base);
    if parity.signalling == Signalling::Mask {
        return write_mask(cover.members.mask(), k, packet);
    }
    let count = cover.members.offsets().count() as u8;
    packet.extend_from_slice(&match parity.kind {
        _ if parity.signalling == Signalling::OutOfBand => [0, 0],
        GroupKind::Column { stride } if count > 1 => [stride, count],
        GroupKind::Row { with_columns } => [count, with_columns.into()],
        // D=1 means a row, so a column of one packet is a row of one.
        _ => [count, 0],
    });
}

fn write_mask(mut mask: u128, k: K, packet: &mut Vec<u8>) {
    for (bytes, bits) in k.words() {
        let last = mask >> bits == 0;
        let word = u128::from(last == (k == K::Last)) << bits | flip(mask, bits);
        put(packet, bytes, word as u64);
        if last {
            return;
        }
        mask >>= bits;
    }
}
