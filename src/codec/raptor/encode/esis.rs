//! Which repair symbols a block gets. An encoding symbol id (ESI) names a row of coefficients.

use super::block::SourceBlock;
use crate::codec::raptor::code::selection;
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::{Fountain, Parameters};

/// The ESIs that are used in turn: more than can be in reach at once, and few enough to stay cached.
const ESIS: u32 = 256;
/// The ESIs that are tried for one repair packet.
const TRIES: usize = 64;

/// The ESI of each symbol in `packets` repair packets, for a block that overlaps no other.
pub fn of_block(parameters: &Parameters, block: &SourceBlock, packets: usize) -> Vec<u32> {
    let SourceBlock { shape, per_packet, .. } = *block;
    let picks = shape.fountain == Fountain::Raptor
        && per_packet == 1
        && selection::applies(shape.sbl, packets);
    if let Some(rows) = picks.then(|| shape.rows()).flatten() {
        return rows.select(shape.sbl, packets).to_vec();
    }
    let packets = packets.min(((parameters.esi_limit() - shape.k) / per_packet) as usize);
    (shape.k..).take(packets * per_packet as usize).collect()
}

/// ESIs that move on from one repair packet to the next, so that those over nearly the same packets
/// stay independent.
#[derive(Default)]
pub struct Rotation(u32);

impl Rotation {
    /// The next `count` ESIs. Each is the first whose row has all columns that are still `uncovered`,
    /// or else the one with the most of them. RaptorQ's rows have nearly all, but plain Raptor's half.
    pub fn pick(
        &mut self,
        shape: &Shape,
        mut uncovered: Vec<usize>,
        count: usize,
    ) -> Option<Vec<u32>> {
        let rows = shape.rows()?;
        let pick = |_| {
            let mut best: Option<(u32, Vec<usize>)> = None;
            for _ in 0..TRIES {
                self.0 = self.0.wrapping_add(1);
                let esi = match shape.fountain {
                    Fountain::RaptorQ => shape.k + self.0 % ESIS,
                    Fountain::Raptor => selection::candidate(shape.k, self.0 % (8 * ESIS)),
                };
                let row = rows.row(esi)?;
                let left: Vec<_> = uncovered.iter().copied().filter(|&at| row[at] == 0).collect();
                best.take_if(|best| left.len() < best.1.len());
                if best.get_or_insert((esi, left)).1.is_empty() {
                    break;
                }
            }
            let esi;
            (esi, uncovered) = best?;
            Some(esi)
        };
        (0..count).map(pick).collect()
    }
}
