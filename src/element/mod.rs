//! The GStreamer side of every encoder and decoder.
//!
//! [`base`] is the abstract class, and [`encoder`] and [`decoder`] are its two subclasses. A pair of
//! elements adds only an [`ElementClass`] for each: its properties, and how they become a codec.
//!
//! # Locks
//!
//! - One mutex guards an element's [`base::State`]. It is never held while anything is pushed,
//!   queried or posted, so properties and state changes never wait for downstream.
//! - The thread that pushes a source pad's queue holds that pad's stream lock, which keeps the
//!   pushes in order. It takes that lock before the mutex.

mod base;
mod buffer;
mod decoder;
mod encoder;
pub mod log;
mod output;
pub mod report;
mod runtime;
pub mod settings;
mod subclass;
mod timebase;

pub use base::{ElementClass, FecBase, Fields};
pub use decoder::{DecoderClass, FecDecoder};
pub use encoder::{EncoderClass, FecEncoder, retransmit};
pub use runtime::inline::with_jobs_inline;
pub use settings::{SettingError, Settings, SignalledValues};
pub(crate) use subclass::define_element;

type FlowResult = Result<gst::FlowSuccess, gst::FlowError>;
