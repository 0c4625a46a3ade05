//! The report for programs.

use serde_json::{Map, Value, json};

use super::Finding;
use super::advice::Advice;
use super::shape::Shape;
use crate::capture::Summary;
use crate::ledger::{Fate, FlowLedger, Numbering};
use crate::survey::Flow;

pub fn report(summary: &Summary, findings: &[Finding]) -> Value {
    json!({
        "frames": summary.frames,
        "seconds": summary.duration as f64 / 1e9,
        "notes": summary.notes,
        "streams": findings.iter().map(stream).collect::<Value>(),
    })
}

fn stream(finding: &Finding) -> Value {
    let Finding { stream, ledger, losses, advice } = finding;
    let (route, flows) = (stream.source.route, stream.flows.iter().zip(&ledger.flows));
    let bursts = losses.lengths().into_iter();
    let known = |count: u64| (!stream.cut).then_some(count);
    let advice = advice.as_ref().map(|advice| {
        let setting = match advice {
            Advice::Use(setting) => Some(setting),
            Advice::Resend => None,
        };
        json!({
            "text": advice.to_string(),
            "encoder": setting.map(|setting| &setting.encoder),
            "decoder": setting.map(|setting| &setting.decoder),
        })
    });
    json!({
        "ssrc": stream.source.ssrc,
        "from": route.from.to_string(),
        "to": route.to.to_string(),
        "port": route.port,
        "pts": stream.pts,
        "packets": ledger.packets(),
        "duplicates": ledger.numbering.duplicates,
        "restarts": ledger.numbering.runs.len() - 1,
        "lost": losses.lost(),
        "maybe_repair": losses.unknown,
        "bursts": bursts.map(|(length, count)| json!({"length": length, "count": count})).collect::<Value>(),
        "longest_burst": losses.longest_burst(),
        "recoverable": known(losses.recoverable()),
        "too_late_for_default_window": known(losses.count(Fate::MendedLate)),
        "too_little_repair": known(losses.count(Fate::TooLittleRepair)),
        "repair_lost_too": known(losses.count(Fate::RepairLost)),
        "needed_window_ms": finding.needed_window_ms(),
        "repair": flows.map(|(flow, ledger)| repair(flow, ledger)).collect::<Value>(),
        "decoder": finding.decoder(),
        "pipeline": finding.pipeline().map(|parts| parts.join(" ")),
        "advice": advice,
        "notes": finding.doubts(),
    })
}

fn repair(flow: &Flow, ledger: &FlowLedger) -> Value {
    let settings = flow.settings().into_iter().map(|(name, value)| (name.into(), value.into()));
    let mut repair = json!({
        "format": flow.format(),
        "pt": flow.layout.pt,
        "port": flow.lane.route().port,
        "ssrc": flow.lane.source().map(|source| source.ssrc),
        "settings": settings.collect::<Map<_, _>>(),
        "verified": flow.verified,
        "packets": ledger.packets,
        "lost": ledger.numbering.as_ref().map(Numbering::missing),
        "reach": ledger.reach,
    });
    match Shape::of(flow, ledger) {
        Shape::Grid { l, d, rows } => {
            let top = if d.is_none() {
                "row"
            } else if rows {
                "2d"
            } else {
                "column"
            };
            [repair["top"], repair["l"], repair["d"]] = [top.into(), l.into(), d.into()];
        }
        Shape::Blocks(packets) => repair["block"] = packets.into(),
        Shape::Varying(_) => {}
    }
    repair
}
