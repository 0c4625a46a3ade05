//! What all encoders share: the streams that pass, the repair flow's header, and the rate.

mod budget;
mod continuity;
mod flow;
mod meter;
mod pacer;
mod rate;
mod ring;
mod sender;
mod sliding;
mod sources;

pub(super) use budget::{Budget, Frame};
pub(super) use continuity::Step;
pub use flow::FlowConfig;
pub(super) use flow::{MediaStamp, RepairFlows, RepairRoute, SsrcRule};
pub use meter::Overhead;
pub(super) use meter::OverheadMeter;
pub(super) use pacer::{Departure, Pacer};
pub use rate::RateConfig;
pub(super) use rate::{RateController, Rates};
pub(super) use sender::Sender;
pub(super) use sliding::{Reach, SlidingWindow};
pub(super) use sources::{SourcePacket, Sources};

/// A number that looks random, and is the same for the same `seed`: the output function of
/// SplitMix64. So what an encoder sends depends on its input alone.
pub(super) fn mix(seed: u64) -> u64 {
    let z = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}
