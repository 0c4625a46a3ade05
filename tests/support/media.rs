//! Made-up RTP streams.

use std::ops::Range;

use super::link::Rng;
use super::rig::Packet;

pub const MS: u64 = 1_000_000;

/// Header extensions: one that a sender knows from the start, and the two of [`STAMPED_CAPS`].
pub const MID: (u8, &[u8]) = (5, b"video-0");
pub const TRANSPORT_NUMBER: u8 = 3;
pub const NTP_TIME: u8 = 4;

/// They name two header extensions that may get their values after the encoder.
pub const STAMPED_CAPS: &str = "application/x-rtp, \
    extmap-3=(string)\"http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01\", \
    extmap-4=(string)\"urn:ietf:params:rtp-hdrext:ntp-64\"";

/// How `rtprtxreceive` marks a packet.
pub const RETRANSMITTED: gst::BufferFlags =
    gst::BufferFlags::from_bits_retain(gst_rtp::RTPBufferFlags::RETRANSMISSION.bits());

/// A sender whose fields can be changed between packets.
#[derive(Clone, Debug)]
pub struct Media {
    pub ssrc: u32,
    pub seq: u16,
    pub timestamp: u32,
    pub pt: u8,
    /// Of the next packet; `None` for no timestamps.
    pub time: Option<u64>,
    pub spacing: u64,
    /// The packets in a frame.
    pub frame: usize,
    /// The least and the most payload bytes.
    pub sizes: (usize, usize),
    /// Give packets CSRCs, extensions and padding at random.
    pub ornate: bool,
    pub rng: Rng,
    in_frame: usize,
}

impl Media {
    pub fn new(seed: u64) -> Self {
        Self {
            ssrc: 0x1122_3344,
            seq: 1000,
            timestamp: 90_000,
            pt: 96,
            time: Some(0),
            spacing: MS,
            frame: 5,
            sizes: (20, 200),
            ornate: false,
            rng: Rng(seed),
            in_frame: 0,
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// Lets time pass.
    pub fn pause(&mut self, nanos: u64) {
        self.time = self.time.map(|time| time + nanos);
    }

    pub fn packet(&mut self) -> Packet {
        let size = self.sizes.0 + self.rng.below(self.sizes.1 - self.sizes.0 + 1);
        self.in_frame += 1;
        let marker = self.in_frame >= self.frame;
        let payload = self.rng.bytes(size);
        let mut bytes = rtp(self.ssrc, self.seq, self.timestamp, (self.pt, marker), &payload);
        if self.ornate {
            self.adorn(&mut bytes);
        }
        let packet = Packet::new(bytes, self.time);
        self.seq = self.seq.wrapping_add(1);
        self.pause(self.spacing);
        if marker {
            (self.in_frame, self.timestamp) = (0, self.timestamp.wrapping_add(3000));
        }
        packet
    }

    pub fn take(&mut self, count: usize) -> Vec<Packet> {
        (0..count).map(|_| self.packet()).collect()
    }

    fn adorn(&mut self, bytes: &mut Vec<u8>) {
        let (csrcs, [a, b, c]) = (self.rng.below(3), [(); 3].map(|()| self.rng.next() as u8));
        let extension: &[u8] = match self.rng.below(3) {
            0 => &[],
            1 => &[0xbe, 0xde, 0, 1, 0x52, a, b, c],
            _ => &[0x10, 0, 0, 2, 9, 5, a, b, c, a, b, 0],
        };
        bytes[0] |= csrcs as u8 | if extension.is_empty() { 0 } else { 0x10 };
        bytes.splice(12..12, [&self.rng.bytes(4 * csrcs), extension].concat());
        if self.rng.chance(0.3) {
            let padding = 1 + self.rng.below(7);
            bytes[0] |= 0x20;
            bytes.extend((1..=padding).map(|at| if at == padding { padding as u8 } else { 0 }));
        }
    }
}

pub fn rtp(
    ssrc: u32,
    seq: u16,
    timestamp: u32,
    (pt, marker): (u8, bool),
    payload: &[u8],
) -> Vec<u8> {
    let start = [0x80, u8::from(marker) << 7 | pt];
    [&start[..], &seq.to_be_bytes(), &timestamp.to_be_bytes(), &ssrc.to_be_bytes(), payload]
        .concat()
}

/// Gives a packet that has none these one-byte header extensions, each an id and a value.
pub fn extend(packet: &mut Packet, extensions: &[(u8, &[u8])]) {
    let element =
        |&(id, value): &(u8, &[u8])| [&[id << 4 | (value.len() as u8 - 1)], value].concat();
    let mut elements: Vec<_> = extensions.iter().flat_map(element).collect();
    elements.resize(elements.len().next_multiple_of(4), 0);
    packet.bytes[0] |= 0x10;
    let start = [0xbe, 0xde, 0, (elements.len() / 4) as u8];
    packet.bytes.splice(12..12, start.into_iter().chain(elements));
}

/// Where a packet with no CSRC has the value of a one-byte header extension.
pub fn extension(packet: &Packet, id: u8) -> Option<Range<usize>> {
    let bytes = &packet.bytes;
    let (mut at, end) =
        (16, 16 + 4 * usize::from(*bytes.get(15).filter(|_| bytes[0] & 0x10 != 0)?));
    while at < end && bytes[at] != 0 {
        let value = at + 1..at + 2 + usize::from(bytes[at] & 15);
        if bytes[at] >> 4 == id {
            return Some(value);
        }
        at = value.end;
    }
    None
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}
