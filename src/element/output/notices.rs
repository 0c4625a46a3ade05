//! What an element tells the application.

use gst::prelude::*;

use crate::codec::Warning;
use crate::element::FlowResult;
use crate::element::base::{FecBase, FecBaseImpl, Locked};
use crate::element::log::CAT;

/// It waits until the mutex is released, since its handler may call the element.
pub enum Notice {
    Warning(Warning),
    Stats(gst::Structure),
    /// A property has a new value.
    Changed(&'static str),
}

impl<'a, S: FecBaseImpl> FecBase<'a, S> {
    /// Releases the mutex meanwhile. Fails if one of them was an error, which stops the stream.
    #[cold]
    pub(super) fn post_notices(self, mut state: Locked<'a, S>) -> (Locked<'a, S>, FlowResult) {
        let notices = std::mem::take(&mut state.notices);
        drop(state);
        let results = notices.into_iter().map(|notice| self.post(notice));
        let result = results.fold(Ok(gst::FlowSuccess::Ok), Result::and);
        (self.lock(), result)
    }

    fn post(self, notice: Notice) -> FlowResult {
        match notice {
            Notice::Warning(error @ Warning::PayloadTypeClash { from_the_start: true, .. }) => {
                self.fail(&error);
                return Err(gst::FlowError::Error);
            }
            Notice::Warning(warning) => {
                gst::warning!(CAT, obj = self.obj, "{warning}");
                gst::element_warning!(self.obj, gst::StreamError::Failed, ("{warning}"));
            }
            Notice::Stats(stats) => {
                let message = gst::message::Element::builder(stats).src(self.obj).build();
                let _ = self.obj.post_message(message);
            }
            Notice::Changed(property) => self.obj.notify(property),
        }
        Ok(gst::FlowSuccess::Ok)
    }
}
