//! Shorthands for the specs of properties.

use gst::glib::{self, ParamFlags, ParamSpec};
use gst::prelude::*;

/// Any setting may be changed while playing, though a change that cannot work is refused.
pub fn mutable() -> ParamFlags {
    ParamFlags::READWRITE | gst::PARAM_FLAG_MUTABLE_PLAYING
}

/// The blurb gives the range; see [`super::Settings::number`].
pub fn number(name: &str, nick: &str, blurb: &str, default: u32) -> ParamSpec {
    glib::ParamSpecUInt::builder(name)
        .nick(nick)
        .blurb(blurb)
        .default_value(default)
        .flags(mutable())
        .build()
}

pub fn flag(name: &str, nick: &str, blurb: &str, default: bool) -> ParamSpec {
    glib::ParamSpecBoolean::builder(name)
        .nick(nick)
        .blurb(blurb)
        .default_value(default)
        .flags(mutable())
        .build()
}

pub fn text(name: &str, nick: &str, blurb: &str, default: Option<&str>) -> ParamSpec {
    glib::ParamSpecString::builder(name)
        .nick(nick)
        .blurb(blurb)
        .default_value(default)
        .flags(mutable())
        .build()
}

pub fn choice<T>(name: &str, nick: &str, blurb: &str, default: T) -> ParamSpec
where
    T: StaticType + glib::translate::FromGlib<i32> + glib::translate::IntoGlib<GlibType = i32>,
{
    glib::ParamSpecEnum::builder_with_default(name, default)
        .nick(nick)
        .blurb(blurb)
        .flags(mutable())
        .build()
}

/// See [`super::Settings::optional_pt`].
pub fn optional_pt(name: &str, nick: &str, blurb: &str) -> ParamSpec {
    let builder = glib::ParamSpecInt::builder(name).minimum(-1).default_value(-1);
    builder.nick(nick).blurb(blurb).flags(mutable()).build()
}
