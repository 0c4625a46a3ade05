//! Lets go of packets that no parity group can need, so that a long or full window holds little
//! more than a short one and stays in the CPU's cache.
//!
//! A packet is needed only to rebuild another of its group, and no group has been wider than
//! [`Context::widest_span`]. So one that lies further than that from every missing number can go.

use std::ops::Range;

use super::window::{SlotState, Window};
use crate::codec::context::Context;
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

/// The numbers that stay whatever is missing, for groups that are wider than any before.
const MARGIN: Index = 512;

#[derive(Default)]
pub struct Sweep {
    /// The next number to look at, and the last before it that may be missing.
    next: Index,
    hole: Index,
    span: Index,
    /// A wider group shows a new code, whose slower repair flows have until then to show theirs.
    resume: Nanos,
}

impl Sweep {
    /// The next numbers whose packets can go. Media and repair packets have both reached `end`.
    pub fn next<P>(
        &mut self,
        window: &Window<P>,
        end: Index,
        cx: &Context<P>,
    ) -> Option<Range<Index>> {
        let span = cx.widest_span as Index;
        let end = end - MARGIN.max(span);
        if span != self.span {
            (self.span, self.resume) = (span, cx.now + cx.timing.retention());
        }
        if cx.now <= self.resume || self.next < window.front() {
            (self.next, self.hole) = (end, end);
        }
        while self.next < end {
            let filled = |&at: &Index| {
                window
                    .get(at)
                    .is_some_and(|slot| slot.is_whole() || slot.state == SlotState::Filler)
            };
            let stop = (self.next..end).find(|at| !filled(at)).unwrap_or(end);
            let clear = (self.next - span).max(self.hole + span)..stop - span;
            self.next = stop;
            if stop < end {
                (self.next, self.hole) = (stop + 1, stop);
            }
            if !clear.is_empty() {
                return Some(clear);
            }
        }
        None
    }
}
