//! What a run's RTP timestamps tell: whether a packet is of the same sender's clock, and whether a
//! queue on the way is filling up.

use smallvec::SmallVec;

use crate::codec::limits::STREAM_IDLE;
use crate::codec::rtp::FixedHeader;
use crate::codec::time::{Nanos, SECOND};

/// Timestamps of one clock lie no further apart than this, 10 s of video, and what time has passed.
const REACH: u64 = 900_000;
const FASTEST_RATE: u64 = 200_000;

/// A run with more clocks at once has timestamps that tell nothing.
const ORIGINS: usize = 6;

/// The clock rates in use, in Hz. The one that is nearest to what is measured is taken for true.
const RATES: [u64; 6] = [8000, 16_000, 32_000, 44_100, 48_000, 90_000];

pub fn are_near(a: u32, b: u32) -> bool {
    u64::from(a.wrapping_sub(b).cast_signed().unsigned_abs()) <= REACH
}

/// The timestamps of one payload type from one origin. A softphone's key presses may have their own.
struct Origin {
    pt: u8,
    newest: u32,
    /// When it was last used.
    time: Nanos,
}

impl Origin {
    fn lead(&self, timestamp: u32, now: Nanos) -> Option<i32> {
        let lead = timestamp.wrapping_sub(self.newest).cast_signed();
        let reach = REACH + (now - self.time) / (SECOND / FASTEST_RATE);
        (u64::from(lead.unsigned_abs()) <= reach).then_some(lead)
    }
}

#[derive(Default)]
pub struct MediaClock {
    /// The oldest first.
    origins: SmallVec<[Origin; 1]>,
    erratic: bool,
    /// Of the first origin.
    transit: Transit,
}

impl MediaClock {
    /// How far a timestamp is beyond the newest of its origin, if it has one here.
    pub fn lead(&self, timestamp: u32, now: Nanos) -> Option<i32> {
        let leads = self.origins.iter().filter_map(|origin| origin.lead(timestamp, now));
        leads.min().filter(|_| !self.erratic)
    }

    /// Whether this run's packets of that payload type have quite other timestamps.
    pub fn is_foreign(&self, header: &FixedHeader, now: Nanos) -> bool {
        !self.erratic
            && self.lead(header.timestamp, now).is_none()
            && self.origins.iter().any(|origin| origin.pt == header.pt)
    }

    /// The payload type that has been in use for longest.
    pub fn main_pt(&self) -> Option<u8> {
        self.origins.first().map(|origin| origin.pt)
    }

    /// Whether a timestamp has moved on about as far as the time, since the last packet.
    pub fn has_run_on(&self, timestamp: u32, now: Nanos) -> bool {
        self.origins.first().is_some_and(|origin| {
            let ticks = f64::from(timestamp.wrapping_sub(origin.newest));
            let expected = self.transit.rate() * (now - origin.time) as f64 / SECOND as f64;
            (expected / 2.0..=expected * 2.0).contains(&ticks)
        })
    }

    /// Notes the packet at the run's head.
    pub fn note(&mut self, header: &FixedHeader, now: Nanos) {
        let own = |(at, origin): (usize, &Origin)| {
            Some((at, origin.lead(header.timestamp, now).filter(|_| origin.pt == header.pt)?))
        };
        match self.origins.iter().enumerate().find_map(own) {
            Some((at, lead)) => {
                let origin = &mut self.origins[at];
                origin.time = now;
                if lead > 0 {
                    origin.newest = header.timestamp;
                    (at == 0).then(|| self.transit.note(lead.unsigned_abs(), now));
                }
            }
            None if self.origins.len() == ORIGINS => {
                self.erratic |=
                    self.origins.iter().filter(|origin| origin.pt == header.pt).count() > 2;
            }
            None => {
                if self.origins.is_empty() {
                    self.transit = Transit::new(now);
                }
                self.origins.push(Origin { pt: header.pt, newest: header.timestamp, time: now });
            }
        }
        if let Some(at) = self.origins.iter().position(|origin| origin.time + STREAM_IDLE < now) {
            self.origins.remove(at);
            if at == 0 {
                self.transit = Transit::new(now);
            }
        }
    }

    /// How much later than at best packets come now, once that can be told.
    pub fn delay(&self) -> Option<Nanos> {
        self.transit.delay
    }
}

/// How much later packets come than their timestamps say, beyond the least of that.
#[derive(Default)]
struct Transit {
    start: Nanos,
    latest: Nanos,
    ticks: u64,
    /// The least lateness if the clock has each of the [`RATES`], in seconds.
    least: [f64; RATES.len()],
    /// Smoothed over a few frames.
    delay: Option<Nanos>,
}

impl Transit {
    /// The least lateness grows by this share of the time, so that clocks which drift show no queue.
    const DRIFT: f64 = 0.001;

    fn new(now: Nanos) -> Self {
        Self { start: now, latest: now, ..Self::default() }
    }

    /// In ticks a second.
    fn rate(&self) -> f64 {
        self.ticks as f64 * SECOND as f64 / (self.latest - self.start).max(1) as f64
    }

    fn note(&mut self, ticks: u32, now: Nanos) {
        let seconds = |nanos: Nanos| nanos as f64 / SECOND as f64;
        let drift = Self::DRIFT * seconds(now - self.latest);
        (self.ticks, self.latest) = (self.ticks + u64::from(ticks), now);
        let (measured, mut nearest) = (self.rate(), (f64::MAX, 0.0));
        for (rate, least) in RATES.map(|rate| rate as f64).into_iter().zip(&mut self.least) {
            let lateness = seconds(now - self.start) - self.ticks as f64 / rate;
            *least = lateness.min(*least + drift);
            let error = (measured / rate - 1.0).abs();
            if error < nearest.0 {
                nearest = (error, lateness - *least);
            }
        }
        // In a short time, a queue cannot be told from another rate.
        let is_sure = nearest.0 < 0.04 || (nearest.0 < 0.25 && measured > 60_000.0);
        let delay = (nearest.1 * SECOND as f64) as Nanos;
        let smoothed = self.delay.map_or(delay, |before| before.midpoint(delay));
        self.delay = Some(smoothed).filter(|_| is_sure && self.start + SECOND <= now);
    }
}
