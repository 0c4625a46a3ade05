//! `ulpfecenc` and `ulpfecdec`: RFC 5109, the ULP draft, RFC 2733, SMPTE 2022-1 and RFC 6015.

mod settings;
mod signalling;

use gst::glib;

use crate::element::{
    DecoderClass, ElementClass, EncoderClass, FecDecoder, FecEncoder, define_element,
};

static ENCODER: ElementClass<FecEncoder> = ElementClass {
    subclass: EncoderClass::new(signalling::describe),
    default_pt: 122,
    any_datagrams: false,
    properties: settings::encoder_properties,
    configure: settings::encoder,
};

pub static DECODER: ElementClass<FecDecoder> = ElementClass {
    subclass: DecoderClass {
        substitutes: true,
        ..DecoderClass::new(
            signalling::interpret,
            "ulpfec, parityfec, 1d-interleaved-parityfec and x-ulpfec-00",
        )
    },
    properties: settings::decoder_properties,
    configure: settings::decoder,
    default_pt: ENCODER.default_pt,
    any_datagrams: ENCODER.any_datagrams,
};

define_element!(
    mod encoder: "ulpfecenc", "GstUlpFecEnc", FecEncoder, ENCODER,
    "RTP ULP and generic parity FEC encoder",
    "Adds parity packets (RFC 5109, RFC 2733, SMPTE 2022-1, RFC 6015) to RTP, with uneven \
     protection if wanted: \
     ... ! rtph264pay ! ulpfecenc ! udpsink"
);

define_element!(
    mod decoder: "ulpfecdec", "GstUlpFecDec", FecDecoder, DECODER,
    "RTP ULP and generic parity FEC decoder",
    "Recovers lost RTP packets from parity packets (RFC 5109, RFC 2733, SMPTE 2022-1, RFC 6015): \
     udpsrc ! ulpfecdec ! rtph264depay ! ..."
);

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    encoder::register(plugin)?;
    decoder::register(plugin)
}
