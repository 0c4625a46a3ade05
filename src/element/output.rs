//! The way out. Each source pad has one queue, for buffers and serialized events alike, and
//! only [`FecBase::drain_queue`] takes them out, to push them in [`push_items`].
//!
//! An ordered decoder in a live pipeline pushes from a shared thread, so that a sink which waits
//! never holds up the socket. In every other case the thread that brought a packet pushes what comes
//! of it, and the shared threads push only what a timer, a property or a request has caused.

use std::collections::VecDeque;
use std::sync::MutexGuard;

use gst::prelude::*;
use smallvec::SmallVec;

use super::FlowResult;
use super::base::{FecBase, FecBaseImpl, State};
use super::log::CAT;
use crate::codec::limits::QUEUED_ITEMS;
use crate::codec::rtp::FixedHeader;
use crate::codec::{Packet, Warning};

/// The most items that leave a queue under one hold of the mutex.
const BATCH: usize = 1024;

/// Names a source pad.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SrcId {
    /// `src` for flow 0, and else `src_%u`.
    Flow(u8),
    /// An encoder's `fec_%u`.
    Repair(u32),
}

pub enum Item {
    Buffer(gst::Buffer),
    Event(gst::Event),
}

/// What has to be done once the mutex is released.
pub enum DeferredAction {
    /// Push a pad's queue until so many items have ever left it.
    Push {
        src: SrcId,
        until: u64,
    },
    Warn(Box<Warning>),
    PostStats(gst::Structure),
    Notify(&'static str),
}

impl DeferredAction {
    fn repair_pad(&self) -> Option<u32> {
        match self {
            Self::Push { src: SrcId::Repair(number), .. } => Some(*number),
            _ => None,
        }
    }
}

/// Whose thread is at work in the element.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// It has brought a buffer or an event, and can wait for downstream.
    Streaming,
    /// It has brought a query that must follow all that is queued.
    Draining,
    /// An application's, a timer's or a downstream element's, which must not wait.
    Other,
}

pub struct OutputQueue {
    pub id: SrcId,
    pub pad: gst::Pad,
    items: VecDeque<Item>,
    /// The items that have left, pushed or flushed.
    taken: u64,
    /// EOS has been queued, so buffers are dropped.
    pub ended: bool,
    /// Of the last buffer that was pushed.
    pub result: FlowResult,
    /// A shared thread has been asked to push, and will go on until the queue is empty.
    handed_over: bool,
}

impl OutputQueue {
    /// Drops all that waits, as for a flush.
    pub fn clear(&mut self) {
        self.taken += self.items.len() as u64;
        self.items.clear();
        (self.ended, self.result) = (false, Ok(gst::FlowSuccess::Ok));
    }
}

/// The queues of all source pads, and what is to be done about them.
#[derive(Default)]
pub struct Outputs {
    /// Sorted by id.
    queues: Vec<OutputQueue>,
    /// In the order in which the codec asked, which keeps repair and media in order across pads.
    actions: SmallVec<[DeferredAction; 4]>,
    /// The latest input was a list, so the output leaves in lists.
    pub as_lists: bool,
}

impl Outputs {
    pub fn add(&mut self, id: SrcId, pad: gst::Pad) {
        let (items, result) = (VecDeque::new(), Ok(gst::FlowSuccess::Ok));
        let queue =
            OutputQueue { id, pad, items, taken: 0, ended: false, result, handed_over: false };
        self.queues.insert(self.queues.partition_point(|other| other.id < id), queue);
    }

    pub fn remove(&mut self, id: SrcId) -> Option<gst::Pad> {
        let at = self.queues.iter().position(|queue| queue.id == id)?;
        Some(self.queues.remove(at).pad)
    }

    pub fn get(&mut self, id: SrcId) -> Option<&mut OutputQueue> {
        self.queues.iter_mut().find(|queue| queue.id == id)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut OutputQueue> {
        self.queues.iter_mut()
    }

    pub fn queue_buffer(&mut self, src: SrcId, buffer: gst::Buffer) {
        self.queue(src, Item::Buffer(buffer));
    }

    pub fn queue_event(&mut self, src: SrcId, event: gst::Event) {
        self.queue(src, Item::Event(event));
    }

    /// What is meant for a pad that has been released, or has ended, is dropped.
    fn queue(&mut self, src: SrcId, item: Item) {
        let Some(queue) = self.get(src) else { return };
        match &item {
            Item::Event(event) if event.type_() == gst::EventType::StreamStart => {
                (queue.ended, queue.result) = (false, Ok(gst::FlowSuccess::Ok));
            }
            _ if queue.ended => return,
            Item::Event(event) => queue.ended = event.type_() == gst::EventType::Eos,
            Item::Buffer(_) => {}
        }
        queue.items.push_back(item);
        let end = queue.taken + queue.items.len() as u64;
        match self.actions.last_mut() {
            Some(DeferredAction::Push { src: last, until }) if *last == src => *until = end,
            _ => self.actions.push(DeferredAction::Push { src, until: end }),
        }
    }

    pub fn defer(&mut self, action: DeferredAction) {
        self.actions.push(action);
    }

    /// Leaves a pad's pushing to a shared thread. Returns true if one has yet to be asked.
    fn hand_over(&mut self, src: SrcId) -> bool {
        self.get(src).is_some_and(|queue| !std::mem::replace(&mut queue.handed_over, true))
    }

    fn is_full(&self) -> bool {
        self.queues.iter().any(|queue| queue.items.len() >= QUEUED_ITEMS)
    }
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    /// Ends every piece of work on the state: queues the codec's output, sets the timer, releases
    /// the mutex, and then pushes and posts. Returns the flow result of the source pad `own`.
    pub(super) fn finish(
        self,
        mut state: MutexGuard<State<S>>,
        caller: Caller,
        own: SrcId,
    ) -> FlowResult {
        state.collect_output();
        self.arm_timer(&mut state);
        let pushes_here = match caller {
            Caller::Streaming => !state.is_decoupled() || state.outputs.is_full(),
            Caller::Draining => true,
            Caller::Other => false,
        };
        let mut result = state.outputs.get(own).map_or(Err(gst::FlowError::Flushing), |q| q.result);
        let mut actions = std::mem::take(&mut state.outputs.actions);
        // Repair packets that follow one media packet leave in the order of their pads.
        for run in actions.chunk_by_mut(|a, b| a.repair_pad().and(b.repair_pad()).is_some()) {
            run.sort_by_key(DeferredAction::repair_pad);
        }
        if !pushes_here {
            actions.retain(|action| match action {
                DeferredAction::Push { src, .. } => state.outputs.hand_over(*src),
                _ => true,
            });
        }
        drop(state);

        let mut failed = false;
        for action in actions {
            match action {
                DeferredAction::Push { src, until } if pushes_here => {
                    let pushed = self.drain_queue(src, Some(until));
                    result = if src == own { pushed } else { result };
                }
                DeferredAction::Push { src, .. } => {
                    self.on_shared_thread(move |base| _ = base.drain_queue(src, None));
                }
                DeferredAction::Warn(warning) => failed |= !self.post_warning(&warning),
                DeferredAction::PostStats(stats) => {
                    let message = gst::message::Element::builder(stats).src(self.obj).build();
                    let _ = self.obj.post_message(message);
                }
                DeferredAction::Notify(property) => self.obj.notify(property),
            }
        }
        if failed { Err(gst::FlowError::Error) } else { result }
    }

    /// Pushes a pad's queue up to the count `until`, or else, for a shared thread, until it is
    /// empty. Holds the pad's stream lock throughout, and the mutex only to take items.
    pub(super) fn drain_queue(self, src: SrcId, until: Option<u64>) -> FlowResult {
        let pad = self.src_pad(src).ok_or(gst::FlowError::Flushing)?;
        let _in_order = pad.stream_lock();
        let mut items = SmallVec::<[Item; 16]>::new();
        loop {
            let mut state = self.lock();
            let as_lists = state.outputs.as_lists;
            let queue = state.outputs.get(src).ok_or(gst::FlowError::Flushing)?;
            let due =
                until.map_or(queue.items.len(), |end| end.saturating_sub(queue.taken) as usize);
            let count = due.min(queue.items.len()).min(BATCH);
            items.extend(std::iter::from_fn(|| queue.items.pop_front()).take(count));
            queue.taken += count as u64;
            queue.handed_over &= until.is_some() || count > 0;
            let before = queue.result;
            drop(state);

            let result = push_items(&pad, items.drain(..), as_lists).unwrap_or(before);
            if result != before {
                gst::debug!(CAT, obj = &*pad, "Downstream now returns {result:?}");
                self.lock().outputs.get(src).into_iter().for_each(|queue| queue.result = result);
            }
            if count == 0 || (until.is_some() && count == due) {
                return result;
            }
        }
    }

    /// Returns false if it was an error, which stops the stream.
    fn post_warning(self, warning: &Warning) -> bool {
        let fatal = matches!(warning, Warning::PayloadTypeClash { from_the_start: true, .. });
        if fatal {
            self.fail(warning);
        } else {
            gst::warning!(CAT, obj = self.obj, "{warning}");
            gst::element_warning!(self.obj, gst::StreamError::Failed, ("{warning}"));
        }
        !fatal
    }
}

/// What a sink or an RTP session reads from a list's first buffer, and takes to hold for them all.
#[derive(Clone, Copy, PartialEq)]
struct ListKey {
    ssrc: Option<u32>,
    time: Option<(Option<gst::ClockTime>, Option<gst::ClockTime>)>,
}

impl ListKey {
    fn of(buffer: &gst::Buffer) -> Self {
        let ssrc = buffer.read(FixedHeader::parse).map(|header| header.ssrc);
        Self { ssrc, time: buffer.dts_or_pts().map(|_| (buffer.pts(), buffer.dts())) }
    }

    /// A payloader may stamp only the first packet of a frame.
    fn admits(self, next: Self) -> bool {
        self.ssrc == next.ssrc && (next.time.is_none() || self.time == next.time)
    }
}

/// Returns the result of the buffers among them, if there are any. The first failure stands.
fn push_items(
    pad: &gst::Pad,
    items: impl IntoIterator<Item = Item>,
    as_lists: bool,
) -> Option<FlowResult> {
    let (mut items, mut result) = (items.into_iter().peekable(), None);
    while let Some(item) = items.next() {
        let pushed = match item {
            Item::Event(event) => {
                gst::log!(CAT, obj = pad, "Pushing {event:?}");
                pad.push_event(event);
                continue;
            }
            Item::Buffer(first) if as_lists => {
                let key = ListKey::of(&first);
                let joins = |item: &Item| matches!(item, Item::Buffer(next) if key.admits(ListKey::of(next)));
                let mut list = gst::BufferList::from([first]);
                let buffers = list.make_mut();
                while let Some(Item::Buffer(next)) = items.next_if(joins) {
                    buffers.add(next);
                }
                pad.push_list(list)
            }
            Item::Buffer(buffer) => pad.push(buffer),
        };
        result = Some(result.unwrap_or(pushed).and(pushed));
    }
    result
}
