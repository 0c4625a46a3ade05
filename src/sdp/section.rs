//! Cuts a description into its sections, however it is spelt.

/// The session's own lines, or one `m=` line and those after it.
#[derive(Default)]
pub struct Section {
    /// Its lines, without the space around them.
    pub lines: Vec<String>,
    /// The first word of the `m=` line, such as `video`.
    pub kind: String,
    pub port: Option<u16>,
    pub pts: Vec<u8>,
    /// From its own `c=` line.
    pub address: Option<String>,
    /// Names in lower case, and values.
    attributes: Vec<(String, String)>,
}

impl Section {
    /// The value of each attribute `name`.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter(move |a| a.0 == name).map(|a| a.1.as_str())
    }

    /// For each payload type, what follows it in the first attribute `name` that has it.
    pub(super) fn by_pt<'a>(&'a self, name: &'a str) -> [Option<&'a str>; 128] {
        let mut values = [None; 128];
        for (pt, rest) in self.all(name).filter_map(leading_number).filter(|(pt, _)| *pt < 128) {
            values[usize::from(pt)].get_or_insert(rest);
        }
        values
    }

    /// Each payload type that has an `rtpmap`, with its name in lower case and its clock rate or 0.
    pub(super) fn encodings(&self) -> Vec<(u8, String, u32)> {
        let encoding = |(pt, rtpmap): (u8, Option<&str>)| {
            let mut parts = rtpmap?.split('/').map(str::trim);
            let name = parts.next()?.to_ascii_lowercase();
            Some((pt, name, parts.next().and_then(|rate| rate.parse().ok()).unwrap_or(0)))
        };
        (0..).zip(self.by_pt("rtpmap")).filter_map(encoding).collect()
    }

    pub(super) fn extensions(&self) -> impl Iterator<Item = (u8, String)> {
        self.all("extmap").take(255).filter_map(|value| {
            let mut words = value.split_whitespace();
            Some((leading_number(words.next()?)?.0, words.next()?.to_owned()))
        })
    }

    fn of_media(value: &str) -> Self {
        let mut words = value.split_whitespace();
        Self {
            kind: words.next().unwrap_or_default().into(),
            port: words.next().and_then(|ports| ports.split('/').next()?.parse().ok()),
            pts: words.skip(1).filter_map(|pt| pt.parse().ok()).take(128).collect(),
            ..Self::default()
        }
    }

    fn add_line(&mut self, line: &str, kind: &str, value: &str) {
        self.lines.push(line.into());
        match kind {
            "a" | "A" => {
                let (name, value) = value.split_once(':').unwrap_or((value, ""));
                self.attributes.push((name.trim().to_ascii_lowercase(), value.trim().into()));
            }
            "c" | "C" if self.address.is_none() => self.address = address(value),
            "b" | "B" | "c" | "C" => {}
            // RFC 6682's example breaks its fmtp line after a semicolon.
            _ => match self.attributes.last_mut() {
                Some((name, value)) if name == "fmtp" && value.ends_with(';') => {
                    value.push_str(line)
                }
                _ => {}
            },
        }
    }
}

/// The session's own section, and then one for each `m=` line.
pub(super) fn sections(text: &str) -> Vec<Section> {
    let (mut sections, mut current) = (Vec::new(), Section::default());
    let lines = text.split(['\n', '\r']);
    let lines = lines.map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
    for line in lines.filter(|line| !line.is_empty()) {
        let (kind, value) = line.split_once('=').unwrap_or(("", line));
        if kind.trim().eq_ignore_ascii_case("m") {
            sections.push(std::mem::replace(&mut current, Section::of_media(value)));
        }
        current.add_line(line, kind.trim(), value);
    }
    sections.push(current);
    sections
}

/// The address in the value of a `c=` line, such as `IN IP4 233.252.0.1/127`.
pub(super) fn address(value: &str) -> Option<String> {
    Some(value.split_whitespace().nth(2)?.split('/').next()?.into())
}

fn leading_number(text: &str) -> Option<(u8, &str)> {
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    Some((text[..digits].parse().ok()?, text[digits..].trim()))
}
