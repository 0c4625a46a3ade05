//! The receiver that a sender follows, and what each of its reports changes.

use super::answers::{News, Schedule};
use super::capacity::{Capacity, Delivery};
use super::path::{Load, Path};
use super::policy::{Hybrid, Outlook, Policy};
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::pauses::Pauses;
use crate::codec::rtp::rtcp::{Block, Report, Terms};
use crate::codec::send::history::Kept;
use crate::codec::send::outlet::EncodeContext;
use crate::codec::send::streams::Streams;
use crate::codec::time::Nanos;
use crate::codec::timing::Timing;

pub struct Peer {
    terms: Terms,
    heard: Nanos,
    path: Path,
    pauses: Pauses,
    policy: Box<dyn Policy>,
    /// Whether answers were last found to be in time.
    can_answer: bool,
    capacity: Capacity,
    /// The next last call of any packet.
    next_call: Option<Nanos>,
}

/// The newest packet that a report tells of, and the round trip that it took.
fn round_trip<'a, P: Packet>(
    report: &Report,
    streams: &'a Streams<P>,
    out: &EncodeContext<P>,
) -> Option<(&'a Kept, Nanos)> {
    let measure = |block: &Block| {
        let history = &streams.protection(block.source, out.outlet.profile.sharing)?.window.history;
        let kept = history.find(Some(block.source), block.highest as u16)?;
        Some((kept, (out.sent() - kept.sent).saturating_sub(block.held?)))
    };
    report.blocks.iter().filter_map(measure).max_by_key(|(kept, _)| kept.bytes_before)
}

impl Peer {
    /// `None` unless the report is one of ours, and tells of a packet that is still kept.
    pub fn new<P: Packet>(
        report: &Report,
        streams: &Streams<P>,
        out: &EncodeContext<P>,
    ) -> Option<Self> {
        let (terms, (_, rtt)) = (report.terms?, round_trip(report, streams, out)?);
        info!(
            out.cx,
            "Following the receiver {:#010x}, at a round trip of {rtt} ns", terms.reporter
        );
        Some(Self {
            terms,
            heard: out.sent(),
            path: Path::new(rtt, out.sent()),
            pauses: Pauses::default(),
            capacity: Capacity::default(),
            policy: Box::new(Hybrid::default()),
            can_answer: false,
            next_call: None,
        })
    }

    pub fn has_sent(&self, report: &Report) -> bool {
        report.terms.is_some_and(|terms| terms.reporter == self.terms.reporter)
    }

    /// Whether it has missed so many reports that another may take its place.
    pub fn is_silent(&self, now: Nanos) -> bool {
        self.heard + limits::PEER_SILENCE.max(4 * self.terms.interval) < now
    }

    /// Whether it has missed so many that it is no longer counted on.
    pub fn is_gone(&self, now: Nanos) -> bool {
        self.is_silent(now.saturating_sub(limits::PEER_SILENCE))
    }

    pub fn can_answer(&self) -> bool {
        self.can_answer
    }

    /// The repair to send ahead, per hundred media packets.
    pub fn ahead<P>(&self, out: &EncodeContext<P>) -> Option<u32> {
        self.policy.ahead(&self.outlook(out))
    }

    /// How long after a packet its last call is.
    fn last_call(&self, timing: Timing) -> Nanos {
        timing.last_repair().saturating_sub(self.path.jitter())
    }

    /// How long after a packet was due a report can say that it is lost.
    fn doubt(&self) -> Nanos {
        self.path.jitter() + self.terms.patience
    }

    /// The time from when a packet has surely been reported to its last call.
    fn slack(&self, timing: Timing) -> Option<Nanos> {
        self.last_call(timing).checked_sub(self.path.rtt() + self.doubt() + self.terms.interval)
    }

    fn outlook<P>(&self, out: &EncodeContext<P>) -> Outlook {
        let timing = out.cx.timing;
        let slack = self.can_answer.then(|| self.slack(timing).unwrap_or_default());
        let (now, load) = (out.sent(), self.path.load());
        let media = 8 * out.outlet.allowance.media_bytes(now).max(1);
        let room = self
            .capacity
            .bitrate(now)
            .map_or(f64::INFINITY, |bitrate| bitrate as f64 / media as f64 - 1.0);
        Outlook { now, window: timing.window, slack, load, room }
    }

    /// Takes one of its reports, whose requests are sorted.
    pub fn hear<P: Packet>(
        &mut self,
        report: &Report,
        streams: &mut Streams<P>,
        out: &mut EncodeContext<P>,
    ) {
        let (now, retransmits) = (out.sent(), out.outlet.profile.retransmit);
        (self.terms, self.heard) = (report.terms.unwrap_or(self.terms), now);
        if retransmits {
            out.cx.timing.window = self.terms.window.min(limits::PEER_WINDOW);
        }
        let measured = round_trip(report, streams, out);
        if let Some((_, rtt)) = measured {
            self.path.measure(rtt, (self.pauses.share(), self.terms.idle), now);
        }
        let newest = measured
            .map(|(kept, rtt)| (kept.sent + rtt, kept.bytes_before + kept.bytes.len() as u64));
        let rtt = measured.map_or(self.path.longest_rtt(), |(_, rtt)| rtt);
        out.cx.stats.rtt = (self.path.rtt() / 1000).max(1);
        // It takes some slack to begin answering, so that a path at the edge does not flip to and fro.
        let least = if self.can_answer { 0 } else { out.cx.timing.tick() };
        self.can_answer =
            retransmits && self.slack(out.cx.timing).is_some_and(|slack| slack >= least);

        let outlook = self.outlook(out);
        out.outlet.allowance.yields = outlook.load == Load::Overloaded;
        let horizon = now.saturating_sub(rtt + self.doubt());
        let sure_horizon = horizon.saturating_sub(outlook.leniency());
        let mut delivery = Delivery::default();
        for block in &report.blocks {
            let Some(stream) = streams.by_ssrc.get_mut(&block.source) else { continue };
            delivery.add(block, &mut stream.reported);
            let Block { source: ssrc, highest, settled, .. } = *block;
            let wanted = report.requests.iter().find(|request| request.0 == ssrc);
            let wanted = wanted.map_or(&[][..], |(_, seqs)| seqs);
            let news =
                News { ssrc, wanted, highest: highest as u16, settled, horizon, sure_horizon };
            if let Some(mut answerer) = streams.answerer(ssrc, out) {
                answerer.take_news(&news, &outlook);
            }
        }
        self.policy.observe(delivery.packets, delivery.lost, &outlook);
        if let Some(newest) = newest {
            self.capacity.measure(newest, delivery, &self.path, now, out.cx);
        }
        self.call(streams, out);
    }

    /// Makes the last calls that are due.
    pub fn call<P: Packet>(&mut self, streams: &mut Streams<P>, out: &mut EncodeContext<P>) {
        let outlook = self.outlook(out);
        let news = self.path.longest_rtt() + self.doubt() + outlook.leniency();
        let schedule = Schedule {
            last_call: self.last_call(out.cx.timing),
            news: (news, news + self.terms.interval),
            heard: self.heard,
        };
        let retransmits = out.outlet.profile.retransmit;
        let calls = streams.protections().filter(|_| retransmits).filter_map(|protection| {
            protection.answerer(out).call(&schedule, &*self.policy, &outlook)
        });
        self.next_call = calls.min();
        out.wake_for_answers(self.next_call);
    }

    /// A media packet has left.
    pub fn note_sent<P>(&mut self, length: usize, out: &mut EncodeContext<P>) {
        self.pauses.note(length, out.sent());
        if self.next_call.is_none() && self.can_answer {
            self.next_call = Some(out.sent() + self.last_call(out.cx.timing));
        }
        out.wake_for_answers(self.next_call);
    }
}
