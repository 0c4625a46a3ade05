//! Writes packets as a capture. The layers are laid out here, apart from the crates that read them.

use std::io::Write;

use super::Packet;

pub const PORT: u16 = 5004;

/// The seconds since 1970 at which a capture starts.
const START: u64 = 1_700_000_000;

/// How a packet appears in a capture.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// 1 for Ethernet, 0 for BSD's loopback, 101 for bare IP, 113 and 276 for Linux's `any`.
    pub link: u32,
    pub vlans: usize,
    pub ipv6: bool,
    /// The most bytes in a fragment, a multiple of 8.
    pub fragment: usize,
    /// How often each frame is seen.
    pub copies: usize,
}

pub const PLAIN: Framing = Framing { link: 1, vlans: 0, ipv6: false, fragment: 65_528, copies: 1 };

/// Each pad has a port of its own, as in SMPTE 2022-1.
pub fn port(pad: &str) -> u16 {
    PORT + 2 * ["", "fec_0", "fec_1", "_1"].iter().position(|&known| known == pad).unwrap() as u16
}

pub struct Writer<W> {
    file: W,
    framing: Framing,
    id: u16,
    /// Of the latest packet, since a capture's times do not step back.
    time: u64,
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

impl<W: Write> Writer<W> {
    pub fn new(mut file: W, framing: Framing) -> Self {
        let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, framing.link];
        file.write_all(&header.map(u32::to_le_bytes).concat()).unwrap();
        Self { file, framing, id: 0, time: 0 }
    }

    pub fn packet(&mut self, packet: &Packet) {
        self.datagram(port(packet.pad), packet.time.unwrap_or_default(), &packet.bytes);
    }

    pub fn datagram(&mut self, port: u16, time: u64, payload: &[u8]) {
        let udp = [&words(&[4000, port, 8 + payload.len() as u16, 0]), payload].concat();
        (self.id, self.time) = (self.id.wrapping_add(1), self.time.max(time));
        let size = self.framing.fragment;
        // The last fragment comes first, as it may.
        for (at, part) in udp.chunks(size).enumerate().rev() {
            let frame = [&self.link(), &self.ip(at * size, part.len(), udp.len()), part].concat();
            let (seconds, micros) =
                (START + self.time / 1_000_000_000, self.time / 1000 % 1_000_000);
            let record = [seconds, micros, frame.len() as u64, frame.len() as u64];
            for _ in 0..self.framing.copies {
                self.file
                    .write_all(&record.map(|field| (field as u32).to_le_bytes()).concat())
                    .unwrap();
                self.file.write_all(&frame).unwrap();
            }
        }
    }

    fn link(&self) -> Vec<u8> {
        let Framing { link, vlans, ipv6, .. } = self.framing;
        let mut types = [0x8100, 7].repeat(vlans);
        types.push(if ipv6 { 0x86dd } else { 0x0800 });
        match link {
            0 => vec![if ipv6 { 30 } else { 2 }, 0, 0, 0],
            1 => [vec![0; 12], words(&types)].concat(),
            113 => [words(&[0, 772, 6, 0, 0, 0, 0]), words(&types)].concat(),
            276 => words(&[types[0], 0, 0, 1, 772, 6, 0, 0, 0, 0]),
            _ => Vec::new(),
        }
    }

    /// From and to loopback, for `length` bytes at `offset` of `whole`.
    fn ip(&self, offset: usize, length: usize, whole: usize) -> Vec<u8> {
        let (more, is_fragment) = (u16::from(offset + length < whole), length < whole);
        let (offset, length, host) = (offset as u16, length as u16, [0, 0, 0, 0, 0, 0, 0, 1]);
        words(&match (self.framing.ipv6, is_fragment) {
            (false, _) => {
                vec![
                    0x4500,
                    20 + length,
                    self.id,
                    (more << 13) | (offset / 8),
                    0x4011,
                    0,
                    0x7f00,
                    1,
                    0x7f00,
                    1,
                ]
            }
            (true, false) => [&[0x6000, 0, length, 0x1140][..], &host, &host].concat(),
            (true, true) => {
                let fragment = [0x1100, offset | more, 0, self.id];
                [&[0x6000, 0, 8 + length, 0x2c40][..], &host, &host, &fragment].concat()
            }
        })
    }
}

pub fn of(packets: &[Packet], framing: Framing) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, framing);
    packets.iter().for_each(|packet| writer.packet(packet));
    file
}
