//! What of a packet goes into the parity, and adding it there.

use std::ops::Range;

use super::{Carriage, Format};
use crate::codec::math::kernel::Kernel;
use crate::codec::packet::Bytes;
use crate::codec::rtp::{self, FIXED_LENGTH, Header, RecoveryFields};

/// Header extensions whose values count as zero, because libwebrtc fills them in after it has
/// computed the parity.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ZeroedExtensions(Vec<(u8, usize)>);

impl ZeroedExtensions {
    /// The first data byte that libwebrtc zeroes in the extension with this URI, if any.
    pub fn first_byte(uri: &str) -> Option<usize> {
        const WEBRTC: &str = "http://www.webrtc.org/experiments/rtp-hdrext/";
        let uri = uri.trim().to_ascii_lowercase();
        match uri.strip_prefix(WEBRTC).unwrap_or(&uri) {
            "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
            | "urn:ietf:params:rtp-hdrext:toffset"
            | "transport-wide-cc-02"
            | "abs-send-time" => Some(0),
            "video-timing" => Some(7),
            _ => None,
        }
    }

    /// Counts extension `id` as zero from its data byte `first` on.
    pub fn insert(&mut self, id: u8, first: usize) {
        if let Err(at) = self.0.binary_search_by_key(&id, |entry| entry.0) {
            self.0.insert(at, (id, first));
        }
    }

    /// Each id with its first zeroed byte.
    pub fn iter(&self) -> impl Iterator<Item = (u8, usize)> {
        self.0.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Visits the bytes to count as zero in a packet whose payload starts where `header` ends (RFC 8285).
    fn find(&self, header: &[u8], extension: usize, found: &mut dyn FnMut(Range<usize>)) {
        let two_byte = match [header[extension], header[extension + 1]] {
            [0xbe, 0xde] => false,
            [0x10, 0..=15] => true,
            _ => return,
        };
        let mut at = extension + 4;
        while let Some(&first) = header.get(at) {
            let (id, data, length) = match (two_byte, header.get(at + 1)) {
                _ if first == 0 => (0, at + 1, 0),
                (false, _) if first >> 4 != 15 => (first >> 4, at + 1, usize::from(first & 15) + 1),
                (true, Some(&length)) => (first, at + 2, length.into()),
                _ => return,
            };
            at = data + length;
            if let Some(&(_, from)) = self.0.iter().find(|entry| entry.0 == id)
                && from < length
                && at <= header.len()
            {
                found(data + from..at);
            }
        }
    }
}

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
}

/// A packet's part in a sum: its head, and its body of `head.length()` bytes.
pub struct ProtectedBytes<'a> {
    pub head: RecoveryFields,
    /// Padding may follow.
    body: Bytes<'a>,
    zeroed: Option<&'a ZeroedExtensions>,
}

impl<'a> ProtectedBytes<'a> {
    /// A packet whose body has been copied with [`Self::add_to`].
    pub fn from_copy(head: RecoveryFields, body: &'a [u8]) -> Self {
        Self { head, body: Bytes::one(body), zeroed: None }
    }

    /// Adds the body's bytes `range` to `sum` from `at` on.
    pub fn add_to(&self, sum: &mut Vec<u8>, at: usize, range: &Range<usize>) {
        let range = range.start..range.end.min(self.head.length().into());
        if range.is_empty() {
            return;
        }
        self.cancel_zeroed(sum, at, range.clone());
        self.body.for_each(range, move |offset, piece| add(sum, at + offset, piece));
    }
    fn cancel_zeroed(&self, sum: &mut Vec<u8>, at: usize, range: Range<usize>) {
        let flags = self.head.flags();
        let Some(zeroed) = self.zeroed.filter(|_| flags & rtp::EXTENSION != 0) else { return };
        let extension = rtp::csrc_length(flags);
        let Some(length) = rtp::extension_length(self.body, extension) else { return };
        let header = self.body.prefix(extension + length);
        // Added twice, they cancel out.
        zeroed.find(&header, extension, &mut |span| {
            let (from, to) = (span.start.max(range.start), span.end.min(range.end));
            if from < to {
                add(sum, at + from - range.start, &header[from..to]);
            }
        });
    }
}

/// Adds `bytes` to `sum` from `at` on. A sum that is too short counts as ending in zeros.
pub fn add(sum: &mut Vec<u8>, at: usize, bytes: &[u8]) {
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
            rules.protected(bytes, &Header::parse(bytes).unwrap()).add_to(&mut sum, 0, &ALL_BYTES);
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
