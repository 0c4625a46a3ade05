//! Tells whether a missing number was a repair packet's, where those share the media's sequence.
//!
//! Senders follow a batch of media with a run of repair packets whose masks name all of the batch.
//! So a missing number that no mask names was repair, provided that the masks which would have
//! named it have all come.

use super::window::{Slot, State, Window};
use crate::codec::rtp::Index;

/// The furthest that a repair run can end from a number of its batch: two masks' reach.
const REACH: Index = 96;

/// Judges the missing number at the cursor. With `last_chance`, no more packets will come in time,
/// so a repair run that reaches the end of the window counts as complete.
pub fn was_repair<P>(window: &Window<P>, last_chance: bool) -> bool {
    let unnamed = |slot: &Slot<P>| slot.state == State::Missing && !slot.covered;
    let first = window.cursor;
    let Some(before) = window.get(first - 1).filter(|slot| !unnamed(slot)) else {
        return false;
    };
    let Some(end) = (first..first + REACH).find(|&at| !window.get(at).is_some_and(unnamed)) else {
        return false;
    };
    let Some(after) = window.get(end).filter(|_| end > first) else {
        return false;
    };

    // Several numbers after a packet in mid-frame may be the end of a batch and its repair.
    let in_run = before.state == State::Filler;
    let batch_ended = in_run || (before.is_whole() && before.head.marker());
    if end - first > 1 && !batch_ended {
        return false;
    }
    match after.state {
        State::Filler if in_run => true,
        State::Filler => next_run_is_complete(window, end, last_chance),
        // They may also be a whole small batch with its repair, which only a single number cannot.
        _ => end - first == 1 && after.covered && next_run_is_complete(window, end, last_chance),
    }
}

/// Whether a run of repair packets follows `from`, with no number unaccounted for up to its end.
fn next_run_is_complete<P>(window: &Window<P>, from: Index, last_chance: bool) -> bool {
    let mut in_run = false;
    for at in from..from + REACH {
        match window.get(at) {
            None => return in_run && last_chance,
            Some(slot) if slot.state == State::Filler => in_run = true,
            Some(slot) if slot.state == State::Missing && !slot.covered => return false,
            Some(_) if in_run => return true,
            Some(_) => {}
        }
    }
    in_run
}
