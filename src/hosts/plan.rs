//! From an SDP to what each RTP session needs.

use std::collections::BTreeMap;

use gst::prelude::*;

use crate::element::{ElementClass, FecDecoder};
use crate::sdp::{self, MediaLine, RepairFlow};
use crate::{flexfec, raptorfec, rtpfec, ulpfec};

/// In the order of choice. `raptorfecdec` speaks all that `rtpfecdec` does.
static DECODERS: [(&str, &ElementClass<FecDecoder>); 4] = [
    ("rtpfecdec", &rtpfec::DECODER),
    ("raptorfecdec", &raptorfec::DECODER),
    ("flexfecdec", &flexfec::DECODER),
    ("ulpfecdec", &ulpfec::DECODER),
];

/// Sessions are numbered as the `m=` lines are, from 0.
#[derive(Clone, Default, PartialEq)]
pub struct Plan {
    pub decoders: BTreeMap<u32, Recipe>,
    /// The sessions that carry only repair, each with the one that it protects.
    pub repair_sessions: BTreeMap<u32, u32>,
    /// Repair among a session's media that no decoder takes. It would come out as a pad of its own.
    pub unused_pts: BTreeMap<u32, Vec<u8>>,
    /// Why some repair cannot be used.
    pub faults: Vec<String>,
}

/// How to make a decoder.
#[derive(Clone, PartialEq)]
pub enum Recipe {
    /// `pt` is that property, where the SDP alone would not do.
    Sdp { factory: &'static str, sdp: String, pt: Option<u8> },
    /// The `decoder` property.
    Launch(String),
}

impl Recipe {
    /// Makes the decoder and starts it once, alone, so that a bad setting is no error in the pipeline.
    pub fn make(&self) -> Result<gst::Element, String> {
        let decoder = match self {
            Self::Sdp { factory, sdp, pt } => gst::ElementFactory::make(factory)
                .property("sdp", sdp)
                .property_if_some("pt", pt.map(u32::from))
                .build()
                .map_err(|error| error.to_string())?,
            Self::Launch(description) => {
                let flags = gst::ParseFlags::FATAL_ERRORS | gst::ParseFlags::NO_SINGLE_ELEMENT_BINS;
                gst::parse::bin_from_description_full(description, true, None, flags)
                    .map_err(|error| error.to_string())?
            }
        };
        // A jitterbuffer follows, and does the waiting.
        let inner =
            decoder.downcast_ref::<gst::Bin>().map(|bin| bin.children()).unwrap_or_default();
        for element in inner.iter().chain([&decoder]) {
            if element.has_property_with_type("ordered", bool::static_type()) {
                element.set_property("ordered", false);
            }
        }
        try_to_start(&decoder).map(|()| decoder)
    }
}

fn try_to_start(element: &gst::Element) -> Result<(), String> {
    let bus = gst::Bus::new();
    element.set_bus(Some(&bus));
    let started = element.set_state(gst::State::Paused);
    let _ = element.set_state(gst::State::Null);
    element.set_bus(None);
    match bus.pop_filtered(&[gst::MessageType::Error]).as_deref().map(gst::MessageRef::view) {
        Some(gst::MessageView::Error(error)) => Err(error.error().to_string()),
        _ => started.map(drop).map_err(|error| error.to_string()),
    }
}

impl Plan {
    /// For a host that has one session for each `m=` line.
    pub fn from_sdp(text: &str) -> Self {
        let mut plan = Self::default();
        let flows = sdp::flows(text).unwrap_or_else(|fault| {
            plan.faults.push(fault);
            Vec::new()
        });
        if flows.is_empty() {
            return plan;
        }
        let (sections, lines) = (sdp::section_texts(text), sdp::media_lines(text));
        let mut by_media: BTreeMap<usize, Vec<&RepairFlow>> = BTreeMap::new();
        for flow in flows.iter().filter(|flow| flow.section > 0) {
            let Some(media) = protected_section(flow, &flows, &lines) else {
                plan.faults.push(format!("the SDP has no media for its {}", flow.encoding));
                continue;
            };
            if media != flow.section {
                plan.repair_sessions.insert(session(flow.section), session(media));
            }
            by_media.entry(media).or_default().push(flow);
        }
        for (media, flows) in by_media {
            let is_needed =
                |at: usize| at == 0 || at == media || flows.iter().any(|flow| flow.section == at);
            let needed = sections.iter().enumerate().filter(|(at, _)| is_needed(*at));
            let sdp = needed.map(|(_, text)| text.as_str()).collect();
            let used = match choose(&flows, sdp, spare_pt(&flows, media, &lines[media])) {
                Ok((recipe, used)) => {
                    plan.decoders.insert(session(media), recipe);
                    used
                }
                Err(fault) => {
                    plan.faults.push(fault);
                    Vec::new()
                }
            };
            let unused = flows.iter().filter(|flow| flow.section == media && !used.contains(flow));
            plan.unused_pts.insert(session(media), unused.filter_map(|flow| flow.pt).collect());
        }
        plan
    }
}

fn session(section: usize) -> u32 {
    section as u32 - 1
}

/// The `m=` line that a flow protects. Where no `a=group` says so, that is the nearest media line
/// before it with the same clock rate, or else the nearest at all.
fn protected_section(flow: &RepairFlow, all: &[RepairFlow], lines: &[MediaLine]) -> Option<usize> {
    if flow.beside_media || flow.sources != [flow.section] {
        return flow.sources.first().copied();
    }
    let is_media = |at: usize| all.iter().all(|flow| flow.section != at || flow.beside_media);
    let rates = lines.iter().map(|line| line.clock_rate).enumerate().skip(1);
    let distance = |(at, rate): &(usize, Option<u32>)| {
        (
            rate.is_some_and(|rate| rate != flow.clock_rate),
            *at > flow.section,
            at.abs_diff(flow.section),
        )
    };
    rates.filter(|(at, _)| is_media(*at)).min_by_key(distance).map(|(at, _)| at)
}

/// Repair on a line of its own may have a payload type that the media has too. Then the decoder is told
/// another, so that it takes none of the media for repair.
fn spare_pt(flows: &[&RepairFlow], media: usize, line: &MediaLine) -> Option<u8> {
    let clashes = |flow: &&RepairFlow| {
        flow.section != media && flow.pt.is_some_and(|pt| line.pts.contains(&pt))
    };
    let is_spare =
        |pt: &u8| !line.pts.contains(pt) && flows.iter().all(|flow| flow.pt != Some(*pt));
    (0..=127).rev().find(is_spare).filter(|_| flows.iter().any(clashes))
}

/// The decoder for the first flow that we speak, and the flows that it will use.
fn choose<'a>(
    flows: &[&'a RepairFlow],
    sdp: String,
    pt: Option<u8>,
) -> Result<(Recipe, Vec<&'a RepairFlow>), String> {
    let speaks = |class: &ElementClass<FecDecoder>, flow: &RepairFlow| {
        (class.subclass.interpret)(flow).is_some()
    };
    let spoken = flows.iter().find_map(|flow| {
        DECODERS.iter().find(|(_, class)| speaks(class, flow)).map(|decoder| (*flow, *decoder))
    });
    let Some((first, (factory, class))) = spoken else {
        return Err(format!("no decoder speaks the SDP's {}", flows[0].encoding));
    };
    if first.pt.is_none() || (first.encoding == "raptorfec" && first.sources.len() > 1) {
        let fault = "the SDP's Raptor flow is not RTP, or spans several m= lines; use raptorfecdec";
        return Err(fault.into());
    }
    let all = Recipe::Sdp { factory, sdp: sdp.clone(), pt };
    let Err(fault) = all.make() else {
        return Ok((all, flows.iter().copied().filter(|flow| speaks(class, flow)).collect()));
    };
    let one = Recipe::Sdp { factory, sdp, pt: first.pt };
    one.make()
        .map(|_| (one, vec![first]))
        .map_err(|_| format!("{factory} refuses the SDP: {fault}"))
}
