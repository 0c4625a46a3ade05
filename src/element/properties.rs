//! The properties that every encoder or decoder has, and the configuration that they make.

use gst::glib::{self, ParamFlags, ParamSpec};
use gst::prelude::*;

use super::{Kind, SettingError, Settings};
use crate::codec::Config;
use crate::codec::send::{FlowConfig, RateConfig};
use crate::codec::time::{MILLISECOND, Nanos};

const AUTO_SSRC: u32 = u32::MAX;
pub const MAX_REPAIR_PADS: u32 = 16;

/// Every setting can change while playing.
fn mutable() -> ParamFlags {
    ParamFlags::READWRITE | gst::PARAM_FLAG_MUTABLE_PLAYING
}

/// The blurb gives the range; see [`Settings::number`].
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

/// See [`Settings::optional_pt`].
pub fn optional_pt(name: &str, nick: &str, blurb: &str) -> ParamSpec {
    let builder = glib::ParamSpecInt::builder(name).minimum(-1).default_value(-1);
    builder.nick(nick).blurb(blurb).flags(mutable()).build()
}

pub fn all(kind: &Kind) -> Vec<ParamSpec> {
    let mut specs = vec![
        number("pt", "Payload type", "Payload type of repair packets, 0 to 127; not one that the media uses", kind.default_pt.into()),
        number(
            "repair-window",
            "Repair window",
            "Milliseconds from a block's first packet to its last repair packet: the encoder closes \
             blocks in time, and the decoder waits that long. Use the same value at both ends",
            200,
        ),
        glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
            .nick("Statistics")
            .blurb(match kind.is_encoder() {
                true => "Counters: media-packets, media-bytes, repair-packets, repair-bytes, unprotected, evicted",
                false => "Counters: media-packets, repair-packets, recovered, unrecovered, duplicates, discarded, late, evicted",
            })
            .read_only()
            .build(),
        number(
            "stats-interval",
            "Statistics interval",
            "Post stats as an element message this often, in milliseconds, and at EOS (0 = never)",
            0,
        ),
    ];
    specs.extend(if kind.is_encoder() { encoder() } else { decoder() });
    specs.extend((kind.properties)());
    specs
}

fn encoder() -> Vec<ParamSpec> {
    let percent = |name, nick, blurb| {
        glib::ParamSpecDouble::builder(name).nick(nick).blurb(blurb).minimum(0.0)
    };
    vec![
        glib::ParamSpecString::builder("sdp")
            .nick("SDP")
            .blurb("The SDP lines for the repair flow; they configure a decoder")
            .read_only()
            .build(),
        number("ssrc", "SSRC", "SSRC of repair packets (4294967295 = what the format prescribes)", AUTO_SSRC),
        number(
            "repair-pads",
            "Repair pads",
            "Create this many fec_%u pads at once, up to 16, for rtpbin. With no such pad, repair \
             packets leave on src among the media",
            0,
        ),
        number(
            "percentage",
            "Percentage",
            "Repair packets per hundred media packets, up to 100; the encoder then shapes the blocks \
             itself, ending them with frames (0 = use the fixed shape)",
            0,
        ),
        number(
            "percentage-important",
            "Percentage for important packets",
            "The percentage for key frames and non-droppable buffers, where it is higher, up to 100",
            0,
        ),
        flag(
            "adaptive",
            "Adaptive",
            "Follow the loss that rtcp_sink or packet-loss reports, starting from percentage",
            false,
        ),
        number("min-percentage", "Minimum percentage", "The least protection when adaptive, up to 100", 3),
        number("max-percentage", "Maximum percentage", "The most protection when adaptive, up to 100", 50),
        percent("packet-loss", "Packet loss", "The loss before repair, in percent, as the application knows it")
            .maximum(100.0)
            .flags(mutable())
            .build(),
        percent(
            "overhead",
            "Overhead",
            "Repair packets per hundred media packets now. Notifies; lower the media bitrate by as much",
        )
        .maximum(25_500.0)
        .read_only()
        .build(),
    ]
}

fn decoder() -> Vec<ParamSpec> {
    vec![
        text(
            "sdp",
            "SDP",
            "An SDP text, whole or only the repair flow's lines, to take the settings from; \
             a property set by hand wins",
            None,
        ),
        flag(
            "ordered",
            "Ordered",
            "Emit packets in sequence order, waiting behind a gap for at most repair-window, so that \
             a depayloader can follow. Turn it off ahead of an rtpjitterbuffer",
            true,
        ),
    ]
}

impl Settings {
    pub(super) fn config(&self, kind: &Kind) -> Result<Config, SettingError> {
        if kind.is_encoder() {
            self.number::<u32>("repair-pads", 0..=MAX_REPAIR_PADS)?;
        }
        Ok(Config {
            scheme: (kind.configure)(self)?,
            window: self.number::<Nanos>("repair-window", 1..=3_600_000)? * MILLISECOND,
            rate: if kind.is_encoder() { self.rate()? } else { RateConfig::default() },
        })
    }

    /// Of an encoder.
    pub fn rate(&self) -> Result<RateConfig, SettingError> {
        let percentage = |name| self.number(name, 0..=100);
        Ok(RateConfig {
            percentage: percentage("percentage")?,
            important: percentage("percentage-important")?,
            adaptive: self.get("adaptive"),
            min: percentage("min-percentage")?,
            max: percentage("max-percentage")?,
            packet_loss: self.text("packet-loss").map(|_| self.get("packet-loss")),
        })
    }

    /// Refuses whichever property has turned the rate controller on, if one has.
    pub fn refuse_rate(&self, reason: &str) -> Result<(), SettingError> {
        let rate = self.rate()?;
        let name = match rate {
            _ if !rate.is_on() => return Ok(()),
            RateConfig { adaptive: true, .. } => "adaptive",
            RateConfig { percentage: 0, .. } => "percentage-important",
            _ => "percentage",
        };
        Err(self.refuse(name, reason))
    }

    /// Of an encoder.
    pub fn flow(&self) -> Result<FlowConfig, SettingError> {
        Ok(FlowConfig {
            pt: self.number("pt", 0..=127)?,
            ssrc: Some(self.get("ssrc")).filter(|&ssrc| ssrc != AUTO_SSRC),
            repair_pads: self.repair_pads,
        })
    }

    /// Checks that the caps do not give the media a payload type that is needed for repair.
    pub(super) fn check_payload_types(&self) -> Result<(), SettingError> {
        let Some(media) = self.media_pt() else { return Ok(()) };
        let taken = |name: &&str| self.show(name) == media.to_string();
        match ["pt", "row-pt"].into_iter().find(taken) {
            Some(name) => {
                Err(self.refuse(name, "the media uses this payload type; use one that it does not"))
            }
            None => Ok(()),
        }
    }
}
