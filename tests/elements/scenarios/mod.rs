//! The faults that users of RTP FEC meet, each on every pair and format that it applies to.
//!
//! In all of them, `Pair::trace` checks that every packet that comes out was sent and that none
//! comes twice, and `Rig::push` that the stream goes on.

mod bytes;
mod diagnosis;
mod full_window;
mod guesses;
mod links;
mod neighbours;
mod placement;
mod pushing;
mod queueing;
mod senders;
mod sequence;
mod setup;
mod time;
