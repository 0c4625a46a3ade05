//! Pad templates, and making and releasing pads.

use gst::glib;
use gst::prelude::*;
use gst::{PadDirection, PadPresence};

use super::port::{Port, PortId};
use super::properties::MAX_REPAIR_PADS;
use super::subclass::Entry;
use super::timebase::Timebase;
use super::{CAT, Element, Kind};

const ERROR: Result<gst::FlowSuccess, gst::FlowError> = Err(gst::FlowError::Error);

pub fn templates(kind: &Kind) -> Vec<gst::PadTemplate> {
    let packets = if kind.any_datagrams {
        gst::Caps::new_any()
    } else {
        gst::Caps::new_empty_simple("application/x-rtp")
    };
    let rtcp = gst::Caps::new_empty_simple("application/x-rtcp");
    let repair = if kind.is_encoder() { PadDirection::Src } else { PadDirection::Sink };
    [
        (true, "sink", PadDirection::Sink, PadPresence::Always, &packets),
        (true, "src", PadDirection::Src, PadPresence::Always, &packets),
        (true, "fec_%u", repair, PadPresence::Request, &packets),
        (kind.is_encoder(), "rtcp_sink", PadDirection::Sink, PadPresence::Request, &rtcp),
        (kind.any_datagrams, "sink_%u", PadDirection::Sink, PadPresence::Request, &packets),
        (kind.any_datagrams, "src_%u", PadDirection::Src, PadPresence::Sometimes, &packets),
    ]
    .into_iter()
    .filter(|template| template.0)
    .filter_map(|(_, name, direction, presence, caps)| {
        gst::PadTemplate::new(name, direction, presence, caps).ok()
    })
    .collect()
}

fn builder(template: &gst::PadTemplate, name: String, entry: Entry) -> gst::PadBuilder<gst::Pad> {
    let builder = gst::Pad::builder_from_template(template)
        .name(name)
        .iterate_internal_links_function(move |pad, parent| {
            gst::Iterator::from_vec(entry.run(parent, Vec::new(), |element| element.links(pad)))
        });
    match template.direction() {
        PadDirection::Src => builder
            .event_function(move |pad, parent, event| {
                entry.run(parent, false, |element| element.upstream_event(pad, event))
            })
            .query_function(move |pad, parent, query| {
                entry.run(parent, false, |element| element.upstream_query(pad, query))
            }),
        _ => builder,
    }
}

/// The sink and source pads of a flow.
pub fn flow_pads(
    class: &glib::Class<gst::Element>,
    entry: Entry,
    flow: u8,
) -> (gst::Pad, gst::Pad) {
    let builder = |side: &str| {
        let (template, name) = match flow {
            0 => (side.to_owned(), side.to_owned()),
            _ => (format!("{side}_%u"), format!("{side}_{flow}")),
        };
        let template = class.pad_template(&template).expect("the element has this template");
        builder(&template, name, entry).flags(gst::PadFlags::PROXY_CAPS)
    };
    let src = builder("src").build();
    let [for_buffers, for_lists, for_events] = [(); 3].map(|()| src.clone());
    let sink = builder("sink")
        .chain_function(move |pad, parent, buffer| {
            entry.run(parent, ERROR, |element| element.chain((pad, &for_buffers), flow, buffer))
        })
        .chain_list_function(move |pad, parent, list| {
            entry.run(parent, ERROR, |element| element.chain((pad, &for_lists), flow, list))
        })
        .event_full_function(move |_, parent, event| {
            let is_caps = event.type_() == gst::EventType::Caps;
            match entry.run(parent, false, |element| element.flow_event(&for_events, flow, event)) {
                true => Ok(gst::FlowSuccess::Ok),
                // The source pad stops first, and an event that meets that is no error upstream.
                false if for_events.pad_flags().contains(gst::PadFlags::FLUSHING) => {
                    Err(gst::FlowError::Flushing)
                }
                false if is_caps => Err(gst::FlowError::NotNegotiated),
                false => ERROR,
            }
        })
        .build();
    (sink, src)
}

impl Element<'_> {
    pub fn add_main_pads(self) {
        for pad in [&self.shell.sink, &self.shell.src] {
            self.object.add_pad(pad).expect("a new element has no pad of this name");
        }
    }

    /// Where queries and upstream events go from a pad.
    fn links(self, pad: &gst::Pad) -> Vec<gst::Pad> {
        let state = self.shell.lock();
        if *pad == self.shell.src && !self.shell.sink.is_linked() && !state.repair_sinks.is_empty()
        {
            return state.repair_sinks.iter().map(|sink| sink.1.clone()).collect();
        }
        let other = |port: &Port| match &port.sink {
            Some(sink) if sink == pad => Some(port.src.clone()),
            sink => (port.src == *pad).then(|| sink.as_ref().unwrap_or(&self.shell.sink).clone()),
        };
        state.ports.iter().filter_map(other).collect()
    }

    pub fn request_pad(self, template: &gst::PadTemplate, name: Option<&str>) -> Option<gst::Pad> {
        let (entry, pattern) = (self.shell.entry, template.name_template());
        let Some(prefix) = pattern.strip_suffix("%u") else {
            let pad = builder(template, pattern.into(), entry)
                .chain_function(move |_, parent, buffer| {
                    entry.run(parent, ERROR, |element| element.chain_rtcp(&buffer))
                })
                .event_function(|_, _, _| true)
                .build();
            return self.object.static_pad(pattern).is_none().then(|| self.add(pad)).flatten();
        };
        let numbers = if prefix == "sink_" { 1..=u8::MAX.into() } else { 0..=u32::MAX };
        let free = |number: &u32| self.object.static_pad(&format!("{prefix}{number}")).is_none();
        let number = match name.filter(|name| *name != pattern) {
            Some(name) => {
                name.strip_prefix(prefix)?.parse().ok().filter(|n| numbers.contains(n) && free(n))
            }
            None => numbers.into_iter().find(free),
        };
        let Some(number) = number else {
            gst::error!(CAT, obj = self.object, "{name:?} is taken, or out of range for {pattern}");
            return None;
        };

        let builder = builder(template, format!("{prefix}{number}"), entry);
        let pad = match (prefix, template.direction()) {
            ("sink_", _) => {
                let (sink, src) = flow_pads(self.object.element_class(), entry, number as u8);
                self.add_port(Port::new(PortId::Flow(number as u8), src, Some(sink.clone())))?;
                self.add(sink)?
            }
            (_, PadDirection::Src) => self.add_port(Port::new(
                PortId::Repair(number),
                builder.flags(gst::PadFlags::FIXED_CAPS).build(),
                None,
            ))?,
            _ => {
                let pad = builder
                    .chain_function(move |pad, parent, buffer| {
                        entry
                            .run(parent, ERROR, |element| element.chain_repair(pad, number, buffer))
                    })
                    .chain_list_function(move |pad, parent, list| {
                        entry.run(parent, ERROR, |element| element.chain_repair(pad, number, list))
                    })
                    .event_function(move |_, parent, event| {
                        entry.run(parent, false, |element| element.repair_event(number, event))
                    })
                    .build();
                self.shell.lock().repair_sinks.push((number, pad.clone(), Timebase::default()));
                self.add(pad)?
            }
        };
        self.pads_changed();
        Some(pad)
    }

    fn add(self, pad: gst::Pad) -> Option<gst::Pad> {
        // Before GStreamer 1.24, a pad added in PAUSED was not activated for us.
        if self.shell.lock().running.is_some() {
            pad.set_active(true).ok()?;
        }
        self.object.add_pad(&pad).ok().map(|()| pad)
    }

    fn add_port(self, port: Port) -> Option<gst::Pad> {
        let pad = self.add(port.src.clone())?;
        let mut state = self.shell.lock();
        let at = state.ports.partition_point(|other| other.id < port.id);
        state.ports.insert(at, port);
        Some(pad)
    }

    /// Adds the pads of `repair-pads` again if nothing has linked them. rtpbin 1.22 exposes only
    /// those that appear after it has made the element.
    pub(super) fn offer_repair_pads(self) {
        if !self.shell.kind.is_encoder() || self.object.parent().is_none() {
            return;
        }
        let count = self.shell.lock().settings.get::<u32>("repair-pads").min(MAX_REPAIR_PADS);
        let pads = (0..count).filter_map(|number| self.object.static_pad(&format!("fec_{number}")));
        for pad in pads.filter(|pad| !pad.is_linked()) {
            let _ = self.object.remove_pad(&pad).and_then(|()| self.object.add_pad(&pad));
        }
    }

    pub fn release_pad(self, pad: &gst::Pad) {
        let mut state = self.shell.lock();
        let at = state
            .ports
            .iter()
            .skip(1)
            .position(|port| port.src == *pad || port.sink.as_ref() == Some(pad));
        let port = at.map(|at| state.ports.remove(at + 1));
        if let Some(at) = state.repair_sinks.iter().position(|sink| sink.1 == *pad) {
            let (number, ..) = state.repair_sinks.remove(at);
            state.settings.signalled.repair_caps.remove(&number);
        }
        drop(state);
        self.pads_changed();
        // Deactivating a pad waits for its stream lock, and so for a downstream that may be
        // blocked. Removing it does not, and any push that is under way holds its own reference.
        for pad in port.iter().map(|port| &port.src).filter(|src| *src != pad).chain([pad]) {
            let _ = self.object.remove_pad(pad);
        }
    }
}
