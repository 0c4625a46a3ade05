//! What either end counts, besides what its encoder or decoder does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::protocol::Rejection;

#[derive(Clone, Copy)]
pub enum Counter {
    SentBytes,
    ReceivedBytes,
    Peers,
    Malformed,
    Foreign,
    Unauthentic,
    Dropped,
}

/// In the order of [`Counter`].
pub const NAMES: [&str; 7] =
    ["sent-bytes", "received-bytes", "peers", "malformed", "foreign", "unauthentic", "dropped"];

impl From<Rejection> for Counter {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Malformed => Self::Malformed,
            Rejection::Foreign => Self::Foreign,
            _ => Self::Unauthentic,
        }
    }
}

#[derive(Default)]
pub struct Counters([AtomicU64; NAMES.len()]);

impl Counters {
    /// Returns whether it was 0.
    pub fn add(&self, counter: Counter, amount: usize) -> bool {
        self.0[counter as usize].fetch_add(amount as u64, Relaxed) == 0
    }

    pub fn reset(&self) {
        self.0.iter().for_each(|count| count.store(0, Relaxed));
    }

    pub fn add_to(&self, stats: &mut gst::Structure) {
        for (name, count) in NAMES.into_iter().zip(&self.0) {
            let inner = stats.get::<u64>(name).unwrap_or(0);
            stats.set(name, inner + count.load(Relaxed));
        }
    }
}
