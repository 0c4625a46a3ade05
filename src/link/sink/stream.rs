//! The sink behind one pad. `GstBaseSink` sees to the clock, pauses, latency and EOS.

use std::sync::{Condvar, LazyLock, Mutex, OnceLock};

use gst::glib;
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;

use super::sending::Sending;
use crate::link::protocol::Media;
use crate::link::protocol::clock::Time;
use crate::link::protocol::limits::CAPS_BYTES;
use crate::link::{caps, lock};

/// Timestamps that are further from the running time, a year, are on another scale, and of no use.
const MOST_LAG: Time = 1 << 55;

#[derive(Default)]
pub struct StreamSink {
    number: OnceLock<u32>,
    media: Mutex<Option<Media>>,
    /// A flush or a change of state cuts the wait at EOS short.
    is_unlocked: Mutex<bool>,
    unlocked: Condvar,
}

impl super::StreamSink {
    pub fn new(number: u32, sync: bool) -> Self {
        let sink: Self = glib::Object::builder()
            .property("name", format!("stream{number}"))
            .property("sync", sync)
            // The bin prerolls for all its streams: see `Start`.
            .property("async", false)
            .property("enable-last-sample", false)
            .build();
        sink.imp().number.get_or_init(|| number);
        sink
    }

    pub fn number(&self) -> u32 {
        *self.imp().number.wait()
    }
}

#[glib::object_subclass]
impl ObjectSubclass for StreamSink {
    const NAME: &'static str = "GstRtpFecStreamSink";
    type Type = super::StreamSink;
    type ParentType = gst_base::BaseSink;
}

impl ObjectImpl for StreamSink {}

impl GstObjectImpl for StreamSink {}

impl ElementImpl for StreamSink {
    fn metadata() -> Option<&'static ElementMetadata> {
        static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
            ElementMetadata::new("RTP FEC stream", "Sink", "A stream of rtpfecsink", crate::AUTHORS)
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            [caps::template("sink", gst::PadDirection::Sink, gst::PadPresence::Always)]
        });
        &*TEMPLATES
    }
}

impl BaseSinkImpl for StreamSink {
    fn set_caps(&self, new: &gst::Caps) -> Result<(), gst::LoggableError> {
        let text = caps::write(new);
        if text.len() > CAPS_BYTES {
            gst::element_imp_error!(
                self,
                gst::StreamError::Format,
                ("The caps are over {CAPS_BYTES} bytes long")
            );
            return Err(gst::loggable_error!(crate::link::CAT, "The caps are too long"));
        }
        let clock_rate = new.structure(0).and_then(|fields| fields.get::<i32>("clock-rate").ok());
        let clock_rate = clock_rate.and_then(|rate| rate.try_into().ok()).unwrap_or(0);
        *lock(&self.media) =
            Some(Media { pad: self.obj().number(), caps: text.into(), clock_rate });
        Ok(())
    }

    fn render(&self, buffer: &gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.send([buffer.as_ref()].into_iter())
    }

    fn render_list(&self, list: &gst::BufferList) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.send(list.iter())
    }

    /// The application stops the pipeline at EOS, so that waits until the last packets have been mended.
    fn event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::Eos
            && let Some(linger) =
                self.sending().and_then(|sending| sending.end(self.obj().number()))
        {
            drop(self.unlocked.wait_timeout_while(lock(&self.is_unlocked), linger, |is| !*is));
        }
        self.parent_event(event)
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.is_unlocked) = true;
        self.unlocked.notify_all();
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.is_unlocked) = false;
        Ok(())
    }
}

impl StreamSink {
    fn sending(&self) -> Option<std::sync::Arc<Sending>> {
        self.obj().parent().and_downcast::<super::RtpFecSink>()?.imp().sending()
    }

    fn send<'a>(
        &self,
        buffers: impl Iterator<Item = &'a gst::BufferRef>,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let sending = self.sending().ok_or(gst::FlowError::Flushing)?;
        let Some(media) = lock(&self.media).clone() else {
            gst::element_imp_error!(
                self,
                gst::CoreError::Negotiation,
                ("The receiver needs the stream's caps, and it has none: put a payloader or application/x-rtp caps ahead of rtpfecsink")
            );
            return Err(gst::FlowError::NotNegotiated);
        };
        let (segment, running) = (self.obj().segment(), self.obj().current_running_time());
        let lag = |buffer: &gst::BufferRef| {
            let due = segment.downcast_ref::<gst::ClockTime>()?.to_running_time(buffer.pts())?;
            let lag = running?.nseconds().wrapping_sub(due.nseconds()) as Time;
            (-MOST_LAG..MOST_LAG).contains(&lag).then_some(lag)
        };
        sending.send(&media, buffers.map(|buffer| (buffer, lag(buffer)))).map_err(|refusal| {
            gst::element_imp_error!(self, gst::StreamError::Format, ("{refusal}"));
            gst::FlowError::Error
        })
    }
}
