//! Notices a decoder that waits for the wrong payload type.

use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::rtp::PayloadTypes;

/// Media packets after which a repair packet is overdue.
const OVERDUE: u64 = 100;

#[derive(Default)]
pub struct MissingRepairDetector {
    seen: PayloadTypes,
}

impl MissingRepairDetector {
    /// A stream with one payload type just has no FEC, and draws no warning.
    pub fn media<P>(&mut self, pt: u8, cx: &mut Context<P>) {
        if cx.stats.repair_packets > 0 {
            return;
        }
        self.seen.insert(pt);
        if cx.stats.media_packets % OVERDUE == OVERDUE - 1 && self.seen.iter().count() > 1 {
            cx.warn(Warning::NoRepair(self.seen.iter().collect()));
        }
    }
}
