//! What all decoders share: the packet window, in-order release, and following RTP streams
//! through gaps and restarts.

mod holes;
mod owner;
mod release;
mod sort;
mod stream;
mod streams;
mod sweep;
mod watch;
mod window;

pub(super) use owner::{Claim, Owners};
pub(super) use release::emit_lost;
pub(super) use sort::Sort;
pub(super) use stream::Lookup;
pub(super) use streams::{Position, StreamId, Streams};
pub(super) use watch::Watch;
pub(super) use window::{Slot, State, Window};

/// How packets leave a decoder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// In sequence order, waiting behind gaps; else as they come.
    pub ordered: bool,
    /// Repair packets take their numbers from the media's sequence.
    pub shared_sequence: bool,
    /// Close the holes that those leave.
    pub renumber: bool,
    /// Emit the start of a packet if no more of it came back.
    pub partial: bool,
}
