#![no_main]

mod common;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(code) = gstrtpfec::codec::parity::Code::from_masks(text, 48) {
        common::encode_with(code);
    }
});
