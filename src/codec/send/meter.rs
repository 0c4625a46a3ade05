//! Measures what an encoder really sends.
//!
//! The settings say what it aims for, and a change of them shows at once. To that, the meter adds by
//! how much the last few seconds were off their aim, as they are when blocks close before they fill.

use std::collections::VecDeque;

use crate::codec::context::Context;
use crate::codec::output::{Output, Stats};
use crate::codec::time::{MILLISECOND, Nanos};

/// The time between two samples, or the packets where there is no time.
const INTERVAL: Nanos = 500 * MILLISECOND;
const UNTIMED_INTERVAL: u64 = 500;
const SAMPLES: usize = 9;
/// Repair packets that can be off the aim only because of where a block ends.
const ROUNDING: f64 = 3.0;

/// Repair per hundred of media.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Overhead {
    pub packets: f64,
    pub bytes: f64,
}

#[derive(Clone, Copy, Default)]
struct Sample {
    stats: Stats,
    /// The repair packets that the aim has asked for so far.
    aimed: f64,
}

#[derive(Default)]
pub struct OverheadMeter {
    aim: f64,
    /// The counters at the latest change of the aim.
    since: Sample,
    samples: VecDeque<Sample>,
    /// The time and the media packets at the latest sample.
    sampled: Option<(Nanos, u64)>,
    repair_packets: u64,
    /// Percentage points above the aim.
    excess: f64,
    /// The mean length of a repair packet over that of a media packet, once it is known.
    size_ratio: Option<f64>,
    announced: Overhead,
}

impl OverheadMeter {
    pub fn announced(&self) -> Overhead {
        self.announced
    }

    fn announce<P>(&mut self, cx: &mut Context<P>) {
        let (old, packets) = (self.announced, (self.aim + self.excess).max(0.0));
        let bytes = (10.0 * packets * self.size_ratio.unwrap_or(1.0)).round() / 10.0;
        if packets != old.packets {
            self.announced.packets = packets;
            cx.outputs.push_back(Output::OverheadChanged);
        }
        // Packet sizes wander all the time, and an application resets its encoder on each notice.
        if (bytes - old.bytes).abs() >= 0.5 || (packets != old.packets && bytes != old.bytes) {
            self.announced.bytes = bytes;
            cx.outputs.push_back(Output::ByteOverheadChanged);
        }
    }

    /// `aim` is in repair packets per hundred media packets.
    pub fn set_aim<P>(&mut self, aim: f64, cx: &mut Context<P>) {
        (self.since, self.aim) = (self.sample(&cx.stats), aim);
        self.announce(cx);
    }

    fn sample(&self, stats: &Stats) -> Sample {
        let media = (stats.media_packets - self.since.stats.media_packets) as f64;
        Sample { stats: *stats, aimed: self.since.aimed + media * self.aim / 100.0 }
    }

    /// Called before each media packet.
    pub fn advance<P>(&mut self, cx: &mut Context<P>) {
        let (now, stats) = (cx.timed.then_some(cx.now), &cx.stats);
        // Samples are taken where a block has just ended, if one does in time.
        let block_ended = std::mem::replace(&mut self.repair_packets, stats.repair_packets)
            != stats.repair_packets;
        let intervals = if block_ended { 1 } else { 4 };
        let due = self.sampled.is_none_or(|(time, packets)| match now {
            Some(now) => now >= time + intervals * INTERVAL,
            None => stats.media_packets >= packets + intervals * UNTIMED_INTERVAL,
        });
        if due {
            if self.samples.len() == SAMPLES {
                self.samples.pop_front();
            }
            self.sampled = Some((now.unwrap_or_default(), stats.media_packets));
            self.measure(cx);
            self.samples.push_back(self.sample(&cx.stats));
        }
    }

    /// Compares the counters with those of the oldest sample.
    pub fn measure<P>(&mut self, cx: &mut Context<P>) {
        let stats = &cx.stats;
        let Some(old) =
            self.samples.front().filter(|old| old.stats.media_bytes < stats.media_bytes)
        else {
            return;
        };
        let more = |counter: fn(&Stats) -> u64| (counter(stats) - counter(&old.stats)) as f64;
        let (media, repair) = (more(|s| s.media_packets), more(|s| s.repair_packets));
        let off = repair - (self.sample(stats).aimed - old.aimed);
        self.excess = if off.abs() > ROUNDING.max(media / 100.0) {
            (100.0 * off / media).round()
        } else {
            0.0
        };
        if repair > 0.0 {
            self.size_ratio =
                Some(more(|s| s.repair_bytes) / repair / (more(|s| s.media_bytes) / media));
        }
        self.announce(cx);
    }
}
