//! The bounds on what either end of a link holds and does. docs/limits.md lists them for users.

use super::clock::{MILLISECOND, SECOND, Time};

pub use crate::codec::limits::STREAMS;

/// The bytes of one RTCP datagram.
pub const RTCP_BYTES: usize = 1500;

/// The bytes of one stream's caps, and of the piece that one announcement carries.
pub const CAPS_BYTES: usize = 32_000;
pub const PIECE_BYTES: usize = 1000;

/// A sender that has been silent for so long may be replaced.
pub const SILENCE: Time = 500 * MILLISECOND;

/// Packets that wait for an announcement: their number, their bytes and their age.
pub const WAITING_PACKETS: usize = 4096;
pub const WAITING_BYTES: usize = 4 << 20;
pub const WAITING_TIME: Time = SECOND;

/// The bytes that a receiver may send ahead of what still comes from its sender.
pub const CREDIT_BYTES: usize = 64 << 10;

/// The keys of other ends that one end remembers, with what they have opened.
pub const KEYS: usize = 16;

/// The flows under one key: media, repair and RTCP for each stream, and one to spare.
pub const FLOWS: usize = 4 * STREAMS;

/// An encrypted packet may be overtaken by fewer than so many of its flow.
pub const REPLAY_SLOTS: usize = 1024;

/// The bytes that wait for a blocked downstream, for each source pad.
pub const QUEUED_BYTES: usize = 64 << 20;

/// The longest `latency`, in milliseconds.
pub const LATENCY: u32 = 10_000;
