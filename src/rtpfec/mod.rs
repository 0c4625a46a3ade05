//! `rtpfecenc` and `rtpfecdec`: the strongest protection with nothing set, for when both ends are
//! this plugin. On the wire it is RaptorQ scheme 6 with overlapping blocks and one symbol a packet.

use gst::glib;

use crate::codec::Scheme;
use crate::codec::raptor::{DecoderConfig, EncoderConfig, Parameters};
use crate::element::{
    DecoderClass, ElementClass, EncoderClass, FecDecoder, FecEncoder, SettingError, Settings,
    SignalledValues, define_element, retransmit,
};
use crate::raptorfec::signalling;
use crate::sdp::RepairFlow;

static ENCODER: ElementClass<FecEncoder> = ElementClass {
    subclass: EncoderClass { percentage: 20, ..EncoderClass::new(signalling::describe) },
    default_pt: 125,
    any_datagrams: false,
    properties: || vec![retransmit()],
    configure: encoder,
};

pub static DECODER: ElementClass<FecDecoder> = ElementClass {
    subclass: DecoderClass::new(interpret, "raptorfec as rtpfecenc describes it"),
    default_pt: ENCODER.default_pt,
    any_datagrams: false,
    properties: Vec::new,
    configure: decoder,
};

define_element!(
    mod encoder: "rtpfecenc", "GstRtpFecEnc", FecEncoder, ENCODER,
    "RTP FEC encoder",
    "Adds repair packets to RTP audio or video, from which rtpfecdec rebuilds lost packets: \
     ... ! rtph264pay ! rtpfecenc ! udpsink"
);

define_element!(
    mod decoder: "rtpfecdec", "GstRtpFecDec", FecDecoder, DECODER,
    "RTP FEC decoder",
    "Rebuilds lost RTP packets from the repair packets of rtpfecenc: \
     udpsrc ! rtpfecdec ! rtph264depay ! ..."
);

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    encoder::register(plugin)?;
    decoder::register(plugin)
}

fn parameters() -> Parameters {
    Parameters { symbol_size: 0, ..Parameters::new(6) }
}

fn encoder(settings: &Settings) -> Result<Scheme, SettingError> {
    Ok(Scheme::RaptorEncoder(EncoderConfig {
        parameters: parameters(),
        // There is no fixed shape, so `percentage=0` turns the repair off.
        protected_packets: 1,
        repair_packets: 0,
        flow: settings.flow()?,
        zeroed: settings.zeroed(false)?,
        overlap: settings.get("overlap"),
        pacing: settings.get("pacing"),
        checked: true,
        retransmit: settings.get("retransmit"),
    }))
}

fn decoder(settings: &Settings) -> Result<Scheme, SettingError> {
    Ok(Scheme::RaptorDecoder(DecoderConfig {
        parameters: parameters(),
        pts: settings.repair_pts(None)?,
        ordered: settings.get("ordered"),
        extensions: settings.extension_config(false)?,
    }))
}

/// Takes a Raptor flow only if it has exactly our parameters, which then need no property.
fn interpret(flow: &RepairFlow) -> Option<SignalledValues> {
    let mut values = signalling::interpret(flow)?;
    let kmax = parameters().kmax.to_string();
    let mut is = |name, ours: &str| values.remove(name).map(|value| value == ours);
    let named = [is("scheme", "6"), is("symbol-size", "0"), is("repair-rtp", "true")];
    let optional = [is("kmax", &kmax), is("payload-id", "a"), is("compat", "none")];
    (named == [Some(true); 3] && !optional.contains(&Some(false))).then_some(values)
}
