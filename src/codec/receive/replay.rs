//! Tells old packets that a slower path repeats from a sender that has started again with the very
//! same numbers and bytes. A slower path brings them among new ones, and such a sender brings no other.

use crate::codec::limits::STREAM_IDLE;
use crate::codec::time::{MILLISECOND, Nanos};

/// A replay is so many old packets in a row, over longer than one frame's burst takes.
const PACKETS: u32 = 64;
const DURATION: Nanos = 50 * MILLISECOND;

#[derive(Clone, Copy, Default)]
pub enum ReplayDetector {
    #[default]
    Flowing,
    /// Only old packets have come for a while.
    Repeating { since: Nanos, packets: u32 },
    /// Old packets have come among new ones. That explains all old packets until this time.
    TwoPaths { until: Nanos },
}

impl ReplayDetector {
    pub fn note_new(&mut self, now: Nanos) {
        *self = match *self {
            Self::Repeating { .. } | Self::TwoPaths { .. } => {
                Self::TwoPaths { until: now + STREAM_IDLE / 2 }
            }
            _ => Self::Flowing,
        };
    }

    /// Notes a packet from behind the window. Returns true if it is part of a replay.
    pub fn note_old(&mut self, now: Nanos) -> bool {
        match *self {
            Self::TwoPaths { until } if now <= until => {}
            Self::Repeating { since, packets } if packets >= PACKETS && since + DURATION <= now => {
                return true;
            }
            Self::Repeating { since, packets } => {
                *self = Self::Repeating { since, packets: packets + 1 }
            }
            _ => *self = Self::Repeating { since: now, packets: 1 },
        }
        false
    }
}
