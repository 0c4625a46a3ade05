//! The bounds on what one encoder or decoder holds and does. docs/limits.md lists them for users.

use super::time::{Nanos, SECOND};

/// Streams followed at once. The one that has been quiet longest makes room.
pub const STREAMS: usize = 256;

/// How long a stream must have been quiet to make room in a sender.
pub const STREAM_QUIET: Nanos = SECOND;

/// How long a quiet stream is remembered.
pub const STREAM_IDLE: Nanos = 10 * SECOND;

/// How long a receiver keeps the last number and timestamp of a quiet stream, to count an outage.
pub const STREAM_MEMORY: Nanos = 600 * SECOND;

/// Runs of numbers that one SSRC can have at once, as its sender restarts. The oldest makes room.
pub const RUNS: usize = 4;

/// Sequence numbers in one stream's window: two matrices of 255 by 255.
pub const WINDOW_SLOTS: usize = 1 << 17;

/// Bytes in all of a decoder's windows, with [`PACKET_OVERHEAD`]. The oldest packets make room.
pub const HELD_BYTES: usize = 128 << 20;

/// What a held packet costs besides its bytes: about a `GstBuffer` and its `GstMemory`.
pub const PACKET_OVERHEAD: usize = 448;

/// Repair packets that wait for others, or for their time. The oldest makes room.
pub const PENDING_REPAIR: usize = 8192;

/// The bytes of those packets.
pub const PENDING_BYTES: usize = 32 << 20;

/// The packets that a sender keeps of each stream to answer requests, and their bytes, which the
/// streams share evenly.
pub const KEPT_PACKETS: usize = 16_384;
pub const KEPT_BYTES: usize = 32 << 20;

/// The longest RTCP packet that a sender reads.
pub const RTCP_BYTES: usize = 1500;

/// A receiver that has not reported for so long gives way to another. After twice that, a sender
/// protects as it does with no feedback.
pub const PEER_SILENCE: Nanos = SECOND / 2;

/// The longest window that a sender takes over from its receiver.
pub const PEER_WINDOW: Nanos = 10 * SECOND;

/// Missing packets named by all waiting repair packets together.
pub const PENDING_TERMS: usize = 1 << 17;

/// Equations, and their missing packets, in one elimination.
pub const SYSTEM_EQUATIONS: usize = 128;
pub const SYSTEM_UNKNOWNS: usize = 256;

/// The terms that eliminations may visit: on average for each packet that comes, and in a burst.
pub const TERMS_A_PACKET: usize = 1024;
pub const TERMS_AT_ONCE: usize = 1 << 22;

/// The packets in an overlapping Raptor block. A packet costs in proportion to it. The parity
/// formats' masks end at about the same length.
pub const RAPTOR_REACH: usize = 110;

/// For how many retentions an equation is kept. Its own packets are given up after one, but where
/// repair overlaps, solving for them late frees the later equations that lack them too.
pub const EQUATION_LIFE: Nanos = 3;

/// Packets that a decoder keeps beyond their time while equations may need them. They stay for three
/// retentions more, or for `EXTRA_TIME` if that is longer.
pub const EXTRA_PACKETS: usize = 384;
pub const EXTRA_TIME: Nanos = SECOND;

/// Raptor blocks that wait for more repair packets. The oldest makes room.
pub const PENDING_BLOCKS: usize = 256;

/// Bytes in one Raptor source block, padding included.
pub const BLOCK_BYTES: usize = 128 << 20;

/// Bytes of Raptor generators cached, for the whole process.
pub const GENERATOR_BYTES: usize = 64 << 20;

/// Bytes that wait for one source pad, with [`PACKET_OVERHEAD`]. Beyond it, the input waits too.
/// A sink plays a window late, so all that a decoder's windows can hold has to fit.
pub const QUEUED_BYTES: usize = HELD_BYTES;

/// Rebuilt packets that wait for their flow's first segment.
pub const UNANNOUNCED_PACKETS: usize = 16_384;

/// The largest UDP payload. A packet whose repair would be larger stays unprotected.
pub const DATAGRAM: usize = 65_507;

/// Forward jumps beyond this are a restart, not a loss (RFC 3550 appendix A.1).
pub const MAX_DROPOUT: i64 = 3000;

/// Sequence numbers behind the window for which a decoder still recognises a duplicate.
pub const HISTORY: usize = 4096;
/// At a rate where those take less than [`HISTORY_TIME`], it is up to so many.
pub const LONG_HISTORY: usize = 24_576;
pub const HISTORY_TIME: Nanos = 3 * SECOND;
