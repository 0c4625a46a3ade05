//! What SDP and caps tell an element, and the caps that an encoder tells others.

use std::collections::{BTreeMap, BTreeSet};

use gst::prelude::*;

use super::{SettingError, Settings};
use crate::codec::rtp::PayloadTypes;
use crate::element::DecoderClass;
use crate::sdp::{self, RepairFlow};

/// Property values, as texts.
pub type SignalledValues = BTreeMap<&'static str, String>;

/// What libwebrtc writes because it has to write something.
const PLACEHOLDER_MICROS: u64 = 10_000_000;

/// SDP counts a window in microseconds, and some gear in milliseconds. A bare number below the first of
/// these can only be the latter, and one below the second may well be.
const SURELY_MILLIS: u64 = 1000;
const MAYBE_MILLIS: u64 = 5000;

/// No stream waits longer for a packet. Such a window is microseconds written as milliseconds.
const LONGEST_MICROS: u64 = 60_000_000;

/// For RTP caps without a `payload`.
const UNKNOWN_PT: u8 = 128;

const SOURCE_FLOW_FIELD: &str = "a-fec-source-flow";
const SSRC_GROUP_FIELD: &str = "a-ssrc-group";
const BARE_CAPS: &str = "application/x-raptor-fec";

/// Two flows for the same media that differ only in these can be used together.
const STRENGTH: [&str; 2] = ["pt", "repair-window"];

#[derive(Clone, Default)]
pub struct Signalled {
    /// The caps of `sink`, and of each repair pad by its number.
    pub media_caps: Option<gst::Caps>,
    pub repair_caps: BTreeMap<u32, gst::Caps>,
    values: SignalledValues,
    /// Where each of the values came from, for the log.
    origins: BTreeMap<&'static str, &'static str>,
    /// The header extensions that the SDP names.
    extensions: Vec<(u8, String)>,
    other_pts: PayloadTypes,
    /// The SSRCs of a media stream and of its repair packets, for each pair.
    ssrc_groups: BTreeSet<(u32, u32)>,
    /// Why the window may not be the one that is meant, and the last such reason that was reported.
    doubt: Option<String>,
    reported_doubt: Option<String>,
}

impl Signalled {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub fn origin(&self, name: &str) -> Option<&'static str> {
        self.origins.get(name).copied()
    }

    fn media(&self) -> Option<&gst::StructureRef> {
        self.media_caps.as_ref()?.structure(0)
    }

    pub fn media_number(&self, field: &str) -> Option<u32> {
        text(self.media()?, field)?.parse().ok()
    }

    /// A later flow wins, but the window has to be long enough for all.
    fn merge(&mut self, mut values: SignalledValues, origin: &'static str) {
        let window = |values: &SignalledValues| values.get("repair-window")?.parse::<u64>().ok();
        if window(&values).is_some() && window(&values) < window(&self.values) {
            values.remove("repair-window");
        }
        self.origins.extend(values.keys().map(|&name| (name, origin)));
        self.values.extend(values);
    }
}

impl Settings {
    /// Works out anew what the `sdp` property and the caps say.
    pub fn read_signalled(&mut self, class: &DecoderClass) -> Result<(), SettingError> {
        let signalled = &mut self.signalled;
        (signalled.ssrc_groups, signalled.doubt) = Default::default();
        (signalled.values, signalled.origins, signalled.extensions, signalled.other_pts) =
            Default::default();
        let interpret = |flow: RepairFlow| Some((class.values(&flow)?, flow));

        if let Some(text) = self.by_hand("sdp") {
            let flows = sdp::flows(text).map_err(|reason| self.refuse("sdp", reason))?;
            let spoken = flows.into_iter().filter_map(interpret).collect();
            for (values, flow) in self.choose(spoken, class.encodings)?.into_iter().rev() {
                self.signalled.merge(values, "SDP");
                self.signalled.doubt = doubt(&flow).or(self.signalled.doubt.take());
                self.signalled.extensions.extend(flow.extensions);
                self.signalled.ssrc_groups.extend(flow.ssrc_groups);
                flow.pt.into_iter().for_each(|pt| self.signalled.other_pts.insert(pt));
            }
        }
        let signalled = &mut self.signalled;
        let side = signalled.repair_caps.values().map(|caps| (caps.clone(), true));
        let main = signalled.media_caps.iter().map(|caps| (caps.clone(), false));
        for (caps, is_side) in side.chain(main).collect::<Vec<_>>() {
            let group = caps.structure(0).and_then(|fields| text(fields, SSRC_GROUP_FIELD));
            signalled.ssrc_groups.extend(sdp::ssrc_groups(&group.unwrap_or_default()));
            let Some((mut values, flow)) = from_caps(&caps).and_then(interpret) else { continue };
            // A repair pad is a session of its own, where the payload type may well be the media's.
            values.retain(|name, _| !is_side || *name != "pt");
            signalled.merge(values, "caps");
            signalled.doubt = doubt(&flow).or(signalled.doubt.take());
        }
        let implied = (class.implied)(self)?;
        self.signalled.merge(implied, "another property");
        self.check_signalled()
    }

    /// The flows of an SDP to use. A payload type set by hand picks among several.
    fn choose(
        &self,
        mut flows: Vec<(SignalledValues, RepairFlow)>,
        encodings: &str,
    ) -> Result<Vec<(SignalledValues, RepairFlow)>, SettingError> {
        let wanted = |values: &SignalledValues| {
            values.get("pt").is_some_and(|pt| Some(&**pt) == self.by_hand("pt"))
        };
        if flows.iter().any(|(values, _)| wanted(values)) {
            flows.retain(|(values, _)| wanted(values));
        }
        let Some(first) = flows.first() else {
            return Err(self.refuse(
                "sdp",
                format!("it has no FEC that this element speaks, which is {encodings}"),
            ));
        };
        if flows.iter().all(|other| go_together(first, other)) {
            return Ok(flows);
        }
        let name = |flow: &RepairFlow| {
            flow.pt.map_or("UDP/FEC".into(), |pt| format!("{pt} ({})", flow.encoding))
        };
        let names: Vec<_> = flows.iter().take(8).map(|(_, flow)| name(flow)).collect();
        let reason = format!(
            "it has several repair flows, {}, and the element cannot choose between them; \
             set pt to the one for this stream, or give only its lines",
            names.join(", ")
        );
        Err(self.refuse("sdp", reason))
    }

    /// The header extensions that caps and SDP name.
    pub fn extensions(&self) -> Vec<(u8, String)> {
        let in_caps = self.signalled.media().map(extensions).unwrap_or_default();
        [in_caps, self.signalled.extensions.clone()].concat()
    }

    /// From the caps, or from an SDP that names only one.
    pub fn media_ssrc(&self) -> Option<u32> {
        let groups = &self.signalled.ssrc_groups;
        let first = groups.first().map(|group| group.0);
        let only = first.filter(|&first| groups.iter().all(|group| group.0 == first));
        self.signalled.media_number("ssrc").or(only)
    }

    /// The SSRC of each repair flow that SDP or caps pair with a media stream, and that stream's.
    pub fn ssrc_groups(&self) -> Vec<(u32, u32)> {
        self.signalled.ssrc_groups.iter().map(|&(media, repair)| (repair, media)).collect()
    }

    /// A warning about the signalled window, once.
    pub fn take_doubt(&mut self) -> Option<String> {
        let doubt =
            self.signalled.doubt.clone().filter(|_| self.by_hand("repair-window").is_none());
        let reported = std::mem::replace(&mut self.signalled.reported_doubt, doubt.clone());
        doubt.filter(|doubt| Some(doubt) != reported.as_ref())
    }

    /// The payload type that the caps give the media, if they do describe media.
    pub fn media_pt(&self) -> Option<u8> {
        let encoding = text(self.signalled.media()?, "encoding-name").unwrap_or_default();
        let is_repair = encoding.to_ascii_lowercase().contains("fec");
        self.signalled.media_number("payload").filter(|_| !is_repair)?.try_into().ok()
    }

    /// Checks that the caps do not give the media a payload type that is needed for repair.
    pub fn check_payload_types(&self) -> Result<(), SettingError> {
        let Some(media) = self.media_pt() else { return Ok(()) };
        let taken = |name: &&str| self.show(name) == media.to_string();
        match ["pt", "row-pt"].into_iter().find(taken) {
            Some(name) => {
                Err(self.refuse(name, "the media uses this payload type; use one that it does not"))
            }
            None => Ok(()),
        }
    }

    /// The payload types that make a packet on `sink` a repair packet.
    pub fn repair_pts(&self, row_pt: Option<u8>) -> Result<PayloadTypes, SettingError> {
        let signalled = self.signalled.other_pts.iter().filter(|_| self.by_hand("pt").is_none());
        let pts = signalled.chain([self.number("pt", 0..=127)?]).chain(row_pt);
        Ok(pts.filter(|&pt| Some(pt) != self.media_pt()).collect())
    }
}

impl DecoderClass {
    /// The property values for a flow; `None` if the element does not speak it.
    pub fn values(&self, flow: &RepairFlow) -> Option<SignalledValues> {
        let mut values = (self.interpret)(flow)?;
        values.extend(flow.pt.filter(|&pt| pt != UNKNOWN_PT).map(|pt| ("pt", pt.to_string())));
        values.extend(window(flow).map(|window| ("repair-window", window)));
        Some(values)
    }
}

/// Whether one decoder can use both flows, each given with its property values.
pub fn go_together(a: &(SignalledValues, RepairFlow), b: &(SignalledValues, RepairFlow)) -> bool {
    let rest = |values: &SignalledValues| {
        let mut rest = values.clone();
        rest.retain(|name, _| !STRENGTH.contains(name));
        rest
    };
    a.0 == b.0 || (a.1.sources == b.1.sources && rest(&a.0) == rest(&b.0))
}

/// The window, if it is written with no unit.
fn bare_window(flow: &RepairFlow) -> Option<u64> {
    flow.window_text()?.parse().ok()
}

/// The value of `repair-window`.
fn window(flow: &RepairFlow) -> Option<String> {
    match flow.window_micros()? {
        Ok(0) => None,
        Ok(PLACEHOLDER_MICROS) if ["flexfec", "flexfec-03"].contains(&&*flow.encoding) => None,
        Ok(millis @ ..SURELY_MILLIS) if bare_window(flow).is_some() => Some(millis.to_string()),
        Ok(micros) => Some(micros.div_ceil(1000).to_string()),
        Err(text) => Some(text.to_owned()),
    }
}

fn doubt(flow: &RepairFlow) -> Option<String> {
    let (text, micros) = (flow.window_text()?, flow.window_micros()?.ok()?);
    let instead = |meant| format!("If {meant} ms are meant, set repair-window={meant}");
    let verdict = match (bare_window(flow), micros) {
        (Some(1..SURELY_MILLIS), _) => {
            format!("SDP counts microseconds, but this is taken as {micros} ms")
        }
        (Some(SURELY_MILLIS..=MAYBE_MILLIS), _) => {
            format!("SDP counts microseconds, so this is {} ms. {}", window(flow)?, instead(micros))
        }
        (_, LONGEST_MICROS..) => {
            let seconds = micros / 1_000_000;
            format!("a lost packet is awaited for {seconds} s. {}", instead(seconds))
        }
        _ => return None,
    };
    Some(format!("The sender's repair-window={text} can hardly be meant: {verdict}"))
}

/// A field as SDP would have it. Caps written by hand have numbers where converted ones have texts.
fn text(structure: &gst::StructureRef, field: &str) -> Option<String> {
    let value = structure.value(field).ok()?;
    value.get().ok().or_else(|| value.serialize().ok().map(String::from))
}

fn extensions(structure: &gst::StructureRef) -> Vec<(u8, String)> {
    let extension = |(field, value): (&gst::glib::GStr, &gst::glib::SendValue)| {
        let id = field.as_str().strip_prefix("extmap-")?.parse().ok()?;
        // With a direction or attributes, the URI is the second of three.
        let listed = || value.get::<gst::ArrayRef>().ok()?.get(1)?.get().ok();
        Some((id, value.get().ok().or_else(listed)?))
    };
    structure.iter().filter_map(extension).collect()
}

fn from_caps(caps: &gst::Caps) -> Option<RepairFlow> {
    let structure = caps.structure(0)?;
    let bare = structure.name() == BARE_CAPS;
    let names_scheme = structure.has_field("raptor-scheme-id").then(|| "raptorfec".into());
    let parameter = |field: &str| Some((field.to_ascii_lowercase(), text(structure, field)?));
    Some(RepairFlow {
        encoding: text(structure, "encoding-name").or(names_scheme)?.to_ascii_lowercase(),
        pt: (!bare).then(|| {
            text(structure, "payload").and_then(|pt| pt.parse().ok()).unwrap_or(UNKNOWN_PT)
        }),
        parameters: structure.fields().filter_map(|field| parameter(field)).collect(),
        window: text(structure, "a-repair-window"),
        source_ids: text(structure, SOURCE_FLOW_FIELD)
            .and_then(|value| sdp::source_id(&value))
            .into_iter()
            .collect(),
        ..RepairFlow::default()
    })
}

/// The caps that GStreamer would make of the flow's SDP lines.
pub fn to_caps(flow: &RepairFlow) -> gst::Caps {
    let mut structure = match flow.pt {
        Some(pt) => gst::Structure::builder("application/x-rtp")
            .field("media", "application")
            .field("payload", i32::from(pt))
            .field("clock-rate", flow.clock_rate.cast_signed())
            .field("encoding-name", flow.encoding.to_ascii_uppercase())
            .build(),
        None => gst::Structure::new_empty(BARE_CAPS),
    };
    for (name, value) in &flow.parameters {
        structure.set(name.to_ascii_lowercase(), value);
    }
    if let (false, Some(Ok(micros))) = (structure.has_field("repair-window"), flow.window_micros())
    {
        structure.set("repair-window", micros.to_string());
    }
    if let [id @ 1..=255] = flow.source_ids[..] {
        structure.set(SOURCE_FLOW_FIELD, format!("id={id}"));
    }
    structure.into()
}
