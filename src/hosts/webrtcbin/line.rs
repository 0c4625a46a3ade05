//! Reads and edits one `m=` line of an offer or an answer.

use gst_sdp::SDPMediaRef;

/// A payload format that takes part in protection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Flexfec,
    Ulpfec,
    /// The RED that carries video and its ULPFEC.
    VideoRed,
    /// The RED that repeats the payload type `of`.
    AudioRed {
        of: u8,
    },
    /// Retransmission of the payload type `of`.
    Rtx {
        of: u8,
    },
}

pub trait Line {
    /// The values of the attributes `key`.
    fn values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str>;
    /// What follows `first` in those of the attributes `key` that start with it.
    fn values_for<'a>(&'a self, key: &'a str, first: u32) -> impl Iterator<Item = &'a str>;
    fn has(&self, key: &str) -> bool;
    fn pts(&self) -> impl Iterator<Item = u8>;
    /// The first payload type with this encoding name.
    fn pt_named(&self, encoding: &str) -> Option<u8>;
    fn format_of(&self, pt: u8) -> Option<Format>;
    fn pt_of(&self, format: Format) -> Option<u8>;
    fn ssrcs(&self) -> impl Iterator<Item = u32>;
    /// The first two SSRCs of a group with these semantics.
    fn ssrc_group(&self, semantics: &str) -> Option<(u32, u32)>;
    fn is_open(&self) -> bool;
    fn sends(&self) -> bool;
    fn receives(&self) -> bool;
    fn add(&mut self, pt: u8, format: Format);
    fn remove(&mut self, pt: u8);
    fn set_pts(&mut self, pts: &[u8]);
}

impl Line for SDPMediaRef {
    fn values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.attributes()
            .filter(move |attribute| attribute.key() == key)
            .filter_map(|attribute| attribute.value())
    }

    fn values_for<'a>(&'a self, key: &'a str, first: u32) -> impl Iterator<Item = &'a str> {
        self.values(key).filter_map(move |value| after(value, first))
    }

    fn has(&self, key: &str) -> bool {
        self.attributes().any(|attribute| attribute.key() == key)
    }

    fn pts(&self) -> impl Iterator<Item = u8> {
        self.formats().filter_map(|format| format.parse().ok().filter(|&pt| pt < 128))
    }

    fn pt_named(&self, encoding: &str) -> Option<u8> {
        self.pts().find(|&pt| encoding_of(self, pt).is_some_and(|name| name == encoding))
    }

    fn format_of(&self, pt: u8) -> Option<Format> {
        let parameters = || self.values_for("fmtp", pt.into()).flat_map(|text| text.split(';'));
        Some(match (self.media()?, encoding_of(self, pt)?.as_str()) {
            ("video", "flexfec-03") => Format::Flexfec,
            ("video", "ulpfec") => Format::Ulpfec,
            ("video", "red") => Format::VideoRed,
            ("audio", "red") => {
                Format::AudioRed { of: parameters().next()?.split('/').next()?.parse().ok()? }
            }
            (_, "rtx") => {
                let of = parameters().find_map(|text| text.trim().strip_prefix("apt="))?;
                Format::Rtx { of: of.parse().ok()? }
            }
            _ => return None,
        })
    }

    fn pt_of(&self, format: Format) -> Option<u8> {
        self.pts().find(|&pt| self.format_of(pt) == Some(format))
    }

    fn ssrcs(&self) -> impl Iterator<Item = u32> {
        self.values("ssrc").filter_map(|value| value.split(' ').next()?.parse().ok())
    }

    fn ssrc_group(&self, semantics: &str) -> Option<(u32, u32)> {
        self.values("ssrc-group").find_map(|value| {
            let mut ssrcs = value.strip_prefix(semantics)?.split_whitespace();
            Some((ssrcs.next()?.parse().ok()?, ssrcs.next()?.parse().ok()?))
        })
    }

    fn is_open(&self) -> bool {
        self.port() != 0 || self.has("bundle-only")
    }

    fn sends(&self) -> bool {
        !self.has("recvonly") && !self.has("inactive")
    }

    fn receives(&self) -> bool {
        !self.has("sendonly") && !self.has("inactive")
    }

    fn add(&mut self, pt: u8, format: Format) {
        let (encoding, parameters) = match format {
            // Browsers require the parameter, always send this value, and ignore it.
            Format::Flexfec => ("flexfec-03/90000", Some("repair-window=10000000".into())),
            Format::Ulpfec => ("ulpfec/90000", None),
            Format::VideoRed => ("red/90000", None),
            // Browsers know only this list, and take any number of blocks under it.
            Format::AudioRed { of } => ("red/48000/2", Some(format!("{of}/{of}"))),
            Format::Rtx { of } => {
                let is_audio = self.media() == Some("audio");
                (if is_audio { "rtx/48000" } else { "rtx/90000" }, Some(format!("apt={of}")))
            }
        };
        self.add_format(&pt.to_string());
        self.add_attribute("rtpmap", Some(&format!("{pt} {encoding}")));
        if let Some(parameters) = parameters {
            self.add_attribute("fmtp", Some(&format!("{pt} {parameters}")));
        }
    }

    fn remove(&mut self, pt: u8) {
        let others: Vec<_> = self.pts().filter(|&other| other != pt).collect();
        self.set_pts(&others);
        for at in (0..self.attributes_len()).rev() {
            let is_its = self.attribute(at).is_some_and(|attribute| {
                ["rtpmap", "fmtp", "rtcp-fb"].contains(&attribute.key())
                    && attribute.value().and_then(|value| after(value, pt.into())).is_some()
            });
            if is_its {
                let _ = self.remove_attribute(at);
            }
        }
    }

    fn set_pts(&mut self, pts: &[u8]) {
        while self.remove_format(0).is_ok() {}
        pts.iter().for_each(|pt| self.add_format(&pt.to_string()));
    }
}

fn after(value: &str, first: u32) -> Option<&str> {
    let (number, rest) = value.split_once(' ')?;
    (number.parse() == Ok(first)).then(|| rest.trim())
}

/// In lower case.
fn encoding_of(line: &SDPMediaRef, pt: u8) -> Option<String> {
    Some(line.values_for("rtpmap", pt.into()).next()?.split('/').next()?.to_ascii_lowercase())
}
