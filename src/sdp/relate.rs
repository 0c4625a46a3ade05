//! Which media a line of repair packets protects.

use super::read::{MAX_SECTIONS, fec_group, is_media};
use super::{RepairFlow, Section};
use crate::codec::send::TEXT_REPAIR_RATE;

/// What GStreamer's payloaders send on an `m=application` line. Other such lines are a camera's
/// events and the like, which share the video's clock rate.
const APPLICATION_MEDIA: [&str; 2] = ["smpte336m", "x-gst"];

pub struct Relations<'a> {
    sections: &'a [Section],
    /// The sections in each `a=group` of FEC (RFC 5956).
    groups: Vec<Vec<usize>>,
    /// For each section, what it carries if that is media.
    media: Vec<Option<Media>>,
}

struct Media {
    clock_rate: Option<u32>,
    is_side_track: bool,
}

impl Media {
    fn of(section: &Section) -> Option<Self> {
        let encodings = section.encodings();
        let named = |pt: u8| encodings.iter().find(|encoding| encoding.0 == pt);
        let is_media = |pt: &u8| named(*pt).is_none_or(|(_, name, _)| is_media(name));
        let pt = section.pts.iter().copied().find(is_media)?;
        let is_named = |names: &[&str], name: &str| names.contains(&&*name.to_ascii_lowercase());
        Some(Self {
            clock_rate: named(pt).map(|encoding| encoding.2).or_else(|| static_clock_rate(pt)),
            is_side_track: !is_named(&["audio", "video", "text"], &section.kind)
                && !named(pt).is_some_and(|(_, name, _)| is_named(&APPLICATION_MEDIA, name)),
        })
    }
}

/// Of the payload types that need no `rtpmap` (RFC 3551 section 6).
fn static_clock_rate(pt: u8) -> Option<u32> {
    match pt {
        0 | 3..=5 | 7..=9 | 12 | 13 | 15 | 18 => Some(8000),
        10 | 11 => Some(44_100),
        14 | 25..=34 => Some(90_000),
        _ => None,
    }
}

impl<'a> Relations<'a> {
    pub fn new(sections: &'a [Section]) -> Self {
        let mids: Vec<_> = sections.iter().map(|section| section.all("mid").next()).collect();
        let number =
            |mid: &str| mids.iter().position(|m| m.is_some_and(|m| m.eq_ignore_ascii_case(mid)));
        let groups = sections[0].all("group").filter_map(fec_group).take(MAX_SECTIONS);
        let groups = groups.map(|mids| mids.take(MAX_SECTIONS).filter_map(number).collect());
        Self { sections, groups: groups.collect(), media: sections.iter().map(Media::of).collect() }
    }

    /// The sections that `flow` protects, or else its own. `is_repair` tells those with only repair.
    pub fn sources(&self, flow: &RepairFlow, is_repair: impl Fn(usize) -> bool) -> Vec<usize> {
        if flow.beside_media || flow.section == 0 {
            return vec![flow.section];
        }
        let grouped = self.groups.iter().filter(|group| group.contains(&flow.section)).flatten();
        let mut sources: Vec<_> = grouped.copied().filter(|&at| !is_repair(at)).collect();
        sources.sort_unstable();
        sources.dedup();
        if sources.is_empty() {
            sources.push(self.likeliest(flow).unwrap_or(flow.section));
        }
        sources
    }

    /// Each clue decides only among the lines that the clues before it leave.
    fn likeliest(&self, flow: &RepairFlow) -> Option<usize> {
        let own = &self.sections[flow.section];
        let fits =
            |rate| rate == flow.clock_rate || (rate <= 1000 && flow.clock_rate == TEXT_REPAIR_RATE);
        let doubts = |&(at, media): &(usize, &Media)| {
            let other = &self.sections[at];
            // SMPTE 2022-1 sends columns two ports above the media, and rows four.
            let above = own.port.zip(other.port).and_then(|(own, other)| own.checked_sub(other));
            (
                !media.clock_rate.is_none_or(fits),
                media.is_side_track,
                own.address.is_none() || own.address != other.address,
                !matches!(above, Some(2 | 4)),
                at > flow.section,
                at.abs_diff(flow.section),
            )
        };
        let media = self.media.iter().enumerate();
        let media = media.filter_map(|(at, media)| Some((at, media.as_ref()?)));
        media.min_by_key(doubts).map(|(at, _)| at)
    }
}
