//! The property `zero-extensions`, which every element has.

use gst::glib::ParamSpec;

use super::properties::text;
use super::{SettingError, Settings};
use crate::codec::rtp::extensions::{ExtensionConfig, NTP_URI, ZeroedExtensions};
use crate::sdp::RepairFlow;

/// Others ignore this SDP parameter, and the ones like it, as they must any that they do not know.
pub const PARAMETER: &str = "x-zero-extensions";

pub fn property() -> ParamSpec {
    text(
        "zero-extensions",
        "Zeroed header extensions",
        "RTP header extensions that count as zero because they get their values after the encoder: ids \
         such as 2,3, none, or auto. With auto, an encoder zeroes what browsers do in their formats, and a \
         decoder learns from the packets. Other values must be the same at both ends",
        Some("auto"),
    )
}

impl Settings {
    /// Whether `zero-extensions` leaves the choice to the element.
    pub fn zeroing_is_automatic(&self) -> bool {
        self.text("zero-extensions").is_none_or(|text| text.trim().eq_ignore_ascii_case("auto"))
    }

    /// `browser` says that the format is one that libwebrtc speaks.
    pub fn zeroed(&self, browser: bool) -> Result<ZeroedExtensions, SettingError> {
        let extensions = self.extensions();
        let known = extensions
            .iter()
            .filter_map(|(id, uri)| Some((*id, ZeroedExtensions::first_byte(uri)?)));
        let text = self.text("zero-extensions").unwrap_or_default().trim();
        let mut zeroed = ZeroedExtensions::default();
        if self.zeroing_is_automatic() {
            known.filter(|_| browser).for_each(|(id, first)| zeroed.insert(id, first));
        } else if !text.eq_ignore_ascii_case("none") {
            for part in text.split(',').map(str::trim) {
                let (id, first) =
                    part.split_once(':').map_or((part, None), |(id, first)| (id, Some(first)));
                let id = id.trim().parse().ok().filter(|&id| id > 0);
                let by_uri =
                    || known.clone().find(|known| Some(known.0) == id).map_or(0, |known| known.1);
                let first = first.map_or(Some(by_uri()), |first| {
                    first.trim().parse::<u8>().ok().map(usize::from)
                });
                let reason = || {
                    format!("'{part}' is no id; use auto, none, or ids from 1 to 255 such as 2,3")
                };
                let (id, first) =
                    id.zip(first).ok_or_else(|| self.refuse("zero-extensions", reason()))?;
                zeroed.insert(id, first);
            }
        }
        Ok(zeroed)
    }

    /// For a decoder. Unless the property is set by hand, it learns what SDP and caps leave open.
    pub fn extension_config(&self, browser: bool) -> Result<ExtensionConfig, SettingError> {
        let mut suspects = ZeroedExtensions::default();
        for (id, uri) in self.extensions() {
            let is_ntp = uri.trim().eq_ignore_ascii_case(NTP_URI).then_some(0);
            ZeroedExtensions::first_byte(&uri)
                .or(is_ntp)
                .inspect(|&first| suspects.insert(id, first));
        }
        let learns = self.zeroing_is_automatic() || self.by_hand("zero-extensions").is_none();
        Ok(ExtensionConfig { zeroed: self.zeroed(browser)?, suspects: learns.then_some(suspects) })
    }
}

pub fn describe(flow: &mut RepairFlow, zeroed: &ZeroedExtensions) {
    let part = |(id, first): (u8, usize)| {
        if first == 0 { id.to_string() } else { format!("{id}:{first}") }
    };
    if !zeroed.is_empty() {
        flow.set(PARAMETER, zeroed.iter().map(part).collect::<Vec<_>>().join(","));
    }
}
