//! SMPTE 2022-1 and RFC 6015 section 4.2: RFC 2733's header with E=1 and no mask, then:
//!
//! ```text
//! |N|D|type |index|    offset     |      NA       |  SN base ext  |
//! ```
//!
//! The group is NA packets, `offset` apart. D=1 marks a row, which only SMPTE 2022-1 has.

use smallvec::smallvec;

use super::rfc2733::{self, Header};
use super::{Cover, GroupKind, Members, Outgoing, Parity};
use crate::codec::rtp::FixedHeader;

const ROW: u8 = 0x40;

pub fn read(packet: &[u8], fixed: &FixedHeader) -> Option<Parity> {
    let (Header { head, base, mask }, mut reader) = rfc2733::read_header(packet, fixed, true)?;
    let [flags, step, count, _] = reader.u32()?.to_be_bytes();
    // Other types are codes other than XOR.
    if mask != 0 || flags & !ROW != 0 {
        return None;
    }
    let cover = Cover { ssrc: None, base, members: Members::Stride { step, count } };
    Parity::whole(head, smallvec![cover], &mut reader)
}

pub fn write(parity: &Outgoing, packet: &mut Vec<u8>) {
    let (head, base, level) = (parity.head, parity.base(), &parity.levels[0]);
    rfc2733::write_header(Header { head, base, mask: 0 }, true, packet);
    let (flags, step) = match parity.kind {
        GroupKind::Column { stride } => (0, stride),
        _ => (ROW, 1),
    };
    let count = level.covers[0].members.offsets().count() as u8;
    packet.extend_from_slice(&[flags, step, count, 0]);
    level.write_sum(packet);
}

#[test]
fn vectors() {
    use super::{Format, Signalling::Offsets, testing::*};
    check(Format::Smpte2022, Offsets, "8080", "fffe 0003 e0 000000 00002000 40 01 03 00");
    let column = (GroupKind::Column { stride: 6 }, Offsets, Members::Stride { step: 6, count: 10 });
    check_members(Format::Rfc6015, column, "8080", "fffe 0003 e0 000000 00002000 00 06 0a 00");
}
