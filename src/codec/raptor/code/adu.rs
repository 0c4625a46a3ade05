//! A packet's place in a source block (RFC 6681 sections 5 and 8.2.4).
//!
//! ```text
//! |   F (flow)    |          L (length)           | the packet | zeros to the end of a symbol
//! ```
//!
//! In schemes 5 and 6 the whole packet is stored, but L leaves out its 12-byte RTP header.

use super::symbols::Shape;
use crate::codec::math::gf256;
use crate::codec::math::kernel::ALIGNMENT;
use crate::codec::math::matrix::Matrix;
use crate::codec::packet::is_zero;
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::rtp::FIXED_LENGTH;

/// Where a packet lies in its block, and whose it is.
#[derive(Clone, Copy)]
pub struct AduPlace {
    /// The encoding symbol id of its first symbol: its place in the block, counted in symbols.
    pub esi: u32,
    pub flow: u8,
}

/// An application data unit, which is RFC 6681's word for a packet that is protected.
#[derive(Clone, Copy)]
pub struct Adu<'a> {
    pub place: AduPlace,
    pub packet: &'a [u8],
}

/// The symbols that are summed in one pass over the repair symbols, which may not fit the L1 cache.
pub const BATCH: usize = 8;

/// Cuts packets into symbols, and hands those on in batches.
#[derive(Default)]
pub struct Slicer {
    /// The kernels run fastest on aligned, whole vectors, and a packet sits three bytes into its
    /// symbol, so it passes through here.
    symbols: Matrix,
    /// The ESI and the length of the first `count` of them.
    cuts: [(u32, usize); BATCH],
    count: usize,
    size: usize,
    sequenced: bool,
}

impl Slicer {
    /// Starts on the symbols of a block.
    pub fn start(&mut self, shape: &Shape) {
        let Shape { size, sequenced, .. } = *shape;
        if self.symbols.rows() == 0 || self.symbols.stride() < size {
            self.symbols.reset(BATCH, size);
        }
        (self.count, self.size, self.sequenced) = (0, size, sequenced);
    }

    /// Cuts the symbols that hold some of the packet, from its place on. Each full batch goes to `visit`.
    pub fn slice(&mut self, adu: Adu, mut visit: impl FnMut(&Self)) {
        let Adu { place: AduPlace { esi, flow }, packet } = adu;
        let header = header(flow, packet.len(), self.sequenced);
        let (total, mut esi, mut start) = (ADU_HEADER + packet.len(), esi, 0);
        while start < total {
            let used = self.size.min(total - start);
            let symbol = &mut self.symbols.row_mut(self.count)[..used.next_multiple_of(ALIGNMENT)];
            let last_vector = symbol.len() - ALIGNMENT;
            symbol[last_vector..].fill(0);
            let header = header.get(start..(start + used).min(ADU_HEADER)).unwrap_or_default();
            header.iter().zip(&mut *symbol).for_each(|(from, to)| *to = *from);
            let part = &packet[start.saturating_sub(ADU_HEADER)..][..used - header.len()];
            symbol[header.len()..used].copy_from_slice(part);
            self.cuts[self.count] = (esi, symbol.len());
            self.count += 1;
            if self.count == BATCH {
                self.flush(&mut visit);
            }
            (esi, start) = (esi + 1, start + self.size);
        }
    }

    /// Gives `visit` the batch that has been begun, if any.
    pub fn flush(&mut self, visit: impl FnOnce(&Self)) {
        if self.count > 0 {
            visit(self);
            self.count = 0;
        }
    }

    /// Each symbol of the batch with its ESI. Symbols end on a whole vector, which may be before or
    /// after their size; the difference is zeros.
    pub fn symbols(&self) -> impl ExactSizeIterator<Item = (u32, &[u8])> {
        let cuts = self.cuts[..self.count].iter().enumerate();
        cuts.map(|(row, &(esi, length))| (esi, &self.symbols.row(row)[..length]))
    }
}

/// F and L for a packet of `length` bytes.
pub fn header(flow: u8, length: usize, sequenced: bool) -> [u8; ADU_HEADER] {
    let [high, low] = ((length - if sequenced { FIXED_LENGTH } else { 0 }) as u16).to_be_bytes();
    [flow, high, low]
}

/// Adds `factor` times an RTP packet of one symbol to `symbol`, as far as that reaches. F has a column of
/// its own there, so it does not matter what it was.
pub fn add_product(symbol: &mut [u8], factor: u8, packet: &[u8]) {
    let Some((start, rest)) = symbol.split_at_mut_checked(ADU_HEADER) else { return };
    let header = header(0, packet.len(), true);
    start.iter_mut().zip(header).for_each(|(to, from)| *to ^= gf256::product(factor, from));
    gf256::add_product(rest, factor, &packet[..packet.len().min(rest.len())]);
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
