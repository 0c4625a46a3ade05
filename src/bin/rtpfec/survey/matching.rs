//! Decides which lane protects which stream, and in which layout.

use std::collections::{BTreeMap, BTreeSet};

use super::excerpt::{Packets, View, seq};
use super::proof::{Proof, Sample};
use super::{Flow, Lane, Source, layouts};
use crate::Result;
use crate::capture::Datagram;
use crate::wire::{Carriage, Code, Format, Layout, derived_ssrc};

/// The streams that are tried for one lane.
const OWNERS: usize = 16;

/// The excerpts in which a lane may fail its trials before it is taken for media.
const FAILURES: u32 = 3;

#[derive(Default)]
pub struct Matcher {
    /// For each lane, the streams that it protects.
    flows: BTreeMap<Lane, BTreeMap<Source, Flow>>,
    failures: BTreeMap<Lane, u32>,
}

/// A reading that names a stream's packets, though no group could be checked.
struct Guess {
    owner: Source,
    flow: Flow,
    /// The names follow the stream for too long to be chance.
    convincing: bool,
}

impl Matcher {
    pub fn examine(&mut self, view: &View) -> Result<()> {
        let mut guesses = Vec::new();
        for (&lane, packets) in &view.lanes {
            if self.failures.get(&lane).is_none_or(|&failures| failures < FAILURES) {
                guesses.extend(self.examine_lane(view, lane, packets)?);
            }
        }
        // The columns of a grid may lack proof, and be told by its rows.
        for Guess { owner, flow, convincing } in guesses {
            let mut others = self.flows.values().filter_map(|flows| flows.get(&owner));
            let is_like = |other: &Flow| other.verified && other.layout.code == flow.layout.code;
            // Media can look like repair, so a guess never turns a protected stream into it.
            let is_media = |own: Source| {
                own == owner || self.flows.values().any(|flows| flows.contains_key(&own))
            };
            let is_apart = flow.layout.carriage == Carriage::Separate;
            let is_taken = is_apart && flow.lane.source().is_some_and(is_media);
            let is_free = !is_taken && !self.flows.contains_key(&flow.lane);
            if is_free && (convincing || others.any(is_like)) {
                self.flows.entry(flow.lane).or_default().insert(owner, flow);
            }
        }
        Ok(())
    }

    fn examine_lane(&mut self, view: &View, lane: Lane, packets: &Packets) -> Result<Vec<Guess>> {
        let mut known = self.flows.get(&lane).cloned().unwrap_or_default();
        known.retain(|_, flow| flow.verified);
        let layouts = match known.values().next() {
            Some(flow) => vec![flow.layout],
            None => layouts::of(lane, packets),
        };
        let (mut guesses, mut failed) = (Vec::new(), false);
        for layout in layouts {
            for owner in owners(view, lane, &layout, packets) {
                if !may_also_protect(&known, lane, owner) {
                    continue;
                }
                let layout = with_carriage(layout, view, lane, owner);
                let Some(sample) = Sample::take(view, owner, lane, layout) else { continue };
                match sample.prove()? {
                    Proof::Holds(flow) => drop(known.insert(owner, flow)),
                    Proof::Fails => failed = true,
                    Proof::Lacks(flow) => {
                        guesses.push(Guess { owner, flow, convincing: sample.follows_stream() });
                    }
                }
            }
            if !known.is_empty() {
                self.flows.insert(lane, known);
                return Ok(Vec::new());
            }
        }
        if failed {
            *self.failures.entry(lane).or_default() += 1;
        }
        Ok(guesses)
    }

    /// Each flow with its stream, by port and payload type.
    pub fn into_flows(self) -> Vec<(Source, Flow)> {
        let mut flows: Vec<_> = self.flows.into_values().flatten().collect();
        flows.sort_by_key(|(owner, flow)| {
            (*owner, flow.lane.route() != owner.route, flow.lane.route().port, flow.layout.pt)
        });
        for of_stream in flows.chunk_by_mut(|a, b| a.0 == b.0) {
            if is_rfc6015(of_stream) {
                let Code::Parity(format, ..) = &mut of_stream[0].1.layout.code else { continue };
                *format = Format::Rfc6015;
            }
        }
        flows
    }
}

/// RFC 6015 has the columns of SMPTE 2022-1, as one flow with an SSRC of its own where that has 0.
fn is_rfc6015(flows: &[(Source, Flow)]) -> bool {
    let [(owner, flow)] = flows else { return false };
    matches!(flow.layout.code, Code::Parity(Format::Smpte2022, ..))
        && !flow.has_rows
        && flow.lane.source().is_some_and(|own| own.ssrc != 0 && own.route != owner.route)
}

fn is_related(lane: Lane, owner: Source) -> bool {
    lane.source().is_some_and(|own| [owner.ssrc, derived_ssrc(owner.ssrc)].contains(&own.ssrc))
}

/// A lane may protect several SSRCs, at once or in turn, but all on one route. The same packets on
/// another have passed a relay.
fn may_also_protect(known: &BTreeMap<Source, Flow>, lane: Lane, owner: Source) -> bool {
    known.iter().all(|(&other, flow)| {
        let is_shared = !is_related(lane, other) || flow.names_ssrc;
        other != owner && other.route == owner.route && is_shared
    })
}

/// The streams that the lane may protect, the likeliest first.
fn owners(view: &View, lane: Lane, layout: &Layout, packets: &[&Datagram]) -> Vec<Source> {
    if layout.carriage != Carriage::Separate {
        return lane.source().filter(|own| view.sources.contains_key(own)).into_iter().collect();
    }
    let step = packets.len().div_ceil(64);
    let groups = packets.iter().step_by(step).filter_map(|packet| layout.read(&packet.bytes));
    let named: BTreeSet<_> = groups.flatten().filter_map(|group| group.ssrc).collect();
    let route = lane.route();
    let mut owners: Vec<_> = view.sources.keys().copied().collect();
    owners.retain(|owner| named.is_empty() || named.contains(&owner.ssrc));
    owners.sort_by_cached_key(|&owner| {
        let hosts = (owner.route.to != route.to, owner.route.from != route.from);
        (!is_related(lane, owner), hosts, route.port.wrapping_sub(owner.route.port))
    });
    owners.truncate(OWNERS);
    owners
}

/// Repair packets under the media's SSRC share its sequence if they fill its holes.
fn with_carriage(layout: Layout, view: &View, lane: Lane, owner: Source) -> Layout {
    let may_share = matches!(layout.code, Code::Parity(Format::Rfc5109, ..))
        && layout.carriage == Carriage::Separate
        && lane.source() == Some(owner);
    if !may_share {
        return layout;
    }
    let is_repair = |packet: &Datagram| Lane::of(packet) == Some(lane);
    let pairs =
        view.sources[&owner].windows(2).filter(|two| !is_repair(two[0]) && is_repair(two[1]));
    let follow: Vec<_> = pairs.map(|two| seq(two[1]).wrapping_sub(seq(two[0])) == 1).collect();
    match 2 * follow.iter().filter(|&&follows| follows).count() > follow.len() {
        true => Layout { carriage: Carriage::SharedSequence { red_pt: None }, ..layout },
        false => layout,
    }
}
