//! What an element tells the application.

use gst::prelude::*;

use crate::codec::Warning;
use crate::codec::limits::QUEUED_BYTES;
use crate::element::FlowResult;
use crate::element::base::{FecBase, FecBaseImpl};
use crate::element::log::warn;
use crate::element::report::Report;

/// It waits until the mutex is released, since its handler may call the element.
pub enum Notice {
    Warning(Warning),
    /// The input has to wait for room in a queue.
    QueueFull,
    Report(Report),
    /// For an element message.
    Message(gst::Structure),
    /// A property has a new value.
    Changed(&'static str),
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    /// Fails for an error, which stops the stream.
    pub(super) fn post(self, notice: Notice) -> FlowResult {
        match notice {
            Notice::Warning(error @ Warning::PayloadTypeClash { from_the_start: true, .. }) => {
                self.fail(&error);
                return Err(gst::FlowError::Error);
            }
            Notice::Warning(warning) => warn(self.obj, gst::StreamError::Failed, &warning),
            Notice::QueueFull => {
                let text = format!(
                    "{} MiB wait for downstream, so the input has to wait, and a socket may lose \
                     packets. Lower the pipeline's latency, or find what blocks downstream",
                    QUEUED_BYTES >> 20
                );
                warn(self.obj, gst::StreamError::Failed, &text);
            }
            Notice::Report(report) => report.publish(self.obj, &self.fields.report_file),
            Notice::Message(structure) => {
                _ = self
                    .obj
                    .post_message(gst::message::Element::builder(structure).src(self.obj).build());
            }
            Notice::Changed(property) => self.obj.notify(property),
        }
        Ok(gst::FlowSuccess::Ok)
    }
}
