//! An encoder's `fec_%u` pads. Each is a stream of its own, which starts, is flushed and ends with
//! the media. Its timestamps are running times.

use gst::prelude::*;

use super::FecEncoder;
use super::properties::MAX_REPAIR_PADS;
use crate::codec::RepairPad;
use crate::codec::time::Nanos;
use crate::element::base::{FecBase, State, free_number};
use crate::element::buffer;
use crate::element::output::SrcId;
use crate::element::settings::signalled;
use crate::element::timebase::TimeSegment;

pub struct RepairSrc {
    number: u32,
    /// The sticky events that have been queued for it.
    started: bool,
    caps: Option<gst::Caps>,
    segment: Option<TimeSegment>,
    /// They may not be those that it should have.
    outdated: bool,
}

impl RepairSrc {
    fn new(number: u32) -> Self {
        Self { number, started: false, caps: None, segment: None, outdated: true }
    }

    pub fn id(&self) -> SrcId {
        SrcId::Repair(self.number)
    }

    /// Makes it start anew with the next [`State::announce_repair_pads`].
    pub fn reset(&mut self) {
        *self = Self::new(self.number);
    }

    pub fn outdate(&mut self) {
        self.outdated = true;
    }

    /// Goes by what `pad` has really sent, since a flush takes events from its queue.
    pub fn flush(&mut self, pad: &gst::Pad) {
        self.started = pad.sticky_event::<gst::event::StreamStart>(0).is_some();
        (self.caps, self.segment, self.outdated) = (pad.current_caps(), None, true);
    }
}

impl FecBase<'_, FecEncoder> {
    pub(super) fn request_repair_pad(
        self,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad> {
        let number = free_number(self.obj, template, name, 0..=u32::MAX)?;
        let repair = RepairSrc::new(number);
        let pad = self.entry().src_pad(template, format!("fec_{number}"), repair.id());
        let pad = self.add_pad(pad.flags(gst::PadFlags::FIXED_CAPS).build())?;
        let state = &mut *self.lock();
        state.outputs.add(repair.id(), pad.clone());
        let all = &mut state.subclass.repair_srcs;
        all.insert(all.partition_point(|other| other.number < number), repair);
        Some(pad)
    }

    /// The names of the pads that `repair-pads` asks for.
    fn wanted_repair_pads(self) -> impl Iterator<Item = String> {
        let count = self.lock().settings.get::<u32>("repair-pads").min(MAX_REPAIR_PADS);
        (0..count).map(|number| format!("fec_{number}"))
    }

    pub(super) fn create_repair_pads(self) {
        for name in self.wanted_repair_pads().filter(|name| self.obj.static_pad(name).is_none()) {
            let _ = self.obj.request_pad_simple(&name);
        }
    }

    /// Adds the pads of `repair-pads` again if nothing has linked them. rtpbin 1.22 exposes only
    /// those that appear after it has made the element.
    pub(super) fn offer_repair_pads(self) {
        let pads = self.wanted_repair_pads().filter_map(|name| self.obj.static_pad(&name));
        for pad in pads.filter(|pad| !pad.is_linked() && self.obj.parent().is_some()) {
            let _ = self.obj.remove_pad(&pad).and_then(|()| self.obj.add_pad(&pad));
        }
    }
}

impl State<FecEncoder> {
    pub(super) fn queue_repair(&mut self, pad: RepairPad, packet: Vec<u8>, time: Option<Nanos>) {
        let all = &self.subclass.repair_srcs;
        let at = match pad {
            RepairPad::None => {
                return self.queue_new_buffer(0, gst::Buffer::from_mut_slice(packet), time);
            }
            RepairPad::First => 0,
            RepairPad::Second => usize::from(all.len() > 1),
        };
        if all.get(at).is_some_and(|repair| repair.outdated) {
            self.announce_repair_pads();
        }
        let Some(repair) = self.subclass.repair_srcs.get(at) else { return };
        // A sink would drop a buffer from before its segment.
        let start = repair.segment.as_ref().and_then(|segment| segment.start()).unwrap_or_default();
        let time = time.map(|time| gst::ClockTime::from_nseconds(time).max(start));
        let mut packet = gst::Buffer::from_mut_slice(packet);
        buffer::stamp(packet.make_mut(), time);
        self.outputs.queue_buffer(repair.id(), packet);
    }

    pub(super) fn queue_on_repair_pads(&mut self, event: &gst::Event) {
        self.announce_repair_pads();
        for repair in &self.subclass.repair_srcs {
            self.outputs.queue_event(repair.id(), event.clone());
        }
    }

    /// Queues whichever of stream-start, caps and segment a repair pad lacks, or has outdated.
    pub(super) fn announce_repair_pads(&mut self) {
        let flow = (!self.subclass.repair_srcs.is_empty()).then(|| self.describe()).flatten();
        let Some(mut flow) = flow else { return };
        let lead = self.lead_flow();
        let (segment, start) = (lead.timebase.in_running_time(), lead.stream_start.clone());
        for repair in &mut self.subclass.repair_srcs {
            let (id, caps) = (repair.id(), signalled::to_caps(&flow));
            if !std::mem::replace(&mut repair.started, true) {
                self.outputs.queue_event(id, stream_start(start.as_ref(), repair.number));
            }
            if repair.caps.as_ref() != Some(&caps) {
                self.outputs.queue_event(id, gst::event::Caps::new(repair.caps.insert(caps)));
            }
            if repair.segment.as_ref() != Some(&segment) {
                self.outputs.queue_event(
                    id,
                    gst::event::Segment::new(repair.segment.insert(segment.clone())),
                );
            }
            repair.outdated = false;
            // The second pad has the rows.
            flow.pt = flow.row_pt().or(flow.pt);
        }
    }
}

/// A stream of its own, in the group of the `media`'s.
fn stream_start(media: Option<&gst::Event>, number: u32) -> gst::Event {
    let (parent, group) = match media.map(|event| event.view()) {
        Some(gst::EventView::StreamStart(start)) => (start.stream_id(), start.group_id()),
        _ => ("rtpfec", None),
    };
    let id = format!("{parent}/fec_{number}");
    gst::event::StreamStart::builder(&id).group_id(group.unwrap_or_else(gst::GroupId::next)).build()
}
