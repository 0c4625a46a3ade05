//! The RTP header (RFC 3550 section 5.1).
//!
//! ```text
//! |V=2|P|X|  CC   |M|     PT      |       sequence number         |
//! |                           timestamp                           |
//! |                             SSRC                              |
//! :                  CSRC list, header extension                  :
//! ```

pub mod extensions;
pub mod red;
pub mod redundancy;
pub mod rtcp;

use std::fmt;
use std::ops::Range;

use super::packet::{Bytes, Packet};

pub const FIXED_LENGTH: usize = 12;
pub const VERSION: u8 = 0x80;
pub const PADDING: u8 = 0x20;
pub const EXTENSION: u8 = 0x10;
pub const MARKER: u8 = 0x80;

/// The twelve bytes that every RTP packet starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FixedHeader {
    /// V, P, X and CC.
    pub flags: u8,
    pub marker: bool,
    pub pt: u8,
    pub seq: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl FixedHeader {
    /// Checks only the version, since some repair packets use P, X and CC for parity.
    pub fn parse(bytes: Bytes<'_>) -> Option<Self> {
        let b = bytes.array::<FIXED_LENGTH>(0)?;
        (b[0] & 0xc0 == VERSION).then(|| Self {
            flags: b[0],
            marker: b[1] & MARKER != 0,
            pt: b[1] & !MARKER,
            seq: u16::from_be_bytes([b[2], b[3]]),
            timestamp: u32::from_be_bytes([b[4], b[5], b[6], b[7]]),
            ssrc: u32::from_be_bytes([b[8], b[9], b[10], b[11]]),
        })
    }

    pub fn id(&self) -> PacketId {
        PacketId { ssrc: self.ssrc, seq: self.seq }
    }

    /// The fields that parity protects of its packet, which has this `length`.
    pub fn head(&self, length: usize) -> RecoveryFields {
        RecoveryFields::new(
            self.flags,
            self.second_byte(),
            (length - FIXED_LENGTH) as u16,
            self.timestamp,
        )
    }

    /// M and PT.
    pub fn second_byte(&self) -> u8 {
        u8::from(self.marker) << 7 | self.pt
    }

    pub fn write(&self, packet: &mut [u8]) {
        packet[..2].copy_from_slice(&[self.flags, self.second_byte()]);
        packet[2..4].copy_from_slice(&self.seq.to_be_bytes());
        packet[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        packet[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
    }

    /// RFC 5761 section 4.
    pub fn is_rtcp(&self) -> bool {
        (192..=223).contains(&self.second_byte())
    }

    pub fn csrc_count(&self) -> usize {
        usize::from(self.flags & 15)
    }

    /// Where the CSRC list ends.
    pub fn csrc_end(&self) -> usize {
        FIXED_LENGTH + csrc_length(self.flags)
    }

    /// Where the payload lies, if the CSRC list, extension and padding fit the packet.
    pub fn payload(&self, bytes: Bytes<'_>) -> Option<Range<usize>> {
        let (mut start, mut end) = (self.csrc_end(), bytes.len());
        if self.flags & EXTENSION != 0 {
            start += extension_length(bytes, start)?;
        }
        if self.flags & PADDING != 0 {
            let [padding] = bytes.array(end - 1)?;
            end = end.checked_sub(padding.into())?;
        }
        (start <= end).then_some(start..end)
    }
}

/// What names a packet among those of all streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketId {
    pub ssrc: u32,
    pub seq: u16,
}

impl fmt::Display for PacketId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SSRC {:#010x} packet {}", self.ssrc, self.seq)
    }
}

/// A datagram as the log shows it.
pub struct PacketName {
    header: Option<FixedHeader>,
    length: usize,
}

impl PacketName {
    pub fn of(packet: &impl Packet) -> Self {
        packet.read(|bytes| Self { header: FixedHeader::parse(bytes), length: bytes.len() })
    }
}

impl fmt::Display for PacketName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.header {
            Some(header) => write!(f, "{} (pt {}, {} bytes)", header.id(), header.pt, self.length),
            None => write!(f, "a datagram of {} bytes", self.length),
        }
    }
}

/// The bytes of the CSRC list of a packet with this first byte.
pub fn csrc_length(flags: u8) -> usize {
    4 * usize::from(flags & 15)
}

/// The bytes of the header extension that starts `at`.
pub fn extension_length(bytes: Bytes<'_>, at: usize) -> Option<usize> {
    Some(4 + 4 * usize::from(u16::from_be_bytes(bytes.array(at + 2)?)))
}

/// A well-formed RTP packet.
#[derive(Clone, Debug)]
pub struct Header {
    pub fixed: FixedHeader,
    pub payload: Range<usize>,
    pub length: usize,
    pub head: RecoveryFields,
    /// Over timestamp and payload only: a packet sent again may have other extension values.
    pub fingerprint: u32,
}

impl Header {
    /// `None` for RTCP, STUN and anything else that cannot be protected as media.
    pub fn parse(bytes: Bytes<'_>) -> Option<Self> {
        let fixed = FixedHeader::parse(bytes)?;
        if fixed.is_rtcp() || bytes.len() - FIXED_LENGTH > usize::from(u16::MAX) {
            return None;
        }
        let payload = fixed.payload(bytes)?;
        Some(Self {
            head: fixed.head(bytes.len()),
            fingerprint: bytes.fingerprint(payload.clone(), fixed.timestamp),
            length: bytes.len(),
            fixed,
            payload,
        })
    }
}

/// The header fields that parity protects, or their XOR over several packets, in FlexFEC's order:
/// P, X and CC; M and PT; the length after the fixed header; the timestamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecoveryFields(u64);

impl RecoveryFields {
    pub fn new(flags: u8, second_byte: u8, length: u16, timestamp: u32) -> Self {
        let bytes = u64::from(flags) << 56 | u64::from(second_byte) << 48;
        Self::from_bits(bytes | u64::from(length) << 32 | u64::from(timestamp))
    }

    /// Drops the top two bits, which are not protected.
    pub fn from_bits(bits: u64) -> Self {
        Self(bits & (u64::MAX >> 2))
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn flags(self) -> u8 {
        (self.0 >> 56) as u8
    }

    pub fn marker(self) -> bool {
        self.second_byte() & MARKER != 0
    }

    pub fn pt(self) -> u8 {
        self.second_byte() & !MARKER
    }

    pub fn second_byte(self) -> u8 {
        (self.0 >> 48) as u8
    }

    pub fn length(self) -> u16 {
        (self.0 >> 32) as u16
    }

    pub fn timestamp(self) -> u32 {
        self.0 as u32
    }

    /// The header of the packet that has these fields.
    pub fn fixed(self, ssrc: u32, seq: u16) -> FixedHeader {
        FixedHeader {
            flags: VERSION | self.flags(),
            marker: self.marker(),
            pt: self.pt(),
            seq,
            timestamp: self.timestamp(),
            ssrc,
        }
    }
}

impl std::ops::BitXorAssign for RecoveryFields {
    fn bitxor_assign(&mut self, other: Self) {
        self.0 ^= other.0;
    }
}

/// A set of payload types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PayloadTypes(u128);

impl PayloadTypes {
    pub fn contains(self, pt: u8) -> bool {
        self.0 >> (pt & 127) & 1 != 0
    }

    pub fn insert(&mut self, pt: u8) {
        self.0 |= 1 << (pt & 127);
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..128).filter(move |&pt| self.contains(pt))
    }
}

impl FromIterator<u8> for PayloadTypes {
    fn from_iter<I: IntoIterator<Item = u8>>(pts: I) -> Self {
        let mut set = Self::default();
        pts.into_iter().for_each(|pt| set.insert(pt));
        set
    }
}

/// A sequence number, extended so that it never wraps. Its low 16 bits are the number on the wire.
pub type Index = i64;

/// The index nearest to `anchor` that has the sequence number `seq`.
pub fn extend(anchor: Index, seq: u16) -> Index {
    anchor + Index::from(seq.wrapping_sub(anchor as u16).cast_signed())
}

/// Whether two runs of numbers have one in common.
pub fn overlap(a: &Range<Index>, b: &Range<Index>) -> bool {
    a.start < b.end && b.start < a.end
}

/// The SSRC that a format prescribes for repair packets on a pad of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SsrcRule {
    Media,
    Zero,
    /// Any other than the media's.
    Own,
}

/// The SSRC of a repair flow that has to differ from its media's and still name it. The mapping is
/// its own inverse.
pub fn derived_ssrc(ssrc: u32) -> u32 {
    ssrc ^ 0x5fec_5fec
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(start: &[u8], rest: &[u8]) -> Option<Range<usize>> {
        let packet = [start, &[0; 10], rest].concat();
        packet.read(Header::parse).map(|header| header.payload)
    }

    #[test]
    fn finds_the_payload_between_extension_and_padding() {
        let rest = [9, 9, 9, 9, 0xbe, 0xde, 0, 1, 0x10, 7, 0, 0, 1, 2, 3, 0, 2];
        assert_eq!(parse(&[0xb1, 96], &rest), Some(24..27));
    }

    #[test]
    fn refuses_what_is_not_media() {
        assert_eq!(parse(&[0x80, 96], &[]), Some(12..12));
        assert_eq!(parse(&[0x80, 200], &[]), None, "RTCP");
        assert_eq!(parse(&[0x00, 1], &[0; 8]), None, "STUN");
        assert_eq!(parse(&[0x90, 96], &[0xbe, 0xde, 0, 1]), None, "cut extension");
        assert_eq!(parse(&[0xa0, 96], &[0, 3]), None, "padding beyond the payload");
    }

    #[test]
    fn extends_across_the_wrap_in_both_directions() {
        assert_eq!(extend(65_535, 1), 65_537);
        assert_eq!(extend(1, 65_535), -1);
    }
}
