//! RTP header extensions (RFC 8285), some of which get their values only after the encoder.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use crate::codec::packet::{Bytes, Packet};
use crate::codec::rtp::{self, FIXED_LENGTH, FixedHeader};

/// The length of a 64-bit NTP time, which `rtpsession` fills in (RFC 6051).
pub const NTP_LENGTH: usize = 8;
pub const NTP_URI: &str = "urn:ietf:params:rtp-hdrext:ntp-64";

/// One extension of a packet.
pub struct Element {
    pub id: u8,
    /// Where its id is, and its value.
    start: usize,
    pub value: Range<usize>,
}

pub type Elements = SmallVec<[Element; 4]>;

/// The extensions in the bytes after a fixed header whose first byte is `flags`.
pub fn in_body(flags: u8, body: Bytes) -> Elements {
    let (mut elements, start) = (Elements::new(), rtp::csrc_length(flags));
    let length =
        (flags & rtp::EXTENSION != 0).then(|| rtp::extension_length(body, start)).flatten();
    let Some(header) = length.map(|length| body.prefix(start + length)) else { return elements };
    let two_byte = match [header[start], header[start + 1]] {
        [0xbe, 0xde] => false,
        [0x10, 0..=15] => true,
        _ => return elements,
    };
    let mut at = start + 4;
    while let Some(&first) = header.get(at) {
        let (id, value, length) = match (two_byte, header.get(at + 1)) {
            _ if first == 0 => (0, at + 1, 0),
            (false, _) if first >> 4 != 15 => (first >> 4, at + 1, usize::from(first & 15) + 1),
            (true, Some(&length)) => (first, at + 2, length.into()),
            _ => break,
        };
        if id != 0 && value + length <= header.len() {
            elements.push(Element { id, start: at, value: value..value + length });
        }
        at = value + length;
    }
    elements
}

/// The extensions of a packet, at their places in it.
pub fn in_packet(packet: Bytes) -> Elements {
    let Some(fixed) = FixedHeader::parse(packet).filter(|fixed| !fixed.is_rtcp()) else {
        return Elements::new();
    };
    let mut elements = in_body(fixed.flags, packet.skip(FIXED_LENGTH));
    for Element { start, value, .. } in &mut elements {
        (*start, *value) =
            (*start + FIXED_LENGTH, value.start + FIXED_LENGTH..value.end + FIXED_LENGTH);
    }
    elements
}

/// Turns each extension that `is_late` and says NTP time 0 into padding. A receiver would believe it.
pub fn drop_unset_times(packet: &mut impl Packet, is_late: impl Fn(u8) -> bool) {
    let unset = packet.read(|bytes| {
        let mut elements = in_packet(bytes);
        elements.retain(|element| {
            let is_time = element.value.len() == NTP_LENGTH && is_late(element.id);
            is_time && bytes.array(element.value.start) == Some([0; NTP_LENGTH])
        });
        elements
    });
    for Element { start, value, .. } in unset {
        packet.overwrite(start, &[0; 2][..value.start - start]);
    }
}

/// Header extensions whose values count as zero, because they are filled in after the encoder.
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

    pub fn remove(&mut self, id: u8) {
        self.0.retain(|entry| entry.0 != id);
    }

    pub fn first_of(&self, id: u8) -> Option<usize> {
        self.0.iter().find(|entry| entry.0 == id).map(|entry| entry.1)
    }

    /// The bytes of an extension that count as zero.
    pub fn part_of(&self, element: &Element) -> Option<Range<usize>> {
        Some(element.value.start + self.first_of(element.id)?..element.value.end)
            .filter(|part| !part.is_empty())
    }

    /// The packet as it counts.
    pub fn apply<'a>(&self, packet: &'a [u8]) -> Cow<'a, [u8]> {
        let mut counted = Cow::Borrowed(packet);
        if !self.is_empty() {
            for part in
                in_packet(Bytes::one(packet)).iter().filter_map(|element| self.part_of(element))
            {
                counted.to_mut()[part].fill(0);
            }
        }
        counted
    }
}

/// What a decoder is told about extensions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExtensionConfig {
    pub zeroed: ZeroedExtensions,
    /// Those that are known to be filled in late by some senders. `None` if `zeroed` is the whole
    /// truth, and there is nothing to learn.
    pub suspects: Option<ZeroedExtensions>,
}
