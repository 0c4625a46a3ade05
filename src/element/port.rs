//! A source pad, with what waits to be pushed on it.

use std::collections::VecDeque;

use gst::prelude::*;
use smallvec::SmallVec;

use super::spares::{self, Spares};
use super::timebase::Timebase;
use crate::codec::time::Nanos;

pub enum Item {
    Buffer(gst::Buffer),
    Event(gst::Event),
}

/// Media as it leaves. With `follows`, a DISCONT flag spoke of a gap that is filled now. It would
/// cost a depayloader a frame.
#[inline(always)]
pub fn mended((mut buffer, follows): (gst::Buffer, bool)) -> gst::Buffer {
    if follows && buffer.flags().contains(gst::BufferFlags::DISCONT) {
        buffer.make_mut().unset_flags(gst::BufferFlags::DISCONT);
    }
    buffer
}

pub type Items = SmallVec<[Item; 8]>;

pub type FlowResult = Result<gst::FlowSuccess, gst::FlowError>;

pub const OK: FlowResult = Ok(gst::FlowSuccess::Ok);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PortId {
    Flow(u8),
    Repair(u32),
}

pub struct Port {
    pub id: PortId,
    pub src: gst::Pad,
    /// A flow's sink pad.
    pub sink: Option<gst::Pad>,
    pub queue: VecDeque<Item>,
    /// Of the segment that has gone downstream, or is queued to.
    pub timebase: Timebase,
    /// Of a repair pad, likewise.
    pub caps: Option<gst::Caps>,
    pub eos: bool,
    /// Of the last push, for when a packet comes in and none goes out.
    pub result: FlowResult,
    /// A thread of the pool has been asked to push the queue.
    pub pumping: bool,
    spares: Spares,
}

impl Port {
    pub fn new(id: PortId, src: gst::Pad, sink: Option<gst::Pad>) -> Self {
        Self {
            id,
            src,
            sink,
            queue: VecDeque::new(),
            timebase: Timebase::default(),
            caps: None,
            eos: false,
            result: OK,
            pumping: false,
            spares: Spares::default(),
        }
    }

    /// As after a flush.
    pub fn clear(&mut self) {
        self.queue.clear();
        (self.timebase, self.eos, self.result) = (Timebase::default(), false, OK);
    }

    pub fn queue_recovered(&mut self, mut buffer: gst::Buffer, time: Option<Nanos>, partial: bool) {
        let writable = buffer.make_mut();
        spares::stamp(writable, self.timebase.position(time));
        if partial {
            writable.set_flags(gst::BufferFlags::CORRUPTED);
        }
        self.queue.push_back(Item::Buffer(buffer));
    }

    #[inline]
    pub fn repair_buffer(&mut self, bytes: &[u8], time: Option<Nanos>) -> gst::Buffer {
        self.spares.fill(bytes, self.timebase.position(time))
    }

    /// Queues the event that `rtpjitterbuffer` sends for a lost packet.
    pub fn queue_loss(
        &mut self,
        seq: u16,
        (time, duration): (Option<Nanos>, Nanos),
        maybe_repair: bool,
    ) {
        let structure = gst::Structure::builder("GstRTPPacketLost")
            .field("seqnum", u32::from(seq))
            // Depayloaders turn this into a gap event, which must have a time.
            .field("timestamp", self.timebase.position(time).unwrap_or_default())
            .field("duration", time.map_or(0, |_| duration))
            .field("retry", 0u32)
            .field_if("might-have-been-fec", true, maybe_repair)
            .build();
        self.queue.push_back(Item::Event(gst::event::CustomDownstream::new(structure)));
    }

    /// Queues whichever of stream-start, `caps` and segment the pad has not had. A repair pad's
    /// timestamps are running times, so it has a segment of its own.
    pub fn announce(&mut self, caps: gst::Caps, upstream: Option<&gst::event::StreamStart>) {
        if self.caps.is_none() {
            let id = format!(
                "{}/{}",
                upstream.map_or("rtpfec", |start| start.stream_id()),
                self.src.name()
            );
            let group =
                upstream.and_then(|start| start.group_id()).unwrap_or_else(gst::GroupId::next);
            self.queue.push_back(Item::Event(
                gst::event::StreamStart::builder(&id).group_id(group).build(),
            ));
        }
        if self.caps.as_ref() != Some(&caps) {
            self.queue.push_back(Item::Event(gst::event::Caps::new(self.caps.insert(caps))));
        }
        if self.timebase.segment().is_none() {
            let segment = gst::FormattedSegment::<gst::ClockTime>::new().upcast();
            self.timebase = Timebase::new(&segment);
            self.queue.push_back(Item::Event(gst::event::Segment::new(&segment)));
        }
    }

    #[inline]
    pub fn take(&mut self, items: &mut Items) {
        while let Some(item) = self.queue.pop_front() {
            items.push(item);
        }
    }
}

/// Adds a push to the result of several, where a fault stands.
#[inline(always)]
pub fn note(result: &mut Option<FlowResult>, new: FlowResult) {
    *result = Some(result.unwrap_or(new).and(new));
}

/// Pushes items, and buffers that follow each other as one list if `as_list`. `result` becomes that
/// of the buffers. The caller holds the lock of `Element::order`.
#[inline]
pub fn push(pad: &gst::Pad, items: &mut Items, as_list: bool, result: &mut Option<FlowResult>) {
    let (mut list, room) = (None, items.len());
    let mut note = |new| note(result, new);
    for item in items.drain(..) {
        match item {
            Item::Buffer(buffer) if as_list => {
                list.get_or_insert_with(|| gst::BufferList::new_sized(room)).make_mut().add(buffer);
            }
            Item::Buffer(buffer) => note(pad.push(buffer)),
            Item::Event(event) => {
                list.take().into_iter().for_each(|list| note(pad.push_list(list)));
                pad.push_event(event);
            }
        }
    }
    list.into_iter().for_each(|list| note(pad.push_list(list)));
}
