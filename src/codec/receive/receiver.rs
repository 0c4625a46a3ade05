//! The receiver of RTP streams: tells media from repair, and hands each on.

use super::Arrivals;
use super::code::{Code, Content, Intake, Placing, Unusable};
use super::diagnosis::Diagnosis;
use super::equations::{Equations, Work};
use super::inlet::Decoder;
use super::ledger::Tallies;
use super::owner::Owners;
use super::streams::{Lookup, Run, Streams};
use crate::codec::Config;
use crate::codec::context::{Arrival, Context, InputPad};
use crate::codec::limits::STREAM_IDLE;
use crate::codec::output::{Stats, Warning};
use crate::codec::packet::Packet;
use crate::codec::report::StreamReport;
use crate::codec::rtp::{FixedHeader, Header, red};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// How often a receiver looks for what it can forget.
const TIDY_INTERVAL: Nanos = STREAM_IDLE / 10;

/// The time that a packet stands for where neither timestamps nor a clock tell. The window is then
/// 1,200 packets until repair shows its `widest` span, and from there on three of those, or 256.
pub fn untimed_step<P>(widest: usize, cx: &Context<P>) -> Nanos {
    let packets = if widest == 0 { 1200 } else { (3 * widest).max(256) };
    (cx.timing.window / packets as Nanos).max(1)
}

pub struct Receiver<P: Packet, C: Code<P>> {
    code: C,
    intake: Intake,
    streams: Streams<P>,
    equations: Equations<C::Sum>,
    owners: Owners<P>,
    repair_flows: Tallies,
    diagnosis: Diagnosis,
    next_tidy: Nanos,
}

impl<P: Packet, C: Code<P>> Receiver<P, C> {
    pub fn new(code: C, config: &Config) -> Self {
        let intake = code.intake();
        Self {
            streams: Streams::new(intake.delivery, intake.extensions.clone()),
            equations: Equations::default(),
            owners: Owners::new(intake.media_ssrc, &config.ssrc_groups),
            repair_flows: Tallies::default(),
            diagnosis: Diagnosis::new(config),
            next_tidy: 0,
            code,
            intake,
        }
    }

    fn work<'a>(
        &'a mut self,
        cx: &'a mut Context<P>,
    ) -> (&'a mut Equations<C::Sum>, Work<'a, P, C>) {
        let Self { code, streams, equations, intake, .. } = self;
        (equations, Work { code, streams, repair_pts: intake.repair_pts, cx })
    }

    fn handle_media(&mut self, packet: P, header: &Header, resent: bool, cx: &mut Context<P>) {
        let (head, restarts) = (self.code.head(header), cx.stats.restarts);
        cx.count_media(header.length);
        self.diagnosis.media(header.fixed.pt, || self.streams.queue_delay(), cx);
        if let Some(position) = self.streams.receive(packet, header, (head, resent), cx) {
            let (equations, mut work) = self.work(cx);
            equations.arrived(position, &mut work);
        }
        if cx.stats.restarts > restarts {
            self.repair_flows.restart();
        }
        while let Some((orphan, pad)) = self.owners.adopt(Some(header.fixed.seq), cx) {
            self.use_repair(orphan, pad, cx);
        }
    }

    fn handle_red(&mut self, packet: P, header: &Header, resent: bool, cx: &mut Context<P>) {
        let Some(blocks) = &packet.read(|bytes| red::parse(bytes, header)) else {
            return self.handle_media(packet, header, resent, cx);
        };
        let extracted: Vec<_> = packet.read(|bytes| {
            blocks.redundant.iter().map(|block| block.extract(bytes, &header.fixed)).collect()
        });
        let primary = red::unwrap(packet, header, blocks);
        match primary.read(Header::parse) {
            _ if self.intake.repair_pts.contains(blocks.primary_pt) => {
                self.handle_repair(primary, InputPad::Media(0), cx)
            }
            Some(header) => self.handle_media(primary, &header, resent, cx),
            None => cx.pass(0, primary),
        }
        for (block, bytes) in blocks.redundant.iter().zip(extracted) {
            if self.intake.repair_pts.contains(block.pt) {
                cx.count_repair(bytes.len());
                self.use_repair(P::from_vec(bytes), InputPad::Media(0), cx);
            } else {
                self.streams.offer_substitute(bytes, cx);
            }
        }
    }

    fn handle_repair(&mut self, packet: P, pad: InputPad, cx: &mut Context<P>) {
        cx.count_repair(packet.read(|bytes| bytes.len()));
        let in_sequence = self.intake.delivery.shared_sequence && pad == InputPad::Media(0);
        let filler = in_sequence.then(|| packet.read(Header::parse)).flatten();
        if let Some(header) = self.repair_header(&packet).filter(|_| !in_sequence) {
            self.repair_flows.note(header.id(), pad.repair(), cx.timing.window, cx.now);
            if pad == InputPad::Media(0) && self.code.reads("rfc5109") {
                self.diagnosis.numbered(header.id(), &self.streams, cx);
            }
        }
        self.diagnosis.identify(&packet, &self.streams, |format| self.code.reads(format), cx);
        // Its mask comes first: what that names decides which gaps its own number closes.
        self.use_repair(packet, pad, cx);
        if let Some(header) = filler {
            self.streams.receive_filler(&header, cx);
        }
        self.use_lone_repair(false, cx);
    }

    fn repair_header(&self, packet: &P) -> Option<FixedHeader> {
        packet.read(FixedHeader::parse).filter(|_| self.intake.repair_is_rtp)
    }

    fn use_repair(&mut self, packet: P, pad: InputPad, cx: &mut Context<P>) {
        let header = self.repair_header(&packet);
        let Self { code, streams, owners, .. } = self;
        let used = code.read(&packet, &mut Placing { streams, cx, pad, header, owners });
        match used.and_then(|content| self.use_content(content, cx)) {
            Ok(()) => {}
            Err(Unusable::Harmless(reason)) => cx.discard(reason),
            Err(Unusable::Mismatch(warning)) => cx.reject(warning),
            Err(Unusable::Unrelated) => {
                cx.discard("the packets that it covers are far from their stream");
                self.diagnosis.related(false, cx);
            }
        }
    }

    fn use_content(
        &mut self,
        content: Content<C::Sum>,
        cx: &mut Context<P>,
    ) -> Result<(), Unusable> {
        match content {
            Content::Sums(sums) => {
                let (equations, mut work) = self.work(cx);
                let related = sums.into_iter().map(|sum| equations.add(sum, &mut work)).max();
                equations.settle(&mut work);
                related.inspect(|&related| self.diagnosis.related(related, cx));
                Ok(())
            }
            Content::Media(bytes) => self.use_retransmission(bytes, cx),
        }
    }

    fn use_retransmission(&mut self, bytes: Vec<u8>, cx: &mut Context<P>) -> Result<(), Unusable> {
        // Offsets of another format can read as a retransmission, but not for a stream that exists.
        let header = bytes.read(Header::parse).filter(|header| {
            !self.intake.repair_pts.contains(header.fixed.pt)
                && self.streams.knows(header.fixed.ssrc)
        });
        let header = header.ok_or(Unusable::Mismatch(Warning::MALFORMED))?;
        let FixedHeader { ssrc, seq, timestamp, .. } = header.fixed;
        let position = self.streams.place_repair(ssrc, (seq, 1), (Some(timestamp), false), cx)?;
        if matches!(self.streams.lookup(position), Lookup::Missing) {
            debug!(cx, "{} was sent again in the repair flow", header.fixed.id());
            self.streams.recover(position, P::from_vec(bytes), (&header, header.head), cx);
            let (equations, mut work) = self.work(cx);
            equations.arrived(position, &mut work);
        }
        Ok(())
    }

    /// Uses the repair packets that have waited for media, once it is clear that none is sent.
    fn use_lone_repair(&mut self, drained: bool, cx: &mut Context<P>) {
        if self.owners.is_repair_only(drained, cx) {
            while let Some((packet, pad)) = self.owners.adopt(None, cx) {
                self.use_repair(packet, pad, cx);
            }
        }
    }

    /// Packets bring this about as they come, so the timer fires only when they stop.
    fn tidy(&mut self, cx: &mut Context<P>) {
        if cx.now < self.next_tidy {
            return;
        }
        let (equations, mut work) = self.work(cx);
        equations.expire(&mut work);
        self.streams.expire(cx);
        self.repair_flows.expire(cx.now);
        cx.timers.stop(Timer::Expire);
        if !self.streams.is_empty() {
            self.next_tidy = cx.now + TIDY_INTERVAL;
            cx.wake_at(Timer::Expire, self.next_tidy + TIDY_INTERVAL / 2);
        }
    }
}

impl<P: Packet, C: Code<P>> Decoder<P> for Receiver<P, C> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        // A repair packet need not be well-formed RTP, since some use P, X and CC for parity.
        let is_repair = |fixed: FixedHeader| self.intake.repair_pts.contains(fixed.pt);
        let header = match arrival.pad {
            InputPad::Media(0) => packet.read(|bytes| {
                (!FixedHeader::parse(bytes).is_some_and(is_repair)).then(|| Header::parse(bytes))
            }),
            InputPad::Media(flow) => return cx.pass(flow, packet),
            InputPad::Repair(_) => None,
        };
        match &header {
            None => self.handle_repair(packet, arrival.pad, cx),
            Some(Some(header)) if self.intake.red_pt == Some(header.fixed.pt) => {
                self.handle_red(packet, header, arrival.resent, cx)
            }
            Some(Some(header)) => self.handle_media(packet, header, arrival.resent, cx),
            // RTCP, STUN and the like.
            Some(None) => cx.pass(0, packet),
        }
        self.tidy(cx);
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.use_lone_repair(false, cx);
        let (equations, mut work) = self.work(cx);
        equations.retry(&mut work);
        self.streams.release_due(cx);
        self.tidy(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.use_lone_repair(true, cx);
        self.streams.runs_mut().for_each(|run| run.stamping.end_doubts());
        let (equations, mut work) = self.work(cx);
        equations.retry(&mut work);
        self.streams.drain(cx);
        self.repair_flows.settle();
    }

    fn reconfigure(&mut self, config: &Config, cx: &mut Context<P>) -> bool {
        if !self.code.reconfigure(&config.scheme) {
            return false;
        }
        self.intake = self.code.intake();
        self.streams.set_delivery(self.intake.delivery, cx);
        self.streams.presume(&self.intake.extensions, cx);
        self.owners.tell(self.intake.media_ssrc, &config.ssrc_groups);
        self.diagnosis.expects_repair = config.expects_repair;
        true
    }

    fn untimed_step(&self, cx: &Context<P>) -> Nanos {
        untimed_step(self.streams.widest_span, cx)
    }

    fn count_loss(&self, until: Nanos, stats: &mut Stats) {
        stats.count_bursts(&self.streams.bursts(until));
        stats.repair_lost += self.repair_flows.bursts(until).sum;
    }

    fn streams(&self, until: Nanos) -> Vec<StreamReport> {
        self.streams.reports(until)
    }

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.streams.named(ssrc).any(|run| run.has(seq))
    }

    fn can_do_without(&self, ssrc: Option<u32>, seq: u16, cx: &Context<P>) -> bool {
        self.streams.named(ssrc).any(|run| run.has(seq) || run.expects_repair(seq, cx))
    }

    fn arrivals(&self, cx: &Context<P>) -> Vec<Arrivals> {
        let arrivals = |run: &Run<P>| {
            let mut lacking = run.missing(cx);
            self.equations.reduce(run, &mut lacking);
            run.arrivals(lacking)
        };
        self.streams.live(cx.now).filter_map(arrivals).collect()
    }
}
