//! For each stream: which packets are missing, and which repair packets name them.

mod causes;
mod numbering;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

pub use causes::{Burst, Fate, Losses};
pub use numbering::Numbering;

use crate::capture::{Capture, Datagram};
use crate::survey::{DEFAULT_WINDOW, Role, Stream, Survey};
use crate::wire::{self, Blocks, Carriage, FixedHeader, Index, Members};
use crate::{MS, Nanos, Result, SECOND};

/// The longest window with which a capture is decoded.
const LONGEST_WINDOW: Nanos = 10 * SECOND;

/// How far from the stream's latest packet a group may end.
const NEAR: Index = 4096;

#[derive(Default)]
pub struct Ledger {
    pub numbering: Numbering,
    pub flows: Vec<FlowLedger>,
    /// The longest from a packet to a repair packet for it.
    pub needed_window: Nanos,
    /// Changes of the RTP timestamp.
    pub frames: u64,
    /// Repair packets among the stream's own numbers, and those of them that came within a frame.
    fillers: u64,
    fillers_in_frames: u64,

    /// The groups of which a member had not come.
    open: Vec<(Index, Members)>,
    /// How many repair packets are missing, and about which packets they would have named.
    lost_repair: Vec<(RangeInclusive<Index>, u64)>,
}

#[derive(Default)]
pub struct FlowLedger {
    /// The repair packets that name the stream, and the packets that they name.
    pub packets: u64,
    members: u64,
    /// How often each step and count was seen, in groups that are evenly spaced.
    pub strides: BTreeMap<(u16, u16), u64>,
    /// The most numbers that a group spans.
    pub reach: Index,
    /// Its own sequence numbers, if it has such.
    pub numbering: Option<Numbering>,
    blocks: Blocks,
    latest: Option<RangeInclusive<Index>>,
}

impl Ledger {
    /// One for each stream.
    pub fn of_all(capture: &Capture, survey: &Survey) -> Result<Vec<Self>> {
        let new = |stream: &Stream| Self {
            flows: stream.flows.iter().map(|_| FlowLedger::default()).collect(),
            ..Self::default()
        };
        let mut ledgers: Vec<_> = survey.streams.iter().map(new).collect();
        capture.read("Counting the losses", |datagram| {
            for &role in survey.roles(&datagram) {
                match role {
                    Role::Own { stream } => {
                        ledgers[stream].add_own(&survey.streams[stream], &datagram)
                    }
                    Role::Repair { stream, flow } => {
                        ledgers[stream].add_repair(&survey.streams[stream], flow, &datagram);
                    }
                    Role::Companion { .. } => {}
                }
            }
            Ok(())
        })?;
        Ok(ledgers)
    }

    /// The media packets that came.
    pub fn packets(&self) -> u64 {
        self.numbering.arrived - self.fillers
    }

    /// The window with which a decoder uses all repair, and waits for every reordered packet.
    pub fn window(&self) -> Nanos {
        match self.needed_window.max(self.numbering.reordering) {
            ..=DEFAULT_WINDOW => DEFAULT_WINDOW,
            needed => (needed + needed / 10).next_multiple_of(50 * MS).min(LONGEST_WINDOW),
        }
    }

    fn add_own(&mut self, stream: &Stream, datagram: &Datagram) {
        let Some(mut header) = wire::header(&datagram.bytes) else { return };
        let is_filler = stream.flows.iter().any(|flow| {
            flow.layout.carriage.shares_sequence() && flow.layout.read(&datagram.bytes).is_some()
        });
        // What follows a repair packet may be anything, as at the end of a frame.
        header.marker |= is_filler;
        let before = self.numbering.highest();
        let Some(index) = self.numbering.add(&header, datagram) else { return };
        if let Some(before) = before.filter(|before| before.index < index) {
            self.frames += u64::from(before.timestamp != header.timestamp);
            self.fillers_in_frames +=
                u64::from(is_filler && before.index + 1 == index && !before.marker);
        }
        self.fillers += u64::from(is_filler);
        for (at, flow) in stream.flows.iter().enumerate() {
            self.flows[at].blocks.note(&flow.layout, header.seq, &datagram.bytes);
            if flow.layout.carriage != Carriage::Separate {
                self.name(stream, at, datagram, 0);
            }
        }
    }

    fn add_repair(&mut self, stream: &Stream, flow: usize, datagram: &Datagram) {
        let header = stream.flows[flow].layout.pt.and_then(|_| wire::header(&datagram.bytes));
        let skipped = match header {
            Some(header) => self.flows[flow].count(&header, datagram),
            None => Some(0),
        };
        if let Some(skipped) = skipped {
            self.name(stream, flow, datagram, skipped);
        }
    }

    /// Notes the groups of a packet that comes behind `skipped` missing ones.
    fn name(&mut self, stream: &Stream, flow: usize, datagram: &Datagram, skipped: u64) {
        let Some(groups) = stream.flows[flow].layout.read(&datagram.bytes) else { return };
        let (flow, Some(highest)) = (&mut self.flows[flow], self.numbering.highest()) else {
            return;
        };
        for group in groups {
            let is_own = group.ssrc.is_none_or(|ssrc| ssrc == stream.source.ssrc);
            let Some(group) = flow.blocks.place(group).filter(|_| is_own) else { continue };
            let (base, ends) = (wire::extend(highest.index, group.base), group.members.ends());
            let (first, last) = (base + ends.0, base + ends.1);
            if (last - highest.index).abs() > NEAR || highest.time + LONGEST_WINDOW < datagram.time
            {
                continue;
            }
            flow.packets += 1;
            flow.members += group.members.count();
            flow.reach = flow.reach.max(last - first + 1);
            if let Some(stride) = group.members.stride() {
                *flow.strides.entry(stride).or_default() += 1;
            }
            if let Some(oldest) = self.numbering.time_of(first) {
                self.needed_window = self.needed_window.max(datagram.time.saturating_sub(oldest));
            }
            if !self.numbering.has_all(first, last) {
                self.open.push((base, group.members));
            }
            if let Some(before) = flow.latest.replace(first..=last).filter(|_| skipped > 0) {
                self.lost_repair
                    .push((first.min(*before.start())..=last.max(*before.end()), skipped));
            }
        }
    }
}

impl FlowLedger {
    /// How many numbers the packet skips. `None` if it has come before.
    fn count(&mut self, header: &FixedHeader, datagram: &Datagram) -> Option<u64> {
        let numbering = self.numbering.get_or_insert_default();
        let duplicates = numbering.duplicates;
        let gap = numbering.add(header, datagram).and_then(|index| numbering.gap_of(index - 1));
        let skipped = gap.map_or(0, |(start, gap)| (gap.end - start) as u64);
        (numbering.duplicates == duplicates).then_some(skipped)
    }
}
