//! The check by which `rtpfecdec` knows that a rebuilt packet is the one that was sent.
//!
//! Each source packet has a short hash. A repair packet carries the same linear combination of those
//! hashes as of the packets, so the steps that rebuild a packet also give the hash that it must have.
//! The hash itself is not linear: a CRC would pass exactly the errors that the sums spread.
//!
//! It travels in an RTP header extension of a profile of its own, which other decoders skip:
//!
//! ```text
//! |            0x5fec             |          length = 2           |
//! |        hash of the packet without its extensions' values      :
//! :               |        hash of its header with them           |
//! ```
//!
//! The values have a hash apart because a sender may write some of them after the encoder.

use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::codec::math::gf256;
use crate::codec::packet::Bytes;
use crate::codec::rtp::{EXTENSION, FixedHeader, extensions};

/// The hashes of one packet, or a combination of several packets' over GF(256), byte by byte.
pub type Check = [u8; 8];

/// The bytes of a [`Check`] that do not depend on the values of header extensions.
pub const BODY: usize = 5;

const START: [u8; 4] = [0x5f, 0xec, 0, 2];

/// What the check adds to a repair packet.
pub const EXTENSION_LENGTH: usize = START.len() + size_of::<Check>();

/// The hashes of a whole RTP packet, as it counts in the sums.
pub fn of(packet: &[u8]) -> Check {
    let elements = extensions::in_packet(Bytes::one(packet));
    let (header, rest) = packet.split_at(elements.last().map_or(0, |last| last.value.end));
    let mut blanked = SmallVec::<[u8; 64]>::from_slice(header);
    elements.into_iter().for_each(|element| blanked[element.value].fill(0));
    let body = xxh3_64_with_seed(&xxh3_64(rest).to_be_bytes(), xxh3_64(&blanked));
    (body << 24 | xxh3_64(header) >> 40).to_be_bytes()
}

/// Adds `factor` times `term` to `sum`.
pub fn add(sum: &mut Check, factor: u8, term: Check) {
    sum.iter_mut().zip(term).for_each(|(to, from)| *to ^= gf256::product(factor, from));
}

/// The header extension of a repair packet whose sources' hashes combine to `sum`.
pub fn extension(sum: Check) -> [u8; EXTENSION_LENGTH] {
    let mut bytes = [0; EXTENSION_LENGTH];
    bytes[..START.len()].copy_from_slice(&START);
    bytes[START.len()..].copy_from_slice(&sum);
    bytes
}

/// The sum that a repair packet carries, if it has one.
pub fn read(repair: Bytes, header: &FixedHeader) -> Option<Check> {
    let at = header.csrc_end();
    let is_there = header.flags & EXTENSION != 0 && repair.array(at) == Some(START);
    is_there.then(|| repair.array(at + START.len()))?
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKET: [u8; 24] =
        [0x90, 96, 0, 5, 0, 0, 0, 9, 1, 2, 3, 4, 0xbe, 0xde, 0, 1, 0x11, 7, 8, 0, 10, 11, 12, 13];

    #[test]
    fn only_the_values_of_extensions_leave_the_body_as_it_is() {
        for at in 0..PACKET.len() {
            let mut other = PACKET;
            other[at] ^= 1;
            assert_ne!(of(&other), of(&PACKET), "byte {at}");
            assert_eq!(of(&other)[..BODY] == of(&PACKET)[..BODY], matches!(at, 17 | 18), "{at}");
        }
    }

    #[test]
    fn is_read_from_its_own_profile_alone() {
        let header = FixedHeader::parse(Bytes::one(&PACKET)).unwrap();
        let repair = [&PACKET[..12], &extension([3; 8])].concat();
        assert_eq!(read(Bytes::one(&repair), &header), Some([3; 8]));
        assert_eq!(read(Bytes::one(&PACKET), &header), None);
    }
}
