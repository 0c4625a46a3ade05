//! The receiving end.
//!
//! The [`Receiver`] keeps media packets in `streams`, turns repair packets into `equations` with the
//! help of a [`Code`], and solves those for the packets that are missing. `release` says when a packet
//! leaves and when a gap is given up.

mod code;
mod diagnosis;
mod equations;
mod feedback;
mod inlet;
mod ledger;
mod owner;
mod receiver;
mod release;
mod repeats;
mod ssrc_mix;
mod stamping;
mod streams;
mod window;

pub(super) use code::{
    Code, Combination, Content, Intake, Media, Placing, Prefix, Rebuilt, Sum, Unusable, Verified,
};
pub(super) use diagnosis::Diagnosis;
pub(super) use feedback::Feedback;
pub(super) use inlet::{Decoder, Inlet};
pub(super) use ledger::{Tallies, Tally};
pub(super) use owner::Claim;
pub(super) use receiver::{Receiver, untimed_step};
pub(super) use release::{MAX_LOSS_EVENTS, Next, Release, Start};
pub(super) use repeats::ReplayDetector;
pub(super) use ssrc_mix::SsrcMix;
pub(super) use stamping::{Marks, Stamping, Verdict};
pub(super) use streams::{Lookup, Position, Streams};
pub(super) use window::{Slot, SlotState, Trust, Window};

use super::rtp::Index;
use super::time::Nanos;

/// A list of which there are seldom more than a few.
pub(super) type Few<T> = smallvec::SmallVec<[T; 4]>;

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

/// What has come of one stream, and what is still lacking: all that feedback tells.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrivals {
    pub ssrc: u32,
    /// The highest number that a media packet has had, and the codec's time when that came.
    pub highest: Index,
    pub highest_at: Nanos,
    /// The media packets that came over the link, and those up to `highest` that have not.
    pub received: u64,
    pub lost: u64,
    /// Numbers that are still waited for, lowest first, each with the time when it was missed. With
    /// these, the repair that is here would give all the others.
    pub lacking: Vec<(Index, Nanos)>,
}
