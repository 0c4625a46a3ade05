//! Buffers in, buffers out.
//!
//! Normally the thread that brings a packet pushes what comes of it. But a sink that waits out an
//! ordered decoder's latency would hold that thread for a window on every frame, and starve the
//! socket that it reads. So in a live pipeline, a thread of the pool pushes at first, as a `queue`
//! would, and goes on doing so only if downstream turns out to block, then or later.

use std::sync::atomic::Ordering::Relaxed;

use gst::prelude::*;

use super::port::{self, FlowResult, Items, Port, PortId};
use super::state::{Chore, Chores, State};
use super::{CAT, Element};
use crate::codec::{Arrival, Inlet, Packet, Warning};

/// Buffers that may wait for a source pad. Beyond it, the input waits too.
const MAX_QUEUED: usize = 16_384;

/// For so many windows, downstream has to keep up before it is pushed to directly.
const TRIAL_WINDOWS: u64 = 10;

const OK: FlowResult = Ok(gst::FlowSuccess::Ok);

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

    fn note_result(self, pad: &gst::Pad, result: FlowResult) {
        // These two end with the flush or the link, which the next push finds out.
        let passing = matches!(result, Err(gst::FlowError::Flushing | gst::FlowError::NotLinked));
        if let Some(port) = self.shell.lock().port_of(pad) {
            port.result = if passing { OK } else { result };
        }
    }

    /// Repair packets of a block that a packet's time or number has closed go out before it.
    #[cold]
    fn push_first(self, chores: &Chores) {
        for chore in chores {
            let Chore::PushFirst(pad, count) = chore else { continue };
            let (_order, mut state) = (pad.stream_lock(), self.shell.lock());
            let Some(Port { queue, .. }) = state.port_of(pad) else { continue };
            let mut items = queue.drain(..queue.len().min(*count)).collect();
            drop(state);
            port::push(pad, &mut items, false);
        }
    }

    /// Pushes what is queued for a pad, until nothing is.
    pub(super) fn pump(self, pad: &gst::Pad, as_list: bool) {
        let (_order, mut items) = (pad.stream_lock(), Items::new());
        loop {
            let mut state = self.shell.lock();
            let Some(port) = state.port_of(pad) else { return };
            if port.segment.is_none() {
                // Recovered before the flow's own first events. With no media link, none will come.
                if port.queue.is_empty() || port.sink.as_ref().is_some_and(|sink| sink.is_linked())
                {
                    port.queue.truncate(MAX_QUEUED);
                    port.pumping = false;
                    return;
                }
                let waiting = std::mem::take(&mut port.queue);
                port.announce(gst::Caps::new_empty_simple("application/x-rtp"), None);
                port.queue.extend(waiting);
            }
            port.take(&mut items);
            port.pumping &= !items.is_empty();
            let (last, again) = (port.result, port.pumping);
            drop(state);
            if let Some(result) =
                port::push(pad, &mut items, as_list).filter(|&result| result != last)
            {
                self.note_result(pad, result);
            }
            if !again {
                return;
            }
        }
    }

    /// Has a thread of the pool push for this one. Returns false if too much is waiting for that.
    fn pump_aside(self, pad: &gst::Pad) -> bool {
        let mut state = self.shell.lock();
        let Some(port) = state.port_of(pad) else { return true };
        if !std::mem::replace(&mut port.pumping, true) {
            let (entry, pad) = (self.shell.entry, pad.clone());
            self.object.call_async(move |object| {
                entry.run(Some(object.upcast_ref()), (), |element| element.pump_in_pool(&pad));
            });
        }
        port.queue.len() < MAX_QUEUED
    }

    fn pump_in_pool(self, pad: &gst::Pad) {
        let start = self.clock_time();
        self.pump(pad, false);
        let (end, mut state) = (self.clock_time(), self.shell.lock());
        if end > start.map(|start| start + (state.latency() / 2).cast_signed()) {
            state.trial_end = None;
        } else if state.trial_end.take_if(|trial_end| end > Some(*trial_end)).is_some() {
            self.shell.decoupled.store(false, Relaxed);
        }
    }

    /// Does the chores. Returns false if one was an error.
    pub(super) fn finish(self, chores: Chores, as_list: bool) -> bool {
        let mut fine = true;
        for chore in chores {
            match chore {
                Chore::Push(pad) if self.shell.decoupled.load(Relaxed) && self.pump_aside(&pad) => {
                }
                Chore::Push(pad) => self.pump(&pad, as_list),
                Chore::PushFirst(..) => {}
                Chore::Warn(warning @ Warning::PayloadTypeClash { from_the_start: true, .. }) => {
                    gst::element_error!(self.object, gst::LibraryError::Settings, ("{warning}"));
                    fine = false;
                }
                Chore::Warn(warning) => {
                    gst::element_warning!(self.object, gst::StreamError::Failed, ("{warning}"))
                }
                Chore::PostStats(stats) => {
                    let _ = self.object.post_message(
                        gst::message::Element::builder(stats).src(self.object).build(),
                    );
                }
                Chore::NotifyOverhead => self.object.notify("overhead"),
            }
        }
        fine
    }

    /// As [`Self::finish`], on a thread that must not wait for downstream.
    pub(super) fn finish_aside(self, mut chores: Chores) {
        chores.retain(|chore| match chore {
            Chore::Push(pad) => {
                self.pump_aside(pad);
                false
            }
            _ => true,
        });
        self.finish(chores, false);
    }
}
