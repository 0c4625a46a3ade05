//! Pushes what is queued for the source pads, and does the other chores.
//!
//! Normally the thread that brings a packet pushes what comes of it. But a sink that waits out an
//! ordered decoder's latency would hold that thread for a window on every frame, and starve the
//! socket that it reads. So in a live pipeline, a thread of the pool pushes at first, as a `queue`
//! would, and goes on doing so only if downstream turns out to block, then or later.

use std::sync::atomic::Ordering::Relaxed;

use gst::prelude::*;

use super::Element;
use super::port::{self, FlowResult, Items, OK, Port};
use super::state::{Chore, Chores};
use crate::codec::Warning;

/// Buffers that may wait for a source pad. Beyond it, the input waits too.
const MAX_QUEUED: usize = 16_384;

impl<'a> Element<'a> {
    /// The pad whose stream lock keeps the pushes on `src` in order. Where all packets come in on one
    /// pad, its lock serves, since the streaming thread holds that anyway.
    pub(super) fn order(self, src: &'a gst::Pad) -> &'a gst::Pad {
        if self.shell.one_input && *src == self.shell.src { &self.shell.sink } else { src }
    }

    #[cold]
    pub(super) fn note_result(self, pad: &gst::Pad, result: FlowResult) {
        // These two end with the flush or the link, which the next push finds out.
        let passing = matches!(result, Err(gst::FlowError::Flushing | gst::FlowError::NotLinked));
        if let Some(port) = self.shell.lock().port_of(pad) {
            port.result = if passing { OK } else { result };
        }
    }

    /// Repair packets of a block that a packet's time or number has closed go out before it.
    #[cold]
    pub(super) fn push_first(self, chores: &Chores) {
        for chore in chores {
            let Chore::PushFirst(pad, count) = chore else { continue };
            let (_order, mut state) = (self.order(pad).stream_lock(), self.shell.lock());
            let Some(Port { queue, .. }) = state.port_of(pad) else { continue };
            let mut items = queue.drain(..queue.len().min(*count)).collect();
            drop(state);
            port::push(pad, &mut items, false, &mut None);
        }
    }

    /// Pushes what is queued for a pad, until nothing is.
    pub(super) fn pump(self, pad: &gst::Pad, as_list: bool) {
        let (_order, mut items) = (self.order(pad).stream_lock(), Items::new());
        loop {
            let mut state = self.shell.lock();
            let Some(port) = state.port_of(pad) else { return };
            if port.timebase.segment().is_none() {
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
            let mut result = None;
            port::push(pad, &mut items, as_list, &mut result);
            if let Some(result) = result.filter(|&result| result != last) {
                self.note_result(pad, result);
            }
            if !again {
                return;
            }
        }
    }

    /// Has a thread of the pool push for this one. Returns false if too much is waiting for that.
    fn pump_aside(self, pad: &gst::Pad, as_list: bool) -> bool {
        let mut state = self.shell.lock();
        let Some(port) = state.port_of(pad) else { return true };
        if !std::mem::replace(&mut port.pumping, true) {
            let (entry, pad) = (self.shell.entry, pad.clone());
            self.object.call_async(move |object| {
                entry.run(Some(object.upcast_ref()), (), |element| {
                    element.pump_in_pool(&pad, as_list)
                });
            });
        }
        port.queue.len() < MAX_QUEUED
    }

    fn pump_in_pool(self, pad: &gst::Pad, as_list: bool) {
        let start = self.clock_time();
        self.pump(pad, as_list);
        let (end, mut state) = (self.clock_time(), self.shell.lock());
        if end > start.map(|start| start + (state.latency() / 2).cast_signed()) {
            state.trial_end = None;
        } else if state.trial_end.take_if(|trial_end| end > Some(*trial_end)).is_some() {
            self.shell.decoupled.store(false, Relaxed);
        }
    }

    /// Does the chores. Returns false if one was an error.
    pub(super) fn finish(self, chores: &Chores, as_list: bool) -> bool {
        let mut fine = true;
        for chore in chores {
            match chore {
                Chore::Push(pad)
                    if self.shell.decoupled.load(Relaxed) && self.pump_aside(pad, as_list) => {}
                Chore::Push(pad) => self.pump(pad, as_list),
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
                        gst::message::Element::builder(stats.clone()).src(self.object).build(),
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
                self.pump_aside(pad, false);
                false
            }
            _ => true,
        });
        self.finish(&chores, false);
    }
}
