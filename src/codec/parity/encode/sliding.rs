//! Parity packets that reach back over earlier frames.
//!
//! Among the repair packets that first follow it, a packet joins those that a plain block would give
//! it. Then it draws which of the later ones it will join, should they come while it is in reach.

use std::ops::Range;

use smallvec::SmallVec;

use super::design::{Design, FirstRows, Twins};
use super::groups::{Member, Sum};
use super::packetizer::{RepairPacketizer, Submission};
use crate::codec::packet::Packet;
use crate::codec::parity::Carriage;
use crate::codec::parity::code::GroupKind;
use crate::codec::parity::wire::{Outgoing, Signalling};
use crate::codec::send::{Batch, Departure, EncodeContext, mix};

/// A set of repair packets: bit `i` is the `i`th from now.
type Rows = u128;

/// The furthest that a packet plans ahead for a decoder that peels. libwebrtc keeps 48 repair packets.
const MAX_TO_COME: usize = 40;

#[derive(Default)]
pub struct SlidingParity {
    /// For each packet of the latest batch, the later rows that it joins.
    later: Vec<Rows>,
    /// The batches so far, which seeds the draws.
    batches: u64,
}

impl SlidingParity {
    pub fn encode<P: Packet>(
        &mut self,
        batch: Batch,
        packetizer: &mut RepairPacketizer,
        out: &mut EncodeContext<P>,
    ) {
        self.batches += 1;
        let config = packetizer.config.clone();
        let design = Design::for_config(&config);
        let first = FirstRows::new(design, batch.fresh, batch.repair);
        let older = batch.packets.len() - batch.fresh;
        // If the stream goes on as it was, about so many later repair packets will reach a fresh packet.
        let waited =
            if batch.packets.len() + 10 > config.format.reach() { 0 } else { batch.fresh / 2 };
        let to_come = ((older + waited) * batch.repair + batch.fresh / 2) / batch.fresh;
        let to_come = batch.repair..batch.repair + to_come.clamp(1, MAX_TO_COME);
        let mut plans = SmallVec::<[Rows; 128]>::new();

        self.later.drain(..self.later.len() - older);
        self.later.resize(batch.packets.len(), 0);
        let mut sums: Vec<_> = (0..batch.repair).map(|_| Sum::masked()).collect();
        for ((at, kept), later) in batch.packets.enumerate().zip(&mut self.later) {
            let mut rows = *later & !(Rows::MAX << batch.repair);
            *later >>= batch.repair;
            if let Some(offset) = at.checked_sub(older) {
                rows = first.rows(offset);
                *later = match design {
                    Design::Cyclic => {
                        half_of_the_rows(self.batches, first.twins(offset), rows.is_power_of_two())
                    }
                    Design::Interleaved => {
                        few_rows(mix(self.batches << 8 | at as u64), rows, &to_come, &plans)
                            >> batch.repair
                    }
                };
            }
            if design == Design::Interleaved {
                plans.extend(Some(rows | *later << batch.repair).filter(|p| p.count_ones() > 1));
            }
            let Some(protected) = config.rules().of_copy(&kept.bytes) else { continue };
            let mut member =
                Member { protected: &protected, id: kept.fixed.id(), covered: at < older };
            while rows != 0 {
                sums[rows.trailing_zeros() as usize].add(&mut member);
                rows &= rows - 1;
            }
        }

        // libwebrtc keeps too few packets for repair that waits for the end of a long frame.
        let can_wait = design == Design::Cyclic && config.carriage == Carriage::Separate;
        let departure = match batch.departure {
            Departure::AfterFrame(_) if !can_wait => Departure::Now,
            departure => departure,
        };
        for sum in &sums {
            let (kind, signalling) = (GroupKind::Mask, Signalling::Mask);
            let parity = Outgoing { head: sum.head, kind, signalling, levels: &[sum.as_level()] };
            packetizer.submit(&parity, Submission { protects: sum.protects, departure }, out);
        }
    }
}

/// For a decoder that eliminates: about half of the later rows.
///
/// Each later row splits the `twins` that are still alike into halves. A repair packet is itself a twin
/// of the packets that joined it `alone`, and joins no later row.
fn half_of_the_rows(batch: u64, twins: Twins, alone: bool) -> Rows {
    /// Enough to tell all the packets of a batch apart.
    const SPLITS: usize = 7;
    let (seed, rank) = (mix(batch << 8 | twins.class as u64), twins.rank + usize::from(alone));
    let own = mix(seed ^ mix(rank as u64));
    let mut rows = (Rows::from(own) << 64 | Rows::from(mix(own))) << SPLITS;
    for row in 0..SPLITS {
        let so_far = rank & ((1 << row) - 1);
        let side =
            if alone && so_far == 0 { 0 } else { mix(seed ^ (1 << row | so_far as u64)) & 1 };
        rows |= Rows::from(side ^ (rank >> row & 1) as u64) << row;
    }
    rows
}

/// For a decoder that only peels, and needs rows with few members: the `first` rows, and two or
/// seldom one of those `to_come`. Of a few draws, it takes the one least like other packets' `plans`,
/// since two lost packets that share two rows block both.
fn few_rows(seed: u64, first: Rows, to_come: &Range<usize>, plans: &[Rows]) -> Rows {
    const DRAWS: u64 = 4;
    /// What counts as so many shared pairs of rows: an equal plan, and a plan with only two rows.
    const EQUAL: u32 = 8;
    const WEAK: u32 = 4;
    let draw = |number: u64| {
        let bits = mix(seed ^ number << 32);
        let row =
            |bits: u64| -> Rows { 1 << (to_come.start + bits as u32 as usize % to_come.len()) };
        first | row(bits) | row(bits >> 32)
    };
    let likeness = |plan: &Rows| {
        let alike = |other: &Rows| {
            (plan & other).count_ones().saturating_sub(1) + EQUAL * u32::from(plan == other)
        };
        plans.iter().map(alike).sum::<u32>() + WEAK * u32::from(plan.count_ones() == 2)
    };
    (0..DRAWS).map(draw).min_by_key(likeness).unwrap_or(first)
}
