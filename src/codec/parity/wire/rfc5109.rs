//! RFC 5109 section 7: the FEC header, then each level's header and sum.
//!
//! ```text
//! |E|L|P|X|  CC   |M| PT recovery |            SN base            |
//! |                          TS recovery                          |
//! |        length recovery        |
//!
//! |       protection length       |             mask              |  each level
//! |                    mask continued, if L=1                     |
//! ```
//!
//! The mask's first bit is SN base. libwebrtc often leaves that bit clear.

use smallvec::SmallVec;

use super::{Outgoing, Parity, flip, mask_cover, payload};
use crate::codec::reader::put;
use crate::codec::rtp::{FixedHeader, RecoveryFields};

const LONG_MASK: u8 = 0x40;

fn mask_bytes(flags: u8) -> usize {
    if flags & LONG_MASK == 0 { 2 } else { 6 }
}

pub fn read(packet: &[u8], fixed: &FixedHeader) -> Option<Parity> {
    let mut reader = payload(packet, fixed)?;
    let (flags, second_byte, base) = (reader.u8()?, reader.u8()?, reader.u16()?);
    let (timestamp, length) = (reader.u32()?, reader.u16()?);
    let (width, mut levels) = (mask_bytes(flags), SmallVec::new());
    while levels.is_empty() || reader.remaining() > 0 {
        let length = reader.u16()?;
        let mask = flip(reader.uint(width)?.into(), 8 * width as u32);
        levels.push((mask_cover(base, mask), reader.skip(length.into())?));
    }
    let head = RecoveryFields::new(flags, second_byte, length, timestamp);
    Some(Parity { head, levels })
}

pub fn write(parity: &Outgoing, packet: &mut Vec<u8>) {
    let (head, base) = (parity.head, parity.base());
    let long = parity.levels.iter().any(|level| level.mask_from(base) as u64 >> 16 != 0);
    let flags = head.flags() | if long { LONG_MASK } else { 0 };
    let start = u32::from(flags) << 24 | u32::from(head.second_byte()) << 16 | u32::from(base);
    put(packet, 8, u64::from(start) << 32 | u64::from(head.timestamp()));
    put(packet, 2, head.length());
    for level in parity.levels {
        put(packet, 2, level.length as u16);
        let mask = flip(level.mask_from(base), 48) as u64;
        put(packet, 2, mask >> 32);
        if long {
            put(packet, 4, mask);
        }
        level.write_sum(packet);
    }
}

#[test]
fn vectors() {
    use super::{Format, Members, Signalling::Mask, testing::*};
    check(Format::Rfc5109, Mask, "8000", "00 e0 fffe 00002000 0003 0005 e000");
    let long = (ROW, Mask, Members::Mask(1 | 1 << 16 | 1 << 47));
    check_members(Format::Rfc5109, long, "8000", "40 e0 fffe 00002000 0003 0005 800080000001");
}
