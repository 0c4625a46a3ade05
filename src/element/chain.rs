//! Buffers in, and straight out again where they can go.

use std::sync::atomic::Ordering::Relaxed;

use gst::prelude::*;

use super::port::{self, FlowResult, Items, OK, PortId};
use super::state::{Chore, Chores, State};
use super::{CAT, Element};
use crate::codec::{Arrival, Inlet, Packet};

/// For so many windows, downstream has to keep up before it is pushed to directly.
const TRIAL_WINDOWS: u64 = 10;

/// One buffer, or a list.
pub trait Input {
    const IS_LIST: bool;

    fn for_each(self, take: impl FnMut(gst::Buffer));
}

impl Input for gst::Buffer {
    const IS_LIST: bool = false;

    #[inline]
    fn for_each(self, mut take: impl FnMut(gst::Buffer)) {
        take(self);
    }
}

impl Input for gst::BufferList {
    const IS_LIST: bool = true;

    fn for_each(self, take: impl FnMut(gst::Buffer)) {
        self.iter_owned().for_each(take);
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
        self.ask_if_live(sink);
        let decoupled = self.shell.decoupled.load(Relaxed);
        let order = (!decoupled).then(|| src.stream_lock());
        let (mut items, mut chores) = (Items::new(), Chores::new());

        let mut state = self.shell.lock();
        let patience = self.feed(&mut state, Inlet::Media(flow), input)?;
        let last = if decoupled {
            state.dispatch(None, &mut chores);
            state.port(PortId::Flow(flow)).map(|port| port.result)
        } else {
            state.dispatch_and_take(flow, &mut items, &mut chores)
        };
        let last = last.ok_or(gst::FlowError::Flushing)?;
        self.keep_time(&mut state, &mut chores);
        drop(state);

        if let Some(Chore::PushFirst(..)) = chores.first() {
            self.push_first(&chores);
        }
        let result = port::push(src, &mut items, I::IS_LIST).unwrap_or(last);
        if result != last {
            self.note_result(src, result);
        }
        drop(order);
        if patience.is_some_and(|patience| !decoupled && self.clock_time() > Some(patience)) {
            gst::info!(CAT, obj = self.object, "Downstream blocks; pushing from another thread");
            self.shell.decoupled.store(true, Relaxed);
        }
        if !chores.is_empty() && !self.finish(chores, I::IS_LIST) {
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
        self.ask_if_live(pad);
        let (mut state, mut chores) = (self.shell.lock(), Chores::new());
        self.feed(&mut state, Inlet::Repair(number), input)?;
        if state.running.as_ref().is_some_and(|running| running.endpoint.has_output()) {
            state.dispatch(None, &mut chores);
        }
        self.keep_time(&mut state, &mut chores);
        drop(state);
        if !chores.is_empty() {
            self.finish(chores, I::IS_LIST);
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

    #[inline]
    fn ask_if_live(self, pad: &gst::Pad) {
        if !self.shell.asked.load(Relaxed) {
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
    }

    /// Hands the codec its packets. In a live, ordered decoder, returns the clock time by which the
    /// pushes should be over.
    #[inline(always)]
    fn feed(
        self,
        state: &mut State,
        inlet: Inlet,
        input: impl Input,
    ) -> Result<Option<i64>, gst::FlowError> {
        let running = state.running.as_mut().ok_or(gst::FlowError::Flushing)?;
        let port = state
            .ports
            .iter()
            .find(|port| matches!(inlet, Inlet::Media(flow) if port.id == PortId::Flow(flow)));
        let segment = match inlet {
            Inlet::Media(_) => port.and_then(|port| port.segment.as_ref()),
            Inlet::Repair(number) => state
                .repair_sinks
                .iter()
                .find(|sink| sink.0 == number)
                .and_then(|sink| sink.2.as_ref()),
        };
        let (before, mut timed) = (running.endpoint.now(), false);
        input.for_each(|buffer| {
            let flags = buffer.flags();
            let arrival = Arrival {
                inlet,
                time: port::running_time(segment, &buffer),
                delta: flags.contains(gst::BufferFlags::DELTA_UNIT),
                non_droppable: flags.contains(gst::BufferFlags::NON_DROPPABLE),
            };
            timed |= arrival.time.is_some();
            running.endpoint.handle_packet(buffer, arrival);
        });
        let (now, latency) = (running.endpoint.now(), running.latency);
        if !state.timer.is_on() || (port.is_none() && now == before) {
            return Ok(None);
        }
        let clock = self.measure_lag(state, now, timed).filter(|_| latency > 0);
        Ok(clock.map(|clock| clock + (latency / 2).cast_signed()))
    }

    #[inline(always)]
    fn keep_time(self, state: &mut State, chores: &mut Chores) {
        if state.schedule.interval > 0
            && let Some(running) = &state.running
        {
            state.post_stats_if_due(running.endpoint.now(), chores);
        }
        if state.timer.is_on() {
            self.arm(state);
        }
    }
}
