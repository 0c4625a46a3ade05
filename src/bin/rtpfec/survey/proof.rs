//! Tries one reading of a lane against one stream: packets that did arrive are kept from the decoder,
//! and it has to give them back.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::excerpt::{Packets, View, seq};
use super::layouts::NEAR;
use super::{Flow, Lane, Source, Stream};
use crate::capture::Datagram;
use crate::harness::{self, Input};
use crate::wire::{
    self, ADU_HEADER, Blocks, Carriage, Code, FIXED_LENGTH, Group, Index, Layout, Parameters,
    RaptorId,
};
use crate::{Result, SECOND};

/// The most media packets in a sample, and those of them before its first repair packet.
const MEDIA: usize = 8000;
const LEAD: usize = 2000;

/// A sample is dropped if most of this many repair packets name nothing near the stream.
const GLANCE: usize = 12;

/// How far a group may end beyond the latest media packet that has come.
const AHEAD: Index = 256;

/// The packets kept back to try a layout, and to try which extensions count as zero.
const FEW: usize = 6;
const MANY: usize = 60;

/// The packets around those groups that a trial has too.
const MARGIN: usize = 64;

/// Where no group is whole, one packet in so many is kept back, of the first so many.
const SPARSE: usize = 97;
const SPARSE_OF: usize = 600;

/// The lengths of the extensions that senders fill in late. The last is libwebrtc's video timing,
/// whose first bytes stay.
const STAMPED: [usize; 5] = [2, 3, 4, 8, TIMING.0];
const TIMING: (usize, usize) = (13, 7);

pub enum Proof {
    Holds(Flow),
    Fails,
    /// No group is whole, and the decoder has rebuilt nothing that could be checked.
    Lacks(Flow),
}

/// A group, placed in its stream.
struct Named<'a> {
    by: &'a Datagram,
    base: Index,
    group: Group,
}

impl Named<'_> {
    fn members(&self) -> impl Iterator<Item = Index> {
        self.group.members.offsets().map(|offset| self.base + offset)
    }
}

pub struct Sample<'a> {
    owner: Source,
    flow: Flow,
    /// All that the decoder needs.
    packets: Packets<'a>,
    media: HashMap<Index, &'a Datagram>,
    groups: Vec<Named<'a>>,
    /// The groups that lay far from the stream.
    strays: usize,
}

/// The packets to keep back, and the datagrams among which they should come back.
struct Plan<'a> {
    withheld: BTreeMap<u16, &'a Datagram>,
    span: Range<u64>,
}

#[derive(Default)]
struct Score {
    right: usize,
    wrong: usize,
    /// Packets that the link had lost.
    others: usize,
}

/// Extension ids, each with its first byte that counts as zero.
type Zeroed = Vec<(u8, usize)>;

fn between<'a, 'b>(packets: &'b [&'a Datagram], span: &Range<u64>) -> &'b [&'a Datagram] {
    let place = |number| packets.partition_point(|packet| packet.number < number);
    &packets[place(span.start)..place(span.end)]
}

impl<'a> Sample<'a> {
    /// `None` unless the lane, read in `layout`, names packets of `owner`.
    pub fn take(view: &View<'a>, owner: Source, lane: Lane, layout: Layout) -> Option<Self> {
        let (source, repair) = (&view.sources[&owner], &view.lanes[&lane]);
        let is_for_owner = |group: &Group| group.ssrc.is_none_or(|ssrc| ssrc == owner.ssrc);
        let opens = |packet: &&&Datagram| {
            layout.read(&packet.bytes).is_some_and(|groups| groups.iter().any(is_for_owner))
        };
        let first = between(repair, &(source[0].number..u64::MAX)).iter().find(opens)?.number;
        let start = source.partition_point(|packet| packet.number < first).saturating_sub(LEAD);
        let (end, last) = (source.get(start + MEDIA), source[source.len() - 1]);
        let after = || repair.iter().find(|packet| packet.time > last.time + SECOND);
        let span = source[start].number..end.or_else(after).map_or(u64::MAX, |end| end.number);

        let mut packets = between(source, &span).to_vec();
        if lane.source() != Some(owner) {
            packets.extend(between(repair, &span));
            packets.sort_by_key(|packet| packet.number);
        }
        let (flow, media) = (Flow::new(lane, layout), HashMap::default());
        let mut sample = Self { owner, flow, packets, media, groups: Vec::new(), strays: 0 };
        sample.read()?;
        if !sample.has_its_symbol_size() {
            return None;
        }

        for &ssrc in &sample.flow.companions {
            let companion = view.sources.get(&Source { ssrc, ..owner });
            sample.packets.extend(companion.map_or(&[][..], |packets| between(packets, &span)));
        }
        sample.packets.sort_by_key(|packet| packet.number);
        Some(sample)
    }

    fn is_repair(&self, packet: &Datagram) -> bool {
        match self.flow.lane {
            Lane::Bare(route) => packet.route == route,
            lane => Lane::of(packet) == Some(lane),
        }
    }

    /// Places the media and the groups.
    fn read(&mut self) -> Option<()> {
        let (layout, mut blocks, mut latest) = (self.flow.layout, Blocks::default(), None);
        for &packet in &self.packets {
            let is_repair = self.is_repair(packet);
            let groups = is_repair.then(|| layout.read(&packet.bytes)).flatten();
            let is_media = match layout.carriage {
                Carriage::Separate => !is_repair,
                Carriage::SharedSequence { .. } => groups.is_none(),
                Carriage::Red { .. } => true,
            };
            if is_media {
                let seq = seq(packet);
                let index = *latest.insert(wire::extend(latest.unwrap_or(seq.into()), seq));
                self.media.insert(index, packet);
                blocks.note(&layout, seq, &packet.bytes);
            }
            let Some((groups, latest)) = groups.zip(latest) else { continue };
            let is_own = |ssrc: &u32| *ssrc == self.owner.ssrc;
            for group in groups.iter().filter(|group| group.ssrc.as_ref().is_none_or(is_own)) {
                let placed = blocks.place(*group).map(|group| Named {
                    by: packet,
                    base: wire::extend(latest, group.base),
                    group,
                });
                let near = -Index::from(NEAR)..=AHEAD;
                let is_near = |named: &Named| {
                    near.contains(&(named.base + named.group.members.ends().1 - latest))
                };
                let Some(named) = placed.filter(is_near) else {
                    self.strays += 1;
                    continue;
                };
                let others =
                    groups.iter().filter_map(|group| group.ssrc).filter(|ssrc| !is_own(ssrc));
                self.flow.companions.extend(others);
                self.flow.names_ssrc |= group.ssrc.is_some();
                self.flow.has_rows |= matches!(named.group.members.stride(), Some((1, 2..)));
                self.groups.push(named);
            }
            if self.strays > GLANCE / 2 && self.strays + self.groups.len() <= GLANCE {
                return None;
            }
        }
        let overlap = |two: &[Named]| {
            two[0].base != two[1].base && two[1].base <= two[0].base + two[0].group.members.ends().1
        };
        // `rtpfecenc` also marks its packets, with an extension.
        self.flow.overlaps = self.groups.windows(2).any(overlap)
            || self.groups.first()?.by.bytes[0] & wire::EXTENSION != 0;
        Some(())
    }

    /// Symbols of a set size would decode as symbols of none too, but are longer than the media needs.
    fn has_its_symbol_size(&self) -> bool {
        let Code::Raptor(parameters @ Parameters { symbol_size: 0, .. }) = self.flow.layout.code
        else {
            return true;
        };
        let longest =
            self.media.values().map(|packet| packet.bytes.len()).max().unwrap_or_default();
        let mut ids =
            self.groups.iter().filter_map(|named| RaptorId::read(&parameters, &named.by.bytes));
        ids.any(|id| id.length <= longest + ADU_HEADER)
    }

    /// Whether the groups move on with the stream, as bytes that merely look like groups do not.
    pub fn follows_stream(&self) -> bool {
        let ends: Vec<_> =
            self.groups.iter().map(|named| named.base + named.group.members.ends().1).collect();
        let highest = ends.iter().scan(Index::MIN, |highest, &end| {
            Some(std::mem::replace(highest, end.max(*highest)) < end)
        });
        let advances = highest.filter(|&advanced| advanced).count();
        advances >= 8 && 64 * advances >= ends.len() && 8 * self.strays <= ends.len()
    }

    pub fn prove(&self) -> Result<Proof> {
        let flow = Flow { verified: true, ..self.flow.clone() };
        if self.packets.iter().any(|packet| packet.cut) {
            return Ok(Proof::Lacks(self.flow.clone()));
        }
        let holds = |score: &Score| score.right > 0 && 4 * score.right >= score.wrong;
        if let Some(plan) = self.plan(FEW) {
            // With levels, the groups that are whole may protect only the packets' first bytes.
            let has_levels =
                matches!(flow.layout.code, Code::Parity(format, ..) if format.has_levels());
            return Ok(match self.score(&plan, None)? {
                score if holds(&score) => {
                    Proof::Holds(Flow { zeroed: self.find_zeroed()?, ..flow })
                }
                Score { wrong: 0, .. } if has_levels => Proof::Lacks(self.flow.clone()),
                _ => Proof::Fails,
            });
        }
        let score = self.score(&self.sparse_plan(), None)?;
        // Raptor rebuilds the SSRC and the sequence number too, and the decoder checks them.
        let checked = matches!(flow.layout.code, Code::Raptor(_)) && score.others > 0;
        Ok(match score {
            _ if checked || holds(&score) => Proof::Holds(flow),
            Score { wrong: 0, .. } => Proof::Lacks(self.flow.clone()),
            _ => Proof::Fails,
        })
    }

    /// The datagrams of a whole group. In RED, the one that carries its repair is media too.
    fn needed_for(&self, named: &Named) -> Vec<u64> {
        named.members().map(|index| self.media[&index].number).chain([named.by.number]).collect()
    }

    /// One packet of each of `most` whole groups that share none.
    fn plan(&self, most: usize) -> Option<Plan<'a>> {
        let is_whole =
            |named: &&Named| named.members().all(|index| self.media.contains_key(&index));
        let mut whole: Vec<_> = self.groups.iter().filter(is_whole).collect();
        // A small group may be a part of a larger one, and protect only a packet's first bytes.
        whole.sort_by_key(|named| Reverse(named.group.members.count()));
        let (mut taken, mut chosen) = (HashSet::default(), Vec::new());
        for named in whole {
            let needed = self.needed_for(named);
            if needed.iter().all(|number| !taken.contains(number)) {
                taken.extend(needed);
                chosen.push(named);
            }
        }
        let largest = chosen.first()?.group.members.count();
        chosen.sort_by_key(|named| (2 * named.group.members.count() <= largest, named.by.number));
        chosen.truncate(most);
        let middle = |named: &&Named| {
            let index = named.members().nth(named.group.members.count() as usize / 2)?;
            Some((index as u16, self.media[&index]))
        };
        // Decoders want some media before, and a block's other repair packets after.
        let place = |number| self.packets.partition_point(|packet| packet.number < number);
        let places: Vec<_> =
            chosen.iter().flat_map(|named| self.needed_for(named)).map(place).collect();
        let start = self.packets[places.iter().min()?.saturating_sub(MARGIN)];
        let end = self.packets.get(places.iter().max()? + MARGIN);
        let span = start.number..end.map_or(u64::MAX, |end| end.number);
        Some(Plan { withheld: chosen.iter().filter_map(middle).collect(), span })
    }

    fn sparse_plan(&self) -> Plan<'a> {
        let start = self.groups.first().map_or(0, |named| named.base);
        let media: Vec<_> = (start..start + SPARSE_OF as Index)
            .filter_map(|index| Some((index as u16, *self.media.get(&index)?)))
            .collect();
        let end = self.media.get(&(start + SPARSE_OF as Index));
        let span = 0..end.map_or(u64::MAX, |end| end.number);
        Plan { withheld: media.into_iter().skip(SPARSE / 2).step_by(SPARSE).collect(), span }
    }

    /// With `zeroed`, the extensions of a rebuilt packet are compared too.
    fn score(&self, plan: &Plan, zeroed: Option<&Zeroed>) -> Result<Score> {
        let mut stream = Stream::new(self.owner, 0);
        let pt = |packet: &&Datagram| Some(wire::header(&packet.bytes)?.pt);
        stream.pts.extend(self.media.values().filter_map(pt));
        stream.add_flow(Flow { zeroed: zeroed.cloned(), ..self.flow.clone() }, false);
        // No decoder takes every guess.
        let Ok((decoder, inputs)) = stream.start_decoder(5 * SECOND, false) else {
            return Ok(Score { wrong: 1, ..Score::default() });
        };
        for &packet in between(&self.packets, &plan.span) {
            let is_own = Lane::of(packet).and_then(|lane| lane.source()) == Some(self.owner);
            let is_repair = self.is_repair(packet);
            let is_numbered =
                is_own && !(is_repair && self.flow.layout.carriage == Carriage::Separate);
            if !(is_numbered && plan.withheld.contains_key(&seq(packet))) {
                let input = if is_repair { inputs[0] } else { Input::MEDIA };
                decoder.push(
                    input,
                    harness::buffer(packet.bytes.clone(), packet.time, packet.number),
                )?;
            }
        }
        decoder.finish();

        let mut score = Score::default();
        for rebuilt in decoder.take().iter().filter(|buffer| harness::number(buffer).is_none()) {
            let rebuilt = harness::bytes(rebuilt)?;
            let Some(header) = wire::header(&rebuilt).filter(|it| it.ssrc == self.owner.ssrc)
            else {
                continue;
            };
            *match plan.withheld.get(&header.seq) {
                Some(original) if is_same(&rebuilt, &original.bytes, zeroed) => &mut score.right,
                Some(_) => &mut score.wrong,
                None => &mut score.others,
            } += 1;
        }
        Ok(score)
    }

    /// The extensions that the encoder saw as zero, if there are any, and one choice fits every group.
    fn find_zeroed(&self) -> Result<Option<Zeroed>> {
        let protected: HashSet<_> = self.groups.iter().flat_map(Named::members).collect();
        let protected = protected.iter().filter_map(|index| self.media.get(index));
        let all = protected.flat_map(|packet| wire::extensions(&packet.bytes));
        let stamped = all.filter(|(_, value)| STAMPED.contains(&value.len()));
        let first = |length| if length == TIMING.0 { TIMING.1 } else { 0 };
        let suspects: BTreeSet<_> = stamped.map(|(id, value)| (id, first(value.len()))).collect();
        let Some(plan) = self.plan(MANY).filter(|_| (1..=6).contains(&suspects.len())) else {
            return Ok(None);
        };
        let pick = |choice: u32| {
            let picked = suspects.iter().zip(0..).filter(|(_, bit)| choice >> bit & 1 != 0);
            picked.map(|(suspect, _)| *suspect).collect()
        };
        let mut choices: Vec<Zeroed> = (0..1 << suspects.len()).map(pick).collect();
        // Video timing is on so few packets that no group may tell. Who zeroes any zeroes it too.
        let timing = |zeroed: &Zeroed| zeroed.iter().filter(|(_, first)| *first > 0).count();
        choices.sort_by_key(|zeroed| (!zeroed.is_empty(), Reverse(timing(zeroed)), zeroed.len()));
        let mut best = (0, None);
        for zeroed in choices {
            let score = self.score(&plan, Some(&zeroed))?;
            if score.wrong == 0 && score.right > best.0 {
                best = (score.right, Some(zeroed).filter(|zeroed| !zeroed.is_empty()));
            }
            if best.0 == plan.withheld.len() {
                break;
            }
        }
        Ok(best.1)
    }
}

/// The original may have RED or Raptor's number around its payload.
fn is_same(rebuilt: &[u8], original: &[u8], zeroed: Option<&Zeroed>) -> bool {
    let Some(payload) = wire::payload(rebuilt).filter(|payload| !payload.is_empty()) else {
        return rebuilt == original;
    };
    let has_extensions = |zeroed: &Zeroed| {
        wire::extensions(rebuilt).all(|(id, value)| {
            let first = zeroed.iter().find(|zeroed| zeroed.0 == id).map(|zeroed| zeroed.1);
            let (kept, zeros) =
                rebuilt[value.clone()].split_at(first.unwrap_or(usize::MAX).min(value.len()));
            original.get(value.start..).is_some_and(|rest| rest.starts_with(kept))
                && zeros.iter().all(|&byte| byte == 0)
        })
    };
    rebuilt[4..FIXED_LENGTH] == original[4..FIXED_LENGTH]
        && original.windows(payload.len()).any(|part| part == payload)
        && zeroed.is_none_or(has_extensions)
}
