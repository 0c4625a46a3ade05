//! Source blocks that overlap, in schemes 5 and 6.
//!
//! Each repair packet names its own block: all packets in reach, one symbol each. Its encoding symbol
//! id moves on from the last, so that repair packets over nearly the same packets stay independent.

use smallvec::SmallVec;

use super::dispatch::EncodeContext;
use super::source_block::repair_packet;
use crate::codec::limits::RAPTOR_REACH;
use crate::codec::math::kernel::ALIGNMENT;
use crate::codec::packet::Packet;
use crate::codec::raptor::code::generator::{Row, Rows};
use crate::codec::raptor::code::symbols::Shape;
use crate::codec::raptor::code::{adu, selection};
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::raptor::payload_id::RepairId;
use crate::codec::raptor::{Fountain, Parameters};
use crate::codec::send::{Frame, MediaStamp, Rates, Reach, SlidingWindow, SourcePacket};

/// The ESIs that are used in turn: more than can be in reach at once, and few enough to stay cached.
const ESIS: u32 = 256;
/// The ESIs that are tried for one repair packet.
const TRIES: usize = 64;

#[derive(Default)]
pub struct SlidingBlocks {
    /// Each packet with its length.
    pub window: SlidingWindow<usize>,
    media: MediaStamp,
    turn: u32,
}

fn reach(parameters: &Parameters) -> Reach {
    Reach { packets: RAPTOR_REACH.min(parameters.kmax as usize), streams: 1 }
}

impl SlidingBlocks {
    /// Takes a packet of one symbol, which follows the last. Returns true if [`Self::close`] has to
    /// follow it.
    pub fn add<P: Packet>(
        &mut self,
        source: &SourcePacket<P>,
        rates: Rates,
        out: &mut EncodeContext<P>,
    ) -> bool {
        let (fixed, reach) = (&source.header.fixed, reach(&out.config.parameters));
        if self.window.prepare(fixed.id(), Frame::new(Some(fixed), source.arrival), reach, out.cx) {
            self.close(out);
        }
        self.media = fixed.into();
        let length = source.bytes.len();
        let padded = (ADU_HEADER + length).next_multiple_of(ALIGNMENT);
        let symbol = self.window.push(fixed.id(), length, padded, reach, out.cx);
        symbol[padded - ALIGNMENT..].fill(0);
        let (header, packet) = symbol.split_at_mut(ADU_HEADER);
        header.copy_from_slice(&adu::header(out.config.parameters.flow_id, length, true));
        source.bytes.copy_to(0, packet);
        self.window.earn(rates, reach)
    }

    /// Sends the repair packets that the fresh packets have earned.
    pub fn close<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        let Some(batch) = self.window.close(out.cx) else { return };
        let (parameters, packets) = (&out.config.parameters, &*batch.packets);
        let longest = packets.iter().map(|kept| kept.state).max().unwrap_or_default();
        let shape = Shape::new(parameters, packets.len() as u32, parameters.size_for(longest));

        let mut uncovered: Columns = (packets.len() - batch.fresh..packets.len()).collect();
        let chosen = shape.rows().and_then(|rows| {
            let pick = |_| pick_row(&shape, &rows, &mut self.turn, &mut uncovered);
            (0..batch.repair).map(pick).collect::<Option<SmallVec<[_; 8]>>>()
        });
        let Some(chosen) = chosen else {
            out.cx.stats.unprotected += batch.fresh as u64;
            return;
        };

        let accumulator = &mut out.dispatch.accumulator;
        accumulator.start_rows(&shape, chosen.iter().map(|(_, row)| row));
        let (first, count) = (packets.get(0).0.id, packets.len());
        accumulator.add_symbols((0..count).map(|at| packets.get(at).1));
        log_packet!(out.cx, "{} repair packets cover {count} packets from {first}", chosen.len());
        let write = |(row, &(esi, _)): (usize, &(u32, Row))| {
            let id = RepairId { block: first.seq, sbl: shape.sbl, esi };
            repair_packet(parameters, id, accumulator.symbols(), row..row + 1, shape.size)
        };
        let repair: SmallVec<[_; 8]> = chosen.iter().enumerate().map(write).collect();
        let departure = batch.departure(out.config.pacing, true, out.cx);
        out.send(repair.into_iter(), self.media, departure);
    }
}

type Columns = SmallVec<[usize; 16]>;

/// The next ESI whose row has all `uncovered` columns, or else the most of them. RaptorQ's rows have
/// nearly all columns, but plain Raptor's only half.
fn pick_row(
    shape: &Shape,
    rows: &Rows,
    turn: &mut u32,
    uncovered: &mut Columns,
) -> Option<(u32, Row)> {
    let mut best: Option<(usize, u32, Row)> = None;
    for _ in 0..TRIES {
        *turn = turn.wrapping_add(1);
        let esi = match shape.fountain {
            Fountain::RaptorQ => shape.k + *turn % ESIS,
            Fountain::Raptor => selection::candidate(shape.k, *turn % (8 * ESIS)),
        };
        let row = rows.row(esi)?;
        let left = uncovered.iter().filter(|&&column| row[column] == 0).count();
        if best.as_ref().is_none_or(|best| left < best.0) {
            best = Some((left, esi, row));
        }
        if left == 0 {
            break;
        }
    }
    let (_, esi, row) = best?;
    uncovered.retain(|column| row[*column] == 0);
    Some((esi, row))
}
