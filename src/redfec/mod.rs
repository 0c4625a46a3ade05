//! `redfecenc`: sound in RED (RFC 2198), as browsers send Opus. `ulpfecdec` is its decoder.
//!
//! One packet comes in and one goes out, so it needs none of the pads, timers and queues of the other
//! encoders.

mod imp;

use gst::glib;
use gst::prelude::*;
pub use imp::MAX_REDUNDANCY;

glib::wrapper! {
    pub struct RedFecEnc(ObjectSubclass<imp::RedFecEnc>) @extends gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(Some(plugin), "redfecenc", gst::Rank::NONE, RedFecEnc::static_type())
}
