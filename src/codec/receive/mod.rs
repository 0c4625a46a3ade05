//! What all decoders share: the packet window, release in order, the RTP streams with their gaps
//! and restarts, and the store of equations.

mod classify;
mod elimination;
mod end;
mod equations;
mod feedback;
mod holes;
mod missing_repair;
mod owner;
mod receiver;
mod release;
mod replay;
mod ssrc_mix;
mod stamping;
mod stream;
mod streams;
mod sweep;
mod window;

pub(super) use classify::PacketClass;
pub(super) use elimination::{Eliminator, Recipe, System};
pub(super) use end::ReceivingEnd;
pub(super) use equations::{Equation, EquationId, EquationStore, Unknown};
pub(super) use missing_repair::MissingRepairDetector;
pub(super) use owner::Claim;
pub(super) use receiver::{Receiver, untimed_step};
pub(super) use release::{MAX_LOSS_EVENTS, Next, Release, Start};
pub(super) use replay::ReplayDetector;
pub(super) use ssrc_mix::SsrcMix;
pub(super) use stamping::{Exposure, StampLearner};
pub(super) use stream::Lookup;
pub(super) use streams::{Position, RecoveredPacket, StreamId, Streams};
pub(super) use window::{Slot, SlotState, Window};

use super::rtp::Index;
use super::time::Nanos;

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

pub(super) use feedback::Feedback;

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
