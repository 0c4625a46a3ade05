//! Properties in, a codec configuration out.

use gst::glib::{self, ParamSpec};

use crate::codec::Scheme;
use crate::codec::parity::wire::OutOfBand;
use crate::codec::parity::{
    Code, DecoderConfig, EncoderConfig, Format, Numbering, Signalling, Top,
};
use crate::element::settings::parity;
use crate::element::settings::properties::{choice, flag, optional_pt};
use crate::element::{SettingError, Settings, retransmit};

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecFlexFormat")]
enum FormatSetting {
    #[enum_value(name = "RFC 8627", nick = "rfc8627")]
    Rfc8627,
    #[enum_value(name = "Draft 03, which browsers speak", nick = "draft-03")]
    Draft03,
    #[enum_value(name = "Draft 02", nick = "draft-02")]
    Draft02,
    #[enum_value(
        name = "A decoder tells from caps and packets; an encoder writes RFC 8627",
        nick = "auto"
    )]
    Auto,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecFlexSignalling")]
enum SignallingSetting {
    #[enum_value(name = "A mask where it reaches, else offsets", nick = "auto")]
    Auto,
    #[enum_value(name = "Always a mask, as browsers need", nick = "mask")]
    Mask,
    #[enum_value(name = "L and D in each packet", nick = "offsets")]
    Offsets,
    #[enum_value(
        name = "Drafts only: the decoder gets l, d and top from properties or SDP",
        nick = "out-of-band"
    )]
    OutOfBand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecFlexNumbering")]
enum NumberingSetting {
    #[enum_value(name = "As libwebrtc and RFC 8627 have them", nick = "libwebrtc")]
    Libwebrtc,
    #[enum_value(
        name = "As the words of draft 02 have them: each group has one packet more",
        nick = "draft-text"
    )]
    DraftText,
}

fn numbering_property() -> ParamSpec {
    let blurb =
        "What mask bits, M and N mean in the drafts' formats. Must be the same at both ends";
    choice("numbering", "Numbering", blurb, NumberingSetting::Libwebrtc)
}

fn numbering(settings: &Settings, format: Option<Format>) -> Result<Numbering, SettingError> {
    match settings.get("numbering") {
        NumberingSetting::Libwebrtc => Ok(Numbering::Libwebrtc),
        NumberingSetting::DraftText if format == Some(Format::Rfc8627) => Err(settings
            .refuse("numbering", "RFC 8627 has only one; use libwebrtc, or format=draft-02")),
        NumberingSetting::DraftText => Ok(Numbering::DraftText),
    }
}

fn row_pt_property() -> ParamSpec {
    optional_pt(
        "row-pt",
        "Row payload type",
        "Payload type of row packets, for out-of-band signalling with top=2d (-1 = none)",
    )
}

pub fn encoder_properties() -> Vec<ParamSpec> {
    let mut specs = vec![
        choice("format", "Format", "The wire format", FormatSetting::Rfc8627),
        choice(
            "signalling",
            "Signalling",
            "How a repair packet names the packets that it protects",
            SignallingSetting::Auto,
        ),
        flag(
            "multi-ssrc",
            "Several SSRCs",
            "Let one repair packet cover several SSRCs; else each gets its own",
            false,
        ),
        retransmit(),
        row_pt_property(),
        parity::masks_property(),
        numbering_property(),
    ];
    specs.extend(parity::grid_properties(""));
    specs
}

pub fn decoder_properties() -> Vec<ParamSpec> {
    let mut specs = vec![
        choice("format", "Format", "The wire format", FormatSetting::Auto),
        row_pt_property(),
        numbering_property(),
    ];
    specs.extend(parity::grid_properties("; only for out-of-band signalling"));
    specs
}

fn format(settings: &Settings) -> Option<Format> {
    match settings.get("format") {
        FormatSetting::Rfc8627 => Some(Format::Rfc8627),
        FormatSetting::Draft03 => Some(Format::FlexDraft03),
        FormatSetting::Draft02 => Some(Format::FlexDraft02),
        FormatSetting::Auto => None,
    }
}

/// Out of band, only the payload type tells a row from a column.
fn row_pt(settings: &Settings) -> Result<Option<u8>, SettingError> {
    match (settings.grid()?.2, settings.optional_pt("row-pt")?) {
        (Top::TwoD, None) => Err(settings.refuse("row-pt", "out-of-band signalling with top=2d needs a payload type for rows; set one from 0 to 127")),
        (top, pt) => Ok(pt.filter(|_| top == Top::TwoD)),
    }
}

pub fn encoder(settings: &Settings) -> Result<Scheme, SettingError> {
    let format = format(settings).unwrap_or(Format::Rfc8627);
    let multi_ssrc = settings.get("multi-ssrc");
    let signalling = match settings.get("signalling") {
        SignallingSetting::Auto => Signalling::Auto,
        SignallingSetting::Mask => Signalling::Mask,
        SignallingSetting::Offsets => Signalling::Offsets,
        SignallingSetting::OutOfBand => Signalling::OutOfBand,
    };
    let masks = settings.masks(format.reach())?;
    if matches!(signalling, Signalling::Offsets | Signalling::OutOfBand)
        && (masks.is_some() || multi_ssrc)
    {
        return Err(settings.refuse(
            "signalling",
            "masks and multi-ssrc need masks in the packets; use auto or mask",
        ));
    }
    let mut config_row_pt = None;
    if signalling == Signalling::OutOfBand {
        if format == Format::Rfc8627 {
            return Err(settings.refuse(
                "signalling",
                "RFC 8627 has no such mode; use auto, or format=draft-02 or draft-03",
            ));
        }
        settings.refuse_rate("out-of-band signalling has one fixed grid; use signalling=auto")?;
        config_row_pt = row_pt(settings)?;
    }
    let (l, d, top) = settings.grid()?;
    let code = match masks {
        Some(code) => code,
        None if multi_ssrc => settings.grid_within(format.reach(), ", or multi-ssrc=false")?,
        None if signalling == Signalling::Mask => {
            settings.grid_within(format.reach(), ", or signalling=auto")?
        }
        None => Code::grid(l, d, top),
    };
    let flow = settings.flow()?;
    Ok(Scheme::ParityEncoder(EncoderConfig {
        signalling,
        numbering: numbering(settings, Some(format))?,
        flow,
        row_pt: config_row_pt,
        zeroed: settings.zeroed(format == Format::FlexDraft03)?,
        multi_ssrc,
        overlap: settings.get("overlap"),
        pacing: settings.get("pacing"),
        retransmit: settings.get("retransmit"),
        ..EncoderConfig::new(format, code, flow.pt)
    }))
}

pub fn decoder(settings: &Settings) -> Result<Scheme, SettingError> {
    let (format, (l, d, top)) = (format(settings), settings.grid()?);
    let row_pt = settings.optional_pt("row-pt")?;
    let grid = Some(OutOfBand { l, d, top, row_pt });
    Ok(Scheme::ParityDecoder(DecoderConfig {
        format,
        pts: settings.repair_pts(row_pt)?,
        grid,
        numbering: numbering(settings, None)?,
        extensions: settings
            .extension_config(format.is_none_or(|format| format == Format::FlexDraft03))?,
        zeroed_if_draft_03: format.is_none() && settings.zeroing_is_automatic(),
        ..DecoderConfig::new(Format::Rfc8627, 0, settings.get("ordered"))
    }))
}
