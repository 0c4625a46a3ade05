//! `flexfecenc` and `flexfecdec`: RFC 8627 and its drafts 02 and 03.

mod settings;
mod signalling;

use gst::glib;

use crate::element::{
    DecoderClass, ElementClass, EncoderClass, FecDecoder, FecEncoder, define_element,
};

static ENCODER: ElementClass<FecEncoder> = ElementClass {
    subclass: EncoderClass::new(signalling::describe),
    default_pt: 123,
    any_datagrams: false,
    properties: settings::encoder_properties,
    configure: settings::encoder,
};

pub static DECODER: ElementClass<FecDecoder> = ElementClass {
    subclass: DecoderClass::new(signalling::interpret, "flexfec and flexfec-03"),
    properties: settings::decoder_properties,
    configure: settings::decoder,
    default_pt: ENCODER.default_pt,
    any_datagrams: ENCODER.any_datagrams,
};

define_element!(
    mod encoder: "flexfecenc", "GstFlexFecEnc", FecEncoder, ENCODER,
    "RTP FlexFEC encoder",
    "Adds FlexFEC repair packets (RFC 8627, drafts 02 and 03) to RTP, for flexfecdec or a browser: \
     ... ! rtph264pay ! flexfecenc ! udpsink"
);

define_element!(
    mod decoder: "flexfecdec", "GstFlexFecDec", FecDecoder, DECODER,
    "RTP FlexFEC decoder",
    "Recovers lost RTP packets from FlexFEC (RFC 8627, drafts 02 and 03): \
     udpsrc ! flexfecdec ! rtph264depay ! ..."
);

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    encoder::register(plugin)?;
    decoder::register(plugin)
}
