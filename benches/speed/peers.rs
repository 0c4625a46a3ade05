//! The tables that have a peer in them.

use gstrtpfec::codec::math::kernel::{self, Kernel};

use crate::driver::{Job, Shape, Workload, measure};
use crate::support::table::print_line;
use crate::support::ulpfec_peer;

struct Side {
    elements: [String; 2],
    pads: &'static [&'static str],
}

impl Side {
    fn new(encoder: &str, decoder: &str, pads: &'static [&'static str]) -> Self {
        Self { elements: [encoder.into(), decoder.into()], pads }
    }

    fn encoder(&self, workload: Workload) -> Job {
        Job::encoder(&self.elements[0], self.pads, workload)
    }

    fn decoder(&self, workload: Workload) -> Job {
        Job::decoder([&self.elements[0], &self.elements[1]], self.pads, workload)
    }
}

struct Match {
    name: String,
    ours: Side,
    peer: Side,
}

fn raptor(media: usize, repair: usize, size: usize) -> Match {
    let block = format!("protected-packets={media} repair-packets={repair}");
    let (symbol, window) =
        (format!("symbol-size={}", (size + 3).next_multiple_of(8)), 200.max(media * 6 / 10));
    let both = format!("{symbol} repair-window={window}");
    Match {
        name: format!("raptorfec {media}+{repair} / raptorq"),
        ours: Side::new(
            &format!("raptorfecenc {block} {both}"),
            &format!("raptorfecdec ordered=false {both}"),
            &["fec_0"],
        ),
        peer: Side::new(&format!("raptorqenc {block} {both} mtu={size}"), "raptorqdec", &["fec_0"]),
    }
}

fn matches(size: usize) -> [Match; 5] {
    let grid = &["fec_0", "fec_1"];
    [
        Match {
            name: "flexfec 5x5 2d / rtpst2022-1".into(),
            ours: Side::new("flexfecenc top=2d", "flexfecdec ordered=false", grid),
            peer: Side::new("rtpst2022-1-fecenc rows=5 columns=5", "rtpst2022-1-fecdec", grid),
        },
        Match {
            name: "ulpfec l=5 row / rtpulpfec".into(),
            ours: Side::new("ulpfecenc top=row", "ulpfecdec ordered=false", &[]),
            peer: Side::new("rtpulpfecenc pt=122 percentage=20", ulpfec_peer::DECODER, &[]),
        },
        raptor(25, 5, size),
        raptor(200, 20, size),
        raptor(1000, 100, size),
    ]
}

fn compare(matches: &[Match], workload: Workload) {
    print_line!(
        "| Ours / peer | Encoder, ns | Faster by | Decoder, ns | Faster by | Losses repaired |"
    );
    print_line!("|---|---|---|---|---|---|");
    for Match { name, ours, peer } in matches {
        let jobs = [
            ours.encoder(workload),
            peer.encoder(workload),
            ours.decoder(workload),
            peer.decoder(workload),
        ];
        let repaired = [&jobs[2], &jobs[3]].map(|job| 100.0 * job.repaired());
        assert!(repaired.iter().all(|&share| share > 60.0), "{name} repaired only {repaired:?} %");
        let [a, b, c, d] = measure(jobs.each_ref());
        print_line!(
            "| {name} | {a:.0} / {b:.0} | {:.2}x | {c:.0} / {d:.0} | {:.2}x | {:.0} / {:.0} % |",
            b / a,
            d / c,
            repaired[0],
            repaired[1]
        );
    }
}

pub fn cpu() {
    compare(&matches(1212), Workload::VIDEO);
    let [floor] = measure([&Job::encoder("identity", &[], Workload::VIDEO)]);
    print_line!("\n`identity`, the floor: {floor:.0} ns");
}

pub fn shapes() {
    print_line!(
        "| Ours, ns | Encoder | Two memories | Lists of those | Decoder | Lists | Ordered | Ordered / not |"
    );
    print_line!("|---|---|---|---|---|---|---|---|");
    for Match { name, ours, .. } in &matches(1212)[..3] {
        let [encoder, decoder] = &ours.elements;
        let (enc, dec) = (ours.encoder(Workload::VIDEO), ours.decoder(Workload::VIDEO));
        let muxed = Job::decoder([encoder, decoder], &[], Workload::VIDEO).shaped(Shape::Lists);
        let (split, lists) =
            (enc.with(encoder).shaped(Shape::Split), enc.with(encoder).shaped(Shape::Lists));
        let ordered = dec.with(&decoder.replace("ordered=false", ""));
        let [a, b, c, d, e, f] = measure([&enc, &split, &lists, &dec, &muxed, &ordered]);
        let name = name.split(" / ").next().unwrap();
        print_line!(
            "| {name} | {a:.0} | {b:.0} | {c:.0} | {d:.0} | {e:.0} | {f:.0} | {:.2}x |",
            f / d
        );
    }
    print_line!("\nAudio, 100 bytes a packet:\n");
    compare(&matches(100)[..3], Workload { size: 100, ..Workload::VIDEO });
}

pub fn tail() {
    print_line!(
        "| Ours / peer | Encoder push, 99.9th percentile, us | Decoder push |\n|---|---|---|"
    );
    for Match { name, ours, peer } in matches(1212) {
        let micros = |job: Job| job.tail().as_secs_f64() * 1e6;
        let [a, b] = [&ours, &peer].map(|side| micros(side.encoder(Workload::VIDEO)));
        let [c, d] = [&ours, &peer].map(|side| micros(side.decoder(Workload::VIDEO)));
        print_line!("| {name} | {a:.1} / {b:.1} | {c:.1} / {d:.1} |");
    }
}

/// A process chooses its kernel once, so this takes another.
pub fn without_gfni() {
    let kernel = Kernel::available()
        .into_iter()
        .map(|k| k.name())
        .find(|name| !name.contains("gfni") && *name != "avx512");
    assert!(
        crate::child(&["raptor"])
            .env(kernel::OVERRIDE, kernel.unwrap())
            .status()
            .unwrap()
            .success()
    );
}

pub fn raptor_alone() {
    print_line!("With the kernel {}:\n", Kernel::active().name());
    compare(&[raptor(25, 5, 1212)], Workload::VIDEO);
}

pub fn profile(row: usize, side: &str, runs: usize) {
    let Match { ours, peer, .. } = &matches(1212)[row];
    let job = match side {
        "enc" => ours.encoder(Workload::VIDEO),
        "dec" => ours.decoder(Workload::VIDEO),
        "peer-enc" => peer.encoder(Workload::VIDEO),
        "peer-dec" => peer.decoder(Workload::VIDEO),
        _ => ours.encoder(Workload::VIDEO).with(""),
    };
    let best = (0..runs).map(|_| job.cpu_time()).min().unwrap_or_default();
    print_line!(
        "{} ns a packet, with the driver",
        best.as_nanos() as usize / Workload::VIDEO.packets
    );
}
