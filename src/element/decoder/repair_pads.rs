//! A decoder's `fec_%u` pads. What happens on them stays there, unless no media comes in at all.

use gst::EventView;
use gst::prelude::*;

use super::FecDecoder;
use crate::codec::InputPad;
use crate::element::FlowResult;
use crate::element::base::{FecBase, Input, State, free_number};
use crate::element::output::{Caller, SrcId};
use crate::element::timebase::Timebase;

pub struct RepairSink {
    pub number: u32,
    pub pad: gst::Pad,
    timebase: Timebase,
    ended: bool,
}

impl RepairSink {
    pub fn reset(&mut self) {
        (self.timebase, self.ended) = (Timebase::default(), false);
    }
}

impl FecBase<'_, FecDecoder> {
    pub(super) fn request_repair_pad(
        self,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad> {
        let (number, entry) = (free_number(self.obj, template, name, 0..=u32::MAX)?, self.entry());
        let pad = entry
            .sink_pad(template, format!("fec_{number}"), move |base, input| {
                base.chain_repair(number, input)
            })
            .event_function(move |pad, parent, event| {
                entry.run(parent, (), |base| base.repair_event(pad, number, event));
                true
            })
            .build();
        let sink =
            RepairSink { number, pad: pad.clone(), timebase: Timebase::default(), ended: false };
        self.lock().subclass.repair_sinks.push(sink);
        self.add_pad(pad)
    }

    fn chain_repair(self, number: u32, input: Input) -> FlowResult {
        let mut state = self.lock();
        let has_media = state.lead_flow().is_fed();
        let State { endpoint, subclass, timer, .. } = &mut *state;
        let sink = subclass.repair_sinks.iter().find(|sink| sink.number == number);
        let (endpoint, sink) = endpoint.as_mut().zip(sink).ok_or(gst::FlowError::Flushing)?;
        input.feed(endpoint, InputPad::Repair(number), &sink.timebase, timer.now());
        let result = self.unlock_and_send(state, Caller::Streaming, SrcId::Flow(0));
        // The media's source hears of what happens downstream, and starts again after a flush.
        if has_media { Ok(gst::FlowSuccess::Ok) } else { result }
    }

    fn repair_event(self, pad: &gst::Pad, number: u32, event: gst::Event) {
        if let EventView::Caps(caps) = event.view() {
            return self.set_repair_caps(number, caps.caps_owned());
        }
        let mut state = self.lock();
        let has_media = state.lead_flow().is_fed();
        let sinks = &mut state.subclass.repair_sinks;
        let Some(sink) = sinks.iter_mut().find(|sink| sink.number == number) else { return };
        match event.view() {
            EventView::Segment(segment) => sink.timebase = Timebase::new(segment.segment()),
            EventView::StreamStart(_) | EventView::FlushStop(_) => sink.ended = false,
            EventView::Eos(_) => sink.ended = true,
            _ => {}
        }
        let all_ended = sinks.iter().all(|sink| sink.ended || !sink.pad.is_linked());
        drop(state);
        match event.view() {
            _ if has_media => {}
            EventView::Segment(_) => self.ask_if_live(pad),
            EventView::Eos(_) if !all_ended => {}
            EventView::Eos(_)
            | EventView::SegmentDone(_)
            | EventView::FlushStart(_)
            | EventView::FlushStop(_) => {
                self.sink_event(0, event);
            }
            _ => {}
        }
    }

    fn set_repair_caps(self, number: u32, caps: gst::Caps) {
        if self.lock().settings.signalled.repair_caps.get(&number) == Some(&caps) {
            return;
        }
        let changed = self.change_settings(|settings| {
            settings.signalled.repair_caps.insert(number, caps);
            Ok(())
        });
        if let Err(error) = changed {
            self.warn(&error, "The caps are not used");
        }
    }
}
