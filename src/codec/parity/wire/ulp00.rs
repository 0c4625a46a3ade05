//! draft-ietf-avt-ulp-00 section 6: RFC 2733's header with E=1, whose mask is level 0's, then each
//! level's header and sum.
//!
//! ```text
//! |       protection length       |                                  level 0
//! |       protection length       |             mask (24)         :  each higher level
//! ```

use smallvec::SmallVec;

use super::rfc2733::{self, Header};
use super::{Outgoing, Parity, mask_cover};
use crate::codec::reader::put;
use crate::codec::rtp::FixedHeader;

pub fn read(packet: &[u8], fixed: &FixedHeader) -> Option<Parity> {
    let (Header { head, base, mask }, mut reader) = rfc2733::read_header(packet, fixed, true)?;
    let mut levels = SmallVec::new();
    while levels.is_empty() || reader.remaining() > 0 {
        let length = reader.u16()?;
        let mask = if levels.is_empty() { mask } else { reader.uint(3)?.into() };
        levels.push((mask_cover(base, mask), reader.skip(length.into())?));
    }
    Some(Parity { head, levels })
}

pub fn write(parity: &Outgoing, packet: &mut Vec<u8>) {
    rfc2733::write_header(Header::of(parity), true, packet);
    for (number, level) in parity.levels.iter().enumerate() {
        put(packet, 2, level.length as u16);
        if number > 0 {
            put(packet, 3, level.mask_from(parity.base()) as u32);
        }
        level.write_sum(packet);
    }
}

#[test]
fn vector() {
    use super::{Format, Signalling, testing::check};
    check(Format::Ulp00, Signalling::Mask, "8080", "fffe 0003 e0 000007 00002000 0005");
}
