//! The sending end of every scheme.
//!
//! The `sender` hands each packet to the `protection` of its stream. There the `window` keeps it in
//! the `history`, and the `budget` earns repair for it. A `code` makes the repair packets of each
//! batch, and they leave through the `outlet`: held back by the `pacer`, and numbered by their `flow`.
//! A receiver's `feedback` draws answers from the history, and steers the `rate`.

mod budget;
mod code;
mod continuity;
mod feedback;
mod flow;
mod frames;
mod history;
mod meter;
mod outlet;
mod pacer;
mod protection;
mod rate;
mod sender;
mod streams;
mod window;

pub use code::TEXT_REPAIR_RATE;
pub(super) use code::{Batch, Code, Grouping, Profile, Reach, Sharing, Source};
pub(super) use continuity::Step;
pub use flow::FlowConfig;
pub(super) use flow::Origin;
pub(super) use history::Kept;
pub use meter::Overhead;
pub(super) use outlet::{EncodeContext, Unsent, complete_header};
pub(super) use pacer::Departure;
pub use rate::RateConfig;
pub(super) use sender::Sender;

/// A number that looks random, and is the same for the same `seed`: the output function of
/// SplitMix64. So what an encoder sends depends on its input alone.
pub(super) fn mix(seed: u64) -> u64 {
    let z = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}
