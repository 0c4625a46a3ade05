//! Repair flows as SDP describes them, whatever their format.
//!
//! No SDP crate is used: they want a whole, well-formed session, while users bring single lines,
//! and the examples in the FEC specifications are malformed themselves.

mod read;
mod relate;
mod section;
mod write;

use std::collections::BTreeMap;

pub use read::{flows, read, source_id, ssrc_groups};
pub use section::Section;

/// A whole text. Its sections go by their number: the first `m=` line has 1, and lines before that 0.
#[derive(Default)]
pub struct Description {
    pub sections: Vec<Section>,
    pub flows: Vec<RepairFlow>,
    /// The sections that carry only repair, each with the one that it protects.
    pub repair_lines: BTreeMap<usize, usize>,
}

/// One payload type, or one `UDP/FEC` line, that may be a repair flow.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RepairFlow {
    /// In lower case. `raptorfec` for a bare flow.
    pub encoding: String,
    /// `None` for a bare flow, which has no RTP header.
    pub pt: Option<u8>,
    pub clock_rate: u32,
    /// From `fmtp`, or a bare flow's FSSI. Names are in lower case when read.
    pub parameters: Vec<(String, String)>,
    pub has_fmtp: bool,
    pub elsewhere: Option<Elsewhere>,
    /// From `a=repair-window`, for formats without the parameter.
    pub window: Option<String>,
    pub red: Option<Red>,
    /// Its `m=` line lists media too.
    pub beside_media: bool,
    /// The SSRCs of a media stream and of its repair packets, for each pair.
    pub ssrc_groups: Vec<(u32, u32)>,
    /// The header extensions of its media.
    pub extensions: Vec<(u8, String)>,
    /// The sections that it protects, or else its own.
    pub sources: Vec<usize>,
    /// Their ids, from `a=fec-source-flow`.
    pub source_ids: Vec<u8>,
    pub section: usize,
}

/// A flow that is listed beside its media may travel apart from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Elsewhere {
    /// With an address, unless that is the media's.
    Port(u16, Option<String>),
    /// An RTSP stream of its own.
    Url(String),
}

/// RED on the same `m=` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Red {
    pub pt: u8,
    /// The payload types of its blocks, if it lists them.
    pub blocks: Vec<u8>,
}

impl RepairFlow {
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let found = self.parameters.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.parameters.push((name.into(), value.to_string()));
    }

    /// The payload type of a FlexFEC flow's rows, if they have their own.
    pub fn row_pt(&self) -> Option<u8> {
        self.parameter("x-row-pt")?.parse().ok()
    }

    /// The repair window as it is written.
    pub fn window_text(&self) -> Option<&str> {
        self.parameter("repair-window").or(self.window.as_deref())
    }

    /// The repair window in microseconds, or the text that is none.
    pub fn window_micros(&self) -> Option<Result<u64, &str>> {
        let text = self.window_text()?;
        let lower = text.to_ascii_lowercase();
        let with_unit = |(unit, scale)| Some((lower.strip_suffix(unit)?, scale));
        let units = [("ms", 1e3), ("us", 1.0), ("s", 1e6)];
        let (number, scale) = units.into_iter().find_map(with_unit).unwrap_or((&lower, 1.0));
        let number = number.trim().parse().ok().filter(|n: &f64| n.is_finite() && *n >= 0.0);
        Some(number.map(|number| (number * scale).round() as u64).ok_or(text))
    }
}
