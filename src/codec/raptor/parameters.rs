//! What both ends of a Raptor flow have to agree on, and what RFC 6681 allows of it.

use super::Fountain;
use crate::codec::limits;

/// The block sizes of schemes 3 and 5 (RFC 6681 section 7.4).
const RAPTOR_SIZES: [u32; 15] =
    [101, 120, 148, 164, 212, 237, 297, 371, 450, 560, 680, 842, 1031, 1139, 1281];

/// The F and L fields in front of each packet in a block.
pub const ADU_HEADER: usize = 3;

/// The most that the RTP header and the payload ID add to a repair packet.
const REPAIR_HEADERS: usize = 19;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadId {
    A,
    B,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    /// 1 to 6.
    pub scheme: u8,
    /// T. With 0, each packet is one symbol, as long as the block's longest.
    pub symbol_size: usize,
    /// MSBL.
    pub kmax: u32,
    pub payload_id: PayloadId,
    /// F in schemes 5 and 6: the id of the source flow.
    pub flow_id: u8,
    /// Repair packets have an RTP header (RFC 6682).
    pub repair_rtp: bool,
    /// Blocks are not padded to MSBL whatever the scheme, as with `raptorqenc` and `raptorqdec`.
    pub unpadded: bool,
}

impl Parameters {
    /// The scheme with this crate's defaults.
    pub fn new(scheme: u8) -> Self {
        Self {
            scheme,
            symbol_size: 1408,
            kmax: if scheme.is_multiple_of(2) { 1002 } else { 1281 },
            payload_id: PayloadId::A,
            flow_id: 0,
            repair_rtp: true,
            unpadded: false,
        }
    }

    /// The FEC-Scheme-Specific Information of RFC 6681 figure 1. Format A leaves the last octet out.
    pub fn fssi(&self) -> Vec<u8> {
        let format_b = (self.payload_id == PayloadId::B).then_some(0x80);
        [self.symbol_size as u16, self.kmax as u16]
            .into_iter()
            .flat_map(u16::to_be_bytes)
            .chain(format_b)
            .collect()
    }

    /// T, MSBL and the payload ID format in those octets.
    pub fn read_fssi(octets: &[u8]) -> Option<(u16, u16, PayloadId)> {
        let (&[a, b, c, d], rest) =
            octets.split_first_chunk().filter(|(_, rest)| rest.len() <= 1)?;
        let payload_id = if rest.first().is_some_and(|last| last & 0x80 != 0) {
            PayloadId::B
        } else {
            PayloadId::A
        };
        Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]), payload_id))
    }

    pub fn fountain(&self) -> Fountain {
        if self.scheme.is_multiple_of(2) { Fountain::RaptorQ } else { Fountain::Raptor }
    }

    /// Source packets are RTP, stay as they are, and are found by their sequence numbers.
    pub fn is_sequenced(&self) -> bool {
        self.scheme >= 5
    }

    pub fn is_padded(&self) -> bool {
        self.scheme >= 3 && !self.unpadded
    }

    /// The symbols given to the code for a block of `sbl`, which is also the first repair ESI.
    pub(super) fn k(&self, sbl: u32) -> u32 {
        if self.is_padded() { self.kmax } else { sbl.max(self.fountain().min_k()) }
    }

    /// The allowed MSBL nearest to `kmax`.
    pub fn nearest_kmax(&self, kmax: u32) -> u32 {
        let kmax = kmax.clamp(self.fountain().min_k(), self.fountain().max_k());
        if !self.is_padded() {
            return kmax;
        }
        let above = self.kmax_from(kmax);
        let below = (1..kmax).rev().find(|&k| self.kmax_from(k) == Some(k));
        let nearest = [above, below].into_iter().flatten().min_by_key(|k| k.abs_diff(kmax));
        nearest.unwrap_or(kmax)
    }

    /// The least MSBL that the padded schemes allow from `k` up.
    pub fn kmax_from(&self, k: u32) -> Option<u32> {
        match self.fountain() {
            Fountain::Raptor => RAPTOR_SIZES.into_iter().find(|&size| size >= k),
            code => (k <= code.max_k()).then(|| raptorq::extended_source_block_symbols(k)),
        }
    }

    /// The symbols that a packet of `length` bytes takes.
    pub(super) fn symbols(&self, length: usize) -> u32 {
        match self.symbol_size {
            0 => 1,
            size if length + ADU_HEADER <= size => 1,
            size => (length + ADU_HEADER).div_ceil(size) as u32,
        }
    }

    /// T in a block whose longest packet has `longest` bytes.
    pub(super) fn size_for(&self, longest: usize) -> usize {
        if self.symbol_size == 0 { longest + ADU_HEADER } else { self.symbol_size }
    }

    /// Whether there can be a block of `sbl` symbols of `size` bytes.
    pub fn holds(&self, sbl: u32, size: usize) -> bool {
        (1..=self.kmax).contains(&sbl) && self.k(sbl) as usize * size <= limits::BLOCK_BYTES
    }

    /// Whether a block and a repair packet have room for a packet of `length` bytes.
    pub(super) fn can_protect(&self, length: usize) -> bool {
        let (symbols, size) = (self.symbols(length), self.size_for(length));
        self.holds(symbols, size) && symbols as usize * size + REPAIR_HEADERS <= limits::DATAGRAM
    }

    /// One more than the highest ESI.
    pub(super) fn esi_limit(&self) -> u32 {
        if self.payload_id == PayloadId::A { 1 << 16 } else { 1 << 24 }
    }
}

#[test]
fn nearest_allowed_sizes() {
    let nearest = |scheme, kmax| Parameters::new(scheme).nearest_kmax(kmax);
    assert_eq!(
        [nearest(6, 25), nearest(6, 27), nearest(6, 1002), nearest(4, 60_000)],
        [26, 26, 1002, 56_403]
    );
    assert_eq!([nearest(5, 25), nearest(3, 130), nearest(5, 8192)], [101, 120, 1281]);
    assert_eq!([nearest(1, 9000), nearest(1, 2), nearest(2, 25)], [8192, 4, 25]);
}
