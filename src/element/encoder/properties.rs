//! The properties that every encoder has, and the configuration that they make.

use gst::glib::{self, ParamSpec};
use gst::prelude::*;

use super::EncoderClass;
use crate::codec::send::{FlowConfig, RateConfig};
use crate::element::settings::extensions;
use crate::element::settings::properties::{flag, mutable, number};
use crate::element::{SettingError, Settings};

const AUTO_SSRC: u32 = u32::MAX;
pub const MAX_REPAIR_PADS: u32 = 16;
pub const MAX_OVERHEAD: f64 = 25_500.0;

pub fn all(class: &EncoderClass) -> Vec<ParamSpec> {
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
            "Repair packets per hundred media packets, up to 100, sent with each frame (0 = use the \
             fixed shape; rtpfecenc has none, and sends no repair)",
            class.percentage,
        ),
        flag(
            "overlap",
            "Overlap",
            "With percentage, repair packets also cover earlier frames, as far back as repair-window and \
             the format allow, and mend many more losses",
            class.overlap,
        ),
        extensions::property(),
        flag(
            "pacing",
            "Pacing",
            "Send repair packets between frames, or with no overlap over the rest of the repair window, so that \
             they are not part of a burst. Not for RED, shared sequence numbers or SMPTE 2022-1",
            false,
        ),
        number(
            "percentage-important",
            "Percentage for important packets",
            "The percentage for key frames and non-droppable buffers, where it is higher, up to 100. Set \
             percentage too, or other packets get no repair",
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
            "Repair packets per hundred media packets, lately. Notifies",
        )
        .maximum(MAX_OVERHEAD)
        .read_only()
        .build(),
        percent(
            "overhead-bytes",
            "Overhead in bytes",
            "Repair bytes per hundred media bytes, lately. Notifies; lower the media bitrate by as much",
        )
        .read_only()
        .build(),
    ]
}

/// For the encoders whose format can answer.
pub fn retransmit() -> ParamSpec {
    flag(
        "retransmit",
        "Retransmit",
        "Answer what rtcp_sink or a retransmission event asks for, in the repair flow; keeps a second of media",
        false,
    )
}

impl Settings {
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

    pub fn flow(&self) -> Result<FlowConfig, SettingError> {
        Ok(FlowConfig {
            pt: self.number("pt", 0..=127)?,
            ssrc: Some(self.get("ssrc")).filter(|&ssrc| ssrc != AUTO_SSRC),
            repair_pads: self.repair_pads,
            rank: self.rank,
            media_rate: self.signalled.media_number("clock-rate").unwrap_or(90_000),
        })
    }
}
