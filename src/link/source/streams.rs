//! Which pad each of the sender's streams leaves by, with which caps and times, and when it ends.

use std::sync::Arc;

use foldhash::HashMap;
use gst::prelude::*;

use super::outlet::{Outlet, Packet};
use crate::codec::Packet as _;
use crate::codec::rtp::FixedHeader;
use crate::link::counters::Counter;
use crate::link::end::End;
use crate::link::protocol::clock::{MILLISECOND, SECOND, Shift, Time};
use crate::link::protocol::limits::STREAMS;
use crate::link::protocol::message::Announcement;
use crate::link::{CAT, caps, clock_time, now};

/// How long a player is kept waiting for a pad of the sender's on which nothing has come yet.
const PATIENCE: Time = 3 * SECOND;

/// EOS waits for the latency, and so much more, since the decoder may hold packets until then.
const END_MARGIN: Time = 50 * MILLISECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    Flowing,
    Ending { at: Time },
    Ended,
}

/// One of our pads. It outlasts senders.
struct Slot {
    outlet: Arc<Outlet>,
    /// The latest that it had.
    caps: gst::Caps,
    /// The number of the sender's pad that feeds it.
    fed_by: Option<u32>,
    life: Life,
}

struct Route {
    slot: usize,
    caps: gst::Caps,
    stream: Announcement,
    /// The latest RTP timestamp and its time, so that all packets of a frame get the same.
    frame: Option<(u32, Time)>,
}

/// How far we are with `no-more-pads`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pads {
    None,
    Some { since: Time },
    All,
}

pub struct Streams {
    end: Arc<End>,
    group: gst::GroupId,
    slots: Vec<Slot>,
    routes: HashMap<u32, Route>,
    shift: Option<Shift>,
    /// How many the sender has.
    expected: usize,
    pads: Pads,
    is_closed: bool,
}

impl Streams {
    pub fn new(end: Arc<End>) -> Self {
        let (slots, routes, shift, expected, is_closed) = Default::default();
        Self {
            end,
            group: gst::GroupId::next(),
            slots,
            routes,
            shift,
            expected,
            pads: Pads::None,
            is_closed,
        }
    }

    pub fn forget_sender(&mut self) {
        self.routes.clear();
        self.shift = None;
        self.slots.iter_mut().for_each(|slot| slot.fed_by = None);
    }

    pub fn close(&mut self) {
        self.is_closed = true;
        self.slots.iter_mut().for_each(Slot::end);
    }

    /// It `came` at that running time. Returns an outlet that is new, and still has to be opened.
    pub fn handle_announcement(
        &mut self,
        element: &gst::Element,
        stream: Announcement,
        text: Option<Vec<u8>>,
        came: Time,
    ) -> Option<Arc<Outlet>> {
        if self.is_closed {
            return None;
        }
        let shift = self.shift.get_or_insert_with(|| Shift::new(stream.sent, stream.lag, came));
        shift.note(stream.sent, stream.lag, came);
        self.expected = stream.pads.into();

        let (known, ssrc, ended) = (self.slots.len(), stream.ssrc, stream.ended);
        if let Some(text) = text {
            let caps = caps::read(&text, ssrc);
            let Some((slot, caps)) =
                caps.and_then(|caps| Some((self.slot_for(element, stream.pad, &caps)?, caps)))
            else {
                self.end.counters.add(Counter::Malformed, 1);
                return None;
            };
            gst::info!(CAT, obj = self.slots[slot].outlet.pad, "Receiving {caps}");
            if self.routes.len() >= STREAMS {
                let stalest = self.routes.iter().min_by_key(|(_, route)| route.stream.sent);
                let stalest = stalest.map(|(&ssrc, _)| ssrc);
                self.routes.retain(|&ssrc, _| Some(ssrc) != stalest);
            }
            self.routes.insert(ssrc, Route { slot, caps, stream, frame: None });
        } else {
            self.routes.get_mut(&ssrc)?.stream = stream;
        }
        let slot = &mut self.slots[self.routes[&ssrc].slot];
        slot.life = match slot.life {
            _ if !ended => Life::Flowing,
            Life::Flowing => Life::Ending { at: now() + self.end.latency_time() + END_MARGIN },
            life => life,
        };
        self.slots.get(known).map(|slot| slot.outlet.clone())
    }

    /// The slot that the sender's pad has, or else one that an earlier sender had for the same format,
    /// or else a new one.
    fn slot_for(&mut self, element: &gst::Element, pad: u32, caps: &gst::Caps) -> Option<usize> {
        let name = format!("src_{pad}");
        let slots = || self.slots.iter().enumerate();
        let own = slots().find(|(_, slot)| slot.fed_by == Some(pad));
        let alike =
            slots().filter(|(_, slot)| slot.fed_by.is_none() && format(&slot.caps) == format(caps));
        let found = own.or_else(|| alike.min_by_key(|(_, slot)| slot.outlet.pad.name() != name));
        if let Some((at, _)) = found {
            let slot = &mut self.slots[at];
            (slot.fed_by, slot.caps, slot.life) = (Some(pad), caps.clone(), Life::Flowing);
            return Some(at);
        }
        let is_free = |name: &String| self.slots.iter().all(|slot| slot.outlet.pad.name() != *name);
        let mut names = [name].into_iter().chain((0..).map(|number: u32| format!("src_{number}")));
        let name = names.find(is_free).filter(|_| self.slots.len() < STREAMS)?;
        let outlet = Outlet::new(element, &name, self.group, caps, self.end.clone())?;
        self.slots.push(Slot {
            outlet,
            caps: caps.clone(),
            fed_by: Some(pad),
            life: Life::Flowing,
        });
        if self.pads == Pads::None {
            self.pads = Pads::Some { since: now() };
        }
        Some(self.slots.len() - 1)
    }

    /// Stamps and queues what has left the decoder at this running time.
    pub fn deliver(&mut self, mut list: gst::BufferList, running: Time) {
        let Some(shift) = self.shift.as_mut().map(|shift| shift.get(running)) else { return };
        let latency = self.end.latency_time();
        let mut packets = Vec::with_capacity(list.len());
        for mut buffer in list.make_mut().drain(..) {
            let Some(header) = buffer.read(FixedHeader::parse).filter(|header| !header.is_rtcp())
            else {
                continue;
            };
            let Some(route) = self.routes.get_mut(&header.ssrc) else { continue };
            let same_frame = route.frame.filter(|frame| {
                frame.0 == header.timestamp && running - frame.1 < latency + SECOND
            });
            let time = same_frame.map_or_else(
                || route.stream.place(header.timestamp, shift, running, latency),
                |frame| frame.1,
            );
            route.frame = Some((header.timestamp, time));
            let stamped = buffer.make_mut();
            stamped.set_pts(clock_time(time));
            stamped.set_dts(None);
            packets
                .push((route.slot, Packet { buffer, id: header.id(), caps: route.caps.clone() }));
        }
        let mut packets = packets.into_iter().peekable();
        while let Some(&(at, _)) = packets.peek() {
            let run =
                std::iter::from_fn(|| packets.next_if(|next| next.0 == at)).map(|next| next.1);
            match &self.slots[at] {
                Slot { life: Life::Ended, .. } => run.for_each(drop),
                slot => slot.outlet.queue(run),
            }
        }
    }

    /// Whether `no-more-pads` is out.
    pub fn has_all_pads(&self) -> bool {
        self.pads == Pads::All
    }

    pub fn has_one_to_end(&self, now: Time) -> bool {
        self.slots.iter().any(|slot| slot.is_due(now))
    }

    /// Ends the streams whose time has come. Returns true once, when there will be no more pads.
    pub fn tick(&mut self, now: Time) -> bool {
        let has_ended =
            self.slots.iter_mut().filter(|slot| slot.is_due(now)).map(Slot::end).count() > 0;
        let fed = || self.slots.iter().filter(|slot| slot.fed_by.is_some());
        let has_all = fed().count() >= self.expected;
        if has_ended && has_all && fed().all(|slot| slot.life == Life::Ended) {
            // The pads of earlier senders too.
            self.slots.iter_mut().for_each(Slot::end);
        }
        let is_complete =
            matches!(self.pads, Pads::Some { since } if has_all || now - since > PATIENCE);
        if is_complete {
            self.pads = Pads::All;
            self.slots.iter().for_each(|slot| slot.outlet.expect_a_link());
        }
        is_complete
    }
}

impl Slot {
    fn is_due(&self, now: Time) -> bool {
        matches!(self.life, Life::Ending { at } if at <= now)
    }

    fn end(&mut self) {
        if std::mem::replace(&mut self.life, Life::Ended) != Life::Ended {
            gst::info!(CAT, obj = self.outlet.pad, "The stream has ended");
            self.outlet.queue_end();
        }
    }
}

/// What a depayloader is chosen by.
fn format(caps: &gst::Caps) -> [Option<&str>; 2] {
    ["media", "encoding-name"].map(|field| caps.structure(0)?.get(field).ok())
}
