#![no_main]

use gstrtpfec::codec::Packet;
use gstrtpfec::codec::rtp::Header;
use gstrtpfec::codec::rtp::red;

libfuzzer_sys::fuzz_target!(|packet: Vec<u8>| {
    let Some(header) = packet.read(Header::parse) else { return };
    let Some(blocks) = packet.read(|bytes| red::parse(bytes, &header)) else { return };
    assert!(blocks.redundant.iter().all(|block| block.data.end <= blocks.primary_start));
    let primary = red::unwrap(packet.clone(), &header, &blocks);
    if let Some(inner) = primary.read(Header::parse).filter(|_| blocks.redundant.is_empty()) {
        let (red_pt, seq) = (header.fixed.pt, header.fixed.seq);
        let wrapping = red::Wrapping { red_pt, seq, blocks: Vec::new() };
        assert_eq!(red::wrap(primary, &inner, &wrapping), packet);
    }
});
