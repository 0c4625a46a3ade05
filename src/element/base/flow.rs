//! A flow is one stream of media buffers, from a sink pad to its source pad. Only Raptor schemes 1
//! to 4 have more than one.

use gst::prelude::*;

use super::{FecBase, FecBaseImpl, State};
use crate::codec::limits::UNANNOUNCED_PACKETS;
use crate::codec::time::Nanos;
use crate::codec::{Arrival, Endpoint, InputPad};
use crate::element::output::{Caller, SrcId};
use crate::element::timebase::{TimeSegment, Timebase};
use crate::element::{FlowResult, buffer};

pub struct Flow {
    pub number: u8,
    pub sink: gst::Pad,
    /// Of the latest segment that was queued.
    pub timebase: Timebase,
    /// The latest stream-start and caps that were queued.
    pub stream_start: Option<gst::Event>,
    pub caps: Option<gst::Caps>,
    /// Buffers that the codec made before the flow's first segment, with their running times.
    unannounced: Vec<(gst::Buffer, Option<Nanos>)>,
}

impl Flow {
    pub(super) fn new(number: u8, sink: gst::Pad) -> Self {
        let timebase = Timebase::default();
        Self { number, sink, timebase, stream_start: None, caps: None, unannounced: Vec::new() }
    }

    /// Whether anything comes in on it, or will.
    pub fn is_fed(&self) -> bool {
        self.stream_start.is_some() || self.sink.is_linked()
    }

    pub(super) fn flush(&mut self) {
        self.timebase = Timebase::default();
        self.unannounced.clear();
    }
}

impl<S: FecBaseImpl> State<S> {
    pub(super) fn add_flow(&mut self, number: u8, sink: gst::Pad, src: gst::Pad) {
        let at = self.flows.partition_point(|flow| flow.number < number);
        self.flows.insert(at, Flow::new(number, sink));
        self.outputs.add(SrcId::Flow(number), src);
    }

    pub fn flow(&mut self, number: u8) -> Option<&mut Flow> {
        self.flows.iter_mut().find(|flow| flow.number == number)
    }

    /// The flow that repair pads take their events from and send their queries to.
    pub fn lead_flow(&self) -> &Flow {
        self.flows.iter().find(|flow| flow.is_fed()).unwrap_or(&self.flows[0])
    }

    /// Queues a buffer that the codec has made, for the running time `time`.
    pub fn queue_new_buffer(&mut self, number: u8, mut buffer: gst::Buffer, time: Option<Nanos>) {
        self.announce_unfed(number);
        let Some(flow) = self.flow(number) else { return };
        if flow.timebase.segment().is_some() {
            buffer::stamp(buffer.make_mut(), flow.timebase.timestamp(time));
            self.outputs.queue_buffer(SrcId::Flow(number), buffer);
        } else if flow.unannounced.len() < UNANNOUNCED_PACKETS {
            flow.unannounced.push((buffer, time));
        }
    }

    /// Queues the buffers that waited for a flow's segment.
    pub(super) fn queue_unannounced(&mut self, number: u8) {
        let waiting = self.flow(number).map(|flow| std::mem::take(&mut flow.unannounced));
        for (buffer, time) in waiting.into_iter().flatten() {
            self.queue_new_buffer(number, buffer, time);
        }
    }

    /// Makes up the first events of a flow that has output and no input.
    pub(super) fn announce_unfed(&mut self, number: u8) {
        let unfed = |flow: &&mut Flow| flow.timebase.segment().is_none() && !flow.is_fed();
        let Some(flow) = self.flow(number).filter(unfed) else { return };
        let segment = TimeSegment::new().upcast();
        flow.timebase = Timebase::new(&segment);
        let id = format!("rtpfec/{number}");
        for event in [
            gst::event::StreamStart::builder(&id).group_id(gst::GroupId::next()).build(),
            gst::event::Caps::new(&gst::Caps::new_empty_simple("application/x-rtp")),
            gst::event::Segment::new(&segment),
        ] {
            self.outputs.queue_event(SrcId::Flow(number), event);
        }
    }
}

/// The buffers of one call of a chain function.
pub enum Input {
    Buffer(gst::Buffer),
    List(gst::BufferList),
}

impl Input {
    /// Hands each buffer to the codec. `clock` is the clock's time.
    pub fn feed(
        self,
        endpoint: &mut Endpoint<gst::Buffer>,
        pad: InputPad,
        timebase: &Timebase,
        clock: Option<Nanos>,
    ) {
        self.for_each(|buffer| {
            let arrival = Arrival {
                pad,
                time: timebase.running_time(buffer.dts_or_pts()),
                clock,
                delta: buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
                non_droppable: buffer.flags().contains(gst::BufferFlags::NON_DROPPABLE),
                resent: buffer::is_retransmission(&buffer),
            };
            endpoint.handle_packet(buffer, arrival);
        });
    }

    pub fn for_each(self, mut visit: impl FnMut(gst::Buffer)) {
        match self {
            Self::Buffer(buffer) => visit(buffer),
            Self::List(list) => list.iter_owned().for_each(visit),
        }
    }

    pub fn is_list(&self) -> bool {
        matches!(self, Self::List(_))
    }
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    /// The chain function of a flow's sink pad.
    pub(super) fn chain(self, number: u8, input: Input) -> FlowResult {
        let mut state = self.lock();
        let State { endpoint, flows, outputs, timer, .. } = &mut *state;
        let flow = flows.iter().find(|flow| flow.number == number);
        let (endpoint, flow) = endpoint.as_mut().zip(flow).ok_or(gst::FlowError::Flushing)?;
        outputs.as_lists = input.is_list();
        input.feed(endpoint, InputPad::Media(number), &flow.timebase, timer.now());
        match self.unlock_and_send(state, Caller::Streaming, SrcId::Flow(number)) {
            // Someone may want only the repair packets, or only another flow.
            Err(gst::FlowError::NotLinked) if self.is_linked_besides(number) => {
                Ok(gst::FlowSuccess::Ok)
            }
            result => result,
        }
    }

    fn is_linked_besides(self, number: u8) -> bool {
        let mut state = self.lock();
        let mut others = state.outputs.iter_mut().filter(|queue| queue.id != SrcId::Flow(number));
        others.any(|queue| queue.pad.is_linked() && queue.result != Err(gst::FlowError::NotLinked))
    }
}
