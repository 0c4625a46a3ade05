//! What stays lost: beside `rtpulpfecenc` at the same overhead, and for the two Raptor codes with
//! few spare symbols. docs/choosing.md has the method.

#[path = "../tests/support/mod.rs"]
mod support;

use gstrtpfec::codec::math::solver::Solver;
use gstrtpfec::codec::raptor::{Fountain, Path, PlainBlock};
use support::ulpfec_peer;
use support::{Link, Media, Packet, Rig, Rng};

const PACKETS: usize = 200_000;
const CAPS: &str =
    "application/x-rtp, media=video, clock-rate=90000, payload=96, ssrc=(uint)287454020";

fn main() {
    beside_the_peer();
    spare_symbols();
}

fn beside_the_peer() {
    let media = Media::new(1)
        .with(|m| (m.frame, m.spacing, m.sizes) = (25, 500_000, (40, 40)))
        .take(PACKETS);
    // The overhead, and the packets left missing under each loss. All meet the same losses.
    let run = |encoder: &str, decode: &dyn Fn(&[Packet]) -> Vec<Packet>| {
        let sent = Rig::new(&format!("{encoder} percentage=20")).caps(CAPS).run(&media);
        let left = |burst| PACKETS - decode(&Link::lossy(1, 0.05, burst).carry(&sent)).len();
        (100.0 * (sent.len() - PACKETS) as f64 / PACKETS as f64, [1.0, 3.0].map(left))
    };
    let peer = run("rtpulpfecenc pt=122", &|arrived| ulpfec_peer::decode(arrived, CAPS));
    println!(
        "| Left missing of {PACKETS}, and share of the peer's | Overhead | 5 % random | 5 % in bursts of 3 |\n|---|---|---|---|"
    );
    let print = |name: &str, (overhead, left): (f64, [usize; 2])| {
        let cell = |at: usize| format!("{} ({:.2})", left[at], left[at] as f64 / peer.1[at] as f64);
        println!("| {name} | {overhead:.1} % | {} | {} |", cell(0), cell(1));
    };
    print("rtpulpfecenc, rtpulpfecdec", peer);
    for (pair, properties) in
        [("ulpfec", ""), ("flexfec", ""), ("raptorfec", ""), ("flexfec", " format=draft-03")]
    {
        let decode = |arrived: &[Packet]| Rig::new(&format!("{pair}dec")).run(arrived);
        print(&format!("{pair}{properties}"), run(&format!("{pair}enc{properties}"), &decode));
    }
    let to_peer =
        run("ulpfecenc carriage=shared-sequence", &|arrived| ulpfec_peer::decode(arrived, CAPS));
    print("ulpfecenc carriage=shared-sequence, rtpulpfecdec", to_peer);
}

/// As RFC 6330 section 5.8 has it: K symbols and some spare, with ESIs picked at random.
fn spare_symbols() {
    println!(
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
        println!("| {fountain:?} | {k} | {trials} | {} |", cells.join(" | "));
    }
}
