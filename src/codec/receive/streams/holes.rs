//! Tells whether a missing number was a repair packet's, where those share the media's sequence.
//!
//! Senders follow a batch of media with a run of repair packets whose masks name all of the batch.
//! So a missing number that no mask names was repair, provided that the masks which would have
//! named it have all come.

use crate::codec::receive::window::{Slot, SlotState, Window};
use crate::codec::rtp::Index;

/// The furthest that a repair run can end from a number of its batch: two masks' reach.
const REACH: Index = 96;

/// Judges the missing number at the cursor. With `last_chance`, no more packets will come in time.
pub fn was_repair<P>(window: &Window<P>, last_chance: bool) -> bool {
    let first = window.cursor;
    let end = (first..first + REACH).find(|&at| !window.get(at).is_some_and(is_unnamed));
    let Some(end) = end.filter(|&end| end > first) else { return false };
    let (Some(before), Some(after)) = (window.get(first - 1), window.get(end)) else {
        return false;
    };

    // Several numbers in mid-frame may be the end of a batch and its repair, and several before
    // media a whole small batch with its repair.
    let in_run = before.state == SlotState::Filler;
    let batch_ended = in_run || (before.is_whole() && before.head.marker());
    if is_unnamed(before) || (end - first > 1 && !(batch_ended && after.state == SlotState::Filler))
    {
        return false;
    }
    // Chromium's repair can lag by several frames, so a run next to the gap need not be its own.
    // The masks must have moved past it, or, if time is up, as far as the media before it.
    let media = |at: &Index| window.get(*at).is_none_or(|slot| slot.state != SlotState::Filler);
    let named =
        |at: Option<Index>| at.filter(|&at| window.get(at).is_some_and(|slot| slot.covered));
    match named((end..end + REACH).find(media)) {
        Some(next) => next_run_is_complete(window, next, last_chance),
        None => {
            last_chance
                && after.state == SlotState::Filler
                && named((first - REACH..first).rfind(media)).is_some()
                && next_run_is_complete(window, end, true)
        }
    }
}

fn is_unnamed<P>(slot: &Slot<P>) -> bool {
    slot.state == SlotState::Missing && !slot.covered
}

/// Whether a run of repair packets follows `from`, with no number unaccounted for up to its end.
/// With `open`, one that reaches the end of the window counts as complete.
fn next_run_is_complete<P>(window: &Window<P>, from: Index, open: bool) -> bool {
    let mut in_run = false;
    for at in from..from + REACH {
        match window.get(at) {
            None => return in_run && open,
            Some(slot) if slot.state == SlotState::Filler => in_run = true,
            Some(slot) if is_unnamed(slot) => return false,
            Some(_) if in_run => return true,
            Some(_) => {}
        }
    }
    in_run
}
