//! Pad templates, and making and releasing pads.

use std::ops::RangeInclusive;

use gst::glib;
use gst::prelude::*;
use gst::{PadDirection, PadPresence};

use super::flow::Input;
use super::{ElementClass, Entry, FecBase, FecBaseImpl};
use crate::element::FlowResult;
use crate::element::log::CAT;
use crate::element::output::SrcId;

const PANICKED: FlowResult = Err(gst::FlowError::Error);

pub fn pad_template(
    name: &str,
    direction: PadDirection,
    presence: PadPresence,
    caps: &gst::Caps,
) -> gst::PadTemplate {
    gst::PadTemplate::new(name, direction, presence, caps).expect("the name suits the presence")
}

impl<S: FecBaseImpl> ElementClass<S> {
    pub fn pad_templates(&self) -> Vec<gst::PadTemplate> {
        let packets = match self.any_datagrams {
            true => gst::Caps::new_any(),
            false => gst::Caps::new_empty_simple("application/x-rtp"),
        };
        let mut templates = vec![
            pad_template("sink", PadDirection::Sink, PadPresence::Always, &packets),
            pad_template("src", PadDirection::Src, PadPresence::Always, &packets),
        ];
        templates.extend(S::pad_templates(&packets));
        if self.any_datagrams {
            templates.push(pad_template(
                "sink_%u",
                PadDirection::Sink,
                PadPresence::Request,
                &packets,
            ));
            templates.push(pad_template(
                "src_%u",
                PadDirection::Src,
                PadPresence::Sometimes,
                &packets,
            ));
        }
        templates
    }
}

/// The number for a new pad of a template that ends in `%u`: the one in `name`, or the first free.
pub fn free_number(
    element: &gst::Element,
    template: &gst::PadTemplate,
    name: Option<&str>,
    mut numbers: RangeInclusive<u32>,
) -> Option<u32> {
    let pattern = template.name_template();
    let prefix = pattern.strip_suffix("%u")?;
    let is_free = |number: &u32| element.static_pad(&format!("{prefix}{number}")).is_none();
    let number = match name.filter(|name| *name != pattern) {
        Some(name) => {
            name.strip_prefix(prefix)?.parse().ok().filter(|n| numbers.contains(n) && is_free(n))
        }
        None => numbers.find(is_free),
    };
    if number.is_none() {
        gst::error!(CAT, obj = element, "{name:?} is taken, or out of range for {pattern}");
    }
    number
}

impl<S: FecBaseImpl> Entry<S> {
    fn pad(self, template: &gst::PadTemplate, name: String) -> gst::PadBuilder<gst::Pad> {
        gst::Pad::builder_from_template(template).name(name).iterate_internal_links_function(
            move |pad, parent| {
                gst::Iterator::from_vec(self.run(parent, Vec::new(), |base| base.links(pad)))
            },
        )
    }

    /// A sink pad that hands buffers and lists to `chain`.
    pub fn sink_pad(
        self,
        template: &gst::PadTemplate,
        name: String,
        chain: impl Fn(FecBase<S>, Input) -> FlowResult + Copy + Send + Sync + 'static,
    ) -> gst::PadBuilder<gst::Pad> {
        self.pad(template, name)
            .chain_function(move |_, parent, buffer| {
                self.run(parent, PANICKED, |base| chain(base, Input::Buffer(buffer)))
            })
            .chain_list_function(move |_, parent, list| {
                self.run(parent, PANICKED, |base| chain(base, Input::List(list)))
            })
    }

    pub fn src_pad(
        self,
        template: &gst::PadTemplate,
        name: String,
        id: SrcId,
    ) -> gst::PadBuilder<gst::Pad> {
        self.pad(template, name)
            .event_function(move |pad, parent, event| {
                self.run(parent, false, |base| base.src_event(pad, id, event))
            })
            .query_function(move |pad, parent, query| {
                self.run(parent, false, |base| base.src_query(pad, query))
            })
    }
}

/// The sink and source pads of a flow.
pub(super) fn flow_pads<S: FecBaseImpl>(
    class: &glib::Class<gst::Element>,
    entry: Entry<S>,
    flow: u8,
) -> (gst::Pad, gst::Pad) {
    let [(sink_template, sink_name), (src_template, src_name)] = ["sink", "src"].map(|side| {
        let (template, name) = match flow {
            0 => (side.to_owned(), side.to_owned()),
            _ => (format!("{side}_%u"), format!("{side}_{flow}")),
        };
        (class.pad_template(&template).expect("the element has this template"), name)
    });
    let sink = entry
        .sink_pad(&sink_template, sink_name, move |base, input| base.chain(flow, input))
        .event_function(move |_, parent, event| {
            entry.run(parent, false, |base| base.sink_event(flow, event))
        })
        .query_function(move |pad, parent, query| {
            entry.run(parent, false, |base| base.sink_query(pad, flow, query))
        });
    let src = entry.src_pad(&src_template, src_name, SrcId::Flow(flow));
    (sink.flags(gst::PadFlags::PROXY_CAPS).build(), src.flags(gst::PadFlags::PROXY_CAPS).build())
}

impl<S: FecBaseImpl> FecBase<'_, S> {
    pub fn constructed(self) {
        for pad in [&self.fields.sink, &self.fields.src] {
            self.obj.add_pad(pad).expect("a new element has no pad of this name");
        }
    }

    /// Where queries and upstream events go from a pad.
    fn links(self, pad: &gst::Pad) -> Vec<gst::Pad> {
        let mut state = self.lock();
        if let Some(number) =
            state.flows.iter().find(|flow| flow.sink == *pad).map(|flow| flow.number)
        {
            return state.outputs.pad(SrcId::Flow(number)).into_iter().collect();
        }
        let own = match state.outputs.of_pad(pad).map(|queue| queue.id) {
            Some(SrcId::Flow(number)) => state.flow(number).filter(|flow| flow.is_fed()),
            Some(SrcId::Repair(_) | SrcId::Rtcp) => None,
            None => return Vec::new(),
        };
        let own = own.map(|flow| flow.sink.clone());
        let (lead, others) = (state.lead_flow(), state.subclass.other_inputs());
        match own {
            Some(sink) => vec![sink],
            None if lead.is_fed() || others.is_empty() => vec![lead.sink.clone()],
            None => others,
        }
    }

    pub fn request_new_pad(
        self,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad> {
        let pad = match template.name_template() {
            "sink_%u" => {
                let number = free_number(self.obj, template, name, 1..=u8::MAX.into())? as u8;
                let (sink, src) = flow_pads(self.obj.element_class(), self.entry(), number);
                self.lock().add_flow(number, sink.clone(), src.clone());
                self.add_pad(src)?;
                self.add_pad(sink)?
            }
            _ => S::request_pad(self, template, name)?,
        };
        self.pads_changed();
        Some(pad)
    }

    pub fn add_pad(self, pad: gst::Pad) -> Option<gst::Pad> {
        // Before GStreamer 1.24, a pad added in PAUSED was not activated for us.
        if self.lock().endpoint.is_some() {
            pad.set_active(true).ok()?;
        }
        self.obj.add_pad(&pad).ok().map(|()| pad)
    }

    pub fn release_pad(self, pad: &gst::Pad) {
        let mut state = self.lock();
        let flow = state.flows.iter().position(|flow| flow.number > 0 && flow.sink == *pad);
        let flow = flow.map(|at| state.flows.remove(at));
        let src = flow.and_then(|flow| state.outputs.remove(SrcId::Flow(flow.number)));
        S::release_pad(&mut state, pad);
        drop(state);
        self.pads_changed();
        // Deactivating a pad waits for its stream lock, and so for a downstream that may be
        // blocked. Removing it does not, and any push that is under way holds its own reference.
        for pad in src.iter().chain([pad]) {
            let _ = self.obj.remove_pad(pad);
        }
    }
}
