//! A decoder's `rtcp_src` pad. It is a stream of its own that ends with the media, and its buffers have no
//! timestamps, since they must leave at once.

use gst::prelude::*;

use super::FecDecoder;
use crate::element::base::{FecBase, State};
use crate::element::output::SrcId;

pub const NAME: &str = "rtcp_src";

pub fn caps() -> gst::Caps {
    gst::Caps::new_empty_simple("application/x-rtcp")
}

impl FecBase<'_, FecDecoder> {
    pub(super) fn request_rtcp_pad(self, template: &gst::PadTemplate) -> Option<gst::Pad> {
        self.obj.static_pad(NAME).is_none().then_some(())?;
        let pad = self.entry().src_pad(template, NAME.into(), SrcId::Rtcp);
        let pad = self.add_pad(pad.flags(gst::PadFlags::FIXED_CAPS).build())?;
        let state = &mut *self.lock();
        state.outputs.add(SrcId::Rtcp, pad.clone());
        (state.settings.reporter, state.subclass.rtcp_started) =
            (Some(gst::glib::random_int()), false);
        Some(pad)
    }
}

impl State<FecDecoder> {
    pub(super) fn release_rtcp_pad(&mut self) {
        self.outputs.remove(SrcId::Rtcp);
        self.settings.reporter = None;
    }

    pub(super) fn queue_rtcp(&mut self, packet: Vec<u8>) {
        self.start_rtcp();
        self.outputs.queue_buffer(SrcId::Rtcp, gst::Buffer::from_mut_slice(packet));
    }

    pub(super) fn end_rtcp(&mut self, eos: &gst::Event) {
        self.start_rtcp();
        self.outputs.queue_event(SrcId::Rtcp, eos.clone());
        self.subclass.rtcp_started = false;
    }

    fn start_rtcp(&mut self) {
        let Some(reporter) = self.settings.reporter.filter(|_| !self.subclass.rtcp_started) else {
            return;
        };
        self.subclass.rtcp_started = true;
        let id = format!("rtpfec/rtcp/{reporter:08x}");
        for event in [
            gst::event::StreamStart::builder(&id).group_id(gst::GroupId::next()).build(),
            gst::event::Caps::new(&caps()),
            gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()),
        ] {
            self.outputs.queue_event(SrcId::Rtcp, event);
        }
    }
}
