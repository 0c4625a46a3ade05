//! Drives the codecs for the targets.

#![allow(dead_code)]

use arbitrary::{Result, Unstructured};
use gstrtpfec::codec::parity::{Code, EncoderConfig, Format};
use gstrtpfec::codec::time::MILLISECOND;
use gstrtpfec::codec::{Arrival, Config, Endpoint, InputPad, Output, RepairPad, Scheme};

fn endpoint(scheme: Scheme) -> Endpoint<Vec<u8>> {
    Endpoint::new(Config::new(scheme, 200 * MILLISECOND))
}

pub fn media(ssrc: u8, seq: u16, length: u8) -> Vec<u8> {
    let [high, low] = seq.to_be_bytes();
    let header = [0x80, 96 | length & 0x80, high, low, 0, 0, 0, low / 4, 0, 0, 0, ssrc];
    let mut packet = header.to_vec();
    if length & 0x40 != 0 {
        packet[0] |= 0x10;
        packet.extend([0xbe, 0xde, 0, 3, 0x21, low, high, 0x17, 0, 0, 0, 0, 0, 0, 0, length & 1]);
    }
    packet.extend((0..length % 64).map(|at| at.wrapping_mul(low)));
    packet
}

/// A code that a text gave can be encoded.
pub fn encode_with(code: Code) {
    assert!(code.widest_group() <= 48);
    let mut encoder =
        endpoint(Scheme::ParityEncoder(EncoderConfig::new(Format::Rfc5109, code, 122)));
    (0..60).for_each(|seq| {
        encoder.handle_packet(media(0, seq, 50), Arrival::new(InputPad::Media(0), None))
    });
    encoder.handle_drain();
    assert_eq!(encoder.stats().media_packets, 60);
}

/// Sends a real stream through a link that the input controls: it can drop, damage, repeat and
/// invent packets, and move numbers and time.
pub fn run(encoder: Scheme, decoder: Scheme, input: &mut Unstructured) -> Result<()> {
    let (mut encoder, mut decoder) = (endpoint(encoder), endpoint(decoder));
    // With a percentage, repair packets overlap. Broadcast formats take none.
    let mut config = encoder.config().clone();
    if !matches!(&config.scheme, Scheme::ParityEncoder(parity) if parity.format.is_broadcast()) {
        config.rate.percentage = *input.choose(&[0, 0, 20, 50, 100])?;
        encoder.handle_config(config);
    }
    let (mut ssrc, mut seq, mut time, mut link) =
        (1, 65_500u16, Some(0), Vec::<(Vec<u8>, InputPad)>::new());

    while !input.is_empty() {
        let at = input.choose_index(link.len().clamp(1, 8))?;
        let mut arriving = Vec::new();
        match input.int_in_range(0..=15)? {
            0..=4 => {
                encoder.handle_packet(
                    media(ssrc, seq, input.arbitrary()?),
                    Arrival::new(InputPad::Media(0), time),
                );
                seq = seq.wrapping_add(1);
            }
            5 => seq = seq.wrapping_add(input.arbitrary()?),
            6 => ssrc = input.arbitrary()?,
            7 => {
                time = input
                    .arbitrary::<Option<u8>>()?
                    .map(|ms| time.unwrap_or(0) + u64::from(ms) * MILLISECOND)
            }
            8 => arriving.push((
                input.arbitrary()?,
                *input.choose(&[InputPad::Media(0), InputPad::Media(1), InputPad::Repair(0)])?,
            )),
            9 if input.ratio(1, 4)? => decoder.handle_flush(),
            9 => decoder.handle_drain(),
            _ if link.is_empty() => {}
            10 => drop(link.remove(at)),
            11 => arriving.push(link[at].clone()),
            12 => {
                let (packet, _) = &mut link[at];
                let place = input.choose_index(packet.len())?;
                packet[place] = input.arbitrary()?;
            }
            13 => link[at].0.truncate(input.int_in_range(1..=80)?),
            _ => arriving.append(&mut link),
        }
        while let Some(output) = encoder.poll_output() {
            match output {
                Output::Media { packet, .. }
                | Output::Repair { packet, pad: RepairPad::None, .. } => {
                    link.push((packet, InputPad::Media(0)))
                }
                Output::Repair { packet, .. } => link.push((packet, InputPad::Repair(0))),
                _ => {}
            }
        }
        arriving
            .into_iter()
            .for_each(|(packet, pad)| decoder.handle_packet(packet, Arrival::new(pad, time)));
        while decoder.poll_output().is_some() {}
    }
    // Once all has expired, it asks for nothing more.
    decoder.handle_timeout(1 << 50);
    assert_eq!(decoder.next_timeout(), None);
    Ok(())
}
