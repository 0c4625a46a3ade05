//! What waits to leave: a queue for each source pad, and the order in which they are to be pushed.

use std::collections::VecDeque;

use smallvec::SmallVec;

use crate::codec::limits::{PACKET_OVERHEAD, QUEUED_BYTES};
use crate::element::FlowResult;

/// Names a source pad.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SrcId {
    /// `src` for flow 0, and else `src_%u`.
    Flow(u8),
    /// An encoder's `fec_%u`.
    Repair(u32),
    /// A decoder's `rtcp_src`.
    Rtcp,
}

pub enum Item {
    Buffer(gst::Buffer),
    /// Made of buffers as they leave a queue.
    List(gst::BufferList),
    Event(gst::Event),
}

impl Item {
    fn cost(&self) -> usize {
        match self {
            Self::Buffer(buffer) => PACKET_OVERHEAD + buffer.size(),
            _ => PACKET_OVERHEAD,
        }
    }
}

/// Queues to push, in this order, each until so many items have ever left it.
type Pushes = SmallVec<[(SrcId, u64); 4]>;

pub struct OutputQueue {
    pub id: SrcId,
    pub pad: gst::Pad,
    /// Each with its cost.
    items: VecDeque<(Item, usize)>,
    /// What they cost together.
    bytes: usize,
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
        (self.bytes, self.ended, self.result) = (0, false, Ok(gst::FlowSuccess::Ok));
    }

    /// Returns the count of items that have ever been queued.
    fn append(&mut self, item: Item) -> u64 {
        let cost = item.cost();
        self.bytes += cost;
        self.items.push_back((item, cost));
        self.taken + self.items.len() as u64
    }

    /// The next of the first `until` items that were ever queued, if it is `wanted`.
    pub(super) fn take_if(&mut self, until: u64, wanted: impl Fn(&Item) -> bool) -> Option<Item> {
        let (item, cost) =
            self.items.pop_front_if(|(item, _)| self.taken < until && wanted(item))?;
        self.taken += 1;
        self.bytes -= cost;
        Some(item)
    }
}

/// The queues of all source pads.
#[derive(Default)]
pub struct Outputs {
    /// Sorted by id.
    queues: Vec<OutputQueue>,
    /// In the order in which the codec asked, which keeps repair and media in order across pads.
    pushes: Pushes,
    /// The latest input was a list, so the output leaves in lists.
    pub as_lists: bool,
    /// A thread waits for room.
    pub(super) awaited: bool,
    /// One has had to since the start.
    pub was_full: bool,
}

impl Outputs {
    pub fn add(&mut self, id: SrcId, pad: gst::Pad) {
        let queue = OutputQueue {
            id,
            pad,
            items: VecDeque::new(),
            bytes: 0,
            taken: 0,
            ended: false,
            result: Ok(gst::FlowSuccess::Ok),
            handed_over: false,
        };
        self.queues.insert(self.queues.partition_point(|other| other.id < id), queue);
    }

    pub fn remove(&mut self, id: SrcId) -> Option<gst::Pad> {
        let at = self.queues.iter().position(|queue| queue.id == id)?;
        Some(self.queues.remove(at).pad)
    }

    pub fn get(&mut self, id: SrcId) -> Option<&mut OutputQueue> {
        self.queues.iter_mut().find(|queue| queue.id == id)
    }

    pub fn of_pad(&mut self, pad: &gst::Pad) -> Option<&mut OutputQueue> {
        self.queues.iter_mut().find(|queue| queue.pad == *pad)
    }

    pub fn pad(&mut self, id: SrcId) -> Option<gst::Pad> {
        self.get(id).map(|queue| queue.pad.clone())
    }

    pub(super) fn result(&mut self, id: SrcId) -> FlowResult {
        self.get(id).map_or(Err(gst::FlowError::Flushing), |queue| queue.result)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut OutputQueue> {
        self.queues.iter_mut()
    }

    /// What is meant for a pad that has been released, or has ended, is dropped.
    pub fn queue_buffer(&mut self, src: SrcId, buffer: gst::Buffer) {
        if let Some(queue) = self.get(src).filter(|queue| !queue.ended) {
            let end = queue.append(Item::Buffer(buffer));
            self.plan_push(src, end);
        }
    }

    /// As [`Self::queue_buffer`], but a new stream opens a pad that has ended.
    pub fn queue_event(&mut self, src: SrcId, event: gst::Event) {
        let Some(queue) = self.get(src) else { return };
        match event.type_() {
            gst::EventType::StreamStart => {
                (queue.ended, queue.result) = (false, Ok(gst::FlowSuccess::Ok));
            }
            _ if queue.ended => return,
            kind => queue.ended = kind == gst::EventType::Eos,
        }
        let end = queue.append(Item::Event(event));
        self.plan_push(src, end);
    }

    /// What to push next on a pad, of the first `until` items that were ever queued for it.
    pub(super) fn take(&mut self, pad: &gst::Pad, until: u64) -> Option<Item> {
        let as_lists = self.as_lists;
        let queue = self.of_pad(pad)?;
        Some(match queue.take_if(until, |_| true)? {
            Item::Buffer(first) if as_lists => Item::List(queue.take_list(first, until)),
            item => item,
        })
    }

    fn plan_push(&mut self, src: SrcId, end: u64) {
        match self.pushes.last_mut() {
            Some((last, until)) if *last == src => *until = end,
            _ => self.pushes.push((src, end)),
        }
    }

    /// Repair packets that follow one media packet leave in the order of their pads.
    pub(super) fn take_pushes(&mut self) -> Pushes {
        let is_repair = |(src, _): &(SrcId, u64)| matches!(src, SrcId::Repair(_));
        let runs = self.pushes.chunk_by_mut(|a, b| is_repair(a) && is_repair(b));
        runs.for_each(<[_]>::sort_unstable);
        std::mem::take(&mut self.pushes)
    }

    /// Leaves a pad's pushing to a shared thread. Returns true if one has yet to be asked.
    pub(super) fn hand_over(&mut self, src: SrcId) -> bool {
        self.get(src).is_some_and(|queue| !std::mem::replace(&mut queue.handed_over, true))
    }

    /// The shared thread has emptied the queue.
    pub(super) fn take_back(&mut self, src: SrcId) {
        self.get(src).into_iter().for_each(|queue| queue.handed_over &= !queue.items.is_empty());
    }

    pub(super) fn is_full(&self) -> bool {
        self.queues.iter().any(|queue| queue.bytes > QUEUED_BYTES)
    }
}
