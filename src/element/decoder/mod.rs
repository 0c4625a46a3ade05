//! The subclass of all decoders: repair sinks, settings from SDP and caps, and loss events.

mod imp;
mod repair_pads;
mod rtcp_pad;

use repair_pads::RepairSink;

use super::{SettingError, Settings, SignalledValues};
use crate::sdp::RepairFlow;

/// What a decoder element adds to its [`ElementClass`](super::ElementClass).
pub struct DecoderClass {
    /// The property values for a flow; `None` if the element does not speak it.
    pub interpret: fn(&RepairFlow) -> Option<SignalledValues>,
    /// The encodings that it speaks, for messages.
    pub encodings: &'static str,
    /// The values that one of its properties gives to others.
    pub implied: fn(&Settings) -> Result<SignalledValues, SettingError>,
    /// It takes RED apart, and so has the counter `substituted`.
    pub substitutes: bool,
}

impl DecoderClass {
    pub const fn new(
        interpret: fn(&RepairFlow) -> Option<SignalledValues>,
        encodings: &'static str,
    ) -> Self {
        Self { interpret, encodings, implied: |_| Ok(SignalledValues::new()), substitutes: false }
    }
}

/// A decoder's part of the state.
#[derive(Default)]
pub struct FecDecoder {
    /// The `fec_%u` pads.
    repair_sinks: Vec<RepairSink>,
    /// `rtcp_src` has had its first events.
    rtcp_started: bool,
    /// The clash of payload types that was last reported.
    clash: Option<SettingError>,
}
