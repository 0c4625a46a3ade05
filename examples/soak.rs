//! Sends very many packets through each pair under bursty loss, and fails on a wrong packet or on
//! memory that grows. Usage: `cargo run --release --example soak [MILLIONS]`

#[path = "../tests/support/mod.rs"]
mod support;

use support::media::rtp;
use support::{Loss, Packet, Rig, Rng, process_status};

const FRAME: u64 = 25;

/// Packet `number`. It starts with that, so that what comes out can be checked without a record.
fn packet(number: u64) -> Vec<u8> {
    let mut rng = Rng(number);
    let length = rng.below(300);
    let payload = [&number.to_be_bytes()[..], &rng.bytes(length)].concat();
    rtp(
        7,
        number as u16,
        (number / FRAME * 3000) as u32,
        (96, number % FRAME == FRAME - 1),
        &payload,
    )
}

fn main() {
    let Ok(millions) = std::env::args().nth(1).map_or(Ok(50u64), |text| text.parse()) else {
        eprintln!("Usage: soak [MILLIONS], the packets for each pair; 50 by default");
        std::process::exit(2);
    };
    println!(
        "| Pair | Packets | Recovered | Left missing | Wrong | Memory after a tenth, KiB | At the end |\n|---|---|---|---|---|---|---|"
    );
    for pair in ["rtpfec", "ulpfec", "flexfec", "raptorfec"] {
        let (encoder, decoder) =
            (Rig::new(&format!("{pair}enc percentage=20")), Rig::new(&format!("{pair}dec")));
        let (mut loss, frames) = (Loss::new(1, 0.05, 3.0), millions * 1_000_000 / FRAME);
        let (mut last, mut wrong, mut early) = (None, 0, 0);
        for frame in 0..frames {
            let media = (frame * FRAME..(frame + 1) * FRAME)
                .map(|number| Packet::new(packet(number), Some(number * 500_000)));
            let mut sent = encoder.feed(&media.collect::<Vec<_>>());
            sent.retain(|_| !loss.drops());
            for out in decoder.feed(&sent) {
                let number = out.payload().first_chunk().map(|bytes| u64::from_be_bytes(*bytes));
                wrong += u64::from(number <= last || number.map(packet) != Some(out.bytes));
                last = number;
            }
            decoder.forget_events();
            if frame == frames / 10 {
                early = process_status("RssAnon");
            }
        }
        let (late, [recovered, missing]) = (
            process_status("RssAnon"),
            ["recovered", "unrecovered"].map(|name| decoder.stat(name)),
        );
        println!(
            "| {pair} | {} | {recovered} | {missing} | {wrong} | {early} | {late} |",
            frames * FRAME
        );
        assert!(wrong == 0 && recovered > 0 && late < early + 1024);
    }
}
