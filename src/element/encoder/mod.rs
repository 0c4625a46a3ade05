//! The subclass of all encoders: repair pads, RTCP, and the overhead.

mod imp;
mod preroll;
mod properties;
mod repair_pads;

pub use properties::retransmit;
use repair_pads::RepairSrc;

use crate::codec::Scheme;
use crate::sdp::RepairFlow;

/// What an encoder element adds to its [`ElementClass`](super::ElementClass).
pub struct EncoderClass {
    /// The repair flow for caps and SDP, given the window in microseconds.
    pub describe: fn(&Scheme, u64) -> RepairFlow,
    /// The defaults of the properties of these names.
    pub percentage: u32,
    pub overlap: bool,
    /// The value of a read-only property of its own.
    pub report: fn(&Scheme, &str) -> Option<gst::glib::Value>,
}

impl EncoderClass {
    pub const fn new(describe: fn(&Scheme, u64) -> RepairFlow) -> Self {
        Self { describe, percentage: 0, overlap: true, report: |_, _| None }
    }
}

/// An encoder's part of the state.
#[derive(Default)]
pub struct FecEncoder {
    /// The `fec_%u` pads, sorted by number.
    repair_srcs: Vec<RepairSrc>,
}
