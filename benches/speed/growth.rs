//! What ten times as much of something costs, and whether memory stays flat.

use crate::driver::{Job, Workload, measure};
use crate::support::table::print_line;
use crate::support::{self, Loss, Media, Rig};

pub const PAIRS: [&str; 3] = ["flexfec", "ulpfec", "raptorfec"];

pub fn time() {
    let base = Workload { packets: 100_000, ..Workload::VIDEO };
    print_line!(
        "| Time a packet, encoder / decoder | 10x rate | 10x window | 10x grid | 10x SSRCs |\n|---|---|---|---|---|"
    );
    for (pair, shape, larger) in [
        ("flexfec", "top=2d", Some("top=2d l=16 d=16")),
        ("ulpfec", "top=row l=4", Some("top=row l=40")),
        ("raptorfec", "", None),
    ] {
        let jobs = |encoder: &str, both: &str, workload| {
            let elements =
                [format!("{pair}enc {encoder} {both}"), format!("{pair}dec ordered=false {both}")];
            [
                Job::encoder(&elements[0], &[], workload),
                Job::decoder([&elements[0], &elements[1]], &[], workload),
            ]
        };
        let [encoder, decoder] = jobs(shape, "", base);
        let ratio = |[enc, dec]: [Job; 2]| {
            let [a, b, c, d] = measure([&enc, &encoder, &dec, &decoder]);
            format!("{:.2} / {:.2}", a / b, c / d)
        };
        print_line!(
            "| {pair} {shape} | {} | {} | {} | {} |",
            ratio(jobs(shape, "", Workload { spacing: base.spacing / 10, ..base })),
            ratio(jobs(shape, "repair-window=2000", base)),
            larger.map_or("no grid".into(), |larger| ratio(jobs(larger, "", base))),
            ratio(jobs(shape, "", Workload { ssrcs: 10, ..base })),
        );
    }
}

pub fn memory() {
    print_line!(
        "| Resident memory beyond the start, KiB | After 1 million packets | After 10 million | Twice the window, plus 1 MiB |\n|---|---|---|---|"
    );
    for pair in PAIRS {
        assert!(crate::child(&["memory", pair]).status().unwrap().success());
    }
}

/// Encoder and ordered decoder together, at 5 % loss.
pub fn memory_of(pair: &str) {
    let start = || (Rig::new(&format!("{pair}enc")), Rig::new(&format!("{pair}dec")));
    let sender =
        || Media::new(1).with(|m| (m.frame, m.sizes, m.spacing) = (25, (1200, 1200), 500_000));
    let mut loss = Loss::new(1, 0.05, 1.0);
    let mut send = |(encoder, decoder): &(Rig, Rig), media: &mut Media, frames: usize| {
        for _ in 0..frames {
            let mut sent = encoder.feed(&media.take(25));
            sent.retain(|_| !loss.drops());
            decoder.feed(&sent);
            decoder.forget_events();
        }
        support::process_status("RssAnon")
    };
    // What a process pays once, such as the Raptor generator, is not a decoder's.
    let before = send(&start(), &mut sender(), 4);
    let (rigs, mut media) = (start(), sender());
    let [early, late] =
        [40_000, 360_000].map(|frames| send(&rigs, &mut media, frames).saturating_sub(before));
    print_line!("| {pair} | {early} | {late} | {} |", 2 * 400 * 1212 / 1024 + 1024);
}
