//! Media alone, with any numbers, timestamps and times: whatever a decoder takes for a restart, a stray
//! or a duplicate, it invents no packet and its counters add up.

#![no_main]

use arbitrary::{Result, Unstructured};
use gstrtpfec::codec::parity::{DecoderConfig, Format};
use gstrtpfec::codec::time::MILLISECOND;
use gstrtpfec::codec::{Arrival, Config, Endpoint, InputPad, Output, Scheme};

fn run(input: &mut Unstructured) -> Result<()> {
    let config = DecoderConfig::new(Format::Rfc8627, 123, input.arbitrary()?);
    let mut decoder = Endpoint::new(Config::new(Scheme::ParityDecoder(config), 20 * MILLISECOND));
    let (mut paths, mut time, mut sent) = ([(0u16, 0u32, 0u8); 3], 0, Vec::new());
    while !input.is_empty() {
        let (seq, timestamp, content) = &mut paths[input.choose_index(3)?];
        match input.int_in_range(0..=7)? {
            0 => *seq = seq.wrapping_add_signed(input.arbitrary::<i8>()?.into()),
            1 => *seq = input.arbitrary()?,
            2 => *timestamp = u32::from(input.arbitrary::<u8>()?) << 16,
            3 => *content = input.arbitrary()?,
            4 => time += u64::from(input.arbitrary::<u8>()?) * MILLISECOND,
            run => {
                for _ in 0..[1, 3, 40][run - 5] {
                    (*seq, *timestamp, time) =
                        (seq.wrapping_add(1), *timestamp + 90, time + MILLISECOND);
                    let packet = [
                        &[0x80, 96][..],
                        &seq.to_be_bytes(),
                        &timestamp.to_be_bytes(),
                        &[*content; 9],
                    ];
                    let mut packet = packet.concat();
                    packet[8..12].fill(1);
                    decoder.handle_packet(
                        packet.clone(),
                        Arrival::new(InputPad::Media(0), Some(time)),
                    );
                    sent.push(packet);
                }
            }
        }
    }
    decoder.handle_drain();
    sent.sort_unstable();
    let mut out = 0;
    while let Some(output) = decoder.poll_output() {
        if let Output::Media { packet, .. } = output {
            assert!(sent.binary_search(&packet).is_ok());
            out += 1;
        }
    }
    let stats = decoder.stats();
    assert_eq!(stats.media_packets - stats.duplicates - stats.late, out);
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = run(&mut Unstructured::new(input));
});
