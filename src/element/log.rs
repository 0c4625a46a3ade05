//! The debug categories, and the bridge from the core's log to them.

use std::fmt::Display;
use std::sync::LazyLock;

use gst::glib;
use gst::message::MessageErrorDomain;
use gst::prelude::*;

use crate::codec::log::PACKETS;

pub fn category(name: &str, description: &str) -> gst::DebugCategory {
    gst::DebugCategory::new(name, gst::DebugColorFlags::empty(), Some(description))
}

pub static CAT: LazyLock<gst::DebugCategory> =
    LazyLock::new(|| category("rtpfec", "RTP FEC: settings, pads, events and timers"));

static CODEC_CAT: LazyLock<gst::DebugCategory> =
    LazyLock::new(|| category("rtpfeccodec", "RTP FEC: streams, and the fate of each packet"));

/// Posts a warning, and logs it.
pub fn warn(element: &gst::Element, code: impl MessageErrorDomain, text: &dyn Display) {
    gst::warning!(CAT, obj = element, "{text}");
    gst::element_warning!(element, code, ("{text}"));
}

/// Writes the lines of one element's codec, with that element as their object.
pub struct CodecLogger {
    element: glib::WeakRef<gst::Element>,
}

impl CodecLogger {
    pub fn new(element: &gst::Element) -> Self {
        Self { element: element.downgrade() }
    }
}

fn level(metadata: &log::Metadata) -> gst::DebugLevel {
    match metadata.level() {
        log::Level::Error => gst::DebugLevel::Error,
        log::Level::Warn => gst::DebugLevel::Warning,
        log::Level::Info => gst::DebugLevel::Info,
        log::Level::Debug => gst::DebugLevel::Debug,
        log::Level::Trace if metadata.target() == PACKETS => gst::DebugLevel::Log,
        log::Level::Trace => gst::DebugLevel::Trace,
    }
}

impl log::Log for CodecLogger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        CODEC_CAT.above_threshold(level(metadata))
    }

    fn log(&self, record: &log::Record) {
        let file = glib::GString::from(record.file().unwrap_or_default());
        CODEC_CAT.log(
            self.element.upgrade().as_ref(),
            level(record.metadata()),
            file.as_gstr(),
            record.module_path().unwrap_or_default(),
            record.line().unwrap_or_default(),
            *record.args(),
        );
    }

    fn flush(&self) {}
}
