//! From an SDP to what each RTP session needs.

use std::collections::{BTreeMap, BTreeSet};

use gst::prelude::*;

use crate::element::settings::signalled::go_together;
use crate::element::{ElementClass, FecDecoder};
use crate::sdp::{Description, Elsewhere, RepairFlow};
use crate::{flexfec, raptorfec, rtpfec, ulpfec};

/// In the order of choice. `raptorfecdec` speaks all that `rtpfecdec` does.
static DECODERS: [(&str, &ElementClass<FecDecoder>); 4] = [
    ("rtpfecdec", &rtpfec::DECODER),
    ("raptorfecdec", &raptorfec::DECODER),
    ("flexfecdec", &flexfec::DECODER),
    ("ulpfecdec", &ulpfec::DECODER),
];

/// Sessions go by the numbers that the host gives them.
#[derive(Default)]
pub struct Plan {
    pub sessions: BTreeMap<u32, Protection>,
    /// The sections that carry only repair, each with the session whose decoder takes it, if any does.
    pub repair_lines: BTreeMap<usize, Option<u32>>,
    /// The host's sessions for such sections, if it makes any.
    pub repair_sessions: BTreeMap<u32, Option<u32>>,
    /// Flows that a decoder would take, and that are not where their section says.
    pub strays: Vec<Stray>,
    /// Why some repair cannot be used.
    pub faults: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Protection {
    pub decoder: Option<Recipe>,
    /// Repair among the media, which would come out as a pad of its own if no decoder took it.
    pub used_pts: Vec<u8>,
    pub unused_pts: Vec<u8>,
}

pub struct Stray {
    pub section: usize,
    pub session: u32,
    pub place: Elsewhere,
}

/// How to make a decoder.
#[derive(Clone)]
pub enum Recipe {
    /// `pt` is that property, where the SDP alone would not do.
    Sdp { factory: &'static str, sdp: String, pt: Option<u8> },
    /// The `decoder` property.
    Launch(String),
}

impl Recipe {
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
        Ok(decoder)
    }
}

impl Plan {
    /// `session_of` gives the session of a section, if the host makes one. A decoder that is named
    /// `by_hand` gets all repair.
    pub fn new(
        sdp: &Description,
        by_hand: bool,
        session_of: impl Fn(usize) -> Option<u32>,
    ) -> Self {
        let mut plan = Self::default();
        plan.repair_lines.extend(sdp.repair_lines.keys().map(|&line| (line, None)));
        let mut by_media: BTreeMap<usize, Vec<&RepairFlow>> = BTreeMap::new();
        for flow in sdp.flows.iter().filter(|flow| flow.section > 0) {
            match flow.beside_media || flow.sources != [flow.section] {
                true => by_media.entry(flow.sources[0]).or_default().push(flow),
                false => {
                    plan.faults.push(format!("the SDP has no media for its {}", flow.encoding))
                }
            }
        }
        for (media, flows) in by_media {
            let Some(session) = session_of(media) else { continue };
            let used = match choose(sdp, media, &flows) {
                _ if by_hand => flows.clone(),
                Ok((recipe, used)) => {
                    plan.sessions.entry(session).or_default().decoder = Some(recipe);
                    used
                }
                Err(fault) => {
                    plan.faults.push(fault);
                    Vec::new()
                }
            };
            plan.route(sdp, (media, session), &flows, &used);
        }
        plan
    }

    /// Notes what becomes of each of the `flows` that protect one section.
    fn route(
        &mut self,
        sdp: &Description,
        (media, session): (usize, u32),
        flows: &[&RepairFlow],
        used: &[&RepairFlow],
    ) {
        for flow in flows.iter().filter(|flow| flow.section == media) {
            let is_used = used.contains(flow);
            let own = self.sessions.entry(session).or_default();
            let pts = if is_used { &mut own.used_pts } else { &mut own.unused_pts };
            pts.extend(flow.pt.into_iter().chain(flow.row_pt()));
            let place = flow.elsewhere.clone().filter(|_| is_used);
            self.strays.extend(place.map(|place| Stray { section: media, session, place }));
        }
        for line in lines_for(sdp, media) {
            let has_any = |flows: &[&RepairFlow]| flows.iter().any(|flow| flow.section == line);
            // A line with no flow of its own has the rows of another's grid.
            let is_used = has_any(used) || !has_any(flows);
            self.repair_lines.insert(line, is_used.then_some(session));
        }
    }
}

/// The sections of repair alone that protect the section `media`.
fn lines_for(sdp: &Description, media: usize) -> impl Iterator<Item = usize> {
    sdp.repair_lines.iter().filter(move |(_, other)| **other == media).map(|(line, _)| *line)
}

/// The decoder for the first flow that we speak, and the flows that it will use.
fn choose<'a>(
    sdp: &Description,
    media: usize,
    flows: &[&'a RepairFlow],
) -> Result<(Recipe, Vec<&'a RepairFlow>), String> {
    let read = |class: &ElementClass<FecDecoder>, flow: &RepairFlow| {
        Some((class.subclass.values(flow)?, flow.clone()))
    };
    let spoken = flows.iter().find_map(|flow| {
        DECODERS.iter().find_map(|&(factory, class)| Some((factory, class, read(class, flow)?)))
    });
    let Some((factory, class, first)) = spoken else {
        return Err(format!("no decoder speaks the SDP's {}", flows[0].encoding));
    };
    if first.1.pt.is_none() || (first.1.encoding == "raptorfec" && first.1.sources.len() > 1) {
        let fault = "the SDP's Raptor flow is not RTP, or spans several m= lines; use raptorfecdec";
        return Err(fault.into());
    }
    let mut used: Vec<_> =
        flows.iter().copied().filter(|flow| read(class, flow).is_some()).collect();
    let mut pt = spare_pt(flows, media, &sdp.sections[media].pts);
    if !used.iter().filter_map(|flow| read(class, flow)).all(|other| go_together(&first, &other)) {
        used.truncate(1);
        pt = first.1.pt;
    }
    let sections: BTreeSet<_> = [0, media].into_iter().chain(lines_for(sdp, media)).collect();
    let lines = sections.into_iter().flat_map(|at| &sdp.sections[at].lines);
    let sdp = lines.flat_map(|line| [line, "\n"]).collect();
    Ok((Recipe::Sdp { factory, sdp, pt }, used))
}

/// Repair on a line of its own may have a payload type that the media has too. Then the decoder is told
/// another, so that it takes none of the media for repair.
fn spare_pt(flows: &[&RepairFlow], media: usize, media_pts: &[u8]) -> Option<u8> {
    let clashes = |flow: &&RepairFlow| {
        flow.section != media && flow.pt.is_some_and(|pt| media_pts.contains(&pt))
    };
    let is_spare =
        |pt: &u8| !media_pts.contains(pt) && flows.iter().all(|flow| flow.pt != Some(*pt));
    (0..=127).rev().find(is_spare).filter(|_| flows.iter().any(clashes))
}
