//! Redundant encodings that stand in for packets that stay lost (RFC 2198).

use super::{Run, Streams};
use crate::codec::context::Context;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::receive::window::{Slot, SlotState};
use crate::codec::rtp::{FixedHeader, Index};

/// How many numbers before its carrier a redundant block is looked for.
const REACH: Index = 32;

impl<P: Packet> Streams<P> {
    /// Takes a redundant block as a packet with its own timestamp and its carrier's number.
    pub fn offer_substitute(&mut self, mut bytes: Vec<u8>, cx: &mut Context<P>) {
        let Some(fixed) = FixedHeader::parse(Bytes::one(&bytes)) else { return };
        // With no order to keep and no repair to wait for, the sooner the better.
        let at_once = !self.delivery().ordered && cx.stats.repair_packets == 0;
        let runs = self.stream_mut(fixed.ssrc).into_iter().flat_map(|stream| &mut stream.runs);
        let mut found = runs.filter_map(|run| Some((missing_at(run, &fixed)?, run)));
        let Some((index, run)) = found.next() else { return };
        FixedHeader { seq: index as u16, ..fixed }.write(&mut bytes);
        let (since, length) =
            (run.window.get(index).map_or(cx.now, |slot| slot.since), bytes.len());
        let slot = Slot::holding(SlotState::Missing, P::from_vec(bytes), length, 0, since);
        let mut slot = Slot { substitute: true, ..slot };
        if at_once {
            debug!(cx, "A redundant block takes the place of {}", run.name(index));
            cx.stats.substituted += 1;
            slot.emit((None, false), &run.stamping, cx);
        }
        run.window.put(index, slot, cx.now);
    }
}

/// The missing number whose timestamp, between those of the packets around it, is the block's.
fn missing_at<P: Packet>(run: &Run<P>, block: &FixedHeader) -> Option<Index> {
    let carrier = run.index(block.seq);
    let lead = |index| {
        let slot = run.window.get(index).filter(|slot| slot.is_whole())?;
        Some((
            index,
            Index::from(slot.head.timestamp().wrapping_sub(block.timestamp).cast_signed()),
        ))
    };
    let mut after = lead(carrier).filter(|(_, lead)| *lead > 0)?;
    for before in (carrier - REACH..carrier).rev().filter_map(lead) {
        if before.1 <= 0 {
            let (numbers, ticks) = (after.0 - before.0, after.1 - before.1);
            let index = before.0 + (2 * -before.1 * numbers + ticks) / (2 * ticks);
            let is_open =
                |slot: &Slot<P>| slot.state == SlotState::Missing && slot.packet.is_none();
            return Some(index).filter(|&index| {
                !run.has_passed(index) && run.window.get(index).is_some_and(is_open)
            });
        }
        after = before;
    }
    None
}
