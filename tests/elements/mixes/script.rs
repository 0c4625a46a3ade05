//! What the sender of a mix gives its encoder.

use std::ops::Range;

use super::{Mix, Quirk};
use crate::support::media::{MID, MS, NTP_TIME, TRANSPORT_NUMBER, extend, extension, rtp};
use crate::support::{Packet, Rng};

const DURATION: u64 = 3000 * MS;
/// Longer than a packet is held back on the link, so that one run's media ends before the next begins.
const LEAST_PAUSE: u64 = 50 * MS;

/// A media packet, and the truth about it.
pub struct Line {
    pub packet: Packet,
    /// Counts the sender's restarts.
    pub run: usize,
    /// The first of a run, for an encoder that starts with it.
    pub new_encoder: bool,
    /// It has the number of the packet before or after it, and is not part of the stream proper.
    pub is_note: bool,
    /// The numbers that the sender has left out before it.
    pub skipped: u16,
    /// The place of a header extension's value.
    pub extension: Option<Range<usize>>,
    /// What is written there after the encoder.
    pub stamp: Option<Vec<u8>>,
}

impl Line {
    /// As it crosses the link.
    pub fn apply_stamp(&self, packet: &mut Packet) {
        if let Some((place, stamp)) = self.extension.clone().zip(self.stamp.as_ref()) {
            packet.bytes[place].copy_from_slice(stamp);
        }
    }
}

/// When a header extension gets its value.
#[derive(Clone, Copy, PartialEq)]
enum Stamping {
    Early,
    /// The encoder sees zeros.
    Late,
    /// The encoder sees another value.
    Overwritten,
}

#[derive(Clone, Copy, PartialEq)]
enum Timestamps {
    Regular,
    /// Telephone events among the media, all with one timestamp far from the media's.
    TwoOrigins,
    /// Frames in coding order.
    BackAndForth,
    Frozen,
    /// The origin changes now and then, while the numbers go on.
    Leaping,
}

/// One SSRC.
struct Stream {
    ssrc: u32,
    seq: u16,
    origin: u32,
    is_video: bool,
    /// Packets of one size make sums that look most like packets.
    sizes: (usize, usize),
    skipped: u16,
    rng: Rng,
}

/// All packets, by time.
pub fn write(mix: &Mix) -> Vec<Line> {
    let count = mix.rng(Quirk::SeveralSsrcs, 0).map_or(1, |mut rng| 2 + rng.below(2));
    let mut streams: Vec<_> = (1..=count as u32).map(|ssrc| Stream::new(mix, ssrc)).collect();
    let mut restarts = mix.rng(Quirk::Restarts, 0);
    let runs = restarts.as_mut().map_or(1, |rng| 2 + rng.below(3));
    let (mut script, mut start) = (Vec::new(), 0);
    for run in 0..runs {
        let (first, end) = (script.len(), start + DURATION / runs as u64);
        streams.iter_mut().for_each(|stream| stream.run(mix, run, start..end, &mut script));
        script[first..].sort_by_key(|line: &Line| line.packet.time);
        if let Some(rng) = &mut restarts {
            script[first].new_encoder = run > 0 && rng.chance(0.7);
            start = end + LEAST_PAUSE + rng.pick(&[0, 100, 600]) * MS;
            streams.iter_mut().for_each(|stream| stream.restart(rng));
        }
    }
    script
}

impl Stream {
    fn new(mix: &Mix, ssrc: u32) -> Self {
        let mut rng = Rng(mix.seed << 8 | u64::from(ssrc));
        let any = rng.next() as u16;
        Self {
            ssrc,
            seq: rng.pick(&[any, 1000, 65_400]),
            origin: rng.next() as u32,
            is_video: rng.chance(0.6),
            sizes: rng.pick(&[(60, 60), (20, 100)]),
            skipped: 0,
            rng,
        }
    }

    fn restart(&mut self, rng: &mut Rng) {
        let (near, any) = (-(rng.below(200) as i16), rng.next() as i16);
        let jump = rng.pick(&[near, near, near / 10, -900, 50, any]);
        self.seq = self.seq.wrapping_add_signed(jump);
        // A small jump ahead looks like loss to any receiver.
        self.skipped = if (1..=3000).contains(&jump) { jump as u16 } else { 0 };
        if rng.chance(0.75) {
            self.origin = rng.next() as u32;
        }
    }

    fn run(&mut self, mix: &Mix, run: usize, times: Range<u64>, script: &mut Vec<Line>) {
        use Timestamps::*;
        let part = u64::from(self.ssrc) << 8 | run as u64;
        let [mut gaps, mut notes, mut odd] =
            [Quirk::Gaps, Quirk::ReusedNumbers, Quirk::OddTimestamps]
                .map(|quirk| mix.rng(quirk, part));
        let timestamps = odd
            .as_mut()
            .map_or(Regular, |rng| rng.pick(&[TwoOrigins, BackAndForth, Frozen, Leaping]));
        let start = (times.start / MS * 90) as u32;
        let (first, step) = (script.len(), if self.is_video { 33 * MS } else { 20 * MS });
        for (frame, time) in times.step_by(step as usize).enumerate() {
            let mut happens = |chance| odd.as_mut().is_some_and(|rng| rng.chance(chance));
            let ticks = (time / MS * 90) as u32;
            let ticks = match timestamps {
                BackAndForth if frame % 3 == 1 => ticks + 6000,
                BackAndForth if frame % 3 == 2 => ticks.wrapping_sub(3000),
                Frozen => start,
                _ => ticks,
            };
            if timestamps == Leaping && happens(0.03) {
                self.origin = self.origin.wrapping_mul(31).wrapping_add(1 << 30);
            }
            let (pt, timestamp) =
                (if self.is_video { 96 } else { 97 }, self.origin.wrapping_add(ticks));
            let packets = match self.is_video {
                true if frame % 30 == 0 => 30,
                true => 1 + self.rng.below(8),
                false => 1,
            };
            for at in 0..packets {
                if let Some(rng) = gaps.as_mut().filter(|_| script.len() > first) {
                    let gap = if rng.chance(0.9) { 0 } else { rng.pick(&[1, 1, 1, 2, 5, 40]) };
                    (self.seq, self.skipped) = (self.seq.wrapping_add(gap), self.skipped + gap);
                }
                let marker = self.is_video && at + 1 == packets;
                script.push(self.line(run, time, timestamp, (pt, marker)));
            }
            if timestamps == TwoOrigins && frame % 25 < 10 {
                script.push(self.line(run, time, 12_800, (101, frame % 25 == 0)));
            }
            if let Some(rng) = &mut notes
                && rng.chance(0.1)
            {
                let seq = self.seq;
                self.seq = seq.wrapping_sub(rng.chance(0.3).into());
                script.push(Line { is_note: true, ..self.line(run, time, timestamp, (50, true)) });
                self.seq = seq;
            }
        }
        if let Some(rng) = mix.rng(Quirk::Stamping, part) {
            add_extensions(&mut script[first..], rng);
        }
    }

    fn line(&mut self, run: usize, time: u64, timestamp: u32, kind: (u8, bool)) -> Line {
        let length = self.sizes.0 + self.rng.below(self.sizes.1 - self.sizes.0 + 1);
        let bytes = rtp(self.ssrc, self.seq, timestamp, kind, &self.rng.bytes(length));
        self.seq = self.seq.wrapping_add(1);
        Line {
            packet: Packet::new(bytes, Some(time)),
            run,
            new_encoder: false,
            is_note: false,
            skipped: std::mem::take(&mut self.skipped),
            extension: None,
            stamp: None,
        }
    }
}

/// Some of the packets have another extension in front, so that one's value lies over another's payload.
fn add_extensions(lines: &mut [Line], mut rng: Rng) {
    let (id, length) = rng.pick(&[(TRANSPORT_NUMBER, 2), (NTP_TIME, 8)]);
    let stamping =
        rng.pick(&[Stamping::Early, Stamping::Late, Stamping::Late, Stamping::Overwritten]);
    let (share, with_mid) = (rng.pick(&[1.0, 1.0, 0.1]), rng.pick(&[0.0, 0.2]));
    for line in lines {
        if !rng.chance(share) {
            continue;
        }
        let seen = if stamping == Stamping::Late { vec![0; length] } else { rng.bytes(length) };
        let both = [MID, (id, &seen)];
        extend(&mut line.packet, &both[usize::from(!rng.chance(with_mid))..]);
        line.extension = extension(&line.packet, id);
        line.stamp = (stamping != Stamping::Early).then(|| rng.bytes(length));
    }
}
