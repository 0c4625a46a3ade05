//! Made-up RTP streams.

use super::link::Rng;
use super::rig::Packet;

pub const MS: u64 = 1_000_000;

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

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}
