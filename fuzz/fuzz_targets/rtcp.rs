//! An encoder that answers, under any RTCP: raw bytes, and well-formed reports that say anything.

#![no_main]

mod common;

use arbitrary::{Result, Unstructured};
use gstrtpfec::codec::raptor::{EncoderConfig, Parameters};
use gstrtpfec::codec::rtp::rtcp::{Block, Report, Terms};
use gstrtpfec::codec::send::{FlowConfig, RateConfig};
use gstrtpfec::codec::time::MILLISECOND;
use gstrtpfec::codec::{Arrival, Config, Endpoint, InputPad, Output, Scheme};

fn report(seq: u16, input: &mut Unstructured) -> Result<Report> {
    let near =
        |input: &mut Unstructured| Ok(seq.wrapping_add_signed(input.arbitrary::<i8>()?.into()));
    let time =
        |input: &mut Unstructured| Ok(u64::from(input.arbitrary::<u16>()?) * MILLISECOND / 10);
    let reporter = input.int_in_range(1..=2)?;
    let (highest, settled, held) = (near(input)?.into(), near(input)?, Some(time(input)?));
    let block = Block {
        reporter,
        source: 1,
        fraction_lost: 0,
        lost: input.arbitrary()?,
        highest,
        held,
        settled,
    };
    let terms = Terms {
        reporter,
        window: time(input)?,
        interval: time(input)?,
        patience: time(input)?,
        idle: input.arbitrary()?,
    };
    let wanted = (0..input.arbitrary::<u8>()?).map(|_| near(input)).collect::<Result<_>>()?;
    Ok(Report { blocks: vec![block], requests: vec![(1, wanted)], terms: Some(terms) })
}

fn run(input: &mut Unstructured) -> Result<()> {
    let scheme = Scheme::RaptorEncoder(EncoderConfig {
        parameters: Parameters { symbol_size: 0, ..Parameters::new(6) },
        protected_packets: 1,
        repair_packets: 0,
        flow: FlowConfig::new(125),
        zeroed: Default::default(),
        overlap: true,
        pacing: false,
        checked: true,
        retransmit: true,
    });
    // With nothing sent ahead, all repair is answers.
    let rate =
        RateConfig { adaptive: true, max: *input.choose(&[0, 50])?, ..RateConfig::default() };
    let mut encoder = Endpoint::new(Config { rate, ..Config::new(scheme, 200 * MILLISECOND) });
    let (mut seq, mut now) = (65_500u16, 0);
    while !input.is_empty() {
        match input.int_in_range(0..=7)? {
            0 => encoder.handle_rtcp(input.arbitrary()?, Some(now)),
            1 | 2 => encoder.handle_rtcp(&report(seq, input)?.write(true).unwrap(), Some(now)),
            3 => {
                now += u64::from(input.arbitrary::<u8>()?) * MILLISECOND;
                encoder.handle_timeout(now);
            }
            _ => {
                let arrival =
                    Arrival { clock: Some(now), ..Arrival::new(InputPad::Media(0), Some(now)) };
                encoder.handle_packet(common::media(1, seq, input.arbitrary()?), arrival);
                seq = seq.wrapping_add(1);
            }
        }
        std::iter::from_fn(|| encoder.poll_output()).for_each(drop::<Output<Vec<u8>>>);
    }
    let stats = encoder.stats();
    assert!(rate.max > 0 || stats.repair_bytes <= stats.media_bytes);
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = Report::read(bytes);
    _ = run(&mut Unstructured::new(bytes));
});
