//! RFC 2733 section 6. ULP draft 00 and SMPTE 2022-1 continue this header.
//!
//! ```text
//! |            SN base            |        length recovery        |
//! |E| PT recovery |                     mask                      |
//! |                          TS recovery                          |
//! ```
//!
//! The mask's least significant bit is SN base. P, X, CC and M of the RTP header hold recovery
//! values and say nothing of the repair packet, so this header is always at byte 12.

use super::{Outgoing, Parity, mask_cover};
use crate::codec::reader::{Reader, put};
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader, MARKER, RecoveryFields};

pub struct Header {
    pub head: RecoveryFields,
    pub base: u16,
    pub mask: u128,
}

/// Reads the header if its E bit is `extended`.
pub fn read_header<'a>(
    packet: &'a [u8],
    fixed: &FixedHeader,
    extended: bool,
) -> Option<(Header, Reader<'a>)> {
    let mut reader = Reader::new(packet, FIXED_LENGTH);
    let (base, length) = (reader.u16()?, reader.u16()?);
    let pt = reader.u8().filter(|byte| (byte >> 7 == 1) == extended)? & 127;
    let (mask, timestamp) = (reader.uint(3)?.into(), reader.u32()?);
    let head =
        RecoveryFields::new(fixed.flags, u8::from(fixed.marker) << 7 | pt, length, timestamp);
    Some((Header { head, base, mask }, reader))
}

pub fn write_header(Header { head, base, mask }: Header, extended: bool, packet: &mut Vec<u8>) {
    packet[..2].copy_from_slice(&[head.flags(), head.second_byte() & MARKER]);
    put(packet, 2, base);
    put(packet, 2, head.length());
    packet.push(u8::from(extended) << 7 | head.pt());
    put(packet, 3, mask as u32);
    put(packet, 4, head.timestamp());
}

impl Header {
    /// With the mask of level 0.
    pub fn of(parity: &Outgoing) -> Self {
        Self {
            head: parity.head,
            base: parity.base(),
            mask: parity.levels[0].mask_from(parity.base()),
        }
    }
}

pub fn read(packet: &[u8], fixed: &FixedHeader) -> Option<Parity> {
    let (header, mut reader) = read_header(packet, fixed, false)?;
    Parity::whole(header.head, mask_cover(header.base, header.mask), &mut reader)
}

pub fn write(parity: &Outgoing, packet: &mut Vec<u8>) {
    write_header(Header::of(parity), false, packet);
    parity.levels[0].write_sum(packet);
}

#[test]
fn vector() {
    use super::{Format, Signalling, testing::check};
    check(Format::Rfc2733, Signalling::Mask, "8080", "fffe 0003 60 000007 00002000");
}
