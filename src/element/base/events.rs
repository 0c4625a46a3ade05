//! Events and queries on the pads of a flow, and on every source pad.

use gst::prelude::*;
use gst::{EventType, EventView};

use super::{FecBase, FecBaseImpl, State};
use crate::codec::{Arrival, InputPad};
use crate::element::log::CAT;
use crate::element::output::{Caller, SrcId, UNTIL_EMPTY};
use crate::element::timebase::Timebase;

/// The SSRC, if it says, and the sequence number that an `rtpjitterbuffer` event is about.
pub fn packet_named(event: &gst::EventRef, name: &str) -> Option<(Option<u32>, u16)> {
    let structure = event.structure().filter(|structure| structure.name() == name)?;
    Some((structure.get("ssrc").ok(), structure.get::<u32>("seqnum").ok()? as u16))
}

fn sticky_events(pad: &gst::Pad) -> Vec<gst::Event> {
    let mut events = Vec::new();
    pad.sticky_events_foreach(|event| {
        events.push(event.clone());
        std::ops::ControlFlow::Continue(gst::EventForeachAction::Keep)
    });
    events
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    /// An event on a flow's sink pad. Returns false if it is refused.
    pub fn sink_event(self, flow: u8, event: gst::Event) -> bool {
        gst::log!(CAT, obj = self.obj, "Flow {flow} has {event:?}");
        match event.view() {
            EventView::FlushStart(_) => {
                let pads = self.lock().flushed_pads(flow);
                return pads.iter().fold(false, |any, pad| pad.push_event(event.clone()) | any);
            }
            EventView::FlushStop(_) => return self.flush_stop(flow, &event),
            _ if !event.is_serialized() => {
                let pad = self.lock().outputs.pad(SrcId::Flow(flow));
                return pad.is_some_and(|pad| pad.push_event(event));
            }
            EventView::Caps(caps) if flow == 0 && !self.set_media_caps(caps.caps_owned()) => {
                return false;
            }
            _ => {}
        }
        let mut state = self.lock();
        let first_segment = event.type_() == EventType::Segment
            && state.flow(flow).is_some_and(|flow| flow.timebase.segment().is_none());
        state.queue_event(flow, event);
        // As with a `queue`, a fault downstream shows in the result of the next buffer.
        let _ = self.unlock_and_send(state, Caller::Streaming, SrcId::Flow(flow));
        if first_segment {
            let sink = self.lock().flow(flow).map(|flow| flow.sink.clone());
            if let Some(sink) = sink {
                self.ask_if_live(&sink);
                S::flow_started(self, &sink);
            }
        }
        true
    }

    fn flush_stop(self, flow: u8, event: &gst::Event) -> bool {
        let mut state = self.lock();
        // The other flows go on, and must not lose what is held of them.
        if state.flows.len() > 1 {
            state.drain_codec();
        }
        if let Some(endpoint) = &mut state.endpoint {
            endpoint.handle_flush();
        }
        state.flow(flow).into_iter().for_each(|flow| flow.flush());
        state.ended = false;
        state.timer.disarm();
        let pads = state.flushed_pads(flow);
        drop(state);

        let mut accepted = false;
        for pad in pads {
            let _pushing = pad.stream_lock();
            self.clear_queue(&pad);
            accepted |= pad.push_event(event.clone());
        }

        let mut state = self.lock();
        state.queue_flushed_sticky_events(flow);
        S::flushed(&mut state, flow);
        let _ = self.unlock_and_send(state, Caller::Streaming, SrcId::Flow(flow));
        accepted
    }

    /// A query on a flow's sink pad.
    pub(super) fn sink_query(self, pad: &gst::Pad, flow: u8, query: &mut gst::QueryRef) -> bool {
        // The default handler answers an allocation query itself, so that one need not wait.
        if query.is_serialized() && query.type_() != gst::QueryType::Allocation {
            let mut state = self.lock();
            if query.type_() == gst::QueryType::Drain {
                state.drain_codec();
            }
            let _ = self.unlock_and_send(state, Caller::Draining, SrcId::Flow(flow));
            drop(self.drain_queue(self.lock(), SrcId::Flow(flow), UNTIL_EMPTY));
        }
        gst::Pad::query_default(pad, Some(self.obj), query)
    }

    /// An event from downstream on any source pad.
    pub(super) fn src_event(self, pad: &gst::Pad, id: SrcId, event: gst::Event) -> bool {
        if let Some((ssrc, seq)) = packet_named(&event, "GstRTPRetransmissionRequest") {
            let mut state = self.lock();
            let endpoint = state.endpoint.as_mut();
            if endpoint.is_some_and(|endpoint| endpoint.handle_retransmission_request(ssrc, seq)) {
                gst::debug!(CAT, obj = self.obj, "The request for packet {seq} goes no further");
                let _ = self.unlock_and_send(state, Caller::Other, id);
                return true;
            }
        }
        if S::take_upstream_event(&mut self.lock(), &event) {
            return true;
        }
        if event.type_() == EventType::Reconfigure {
            let mut state = self.lock();
            let unlinked =
                state.outputs.get(id).filter(|q| q.result == Err(gst::FlowError::NotLinked));
            unlinked.into_iter().for_each(|queue| queue.result = Ok(gst::FlowSuccess::Ok));
        }
        // These are for the media's own sink to send. A repair pad must not steer the pipeline.
        let steers =
            matches!(event.type_(), EventType::Seek | EventType::Qos | EventType::Reconfigure);
        if steers && !matches!(id, SrcId::Flow(_)) && self.has_media_link() {
            return true;
        }
        gst::Pad::event_default(pad, Some(self.obj), event)
    }

    fn has_media_link(self) -> bool {
        let mut state = self.lock();
        state
            .outputs
            .iter_mut()
            .any(|queue| matches!(queue.id, SrcId::Flow(_)) && queue.pad.is_linked())
    }

    /// A query from downstream on any source pad.
    pub(super) fn src_query(self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        let answered = gst::Pad::query_default(pad, Some(self.obj), query);
        S::query_passes(query);
        if let (true, gst::QueryViewMut::Latency(latency)) = (answered, query.view_mut()) {
            let (live, min, max) = latency.result();
            if live {
                self.set_live();
            }
            let own = gst::ClockTime::from_nseconds(self.lock().latency());
            gst::debug!(CAT, obj = self.obj, "Adding {own} to a latency of {min}");
            // An element with latency queues without bound for a downstream that blocks.
            latency.set(live, min.saturating_add(own), max.filter(|_| own.is_zero()));
        }
        answered
    }

    /// Not every pipeline queries its latency, or does so before packets flow.
    pub fn ask_if_live(self, sink: &gst::Pad) {
        let mut query = gst::query::Latency::new();
        if sink.peer_query(&mut query) && query.result().0 {
            self.set_live();
        }
    }

    fn set_live(self) {
        let ancestors = std::iter::successors(self.obj.parent(), |parent| parent.parent());
        let in_pipeline = ancestors.last().is_some_and(|top| top.is::<gst::Pipeline>());
        let state = &mut *self.lock();
        let Some(endpoint) = state.endpoint.as_mut().filter(|endpoint| !endpoint.is_live()) else {
            return;
        };
        endpoint.set_live();
        state.in_live_pipeline = in_pipeline;
        let pusher = if state.is_decoupled() { "a shared thread" } else { "the input's thread" };
        gst::info!(CAT, obj = self.obj, "Upstream is live, and {pusher} pushes");
        self.arm_timer(state);
    }
}

impl<S: FecBaseImpl> State<S> {
    /// The source pads that a flush of this flow reaches.
    fn flushed_pads(&mut self, flow: u8) -> Vec<gst::Pad> {
        let ids = [SrcId::Flow(flow)].into_iter().chain(S::flushed_with(self, flow));
        ids.filter_map(|id| self.outputs.pad(id)).collect()
    }

    /// Queues a serialized event of a flow, behind all that has to leave before it.
    fn queue_event(&mut self, number: u8, event: gst::Event) {
        if self.ends_held_packets(number, &event) {
            self.drain_codec();
        }
        self.note_event(number, &event);
        self.collect_output();
        if S::admit_event(self, number, &event) {
            let is_segment = event.type_() == EventType::Segment;
            let ends_all =
                self.ended.then(|| event.clone()).filter(|e| e.type_() == EventType::Eos);
            self.outputs.queue_event(SrcId::Flow(number), event);
            if is_segment {
                self.queue_unannounced(number);
            }
            ends_all.inspect(|eos| self.end_unfed_flows(eos));
        }
    }

    /// Whether all that the codec holds must leave before this event. A funnel repeats its sticky
    /// events whenever it turns to another input, and those must not cut the waiting short.
    fn ends_held_packets(&mut self, number: u8, event: &gst::Event) -> bool {
        let holds_media = self.latency() > 0;
        let Some(flow) = self.flow(number) else { return false };
        let ssrc = |caps: &gst::CapsRef| caps.structure(0)?.get::<u32>("ssrc").ok();
        match event.view() {
            EventView::Eos(_) | EventView::SegmentDone(_) | EventView::StreamGroupDone(_) => true,
            EventView::Segment(new) => holds_media && flow.timebase.is_changed_by(new.segment()),
            EventView::Caps(new) => {
                let replaced =
                    |old: &gst::Caps| **old != *new.caps() && ssrc(old) == ssrc(new.caps());
                holds_media && flow.caps.as_ref().is_some_and(replaced)
            }
            _ => false,
        }
    }

    /// Keeps what an event says about its flow.
    fn note_event(&mut self, number: u8, event: &gst::Event) {
        let clock = self.timer.now();
        let Some(flow) = self.flow(number) else { return };
        match event.view() {
            EventView::StreamStart(_) => {
                flow.stream_start = Some(event.clone());
                self.ended = false;
            }
            EventView::Caps(caps) => flow.caps = Some(caps.caps_owned()),
            EventView::Segment(segment) => flow.timebase = Timebase::new(segment.segment()),
            EventView::Gap(gap) => {
                let time = flow.timebase.running_time(Some(gap.get().0));
                if let Some(endpoint) = &mut self.endpoint {
                    endpoint.handle_gap(Arrival {
                        clock,
                        ..Arrival::new(InputPad::Media(number), time)
                    });
                }
            }
            EventView::Eos(_) if !self.ended && self.others_have_ended(number) => {
                self.ended = true;
                self.timer.disarm();
                self.announce_unfed(number);
                if let Some(endpoint) = &mut self.endpoint {
                    endpoint.handle_end();
                }
            }
            _ => {}
        }
    }

    fn others_have_ended(&mut self, number: u8) -> bool {
        let mut others = self.flows.iter().filter(|flow| flow.number != number && flow.is_fed());
        others
            .all(|flow| self.outputs.get(SrcId::Flow(flow.number)).is_none_or(|queue| queue.ended))
    }

    /// A flow with no input gets no EOS of its own, and ends with the last of the others.
    fn end_unfed_flows(&mut self, eos: &gst::Event) {
        let unfed = self.flows.iter().filter(|flow| !flow.is_fed()).map(|flow| flow.number);
        for number in unfed.collect::<Vec<_>>() {
            self.announce_unfed(number);
            self.outputs.queue_event(SrcId::Flow(number), eos.clone());
        }
    }

    /// Upstream does not repeat the sticky events that it has sent, so those that a flush took from
    /// the queue are queued again.
    fn queue_flushed_sticky_events(&mut self, number: u8) {
        let src = SrcId::Flow(number);
        let sent = self.outputs.get(src).map(|queue| sticky_events(&queue.pad)).unwrap_or_default();
        let came = self.flow(number).map(|flow| sticky_events(&flow.sink)).unwrap_or_default();
        for event in came {
            let outlasts = !matches!(
                event.type_(),
                EventType::Segment | EventType::Eos | EventType::StreamGroupDone
            );
            if outlasts && sent.iter().all(|other| other.as_ptr() != event.as_ptr()) {
                self.outputs.queue_event(src, event);
            }
        }
    }
}
