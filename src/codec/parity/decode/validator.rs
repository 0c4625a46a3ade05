//! Judges a repair flow by its groups that arrive complete, which have nothing to recover but show
//! whether the decoder reads the flow as it was written.

use super::recovery::INCONSISTENT;
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::time::Nanos;

/// So many groups in a row that do not add up are no accident.
const SUSPICIOUS: u32 = 3;

/// So many repair packets in a row that name no packet that has come are not for this media.
const UNRELATED: u32 = 32;

#[derive(Default)]
pub struct ParityValidator {
    wrong_heads: u32,
    bodies_checked: u32,
    wrong_bodies: u32,
    unrelated: u32,
    unrelated_since: Nanos,
}

impl ParityValidator {
    /// Whether recovered packets can be believed.
    pub fn holds(&self) -> bool {
        self.wrong_heads < SUSPICIOUS && self.wrong_bodies == 0
    }

    /// The heads of a complete group have been compared, which costs nothing.
    pub fn heads<P>(&mut self, equal: bool, cx: &mut Context<P>) {
        self.wrong_heads = if equal { 0 } else { self.wrong_heads.saturating_add(1) };
        if !equal {
            cx.reject(INCONSISTENT);
        }
    }

    /// Whether the bodies of a complete group should be compared too. The first few are, and
    /// all after one that did not add up.
    pub fn wants_bodies(&self) -> bool {
        self.bodies_checked < SUSPICIOUS || self.wrong_bodies > 0
    }

    pub fn bodies<P>(&mut self, equal: bool, cx: &mut Context<P>) {
        self.bodies_checked = self.bodies_checked.saturating_add(1);
        self.wrong_bodies = if equal { 0 } else { self.wrong_bodies.saturating_add(1) };
        if !equal {
            cx.warn(INCONSISTENT);
        }
    }

    /// A repair packet names some packet that has come, or none.
    pub fn related<P>(&mut self, related: bool, cx: &mut Context<P>) {
        self.unrelated = if related { 0 } else { self.unrelated.saturating_add(1) };
        if self.unrelated == 1 {
            self.unrelated_since = cx.now;
        }
        // For a window, they may just be early.
        let lasting =
            self.unrelated >= UNRELATED && self.unrelated_since + cx.timing.window < cx.now;
        // Packets of another format name any numbers, and have mostly drawn their warning by now.
        let explained = cx.has_warned(|warning| matches!(warning, Warning::Mismatch(_)));
        if lasting && !explained && cx.stats.recovered == 0 && cx.stats.media_packets > 0 {
            cx.warn(Warning::Mismatch("they name packets that do not come; check format and pt"));
        }
    }
}
