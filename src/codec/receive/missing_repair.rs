//! Notices a decoder that can do nothing: it waits for the wrong payload type, or in the wrong place.

use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::rtp::PayloadTypes;

/// Media packets after which a repair packet is overdue.
const OVERDUE: u64 = 100;

/// Packets given up after which a decoder that has had no usable repair packet says so.
const LOSSES: u64 = 5;

#[derive(Default)]
pub struct MissingRepairDetector {
    seen: PayloadTypes,
}

impl MissingRepairDetector {
    /// A stream with one payload type and no loss just has no FEC, and draws no warning.
    pub fn media<P>(&mut self, pt: u8, cx: &mut Context<P>) {
        let stats = cx.stats;
        if stats.repair_packets > stats.discarded {
            return;
        }
        self.seen.insert(pt);
        if stats.media_packets % OVERDUE != OVERDUE - 1 {
            return;
        }
        if stats.repair_packets == 0 && self.seen.iter().count() > 1 {
            cx.warn(Warning::NoRepair(self.seen.iter().collect()));
        } else if stats.unrecovered >= LOSSES && stats.substituted == 0 && !cx.has_warned(|_| true)
        {
            cx.warn(if stats.repair_packets == 0 {
                Warning::Misplaced
            } else {
                Warning::AllDiscarded
            });
        }
    }
}
