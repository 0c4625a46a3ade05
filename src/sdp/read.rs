//! Finds the repair flows in a session description, or in a few lines of one.

use super::{Red, RepairFlow};

/// Ten times a browser's offer with a dozen tracks.
pub const MAX_SIZE: usize = 1 << 20;

/// Bounds the work of relating flows to each other.
const MAX_SECTIONS: usize = 256;

/// The session's own lines, or one `m=` line and those after it.
#[derive(Default)]
struct Section {
    formats: Vec<u8>,
    /// Names in lower case, and values.
    attributes: Vec<(String, String)>,
}

impl Section {
    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter(move |a| a.0 == name).map(|a| a.1.as_str())
    }

    /// For each payload type, what follows it in the first attribute `name` that has it.
    fn by_pt<'a>(&'a self, name: &'a str) -> [Option<&'a str>; 128] {
        let mut values = [None; 128];
        for (pt, rest) in self.all(name).filter_map(leading_number).filter(|(pt, _)| *pt < 128) {
            values[usize::from(pt)].get_or_insert(rest);
        }
        values
    }

    fn extensions(&self) -> impl Iterator<Item = (u8, String)> {
        self.all("extmap").take(255).filter_map(|value| {
            let mut words = value.split_whitespace();
            Some((leading_number(words.next()?)?.0, words.next()?.to_owned()))
        })
    }
}

fn leading_number(text: &str) -> Option<(u8, &str)> {
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    Some((text[..digits].parse().ok()?, text[digits..].trim()))
}

/// Each line whole, and as its type and value.
fn lines(text: &str) -> impl Iterator<Item = (&str, &str, &str)> {
    text.split(['\n', '\r']).map(|line| {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let (kind, value) = line.split_once('=').unwrap_or(("", line));
        (line, kind.trim(), value)
    })
}

/// The text of the session's own lines, and then of each `m=` line with those after it.
pub fn section_texts(text: &str) -> Vec<String> {
    let mut texts = vec![String::new()];
    for (line, kind, _) in lines(text).filter(|(line, ..)| !line.is_empty()) {
        texts.extend(kind.eq_ignore_ascii_case("m").then(String::new));
        texts.last_mut().into_iter().for_each(|text| text.extend([line, "\n"]));
    }
    texts
}

/// What an `m=` line carries.
pub struct MediaLine {
    pub pts: Vec<u8>,
    /// Of its first payload type, if the SDP names one.
    pub clock_rate: Option<u32>,
}

/// One for each of [`section_texts`].
pub fn media_lines(text: &str) -> Vec<MediaLine> {
    let rate = |section: &Section| {
        let rtpmap = (*section.by_pt("rtpmap").get(usize::from(*section.formats.first()?))?)?;
        rtpmap.split('/').nth(1)?.trim().parse().ok()
    };
    let line = |section| MediaLine { clock_rate: rate(&section), pts: section.formats };
    sections(text).into_iter().map(line).collect()
}

fn sections(text: &str) -> Vec<Section> {
    let mut sections = vec![Section::default()];
    for (line, kind, value) in lines(text) {
        let last = sections.len() - 1;
        match kind {
            "m" | "M" => {
                let formats = value.split_whitespace().skip(3).filter_map(|pt| pt.parse().ok());
                sections
                    .push(Section { formats: formats.take(128).collect(), attributes: Vec::new() });
            }
            "a" | "A" => {
                let (name, value) = value.split_once(':').unwrap_or((value, ""));
                sections[last]
                    .attributes
                    .push((name.trim().to_ascii_lowercase(), value.trim().into()));
            }
            "b" | "B" | "c" | "C" => {}
            // RFC 6682's example breaks its fmtp line after a semicolon.
            _ => match sections[last].attributes.last_mut() {
                Some((name, value)) if name == "fmtp" && value.ends_with(';') => {
                    value.push_str(line)
                }
                _ => {}
            },
        }
    }
    sections
}

/// Reads `name=value` or `name:value` between separators.
fn parameters(text: &str, separator: char) -> impl Iterator<Item = (String, String)> {
    text.split(separator).filter_map(|item| {
        let (name, value) = item.split_once(['=', ':'])?;
        Some((name.trim().to_ascii_lowercase(), value.trim().to_owned()))
    })
}

/// The id in the value of `a=fec-source-flow` (RFC 6364 section 4.4).
pub fn source_id(value: &str) -> Option<u8> {
    parameters(value, ';').find(|(name, _)| name == "id")?.1.parse().ok()
}

/// The members of an `FEC` or `FEC-FR` group (RFC 5956).
fn fec_group(value: &str) -> Option<impl Iterator<Item = &str>> {
    let mut words = value.split_whitespace();
    let semantics = words.next()?.to_ascii_uppercase();
    (semantics == "FEC" || semantics == "FEC-FR").then_some(words)
}

fn is_repair(encoding: &str) -> bool {
    encoding.contains("fec")
}

/// Every flow that may be a repair flow. Fails only if the text is too large.
pub fn flows(text: &str) -> Result<Vec<RepairFlow>, String> {
    if text.len() > MAX_SIZE {
        return Err(format!("it has {} bytes, and the limit is {MAX_SIZE}", text.len()));
    }
    let sections = sections(text);
    if sections.len() > MAX_SECTIONS {
        return Err(format!(
            "it has {} m= lines, and the limit is {}",
            sections.len() - 1,
            MAX_SECTIONS - 1
        ));
    }
    let mids: Vec<_> = sections.iter().map(|section| section.all("mid").next()).collect();
    let number =
        |mid: &str| mids.iter().position(|m| m.is_some_and(|m| m.eq_ignore_ascii_case(mid)));
    let groups = sections[0].all("group").filter_map(fec_group).take(MAX_SECTIONS);
    let groups: Vec<Vec<usize>> =
        groups.map(|mids| mids.take(MAX_SECTIONS).filter_map(number).collect()).collect();
    let extensions: Vec<Vec<_>> =
        sections.iter().map(|section| section.extensions().collect()).collect();

    let found: Vec<Vec<RepairFlow>> = sections.iter().map(section_flows).collect();
    let has_media: Vec<_> =
        found.iter().map(|flows| flows.first().is_none_or(|flow| flow.beside_media)).collect();
    let mut all = Vec::new();
    for (own, flows) in found.into_iter().enumerate() {
        let grouped = groups.iter().filter(|group| group.contains(&own)).flatten().copied();
        let mut sources: Vec<_> =
            grouped.filter(|&other| has_media[other] && !has_media[own]).collect();
        sources.sort_unstable();
        sources.dedup();
        if sources.is_empty() {
            sources.push(own);
        }
        let source_ids = sources
            .iter()
            .flat_map(|&at| sections[at].all("fec-source-flow"))
            .filter_map(source_id);
        let source_ids: Vec<_> = source_ids.take(MAX_SECTIONS).collect();
        for flow in flows {
            let extensions =
                [0, sources[0]].iter().flat_map(|&at| extensions[at].clone()).collect();
            all.push(RepairFlow {
                extensions,
                sources: sources.clone(),
                source_ids: source_ids.clone(),
                section: own,
                ..flow
            });
        }
        if all.len() > MAX_SECTIONS {
            return Err(format!("it has more than {MAX_SECTIONS} repair flows"));
        }
    }
    Ok(join_rows_to_columns(all))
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

fn section_flows(section: &Section) -> Vec<RepairFlow> {
    let (rtpmaps, fmtps) = (section.by_pt("rtpmap"), section.by_pt("fmtp"));
    let fmtp = |pt: u8| fmtps[usize::from(pt)].unwrap_or_default();
    let encodings = (0..).zip(rtpmaps).filter_map(|(pt, rtpmap): (u8, _)| {
        let mut parts = rtpmap?.split('/').map(str::trim);
        let name = parts.next()?.to_ascii_lowercase();
        Some((pt, name, parts.next().and_then(|rate| rate.parse().ok()).unwrap_or(0)))
    });
    let encodings: Vec<(u8, String, u32)> = encodings.collect();
    let repairs = || encodings.iter().filter(|encoding| is_repair(&encoding.1));
    let red = encodings.iter().find(|encoding| encoding.1 == "red").map(|&(pt, ..)| Red {
        pt,
        blocks: fmtp(pt).split('/').take(128).filter_map(|pt| pt.trim().parse().ok()).collect(),
    });
    let ssrc_group = section
        .all("ssrc-group")
        .filter_map(fec_group)
        .find_map(|mut ssrcs| Some((ssrcs.next()?.parse().ok()?, ssrcs.next()?.parse().ok()?)));
    // A server that retransmits does so for a line of repair packets too.
    let is_media = |pt: &u8| {
        !encodings.iter().any(|(own, name, _)| own == pt && (is_repair(name) || name == "rtx"))
    };
    let common = RepairFlow {
        window: section.all("repair-window").next().map(|text| text.chars().take(32).collect()),
        beside_media: section.formats.iter().any(is_media),
        red,
        ssrc_group,
        ..RepairFlow::default()
    };

    let rtp = repairs().map(|(pt, encoding, clock_rate)| RepairFlow {
        encoding: encoding.clone(),
        pt: Some(*pt),
        clock_rate: *clock_rate,
        parameters: parameters(fmtp(*pt), ';').collect(),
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
