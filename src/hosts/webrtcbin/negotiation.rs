//! `flexfec-03` in WebRTC's offers and answers, as browsers write and read it.

use std::collections::BTreeMap;

use gst::glib;
use gst_sdp::{SDPMediaRef, SDPMessageRef};

use crate::hosts::plan::{Plan, Recipe};

const ENCODING: &str = "flexfec-03";
/// Browsers require the parameter, always send this value, and ignore it.
const PARAMETERS: &str = "repair-window=10000000";

/// What both ends have agreed on for one `m=` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreed {
    pub pt: u8,
    /// Of our repair packets, if our description names it.
    pub ssrc: Option<u32>,
}

/// By the number of the `m=` line, from 0.
pub type Agreement = BTreeMap<u32, Agreed>;

fn attributes<'a>(media: &'a SDPMediaRef, key: &'a str) -> impl Iterator<Item = &'a str> {
    media
        .attributes()
        .filter(move |attribute| attribute.key() == key)
        .filter_map(|attribute| attribute.value())
}

fn lists(media: &SDPMediaRef, pt: u8) -> bool {
    media.formats().any(|format| format.parse() == Ok(pt))
}

fn pt_of(media: &SDPMediaRef, encoding: &str) -> Option<u8> {
    attributes(media, "rtpmap").find_map(|value| {
        let (pt, name) = value.split_once(' ')?;
        let is_listed = media.formats().any(|format| format == pt);
        let is_wanted = name.trim().split('/').next()?.eq_ignore_ascii_case(encoding);
        pt.parse().ok().filter(|&pt| is_listed && is_wanted && pt < 128)
    })
}

/// The first two SSRCs of a group with these semantics.
fn ssrc_group(media: &SDPMediaRef, semantics: &str) -> Option<(u32, u32)> {
    attributes(media, "ssrc-group").find_map(|value| {
        let mut ssrcs = value.strip_prefix(semantics)?.split_whitespace();
        Some((ssrcs.next()?.parse().ok()?, ssrcs.next()?.parse().ok()?))
    })
}

fn is_open_video(media: &SDPMediaRef) -> bool {
    let is_open =
        media.port() != 0 || media.attributes().any(|attribute| attribute.key() == "bundle-only");
    media.media() == Some("video") && is_open
}

/// ULPFEC renumbers the packets behind our encoder, so a line has one or the other. The application
/// has asked for ULPFEC if it is there.
fn can_take_repair(media: &SDPMediaRef) -> bool {
    is_open_video(media) && pt_of(media, "ulpfec").is_none()
}

/// Adds a repair flow to each video line. All get one payload type, as BUNDLE allows.
pub fn extend_offer(offer: &mut SDPMessageRef, before: &Agreement) {
    let is_free = |pt: &u8| {
        let has_other_use =
            |media: &SDPMediaRef| lists(media, *pt) && pt_of(media, ENCODING) != Some(*pt);
        !offer.medias().any(has_other_use)
    };
    // webrtcbin takes its own from 96 upwards. RFC 5761 leaves 35 to 63 too.
    let mut choices =
        before.values().map(|agreed| agreed.pt).chain((96..=127).rev()).chain(35..=63);
    let Some(pt) = choices.find(is_free) else { return };
    for (line, media) in (0..).zip(offer.medias_mut()).filter(|(_, media)| can_take_repair(media)) {
        add_repair(media, pt, before.get(&line));
    }
}

/// Accepts the repair flow of each video line that has one in the offer.
pub fn extend_answer(answer: &mut SDPMessageRef, offer: &SDPMessageRef, before: &Agreement) {
    for (line, (media, offered)) in (0..).zip(answer.medias_mut().zip(offer.medias())) {
        if let Some(pt) = pt_of(offered, ENCODING).filter(|_| can_take_repair(media)) {
            add_repair(media, pt, before.get(&line));
        }
    }
}

fn add_repair(media: &mut SDPMediaRef, pt: u8, before: Option<&Agreed>) {
    if pt_of(media, ENCODING).is_none() {
        media.add_format(&pt.to_string());
        media.add_attribute("rtpmap", Some(&format!("{pt} {ENCODING}/90000")));
        media.add_attribute("fmtp", Some(&format!("{pt} {PARAMETERS}")));
    }
    let first_ssrc =
        || attributes(media, "ssrc").find_map(|value| value.split(' ').next()?.parse().ok());
    let source = ssrc_group(media, "FID").map(|(source, _)| source).or_else(first_ssrc);
    let Some(source) = source.filter(|_| ssrc_group(media, "FEC-FR").is_none()) else { return };
    let repair = before
        .and_then(|agreed| agreed.ssrc)
        .unwrap_or_else(|| glib::random_int().clamp(1, u32::MAX - 1));
    // Browsers want the repair SSRC to have the media's cname and msid.
    let prefix = format!("{source} ");
    let properties: Vec<_> = attributes(media, "ssrc")
        .filter_map(|value| value.strip_prefix(&prefix))
        .map(str::to_owned)
        .collect();
    for property in properties {
        media.add_attribute("ssrc", Some(&format!("{repair} {property}")));
    }
    media.add_attribute("ssrc-group", Some(&format!("FEC-FR {source} {repair}")));
}

pub fn agree(local: &SDPMessageRef, remote: &SDPMessageRef) -> Agreement {
    let agreed = |(line, (local, remote)): (u32, (&SDPMediaRef, &SDPMediaRef))| {
        let pt = pt_of(remote, ENCODING).filter(|_| pt_of(local, ENCODING).is_some())?;
        let ssrc = ssrc_group(local, "FEC-FR").map(|(_, repair)| repair);
        (is_open_video(local) && is_open_video(remote)).then_some((line, Agreed { pt, ssrc }))
    };
    (0..).zip(local.medias().zip(remote.medias())).filter_map(agreed).collect()
}

/// One decoder for each session, for all the lines that are bundled in it. `window` is in milliseconds.
pub fn plan(
    answer: &SDPMessageRef,
    local: &SDPMessageRef,
    agreement: &Agreement,
    before: &Agreement,
    window: u32,
) -> Plan {
    let mut lines: BTreeMap<u32, std::collections::BTreeSet<String>> = BTreeMap::new();
    for &line in agreement.keys() {
        let pt = local.media(line).and_then(|media| pt_of(media, ENCODING));
        let Some((media, pt)) = answer.media(line).zip(pt) else { continue };
        let lines = lines.entry(session_of(answer, line)).or_default();
        lines.extend(attributes(media, "extmap").map(|value| format!("a=extmap:{value}\n")));
        lines.insert(format!(
            "a=rtpmap:{pt} {ENCODING}/90000\na=fmtp:{pt} repair-window={window}ms\n"
        ));
    }
    let recipe =
        |lines| Recipe::Sdp { factory: "flexfecdec", sdp: String::from_iter(lines), pt: None };
    let mut plan = Plan::default();
    // Where repair has ended, the peer goes on sending it until it has heard so.
    for (&line, agreed) in before {
        let session = session_of(answer, line);
        let is_reused = answer.medias().any(|media| lists(media, agreed.pt));
        if !lines.contains_key(&session) && !is_reused {
            plan.unused_pts.entry(session).or_default().push(agreed.pt);
        }
    }
    plan.decoders = lines.into_iter().map(|(id, lines)| (id, recipe(lines))).collect();
    plan
}

/// Bundled lines share the session of the line that the group names first.
fn session_of(answer: &SDPMessageRef, line: u32) -> u32 {
    let line_of = |mid| answer.medias().position(|media| media.attribute_val("mid") == Some(mid));
    let groups = answer.attributes().filter(|attribute| attribute.key() == "group");
    let bundles = groups.filter_map(|group| group.value()?.strip_prefix("BUNDLE "));
    let mut bundles =
        bundles.map(|mids| mids.split_whitespace().filter_map(line_of).collect::<Vec<_>>());
    bundles.find(|lines| lines.contains(&(line as usize))).map_or(line, |lines| lines[0] as u32)
}
