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
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader, Header, MARKER, VERSION};

pub const BLOCK_HEADER: usize = 4;
pub const MAX_BLOCK: usize = 1023;
pub const MAX_AGE: u32 = 16_383;

const FOLLOWS: u8 = 0x80;

/// A redundant block: where it lies in a packet, or its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redundant<T> {
    pub pt: u8,
    /// How far its timestamp lies before the packet's.
    pub offset: u32,
    pub data: T,
}

impl Redundant<Range<usize>> {
    pub fn copy(&self, packet: Bytes) -> Redundant<Vec<u8>> {
        let mut data = vec![0; self.data.len()];
        packet.copy_to(self.data.start, &mut data);
        Redundant { pt: self.pt, offset: self.offset, data }
    }

    /// As a packet of its own, with no CSRC, extension or marker. `carrier` is the RED packet's header.
    pub fn extract(&self, packet: Bytes, carrier: &FixedHeader) -> Vec<u8> {
        let mut bytes = vec![0; FIXED_LENGTH + self.data.len()];
        let timestamp = carrier.timestamp.wrapping_sub(self.offset);
        FixedHeader { flags: VERSION, marker: false, pt: self.pt, timestamp, ..*carrier }
            .write(&mut bytes);
        packet.copy_to(self.data.start, &mut bytes[FIXED_LENGTH..]);
        bytes
    }
}

pub struct Blocks {
    pub redundant: SmallVec<[Redundant<Range<usize>>; 2]>,
    pub primary_pt: u8,
    pub primary_start: usize,
}

pub fn parse(bytes: Bytes<'_>, header: &Header) -> Option<Blocks> {
    let mut at = header.payload.start;
    let mut redundant = SmallVec::<[Redundant<Range<usize>>; 2]>::new();
    let primary_pt = loop {
        let [first] = bytes.array(at).filter(|_| at < header.payload.end)?;
        if first & FOLLOWS == 0 {
            break first;
        }
        let word = u32::from_be_bytes(bytes.array(at)?);
        redundant.push(Redundant {
            pt: first & !FOLLOWS,
            offset: word >> 10 & MAX_AGE,
            data: 0..word as usize & MAX_BLOCK,
        });
        at += BLOCK_HEADER;
    };
    at += 1;
    for Redundant { data: block, .. } in &mut redundant {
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

/// A packet as its primary block and the others, if it is RED with this payload type.
pub fn take_apart<P: Packet>(packet: P, red_pt: u8) -> (P, Vec<Redundant<Vec<u8>>>) {
    let parts = packet.read(|bytes| {
        let header = Header::parse(bytes).filter(|header| header.fixed.pt == red_pt)?;
        let blocks = parse(bytes, &header)?;
        Some((blocks.redundant.iter().map(|block| block.copy(bytes)).collect(), header, blocks))
    });
    match parts {
        Some((others, header, blocks)) => (unwrap(packet, &header, &blocks), others),
        None => (packet, Vec::new()),
    }
}

/// What [`wrap`] puts around a packet.
pub struct Wrapping {
    pub red_pt: u8,
    /// The number under which the packet leaves.
    pub seq: u16,
    pub blocks: Vec<Redundant<Vec<u8>>>,
}

/// The packet as a primary block, behind redundant ones.
pub fn wrap<P: Packet>(packet: P, header: &Header, wrapping: &Wrapping) -> P {
    let Wrapping { red_pt, seq, blocks } = wrapping;
    let mut prefix = header_with(&packet, header, *red_pt);
    prefix[2..4].copy_from_slice(&seq.to_be_bytes());
    for block in blocks {
        prefix.push(FOLLOWS | block.pt);
        put(&mut prefix, 3, block.offset << 10 | block.data.len() as u32);
    }
    prefix.push(header.fixed.pt);
    blocks.iter().for_each(|block| prefix.extend_from_slice(&block.data));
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
        let wrapping = Wrapping {
            red_pt: 100,
            seq: 5,
            blocks: vec![Redundant { pt: 127, offset: 0, data: vec![4; 354] }],
        };
        let red = wrap(packet.clone(), &header, &wrapping);
        assert_eq!(red[..2], [0xb0, 0x80 | 100]);
        assert_eq!(red[20..25], [0xff, 0, 1, 0x62, 0x0b]);

        let header = red.read(Header::parse).unwrap();
        let blocks = red.read(|bytes| parse(bytes, &header)).unwrap();
        assert_eq!(blocks.redundant[..], [Redundant { pt: 127, offset: 0, data: 25..379 }]);
        assert_eq!(unwrap(red, &header, &blocks), packet);
    }
}
