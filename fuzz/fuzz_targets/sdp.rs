#![no_main]

use gstrtpfec::sdp::flows;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let found = flows(text);
    for flow in found.iter().flatten() {
        let _ = (flow.window_micros(), flow.to_string());
    }
    assert_eq!(flows(&text.replace('\n', "\r\n")).ok(), found.ok());
});
