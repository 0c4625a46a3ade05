//! Buffers in, and straight out again where they can go.

use std::sync::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;

use gst::prelude::*;

use super::port::{self, FlowResult, Item, Items, OK, Port};
use super::state::{Chore, Chores, Running, State};
use super::timebase::Timebase;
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

/// A streaming thread's turn at a source pad.
struct Turn<'a, Lock> {
    src: &'a gst::Pad,
    /// This thread pushes, and not one of the pool.
    direct: bool,
    /// The lock of [`Element::order`], if the thread needs it and did not have it already.
    order: Option<Lock>,
    /// The result of the last push.
    last: FlowResult,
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
        let direct = !self.shell.decoupled.load(Relaxed);
        let order = (direct && !self.shell.one_input).then(|| src.stream_lock());

        let mut state = self.shell.lock();
        let at =
            if flow == 0 { 0 } else { state.place_of(flow).ok_or(gst::FlowError::Flushing)? };
        let State { running, ports, .. } = &mut *state;
        let (endpoint, port) = (endpoint(running)?, &ports[at]);
        let timed = feed(endpoint, Inlet::Media(flow), &port.timebase, input);
        let (last, clear) = (port.result, port.queue.is_empty());
        let first = (clear && direct && !I::IS_LIST).then(|| endpoint.poll_media(flow)).flatten();
        let turn = Turn { src, direct, order, last };
        if !clear || state.has_news() {
            return self.chain_more((state, at), turn, first, (timed, I::IS_LIST));
        }
        // Most packets go straight on, and leave nothing else to do.
        let patience = self.keep_time(&mut state, timed);
        drop(state);
        self.end_turn(turn, first.map(|first| src.push(port::mended(first))), patience)
    }

    /// Pushes `first` and all else that has come of a flow's packets. Its port is at `at`.
    #[inline(never)]
    fn chain_more(
        self,
        (mut state, at): (MutexGuard<State>, usize),
        turn: Turn<impl Sized>,
        first: Option<(gst::Buffer, bool)>,
        (timed, as_list): (bool, bool),
    ) -> FlowResult {
        if first.is_some()
            && let Some(repair) = state.take_lone_repair()
        {
            return self.chain_with_repair((state, at), turn, first, repair, timed);
        }
        let (mut items, mut chores) = (Items::new(), Chores::new());
        let Port { id, queue, .. } = &state.ports[at];
        let (own, clear) = (turn.direct.then_some(*id), queue.is_empty());
        state.dispatch(own, &mut chores);
        state.post_stats_if_due(&mut chores);
        if own.is_some() {
            state.ports[at].take(&mut items);
        }
        let patience = self.keep_time(&mut state, timed);
        drop(state);

        let mut result = first.map(|first| turn.src.push(port::mended(first)));
        if let (None, true, Some(Chore::PushFirst(..))) = (result, clear, chores.first()) {
            self.push_first(&chores);
        }
        port::push(turn.src, &mut items, as_list, &mut result);
        let result = self.end_turn(turn, result, patience);
        if chores.is_empty() || self.finish(&chores, as_list) {
            return result;
        }
        Err(gst::FlowError::Error)
    }

    /// Pushes `first` and one repair packet, for the port at `to`. That needs no list of chores.
    #[inline(always)]
    fn chain_with_repair(
        self,
        (mut state, at): (MutexGuard<State>, usize),
        turn: Turn<impl Sized>,
        first: Option<(gst::Buffer, bool)>,
        (to, repair): (usize, gst::Buffer),
        timed: bool,
    ) -> FlowResult {
        let (own, other) = if to == at {
            (Some(repair), None)
        } else {
            state.ports[to].queue.push_back(Item::Buffer(repair));
            (None, Some(state.ports[to].src.clone()))
        };
        let patience = self.keep_time(&mut state, timed);
        drop(state);

        let mut result = first.map(|first| turn.src.push(port::mended(first)));
        if let Some(repair) = own {
            port::note(&mut result, turn.src.push(repair));
        }
        let result = self.end_turn(turn, result, patience);
        if let Some(pad) = other {
            self.pump(&pad, false);
        }
        result
    }

    /// What upstream is told. `result` is that of the pushes, which should be over by `patience`.
    #[inline(always)]
    fn end_turn(
        self,
        Turn { src, direct, order, last }: Turn<impl Sized>,
        result: Option<FlowResult>,
        patience: Option<i64>,
    ) -> FlowResult {
        let mut result = result.unwrap_or(last);
        if result != OK || last != OK {
            result = self.weigh(src, result);
        }
        drop(order);
        if let Some(patience) = patience.filter(|_| direct)
            && self.clock_time() > Some(patience)
        {
            self.decouple();
        }
        result
    }

    /// What happens on a repair pad never stops the media, but someone may want only that.
    #[cold]
    fn weigh(self, src: &gst::Pad, result: FlowResult) -> FlowResult {
        self.note_result(src, result);
        let other = |pad: &gst::Pad| pad.is_linked() && pad != src;
        match result {
            Err(gst::FlowError::NotLinked) if self.object.src_pads().iter().any(other) => OK,
            result => result,
        }
    }

    #[cold]
    fn decouple(self) {
        gst::info!(CAT, obj = self.object, "Downstream blocks; pushing from another thread");
        self.shell.decoupled.store(true, Relaxed);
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
        let timebase = &sink.ok_or(gst::FlowError::Flushing)?.2;
        let before = endpoint.now();
        let timed = feed(endpoint, Inlet::Repair(number), timebase, input);
        let moved = endpoint.now() != before;
        let mut chores = None;
        if state.has_news() {
            let chores = chores.insert(Chores::new());
            state.dispatch(None, chores);
            state.post_stats_if_due(chores);
        }
        // Media sets the time wherever there is any.
        if moved {
            self.keep_time(&mut state, timed);
        } else if state.timer.is_on() {
            self.arm(&mut state);
        }
        drop(state);
        if let Some(chores) = &chores {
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
    #[inline(always)]
    fn keep_time(self, state: &mut State, timed: bool) -> Option<i64> {
        state.timer.is_on().then(|| self.follow_clock(state, timed)).flatten()
    }

    #[inline(never)]
    fn follow_clock(self, state: &mut State, timed: bool) -> Option<i64> {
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
    timebase: &Timebase,
    input: impl Input,
) -> bool {
    let mut timed = false;
    for buffer in input.buffers() {
        let flags = buffer.flags();
        let arrival = Arrival {
            inlet,
            time: timebase.running_time(&buffer),
            delta: flags.contains(gst::BufferFlags::DELTA_UNIT),
            non_droppable: flags.contains(gst::BufferFlags::NON_DROPPABLE),
        };
        timed |= arrival.time.is_some();
        endpoint.handle_packet(buffer, arrival);
    }
    timed
}
