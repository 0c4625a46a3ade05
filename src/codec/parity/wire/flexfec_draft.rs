//! draft-ietf-payload-flexible-fec-scheme-02 and -03, section 4.2.
//!
//! ```text
//! |a|b|            the eight bytes of all FlexFEC formats         :
//! |  SSRC count   |                   reserved                    |
//! |                             SSRC                              |  for each stream
//! |            SN base            |     mask, or M and N          :
//! ```
//!
//! `a|b` is F|R in -02 and R|F in -03, and k=1 ends a mask. A retransmission has both bits set. In
//! -02 it is a group of one with M=N=0; in -03 the packet itself, with them for its version.

use super::flexfec::{self, K, OutOfBand};
use super::{Cover, Covers, Format, Outgoing, Parity, Repair, Signalling, payload};
use crate::codec::reader::put;
use crate::codec::rtp::{self, FIXED_LENGTH, FixedHeader, RecoveryFields};

const MASK: u8 = 0b00;
const RETRANSMISSION: u8 = 0b11;

fn offsets_mode(format: Format) -> u8 {
    if format == Format::FlexDraft02 { 0b10 } else { 0b01 }
}

pub fn read(
    format: Format,
    packet: &[u8],
    fixed: &FixedHeader,
    grid: Option<&OutOfBand>,
) -> Option<Repair> {
    // A CSRC list is the sign of RFC 8627.
    let mut reader = payload(packet, fixed).filter(|_| fixed.csrc_count() == 0)?;
    let whole = reader.position()..reader.position() + reader.remaining();
    let (mode, head) = flexfec::read_start(&mut reader)?;
    if mode == RETRANSMISSION && format == Format::FlexDraft03 {
        let mut media = packet[whole].to_vec();
        media[0] = rtp::VERSION | head.flags();
        return Some(Repair::Retransmission(media));
    }
    let count = reader.u8().filter(|&count| count > 0)?;
    reader.skip(3)?;
    if mode == RETRANSMISSION {
        let (ssrc, seq, offsets) = (reader.u32()?, reader.u16()?, reader.u16()?);
        let body = &packet[reader.skip(head.length().into())?];
        let mut media = [&[0; FIXED_LENGTH], body].concat();
        head.fixed(ssrc, seq).write(&mut media);
        let alone = count == 1 && offsets == 0 && reader.remaining() == 0;
        return alone.then_some(Repair::Retransmission(media));
    }

    let mut covers = Covers::new();
    for _ in 0..count {
        let (ssrc, base) = (Some(reader.u32()?), reader.u16()?);
        let members = match mode {
            MASK => flexfec::read_mask(&mut reader, K::Last)?,
            _ if mode != offsets_mode(format) => return None,
            _ => flexfec::read_offsets(&mut reader, grid.map(|grid| grid.members(fixed.pt)))?,
        };
        covers.push(Cover { ssrc, base, members });
    }
    Parity::whole(head, covers, &mut reader).map(Repair::Parity)
}

pub fn write(format: Format, parity: &Outgoing, packet: &mut Vec<u8>) {
    let level = &parity.levels[0];
    let mode = if parity.signalling == Signalling::Mask { MASK } else { offsets_mode(format) };
    flexfec::write_start(mode, parity.head, packet);
    packet.extend_from_slice(&[level.covers.len() as u8, 0, 0, 0]);
    for cover in level.covers {
        put(packet, 4, cover.ssrc.unwrap_or_default());
        flexfec::write_group(parity, cover, K::Last, packet);
    }
    level.write_sum(packet);
}

pub fn write_retransmission(
    format: Format,
    media: &[u8],
    fixed: &FixedHeader,
    packet: &mut Vec<u8>,
) {
    if format == Format::FlexDraft03 {
        packet.extend_from_slice(media);
        packet[FIXED_LENGTH] |= RETRANSMISSION << 6;
        return;
    }
    let body = &media[FIXED_LENGTH..];
    let head =
        RecoveryFields::new(fixed.flags, fixed.second_byte(), body.len() as u16, fixed.timestamp);
    flexfec::write_start(RETRANSMISSION, head, packet);
    packet.extend_from_slice(&[1, 0, 0, 0]);
    put(packet, 4, fixed.ssrc);
    put(packet, 4, u32::from(fixed.seq) << 16);
    packet.extend_from_slice(body);
}

#[cfg(test)]
mod tests {
    use super::super::testing::*;
    use super::super::{Format::*, Members, Repair, Signalling::*};
    use crate::codec::{Packet, rtp::FixedHeader};

    #[test]
    fn vectors() {
        for (format, signalling, mode, group) in [
            (FlexDraft02, Mask, "00", "f000"),
            (FlexDraft03, Mask, "00", "f000"),
            (FlexDraft02, Offsets, "80", "03 00"),
            (FlexDraft03, Offsets, "40", "03 00"),
            (FlexDraft03, OutOfBand, "40", "00 00"),
        ] {
            let header = format!("{mode} e0 0003 00002000 01 000000 11223344 fffe {group}");
            check(format, signalling, "8000", &header);
        }
    }

    #[test]
    fn masks_as_chromium_writes_them() {
        for (mask, words) in [
            (0b1101, "d800"),
            (1 | 1 << 25, "4000 80100000"),
            (1 | 1 << 47, "4000 00000000 a000000000000000"),
            (1 | 1 << 108, "4000 00000000 8000000000000001"),
        ] {
            let header = format!("00 e0 0003 00002000 01 000000 11223344 fffe {words}");
            check_members(FlexDraft03, (ROW, Mask, Members::Mask(mask)), "8000", &header);
        }
    }

    #[test]
    fn retransmissions() {
        let media = hex("80 60 ffff 00001000 11223344 b1b2");
        for (format, payload) in [
            (FlexDraft02, "c0 60 0002 00001000 01 000000 11223344 ffff 0000 b1b2"),
            (FlexDraft03, "c0 60 ffff 00001000 11223344 b1b2"),
            (Rfc8627, "80 60 ffff 00001000 11223344 b1b2"),
        ] {
            let mut packet =
                format.write_retransmission(&media, &media.read(FixedHeader::parse).unwrap());
            assert_eq!(packet[12..], hex(payload));
            packet[0] = 0x80;
            assert_eq!(read(format, &packet, None), Some(Repair::Retransmission(media.clone())));
        }
    }
}
