//! What all encoders share: the streams that pass, the repair flow's header, and the rate.

mod budget;
mod continuity;
mod flow;
mod rate;
pub mod rtcp;
mod sources;

pub(super) use budget::{Budget, Frame};
pub(super) use continuity::Step;
pub use flow::FlowConfig;
pub(super) use flow::{MediaStamp, RepairFlows, RepairRoute, SsrcRule};
pub use rate::RateConfig;
pub(super) use rate::{RateController, Rates};
pub(super) use sources::{SourcePacket, Sources};
