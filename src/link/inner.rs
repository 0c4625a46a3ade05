//! The encoder or decoder inside an end of the link. It is in no pipeline, and runs on the system's
//! clock: a link has to be served whatever the pipeline's state and clock do.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::{caps, lock};

pub struct Inner {
    pub element: gst::Element,
    /// Our pads that are linked to it.
    pads: Mutex<Vec<gst::Pad>>,
}

impl Inner {
    pub fn new(element: gst::Element) -> Self {
        Self { element, pads: Mutex::default() }
    }

    /// Posts its messages as those of `outer`, if `wanted` says so.
    pub fn forward_messages(&self, outer: &gst::Element, wanted: fn(&gst::Message) -> bool) {
        let (bus, outer) = (gst::Bus::new(), outer.downgrade());
        bus.set_sync_handler(move |_, message| {
            if let Some(outer) = outer.upgrade().filter(|_| wanted(message)) {
                repost(&outer, message);
            }
            gst::BusSyncReply::Drop
        });
        self.element.set_bus(Some(&bus));
    }

    /// Hands what leaves one of its source pads to a method of `owner`.
    pub fn output<T: Send + Sync + 'static>(
        &self,
        name: &str,
        owner: &Arc<T>,
        method: fn(&T, gst::BufferList),
    ) {
        let owner = Arc::downgrade(owner);
        let handle = move |list| {
            method(&*owner.upgrade().ok_or(gst::FlowError::Flushing)?, list);
            Ok(gst::FlowSuccess::Ok)
        };
        let handle_list = handle.clone();
        let pad = gst::Pad::builder(gst::PadDirection::Sink)
            .chain_function(move |_, _, buffer| handle([buffer].into()))
            .chain_list_function(move |_, _, list| handle_list(list))
            .event_function(|_, _, _| true)
            .build();
        self.link(&self.own_pad(name), &pad, &pad);
    }

    /// Names it after `outer`, for the log, and sets it playing.
    pub fn start(&self, outer: &gst::Element) -> Result<(), gst::ErrorMessage> {
        self.element.set_property("name", format!("{}-fec", outer.name()));
        let _ = self.element.set_clock(Some(&gst::SystemClock::obtain()));
        let started = self.element.set_state(gst::State::Playing).map(drop);
        started.map_err(|error| gst::error_msg!(gst::CoreError::StateChange, ["{error}"]))
    }

    pub fn set_repair_pt(&self, pt: u8) {
        if self.element.property::<u32>("pt") != u32::from(pt) {
            self.element.set_property("pt", u32::from(pt));
        }
    }

    /// A live source for one of its sink pads, once it has started.
    pub fn input(&self, name: &str) -> gst::Pad {
        let pad = gst::Pad::builder(gst::PadDirection::Src)
            .query_function(|pad, parent, query| match query.view_mut() {
                gst::QueryViewMut::Latency(latency) => {
                    latency.set(true, gst::ClockTime::ZERO, gst::ClockTime::NONE);
                    true
                }
                _ => gst::Pad::query_default(pad, parent, query),
            })
            .build();
        self.link(&pad, &self.own_pad(name), &pad);
        let kind = if name == "sink" { caps::RTP } else { "application/x-rtcp" };
        pad.push_event(gst::event::StreamStart::new(name));
        pad.push_event(gst::event::Caps::new(&gst::Caps::new_empty_simple(kind)));
        pad.push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
        pad
    }

    /// Its counters stay until the next start.
    pub fn stop(&self) {
        let _ = self.element.set_state(gst::State::Null);
        for pad in std::mem::take(&mut *lock(&self.pads)) {
            let _ = pad.set_active(false);
            let _ = pad.peer().map(|own| match pad.direction() {
                gst::PadDirection::Src => pad.unlink(&own),
                _ => own.unlink(&pad),
            });
        }
    }

    fn own_pad(&self, name: &str) -> gst::Pad {
        let pad = self.element.static_pad(name).or_else(|| self.element.request_pad_simple(name));
        pad.expect("one of its templates")
    }

    fn link(&self, source: &gst::Pad, sink: &gst::Pad, ours: &gst::Pad) {
        ours.set_active(true).expect("a pad that has no parent");
        source.link_full(sink, gst::PadLinkCheck::empty()).expect("unlinked at the last stop");
        lock(&self.pads).push(ours.clone());
    }
}

fn repost(outer: &gst::Element, message: &gst::Message) {
    let post = |kind, error: gst::glib::Error| {
        let domain = error.kind().unwrap_or(gst::StreamError::Failed);
        let (text, module) = (Some(error.message()), module_path!());
        outer.message_full(kind, domain, text, None, file!(), module, line!());
    };
    match message.view() {
        gst::MessageView::Warning(warning) => {
            post(gst::ElementMessageType::Warning, warning.error())
        }
        gst::MessageView::Error(error) => post(gst::ElementMessageType::Error, error.error()),
        gst::MessageView::Element(element) => {
            let copy = |structure: &gst::StructureRef| {
                gst::message::Element::builder(structure.to_owned())
            };
            let _ = element
                .structure()
                .map(|structure| outer.post_message(copy(structure).src(outer).build()));
        }
        _ => {}
    }
}
