//! Redundant encoding (RFC 2198): all block headers, then all blocks, the primary last.
//!
//! ```text
//! |1|  block PT   |     timestamp offset      |   block length    |  each redundant block
//! |0|  block PT   |                                                  the primary
//! ```

use std::ops::Range;

use smallvec::SmallVec;

use crate::codec::packet::{Bytes, Packet};
use crate::codec::reader::put;
use crate::codec::rtp::{Header, MARKER};

pub const BLOCK_HEADER: usize = 4;
pub const MAX_BLOCK: usize = 1023;
pub const MAX_AGE: u32 = 16_383;

const FOLLOWS: u8 = 0x80;

pub struct Blocks {
    /// Payload type and place in the packet.
    pub redundant: SmallVec<[(u8, Range<usize>); 2]>,
    pub primary_pt: u8,
    pub primary_start: usize,
}

pub fn parse(bytes: Bytes<'_>, header: &Header) -> Option<Blocks> {
    let mut at = header.payload.start;
    let mut redundant = SmallVec::<[(u8, Range<usize>); 2]>::new();
    let primary_pt = loop {
        let [first] = bytes.array(at).filter(|_| at < header.payload.end)?;
        if first & FOLLOWS == 0 {
            break first;
        }
        let length = u32::from_be_bytes(bytes.array(at)?) as usize & MAX_BLOCK;
        redundant.push((first & !FOLLOWS, 0..length));
        at += BLOCK_HEADER;
    };
    at += 1;
    for (_, block) in &mut redundant {
        *block = at..at + block.end;
        at = block.end;
    }
    (at <= header.payload.end).then_some(Blocks { redundant, primary_pt, primary_start: at })
}

/// The packet's header, extensions included, with another payload type.
fn header_with<P: Packet>(packet: &P, header: &Header, pt: u8) -> Vec<u8> {
    let mut prefix = packet.read(|bytes| bytes.prefix(header.payload.start).into_owned());
    prefix[1] = prefix[1] & MARKER | pt;
    prefix
}

/// The primary block as a packet of its own.
pub fn unwrap<P: Packet>(packet: P, header: &Header, blocks: &Blocks) -> P {
    let prefix = header_with(&packet, header, blocks.primary_pt);
    packet.reframe(&prefix, blocks.primary_start..header.length, &[])
}

/// What [`wrap`] puts around a packet.
pub struct Wrapping {
    pub red_pt: u8,
    /// The number under which the packet leaves.
    pub seq: u16,
    pub block_pt: u8,
    /// Their timestamp offset is zero (RFC 5109 section 10.3).
    pub blocks: Vec<Vec<u8>>,
}

/// The packet as a primary block, behind redundant ones.
pub fn wrap<P: Packet>(packet: P, header: &Header, wrapping: &Wrapping) -> P {
    let Wrapping { red_pt, seq, block_pt, blocks } = wrapping;
    let mut prefix = header_with(&packet, header, *red_pt);
    prefix[2..4].copy_from_slice(&seq.to_be_bytes());
    for block in blocks {
        prefix.push(FOLLOWS | block_pt);
        put(&mut prefix, 3, block.len() as u32);
    }
    prefix.push(header.fixed.pt);
    blocks.iter().for_each(|block| prefix.extend_from_slice(block));
    packet.reframe(&prefix, header.payload.start..header.length, &[])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrapping_keeps_extension_marker_and_padding() {
        let extension = [0xbe, 0xde, 0, 1, 0x10, 7, 0, 0];
        let packet = [&[0xb0, 0x8b, 0, 5][..], &[1; 8], &extension, &[8, 9, 0, 2]].concat();
        let header = packet.read(Header::parse).unwrap();
        let wrapping = Wrapping { red_pt: 100, seq: 5, block_pt: 127, blocks: vec![vec![4; 354]] };
        let red = wrap(packet.clone(), &header, &wrapping);
        assert_eq!(red[..2], [0xb0, 0x80 | 100]);
        assert_eq!(red[20..25], [0xff, 0, 1, 0x62, 0x0b]);

        let header = red.read(Header::parse).unwrap();
        let blocks = red.read(|bytes| parse(bytes, &header)).unwrap();
        assert_eq!(blocks.redundant[..], [(127, 25..379)]);
        assert_eq!(unwrap(red, &header, &blocks), packet);
    }
}
