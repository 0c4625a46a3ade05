//! The two crates behind one face. Nothing else calls them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use raptorq::{EncodingPacket, ObjectTransmissionInformation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fountain {
    Raptor,
    RaptorQ,
}

/// A block's intermediate symbols, from which any encoding symbol follows.
pub enum Encoder {
    Raptor(raptor_code::SourceBlockEncoder),
    RaptorQ(raptorq::SourceBlockEncoder, u32),
}

/// The steps that RaptorQ takes for any block of one size.
pub type Plan = raptorq::SourceBlockEncodingPlan;

fn information(length: usize, size: usize) -> ObjectTransmissionInformation {
    ObjectTransmissionInformation::new(length as u64, size as u16, 1, 1, 1)
}

/// Callers keep to the crates' preconditions. Still, a fault of theirs must cost only one block.
fn guarded<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok().flatten()
}

impl Fountain {
    /// RFC 5053 is not defined below 4, so both ends pad smaller blocks to that.
    pub fn min_k(self) -> u32 {
        if self == Self::Raptor { 4 } else { 1 }
    }

    pub fn max_k(self) -> u32 {
        if self == Self::Raptor { 8192 } else { 56_403 }
    }

    /// The size that the code pads `k` to by itself. Its repair symbols are the same as for a block
    /// that was padded to that, with ESIs lower by the difference.
    pub fn padded(self, k: u32) -> u32 {
        if self == Self::Raptor { k } else { raptorq::extended_source_block_symbols(k) }
    }

    pub fn plan(self, k: u32) -> Option<Plan> {
        guarded(|| (self == Self::RaptorQ).then(|| Plan::generate(k as u16)))
    }

    /// `block` is K symbols of `size` bytes; `plan` is this code's for K.
    pub fn encoder(self, block: &[u8], size: usize, plan: Option<&Plan>) -> Option<Encoder> {
        let k = block.len() / size;
        guarded(|| match self {
            Self::Raptor => {
                raptor_code::SourceBlockEncoder::new(block, k).ok().map(Encoder::Raptor)
            }
            Self::RaptorQ => {
                let information = information(block.len(), size);
                let encoder =
                    raptorq::SourceBlockEncoder::with_encoding_plan(0, &information, block, plan?);
                Some(Encoder::RaptorQ(encoder, k as u32))
            }
        })
    }

    /// The whole block of `k` symbols, if `symbols`, each with its ESI, determine it.
    pub fn decode(self, k: u32, size: usize, symbols: Vec<(u32, Vec<u8>)>) -> Option<Vec<u8>> {
        let length = k as usize * size;
        guarded(|| match self {
            Self::Raptor => {
                let mut decoder = raptor_code::SourceBlockDecoder::new(k as usize);
                symbols.iter().for_each(|(esi, symbol)| decoder.push_encoding_symbol(symbol, *esi));
                decoder.decode(length)
            }
            Self::RaptorQ => {
                let packet =
                    |(esi, symbol)| EncodingPacket::new(raptorq::PayloadId::new(0, esi), symbol);
                raptorq::SourceBlockDecoder::new(0, &information(length, size), length as u64)
                    .decode(symbols.into_iter().map(packet))
            }
        })
    }
}

impl Encoder {
    /// The repair symbol `esi`, which is at least K. It may lack zeros at its end.
    pub fn symbol(&mut self, esi: u32) -> Option<Vec<u8>> {
        guarded(|| match self {
            Self::Raptor(encoder) => Some(encoder.fountain(esi)),
            Self::RaptorQ(encoder, k) => Some(encoder.repair_packets(esi - *k, 1).pop()?.split().1),
        })
    }
}
