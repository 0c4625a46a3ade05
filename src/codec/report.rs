//! What an endpoint can tell of each of its streams.

use std::fmt;

use super::time::Nanos;

/// One SSRC, with counts since it was first seen.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StreamReport {
    pub ssrc: u32,
    /// Sent, or received.
    pub media_packets: u64,
    pub repair_packets: u64,
    /// A nick of the `format` property, `raptor` or `rtpfec`, once repair has been seen.
    pub format: Option<&'static str>,
    /// The shape of the latest repair, if that is a regular one.
    pub grid: Option<Grid>,
    /// Only a receiver has it.
    pub reception: Option<Reception>,
}

/// Rows of `columns` consecutive packets. `rows` is 0 until a column's repair has been seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Grid {
    pub columns: usize,
    pub rows: usize,
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}", self.columns, self.rows)
    }
}

/// What the link did to a stream, and what was made of that.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reception {
    /// Media packets that the link lost, mended or not.
    pub lost: u64,
    pub recovered: u64,
    pub unrecovered: u64,
    /// The lengths of the runs of lost packets.
    pub bursts: Histogram,
    /// The milliseconds from missing a packet to rebuilding it.
    pub repair_delay: Histogram,
    /// The window that would have let all repair so far be used.
    pub needed_window: Nanos,
    /// Repair packets that came when nothing that they cover was missing.
    pub spare_repair: u64,
}

impl Reception {
    /// Adds the counts of another run of the stream.
    pub fn merge(&mut self, other: &Self) {
        self.lost += other.lost;
        self.recovered += other.recovered;
        self.unrecovered += other.unrecovered;
        self.bursts.merge(&other.bursts);
        self.repair_delay.merge(&other.repair_delay);
        self.needed_window = self.needed_window.max(other.needed_window);
        self.spare_repair += other.spare_repair;
    }
}

/// Values counted by their power of two.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    counts: [u64; 12],
    pub sum: u64,
    pub max: u64,
}

impl Histogram {
    pub fn add(&mut self, value: u64) {
        let power = value.checked_next_power_of_two().map_or(u32::MAX, u64::trailing_zeros);
        self.counts[(power as usize).min(self.counts.len() - 1)] += 1;
        self.sum = self.sum.saturating_add(value);
        self.max = self.max.max(value);
    }

    pub fn extend(&mut self, values: impl IntoIterator<Item = u64>) {
        values.into_iter().for_each(|value| self.add(value));
    }

    pub fn merge(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(count, more)| *count += more);
        self.sum = self.sum.saturating_add(other.sum);
        self.max = self.max.max(other.max);
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The greatest value of each bucket, from 1 to 1024 and then `None`, with the count in it alone.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<u64>, u64)> {
        let bounds = (0..self.counts.len() - 1).map(|power| Some(1 << power));
        bounds.chain([None]).zip(self.counts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound() {
        let mut histogram = Histogram::default();
        [0, 1, 2, 3, 4, 5, 1024, 1025, u64::MAX].into_iter().for_each(|value| histogram.add(value));
        let filled: Vec<_> = histogram.buckets().filter(|bucket| bucket.1 > 0).collect();
        let bounds = [Some(1), Some(2), Some(4), Some(8), Some(1024), None];
        assert_eq!(filled, bounds.into_iter().zip([2, 1, 2, 1, 1, 2]).collect::<Vec<_>>());
    }
}
