//! `rtpfecbin`, which adds FEC to the elements that hide an `rtpbin`: its *hosts*.
//!
//! Each host's file only finds out what its SDP says. From that, [`plan`] decides what each RTP
//! session needs, and [`rtpbin`] puts the decoders in.
//!
//! No lock of this module is held while a signal is emitted or an element is changed.

mod bin;
mod host;
mod latency;
mod plan;
mod rtpbin;
mod rtsp_server;
mod rtspsrc;
mod sdpdemux;
mod splice;
mod stats;
#[cfg(feature = "webrtc")]
mod webrtcbin;

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;

use crate::codec::sync::lock;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    crate::element::log::category("rtpfecbin", "RTP FEC: what rtpfecbin finds, and what it adds")
});

glib::wrapper! {
    pub struct RtpFecBin(ObjectSubclass<bin::RtpFecBin>)
        @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(Some(plugin), "rtpfecbin", gst::Rank::NONE, RtpFecBin::static_type())?;
    rtsp_server::register(plugin)
}

/// Adds FEC to `element` and to all that is or will be inside it, as if it were in an `rtpfecbin`.
///
/// Returns that bin, for its properties and signals. It stays empty, needs no pipeline, and lives
/// for as long as `element` does. Call this before the SDP is exchanged.
///
/// ```
/// # use gst::prelude::*;
/// gst::init()?;
/// gstrtpfec::plugin_register_static()?;
/// let player = gst::ElementFactory::make("playbin").build()?;
/// let fec = gstrtpfec::attach(&player);
/// assert_eq!(fec.property::<gst::Structure>("stats").get::<u64>("recovered")?, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn attach(element: &impl IsA<gst::Element>) -> gst::Element {
    let (bin, element) = (glib::Object::new::<RtpFecBin>(), element.as_ref());
    bin.attach(element);
    let kept = bin.clone();
    element.add_weak_ref_notify(move || drop(kept));
    bin.upcast()
}

fn factory_name(element: &gst::Element) -> glib::GString {
    element.factory().map(|factory| factory.name()).unwrap_or_default()
}
