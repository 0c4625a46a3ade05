#![no_main]

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    assert!(gstrtpfec::codec::rtp::rtcp::reports(packet).len() <= packet.len() / 24);
});
