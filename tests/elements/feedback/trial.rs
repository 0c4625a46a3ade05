//! A real encoder's trace over one path, with the loop closed.

use crate::support::media::MS;
use crate::support::{Packet, Rng, TwoWay, Way, trace};

pub const SECOND: u64 = 1000 * MS;
pub const LOOP: &str = "adaptive=true retransmit=true min-percentage=0";

/// The link is clean for the first second, and packets count from `WARM` until a second before the end.
const WARM: u64 = 4 * SECOND;
/// What IPv4 and UDP add to a datagram.
const HEADERS: usize = 28;

/// What both directions of a link lose.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Losses {
    Random(f64),
    /// Everything for a mean of 20 ms, 5 % of the time.
    Bursts,
    /// Everything for so many milliseconds, in each five seconds.
    Outages(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Trial<'a> {
    pub trace: &'a str,
    pub encoder: &'a str,
    /// The round trip, and the longest that a packet may take from end to end, in milliseconds.
    pub path: (u64, u64),
    pub losses: Losses,
    pub seconds: u64,
    pub seed: u64,
}

pub struct Outcome {
    pub link: TwoWay,
    pub packets: usize,
    pub missing: usize,
    /// The bytes sent each way, over the media's.
    pub forth: f64,
    pub back: f64,
}

/// So many seconds of a trace.
pub fn media(name: &str, seconds: u64) -> Vec<Packet> {
    let sample = trace::stream(name, 2000);
    let count = 2400 * seconds * SECOND / sample[1999].time.unwrap();
    let mut media = trace::stream(name, count as usize);
    media.retain(|packet| packet.time.unwrap() < seconds * SECOND);
    media
}

impl Trial<'_> {
    pub fn new(path: (u64, u64), losses: Losses) -> Self {
        Self { trace: "h264-2m", encoder: LOOP, path, losses, seconds: 10, seed: 1 }
    }

    pub fn link(&self) -> TwoWay {
        let (delay, window) = (self.path.0 * MS / 2, self.path.1 - self.path.0 / 2);
        let [forth, back] = [0, 1].map(|way| Way::new(2 * self.seed + way, delay));
        let encoder = format!("rtpfecenc repair-window={window} {}", self.encoder);
        TwoWay::with_feedback(&encoder, &format!("rtpfecdec repair-window={window}"), forth, back)
    }

    pub fn run(&self) -> Outcome {
        self.run_with(|_| {}, |_| {})
    }

    /// Changes the link at the start, and after the clean second.
    pub fn run_with(&self, first: impl Fn(&mut TwoWay), then: impl Fn(&mut TwoWay)) -> Outcome {
        let end = WARM + self.seconds * SECOND;
        let (media, mut link) = (media(self.trace, end / SECOND + 1), self.link());
        let (clean, rest) = media.split_at(media.partition_point(|p| p.time.unwrap() < SECOND));
        first(&mut link);
        link.send(clean);
        for way in [&mut link.forth, &mut link.back] {
            let mut rng = Rng(self.seed);
            match self.losses {
                Losses::Random(rate) => *way = std::mem::replace(way, Way::new(0, 0)).lossy(rate),
                Losses::Bursts => way.bursts = Some((0.05, 20 * MS)),
                Losses::Outages(length) => {
                    let starts = (5 * SECOND..end).step_by(5 * SECOND as usize);
                    let starts = starts.map(|start| start + rng.below(SECOND as usize) as u64);
                    way.outages = starts.map(|start| start..start + length * MS).collect();
                }
            }
        }
        then(&mut link);
        link.send(rest);
        link.run_to(end + 2 * SECOND);

        let counts = |packet: &&Packet| (WARM..end).contains(&packet.time.unwrap());
        let bytes = |packets: &mut dyn Iterator<Item = &Packet>| {
            packets.filter(counts).map(|packet| packet.bytes.len() + HEADERS).sum::<usize>() as f64
        };
        let [forth, back] = [&link.forth, &link.back].map(|way| {
            bytes(&mut way.log.iter().map(|transit| &transit.packet)) / bytes(&mut media.iter())
        });
        let delays = media.iter().zip(link.delays(&media)).filter(|(packet, _)| counts(packet));
        let delays: Vec<_> = delays.map(|(_, delay)| delay).collect();
        let is_missing =
            |delay: &&Option<u64>| delay.is_none_or(|delay| delay > (self.path.1 + 10) * MS);
        Outcome {
            link,
            packets: delays.len(),
            missing: delays.iter().filter(is_missing).count(),
            forth,
            back,
        }
    }
}
