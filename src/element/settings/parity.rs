//! The properties that `ulpfec` and `flexfec` share: the grid and masks.

use gst::glib::{self, ParamSpec};

use super::properties::{choice, number, text};
use super::{SettingError, Settings, SignalledValues};
use crate::codec::parity::{Code, Top};
use crate::sdp::RepairFlow;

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
}

/// The values for the given pairs of property and SDP parameter, and for `zero-extensions`.
pub fn interpret(flow: &RepairFlow, pairs: &[(&'static str, &str)]) -> SignalledValues {
    let pairs = pairs.iter().chain(&[("zero-extensions", super::extensions::PARAMETER)]);
    pairs
        .filter_map(|&(name, parameter)| {
            Some((name, flow.parameter(parameter)?.to_ascii_lowercase()))
        })
        .collect()
}
