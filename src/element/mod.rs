//! What all six elements share: pads, events, queries, the timer and statistics.
//!
//! A pair supplies only a [`Kind`]: its properties, and how they become a codec configuration.
//!
//! # Locks
//!
//! The one mutex, on [`state::State`], is never held while anything is pushed or posted. Pushes on
//! a source pad are kept in order by the stream lock of the pad that [`Element::order`] names, which
//! no property and no flush-start needs. It is taken before the mutex; a flow's may be held while
//! taking a repair pad's, and otherwise no two are held together.

mod alarm;
mod buffer;
mod chain;
mod control;
mod dispatch;
mod events;
mod pads;
pub mod parity;
mod port;
pub mod properties;
mod pump;
mod settings;
mod signalled;
mod spares;
mod state;
mod stats;
mod subclass;
mod timebase;
mod timer;

use std::sync::LazyLock;

use gst::glib;
pub use settings::{SettingError, Settings};
pub use signalled::Suggestions;
pub use state::Shell;
pub(crate) use subclass::define_element;
pub use {pads::templates, subclass::Element};

use crate::codec::Scheme;
use crate::sdp::Flow;

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "rtpfec",
        gst::DebugColorFlags::empty(),
        Some("RTP forward error correction"),
    )
});

/// All that tells one element from another.
pub struct Kind {
    pub role: Role,
    pub default_pt: u8,
    /// It can protect datagrams that are not RTP, and several flows of them.
    pub any_datagrams: bool,
    /// Those beyond the ones that every encoder or decoder has.
    pub properties: fn() -> Vec<glib::ParamSpec>,
    pub configure: fn(&Settings) -> Result<Scheme, SettingError>,
}

pub enum Role {
    Encoder {
        /// The repair flow for caps and SDP, given the window in microseconds.
        describe: fn(&Scheme, u64) -> Flow,
    },
    Decoder {
        /// The property values for a flow; `None` if the element does not speak it.
        interpret: fn(&Flow) -> Option<Suggestions>,
        /// Those that it speaks, for messages.
        encodings: &'static str,
    },
}

impl Kind {
    fn is_encoder(&self) -> bool {
        matches!(self.role, Role::Encoder { .. })
    }
}
