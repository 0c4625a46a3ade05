//! Finds a capture's RTP streams, and the repair flows of each.
//!
//! The capture is taken an `excerpt` at a time. Every flow that is not yet explained is read in each
//! of the `layouts` that it might have. Where a reading names the packets of a stream, `proof` has
//! the decoder rebuild some that did arrive. Payload types and ports only decide what is tried first.

mod excerpt;
mod layouts;
mod matching;
mod proof;
mod stream;

use foldhash::HashMap;

pub use stream::{DEFAULT_WINDOW, Flow, Stream};

use crate::Result;
use crate::capture::{Capture, Datagram, Route, Summary};
use crate::wire::{self, Carriage};
use excerpt::{Excerpt, Tally};
use matching::Matcher;

/// The packets of one SSRC on one route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Source {
    pub route: Route,
    pub ssrc: u32,
}

/// The packets that have one role: those of a source with one payload type, or all on a route that
/// has no RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    Rtp(Source, u8),
    Bare(Route),
}

impl Lane {
    fn of(datagram: &Datagram) -> Option<Self> {
        let header = wire::header(&datagram.bytes)?;
        Some(Self::Rtp(Source { route: datagram.route, ssrc: header.ssrc }, header.pt))
    }

    pub fn route(&self) -> Route {
        match *self {
            Self::Rtp(source, _) => source.route,
            Self::Bare(route) => route,
        }
    }

    pub fn source(&self) -> Option<Source> {
        match *self {
            Self::Rtp(source, _) => Some(source),
            Self::Bare(_) => None,
        }
    }
}

/// What a datagram is to a stream. Streams and flows are counted as in [`Survey::streams`].
#[derive(Clone, Copy)]
pub enum Role {
    /// It has one of the stream's sequence numbers. It may have repair in it all the same.
    Own {
        stream: usize,
    },
    Repair {
        stream: usize,
        flow: usize,
    },
    /// It is media of another stream, with which this one shares repair packets.
    Companion {
        stream: usize,
    },
}

pub struct Survey {
    pub summary: Summary,
    /// In the order in which they begin.
    pub streams: Vec<Stream>,
    repair: HashMap<Lane, Vec<Role>>,
    media: HashMap<Source, Vec<Role>>,
}

impl Survey {
    /// Fails if there is no stream, with the likely cause.
    pub fn of(capture: &Capture) -> Result<Self> {
        let (mut excerpt, mut matcher) = (Excerpt::default(), Matcher::default());
        let mut tallies = HashMap::default();
        let mut examine = |excerpt: Excerpt| {
            let view = excerpt.view();
            view.tally(&mut tallies);
            matcher.examine(&view)
        };
        let summary =
            capture.read("Finding the streams", |datagram| match excerpt.add(datagram) {
                Some(full) => examine(full),
                None => Ok(()),
            })?;
        examine(excerpt)?;
        let mut survey = Self::assemble(summary, tallies, matcher.into_flows());
        if survey.streams.is_empty() {
            return Err(survey.why_empty(&capture.name).into());
        }
        if let Some(length) = survey.summary.snap_length
            && survey.streams.iter().any(|stream| stream.cut)
        {
            survey.summary.notes.push(format!(
                "A snap length of {length} bytes has cut packets short. Their losses are counted, \
                 but nothing can be mended. Capture whole packets, with -s 0."
            ));
        }
        Ok(survey)
    }

    fn assemble(
        summary: Summary,
        tallies: HashMap<Lane, Tally>,
        flows: Vec<(Source, Flow)>,
    ) -> Self {
        let mut survey =
            Self { summary, streams: Vec::new(), repair: <_>::default(), media: <_>::default() };
        let is_apart = |flow: &Flow| flow.layout.carriage == Carriage::Separate;
        let apart = flows.iter().filter(|(_, flow)| is_apart(flow));
        survey.repair.extend(apart.map(|(_, flow)| (flow.lane, Vec::new())));

        let mut lanes: Vec<_> =
            tallies.iter().filter(|(lane, _)| !survey.repair.contains_key(lane)).collect();
        lanes.sort_by_key(|(_, tally)| tally.first);
        let mut places = HashMap::default();
        for (&lane, tally) in lanes {
            let Lane::Rtp(source, pt) = lane else { continue };
            let stream = *places.entry(source).or_insert_with(|| {
                survey.media.insert(source, vec![Role::Own { stream: survey.streams.len() }]);
                survey.streams.push(Stream::new(source, tally.source_port));
                survey.streams.len() - 1
            });
            survey.streams[stream].add_lane(pt, tally);
        }

        for (source, flow) in flows {
            let Some(&at) = places.get(&source) else { continue };
            let stream = &mut survey.streams[at];
            if let Some(roles) = survey.repair.get_mut(&flow.lane) {
                roles.push(Role::Repair { stream: at, flow: stream.flows.len() });
            }
            let is_new =
                |ssrc: &&u32| stream.flows.iter().all(|old| !old.companions.contains(ssrc));
            for &ssrc in flow.companions.iter().filter(is_new) {
                if let Some(roles) = survey.media.get_mut(&Source { ssrc, ..source }) {
                    roles.push(Role::Companion { stream: at });
                }
            }
            let cut = tallies.get(&flow.lane).is_some_and(|tally| tally.cut);
            stream.add_flow(flow, cut);
        }
        survey
    }

    fn why_empty(&self, name: &str) -> String {
        let Summary { frames, datagrams, snap_length, notes, .. } = &self.summary;
        let cause = match snap_length {
            _ if *frames == 0 => "has no packets in it".into(),
            // With less, the RTP header may not be there.
            Some(length @ ..96) => format!(
                "has no RTP stream that can be read, since a snap length of {length} bytes has cut \
                 its packets short; capture with -s 0"
            ),
            _ => format!(
                "has no RTP stream in it, among {frames} frames with {datagrams} UDP datagrams; \
                 capture RTP over UDP at the receiver"
            ),
        };
        notes.iter().fold(format!("{name} {cause}"), |text, note| format!("{text}\n{note}"))
    }

    pub fn roles(&self, datagram: &Datagram) -> &[Role] {
        let lane = Lane::of(datagram);
        let repair = lane.and_then(|lane| self.repair.get(&lane));
        let media = || self.media.get(&lane?.source()?);
        let bare = || self.repair.get(&Lane::Bare(datagram.route));
        repair.or_else(media).or_else(bare).map_or(&[], Vec::as_slice)
    }
}
