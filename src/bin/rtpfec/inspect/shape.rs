//! The pattern in which a flow's repair packets protect the media.

use std::fmt;

use crate::ledger::FlowLedger;
use crate::survey::Flow;
use crate::wire::Code;

pub enum Shape {
    /// `d` is missing where there are only rows.
    Grid {
        l: u16,
        d: Option<u16>,
        rows: bool,
    },
    Blocks(u16),
    /// Groups that differ, with the most numbers that one spans.
    Varying(i64),
}

impl Shape {
    pub fn of(flow: &Flow, ledger: &FlowLedger) -> Self {
        // A grid's groups have one or two forms, but for the unfinished ones at a pause.
        let commonest = |rows: bool| {
            let is_line = |&(&(step, count), &seen): &(&(u16, u16), &u64)| {
                (step == 1) == rows && (count > 1 || seen == ledger.packets)
            };
            let strides = ledger.strides.iter().filter(is_line);
            let (&stride, &seen) = strides.max_by_key(|(_, seen)| **seen)?;
            (8 * seen >= ledger.packets).then_some((stride, seen))
        };
        let (row, column) = (commonest(true), commonest(false));
        let regular: u64 = row.iter().chain(&column).map(|(_, seen)| seen).sum();
        match (flow.layout.code, row, column) {
            _ if 3 * regular < 2 * ledger.packets || flow.format() == "rtpfec" => {
                Self::Varying(ledger.reach)
            }
            (Code::Parity(..), _, Some(((l, d), _))) => {
                Self::Grid { l, d: Some(d), rows: row.is_some_and(|((_, count), _)| count == l) }
            }
            (Code::Parity(..), Some(((_, l), _)), None) => Self::Grid { l, d: None, rows: true },
            (Code::Raptor(_), Some(((_, count), _)), _) => Self::Blocks(count),
            _ => Self::Varying(ledger.reach),
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Grid { l, d: Some(d), rows: true } => write!(f, "rows and columns, l={l} d={d}"),
            Self::Grid { l, d: Some(d), .. } => write!(f, "columns, l={l} d={d}"),
            Self::Grid { l, .. } => write!(f, "rows, l={l}"),
            Self::Blocks(packets) => write!(f, "blocks of {packets}"),
            Self::Varying(reach) => write!(f, "groups that span up to {reach}"),
        }
    }
}
