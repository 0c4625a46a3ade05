//! Events and queries.

use gst::EventView;
use gst::prelude::*;

use super::Element;
use super::port::{Item, PortId};
use super::state::{Chore, Chores, State};
use super::timebase::Timebase;

/// The SSRC, if it says, and the sequence number that an `rtpjitterbuffer` event is about.
fn packet_named(event: &gst::EventRef, name: &str) -> Option<(Option<u32>, u16)> {
    let structure = event.structure().filter(|structure| structure.name() == name)?;
    Some((structure.get("ssrc").ok(), structure.get::<u32>("seqnum").ok()? as u16))
}

impl Element<'_> {
    /// An event on the sink pad of a flow whose source pad is `src`.
    pub(super) fn flow_event(self, src: &gst::Pad, flow: u8, event: gst::Event) -> bool {
        match event.view() {
            EventView::FlushStart(_) => self
                .flushed_pads(src, flow)
                .iter()
                .fold(false, |any, pad| pad.push_event(event.clone()) | any),
            EventView::FlushStop(_) => self.flush_stop(src, flow, &event),
            EventView::Caps(caps) if flow == 0 && !self.set_media_caps(caps.caps_owned()) => false,
            _ if event.is_serialized() => self.serialized_event(src, flow, event),
            _ => src.push_event(event),
        }
    }

    /// An encoder's repair pads go with flow 0.
    fn flushed_pads(self, src: &gst::Pad, flow: u8) -> Vec<gst::Pad> {
        let mut state = self.shell.lock();
        let repair = state.repair_ports().filter(|_| flow == 0).map(|port| port.src.clone());
        [src.clone()].into_iter().chain(repair).collect()
    }

    fn flush_stop(self, src: &gst::Pad, flow: u8, event: &gst::Event) -> bool {
        let (mut state, mut chores) = (self.shell.lock(), Chores::new());
        // The other flows go on, and must not lose what is held of them.
        if state.settings.extra_flows > 0 {
            state.drain();
            state.dispatch(Some(PortId::Flow(flow)), &mut chores);
        }
        if let Some(running) = &mut state.running {
            running.endpoint.flush();
        }
        state.timer.disarm();
        state.schedule.next = None;
        drop(state);

        let mut accepted = false;
        for pad in self.flushed_pads(src, flow) {
            // A push from before the flush may still be under way, and has to fail first.
            let _order = self.order(&pad).stream_lock();
            if let Some(port) = self.shell.lock().port_of(&pad) {
                port.clear();
            }
            accepted |= pad.push_event(event.clone());
        }
        self.finish_aside(chores);
        accepted
    }

    fn serialized_event(self, src: &gst::Pad, flow: u8, event: gst::Event) -> bool {
        let (id, mut chores) = (PortId::Flow(flow), Chores::new());
        let mut state = self.shell.lock();
        if state.swallows(&event) {
            return true;
        }
        if state.ends_held_packets(id, src, &event) {
            state.drain();
        }
        state.dispatch(Some(id), &mut chores);
        if let EventView::Eos(_) = event.view() {
            state.end(id, &event, &mut chores);
        }
        drop(state);
        // Repair goes first, so that a decoder in the same pipeline has it before the media ends.
        self.finish(&chores, false);

        let order = self.order(src).stream_lock();
        self.pump(src, false);
        let accepted = src.push_event(event.clone());
        let (mut state, mut chores) = (self.shell.lock(), Chores::new());
        state.follow(id, &event);
        state.dispatch(None, &mut chores);
        drop((state, order));
        self.finish(&chores, false);
        accepted
    }

    /// An event on a decoder's `fec_%u` pad. None goes further while there is a media link.
    pub(super) fn repair_event(self, number: u32, event: gst::Event) -> bool {
        match event.view() {
            EventView::Caps(caps) => self.set_repair_caps(number, caps.caps_owned()),
            EventView::Segment(segment) => {
                let mut state = self.shell.lock();
                let sinks = state.repair_sinks.iter_mut().filter(|sink| sink.0 == number);
                sinks.for_each(|sink| sink.2 = Timebase::new(segment.segment()));
            }
            EventView::Eos(_) | EventView::FlushStart(_) | EventView::FlushStop(_)
                if !self.shell.sink.is_linked() =>
            {
                self.flow_event(&self.shell.src, 0, event);
            }
            _ => {}
        }
        true
    }

    pub(super) fn upstream_event(self, pad: &gst::Pad, event: gst::Event) -> bool {
        if let Some((ssrc, seq)) = packet_named(&event, "GstRTPRetransmissionRequest") {
            let (mut state, mut chores) = (self.shell.lock(), Chores::new());
            let endpoint = state.running.as_mut().map(|running| &mut running.endpoint);
            if endpoint.is_some_and(|endpoint| endpoint.handle_retransmission_request(ssrc, seq)) {
                state.dispatch(None, &mut chores);
                drop(state);
                self.finish_aside(chores);
                return true;
            }
        }
        // The media's sink sends these too, and once is enough.
        let twice = matches!(event.view(), EventView::Seek(_) | EventView::Qos(_));
        (twice && pad.name().starts_with("fec_") && self.shell.src.is_linked())
            || gst::Pad::event_default(pad, Some(self.object), event)
    }

    pub(super) fn upstream_query(self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        let answered = gst::Pad::query_default(pad, Some(self.object), query);
        if let (true, gst::QueryViewMut::Latency(latency)) = (answered, query.view_mut()) {
            let (mut state, (live, min, max)) = (self.shell.lock(), latency.result());
            state.timer.live |= live;
            let own = gst::ClockTime::from_nseconds(state.latency());
            // An ordered decoder queues for a downstream that blocks.
            latency.set(live, min.saturating_add(own), max.filter(|_| own.is_zero()));
        }
        answered
    }
}

impl State {
    fn drain(&mut self) {
        if let Some(running) = &mut self.running {
            running.endpoint.drain();
        }
    }

    /// Reports of loss from upstream, which an ordered decoder makes itself if the loss stays.
    fn swallows(&self, event: &gst::Event) -> bool {
        let Some(running) =
            self.running.as_ref().filter(|running| !running.config.scheme.is_encoder())
        else {
            return false;
        };
        match packet_named(event, "GstRTPPacketLost") {
            Some((ssrc, seq)) => running.latency > 0 || running.endpoint.has(ssrc, seq),
            None => {
                event.type_() == gst::EventType::Gap
                    && running.latency > 0
                    && running.endpoint.stats().media_packets > 0
            }
        }
    }

    /// Whether the packets that wait must go out before this event. A funnel repeats its events
    /// whenever it turns to another stream, and those must not cut the waiting short.
    fn ends_held_packets(&mut self, id: PortId, src: &gst::Pad, event: &gst::Event) -> bool {
        let holds = self.latency() > 0;
        let ssrc = |caps: &gst::CapsRef| caps.structure(0)?.get::<u32>("ssrc").ok();
        let time_base = |segment: &gst::Segment| {
            (segment.format(), segment.start(), segment.base(), segment.offset(), segment.rate())
        };
        match event.view() {
            EventView::Eos(_) => true,
            EventView::Segment(new) => {
                let old = self.port(id).and_then(|port| port.timebase.segment());
                holds && old.is_some_and(|old| time_base(old) != time_base(new.segment()))
            }
            EventView::Caps(new) => {
                holds
                    && src
                        .current_caps()
                        .is_some_and(|old| *old != *new.caps() && ssrc(&old) == ssrc(new.caps()))
            }
            _ => false,
        }
    }

    /// A flow has ended. After the last, so do the repair pads.
    fn end(&mut self, id: PortId, eos: &gst::Event, chores: &mut Chores) {
        self.port(id).into_iter().for_each(|port| port.eos = true);
        if self.ports.iter().any(|port| port.sink.is_some() && !port.eos) {
            return;
        }
        self.announce();
        for port in self.repair_ports().filter(|port| !port.eos) {
            port.queue.push_back(Item::Event(eos.clone()));
            port.eos = true;
            chores.push(Chore::Push(port.src.clone()));
        }
        self.timer.disarm();
        if self.schedule.interval > 0 {
            self.schedule.next = None;
            chores.push(Chore::PostStats(self.stats()));
        }
    }

    /// Notes an event that has gone downstream.
    fn follow(&mut self, id: PortId, event: &gst::Event) {
        match event.view() {
            EventView::StreamStart(_) => {
                self.port(id)
                    .into_iter()
                    .for_each(|port| (port.eos, port.result) = (false, Ok(gst::FlowSuccess::Ok)));
                for port in self.repair_ports().filter(|port| port.eos) {
                    (port.eos, port.caps, port.timebase) = (false, None, Timebase::default());
                }
                if id == PortId::Flow(0) {
                    self.stream_start = Some(event.clone());
                }
            }
            EventView::Segment(segment) => {
                self.port(id)
                    .into_iter()
                    .for_each(|port| port.timebase = Timebase::new(segment.segment()));
                self.announce();
            }
            _ => {}
        }
    }
}
