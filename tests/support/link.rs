//! Seeded chance, and a network that has no time: it counts packets. [`super::Way`] has one in time.

/// SplitMix64: the same numbers for a seed on every platform and in every release.
#[derive(Clone, Debug)]
pub struct Rng(pub u64);

impl Rng {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ (z >> 31)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.next() % bound as u64) as usize
    }

    /// From 0 to just below 1.
    fn fraction(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.fraction() < probability
    }

    /// The time until something that has no memory happens.
    pub fn exponential(&mut self, mean: f64) -> u64 {
        (-mean * (1.0 - self.fraction()).ln()).ceil() as u64
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&self.next().to_le_bytes()[..chunk.len()]);
        }
        bytes
    }
}

/// Gilbert's model: every packet is lost in the bad state, and none in the good one.
#[derive(Clone, Debug)]
pub struct Loss {
    rng: Rng,
    start: f64,
    stay: f64,
    losing: bool,
}

impl Loss {
    /// `rate` of all packets, in bursts of mean length `burst`. With 1, losses are independent.
    pub fn new(seed: u64, rate: f64, burst: f64) -> Self {
        let (start, stay) = match burst > 1.0 {
            true => (rate / (burst * (1.0 - rate)), 1.0 - 1.0 / burst),
            false => (rate, rate),
        };
        Self { rng: Rng(seed), start, stay, losing: false }
    }

    pub fn drops(&mut self) -> bool {
        self.losing = self.rng.chance(if self.losing { self.stay } else { self.start });
        self.losing
    }
}

/// Loses, duplicates and delays packets.
#[derive(Clone, Debug)]
pub struct Link {
    pub loss: Loss,
    /// The chance that a packet comes twice.
    pub duplicate: f64,
    /// The chance that a packet is overtaken, and by how many at most.
    pub reorder: (f64, usize),
    /// These packets, counted along the link, are lost too.
    pub drops: Vec<usize>,
    rng: Rng,
}

impl Link {
    pub fn lossy(seed: u64, rate: f64, burst: f64) -> Self {
        let loss = Loss::new(seed, rate, burst);
        Self { loss, duplicate: 0.0, reorder: (0.0, 1), drops: Vec::new(), rng: Rng(!seed) }
    }

    /// Loses exactly these packets.
    pub fn dropping(drops: impl IntoIterator<Item = usize>) -> Self {
        let mut drops: Vec<_> = drops.into_iter().collect();
        drops.sort_unstable();
        Self { drops, ..Self::lossy(0, 0.0, 1.0) }
    }

    pub fn carry<T: Clone>(&mut self, packets: &[T]) -> Vec<T> {
        let mut arrivals = Vec::new();
        for (at, packet) in packets.iter().enumerate() {
            let lost = self.loss.drops() || self.drops.binary_search(&at).is_ok();
            let copies = if lost { 0 } else { 1 + usize::from(self.rng.chance(self.duplicate)) };
            for _ in 0..copies {
                let overtaken = self.rng.chance(self.reorder.0);
                let delay = if overtaken { 2 + self.rng.below(self.reorder.1) } else { 0 };
                arrivals.push((at + delay, packet.clone()));
            }
        }
        arrivals.sort_by_key(|arrival| arrival.0);
        arrivals.into_iter().map(|arrival| arrival.1).collect()
    }
}
