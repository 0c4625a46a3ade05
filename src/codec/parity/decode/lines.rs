//! Tells the rows of a grid from its columns where nothing in a packet does: out-of-band signalling
//! with one payload type for both, as in section 7.2 of FlexFEC draft 02.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    Row,
    Column,
}

/// What is known of one repair packet.
pub struct Evidence {
    /// Its own sequence number, and its SN base.
    pub seq: u16,
    pub base: u16,
    /// Whether it adds up with the row, and with the column, from that base, if that is complete.
    pub as_row: Option<bool>,
    pub as_column: Option<bool>,
}

#[derive(Default)]
pub struct LineGuesser {
    /// The last packet that was told, by sequence number and base.
    last: Option<(u16, u16, Line)>,
    /// The rows since the last column, if none of them has been missed.
    rows: Option<u8>,
}

impl LineGuesser {
    /// `None` in doubt, for a grid of `l` by `d`.
    pub fn tell(&mut self, evidence: &Evidence, l: u8, d: u8) -> Option<Line> {
        let before = self.last.take().filter(|last| last.0.wrapping_add(1) == evidence.seq);
        let step = before.map(|(_, base, line)| (line, evidence.base.wrapping_sub(base)));
        let line = match (evidence.as_row, evidence.as_column, step) {
            (Some(true), ..) | (None, Some(false), _) => Line::Row,
            (_, Some(true), _) | (Some(false), ..) => Line::Column,
            (.., Some((Line::Column, 1))) if l > 1 && d > 1 => Line::Column,
            (.., Some((Line::Row, step)))
                if step == u16::from(l) && self.rows.is_some_and(|rows| rows < d) =>
            {
                Line::Row
            }
            _ => return None,
        };
        self.rows = match (line, step) {
            (Line::Row, Some((Line::Column, _))) => Some(1),
            (Line::Row, Some((Line::Row, _))) => self.rows.map(|rows| rows.saturating_add(1)),
            _ => None,
        };
        self.last = Some((evidence.seq, evidence.base, line));
        Some(line)
    }
}
