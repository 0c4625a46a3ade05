//! The report for people.

use super::Finding;
use super::shape::Shape;
use crate::MS;
use crate::capture::Summary;
use crate::ledger::{Fate, FlowLedger};
use crate::survey::{DEFAULT_WINDOW, Flow};
use crate::terminal::count;
use crate::wire::Carriage;

const LABEL: usize = 13;
const WIDTH: usize = 100;

/// The lengths of bursts that are listed one by one.
const LENGTHS: usize = 6;

pub fn report(name: &str, summary: &Summary, findings: &[Finding]) -> String {
    let (seconds, streams) = (summary.duration as f64 / 1e9, findings.len() as u64);
    let frames = count(summary.frames, "frame");
    let mut lines =
        vec![format!("{name}: {frames} in {seconds:.1} s, {}", count(streams, "RTP stream"))];
    lines.extend(summary.notes.iter().flat_map(|note| wrap(note, WIDTH)));
    for finding in findings {
        lines.extend([String::new(), title(finding)]);
        for (label, paragraph) in rows(finding) {
            let labels = [label].into_iter().chain(std::iter::repeat(""));
            lines.extend(
                labels.zip(paragraph).map(|(label, line)| format!("  {label:LABEL$}{line}")),
            );
        }
    }
    lines.join("\n")
}

fn title(finding: &Finding) -> String {
    let (source, pts) = (finding.stream.source, finding.stream.pts.iter().map(u8::to_string));
    let (route, pts) = (source.route, pts.collect::<Vec<_>>().join(", "));
    format!(
        "SSRC {:08x} from {} to {}, payload type {pts}",
        source.ssrc,
        route.from,
        route.destination()
    )
}

fn rows(finding: &Finding) -> Vec<(&'static str, Vec<String>)> {
    let Finding { stream, ledger, losses, advice } = finding;
    let mut rows = Vec::new();
    let mut row = |label, text: String| rows.push((label, wrap(&text, WIDTH - LABEL - 2)));
    row("Packets", packets(finding));
    if losses.lost() > 0 {
        row("Bursts", bursts(finding));
    }
    for (flow, ledger) in stream.flows.iter().zip(&ledger.flows) {
        row("Repair", repair(flow, ledger));
    }
    if stream.flows.is_empty() {
        row("Repair", "none found".into());
    } else {
        let (needed, default) = (finding.needed_window_ms(), DEFAULT_WINDOW / MS);
        row("Window", format!("{needed} ms needed; the default is {default}"));
    }
    if losses.lost() > 0 && !stream.flows.is_empty() && !stream.cut {
        let late = match losses.count(Fate::MendedLate) {
            0 => String::new(),
            late => format!("; for {late} of them the repair is too late for the default window"),
        };
        row("Recoverable", format!("{} of {}{late}", losses.recoverable(), losses.lost()));
        let causes = [
            (Fate::TooLittleRepair, "with too little repair"),
            (Fate::RepairLost, "whose repair was lost too"),
        ];
        let causes = causes.map(|(fate, cause)| (losses.count(fate), cause));
        let causes = causes
            .iter()
            .filter(|cause| cause.0 > 0)
            .map(|(count, cause)| format!("{count} {cause}"));
        if finding.left() > 0 {
            row("Stay lost", causes.collect::<Vec<_>>().join(", "));
        }
    }
    finding.doubts().into_iter().for_each(|doubt| row("Note", doubt));

    if let Some(parts) = finding.pipeline() {
        rows.push(("Decoder", parts.join(" \\\n  ").lines().map(String::from).collect()));
    }
    let advice = advice.as_ref().map(ToString::to_string);
    if let Some(advice) =
        advice.or((finding.left() > 0).then(|| "Ask rtpfec plan --capture.".into()))
    {
        rows.push(("For the rest", wrap(&advice, WIDTH - LABEL - 2)));
    }
    rows
}

fn packets(Finding { ledger, losses, .. }: &Finding) -> String {
    let (packets, lost, numbering) = (ledger.packets(), losses.lost(), &ledger.numbering);
    let mut text = format!("{packets} arrived, {lost} lost");
    if lost > 0 {
        text += &format!(" ({:.2} %)", 100.0 * lost as f64 / (packets + lost) as f64);
    }
    for (number, what) in
        [(numbering.duplicates, "duplicate"), (numbering.runs.len() as u64 - 1, "restart")]
    {
        if number > 0 {
            text += &format!(", {}", count(number, what));
        }
    }
    text
}

fn bursts(Finding { losses, .. }: &Finding) -> String {
    let lengths = losses.lengths();
    let mut parts: Vec<_> = lengths
        .iter()
        .take(LENGTHS)
        .map(|(length, bursts)| format!("{bursts} of {length}"))
        .collect();
    let longer: u64 = lengths.values().skip(LENGTHS).sum();
    parts.extend((longer > 0).then(|| format!("{longer} longer")));
    let longest = losses.bursts.iter().rev().max_by_key(|burst| burst.length);
    let at = longest.map_or(0.0, |burst| burst.time as f64 / 1e9);
    format!(
        "{}; the longest has {}, at {at:.2} s",
        parts.join(", "),
        count(losses.longest_burst(), "packet")
    )
}

fn repair(flow: &Flow, ledger: &FlowLedger) -> String {
    let name = match flow.format() {
        "smpte2022-1" => "SMPTE 2022-1".into(),
        "red" => "copies".into(),
        flexfec @ ("draft-02" | "draft-03" | "rfc8627") => format!("FlexFEC {flexfec}"),
        other => other.into(),
    };
    let place = match flow.layout.carriage {
        Carriage::Separate => format!("on port {}", flow.lane.route().port),
        Carriage::SharedSequence { red_pt: None } => "among the media's numbers".into(),
        _ => "in RED".into(),
    };
    let pt = flow.layout.pt.map_or("not RTP".into(), |pt| format!("payload type {pt}"));
    let lost = ledger.numbering.as_ref().map(|own| format!(", {} lost", own.missing()));
    let (shape, packets) = (Shape::of(flow, ledger), ledger.packets);
    format!("{name} {place}, {pt}: {shape}; {packets} arrived{}", lost.unwrap_or_default())
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < width) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word.into()),
        }
    }
    lines
}
