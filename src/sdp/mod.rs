//! Repair flows as SDP describes them, whatever their format.
//!
//! No SDP crate is used: they want a whole, well-formed session, while users bring single lines,
//! and the examples in the FEC specifications are malformed themselves.

mod read;
mod write;

pub use read::{MAX_SIZE, MediaLine, flows, media_lines, section_texts, source_id};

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
    /// From `a=repair-window`, for formats without the parameter.
    pub window: Option<String>,
    pub red: Option<Red>,
    /// Its `m=` line lists media too.
    pub beside_media: bool,
    /// The SSRCs of its media and itself.
    pub ssrc_group: Option<(u32, u32)>,
    /// The header extensions of its media.
    pub extensions: Vec<(u8, String)>,
    /// The `m=` lines that it protects, by their number.
    pub sources: Vec<usize>,
    /// Their ids, from `a=fec-source-flow`.
    pub source_ids: Vec<u8>,
    /// The number of its own `m=` line. The first has 1, and lines before that 0.
    pub section: usize,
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

    /// The repair window in microseconds, or the text that is none.
    pub fn window_micros(&self) -> Option<Result<u64, &str>> {
        let text = self.parameter("repair-window").or(self.window.as_deref())?;
        let lower = text.to_ascii_lowercase();
        let (number, scale) = match lower.strip_suffix("ms") {
            Some(number) => (number, 1000),
            None => (lower.strip_suffix("us").unwrap_or(&lower), 1),
        };
        Some(number.trim().parse().ok().and_then(|n: u64| n.checked_mul(scale)).ok_or(text))
    }
}
