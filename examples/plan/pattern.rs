//! Which packets the link loses.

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
        }
    }

    /// The gaps in the capture's longest RTP stream.
    pub fn from_capture(path: &Path) -> Result<Self> {
        let mut streams = BTreeMap::<_, Vec<(u64, u16)>>::new();
        for datagram in capture::read(path)? {
            if let [128..=191, 0..=191 | 224.., high, low, _, _, _, _, a, b, c, d, ..] =
                datagram.payload[..]
            {
                let stream =
                    streams.entry((u32::from_be_bytes([a, b, c, d]), datagram.port)).or_default();
                stream.push((datagram.time, u16::from_be_bytes([high, low])));
            }
        }
        // Other protocols can start like RTP, but their "sequence numbers" do not count up.
        let counts_up = |packets: &[(u64, u16)]| {
            packets.windows(2).filter(|two| two[1].1.wrapping_sub(two[0].1) == 1).count()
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

        let (mut numbers, mut last) = (vec![0i64], packets[0].1);
        for &(_, seq) in &packets[1..] {
            let step = i64::from(seq.wrapping_sub(last).cast_signed());
            numbers
                .push(numbers[numbers.len() - 1] + if step.abs() > MAX_DROPOUT { 1 } else { step });
            last = seq;
        }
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
        let seconds = packets[packets.len() - 1].0.saturating_sub(packets[0].0) as f64 / 1e9;
        Ok(Self {
            description: format!(
                "SSRC {ssrc:08x} lost {count} of {} packets in {bursts} bursts",
                lost.len()
            ),
            rate: Some(lost.len() as f64 / seconds).filter(|rate| (1.0..=1e6).contains(rate)),
            lost,
        })
    }
}
