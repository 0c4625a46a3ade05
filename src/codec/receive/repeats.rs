//! Packets that have been here before.

use foldhash::HashSet;

use crate::codec::context::Context;
use crate::codec::limits::{HISTORY, HISTORY_TIME, LONG_HISTORY, STREAM_IDLE};
use crate::codec::rtp::Header;
use crate::codec::time::{MILLISECOND, Nanos};

/// The latest packets of one SSRC, by number and content. Each packet passes through here before
/// anything is concluded from its number, so no wrong conclusion can make one come out twice.
#[derive(Default)]
pub struct Seen {
    /// When the first set is full, it takes the place of the second.
    sets: [HashSet<u64>; 2],
    /// When the first was begun.
    since: Nanos,
}

impl Seen {
    /// The packets that it remembers.
    pub fn len(&self) -> usize {
        self.sets[0].len() + self.sets[1].len()
    }

    /// Returns false if the packet was here before.
    pub fn insert(&mut self, header: &Header, now: Nanos) -> bool {
        let [latest, earlier] = &mut self.sets;
        let is_old = latest.len() >= HISTORY && self.since + HISTORY_TIME <= now;
        if is_old || latest.len() >= LONG_HISTORY {
            earlier.clear();
            earlier.reserve(latest.len());
            std::mem::swap(latest, earlier);
            self.since = now;
        }
        let name = u64::from(header.fixed.pt) << 16 | u64::from(header.fixed.seq);
        let key = name << 32 | u64::from(header.fingerprint);
        !earlier.contains(&key) && latest.insert(key)
    }
}

/// A replay is so many old packets in a row, over longer than one frame's burst takes.
const PACKETS: usize = 64;
const DURATION: Nanos = 50 * MILLISECOND;

/// Tells old packets that a slower path repeats from a sender that has started again with the very
/// same numbers and bytes. A slower path brings them among new ones, and such a sender brings no other.
pub struct ReplayDetector<T> {
    /// The old packets that have come since the last new one, each with whether it was a duplicate.
    /// They have been counted as dropped.
    dropped: Vec<(T, bool)>,
    /// When the first of them came.
    since: Option<Nanos>,
    /// Old packets have come among new ones. That explains all old packets until this time.
    two_paths_until: Nanos,
}

impl<T> Default for ReplayDetector<T> {
    fn default() -> Self {
        Self { dropped: Vec::new(), since: None, two_paths_until: 0 }
    }
}

impl<T> ReplayDetector<T> {
    pub fn has_two_paths(&self, now: Nanos) -> bool {
        now < self.two_paths_until
    }

    pub fn note_new(&mut self, now: Nanos) {
        if self.since.take().is_some() {
            self.two_paths_until = now + STREAM_IDLE / 2;
            self.dropped.clear();
        }
    }

    /// The packets that have been dropped as late since the last new one, if there are several or
    /// the one `leads_on`. They are taken out of that count.
    pub fn take_late<P>(&mut self, leads_on: impl Fn(&T) -> bool, cx: &mut Context<P>) -> Vec<T> {
        let is_run =
            self.dropped.len() > 1 || self.dropped.iter().any(|(packet, _)| leads_on(packet));
        if !is_run || self.dropped.iter().any(|(_, is_duplicate)| *is_duplicate) {
            return Vec::new();
        }
        cx.stats.late -= self.dropped.len() as u64;
        std::mem::take(self).dropped.into_iter().map(|(packet, _)| packet).collect()
    }

    /// Takes a media packet from behind the window, which has been counted as a duplicate or as late.
    /// If it shows a replay, returns all packets of that, and takes them out of those counts.
    pub fn note_old<P>(
        &mut self,
        packet: T,
        is_duplicate: bool,
        cx: &mut Context<P>,
    ) -> Option<Vec<T>> {
        let since = *self.since.get_or_insert(cx.now);
        if self.dropped.len() < HISTORY && !self.has_two_paths(cx.now) {
            self.dropped.push((packet, is_duplicate));
        }
        (self.dropped.len() > PACKETS && since + DURATION <= cx.now).then(|| {
            let (packets, kinds): (Vec<_>, Vec<bool>) =
                std::mem::take(self).dropped.into_iter().unzip();
            kinds.into_iter().for_each(|is_duplicate| *cx.stats.dropped(is_duplicate) -= 1);
            packets
        })
    }
}
