//! Which packets a link loses.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::ledger::Numbering;
use crate::{MS, Nanos};

/// Packets that arrive, and then packets that are lost.
#[derive(Clone, Copy)]
pub struct Stretch {
    pub arrived: u64,
    pub lost: u64,
}

impl Stretch {
    /// All numbers of a stream, with its runs end to end.
    pub fn of(numbering: &Numbering) -> Vec<Self> {
        let mut stretches = Vec::new();
        for run in &numbering.runs {
            let mut next = *run.start();
            for (&start, gap) in numbering.gaps.range(run.clone()) {
                stretches
                    .push(Self { arrived: (start - next) as u64, lost: (gap.end - start) as u64 });
                next = gap.end;
            }
            stretches.push(Self { arrived: (run.end() + 1 - next) as u64, lost: 0 });
        }
        stretches
    }
}

/// The mean length of a burst of loss.
#[derive(Clone, Copy)]
pub enum Burst {
    /// With 1, losses are independent.
    Packets(f64),
    /// All that is sent meanwhile is lost, however much that is.
    Time(Nanos),
}

pub enum Loss {
    /// Gilbert's model: the link loses everything for this share of the packets or of the time.
    Modelled { share: f64, burst: Burst },
    /// Packet by packet, in a loop of so many.
    Recorded { stretches: Vec<Stretch>, packets: u64 },
}

impl Loss {
    pub fn describe(percent: f64, burst: Burst) -> String {
        match burst {
            Burst::Packets(..=1.0) => format!("{percent} % loss at random"),
            Burst::Packets(length) => format!("{percent} % loss in bursts of mean length {length}"),
            Burst::Time(time) => {
                format!("{percent} % loss in bursts of {} ms on average", time as f64 / MS as f64)
            }
        }
    }

    pub fn recorded(stretches: Vec<Stretch>) -> Self {
        let packets = stretches.iter().map(|stretch| stretch.arrived + stretch.lost).sum();
        Self::Recorded { stretches, packets }
    }

    /// Says of each packet, given its time, whether it is lost. One `seed` gives one sequence.
    pub fn dropper(&self, seed: u64) -> Box<dyn FnMut(Nanos) -> bool + '_> {
        let mut draws = 0u64..;
        let mut random = move || {
            let bits = xxh3_64_with_seed(&draws.next().unwrap_or_default().to_le_bytes(), seed);
            (bits >> 11) as f64 / (1u64 << 53) as f64
        };
        let mut losing = false;
        match *self {
            Self::Recorded { ref stretches, .. } => {
                let each =
                    |&Stretch { arrived, lost }| (0..arrived + lost).map(move |at| at >= arrived);
                let mut lost = stretches.iter().flat_map(each).cycle();
                Box::new(move |_| lost.next() == Some(true))
            }
            Self::Modelled { share, burst: Burst::Packets(length) } => {
                let (start, stay) = match length > 1.0 {
                    true => (share / (length * (1.0 - share)), 1.0 - 1.0 / length),
                    false => (share, share),
                };
                Box::new(move |_| {
                    losing = random() < if losing { stay } else { start };
                    losing
                })
            }
            Self::Modelled { share, burst: Burst::Time(length) } => {
                let (mut until, mut losing) = (0.0, true);
                Box::new(move |time| {
                    while until <= time as f64 {
                        losing = !losing;
                        let mean = length as f64 * if losing { 1.0 } else { (1.0 - share) / share };
                        until -= mean * (1.0 - random()).ln();
                    }
                    losing
                })
            }
        }
    }
}

#[test]
fn models_lose_their_share_in_bursts_of_their_length() {
    for (burst, length) in
        [(Burst::Packets(1.0), 1.05), (Burst::Packets(4.0), 4.0), (Burst::Time(20 * MS), 20.5)]
    {
        let loss = Loss::Modelled { share: 0.05, burst };
        let lost: Vec<_> = (0..1_000_000).map(|at| at * MS).map(loss.dropper(1)).collect();
        let count = lost.iter().filter(|&&lost| lost).count() as f64;
        let bursts = lost.windows(2).filter(|two| two[1] && !two[0]).count() as f64;
        assert!((count / 50_000.0 - 1.0).abs() < 0.08, "{count}");
        assert!((count / bursts / length - 1.0).abs() < 0.08, "{}", count / bursts);
    }
}
