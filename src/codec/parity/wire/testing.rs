//! One group for every format's vector: three packets across the sequence wrap.
//!
//! ```text
//! 80 60 fffe 00001000 11223344 a1a2a3a4
//! 80 60 ffff 00001000 11223344 b1b2
//! 80 e0 0000 00002000 11223344 c1c2c3c4c5
//! ```

use super::*;
use crate::codec::Packet;

pub const SSRC: u32 = 0x1122_3344;
pub const SUM: [u8; 5] = [0xd1, 0xd2, 0x60, 0x60, 0xc5];
pub const ROW: GroupKind = GroupKind::Row { with_columns: false };

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

pub fn read(format: Format, packet: &[u8], grid: Option<&OutOfBand>) -> Option<Repair> {
    format.read(packet, &packet.to_vec().read(FixedHeader::parse)?, grid)
}

/// Checks that the row of three is written as `header` and its sum, and read back from that.
/// `first_bytes` are those of the RTP header, with payload type 0.
pub fn check(format: Format, signalling: Signalling, first_bytes: &str, header: &str) {
    let members = Members::Stride { step: 1, count: 3 };
    check_members(format, (ROW, signalling, members), first_bytes, header);
}

pub fn check_members(
    format: Format,
    (kind, signalling, members): (GroupKind, Signalling, Members),
    first_bytes: &str,
    header: &str,
) {
    let expected = [hex(first_bytes), vec![0; 10], hex(header), SUM.to_vec()].concat();
    let head = RecoveryFields::new(0, 0xe0, 3, 0x2000);
    let covers = [Cover { ssrc: Some(SSRC), base: 0xfffe, members }];
    let levels = [Level { covers: &covers, sum: &SUM, length: SUM.len() }];
    let mut written = format.write(&Outgoing { head, kind, signalling, levels: &levels });
    written[0] |= 0x80;
    assert_eq!(written, expected);

    let grid = OutOfBand { l: 3, d: 3, top: crate::codec::parity::Top::Row, row_pt: None };
    let Some(Repair::Parity(parity)) = read(format, &expected, Some(&grid)) else {
        panic!("not read as parity");
    };
    let (covers, sum) = &parity.levels[0];
    assert_eq!((parity.head, covers[0].base, &expected[sum.clone()]), (head, 0xfffe, &SUM[..]));
    assert!(covers[0].members.offsets().eq(members.offsets()));
    assert!(covers[0].ssrc.is_none_or(|ssrc| ssrc == SSRC));
    for cut in 0..sum.start {
        assert_eq!(read(format, &expected[..cut], Some(&grid)), None, "cut at {cut}");
    }
}
