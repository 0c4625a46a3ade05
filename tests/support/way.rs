//! One direction of a network path, in time. All times are nanoseconds.

use std::collections::BTreeMap;
use std::ops::Range;

use super::media::MS;
use super::{Loss, Packet, Rng};

/// What IPv4 and UDP add to a datagram.
const HEADERS: u64 = 28;

/// Sees each packet as it sets out, and may change it. It returns false to lose it.
pub type Tap = Box<dyn FnMut(&mut Packet) -> bool>;

/// A packet that set out, at `packet.time`.
#[derive(Clone, Debug)]
pub struct Transit {
    pub packet: Packet,
    /// Of its first copy. `None` if it was lost.
    pub arrival: Option<u64>,
}

/// A packet meets the tap, the bottleneck, the losses and the delays, in that order. The fields can
/// be changed between packets.
pub struct Way {
    pub tap: Option<Tap>,
    /// Bits a second, and the longest that a packet can wait in the queue ahead of them.
    pub bottleneck: Option<(u64, u64)>,
    /// Loss by count.
    pub loss: Loss,
    /// Loss by time: the share of the time in which everything is lost, and the mean length of such a
    /// burst. The bursts of a seed do not depend on the traffic.
    pub bursts: Option<(f64, u64)>,
    /// Everything is lost in these times too.
    pub outages: Vec<Range<u64>>,
    pub delay: u64,
    /// The most that is added to the delay. It keeps the packets in order.
    pub jitter: u64,
    /// The chance that a packet is held back while others overtake it, and for how long at most.
    pub reorder: (f64, u64),
    /// The chance that a packet comes twice.
    pub duplicate: f64,
    /// Every packet so far, as it was behind the tap.
    pub log: Vec<Transit>,
    /// By arrival, and then in the order of leaving. Each is a place in the log.
    in_flight: BTreeMap<(u64, u64), usize>,
    copies: u64,
    /// When the bottleneck has sent all that waits.
    idle_at: u64,
    /// Of the last packet that was not held back.
    last_arrival: u64,
    /// The current burst, or the next.
    burst: Range<u64>,
    burst_rng: Rng,
    rng: Rng,
}

impl Way {
    /// It only delays.
    pub fn new(seed: u64, delay: u64) -> Self {
        let mut rng = Rng(seed);
        Self {
            tap: None,
            bottleneck: None,
            loss: Loss::new(0, 0.0, 1.0),
            bursts: None,
            outages: Vec::new(),
            delay,
            jitter: 0,
            reorder: (0.0, 0),
            duplicate: 0.0,
            log: Vec::new(),
            in_flight: BTreeMap::new(),
            copies: 0,
            idle_at: 0,
            last_arrival: 0,
            burst: 0..0,
            burst_rng: Rng(rng.next()),
            rng,
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// Loses `rate` of all packets, each by itself.
    pub fn lossy(mut self, rate: f64) -> Self {
        self.loss = Loss::new(self.rng.next(), rate, 1.0);
        self
    }

    pub fn tapped(self, tap: impl FnMut(&mut Packet) -> bool + 'static) -> Self {
        Self { tap: Some(Box::new(tap)), ..self }
    }

    /// Takes a packet at `now`, which never goes back.
    pub fn send(&mut self, now: u64, packet: Packet) {
        let mut packet = Packet { time: Some(now), ..packet };
        let passed = self.tap.as_mut().is_none_or(|tap| tap(&mut packet));
        let left = passed.then(|| self.queue(now, packet.bytes.len())).flatten();
        let arrival = left.filter(|&left| !self.loses(left)).map(|left| self.fly(left));
        self.log.push(Transit { packet, arrival });
    }

    /// When a packet has passed the bottleneck, unless the queue is full.
    fn queue(&mut self, now: u64, length: usize) -> Option<u64> {
        let Some((rate, longest_wait)) = self.bottleneck else { return Some(now) };
        let start = self.idle_at.max(now);
        (start - now <= longest_wait).then(|| {
            self.idle_at = start + (length as u64 + HEADERS) * 8 * 1000 * MS / rate;
            self.idle_at
        })
    }

    fn loses(&mut self, now: u64) -> bool {
        while let Some((share, mean)) = self.bursts.filter(|_| self.burst.end <= now) {
            let start =
                self.burst.end + self.burst_rng.exponential(mean as f64 * (1.0 / share - 1.0));
            self.burst = start..start + self.burst_rng.exponential(mean as f64);
        }
        let mut times = self.outages.iter().chain([&self.burst]);
        self.loss.drops() || times.any(|time| time.contains(&now))
    }

    /// Puts the next packet of the log in flight, and returns its first arrival.
    fn fly(&mut self, now: u64) -> u64 {
        let jitter = self.rng.below(self.jitter as usize + 1) as u64;
        self.last_arrival = self.last_arrival.max(now + self.delay + jitter);
        let copies = 1 + usize::from(self.rng.chance(self.duplicate));
        let copy = |_| {
            let (chance, longest) = self.reorder;
            let held =
                if self.rng.chance(chance) { self.rng.below(longest as usize + 1) } else { 0 };
            let arrival = self.last_arrival + held as u64;
            self.copies += 1;
            self.in_flight.insert((arrival, self.copies), self.log.len());
            arrival
        };
        (0..copies).map(copy).min().unwrap()
    }

    pub fn next_arrival(&self) -> Option<u64> {
        self.in_flight.keys().next().map(|key| key.0)
    }

    /// The next packet to arrive, stamped with that time as by `udpsrc`.
    pub fn receive(&mut self) -> Option<Packet> {
        let ((time, _), at) = self.in_flight.pop_first()?;
        Some(Packet { time: Some(time), ..self.log[at].packet.clone() })
    }

    /// Of all packets that set out.
    pub fn bytes(&self) -> usize {
        self.log.iter().map(|transit| transit.packet.bytes.len()).sum()
    }
}
