//! Buffers in, and straight out again where they can go.

use std::sync::atomic::Ordering::Relaxed;

use gst::prelude::*;

use super::port::{self, FlowResult, Items, OK, PortId};
use super::state::{Chore, Chores, Running, State};
use super::{CAT, Element};
use crate::codec::{Arrival, Endpoint, Inlet, Packet};

/// For so many windows, downstream has to keep up before it is pushed to directly.
const TRIAL_WINDOWS: u64 = 10;

/// One buffer, or a list.
pub trait Input {
    const IS_LIST: bool;

    fn buffers(self) -> impl Iterator<Item = gst::Buffer>;
}

impl Input for gst::Buffer {
    const IS_LIST: bool = false;

    #[inline(always)]
    fn buffers(self) -> impl Iterator<Item = gst::Buffer> {
        std::iter::once(self)
    }
}

impl Input for gst::BufferList {
    const IS_LIST: bool = true;

    fn buffers(self) -> impl Iterator<Item = gst::Buffer> {
        (0..self.len()).filter_map(move |at| self.get_owned(at))
    }
}

impl Element<'_> {
    /// Takes packets of a flow whose source pad is `src`.
    #[inline(always)]
    pub(super) fn chain<I: Input>(
        self,
        (sink, src): (&gst::Pad, &gst::Pad),
        flow: u8,
        input: I,
    ) -> FlowResult {
        self.ask_once(sink);
        let decoupled = self.shell.decoupled.load(Relaxed);
        let order = (!decoupled).then(|| src.stream_lock());

        let mut state = self.shell.lock();
        let at = state.ports.iter().position(|port| port.id == PortId::Flow(flow));
        let at = at.ok_or(gst::FlowError::Flushing)?;
        let State { running, ports, .. } = &mut *state;
        let (endpoint, port) = (endpoint(running)?, &ports[at]);
        let timed = feed(endpoint, Inlet::Media(flow), port.segment.as_ref(), input);
        // Most packets go straight on, and leave nothing else to do.
        let (last, clear) = (port.result, port.queue.is_empty());
        let first =
            (clear && !decoupled && !I::IS_LIST).then(|| endpoint.poll_media(flow)).flatten();
        let mut rest = None;
        if !clear || state.has_news() {
            let (items, chores) = rest.insert((Items::new(), Chores::new()));
            state.dispatch((!decoupled).then_some(PortId::Flow(flow)), chores);
            state.post_stats_if_due(chores);
            if !decoupled {
                state.ports[at].take(items);
            }
        }
        let patience = state.timer.is_on().then(|| self.keep_time(&mut state, timed)).flatten();
        drop(state);

        let mut result = first.map(|first| src.push(port::mended(first)));
        if let Some((items, chores)) = &mut rest {
            if let (None, true, Some(Chore::PushFirst(..))) = (result, clear, chores.first()) {
                self.push_first(chores);
            }
            port::push(src, items, I::IS_LIST, &mut result);
        }
        let result = result.unwrap_or(last);
        if result != last {
            self.note_result(src, result);
        }
        drop(order);
        if patience.is_some_and(|patience| !decoupled && self.clock_time() > Some(patience)) {
            gst::info!(CAT, obj = self.object, "Downstream blocks; pushing from another thread");
            self.shell.decoupled.store(true, Relaxed);
        }
        if let Some((_, chores)) = &rest
            && !chores.is_empty()
            && !self.finish(chores, I::IS_LIST)
        {
            return Err(gst::FlowError::Error);
        }
        // What happens on a repair pad never stops the media, but someone may want only that.
        match result {
            Err(gst::FlowError::NotLinked)
                if self.object.src_pads().iter().any(|pad| pad.is_linked() && pad != src) =>
            {
                OK
            }
            result => result,
        }
    }

    /// Takes packets on a decoder's `fec_%u` pad.
    pub(super) fn chain_repair<I: Input>(
        self,
        pad: &gst::Pad,
        number: u32,
        input: I,
    ) -> FlowResult {
        self.ask_once(pad);
        let mut state = self.shell.lock();
        let State { running, repair_sinks, .. } = &mut *state;
        let (endpoint, sink) =
            (endpoint(running)?, repair_sinks.iter().find(|sink| sink.0 == number));
        let before = endpoint.now();
        let timed =
            feed(endpoint, Inlet::Repair(number), sink.and_then(|sink| sink.2.as_ref()), input);
        // Media sets the time wherever there is any.
        if endpoint.now() != before && state.timer.is_on() {
            self.keep_time(&mut state, timed);
        } else if state.timer.is_on() {
            self.arm(&mut state);
        }
        if state.has_news() {
            let mut chores = Chores::new();
            state.dispatch(None, &mut chores);
            state.post_stats_if_due(&mut chores);
            drop(state);
            self.finish(&chores, I::IS_LIST);
        }
        OK
    }

    pub(super) fn chain_rtcp(self, buffer: &gst::Buffer) -> FlowResult {
        let (mut state, mut chores) = (self.shell.lock(), Chores::new());
        let running = state.running.as_mut().ok_or(gst::FlowError::Flushing)?;
        buffer.read(|bytes| running.endpoint.handle_rtcp(&bytes.whole()));
        state.dispatch(None, &mut chores);
        drop(state);
        self.finish_aside(chores);
        OK
    }

    #[inline(always)]
    fn ask_once(self, pad: &gst::Pad) {
        if !self.shell.asked.load(Relaxed) {
            self.ask_if_live(pad);
        }
    }

    #[cold]
    fn ask_if_live(self, pad: &gst::Pad) {
        self.shell.asked.store(true, Relaxed);
        let mut query = gst::query::Latency::new();
        let live = pad.peer_query(&mut query) && query.result().0;
        let parents = std::iter::successors(self.object.parent(), |parent| parent.parent());
        let in_pipeline = parents.last().is_some_and(|top| top.is::<gst::Pipeline>());
        let mut state = self.shell.lock();
        state.timer.live |= live;
        if live && in_pipeline && state.latency() > 0 {
            let trial = (TRIAL_WINDOWS * state.latency()).cast_signed();
            state.trial_end = self.clock_time().map(|now| now + trial);
            self.shell.decoupled.store(state.trial_end.is_some(), Relaxed);
        }
    }

    /// Sets the timer after a packet. In an ordered decoder, returns the clock time by which the
    /// pushes should be over.
    fn keep_time(self, state: &mut State, timed: bool) -> Option<i64> {
        let (now, latency) = (state.running.as_ref()?.endpoint.now(), state.latency());
        let clock = self.measure_lag(state, now, timed);
        self.arm(state);
        clock.filter(|_| latency > 0).map(|clock| clock + (latency / 2).cast_signed())
    }
}

#[inline(always)]
fn endpoint(running: &mut Option<Running>) -> Result<&mut Endpoint<gst::Buffer>, gst::FlowError> {
    running.as_mut().map(|running| &mut running.endpoint).ok_or(gst::FlowError::Flushing)
}

/// Hands the codec its packets. Returns true if they had timestamps.
#[inline(always)]
fn feed(
    endpoint: &mut Endpoint<gst::Buffer>,
    inlet: Inlet,
    segment: Option<&gst::Segment>,
    input: impl Input,
) -> bool {
    let mut timed = false;
    for buffer in input.buffers() {
        let flags = buffer.flags();
        let arrival = Arrival {
            inlet,
            time: port::running_time(segment, &buffer),
            delta: flags.contains(gst::BufferFlags::DELTA_UNIT),
            non_droppable: flags.contains(gst::BufferFlags::NON_DROPPABLE),
        };
        timed |= arrival.time.is_some();
        endpoint.handle_packet(buffer, arrival);
    }
    timed
}
