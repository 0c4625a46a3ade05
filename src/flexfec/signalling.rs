//! The repair flow in SDP and caps (RFC 8627 section 5, and the drafts' section 5).

use crate::codec::Scheme;
use crate::codec::parity::{Format, Numbering, Signalling, Top};
use crate::element::SignalledValues;
use crate::element::settings::{extensions, parity};
use crate::sdp::RepairFlow;

pub fn describe(scheme: &Scheme, window: u64) -> RepairFlow {
    let mut flow = RepairFlow::default();
    let Scheme::ParityEncoder(config) = scheme else { return flow };
    flow.pt = Some(config.flow.pt);
    flow.encoding =
        if config.format == Format::FlexDraft03 { "flexfec-03" } else { "flexfec" }.into();
    if let Some((l, d, top)) =
        config.code.as_grid().filter(|_| config.signalling == Signalling::OutOfBand)
    {
        flow.set("L", l);
        flow.set("D", d);
        // With a payload type for the rows, this one has only the columns.
        flow.set("ToP", if config.row_pt.is_some() { Top::Column } else { top } as u8);
    }
    flow.set("repair-window", window);
    // Draft 02 and the RFC have the same encoding name.
    if config.format == Format::FlexDraft02 {
        flow.set("x-format", "draft-02");
    }
    if let Some(pt) = config.row_pt {
        flow.set("x-row-pt", pt);
    }
    if config.numbering == Numbering::DraftText {
        flow.set("x-numbering", "draft-text");
    }
    extensions::describe(&mut flow, &config.zeroed);
    flow
}

pub fn interpret(flow: &RepairFlow) -> Option<SignalledValues> {
    let parameters = [
        ("l", "l"),
        ("d", "d"),
        ("top", "top"),
        ("format", "x-format"),
        ("row-pt", "x-row-pt"),
        ("numbering", "x-numbering"),
    ];
    let mut values = parity::interpret(flow, &parameters);
    let (name, value) = match flow.encoding.as_str() {
        "flexfec-03" => ("format", "draft-03"),
        // The packets tell which format this is, and it is not the browsers'.
        "flexfec" => ("zero-extensions", "none"),
        _ => return None,
    };
    values.entry(name).or_insert(value.into());
    Some(values)
}
