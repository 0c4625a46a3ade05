//! Notices a decoder that can do nothing: it waits for the wrong payload type, or in the wrong place.

use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::rtp::PayloadTypes;

/// Media packets after which a repair packet is overdue.
const OVERDUE: u64 = 100;

/// Packets given up after which a decoder that has had no usable repair packet says so.
const LOSSES: u64 = 5;

/// Nor does it before so many media packets: a browser starts its repair only once it hears of loss.
const LATE_START: u64 = 300;

/// So many packets given up beside [`OVERDUE`] that came, twice in a row, are no link's doing.
const HOPELESS: u64 = 70;

#[derive(Default)]
pub struct MissingRepairDetector {
    seen: PayloadTypes,
    /// At the last check: the packets given up, and whether that was a hopeless number more.
    unrecovered: u64,
    was_hopeless: bool,
}

impl MissingRepairDetector {
    /// A stream with one payload type and no loss just has no FEC, and draws no warning.
    pub fn media<P>(&mut self, pt: u8, cx: &mut Context<P>) {
        let stats = cx.stats;
        self.seen.insert(pt);
        if stats.media_packets % OVERDUE != OVERDUE - 1 {
            return;
        }
        let lost = stats.unrecovered - std::mem::replace(&mut self.unrecovered, stats.unrecovered);
        let lasts = std::mem::replace(&mut self.was_hopeless, lost >= HOPELESS) && lost >= HOPELESS;
        if stats.repair_packets > stats.discarded {
            if lasts && !cx.has_warned(|_| true) {
                cx.warn(Warning::Overwhelmed);
            }
            return;
        }
        if stats.repair_packets == 0 && self.seen.iter().count() > 1 {
            cx.warn(Warning::NoRepair(self.seen.iter().collect()));
        } else if stats.unrecovered >= LOSSES
            && stats.media_packets > LATE_START
            && stats.substituted == 0
            && !cx.has_warned(|_| true)
        {
            cx.warn(if stats.repair_packets == 0 {
                Warning::Misplaced
            } else {
                Warning::AllDiscarded
            });
        }
    }
}
