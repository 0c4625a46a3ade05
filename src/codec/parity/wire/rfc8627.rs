//! RFC 8627 section 4.2.2.
//!
//! ```text
//! |R|F|            the eight bytes of all FlexFEC formats         :
//! |            SN base            |       mask, or L and D        :  for each CSRC
//! ```
//!
//! The repair packet's CSRC list names the streams, and k=1 says that another mask word follows.
//! A retransmission is the packet itself, whose version reads as R=1, F=0.

use super::flexfec::{self, K};
use super::{Cover, Covers, Outgoing, Parity, Repair, Signalling, payload};
use crate::codec::reader::{Reader, put};
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader};

const MASK: u8 = 0b00;
const OFFSETS: u8 = 0b01;
const RETRANSMISSION: u8 = 0b10;

pub fn read(packet: &[u8], fixed: &FixedHeader) -> Option<Repair> {
    let mut reader = payload(packet, fixed)?;
    let whole = reader.position()..reader.position() + reader.remaining();
    let (mode, head) = flexfec::read_start(&mut reader)?;
    if mode == RETRANSMISSION {
        return Some(Repair::Retransmission(packet[whole].to_vec()));
    }
    let (mut csrcs, mut covers) = (Reader::new(packet, FIXED_LENGTH), Covers::new());
    // Some senders that protect one stream leave the list empty.
    for _ in 0..fixed.csrc_count().max(1) {
        let (ssrc, base) = (csrcs.u32().filter(|_| fixed.csrc_count() > 0), reader.u16()?);
        let members = match mode {
            MASK => flexfec::read_mask(&mut reader, K::More)?,
            OFFSETS => flexfec::read_offsets(&mut reader, None)?,
            _ => return None,
        };
        covers.push(Cover { ssrc, base, members });
    }

    Parity::whole(head, covers, &mut reader).map(Repair::Parity)
}

pub fn write(parity: &Outgoing, packet: &mut Vec<u8>) {
    let level = &parity.levels[0];
    packet[0] = level.covers.len() as u8;
    for cover in level.covers {
        put(packet, 4, cover.ssrc.unwrap_or_default());
    }
    let mode = if parity.signalling == Signalling::Mask { MASK } else { OFFSETS };
    flexfec::write_start(mode, parity.head, packet);
    for cover in level.covers {
        flexfec::write_group(parity, cover, K::More, packet);
    }
    level.write_sum(packet);
}

#[test]
fn vectors() {
    use super::{Format::Rfc8627, GroupKind, Members, Signalling::*, testing::*};
    check(Rfc8627, Mask, "8100", "11223344 00 e0 0003 00002000 fffe 7000");
    check(Rfc8627, Offsets, "8100", "11223344 40 e0 0003 00002000 fffe 03 00");
    let row = Members::Stride { step: 1, count: 3 };
    let column = Members::Stride { step: 255, count: 2 };
    for (group, mode, words) in [
        ((ROW, Mask, Members::Mask(1 | 1 << 15)), "00", "c000 40000000"),
        ((ROW, Mask, Members::Mask(1 | 1 << 109)), "00", "c000 80000000 0000000000000001"),
        ((GroupKind::Row { with_columns: true }, Offsets, row), "40", "03 01"),
        ((GroupKind::Column { stride: 255 }, Offsets, column), "40", "ff 02"),
    ] {
        let header = format!("11223344 {mode} e0 0003 00002000 fffe {words}");
        check_members(Rfc8627, group, "8100", &header);
    }
}
