//! Forward error correction for RTP, as the GStreamer plugin `rtpfec`.
//!
//! | Elements                       | Formats                                           |
//! |--------------------------------|---------------------------------------------------|
//! | `rtpfecenc`, `rtpfecdec`       | the strongest, for when both ends are this plugin |
//! | `ulpfecenc`, `ulpfecdec`       | RFC 5109, ULP draft 00, RFC 2733, SMPTE 2022-1, RFC 6015 |
//! | `flexfecenc`, `flexfecdec`     | RFC 8627, FlexFEC drafts 02 and 03                |
//! | `raptorfecenc`, `raptorfecdec` | the six schemes of RFC 6681                       |
//! | `redfecenc`, `ulpfecdec`       | sound in RED (RFC 2198)                           |
//!
//! `rtpfecsink` and `rtpfecsrc` are the first pair with a socket, feedback and encryption.
//! `rtpfecbin` puts the pairs inside `rtspsrc`, `sdpdemux`, `rtpbin` and `webrtcbin`, and [`attach`] does so
//! for a pipeline that is already built. Apart from that, the elements and their properties are the
//! whole interface. To use them without installing the plugin, register it:
//!
//! ```
//! gst::init()?;
//! gstrtpfec::plugin_register_static()?;
//! let encoder = gst::ElementFactory::make("flexfecenc").property("percentage", 20u32).build()?;
//! # assert_eq!(gst::prelude::ObjectExt::property::<f64>(&encoder, "overhead"), 20.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Public only for this package's tests, benchmarks and examples; free to change in any release.
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod link;
#[doc(hidden)]
pub mod sdp;
#[doc(hidden)]
pub use element::with_jobs_inline;

mod element;
mod flexfec;
mod hosts;
mod raptorfec;
mod redfec;
mod rtpfec;
mod ulpfec;

use gst::glib;
pub use hosts::attach;

const AUTHORS: &str = "The gst-plugin-rtpfec authors";

fn plugin_init(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    rtpfec::register(plugin)?;
    ulpfec::register(plugin)?;
    flexfec::register(plugin)?;
    raptorfec::register(plugin)?;
    link::register(plugin)?;
    redfec::register(plugin)?;
    hosts::register(plugin)
}

gst::plugin_define!(
    rtpfec,
    env!("CARGO_PKG_DESCRIPTION"),
    plugin_init,
    concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
    // GStreamer 1.20 does not know "MPL-2.0".
    "MPL",
    env!("CARGO_PKG_NAME"),
    env!("CARGO_PKG_NAME"),
    "Unknown package origin",
    env!("BUILD_REL_DATE")
);
