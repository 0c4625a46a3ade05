//! The properties that `ulpfec` and `flexfec` share: the grid, masks, and zeroed extensions.

use gst::glib::{self, ParamSpec};

use super::properties::{choice, number, text};
use super::{SettingError, Settings, SignalledValues};
use crate::codec::parity::{Code, Top, ZeroedExtensions};
use crate::sdp::RepairFlow;

/// Others ignore this SDP parameter, and the ones like it, as they must any that they do not know.
const ZEROED_PARAMETER: &str = "x-zero-extensions";

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecTypeOfProtection")]
pub enum TopSetting {
    #[enum_value(
        name = "Columns: l repair packets for each l x d, against bursts of up to l",
        nick = "column"
    )]
    Column,
    #[enum_value(name = "Rows: one repair packet for each l in a row", nick = "row")]
    Row,
    #[enum_value(name = "Rows and columns", nick = "2d")]
    TwoD,
    #[enum_value(name = "Reserved by the FlexFEC draft; refused", nick = "reserved")]
    Reserved,
}

pub fn grid_properties(remark: &str) -> [ParamSpec; 3] {
    [
        number("l", "Columns", &format!("Columns of the grid, 1 to 255{remark}"), 5),
        number("d", "Rows", &format!("Rows of the grid, 1 to 255{remark}"), 5),
        choice(
            "top",
            "Type of protection",
            &format!("Which lines of the grid get repair packets{remark}"),
            TopSetting::Column,
        ),
    ]
}

pub fn masks_property() -> ParamSpec {
    text(
        "masks",
        "Masks",
        "Any code, in place of the grid, as period:group,group. 4:0+1+2,0+2+3,0+1+3 sends three \
         repair packets for every four media packets, each over the offsets in its group",
        None,
    )
}

pub fn zero_extensions_property() -> ParamSpec {
    text(
        "zero-extensions",
        "Zeroed header extensions",
        "Header extensions that count as zero in the parity because they are stamped later: auto (as \
         libwebrtc, by the URIs in caps or SDP, in the formats that browsers speak), none, or ids \
         such as 2,3. Must be the same at both ends",
        Some("auto"),
    )
}

impl Settings {
    pub fn grid(&self) -> Result<(u8, u8, Top), SettingError> {
        let top = match self.get("top") {
            TopSetting::Column => Top::Column,
            TopSetting::Row => Top::Row,
            TopSetting::TwoD => Top::TwoD,
            TopSetting::Reserved => {
                return Err(
                    self.refuse("top", "top=3 is reserved; use column (0), row (1) or 2d (2)")
                );
            }
        };
        Ok((self.number("l", 1..=255)?, self.number("d", 1..=255)?, top))
    }

    /// The grid, which masks of `reach` packets have to express; `otherwise` is another way out.
    pub fn grid_within(&self, reach: usize, otherwise: &str) -> Result<Code, SettingError> {
        let (l, d, top) = self.grid()?;
        let code = Code::grid(l, d, top);
        let span = code.widest_group();
        if span <= reach {
            return Ok(code);
        }
        let (name, what, most) =
            match top == Top::Row || (top == Top::TwoD && usize::from(l) > reach) {
                true => ("l", "row".into(), reach),
                false => ("d", format!("column with l={l}"), (reach - 1) / usize::from(l) + 1),
            };
        let reason = format!(
            "a {what} spans {span} packets, and the mask reaches {reach}; use {name}={most} or less{otherwise}"
        );
        Err(self.refuse(name, reason))
    }

    pub fn masks(&self, reach: usize) -> Result<Option<Code>, SettingError> {
        let code = self.text("masks").map(|text| Code::from_masks(text, reach));
        code.transpose().map_err(|error| self.refuse("masks", error))
    }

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
}

pub fn describe_zeroed(flow: &mut RepairFlow, zeroed: &ZeroedExtensions) {
    let part = |(id, first): (u8, usize)| {
        if first == 0 { id.to_string() } else { format!("{id}:{first}") }
    };
    if !zeroed.is_empty() {
        flow.set(ZEROED_PARAMETER, zeroed.iter().map(part).collect::<Vec<_>>().join(","));
    }
}

/// The values for the given pairs of property and SDP parameter, and for `zero-extensions`.
pub fn interpret(flow: &RepairFlow, pairs: &[(&'static str, &str)]) -> SignalledValues {
    let pairs = pairs.iter().chain(&[("zero-extensions", ZEROED_PARAMETER)]);
    pairs
        .filter_map(|&(name, parameter)| {
            Some((name, flow.parameter(parameter)?.to_ascii_lowercase()))
        })
        .collect()
}
