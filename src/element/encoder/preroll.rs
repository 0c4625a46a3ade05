//! An encoder in a launch string of gst-rtsp-server.
//!
//! The server blocks each stream at its first packet or gap until all have one: at the start, after a
//! seek, and in a pause. An encoder that is blocked on one pad would never feed the others. So at those
//! times every other pad gets something from a shared thread.

use gst::prelude::*;

use super::FecEncoder;
use crate::element::base::FecBase;
use crate::element::output::{Caller, SrcId};

impl FecBase<'_, FecEncoder> {
    /// Goes by the name that the server looks for.
    fn is_served(self) -> bool {
        let bin = self.obj.parent().and_downcast::<gst::Bin>();
        let has_repair_pads = self.lock().settings.repair_pads > 0;
        has_repair_pads && bin.is_some_and(|bin| bin.by_name_recurse_up("pay0").is_some())
    }

    /// Feeds the repair pads just before the next media packet leaves.
    pub(super) fn preroll_with_media(self) {
        let Some(src) = self.obj.static_pad("src").filter(|_| self.is_served()) else { return };
        let (entry, packets) =
            (self.entry(), gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST);
        src.add_probe(packets, move |pad, info| {
            let first =
                info.buffer().map(|buffer| buffer.as_ref()).or_else(|| info.buffer_list()?.get(0));
            let timestamp = first.and_then(gst::BufferRef::dts_or_pts);
            entry.run(pad.parent().as_ref(), (), |base| {
                let mut state = base.lock();
                // A packet is better than a gap: the server tells clients the stream's first number.
                state.drain_codec();
                let time = state.lead_flow().timebase.running_time(timestamp).unwrap_or_default();
                state.queue_on_repair_pads(&gap(gst::ClockTime::from_nseconds(time)));
                let _ = base.unlock_and_send(state, Caller::Other, SrcId::Flow(0));
            });
            gst::PadProbeReturn::Remove
        });
    }

    /// Feeds every pad, since any of them may be the one that is blocked.
    pub(super) fn preroll_in_pause(self) {
        let Some(now) = self.obj.current_running_time().filter(|_| self.is_served()) else {
            return;
        };
        let mut state = self.lock();
        let timebase = &state.lead_flow().timebase;
        let Some(timestamp) = timebase.segment().and(timebase.timestamp(Some(now.nseconds())))
        else {
            return;
        };
        state.outputs.queue_event(SrcId::Flow(0), gap(timestamp));
        state.queue_on_repair_pads(&gap(now));
        let _ = self.unlock_and_send(state, Caller::Other, SrcId::Flow(0));
    }
}

fn gap(timestamp: gst::ClockTime) -> gst::Event {
    gst::event::Gap::new(timestamp, gst::ClockTime::NONE)
}
