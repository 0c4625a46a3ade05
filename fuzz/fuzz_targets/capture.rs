#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../src/bin/rtpfec/capture/parse/mod.rs"]
mod parse;

/// The link types that are read.
const LINKS: [u8; 5] = [1, 0, 101, 113, 20];

fn read(file: &[u8]) {
    let Ok(mut reader) = parse::Reader::new(file) else { return };
    let (mut count, mut latest) = (0, 0);
    while let Some(datagram) = reader.next() {
        assert!(
            datagram.number == count && datagram.time >= latest && datagram.bytes.len() < 1 << 16
        );
        (count, latest) = (count + 1, datagram.time);
    }
    assert_eq!(reader.summary().datagrams, count);
}

// Chance would seldom find a whole file, so the input is also put into both kinds.
libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, &[u8])>)| {
    let (link, parts) = input;
    let link = LINKS[usize::from(link) % LINKS.len()];
    let link = u32::from(link) + if link == 20 { 256 } else { 0 };
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut pcap = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, link]);
    let mut pcapng = words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, !0, !0, 28, 1, 20, link, 0, 20]);
    for &(choice, bytes) in &parts {
        read(bytes);
        let (choice, length) = (u32::from(choice), bytes.len() as u32);
        pcap.extend(words(&[choice >> 4, 0, length, length + (choice & 1)]));
        pcap.extend(bytes);
        let block = length / 4 * 4 + 12;
        pcapng.extend(words(&[choice & 15, block]));
        pcapng.extend(&bytes[..block as usize - 12]);
        pcapng.extend(words(&[block]));
    }
    read(&pcap);
    read(&pcapng);
});
