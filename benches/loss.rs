//! What stays lost of real encoders' streams, beside GStreamer's own FEC at the same overhead, and how
//! often the two Raptor codes fail. docs/choosing.md has the method.
//!
//! `cargo bench --bench loss -- traces` or `-- spare` prints one table.

#[path = "../tests/support/mod.rs"]
mod support;

use gst::prelude::*;
use gstrtpfec::codec::math::solver::Solver;
use gstrtpfec::codec::raptor::{Fountain, Path, PlainBlock};
use support::rig::MAIN;
use support::table::print_line;
use support::trace::{self, CAPS, Outcome};
use support::{Link, Packet, Rig, Rng, ulpfec_peer};

const PACKETS: usize = 30_000;
const SEEDS: u64 = 5;
/// The share that is lost, and the mean length of a burst.
const LINKS: [(f64, f64); 3] = [(0.05, 1.0), (0.10, 1.0), (0.05, 3.0)];

fn main() {
    let names: Vec<_> = std::env::args().skip(1).filter(|name| name != "--bench").collect();
    for (name, table) in [("traces", traces as fn()), ("spare", spare_symbols)] {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            table();
        }
    }
}

fn traces() {
    print_line!(
        "| Trace | Encoder | Missing: 5 % | 10 % | 5 % in bursts | Wait, ms | Repair packets | Bytes |"
    );
    print_line!("|---|---|---|---|---|---|---|---|");
    for (name, _) in trace::TRACES {
        let media = trace::stream(name, PACKETS);
        let encode = |encoder: &str| Rig::new(encoder).caps(CAPS).run(&media);
        let row = |encoder: &str, sent: &[Packet], judge: &dyn Fn(&[Packet]) -> Outcome| {
            let mean = |(loss, burst)| {
                let runs =
                    (1..=SEEDS).map(|seed| judge(&Link::lossy(seed, loss, burst).carry(sent)));
                let sums = runs
                    .fold((0.0, 0.0), |sums, run| (sums.0 + run.missing as f64, sums.1 + run.wait));
                (sums.0 / SEEDS as f64, sums.1 / SEEDS as f64)
            };
            let ([(a, wait), (b, _), (c, _)], (packets, bytes)) =
                (LINKS.map(mean), trace::overhead(&media, sent));
            print_line!(
                "| {name} | `{encoder}` | {a:.0} | {b:.0} | {c:.0} | {wait:.0} | {packets:.1} % | {bytes:.0} % |"
            );
        };
        let by = |decoder: &Rig, arrived: &[Packet]| {
            trace::judge(&media, arrived, &trace::decode(decoder, &media, arrived))
        };

        for (pair, amount) in
            [("rtpfec", ""), ("flexfec", " percentage=20"), ("ulpfec", " percentage=20")]
        {
            let (encoder, decoder) =
                (format!("{pair}enc{amount}"), format!("{pair}dec ordered=false"));
            row(&encoder, &encode(&encoder), &|arrived| by(&Rig::new(&decoder), arrived));
        }
        let browser = "flexfecenc percentage=20 format=draft-03";
        row(browser, &encode(browser), &|arrived| {
            trace::judge(&media, arrived, &trace::peel(arrived))
        });

        // It renumbers, so its packets are only counted. It repairs when a jitterbuffer gives up.
        let peer = "rtpulpfecenc pt=122 percentage=20";
        row(peer, &encode(peer), &|arrived| {
            let out = ulpfec_peer::decode_with(arrived, CAPS, ulpfec_peer::losses_by_time(arrived));
            Outcome { missing: PACKETS - out.len(), wait: 160.0 }
        });

        let (peer, sent, caps) = raptorq_peer(&media);
        row(&peer, &sent, &|arrived| {
            let decoder = Rig::with_pads("raptorqdec", &["fec_0"]).caps(CAPS);
            decoder.inputs["fec_0"].push_event(
                gst::event::StreamStart::builder("repair").group_id(gst::GroupId::next()).build(),
            );
            decoder.inputs["fec_0"].push_event(gst::event::Caps::new(&caps));
            by(&decoder, arrived)
        });
    }
}

/// `raptorqenc` at its best: blocks that span 180 ms on average, with their repair packets right behind
/// them. Returns its description, what it sends, and the caps of its repair pad.
fn raptorq_peer(media: &[Packet]) -> (String, Vec<Packet>, gst::Caps) {
    let in_reach = media.len() as f64 * 180e6 / media[media.len() - 1].time.unwrap() as f64;
    let repair = (in_reach / 5.0).round() as usize;
    let longest = media.iter().map(|packet| packet.bytes.len()).max().unwrap();
    let shape = format!("raptorqenc protected-packets={} repair-packets={repair}", 5 * repair);
    let sizes =
        format!("symbol-size={} mtu={}", (longest + 3).next_multiple_of(8), longest.max(400));
    let encoder =
        Rig::with_pads(&format!("{shape} {sizes} repair-window=200"), &["fec_0"]).caps(CAPS);
    let mut all = encoder.run(media);
    all.extend(encoder.wait_for_eos());
    let mut repairs = all.into_iter().filter(|packet| packet.pad != MAIN);
    let mut sent = Vec::new();
    for block in media.chunks(5 * repair) {
        let time = block[block.len() - 1].time;
        sent.extend_from_slice(block);
        sent.extend(repairs.by_ref().take(repair).map(|packet| Packet { time, ..packet }));
    }
    (shape, sent, encoder.outputs["fec_0"].current_caps().unwrap())
}

/// As RFC 6330 section 5.8 has it: K symbols and some spare, with ESIs picked at random.
fn spare_symbols() {
    print_line!(
        "\n| Code | K | Trials | Fails with 0 spare | 1 spare | 2 spare |\n|---|---|---|---|---|---|"
    );
    for (fountain, k, trials) in [
        (Fountain::RaptorQ, 10, 5_000_000),
        (Fountain::RaptorQ, 26, 3_000_000),
        (Fountain::RaptorQ, 101, 100_000),
        (Fountain::Raptor, 25, 100_000),
        (Fountain::Raptor, 101, 20_000),
    ] {
        let identity: Vec<u8> = (0..k * k).map(|at| u8::from(at % (k + 1) == 0)).collect();
        // Raptor's rows repeat from ESI 65521 on.
        let esis = Vec::from_iter(k as u32..65_521);
        let mut rows = PlainBlock { fountain, k: k as u32, bytes: &identity, size: k }
            .repair_symbols(&esis, Path::Crate)
            .unwrap();
        rows.extend(identity.chunks(k).map(<[u8]>::to_vec));
        let (mut rng, mut solver, mut failures) = (Rng(k as u64), Solver::default(), [0; 3]);
        for _ in 0..trials {
            solver.reset(k);
            for at in 0..k + 2 {
                let pick = at + rng.below(rows.len() - at);
                rows.swap(at, pick);
                solver.add(|row| row.copy_from_slice(&rows[at]));
                if let Some(spare) = (at + 1).checked_sub(k) {
                    failures[spare] += u32::from(solver.rank() < k);
                }
            }
        }
        let cells =
            failures.map(|count| format!("{:.1e} ({count})", f64::from(count) / f64::from(trials)));
        print_line!("| {fountain:?} | {k} | {trials} | {} |", cells.join(" | "));
    }
}
