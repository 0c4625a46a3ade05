#![no_main]

mod common;

use arbitrary::{Result, Unstructured};
use gstrtpfec::codec::Scheme;
use gstrtpfec::codec::raptor::{DecoderConfig, EncoderConfig, Parameters, PayloadId};
use gstrtpfec::codec::rtp::extensions::ExtensionConfig;
use gstrtpfec::codec::send::FlowConfig;

fn run(input: &mut Unstructured) -> Result<()> {
    let scheme = input.int_in_range(1..=6)?;
    let sizes = [0, 2, 32, 80];
    let parameters = Parameters {
        symbol_size: *input.choose(&sizes)?,
        kmax: 101,
        payload_id: if scheme % 2 == 0 && input.arbitrary()? { PayloadId::B } else { PayloadId::A },
        repair_rtp: input.arbitrary()?,
        ..Parameters::new(scheme)
    };
    let flow = FlowConfig { repair_pads: input.int_in_range(0..=1)?, ..FlowConfig::new(124) };
    let encoder = EncoderConfig {
        parameters,
        protected_packets: 4,
        repair_packets: 2,
        flow,
        zeroed: Default::default(),
        overlap: input.arbitrary()?,
        pacing: input.arbitrary()?,
        checked: false,
        retransmit: false,
    };
    let extensions = ExtensionConfig { suspects: Some(Default::default()), ..Default::default() };
    let mut decoder = DecoderConfig {
        parameters,
        pts: [124].into_iter().collect(),
        ordered: input.arbitrary()?,
        extensions,
    };
    decoder.parameters.flow_id = input.ratio(1, 8)?.into();
    if input.ratio(1, 8)? {
        decoder.parameters.symbol_size = *input.choose(&sizes)?;
    }
    common::run(Scheme::RaptorEncoder(encoder), Scheme::RaptorDecoder(decoder), input)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = run(&mut Unstructured::new(input));
});
