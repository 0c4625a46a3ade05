#![no_main]

mod common;

use arbitrary::{Result, Unstructured};
use gstrtpfec::codec::Scheme;
use gstrtpfec::codec::parity::wire::{Numbering, OutOfBand};
use gstrtpfec::codec::parity::{Carriage, Code, DecoderConfig, EncoderConfig, Format::*, Top};

fn run(input: &mut Unstructured) -> Result<()> {
    let format =
        *input.choose(&[Rfc2733, Ulp00, Rfc5109, Smpte2022, FlexDraft02, FlexDraft03, Rfc8627])?;
    let code = match input.int_in_range(0..=3)? {
        0 if format.has_levels() => Code::from_levels("5:2,9:4,*:8", 24).unwrap(),
        1 if !format.is_broadcast() => Code::from_masks("2:0+1,0+2,0+1+2", 24).unwrap(),
        _ => Code::grid(input.int_in_range(1..=3)?, 2, Top::TwoD),
    };
    let mut encoder = EncoderConfig::new(format, code, 122);
    let mut decoder = DecoderConfig::new(format, 122, input.arbitrary()?);
    encoder.flow.repair_pads = input.int_in_range(0..=1)?;
    if format == Rfc5109 {
        let shared = |red_pt| Carriage::SharedSequence { red_pt };
        encoder.carriage = *input.choose(&[
            Carriage::Separate,
            shared(None),
            shared(Some(118)),
            Carriage::Red { pt: 118 },
        ])?;
    } else if format.reach() > 100 {
        encoder.multi_ssrc = input.arbitrary()?;
        decoder.format = input.arbitrary::<bool>()?.then_some(format);
        if format == FlexDraft02 && input.arbitrary()? {
            (encoder.numbering, decoder.numbering) = (Numbering::DraftText, Numbering::DraftText);
        }
        decoder.grid = Some(OutOfBand { l: 2, d: 2, top: Top::TwoD, row_pt: None });
    }
    (encoder.overlap, encoder.pacing) = input.arbitrary()?;
    decoder.carriage = encoder.carriage;
    decoder.extensions.zeroed.insert(1, 0);
    decoder.extensions.suspects = input.arbitrary::<bool>()?.then(Default::default);
    decoder.delivery.partial = input.arbitrary()?;
    decoder.delivery.shared_sequence = encoder.carriage.shares_sequence();
    decoder.delivery.renumber = decoder.delivery.shared_sequence && decoder.delivery.ordered;
    common::run(Scheme::ParityEncoder(encoder), Scheme::ParityDecoder(decoder), input)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = run(&mut Unstructured::new(input));
});
