//! FEC payload IDs (RFC 6681 sections 6.2 and 8.1), with their widths in bytes as A / B.
//!
//! ```text
//! source, schemes 1 to 4, after the packet:  | SBN 2/1 | ESI 2/3 |
//! repair, schemes 1 to 4:                    | SBN 2/1 | ESI 2/3 | SBL 2   | symbols
//! repair, schemes 5 and 6:                   | ISN 2   | SBL 2   | ESI 2/3 | symbols
//! ```

use super::{Parameters, PayloadId};
use crate::codec::packet::Bytes;
use crate::codec::reader::{Reader, put};
use crate::codec::rtp::FixedHeader;

pub const TRAILER: usize = 4;

impl PayloadId {
    fn esi_bytes(self) -> usize {
        if self == Self::A { 2 } else { 3 }
    }

    pub(super) fn sbn_bits(self) -> u32 {
        32 - 8 * self.esi_bytes() as u32
    }

    /// An ESI that no source symbol can have: the packet is in no block.
    pub(super) fn outside(self) -> u32 {
        u32::MAX >> self.sbn_bits()
    }

    pub(super) fn write_source(self, sbn: u16, esi: u32) -> [u8; TRAILER] {
        (u32::from(sbn) << (32 - self.sbn_bits()) | esi).to_be_bytes()
    }

    /// SBN and ESI.
    pub(super) fn read_source(self, bytes: Bytes) -> Option<(u16, u32)> {
        let id = u32::from_be_bytes(bytes.array(bytes.len().checked_sub(TRAILER)?)?);
        Some(((id >> (32 - self.sbn_bits())) as u16, id & self.outside()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepairId {
    /// SBN, or ISN.
    pub block: u16,
    pub sbl: u32,
    /// Of the packet's first symbol.
    pub esi: u32,
}

/// A repair packet as read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepairSymbols {
    pub id: RepairId,
    /// `None` for bare UDP/FEC.
    pub header: Option<FixedHeader>,
    /// Where the symbols start, how long each is, and how many there are.
    pub start: usize,
    pub size: usize,
    pub count: u32,
}

impl RepairId {
    pub fn write(self, parameters: &Parameters, packet: &mut Vec<u8>) {
        if parameters.is_sequenced() {
            put(packet, 2, self.block);
            put(packet, 2, self.sbl);
            put(packet, parameters.payload_id.esi_bytes(), self.esi);
        } else {
            packet.extend(parameters.payload_id.write_source(self.block, self.esi));
            put(packet, 2, self.sbl);
        }
    }

    fn read(parameters: &Parameters, reader: &mut Reader) -> Option<Self> {
        let width = parameters.payload_id.esi_bytes();
        let (block, sbl, esi) = if parameters.is_sequenced() {
            (reader.u16()?, reader.u16()?, reader.uint(width)?)
        } else {
            let (sbn, esi) = (reader.uint(4 - width)?, reader.uint(width)?);
            (sbn as u16, reader.u16()?, esi)
        };
        Some(Self { block, sbl: sbl.into(), esi: esi as u32 })
    }
}

impl RepairSymbols {
    /// `None` unless it is whole symbols of a block that these parameters allow. So nothing that
    /// passes can break the crates' preconditions.
    pub fn read(parameters: &Parameters, bytes: Bytes) -> Option<Self> {
        let (header, payload) = match parameters.repair_rtp {
            true => FixedHeader::parse(bytes)
                .and_then(|fixed| Some((Some(fixed), fixed.payload(bytes)?)))?,
            false => (None, 0..bytes.len()),
        };
        let prefix = bytes.prefix(payload.end.min(payload.start + 7));
        let mut reader = Reader::new(&prefix, payload.start);
        let id = RepairId::read(parameters, &mut reader)?;
        let (start, length) = (reader.position(), payload.end - reader.position());
        let size = if parameters.symbol_size == 0 { length } else { parameters.symbol_size };
        let count = length.checked_div(size)? as u32;
        let valid = count > 0
            && length % size == 0
            && length <= usize::from(u16::MAX)
            && parameters.holds(id.sbl, size)
            && (parameters.k(id.sbl)..=parameters.esi_limit() - count).contains(&id.esi)
            && (!parameters.is_sequenced() || id.sbl % count == 0);
        valid.then_some(Self { id, header, start, size, count })
    }
}

#[test]
fn vectors() {
    use crate::codec::Packet;
    let id = RepairId { block: 0x12, sbl: 25, esi: 0x0502 };
    for (scheme, payload_id, expected) in [
        (2, PayloadId::A, &[0, 0x12, 5, 2, 0, 25][..]),
        (2, PayloadId::B, &[0x12, 0, 5, 2, 0, 25]),
        (6, PayloadId::A, &[0, 0x12, 0, 25, 5, 2]),
        (6, PayloadId::B, &[0, 0x12, 0, 25, 0, 5, 2]),
    ] {
        let parameters =
            Parameters { payload_id, symbol_size: 8, repair_rtp: false, ..Parameters::new(scheme) };
        let mut packet = Vec::new();
        id.write(&parameters, &mut packet);
        assert_eq!(packet, expected);
        packet.extend([0; 8]);
        let read = |packet: &Vec<u8>| packet.read(|bytes| RepairSymbols::read(&parameters, bytes));
        assert_eq!(read(&packet).map(|repair| (repair.id, repair.count)), Some((id, 1)));
        packet.pop();
        assert_eq!(read(&packet), None);
    }
    assert_eq!(PayloadId::A.write_source(0x0102, 0x0304), [1, 2, 3, 4]);
    assert_eq!(PayloadId::B.write_source(0x0102, 0x0304), [2, 0, 3, 4]);
}
