//! How a packet relates to a stream, by its number, its timestamp and its bytes.

use super::Stream;
use crate::codec::limits::MAX_DROPOUT;
use crate::codec::packet::Packet;
use crate::codec::rtp::{Header, Index};
use crate::codec::time::{Nanos, SECOND};

/// How far before its first packet a stream takes a straggler, whatever its timestamp (RFC 3550
/// appendix A.1).
const MAX_MISORDER: Index = 100;
/// Timestamps of one stream lie no further apart than this, 10 s of video, and what time has passed.
const TIMESTAMP_REACH: u32 = 900_000;
const FASTEST_CLOCK: Nanos = 200_000;
/// So many late packets in a row with newer timestamps are the real stream, and what ran ahead of them
/// were strays.
const OVERTAKEN: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// It has a place that is free. That may have been given up.
    New(Index),
    Duplicate(Index),
    /// From before all that the stream remembers, by number and timestamp alike.
    Ancient,
    /// Near its numbers, but not one of its packets.
    Conflict,
    /// Far from any of its numbers.
    Foreign,
}

impl<P: Packet> Stream<P> {
    pub fn fit(&self, header: &Header, now: Nanos) -> Fit {
        let (index, timestamp) = (self.index(header.fixed.seq), header.fixed.timestamp);
        match index - self.window.end() {
            0 => Fit::New(index),
            1..=MAX_DROPOUT if self.is_wild(timestamp, now) => Fit::Conflict,
            1..=MAX_DROPOUT => Fit::New(index),
            ahead if ahead > MAX_DROPOUT => Fit::Foreign,
            _ if index < self.first() - MAX_DROPOUT => Fit::Foreign,
            _ if index < self.first() && !self.anchored => Fit::New(index),
            ahead if index < self.first() - MAX_MISORDER => {
                match self.oldest_timestamp().wrapping_sub(timestamp) {
                    1..=TIMESTAMP_REACH => Fit::Ancient,
                    _ if -ahead > MAX_DROPOUT => Fit::Foreign,
                    _ => Fit::Conflict,
                }
            }
            _ => match self.fingerprint(index) {
                0 if self.anchored && self.is_wild(timestamp, now) && index < self.first() => {
                    Fit::Conflict
                }
                0 if self.overtaking >= OVERTAKEN && self.has_passed(index) => Fit::Conflict,
                known if known == header.fingerprint => Fit::Duplicate(index),
                // What has leapt ahead alone gives way to the stream's own packet.
                known if known == 0 || index > self.head.index => Fit::New(index),
                _ => Fit::Conflict,
            },
        }
    }

    /// Whether a timestamp is of another origin than the stream's.
    pub fn is_wild(&self, timestamp: u32, now: Nanos) -> bool {
        let distance = timestamp.wrapping_sub(self.head.timestamp).cast_signed().unsigned_abs();
        let passed = (now - self.head.time) / (SECOND / FASTEST_CLOCK);
        self.anchored && Nanos::from(distance) > Nanos::from(TIMESTAMP_REACH) + passed
    }

    fn oldest_timestamp(&self) -> u32 {
        let remembered =
            self.history.iter().find(|past| past.fingerprint != 0).map(|past| past.timestamp);
        let held = || {
            self.window
                .iter()
                .find(|(_, slot)| slot.is_whole())
                .map(|(_, slot)| slot.head.timestamp())
        };
        remembered.or_else(held).unwrap_or(self.head.timestamp)
    }
}
