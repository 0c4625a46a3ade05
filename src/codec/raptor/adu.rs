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
use crate::codec::packet::{Packet, is_zero};
use crate::codec::rtp::FIXED_LENGTH;

pub struct Adu<'a, P> {
    /// Of its first symbol.
    pub esi: u32,
    pub flow: u8,
    pub packet: &'a P,
}

/// Cuts packets into symbols.
#[derive(Default)]
pub struct Slicer {
    /// One symbol. The kernels run fastest on aligned, whole vectors, and a packet sits three bytes
    /// into its symbol and often in several pieces, so it passes through here, in the L1 cache.
    symbol: Matrix,
}

impl Slicer {
    /// Visits each symbol of `size` bytes that holds some of the packet, with its ESI. Symbols end
    /// on a whole vector, which may be before or after `size`; the difference is zeros.
    #[inline]
    pub fn slice<P: Packet>(
        &mut self,
        adu: &Adu<P>,
        (size, sequenced): (usize, bool),
        mut visit: impl FnMut(u32, &[u8]),
    ) {
        if self.symbol.rows() == 0 || self.symbol.stride() < size {
            self.symbol.reset(1, size);
        }
        adu.packet.read(|bytes| {
            let length = (bytes.len() - if sequenced { FIXED_LENGTH } else { 0 }) as u16;
            let header = [adu.flow, (length >> 8) as u8, length as u8];
            let (total, symbol) = (ADU_HEADER + bytes.len(), self.symbol.row_mut(0));
            let (mut esi, mut start) = (adu.esi, 0);
            while start < total {
                let used = size.min(total - start);
                let symbol = &mut symbol[..used.next_multiple_of(ALIGNMENT)];
                let last_vector = symbol.len() - ALIGNMENT;
                symbol[last_vector..].fill(0);
                let header = header.get(start..(start + used).min(ADU_HEADER)).unwrap_or_default();
                header.iter().zip(&mut *symbol).for_each(|(from, to)| *to = *from);
                bytes.copy_to(start.saturating_sub(ADU_HEADER), &mut symbol[header.len()..used]);
                visit(esi, symbol);
                (esi, start) = (esi + 1, start + size);
            }
        });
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
    is_zero(padding).then(|| packet.to_vec())
}
