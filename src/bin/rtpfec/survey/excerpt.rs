//! As much of a capture as is held in memory at once, sorted by where its packets belong.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::{Lane, Source};
use crate::capture::{Datagram, Route};
use crate::wire;

/// The bytes in an excerpt, and what a datagram costs besides its own.
const BYTES: usize = 48 << 20;
const OVERHEAD: usize = 256;

/// The packets of a lane that tell whether its payload is encrypted.
const GLANCE: usize = 256;

#[derive(Default)]
pub struct Excerpt {
    datagrams: Vec<Datagram>,
    bytes: usize,
}

/// Packets in the order of the capture.
pub type Packets<'a> = Vec<&'a Datagram>;

#[derive(Default)]
pub struct View<'a> {
    /// Those whose sequence numbers count up. Other protocols can start like RTP, but theirs do not.
    pub sources: BTreeMap<Source, Packets<'a>>,
    /// The lanes of those sources, of the routes that have none, and of the few packets beside them.
    pub lanes: BTreeMap<Lane, Packets<'a>>,
}

/// What all excerpts together have shown of a lane.
pub struct Tally {
    /// The number of its first datagram.
    pub first: u64,
    pub source_port: u16,
    pub cut: bool,
    /// The first payload byte of its first packets.
    pub openings: Vec<u8>,
}

impl Excerpt {
    /// Returns all that it has, once that is enough.
    pub fn add(&mut self, datagram: Datagram) -> Option<Self> {
        self.bytes += datagram.bytes.len() + OVERHEAD;
        self.datagrams.push(datagram);
        (self.bytes >= BYTES).then(|| std::mem::take(self))
    }

    pub fn view(&self) -> View<'_> {
        let mut sources = HashMap::<_, Packets>::default();
        for datagram in &self.datagrams {
            if let Some(source) = Lane::of(datagram).and_then(|lane| lane.source()) {
                sources.entry(source).or_default().push(datagram);
            }
        }
        sources.retain(|_, packets| counts_up(packets));
        let routes: BTreeSet<_> = sources.keys().map(|source| source.route).collect();
        let mut lanes = HashMap::<_, Packets>::default();
        for datagram in &self.datagrams {
            let route = datagram.route;
            // A flow may have too few packets to count up. By custom it is then 2 or 4 ports on.
            let is_beside = |lane: &Lane| {
                let below = |ports| Route { port: route.port.wrapping_sub(ports), ..route };
                lane.source().is_some_and(|source| sources.contains_key(&source))
                    || [0, 2, 4].into_iter().any(|ports| routes.contains(&below(ports)))
            };
            let bare = (!routes.contains(&route)).then_some(Lane::Bare(route));
            for lane in Lane::of(datagram).filter(is_beside).into_iter().chain(bare) {
                lanes.entry(lane).or_default().push(datagram);
            }
        }
        View { sources: sources.into_iter().collect(), lanes: lanes.into_iter().collect() }
    }
}

fn counts_up(packets: &[&Datagram]) -> bool {
    let is_step = |two: &&[&Datagram]| (1..=16).contains(&seq(two[1]).wrapping_sub(seq(two[0])));
    let steps = packets.windows(2).filter(is_step).count();
    steps >= 2 && 8 * steps >= packets.len()
}

/// Of a packet of a source.
pub fn seq(datagram: &Datagram) -> u16 {
    wire::header(&datagram.bytes).map_or(0, |header| header.seq)
}

impl View<'_> {
    pub fn tally(&self, tallies: &mut HashMap<Lane, Tally>) {
        for (lane, packets) in &self.lanes {
            if !lane.source().is_some_and(|source| self.sources.contains_key(&source)) {
                continue;
            }
            let Datagram { number: first, source_port, .. } = *packets[0];
            let new = || Tally { first, source_port, cut: false, openings: Vec::new() };
            let tally = tallies.entry(*lane).or_insert_with(new);
            tally.cut |= packets.iter().any(|packet| packet.cut);
            let opening = |packet: &&Datagram| wire::payload(&packet.bytes)?.first().copied();
            let wanted = GLANCE - tally.openings.len();
            tally.openings.extend(packets.iter().filter_map(opening).take(wanted));
        }
    }
}
