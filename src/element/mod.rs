//! The GStreamer side of every encoder and decoder.
//!
//! [`base`] is the abstract class, and [`encoder`] and [`decoder`] are its two subclasses. A pair of
//! elements adds only an [`ElementClass`] for each: its properties, and how they become a codec.
//!
//! # Locks
//!
//! - One mutex guards an element's [`base::State`]. It is never held while anything is pushed,
//!   queried or posted, so properties and state changes never wait for downstream.
//! - The thread that pushes a source pad's queue has that pad's *turn*, which keeps the pushes in
//!   order. Others wait for it with the mutex released. A thread has one turn at a time, unless
//!   downstream calls back into the element.

mod alarm;
mod base;
mod buffer;
mod decoder;
mod encoder;
mod inline;
pub mod log;
mod output;
pub mod settings;
mod subclass;
mod timebase;
mod timer;
mod workers;

pub use base::{ElementClass, FecBase, Fields};
pub use decoder::{DecoderClass, FecDecoder};
pub use encoder::{EncoderClass, FecEncoder};
pub use inline::with_jobs_inline;
pub use settings::{SettingError, Settings, SignalledValues};
pub(crate) use subclass::define_element;

type FlowResult = Result<gst::FlowSuccess, gst::FlowError>;
