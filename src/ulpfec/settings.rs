//! Properties in, a codec configuration out.

use gst::glib::{self, ParamSpec};

use crate::codec::Scheme;
use crate::codec::parity::{Carriage, Code, DecoderConfig, EncoderConfig, Format, Top};
use crate::codec::receive::Delivery;
use crate::element::settings::parity;
use crate::element::settings::properties::{choice, flag, number, optional_pt, text};
use crate::element::{SettingError, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecUlpFormat")]
enum FormatSetting {
    #[enum_value(name = "RFC 5109 (ULPFEC)", nick = "rfc5109")]
    Rfc5109,
    #[enum_value(name = "draft-ietf-avt-ulp-00", nick = "ulp-00")]
    Ulp00,
    #[enum_value(name = "RFC 2733", nick = "rfc2733")]
    Rfc2733,
    #[enum_value(name = "SMPTE 2022-1 (Pro-MPEG)", nick = "smpte2022-1")]
    Smpte2022,
    #[enum_value(name = "RFC 6015: columns only", nick = "rfc6015")]
    Rfc6015,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecUlpCarriage")]
enum CarriageSetting {
    #[enum_value(name = "With sequence numbers of their own", nick = "separate")]
    Separate,
    #[enum_value(
        name = "With numbers from the media's sequence, as browsers and rtpulpfecenc do",
        nick = "shared-sequence"
    )]
    SharedSequence,
    #[enum_value(name = "As a redundant block (RFC 2198) on a later media packet", nick = "red")]
    Red,
    #[enum_value(
        name = "As shared-sequence with red-pt, and with overlap, which browsers can use and rtpulpfecdec cannot",
        nick = "webrtc"
    )]
    Webrtc,
}

fn common_properties() -> Vec<ParamSpec> {
    vec![
        choice("format", "Format", "The wire format", FormatSetting::Rfc5109),
        choice("carriage", "Carriage", "How repair packets travel", CarriageSetting::Separate),
        optional_pt(
            "red-pt",
            "RED payload type",
            "Payload type of RED: needed for carriage=red and webrtc; with shared-sequence, every packet is \
             wrapped as browsers do (-1 = none)",
        ),
    ]
}

pub fn encoder_properties() -> Vec<ParamSpec> {
    let mut specs = common_properties();
    specs.extend(parity::grid_properties(""));
    specs.extend([
        parity::masks_property(),
        text(
            "levels",
            "Levels",
            "Uneven protection, in place of the grid, as bytes:packets for each level. 70:2,90:4 \
             protects the first 70 bytes in groups of 2 and the next 90 in groups of 4; * is all \
             remaining bytes",
            None,
        ),
        flag("send-media", "Send media", "Send the media too; else only repair packets", true),
        number(
            "mtu",
            "MTU",
            "With carriage=red, a block is left out if it would grow a packet past this many bytes",
            1472,
        ),
    ]);
    specs
}

pub fn decoder_properties() -> Vec<ParamSpec> {
    let mut specs = common_properties();
    specs.extend([
        flag("renumber", "Renumber", "With shared-sequence and ordered, close the holes that repair packets leave in the numbers", true),
        flag(
            "partial",
            "Partial",
            "Emit a packet of which only the lower levels came back, cut to their length and flagged CORRUPTED",
            false,
        ),
    ]);
    specs
}

fn format_and_carriage(settings: &Settings) -> Result<(Format, Carriage), SettingError> {
    let format = match settings.get("format") {
        FormatSetting::Rfc5109 => Format::Rfc5109,
        FormatSetting::Ulp00 => Format::Ulp00,
        FormatSetting::Rfc2733 => Format::Rfc2733,
        FormatSetting::Smpte2022 => Format::Smpte2022,
        FormatSetting::Rfc6015 => Format::Rfc6015,
    };
    let refuse = |name, reason: &str| Err(settings.refuse(name, reason));
    let carriage = match (settings.get("carriage"), settings.optional_pt("red-pt")?) {
        (CarriageSetting::Separate, _) => Carriage::Separate,
        (CarriageSetting::SharedSequence, red_pt) | (CarriageSetting::Webrtc, red_pt @ Some(_))
            if format == Format::Rfc5109 =>
        {
            Carriage::SharedSequence { red_pt }
        }
        (CarriageSetting::SharedSequence, _) | (CarriageSetting::Webrtc, Some(_)) => {
            return refuse("carriage", "only format=rfc5109 travels so; use that, or separate");
        }
        (CarriageSetting::Red, _) if format.is_broadcast() => {
            return refuse("carriage", "this format does not travel in RED; use separate");
        }
        (CarriageSetting::Red, Some(pt)) => Carriage::Red { pt },
        (CarriageSetting::Red | CarriageSetting::Webrtc, None) => {
            return refuse(
                "red-pt",
                "this carriage needs RED's payload type; set one from 0 to 127",
            );
        }
    };
    Ok((format, carriage))
}

fn code(settings: &Settings, format: Format) -> Result<Code, SettingError> {
    let ((l, d, top), levels) = (settings.grid()?, settings.text("levels"));
    if levels.is_some() && !format.has_levels() {
        return Err(
            settings.refuse("levels", "this format has no levels; use format=rfc5109 or ulp-00")
        );
    }
    if format.is_broadcast() {
        settings.refuse_rate("receivers of this format count on one fixed matrix; set l and d, for an overhead of 100/d")?;
        if settings.text("masks").is_some() {
            return Err(settings
                .refuse("masks", "this format has no mask; use l, d and top, or format=rfc5109"));
        }
        if format == Format::Rfc6015 && top != Top::Column {
            return Err(settings
                .refuse("top", "RFC 6015 has only columns; use column, or format=smpte2022-1"));
        }
        return Ok(Code::grid(l, d, top));
    }
    match (levels, settings.masks(format.reach())?) {
        (Some(_), Some(_)) => Err(settings.refuse("levels", "masks is set too; unset one of them")),
        (Some(text), None) => Code::from_levels(text, format.reach())
            .map_err(|error| settings.refuse("levels", error)),
        (None, Some(code)) => Ok(code),
        (None, None) => settings.grid_within(format.reach(), ", or format=smpte2022-1"),
    }
}

pub fn encoder(settings: &Settings) -> Result<Scheme, SettingError> {
    let ((format, carriage), flow) = (format_and_carriage(settings)?, settings.flow()?);
    let send_media: bool = settings.get("send-media");
    if !send_media && (carriage != Carriage::Separate || format.is_broadcast()) {
        let reason = "these repair packets need media beside them; use true, or carriage=separate with rfc5109, ulp-00 or rfc2733";
        return Err(settings.refuse("send-media", reason));
    }
    Ok(Scheme::ParityEncoder(EncoderConfig {
        carriage,
        flow,
        zeroed: settings.zeroed(carriage.shares_sequence())?,
        send_media,
        // rtpulpfecdec looks no further back than the last repair packet.
        overlap: settings.get("overlap")
            && settings.get::<CarriageSetting>("carriage") != CarriageSetting::SharedSequence,
        pacing: settings.get("pacing"),
        mtu: settings.number("mtu", 28..=65_535)?,
        ..EncoderConfig::new(format, code(settings, format)?, flow.pt)
    }))
}

pub fn decoder(settings: &Settings) -> Result<Scheme, SettingError> {
    let (format, carriage) = format_and_carriage(settings)?;
    let (ordered, shared_sequence) = (settings.get("ordered"), carriage.shares_sequence());
    Ok(Scheme::ParityDecoder(DecoderConfig {
        pts: settings.repair_pts(None)?,
        carriage,
        media_ssrc: settings.media_ssrc(),
        extensions: settings.extension_config(shared_sequence)?,
        delivery: Delivery {
            ordered,
            shared_sequence,
            renumber: ordered && shared_sequence && settings.get("renumber"),
            partial: settings.get("partial"),
        },
        ..DecoderConfig::new(format, 0, ordered)
    }))
}
