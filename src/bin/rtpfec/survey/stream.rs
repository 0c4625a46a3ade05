//! A stream with its repair flows, and the decoder that they call for.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::excerpt::Tally;
use super::{Lane, Source};
use crate::harness::{Harness, Input};
use crate::wire::{
    Carriage, Code, Format, Layout, Numbering, OutOfBand, Parameters, PayloadId, Top,
};
use crate::{MS, Nanos, Result};

/// That of the property `repair-window`.
pub const DEFAULT_WINDOW: Nanos = 200 * MS;

#[derive(Clone, Debug)]
pub struct Flow {
    pub lane: Lane,
    pub layout: Layout,
    /// The decoder has rebuilt packets from it that were known to be right.
    pub verified: bool,
    /// The extensions that count as zero, each with its first such byte. `None` leaves it to the decoder.
    pub zeroed: Option<Vec<(u8, usize)>>,
    /// The other SSRCs that its packets protect together with the stream's.
    pub companions: BTreeSet<u32>,
    pub(super) names_ssrc: bool,
    pub(super) has_rows: bool,
    pub(super) overlaps: bool,
}

impl Flow {
    pub(super) fn new(lane: Lane, layout: Layout) -> Self {
        let (zeroed, companions) = (None, BTreeSet::new());
        let [verified, names_ssrc, has_rows, overlaps] = [false; 4];
        Self { lane, layout, verified, zeroed, companions, names_ssrc, has_rows, overlaps }
    }

    /// The pair of elements, and the format: a value of their `format` if they have that property.
    fn names(&self) -> (&'static str, &'static str) {
        let rtpfec = Parameters { symbol_size: 0, ..Parameters::new(6) };
        match self.layout.code {
            Code::Parity(Format::Rfc5109, ..) => ("ulpfec", "rfc5109"),
            Code::Parity(Format::Ulp00, ..) => ("ulpfec", "ulp-00"),
            Code::Parity(Format::Rfc2733, ..) => ("ulpfec", "rfc2733"),
            Code::Parity(Format::Smpte2022, ..) => ("ulpfec", "smpte2022-1"),
            Code::Parity(Format::Rfc6015, ..) => ("ulpfec", "rfc6015"),
            Code::Parity(Format::Rfc8627, ..) => ("flexfec", "rfc8627"),
            Code::Parity(Format::FlexDraft03, ..) => ("flexfec", "draft-03"),
            Code::Parity(Format::FlexDraft02, ..) => ("flexfec", "draft-02"),
            Code::Raptor(parameters) if parameters == rtpfec && self.overlaps => {
                ("rtpfec", "rtpfec")
            }
            Code::Raptor(_) => ("raptorfec", "raptor"),
            Code::Copies => ("ulpfec", "red"),
        }
    }

    pub fn format(&self) -> &'static str {
        self.names().1
    }

    /// The decoder's properties that the packets dictate, but for payload types and the grid.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        let mut settings = Vec::new();
        let mut set = |name, value: &dyn ToString, needed: bool| {
            settings.extend(needed.then(|| (name, value.to_string())));
        };
        match self.layout.code {
            Code::Parity(_, numbering, _) => {
                set("format", &self.format(), true);
                set("numbering", &"draft-text", numbering == Numbering::DraftText);
            }
            Code::Raptor(found) if self.format() == "raptor" => {
                let default = Parameters::new(found.scheme);
                set("scheme", &found.scheme, true);
                set("symbol-size", &found.symbol_size, true);
                set("compat", &"gst-raptorq", found.unpadded);
                set("kmax", &found.kmax, found.kmax != default.kmax && !found.unpadded);
                set("payload-id", &"b", found.payload_id == PayloadId::B && !found.unpadded);
                set("repair-rtp", &false, !found.repair_rtp);
                set("flow-id", &found.flow_id, found.flow_id != 0);
            }
            Code::Raptor(_) | Code::Copies => {}
        }
        let carriage = self.layout.carriage;
        set("carriage", &"shared-sequence", carriage.shares_sequence());
        set("carriage", &"red", matches!(carriage, Carriage::Red { .. }));
        let red_pt = self.layout.red_pt();
        set("red-pt", &red_pt.unwrap_or_default(), red_pt.is_some());
        settings
    }

    fn grid(&self) -> Option<OutOfBand> {
        match self.layout.code {
            Code::Parity(_, _, grid) => grid,
            _ => None,
        }
    }
}

pub struct Stream {
    pub source: Source,
    pub source_port: u16,
    /// The payload types under its SSRC, but for those of repair packets.
    pub pts: BTreeSet<u8>,
    pub flows: Vec<Flow>,
    /// The snap length has cut some of its packets, or of its repair.
    pub cut: bool,
    openings: Vec<u8>,
    /// The flows of each decoder. A stream that has passed two encoders needs two.
    stages: Vec<Vec<usize>>,
}

impl Stream {
    pub(super) fn new(source: Source, source_port: u16) -> Self {
        let (pts, flows, openings, stages) = Default::default();
        Self { source, source_port, pts, flows, cut: false, openings, stages }
    }

    pub(super) fn add_lane(&mut self, pt: u8, tally: &Tally) {
        self.pts.insert(pt);
        self.cut |= tally.cut;
        self.openings.extend(&tally.openings);
    }

    pub(super) fn add_flow(&mut self, flow: Flow, cut: bool) {
        if flow.layout.carriage == (Carriage::SharedSequence { red_pt: None }) {
            self.pts.retain(|&pt| Some(pt) != flow.layout.pt);
        }
        // Among the media, only FlexFEC's decoder takes a second payload type.
        let joins = |stage: &&mut Vec<usize>| {
            let first = &self.flows[stage[0]];
            let has_room = first.layout.pt == flow.layout.pt
                || flow.lane.route() != self.source.route
                || (first.names().0 == "flexfec" && stage.len() == 1);
            (first.names(), first.settings()) == (flow.names(), flow.settings()) && has_room
        };
        match self.stages.iter_mut().find(joins) {
            Some(stage) => stage.push(self.flows.len()),
            None => self.stages.push(vec![self.flows.len()]),
        }
        self.flows.push(flow);
        self.cut |= cut;
    }

    pub fn shares_sequence(&self) -> bool {
        self.flows.iter().any(|flow| flow.layout.carriage.shares_sequence())
    }

    /// Every codec starts its payloads with few different bytes, and a cipher with any.
    pub fn looks_encrypted(&self) -> bool {
        let mut counts = [0usize; 256];
        self.openings.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        let pairs = |count: usize| count * count.saturating_sub(1) / 2;
        let alike: usize = counts.into_iter().map(pairs).sum();
        self.openings.len() >= 24 && alike <= pairs(self.openings.len()) / 128 + 3
    }

    /// Whether a flow needs a `fec_%u` pad, and that pad's decoder.
    pub fn pad_of(&self, flow: usize) -> Option<usize> {
        let stage = self.stages.iter().position(|stage| stage.contains(&flow));
        stage.filter(|_| self.flows[flow].lane.route() != self.source.route)
    }

    fn free_pt(&self) -> u8 {
        (0..128).rev().find(|pt| !self.pts.contains(pt)).unwrap_or_default()
    }

    /// Each decoder, as `gst-launch-1.0` takes it.
    pub fn decoders(&self, window: Nanos) -> Vec<String> {
        let mut decoders: Vec<_> = self.stages.iter().map(|stage| self.decoder(stage)).collect();
        let last = decoders.len().saturating_sub(1);
        for (at, decoder) in decoders.iter_mut().enumerate() {
            if window != DEFAULT_WINDOW {
                let _ = write!(decoder, " repair-window={}", window / MS);
            }
            if at < last {
                decoder.push_str(" ordered=false");
            }
        }
        decoders
    }

    fn decoder(&self, stage: &[usize]) -> String {
        let mut flows: Vec<_> = stage.iter().map(|&flow| &self.flows[flow]).collect();
        flows.sort_by_key(|flow| flow.grid().is_some_and(|grid| grid.top == Top::Row));
        let (first, mut settings) = (flows[0], flows[0].settings());
        // On a pad of its own any payload type will do, and the media's would be taken for repair.
        let is_free = |pt: &u8| !self.pts.contains(pt) && first.layout.code != Code::Copies;
        if let Some(pt) = first.layout.pt {
            settings.push(("pt", Some(pt).filter(is_free).unwrap_or(self.free_pt()).to_string()));
        }
        let second =
            flows.iter().filter_map(|flow| flow.layout.pt).find(|&pt| Some(pt) != first.layout.pt);
        let row_pt = second.filter(is_free).filter(|_| first.names().0 == "flexfec");
        settings.extend(row_pt.map(|pt| ("row-pt", pt.to_string())));
        if let Some(OutOfBand { l, d, top, .. }) = first.grid() {
            let has_rows = flows.iter().any(|flow| flow.grid().is_some_and(|grid| grid.top != top));
            let top = if top == Top::Row {
                "row"
            } else if has_rows {
                "2d"
            } else {
                "column"
            };
            settings.extend([("top", top.into()), ("l", l.to_string())]);
            settings.extend((top != "row").then(|| ("d", d.to_string())));
        }
        if let Some(zeroed) = flows.iter().find_map(|flow| flow.zeroed.as_ref()) {
            let id =
                |&(id, first)| if first == 0 { format!("{id}") } else { format!("{id}:{first}") };
            let ids = zeroed.iter().map(id).collect::<Vec<_>>().join(",");
            settings.push(("zero-extensions", if ids.is_empty() { "none".into() } else { ids }));
        }
        let element = format!("{}dec", first.names().0);
        settings.iter().fold(element, |text, (name, value)| format!("{text} {name}={value}"))
    }

    /// Starts its decoders, and returns the input for each flow. With no flow, a decoder still puts
    /// the packets in order. With `renumber`, it closes the holes that repair packets leave.
    pub fn start_decoder(&self, window: Nanos, renumber: bool) -> Result<(Harness, Vec<Input>)> {
        let mut decoders = self.decoders(window);
        for (decoder, stage) in decoders.iter_mut().zip(&self.stages) {
            if !renumber && self.flows[stage[0]].layout.carriage.shares_sequence() {
                decoder.push_str(" renumber=false");
            }
        }
        if decoders.is_empty() {
            decoders.push(format!("ulpfecdec pt={} repair-window={}", self.free_pt(), window / MS));
        }
        let mut harness = Harness::new(&decoders)?;
        let mut input = |flow| match self.pad_of(flow) {
            Some(stage) => harness.add_input(stage, "fec_%u", "application/x-rtp"),
            None => Ok(Input::MEDIA),
        };
        let inputs = (0..self.flows.len()).map(&mut input).collect::<Result<_>>()?;
        Ok((harness, inputs))
    }
}
