//! `raptorfecenc` and `raptorfecdec`: the six schemes of RFC 6681.

mod settings;
pub mod signalling;

use gst::glib;

use crate::element::{
    DecoderClass, ElementClass, EncoderClass, FecDecoder, FecEncoder, define_element,
};

static ENCODER: ElementClass<FecEncoder> = ElementClass {
    subclass: EncoderClass {
        overlap: false,
        report: settings::report,
        ..EncoderClass::new(signalling::describe)
    },
    default_pt: 124,
    any_datagrams: true,
    properties: settings::encoder_properties,
    configure: settings::encoder,
};

pub static DECODER: ElementClass<FecDecoder> = ElementClass {
    subclass: DecoderClass {
        implied: settings::implied_by_fssi,
        ..DecoderClass::new(
            signalling::interpret,
            "raptorfec, flexfec-raptor, and fec-repair-flow with encoding-id 1 to 6 and an fssi",
        )
    },
    properties: settings::decoder_properties,
    configure: settings::decoder,
    default_pt: ENCODER.default_pt,
    any_datagrams: ENCODER.any_datagrams,
};

define_element!(
    mod encoder: "raptorfecenc", "GstRaptorFecEnc", FecEncoder, ENCODER,
    "Raptor and RaptorQ FEC encoder",
    "Adds Raptor or RaptorQ repair packets (RFC 6681) to RTP or any datagrams: \
     ... ! rtph264pay ! raptorfecenc ! udpsink"
);

define_element!(
    mod decoder: "raptorfecdec", "GstRaptorFecDec", FecDecoder, DECODER,
    "Raptor and RaptorQ FEC decoder",
    "Recovers lost RTP packets or other datagrams from Raptor or RaptorQ (RFC 6681): \
     udpsrc ! raptorfecdec ! rtph264depay ! ..."
);

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    encoder::register(plugin)?;
    decoder::register(plugin)
}
