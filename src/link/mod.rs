//! `rtpfecsink` and `rtpfecsrc`: RTP streams over one UDP port, with nothing to set.
//!
//! ```text
//! sink_%u -> rtpfecenc -> seal ~~ media, repair, announcements ~> gate -> rtpfecdec -> src_%u
//!                ^-------- open <~~~~~~ feedback, replies ~~~~~~~ seal <------'
//! ```
//!
//! The encoder and the decoder mend the loss. [`protocol`] has the rules for all the rest, and the
//! other modules connect both to a socket and to pads.
//!
//! No lock of this module is held while a buffer, an event or a message goes to another element.

pub mod caps;
mod counters;
mod end;
mod inner;
pub mod protocol;
mod sink;
mod socket;
mod source;
pub mod uri;

use std::sync::LazyLock;
use std::time::Instant;

use gst::glib;
use gst::prelude::*;

use crate::codec::sync::lock;
use protocol::clock::Time;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    crate::element::log::category("rtpfeclink", "RTP FEC: rtpfecsink and rtpfecsrc")
});

pub(crate) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    // Only an element with a rank is found by its URI.
    let register =
        |name, kind| gst::Element::register(Some(plugin), name, gst::Rank::PRIMARY, kind);
    register("rtpfecsink", sink::RtpFecSink::static_type())?;
    register("rtpfecsrc", source::RtpFecSrc::static_type())
}

/// The link's own time. Unlike a running time, it goes on through pauses and seeks.
fn now() -> Time {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed().as_nanos() as Time
}

fn clock_time(time: Time) -> gst::ClockTime {
    gst::ClockTime::from_nseconds(time.max(0) as u64)
}
