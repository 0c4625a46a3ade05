//! What of a packet goes into the parity, and adding it there.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Carriage, Format};
use crate::codec::math::kernel::Kernel;
use crate::codec::packet::Bytes;
use crate::codec::rtp::extensions::{self, ZeroedExtensions};
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader, Header, RecoveryFields};

/// How both ends read a packet for the parity.
#[derive(Clone, Copy)]
pub struct ParityRules<'a> {
    /// Only the payload counts, and P, X, CC and M are zero (RFC 2733 section 11).
    pub bare: bool,
    pub zeroed: Option<&'a ZeroedExtensions>,
}

impl<'a> ParityRules<'a> {
    pub fn new(
        format: Option<Format>,
        carriage: Carriage,
        zeroed: Option<&'a ZeroedExtensions>,
    ) -> Self {
        Self {
            bare: matches!(carriage, Carriage::Red { .. }) && format != Some(Format::Rfc5109),
            zeroed: zeroed.filter(|zeroed| !zeroed.is_empty()),
        }
    }

    pub fn head(self, header: &Header) -> RecoveryFields {
        match self.bare {
            true => RecoveryFields::new(
                0,
                header.fixed.pt,
                header.payload.len() as u16,
                header.fixed.timestamp,
            ),
            false => header.head,
        }
    }

    /// What of the packet goes into a sum.
    pub fn protected(self, bytes: Bytes<'a>, header: &Header) -> ProtectedBytes<'a> {
        let head = self.head(header);
        let start = if self.bare { header.payload.start } else { FIXED_LENGTH };
        ProtectedBytes { head, body: bytes.skip(start), zeroed: self.zeroed }
    }

    /// As [`Self::protected`], for the copy of a well-formed packet.
    pub fn of_copy(self, packet: &'a [u8]) -> Option<ProtectedBytes<'a>> {
        let bytes = Bytes::one(packet);
        if self.bare {
            return Some(self.protected(bytes, &Header::parse(bytes)?));
        }
        self.protected_again(bytes, FixedHeader::parse(bytes)?.head(packet.len()))
    }

    /// As [`Self::protected`], for a packet whose `head` has been kept.
    pub fn protected_again(
        self,
        bytes: Bytes<'a>,
        head: RecoveryFields,
    ) -> Option<ProtectedBytes<'a>> {
        let start = if self.bare { Header::parse(bytes)?.payload.start } else { FIXED_LENGTH };
        Some(ProtectedBytes { head, body: bytes.skip(start), zeroed: self.zeroed })
    }
}

/// A packet's part in a sum: its head, and its body of `head.length()` bytes.
pub struct ProtectedBytes<'a> {
    pub head: RecoveryFields,
    /// Padding may follow.
    body: Bytes<'a>,
    zeroed: Option<&'a ZeroedExtensions>,
}

impl<'a> ProtectedBytes<'a> {
    /// Adds the body's bytes `range` to `sum` from `at` on.
    pub fn add_to(&self, sum: &mut Vec<u8>, at: usize, range: &Range<usize>) {
        let Range { start, end } = range.start..range.end.min(self.head.length().into());
        self.body.for_each(start..end, |offset, piece| add(sum, at + offset, piece));
        if let Some(zeroed) = self.zeroed.filter(|_| start < end) {
            self.cancel(zeroed, sum, at, start..end);
        }
    }

    /// Adds the `zeroed` values in the body's bytes `range` a second time, which cancels them out.
    fn cancel(&self, zeroed: &ZeroedExtensions, sum: &mut Vec<u8>, at: usize, range: Range<usize>) {
        for value in self.values(zeroed) {
            let (from, to) = (value.start.max(range.start), value.end.min(range.end));
            let cancel = |offset, piece| add(sum, at + from - range.start + offset, piece);
            self.body.for_each(from..to, cancel);
        }
    }

    /// Where the body has values that count as zero.
    fn values(&self, zeroed: &ZeroedExtensions) -> SmallVec<[Range<usize>; 4]> {
        let elements = extensions::in_body(self.head.flags(), self.body);
        elements.iter().filter_map(|element| zeroed.part_of(element)).collect()
    }
}

/// Adds `bytes` to `sum` from `at` on. A sum that is too short counts as ending in zeros.
pub fn add(sum: &mut Vec<u8>, at: usize, bytes: &[u8]) {
    if let Some(target) = sum.get_mut(at..at + bytes.len()) {
        return Kernel::active().xor(target, bytes);
    }
    if sum.len() < at {
        sum.resize(at, 0);
    }
    let (overlap, rest) = bytes.split_at(bytes.len().min(sum.len() - at));
    if !overlap.is_empty() {
        Kernel::active().xor(&mut sum[at..at + overlap.len()], overlap);
    }
    sum.extend_from_slice(rest);
}

#[cfg(test)]
mod tests {
    use super::super::code::ALL_BYTES;
    use super::*;
    use crate::codec::Packet;

    fn body(extension: &[u8]) -> Vec<u8> {
        let mut zeroed = ZeroedExtensions::default();
        zeroed.insert(2, 0);
        zeroed.insert(7, 1);
        let packet = [&[0x90, 96][..], &[0; 10], extension, &[0xaa]].concat();
        let mut sum = Vec::new();
        packet.read(|bytes| {
            let rules = ParityRules::new(None, Carriage::Separate, Some(&zeroed));
            let protected = rules.protected(bytes, &Header::parse(bytes).unwrap());
            protected.add_to(&mut sum, 0, &ALL_BYTES);
        });
        sum
    }

    #[test]
    fn zeroing_keeps_ids_lengths_and_other_extensions() {
        assert_eq!(
            body(&[0xbe, 0xde, 0, 3, 0x21, 1, 2, 0, 0x30, 3, 0x72, 4, 5, 6, 0, 0]),
            [0xbe, 0xde, 0, 3, 0x21, 0, 0, 0, 0x30, 3, 0x72, 4, 0, 0, 0, 0, 0xaa]
        );
        assert_eq!(
            body(&[0x10, 0, 0, 2, 3, 1, 9, 0, 2, 2, 8, 8]),
            [0x10, 0, 0, 2, 3, 1, 9, 0, 2, 2, 0, 0, 0xaa]
        );
    }
}
