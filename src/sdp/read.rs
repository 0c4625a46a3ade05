//! Finds the repair flows in a session description, or in a few lines of one.

use std::collections::BTreeMap;

use super::relate::Relations;
use super::section::{self, Section};
use super::{Description, Elsewhere, Red, RepairFlow};

/// Ten times a browser's offer with a dozen tracks.
const MAX_SIZE: usize = 1 << 20;

/// Bounds the work of relating flows to each other.
pub(super) const MAX_SECTIONS: usize = 256;

/// Reads `name=value` or `name:value` between separators.
fn parameters(text: &str, separator: char) -> impl Iterator<Item = (String, String)> {
    text.split(separator).filter_map(|item| {
        let (name, value) = item.split_once(['=', ':'])?;
        Some((name.trim().to_ascii_lowercase(), value.trim().trim_matches('"').to_owned()))
    })
}

/// The parameters of an `fmtp`, which some gear parts with commas or spaces.
fn format_parameters(fmtp: &str) -> Vec<(String, String)> {
    let starts_parameter = |piece: &str| {
        let named = piece.split_once('=');
        named.is_some_and(|(name, _)| name.starts_with(char::is_alphabetic) && !name.contains(';'))
    };
    let mut text = String::new();
    for piece in fmtp.split_inclusive([',', ' ']) {
        if starts_parameter(piece) {
            text.truncate(text.trim_end_matches([',', ' ']).len());
            text.push(';');
        }
        text.push_str(piece);
    }
    parameters(&text, ';').collect()
}

/// Where an `fmtp` of RFC 2733 section 11 says that the packets are.
fn elsewhere(fmtp: &str) -> Option<Elsewhere> {
    let (first, connection) = fmtp.split_once(char::is_whitespace).unwrap_or((fmtp, ""));
    match first.parse() {
        Ok(port) => Some(Elsewhere::Port(port, section::address(connection))),
        Err(_) => first.contains("://").then(|| Elsewhere::Url(first.into())),
    }
}

/// The id in the value of `a=fec-source-flow` (RFC 6364 section 4.4).
pub fn source_id(value: &str) -> Option<u8> {
    parameters(value, ';').find(|(name, _)| name == "id")?.1.parse().ok()
}

/// The members of an `FEC` or `FEC-FR` group (RFC 5956).
pub(super) fn fec_group(value: &str) -> Option<impl Iterator<Item = &str>> {
    let mut words = value.split_whitespace();
    let semantics = words.next()?.to_ascii_uppercase();
    (semantics == "FEC" || semantics == "FEC-FR").then_some(words)
}

/// From the value of `a=ssrc-group`: the media's SSRC, which comes first, with each of the others.
pub fn ssrc_groups(value: &str) -> impl Iterator<Item = (u32, u32)> {
    let mut ssrcs = fec_group(value).into_iter().flatten().map_while(|ssrc| ssrc.parse().ok());
    let media = ssrcs.next();
    ssrcs.filter_map(move |repair| Some((media?, repair)))
}

fn is_repair(encoding: &str) -> bool {
    encoding.contains("fec")
}

/// A server that retransmits does so for a line of repair packets too.
pub(super) fn is_media(encoding: &str) -> bool {
    !is_repair(encoding) && encoding != "rtx"
}

/// Every flow that may be a repair flow. Fails only if the text is too large.
pub fn flows(text: &str) -> Result<Vec<RepairFlow>, String> {
    read(text).map(|description| description.flows)
}

/// Fails only if the text is too large.
pub fn read(text: &str) -> Result<Description, String> {
    if text.len() > MAX_SIZE {
        return Err(format!("it has {} bytes, and the limit is {MAX_SIZE}", text.len()));
    }
    let sections = section::sections(text);
    if sections.len() > MAX_SECTIONS {
        return Err(format!(
            "it has {} m= lines, and the limit is {}",
            sections.len() - 1,
            MAX_SECTIONS - 1
        ));
    }
    let extensions: Vec<Vec<_>> =
        sections.iter().map(|section| section.extensions().collect()).collect();
    let found: Vec<_> = sections.iter().enumerate().flat_map(section_flows).collect();
    if found.len() > MAX_SECTIONS {
        return Err(format!("it has more than {MAX_SECTIONS} repair flows"));
    }

    let (relations, mut repair_lines) = (Relations::new(&sections), BTreeMap::new());
    let is_repair = |at| found.iter().any(|flow| flow.section == at && !flow.beside_media);
    let relate = |flow: &RepairFlow| {
        let sources = relations.sources(flow, is_repair);
        if sources[0] != flow.section {
            repair_lines.insert(flow.section, sources[0]);
        }
        let ids = sources.iter().flat_map(|&at| sections[at].all("fec-source-flow"));
        RepairFlow {
            extensions: [0, sources[0]].iter().flat_map(|&at| extensions[at].clone()).collect(),
            source_ids: ids.filter_map(source_id).take(MAX_SECTIONS).collect(),
            sources,
            ..flow.clone()
        }
    };
    let flows = join_rows_to_columns(found.iter().map(relate).collect());
    Ok(Description { sections, flows, repair_lines })
}

/// FlexFEC's columns and rows of one grid, each under a payload type of its own, are one flow.
fn join_rows_to_columns(mut flows: Vec<RepairFlow>) -> Vec<RepairFlow> {
    let is = |flow: &RepairFlow, top| {
        flow.encoding.starts_with("flexfec") && flow.parameter("top") == Some(top)
    };
    let together = |columns: &RepairFlow, rows: &RepairFlow| {
        let same_grid =
            columns.parameter("l") == rows.parameter("l") && columns.sources == rows.sources;
        is(columns, "0") && is(rows, "1") && same_grid && columns.encoding == rows.encoding
    };
    let pair = |flows: &[RepairFlow]| {
        (0..flows.len())
            .find_map(|at| Some((at, flows.iter().position(|rows| together(&flows[at], rows))?)))
    };
    while let Some((columns, rows)) = pair(&flows) {
        let row_pt = flows[rows].pt.unwrap_or_default();
        flows[columns].parameters.retain(|(name, _)| name != "top" && name != "x-row-pt");
        flows[columns].set("top", 2);
        flows[columns].set("x-row-pt", row_pt);
        flows.remove(rows);
    }
    flows
}

fn section_flows((number, section): (usize, &Section)) -> Vec<RepairFlow> {
    let (encodings, fmtps) = (section.encodings(), section.by_pt("fmtp"));
    let fmtp = |pt: u8| fmtps[usize::from(pt)].unwrap_or_default();
    let repairs = || encodings.iter().filter(|encoding| is_repair(&encoding.1));
    let red = encodings.iter().find(|encoding| encoding.1 == "red").map(|&(pt, ..)| Red {
        pt,
        blocks: fmtp(pt).split('/').take(128).filter_map(|pt| pt.trim().parse().ok()).collect(),
    });
    let is_media = |pt: &u8| encodings.iter().all(|(own, name, _)| own != pt || is_media(name));
    let common = RepairFlow {
        window: section.all("repair-window").next().map(|text| text.chars().take(32).collect()),
        beside_media: section.pts.iter().any(is_media),
        red,
        ssrc_groups: section.all("ssrc-group").flat_map(ssrc_groups).take(MAX_SECTIONS).collect(),
        section: number,
        ..RepairFlow::default()
    };

    let rtp = repairs().map(|(pt, encoding, clock_rate)| RepairFlow {
        encoding: encoding.clone(),
        pt: Some(*pt),
        clock_rate: *clock_rate,
        parameters: format_parameters(fmtp(*pt)),
        elsewhere: elsewhere(fmtp(*pt)),
        has_fmtp: !fmtp(*pt).is_empty(),
        ..common.clone()
    });
    // RFC 6364. With RTP repair packets, the payload format's parameters replace these.
    let bare =
        section.all("fec-repair-flow").next().filter(|_| repairs().next().is_none()).map(|value| {
            let mut flow = RepairFlow { encoding: "raptorfec".into(), ..common.clone() };
            for (name, value) in parameters(value, ';') {
                match name.as_str() {
                    "encoding-id" => flow.set("raptor-scheme-id", value),
                    "fssi" => flow.parameters.extend(parameters(&value, ',')),
                    _ => {}
                }
            }
            flow
        });
    rtp.chain(bare).collect()
}
