//! A source pad with a queue and a thread of its own, so that a sink which waits holds up neither the
//! socket nor another stream.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use gst::prelude::*;

use crate::codec::limits::PACKET_OVERHEAD;
use crate::codec::rtp::PacketId;
use crate::link::counters::Counter;
use crate::link::end::End;
use crate::link::protocol::limits::QUEUED_BYTES;
use crate::link::{clock_time, lock};

/// A sink plays a whole list at the time of its first buffer, so that is about the time of them all.
const LIST_TIME: gst::ClockTime = gst::ClockTime::from_mseconds(2);

pub struct Packet {
    pub buffer: gst::Buffer,
    pub id: PacketId,
    pub caps: gst::Caps,
}

impl Packet {
    fn cost(&self) -> usize {
        self.buffer.size() + PACKET_OVERHEAD
    }

    fn time(&self) -> gst::ClockTime {
        self.buffer.pts().unwrap_or_default()
    }
}

enum Item {
    Packet(Packet),
    End,
}

#[derive(Default)]
struct Queue {
    items: VecDeque<Item>,
    bytes: usize,
    is_stopped: bool,
}

impl Queue {
    fn take_if(&mut self, wanted: impl FnOnce(&Item) -> bool) -> Option<Item> {
        let item = self.items.pop_front_if(|item| wanted(item))?;
        if let Item::Packet(packet) = &item {
            self.bytes -= packet.cost();
        }
        Some(item)
    }
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
    /// The element has all its pads, so one of them should be linked.
    expects_a_link: AtomicBool,
}

impl Shared {
    /// Waits for an item. A packet comes with those that can share its list.
    fn take(&self) -> Option<(Item, Vec<Packet>)> {
        let is_idle = |queue: &mut Queue| queue.items.is_empty() && !queue.is_stopped;
        let mut queue = self
            .changed
            .wait_while(lock(&self.queue), is_idle)
            .unwrap_or_else(PoisonError::into_inner);
        let item = if queue.is_stopped { None } else { queue.take_if(|_| true) }?;
        let mut rest = Vec::new();
        if let Item::Packet(first) = &item {
            let joins = |next: &Packet, count: usize| {
                next.id == PacketId { seq: first.id.seq.wrapping_add(count as u16 + 1), ..first.id }
                    && next.caps.as_ptr() == first.caps.as_ptr()
                    && next.time().absdiff(first.time()) <= LIST_TIME
            };
            while let Some(Item::Packet(next)) =
                queue.take_if(|item| matches!(item, Item::Packet(next) if joins(next, rest.len())))
            {
                rest.push(next);
            }
        }
        Some((item, rest))
    }

    fn stop(&self) {
        *lock(&self.queue) = Queue { is_stopped: true, ..Queue::default() };
        self.changed.notify_one();
    }
}

pub struct Outlet {
    pub pad: gst::Pad,
    shared: Arc<Shared>,
    end: Arc<End>,
    start: gst::Event,
    caps: gst::Caps,
}

impl Outlet {
    pub fn new(
        element: &gst::Element,
        name: &str,
        group: gst::GroupId,
        caps: &gst::Caps,
        end: Arc<End>,
    ) -> Option<Arc<Self>> {
        let shared = Arc::new(Shared::default());
        let (stopped, asked) = (shared.clone(), end.clone());
        let pad = gst::Pad::builder_from_template(&element.pad_template("src_%u")?)
            .name(name)
            .flags(gst::PadFlags::FIXED_CAPS)
            .activatemode_function(move |pad, _, _, is_active| {
                if !is_active {
                    stopped.stop();
                    pad.stop_task()?;
                }
                Ok(())
            })
            .event_function(|_, _, event| event.type_() != gst::EventType::Seek)
            .query_function(move |pad, parent, query| match query.view_mut() {
                gst::QueryViewMut::Latency(latency) => {
                    latency.set(true, clock_time(asked.latency_time()), gst::ClockTime::NONE);
                    true
                }
                _ => gst::Pad::query_default(pad, parent, query),
            })
            .build();
        let id = format!("{}/{name}", element.name());
        let start = gst::event::StreamStart::builder(&id).group_id(group).build();
        Some(Arc::new(Self { pad, shared, end, start, caps: caps.clone() }))
    }

    /// Adds the pad to the element, with its caps, and starts its thread.
    pub fn open(&self, element: &gst::Element) {
        let (pad, shared) = (self.pad.clone(), self.shared.clone());
        let mut pusher =
            Pusher { pad, shared, start: self.start.clone(), caps: None, latest: None };
        let _ = self.pad.set_active(true);
        pusher.begin(&self.caps);
        if element.add_pad(&self.pad).is_ok() {
            let _ = self.pad.start_task(move || pusher.run());
        }
    }

    pub fn expect_a_link(&self) {
        self.shared.expects_a_link.store(true, Relaxed);
    }

    /// If downstream is blocked for long, the oldest packets make room.
    pub fn queue(&self, packets: impl Iterator<Item = Packet>) {
        let mut queue = lock(&self.shared.queue);
        let is_stopped = queue.is_stopped;
        for packet in packets.filter(|_| !is_stopped) {
            queue.bytes += packet.cost();
            queue.items.push_back(Item::Packet(packet));
        }
        while queue.bytes > QUEUED_BYTES && queue.take_if(|_| true).is_some() {
            self.end.counters.add(Counter::Dropped, 1);
        }
        drop(queue);
        self.shared.changed.notify_one();
    }

    pub fn queue_end(&self) {
        lock(&self.shared.queue).items.push_back(Item::End);
        self.shared.changed.notify_one();
    }
}

/// The pad's thread. It makes all events from the packets, so that dropping one loses no event.
struct Pusher {
    pad: gst::Pad,
    shared: Arc<Shared>,
    start: gst::Event,
    /// `None` between EOS and the next stream.
    caps: Option<gst::Caps>,
    latest: Option<(PacketId, gst::ClockTime)>,
}

impl Pusher {
    fn run(&mut self) {
        match self.shared.take() {
            Some((Item::Packet(first), rest)) => self.push(first, rest),
            Some((Item::End, _)) => {
                self.pad.push_event(gst::event::Eos::new());
                (self.caps, self.latest) = (None, None);
            }
            None => _ = self.pad.pause_task(),
        }
    }

    /// Sends the events that are due before a packet with these caps.
    fn begin(&mut self, caps: &gst::Caps) {
        let old = self.caps.replace(caps.clone());
        if self.pad.pad_flags().contains(gst::PadFlags::EOS) {
            // Nothing else makes a sink take buffers again.
            self.pad.push_event(gst::event::FlushStart::new());
            self.pad.push_event(gst::event::FlushStop::new(false));
        }
        if old.is_none() {
            self.pad.push_event(self.start.copy());
        }
        if old.as_ref() != Some(caps) {
            self.pad.push_event(gst::event::Caps::new(caps));
        }
        if old.is_none() {
            self.pad.push_event(gst::event::Segment::new(
                &gst::FormattedSegment::<gst::ClockTime>::new(),
            ));
        }
    }

    fn push(&mut self, mut first: Packet, rest: Vec<Packet>) {
        self.begin(&first.caps);
        let last = rest.last().unwrap_or(&first);
        let before =
            self.latest.replace((last.id, last.time())).filter(|(id, _)| id.ssrc == first.id.ssrc);
        let missing = before.map(|(id, _)| first.id.seq.wrapping_sub(id.seq).wrapping_sub(1));
        if missing != Some(0) {
            first.buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
        }
        if let Some((before, missing @ 1..0x8000)) = before.zip(missing) {
            self.pad.push_event(loss_event(before, missing, first.time()));
        }
        let result = match rest.is_empty() {
            true => self.pad.push(first.buffer),
            false => {
                self.pad.push_list([first].into_iter().chain(rest).map(|p| p.buffer).collect())
            }
        };
        match result {
            Ok(_) | Err(gst::FlowError::Flushing) => {}
            Err(gst::FlowError::NotLinked) if self.may_stay_unlinked() => {}
            Err(error) => self.give_up(error),
        }
    }

    fn may_stay_unlinked(&self) -> bool {
        let pads = self.pad.parent_element().map(|element| element.src_pads()).unwrap_or_default();
        !self.shared.expects_a_link.load(Relaxed)
            || pads.iter().any(|pad| pad.last_flow_result() != Err(gst::FlowError::NotLinked))
    }

    /// As `GstBaseSrc` does.
    fn give_up(&self, error: gst::FlowError) {
        if let Some(element) = self.pad.parent_element().filter(|_| error != gst::FlowError::Eos) {
            let reason =
                format!("{} stopped, since downstream returned {error:?}", self.pad.name());
            gst::element_error!(element, gst::StreamError::Failed, ("{reason}"));
        }
        self.pad.push_event(gst::event::Eos::new());
        self.shared.stop();
    }
}

/// What `rtpjitterbuffer` sends for a gap, so that an audio decoder can conceal it.
fn loss_event(
    (id, time): (PacketId, gst::ClockTime),
    missing: u16,
    next: gst::ClockTime,
) -> gst::Event {
    let each = next.saturating_sub(time) / (u64::from(missing) + 1);
    let structure = gst::Structure::builder("GstRTPPacketLost")
        .field("seqnum", u32::from(id.seq.wrapping_add(1)))
        .field("timestamp", time + each)
        .field("duration", each * u64::from(missing))
        .field("retry", 0u32)
        .field("ssrc", id.ssrc);
    gst::event::CustomDownstream::new(structure.build())
}
