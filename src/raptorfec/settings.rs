//! Properties in, a codec configuration out.

use gst::glib::{self, ParamSpec};
use gst::prelude::*;

use crate::codec::raptor::{DecoderConfig, EncoderConfig, Parameters, PayloadId};
use crate::codec::{Scheme, limits};
use crate::element::settings::properties::{choice, flag, mutable, number};
use crate::element::{SettingError, Settings, SignalledValues};

/// RFC 6681's own example gives scheme 6 this MSBL, though it is not on the list.
const EXAMPLE_KMAX: u32 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecRaptorPayloadId")]
enum PayloadIdSetting {
    #[enum_value(name = "Format A: 16-bit ESI", nick = "a")]
    A,
    #[enum_value(name = "Format B: 24-bit ESI; RaptorQ only", nick = "b")]
    B,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecRaptorCompat")]
enum Compat {
    #[enum_value(name = "Follow RFC 6681", nick = "none")]
    None,
    #[enum_value(
        name = "Follow raptorqenc and raptorqdec: format B, no padding to kmax, ESIs from the block's size",
        nick = "gst-raptorq"
    )]
    GstRaptorq,
}

fn common_properties() -> Vec<ParamSpec> {
    vec![
        number(
            "scheme",
            "Scheme",
            "RFC 6681 scheme. Odd ones use Raptor and even ones RaptorQ. 5 and 6 protect RTP and leave \
             it untouched; 1 to 4 protect any datagrams and append 4 bytes; 3 to 6 pad blocks to kmax",
            6,
        ),
        number(
            "symbol-size",
            "Symbol size",
            "T in bytes; a packet takes its length plus 3, in whole symbols. 0 makes each packet one \
             symbol as long as the block's longest, which only these elements understand",
            1408,
        ),
        number(
            "kmax",
            "Maximum block length",
            "The most symbols in a block, MSBL (0 = 1002 for RaptorQ, 1281 for Raptor)",
            0,
        ),
        choice(
            "payload-id",
            "Payload ID format",
            "The format of the FEC payload IDs",
            PayloadIdSetting::A,
        ),
        flag(
            "repair-rtp",
            "Repair over RTP",
            "Repair packets are RTP (RFC 6682); else bare UDP/FEC, which needs a fec_%u pad",
            true,
        ),
        choice("compat", "Compatibility", "Whose numbering to follow", Compat::None),
        number(
            "flow-id",
            "Flow id",
            "The source flow's id in schemes 5 and 6, 0 to 255, as in a=fec-source-flow",
            0,
        ),
    ]
}

fn fssi_property(what: &str, flags: glib::ParamFlags) -> ParamSpec {
    let blurb =
        format!("symbol-size, kmax and payload-id as the octets of RFC 6681's figure 1, {what}");
    glib::ParamSpecBoxed::builder::<glib::Bytes>("fssi")
        .nick("FSSI")
        .blurb(&blurb)
        .flags(flags)
        .build()
}

pub fn decoder_properties() -> Vec<ParamSpec> {
    let mut specs = common_properties();
    specs.push(fssi_property("to take them from", mutable()));
    specs
}

pub fn report(scheme: &Scheme, name: &str) -> Option<glib::Value> {
    match (scheme, name) {
        (Scheme::RaptorEncoder(config), "fssi") => {
            Some(glib::Bytes::from_owned(config.parameters.fssi()).into())
        }
        _ => None,
    }
}

pub fn implied_by_fssi(settings: &Settings) -> Result<SignalledValues, SettingError> {
    let Some(octets) = settings.get::<Option<glib::Bytes>>("fssi") else {
        return Ok(SignalledValues::new());
    };
    let (size, kmax, payload_id) = Parameters::read_fssi(&octets).ok_or_else(|| {
        settings.refuse("fssi", "it has 4 or 5 octets: T, MSBL, and P if that is 1")
    })?;
    let payload_id = if payload_id == PayloadId::A { "a" } else { "b" };
    Ok([
        ("symbol-size", size.to_string()),
        ("kmax", kmax.to_string()),
        ("payload-id", payload_id.into()),
    ]
    .into())
}

pub fn encoder_properties() -> Vec<ParamSpec> {
    let mut specs = common_properties();
    specs.extend([
        fssi_property("for a decoder", glib::ParamFlags::READABLE),
        number(
            "protected-packets",
            "Protected packets",
            "Media packets in a block, up to kmax",
            25,
        ),
        number(
            "repair-packets",
            "Repair packets",
            "Repair packets for a block; an unfinished one gets its share, rounded up",
            5,
        ),
    ]);
    specs
}

fn parameters(settings: &Settings) -> Result<Parameters, SettingError> {
    let compat = settings.get::<Compat>("compat") == Compat::GstRaptorq;
    let long_ids = compat || settings.get::<PayloadIdSetting>("payload-id") == PayloadIdSetting::B;
    let mut parameters = Parameters {
        symbol_size: settings.number("symbol-size", 0..=65_488)?,
        payload_id: if long_ids { PayloadId::B } else { PayloadId::A },
        repair_rtp: settings.get("repair-rtp"),
        flow_id: settings.number("flow-id", 0..=255)?,
        unpadded: compat,
        ..Parameters::new(settings.number("scheme", 1..=6)?)
    };
    let (scheme, size) = (parameters.scheme, parameters.symbol_size);
    if compat && (scheme != 6 || !parameters.repair_rtp) {
        return Err(settings.refuse(
            "compat",
            "raptorqenc and raptorqdec speak only scheme 6 over RTP; use that, or none",
        ));
    }
    if compat && (size == 0 || !size.is_multiple_of(8)) {
        let nearest = ((size + 4) / 8 * 8).max(8);
        return Err(settings.refuse(
            "symbol-size",
            format!("compat=gst-raptorq needs a multiple of 8; the nearest is {nearest}"),
        ));
    }
    if long_ids && scheme % 2 == 1 {
        let reason = format!(
            "RFC 6681 allows only format A with scheme {scheme}; use a, or scheme={}",
            scheme + 1
        );
        return Err(settings.refuse("payload-id", reason));
    }

    match settings.get("kmax") {
        // Their blocks have whatever size the encoder was given.
        0 if compat => parameters.kmax = parameters.fountain().max_k(),
        0 => {}
        kmax if kmax == parameters.nearest_kmax(kmax)
            || (kmax == EXAMPLE_KMAX && scheme % 2 == 0) =>
        {
            parameters.kmax = kmax;
        }
        kmax => {
            let nearest = parameters.nearest_kmax(kmax);
            return Err(settings.refuse("kmax", format!("RFC 6681 does not allow it with scheme {scheme}; the nearest allowed is {nearest}")));
        }
    }
    if !parameters.holds(1, size) {
        let most = limits::BLOCK_BYTES / parameters.kmax as usize;
        return Err(settings.refuse(
            "symbol-size",
            format!(
                "a block padded to kmax would pass 128 MiB; use {most} or less, or a smaller kmax"
            ),
        ));
    }
    if parameters.is_sequenced() && settings.extra_flows > 0 {
        return Err(settings.refuse(
            "scheme",
            "it protects one RTP flow, but there are sink_%u pads; use scheme 1 to 4",
        ));
    }
    Ok(parameters)
}

pub fn encoder(settings: &Settings) -> Result<Scheme, SettingError> {
    let parameters = parameters(settings)?;
    if !parameters.repair_rtp && settings.repair_pads == 0 {
        return Err(settings.refuse(
            "repair-rtp",
            "bare repair packets cannot be told from media; link a fec_%u pad, or use true",
        ));
    }
    let protected_packets =
        settings.number("protected-packets", 1..=parameters.kmax).map_err(|_| {
            settings.refuse(
                "protected-packets",
                format!("use 1 to {}, or raise kmax at both ends", parameters.kmax),
            )
        })?;
    Ok(Scheme::RaptorEncoder(EncoderConfig {
        parameters,
        protected_packets,
        repair_packets: settings.number("repair-packets", 0..=65_535)?,
        flow: settings.flow()?,
        zeroed: settings.zeroed(false)?,
        overlap: settings.get("overlap"),
        pacing: settings.get("pacing"),
        checked: false,
        retransmit: false,
    }))
}

pub fn decoder(settings: &Settings) -> Result<Scheme, SettingError> {
    Ok(Scheme::RaptorDecoder(DecoderConfig {
        parameters: parameters(settings)?,
        pts: settings.repair_pts(None)?,
        ordered: settings.get("ordered"),
        extensions: settings.extension_config(false)?,
    }))
}
