//! The values of an element's properties, and what its pads and caps add to them.

pub mod extensions;
pub mod parity;
pub mod properties;
pub mod signalled;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use gst::glib::{self, value::FromValue};
use gst::prelude::*;

use signalled::Signalled;
pub use signalled::SignalledValues;

/// Names the property, its value, and what would work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name}={value} cannot work: {reason}")]
pub struct SettingError {
    name: &'static str,
    value: String,
    reason: String,
}

/// Values are kept as `gst-launch-1.0` writes them, which is also how SDP brings them and how
/// messages show them.
#[derive(Clone)]
pub struct Settings {
    specs: &'static [glib::ParamSpec],
    /// Set by hand. These win over `signalled`.
    own: BTreeMap<&'static str, String>,
    pub signalled: Signalled,
    pub repair_pads: usize,
    /// The encoders upstream of this one.
    pub rank: u8,
    /// The SSRC of a decoder's reports, while it has `rtcp_src`.
    pub reporter: Option<u32>,
    /// Those beyond flow 0.
    pub extra_flows: usize,
}

impl Settings {
    pub fn new(specs: &'static [glib::ParamSpec]) -> Self {
        Self {
            specs,
            own: BTreeMap::new(),
            signalled: Signalled::default(),
            repair_pads: 0,
            rank: 0,
            reporter: None,
            extra_flows: 0,
        }
    }

    fn spec(&self, name: &str) -> Option<&'static glib::ParamSpec> {
        self.specs.iter().find(|spec| spec.name() == name)
    }

    /// An empty text unsets a property.
    pub fn set(&mut self, spec: &glib::ParamSpec, value: &glib::Value) {
        let Some(name) = self.spec(spec.name()).map(|spec| spec.name()) else { return };
        match to_text(value).filter(|text| !text.trim().is_empty()) {
            Some(text) => self.own.insert(name, text),
            None => self.own.remove(name),
        };
    }

    pub fn by_hand(&self, name: &str) -> Option<&str> {
        self.own.get(name).map(String::as_str)
    }

    /// The value if it is not the default: set by hand, or else signalled.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.by_hand(name).or_else(|| self.signalled.get(name))
    }

    pub fn value(&self, spec: &glib::ParamSpec) -> glib::Value {
        let value = self.text(spec.name()).and_then(|text| from_text(spec, text));
        value.unwrap_or_else(|| spec.default_value().clone())
    }

    /// Panics unless the element has a property of this name and type.
    pub fn get<T: for<'a> FromValue<'a> + 'static>(&self, name: &str) -> T {
        let value = self.spec(name).and_then(|spec| self.value(spec).get_owned().ok());
        value.unwrap_or_else(|| panic!("no property {name} of this type"))
    }

    /// Numbers are checked here, and not by their `ParamSpec`, so that a wrong one gets an element
    /// error and not a line on the console and the default.
    pub fn number<T: TryFrom<u32>>(
        &self,
        name: &'static str,
        range: RangeInclusive<u32>,
    ) -> Result<T, SettingError> {
        let number = Some(self.get(name)).filter(|number| range.contains(number));
        let (min, max) = range.into_inner();
        let number = number.and_then(|number| T::try_from(number).ok());
        number.ok_or_else(|| self.refuse(name, format!("use {min} to {max}")))
    }

    /// A payload type that is -1 while there is none.
    pub fn optional_pt(&self, name: &'static str) -> Result<Option<u8>, SettingError> {
        match self.get::<i32>(name) {
            -1 => Ok(None),
            pt if self.get::<u32>("pt") == pt.cast_unsigned() => {
                Err(self.refuse(name, "pt is the same; use another payload type"))
            }
            pt @ 0..=127 => Ok(Some(pt as u8)),
            _ => Err(self.refuse(name, "use 0 to 127")),
        }
    }

    /// Checks that what SDP and caps have said can be read.
    pub fn check_signalled(&self) -> Result<(), SettingError> {
        for spec in self.specs {
            if self.text(spec.name()).is_some_and(|text| from_text(spec, text).is_none()) {
                return Err(self.refuse(
                    spec.name(),
                    "the SDP or caps say so; correct them, or set the property",
                ));
            }
        }
        Ok(())
    }

    /// The value, as a user would write it.
    pub fn show(&self, name: &str) -> String {
        let default = || to_text(self.spec(name)?.default_value());
        let text = self.text(name).map(str::to_owned).or_else(default).unwrap_or_default();
        match text.char_indices().find(|&(at, c)| at > 60 || c.is_control()) {
            Some((at, _)) => format!("{}...", &text[..at]),
            None => text,
        }
    }

    pub fn refuse(&self, name: &'static str, reason: impl ToString) -> SettingError {
        SettingError { name, value: self.show(name), reason: reason.to_string() }
    }
}

/// Every setting with its value and where that came from, for the log.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let writable =
            self.specs.iter().filter(|spec| spec.flags().contains(glib::ParamFlags::WRITABLE));
        let describe = |name: &str| {
            let origin = self.by_hand(name).map(|_| "property").or(self.signalled.origin(name));
            format!("{name}={} ({})", self.show(name), origin.unwrap_or("default"))
        };
        f.write_str(&writable.map(|spec| describe(spec.name())).collect::<Vec<_>>().join(", "))
    }
}

fn to_text(value: &glib::Value) -> Option<String> {
    if let Some((_, choice)) = glib::EnumValue::from_value(value) {
        return Some(choice.nick().to_owned());
    }
    if let Ok(octets) = value.get::<Option<glib::Bytes>>() {
        return octets.map(|octets| octets.iter().map(|octet| format!("{octet:02x}")).collect());
    }
    value.get().unwrap_or_else(|_| value.serialize().ok().map(String::from))
}

fn from_text(spec: &glib::ParamSpec, text: &str) -> Option<glib::Value> {
    match spec.value_type() {
        glib::Type::STRING => Some(text.to_value()),
        // GStreamer would read a leading zero as octal.
        glib::Type::U32 => text.parse::<u32>().ok().map(Into::into),
        other if other == glib::Bytes::static_type() => {
            let octet = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
            Some(
                glib::Bytes::from_owned(
                    (0..text.len()).step_by(2).map(octet).collect::<Option<Vec<_>>>()?,
                )
                .into(),
            )
        }
        other => glib::Value::deserialize(text, other).ok(),
    }
}
