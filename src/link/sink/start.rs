//! Makes the streams start together, at first and after a seek.
//!
//! This stands in for the preroll of `GstBaseSink`, with which a pad that gets nothing would hold up
//! the others for good.

use std::collections::BTreeSet;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::RtpFecSink;
use crate::link::lock;

/// How long streams wait for one that has not begun. An encoder needs only its first frame to say its
/// latency, and the clock does the rest of the waiting.
const PATIENCE: Duration = Duration::from_millis(500);

/// How far upstream to look for a latency, since a pipeline may have a loop.
const MOST_HOPS: usize = 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// Until each pad has data, or patience runs out.
    Gathering { after_seek: bool },
    /// At first, until the pipeline has set its latency.
    Measuring,
    /// After a seek, until the pipeline plays from its new base time.
    Resuming,
    #[default]
    Open,
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// The pads that have data, and when the first had.
    ready: BTreeSet<u32>,
    since: Option<Instant>,
}

#[derive(Default)]
pub struct Start {
    state: Mutex<State>,
    changed: Condvar,
    /// Keeps `async-start` and `async-done` in the order of their phases. Taken before `state`.
    posting: Mutex<()>,
}

impl Start {
    pub fn close(&self) {
        self.enter(Phase::Gathering { after_seek: false });
    }

    pub fn open(&self) {
        self.enter(Phase::Open);
    }

    /// A pipeline takes a new base time only if a sink loses its state.
    pub fn handle_seek(&self, sink: &RtpFecSink) {
        let _posting = lock(&self.posting);
        sink.imp().parent_handle_message(gst::message::AsyncStart::builder().src(sink).build());
        self.enter(Phase::Gathering { after_seek: true });
    }

    /// A pad is flushing, or the element has another state.
    pub fn wake(&self) {
        let _state = lock(&self.state);
        self.changed.notify_all();
    }

    /// Returns when the data on a pad may go on.
    pub fn wait(
        self: &Arc<Self>,
        sink: &RtpFecSink,
        pad: &gst::GhostPad,
        number: u32,
    ) -> Result<(), gst::FlowError> {
        let mut state = lock(&self.state);
        while state.phase != Phase::Open {
            if pad.pad_flags().contains(gst::PadFlags::FLUSHING) {
                return Err(gst::FlowError::Flushing);
            }
            match state.phase {
                Phase::Gathering { .. } => {
                    state.ready.insert(number);
                    let waited = state.since.get_or_insert_with(Instant::now).elapsed();
                    let lacks_one = state.ready.len() < usize::from(sink.num_sink_pads());
                    if lacks_one && waited < PATIENCE && sink.imp().is_synced() {
                        let woken = self.changed.wait_timeout(state, PATIENCE - waited);
                        state = woken.unwrap_or_else(PoisonError::into_inner).0;
                    } else {
                        drop(state);
                        self.finish_gathering(sink);
                        state = lock(&self.state);
                    }
                }
                Phase::Resuming if sink.current_state() == gst::State::Playing => {
                    state.phase = Phase::Open;
                }
                _ => state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner),
            }
        }
        Ok(())
    }

    fn finish_gathering(self: &Arc<Self>, sink: &RtpFecSink) {
        let _posting = lock(&self.posting);
        if self.advance(Phase::Gathering { after_seek: true }, Phase::Resuming) {
            let done = gst::message::AsyncDone::builder().src(sink).build();
            sink.imp().parent_handle_message(done);
        } else if self.advance(Phase::Gathering { after_seek: false }, Phase::Measuring) {
            let start = self.clone();
            // It takes state locks, which a streaming thread must not.
            sink.call_async(move |sink| {
                let top = std::iter::successors(sink.parent(), |object| object.parent()).last();
                let _ = top.and_downcast::<gst::Bin>().map(|top| top.recalculate_latency());
                start.advance(Phase::Measuring, Phase::Open);
            });
        }
    }

    fn enter(&self, phase: Phase) {
        *lock(&self.state) = State { phase, ..State::default() };
        self.changed.notify_all();
    }

    /// Returns whether the phase was `from`.
    fn advance(&self, from: Phase, to: Phase) -> bool {
        let mut state = lock(&self.state);
        let is_due = state.phase == from;
        if is_due {
            state.phase = to;
            self.changed.notify_all();
        }
        is_due
    }
}

/// Asks upstream of a sink pad, and past elements that cannot answer: `rtph264pay` cannot until its
/// encoder's first frame is out, which is too late for the other streams.
pub fn ask_latency(pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
    let earlier = |pad: &gst::Pad| pad.peer()?.iterate_internal_links().next().ok()?;
    let pads = std::iter::successors(Some(pad.clone()), earlier);
    pads.take(MOST_HOPS).any(|pad| pad.peer_query(query))
}
