//! What the loop leaves missing and what it spends, on paths of every kind.

use super::trial::{Losses, Outcome, SECOND, Trial, media};
use crate::support::TwoWay;
use crate::support::media::MS;

const LOSSES: [Losses; 5] = [
    Losses::Random(0.0),
    Losses::Random(0.05),
    Losses::Random(0.1),
    Losses::Bursts,
    Losses::Outages(100),
];

impl Outcome {
    #[track_caller]
    fn is_within(&self, missing: usize, bytes: f64, trial: &Trial) {
        let got = (self.missing, self.forth);
        assert!(got.0 <= missing && got.1 <= bytes, "{got:?} of {} in {trial:?}", self.packets);
    }

    /// The rates that the encoder has said the link carried, in kbit/s.
    fn carried(&self) -> Vec<u64> {
        let messages = self.link.encoder.messages(gst::MessageType::Element);
        let full = messages.iter().filter_map(|message| message.structure());
        let full = full.filter(|structure| structure.name() == "rtpfec-link-full");
        full.map(|structure| structure.get::<u64>("bitrate").unwrap() / 1000).collect()
    }
}

/// The goals are for a minute of the trace, so half of each is for half a minute.
fn meets(path: (u64, u64), goals: [(usize, f64); 5]) {
    for (losses, (missing, bytes)) in LOSSES.into_iter().zip(goals) {
        let trial = Trial { seconds: 30, seed: 3, ..Trial::new(path, losses) };
        let outcome = trial.run();
        outcome.is_within(missing.div_ceil(2), bytes, &trial);
        assert!(outcome.back < 0.05 && outcome.carried().is_empty(), "{trial:?}");
    }
}

#[test]
fn many_round_trips_fit() {
    meets((20, 150), [(0, 1.0), (2, 1.09), (3, 1.18), (12, 1.12), (3, 1.06)]);
    meets((100, 400), [(0, 1.0), (1, 1.09), (2, 1.18), (3, 1.10), (1, 1.06)]);
}

#[test]
fn one_round_trip_fits() {
    meets((100, 200), [(0, 1.0), (3, 1.22), (8, 1.42), (50, 1.22), (30, 1.12)]);
}

#[test]
fn no_round_trip_fits() {
    meets((300, 350), [(0, 1.07), (5, 1.30), (25, 1.46), (280, 1.62), (270, 1.62)]);
}

#[test]
fn other_streams_are_mended_within_the_allowance_for_reports() {
    for (trace, seconds) in [("opus-32k", 20), ("h264-500k", 10), ("h264-8m", 2)] {
        for (path, bytes) in [((40, 300), 1.15), ((300, 350), 1.75)] {
            let trial = Trial { trace, seconds, ..Trial::new(path, Losses::Random(0.05)) };
            let outcome = trial.run();
            outcome.is_within(outcome.packets / 500, bytes, &trial);
            let back = outcome.link.back.log.iter().map(|sent| sent.packet.bytes.len() + 28);
            let bitrate = 8 * back.sum::<usize>() as u64 * SECOND / outcome.link.now();
            assert!(outcome.back < 0.05 || bitrate < 13_500, "{bitrate} in {trial:?}");
        }
    }
}

#[test]
fn jitter_and_reordering_are_not_taken_for_loss_or_a_full_link() {
    let ways: [fn(&mut TwoWay); 3] = [
        |link| (link.forth.jitter, link.back.jitter) = (10 * MS, 10 * MS),
        |link| (link.forth.jitter, link.back.jitter) = (40 * MS, 40 * MS),
        |link| link.forth.reorder = (0.05, 20 * MS),
    ];
    for way in ways {
        for (loss, bytes) in [(0.0, 1.005), (0.05, 1.16)] {
            let trial = Trial::new((100, 400), Losses::Random(loss));
            let outcome = trial.run_with(way, |_| {});
            outcome.is_within(1, bytes, &trial);
            assert_eq!(outcome.carried(), [0u64; 0]);
        }
    }
}

#[test]
fn the_round_trip_is_measured_and_followed_to_a_longer_route() {
    let trial = Trial::new((60, 300), Losses::Random(0.05));
    let outcome = trial.run_with(
        |link| assert_eq!(link.encoder.stat("rtt"), 0),
        |link| {
            assert!((60_000..61_000).contains(&link.encoder.stat("rtt")));
            link.back.delay += 50 * MS;
        },
    );
    outcome.is_within(1, 1.1, &trial);
    assert!((110_000..111_000).contains(&outcome.link.encoder.stat("rtt")));
    let [answers, repair, unprotected] =
        ["answers", "repair-packets", "unprotected"].map(|name| outcome.link.encoder.stat(name));
    assert!(answers > 150 && repair < answers + 30 && unprotected == 0, "{answers}, {repair}");
}

#[test]
fn on_a_full_link_repair_yields_and_the_rate_is_told() {
    for (kbits, queue, path) in
        [(2400, 100, 60), (2400, 100, 400), (1800, 100, 60), (2000, 50, 400)]
    {
        let trial = Trial::new((path, path / 2 + 270), Losses::Random(0.0));
        let narrow = |link: &mut TwoWay| link.forth.bottleneck = Some((1000 * kbits, queue * MS));
        let [with, without] = [trial, Trial { encoder: "percentage=0", ..trial }].map(|trial| {
            let outcome = trial.run_with(narrow, |_| {});
            // At the start, the encoder protects as set until it has seen the queue.
            (outcome.link.out.iter().filter(|(_, packet)| packet.seq() > 1000).count(), outcome)
        });
        let is_near = |carried: &u64| carried.abs_diff(kbits) < kbits / 6;
        let carried = with.1.carried();
        assert!(!carried.is_empty() && carried.iter().all(is_near), "{carried:?} at {kbits}");
        let (got, bytes) = ((with.0, without.0), with.1.forth);
        assert!(got.0 >= got.1 && bytes < 1.11, "{got:?} for {bytes} at {kbits}");
        assert!(without.1.link.encoder.warnings().iter().any(|text| text.contains("bitrate")));
    }
}

#[test]
fn with_no_way_back_it_protects_as_set_and_answers_again_once_there_is() {
    let (mut link, media) =
        (Trial::new((20, 210), Losses::Random(0.0)).link(), media("h264-2m", 9));
    let mut seconds = media.chunk_by(|a, b| a.time.unwrap() / SECOND == b.time.unwrap() / SECOND);
    link.back.outages = vec![0..SECOND, 3 * SECOND..7 * SECOND];
    let percentages = std::array::from_fn::<_, 9, _>(|_| {
        let (second, before) = (seconds.next().unwrap(), link.encoder.stat("repair-packets"));
        link.send(second);
        (10 * (link.encoder.stat("repair-packets") - before) as usize + 100) / second.len() * 10
    });
    // Until the receiver is given up, each frame that nothing is heard of is sent again.
    assert!(matches!(percentages, [20, 0, 0, ..=80, 20 | 30, 20, 20, 0, 0]), "{percentages:?}");
}

#[test]
fn the_receivers_window_rules() {
    let trial = Trial::new((100, 400), Losses::Random(0.05));
    trial.run_with(|link| link.encoder.set("repair-window=50"), |_| {}).is_within(1, 1.09, &trial);
}

#[test]
fn pacing_keeps_a_burst_from_taking_a_frame_with_its_repair() {
    let [paced, plain] = ["pacing=true", "pacing=false"].map(|encoder| {
        let trial = Trial { encoder, seconds: 30, ..Trial::new((300, 350), Losses::Bursts) };
        trial.run_with(|link| link.back.outages = vec![0..u64::MAX; 1], |_| {}).missing
    });
    assert!(100 * paced < 83 * plain, "{paced} and {plain}");
}
