//! Which packets the link loses, and what a capture shows of the stream's frames.

use std::collections::BTreeMap;
use std::path::Path;

use crate::common::Result;
use crate::support::{Loss, capture};

/// A longer step is a restart, and no loss (RFC 3550 appendix A.1).
const MAX_DROPOUT: i64 = 3000;

pub struct Pattern {
    /// Repeats for as long as a trial needs.
    pub lost: Vec<bool>,
    pub description: String,
    pub rate: Option<f64>,
    /// Those of a capture.
    pub frames: Option<Vec<Frame>>,
}

/// Packets that leave together, and the time until the next do.
#[derive(Clone, Copy)]
pub struct Frame {
    pub packets: usize,
    pub nanos: u64,
}

impl Frame {
    /// Frames of one size, at `rate` packets a second.
    pub fn even(rate: f64, fps: f64) -> Vec<Self> {
        let packets = (rate / fps).round().max(1.0);
        vec![Self { packets: packets as usize, nanos: (1e9 * packets / rate) as u64 }]
    }

    /// Packets a second.
    pub fn rate(frames: &[Self]) -> f64 {
        let (packets, nanos) = frames
            .iter()
            .fold((0, 0), |sums, frame| (sums.0 + frame.packets, sums.1 + frame.nanos));
        1e9 * packets as f64 / nanos.max(1) as f64
    }

    /// A frame is the packets with one RTP timestamp. A lost packet counts for the frame before it.
    fn of(packets: &[Seen], numbers: &[i64]) -> Vec<Self> {
        let mut starts: Vec<_> = numbers.iter().zip(packets).collect();
        starts.sort_by_key(|(number, _)| **number);
        starts.dedup_by_key(|(_, packet)| packet.timestamp);
        let frame = |two: &[(&i64, &Seen)]| Self {
            packets: ((two[1].0 - two[0].0) as usize).max(1),
            nanos: two[1].1.time.saturating_sub(two[0].1.time),
        };
        starts.windows(2).map(frame).collect()
    }
}

/// An RTP packet of a capture.
struct Seen {
    time: u64,
    seq: u16,
    timestamp: u32,
}

impl Pattern {
    pub fn modelled(percent: f64, burst: f64) -> Self {
        let mut loss = Loss::new(1, percent / 100.0, burst);
        let manner = if burst > 1.0 {
            format!("in bursts of mean length {burst}")
        } else {
            "at random".into()
        };
        Self {
            lost: (0..4_000_000).map(|_| loss.drops()).collect(),
            description: format!("{percent} % loss {manner}"),
            rate: None,
            frames: None,
        }
    }

    /// The gaps in the capture's longest RTP stream.
    pub fn from_capture(path: &Path) -> Result<Self> {
        let mut streams = BTreeMap::<_, Vec<Seen>>::new();
        for datagram in capture::read(path)? {
            if let [128..=191, 0..=191 | 224.., high, low, t0, t1, t2, t3, a, b, c, d, ..] =
                datagram.payload[..]
            {
                let stream =
                    streams.entry((u32::from_be_bytes([a, b, c, d]), datagram.port)).or_default();
                let (seq, timestamp) =
                    (u16::from_be_bytes([high, low]), u32::from_be_bytes([t0, t1, t2, t3]));
                stream.push(Seen { time: datagram.time, seq, timestamp });
            }
        }
        // Other protocols can start like RTP, but their "sequence numbers" do not count up.
        let counts_up = |packets: &[Seen]| {
            packets.windows(2).filter(|two| two[1].seq.wrapping_sub(two[0].seq) == 1).count()
        };
        let longest = streams.iter().max_by_key(|(_, packets)| counts_up(packets));
        let Some(((ssrc, _), packets)) =
            longest.filter(|(_, packets)| counts_up(packets) >= 8.max(packets.len() / 5))
        else {
            return Err(format!(
                "{} has no RTP stream in it; capture RTP over UDP at the receiver",
                path.display()
            )
            .into());
        };

        let (mut numbers, mut last) = (vec![0i64], packets[0].seq);
        for &Seen { seq, .. } in &packets[1..] {
            let step = i64::from(seq.wrapping_sub(last).cast_signed());
            numbers
                .push(numbers[numbers.len() - 1] + if step.abs() > MAX_DROPOUT { 1 } else { step });
            last = seq;
        }
        let frames = Frame::of(packets, &numbers);
        numbers.sort_unstable();
        let lost: Vec<_> = (numbers[0]..=numbers[numbers.len() - 1])
            .map(|number| numbers.binary_search(&number).is_err())
            .collect();
        let (count, bursts) = (
            lost.iter().filter(|lost| **lost).count(),
            lost.windows(2).filter(|two| two[1] && !two[0]).count(),
        );
        if count == 0 {
            return Err(format!(
                "the RTP stream in {} lost none of its {} packets; give --loss instead",
                path.display(),
                lost.len()
            )
            .into());
        }
        let seconds = packets[packets.len() - 1].time.saturating_sub(packets[0].time) as f64 / 1e9;
        Ok(Self {
            description: format!(
                "SSRC {ssrc:08x} lost {count} of {} packets in {bursts} bursts",
                lost.len()
            ),
            rate: Some(lost.len() as f64 / seconds).filter(|rate| (1.0..=1e6).contains(rate)),
            frames: Some(frames).filter(|frames| frames.len() > 1),
            lost,
        })
    }
}
