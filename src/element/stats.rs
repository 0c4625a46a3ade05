//! The `stats` structure, and when it is posted.

use super::Kind;
use crate::codec::Stats;
use crate::codec::time::{Nanos, SECOND};

pub fn structure(kind: &Kind, stats: &Stats) -> gst::Structure {
    let builder = gst::Structure::builder("application/x-rtp-fec-stats")
        .field("media-packets", stats.media_packets);
    let builder = match kind.is_encoder() {
        true => builder
            .field("media-bytes", stats.media_bytes)
            .field("repair-packets", stats.repair_packets)
            .field("repair-bytes", stats.repair_bytes)
            .field("unprotected", stats.unprotected),
        false => builder
            .field("repair-packets", stats.repair_packets)
            .field("recovered", stats.recovered)
            .field("unrecovered", stats.unrecovered)
            .field("duplicates", stats.duplicates)
            .field("discarded", stats.discarded)
            .field("late", stats.late),
    };
    builder.field("evicted", stats.evicted).build()
}

#[derive(Default)]
pub struct Schedule {
    /// Zero for never.
    pub interval: Nanos,
    pub next: Option<Nanos>,
}

impl Schedule {
    pub fn every(interval: Nanos) -> Self {
        Self { interval, next: None }
    }

    /// Whether to post now.
    #[inline]
    pub fn is_due(&mut self, now: Nanos) -> bool {
        if self.interval == 0 {
            return false;
        }
        // The second test is for timestamps that have started again.
        let next = self
            .next
            .filter(|&next| next <= now + self.interval + SECOND)
            .unwrap_or(now + self.interval);
        let missed = now.checked_sub(next).map_or(0, |late| late / self.interval + 1);
        self.next = Some(next + missed * self.interval);
        missed > 0
    }
}
