//! A packet's place in a source block (RFC 6681 sections 5 and 8.2.4).
//!
//! ```text
//! |   F (flow)    |          L (length)           | the packet | zeros to the end of a symbol
//! ```
//!
//! In schemes 5 and 6 the whole packet is stored, but L leaves out its 12-byte RTP header.

use super::parameters::ADU_HEADER;
use crate::codec::kernel::ALIGNMENT;
use crate::codec::matrix::Matrix;
use crate::codec::packet::Packet;
use crate::codec::rtp::FIXED_LENGTH;

pub struct Adu<'a, P> {
    /// Of its first symbol.
    pub esi: u32,
    pub flow: u8,
    pub packet: &'a P,
}

/// Visits each symbol of `size` bytes that holds some of a packet, with its ESI and a function that
/// copies it out. That fills a slice as far as the packet goes, and returns
/// how far that is.
#[inline(always)]
pub fn slice<P: Packet>(
    adu: &Adu<P>,
    (size, sequenced): (usize, bool),
    mut visit: impl FnMut(u32, &dyn Fn(&mut [u8]) -> usize),
) {
    adu.packet.read(|bytes| {
        let length = (bytes.len() - if sequenced { FIXED_LENGTH } else { 0 }) as u16;
        let (header, total) =
            ([adu.flow, (length >> 8) as u8, length as u8], ADU_HEADER + bytes.len());
        let (mut esi, mut start) = (adu.esi, 0);
        while start < total {
            visit(esi, &|symbol| {
                let used = size.min(total - start);
                let header = header.get(start..(start + used).min(ADU_HEADER)).unwrap_or_default();
                header.iter().zip(&mut *symbol).for_each(|(from, to)| *to = *from);
                bytes.copy_to(start.saturating_sub(ADU_HEADER), &mut symbol[header.len()..used]);
                used
            });
            (esi, start) = (esi + 1, start + size);
        }
    });
}

/// Adds multiples of packets' symbols to the rows of a matrix.
///
/// The kernels run fastest on two terms of whole, aligned vectors. A packet sits three bytes into
/// its symbol, and often in several pieces, so symbols pass through here in pairs, in the L1 cache.
#[derive(Default)]
pub struct Adder {
    symbols: Matrix,
    /// For each of the two, its factors and the bytes before its zeros.
    terms: [(Vec<u8>, usize); 2],
    /// The first waits for a second.
    waiting: bool,
}

impl Adder {
    pub fn reset(&mut self, size: usize) {
        self.symbols.reset(2, size);
        (self.terms[0].1, self.terms[1].1, self.waiting) = (0, 0, false);
    }

    /// `factors` appends a symbol's factor for each row.
    #[inline]
    pub fn add<P: Packet>(
        &mut self,
        adu: &Adu<P>,
        slicing: (usize, bool),
        rows: &mut Matrix,
        factors: impl Fn(u32, &mut Vec<u8>),
    ) {
        slice(adu, slicing, |esi, copy| {
            let turn = usize::from(self.waiting);
            let (symbol, (own, used)) = (self.symbols.row_mut(turn), &mut self.terms[turn]);
            let before = std::mem::replace(used, copy(symbol));
            if before > *used {
                symbol[*used..before].fill(0);
            }
            own.clear();
            factors(esi, own);
            self.waiting = !self.waiting;
            if !self.waiting {
                let length = self.terms[0].1.max(self.terms[1].1).next_multiple_of(ALIGNMENT);
                rows.mul_add_two(
                    [0, 1].map(|turn| (&self.terms[turn].0[..], &self.symbols.row(turn)[..length])),
                );
            }
        });
    }

    /// Completes the rows.
    pub fn finish(&mut self, rows: &mut Matrix) {
        if std::mem::take(&mut self.waiting) {
            let (factors, used) = &self.terms[0];
            rows.mul_add(0, factors, &self.symbols.row(0)[..used.next_multiple_of(ALIGNMENT)]);
        }
    }
}

/// The flow and the length of the packet that starts these symbols.
pub fn read_header(symbols: &[u8], sequenced: bool) -> Option<(u8, usize)> {
    let &[flow, high, low] = symbols.first_chunk()?;
    let length = usize::from(u16::from_be_bytes([high, low]));
    Some((flow, length + if sequenced { FIXED_LENGTH } else { 0 }))
}

/// The packet of `length` bytes in these symbols, if only zeros follow it.
pub fn extract(symbols: &[u8], length: usize) -> Option<Vec<u8>> {
    let (packet, padding) = symbols.get(ADU_HEADER..)?.split_at_checked(length)?;
    (padding.iter().fold(0, |any, byte| any | byte) == 0).then(|| packet.to_vec())
}
