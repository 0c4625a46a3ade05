//! What comes under one SSRC: which run a packet belongs to, and when a sender has started again.
//!
//! There are three rules.
//!
//! 1. A packet that has been here before is dropped, whatever else it fits.
//! 2. Any other goes to the run that it fits best, and opens a run if it fits none.
//! 3. A run with a second packet is a restart, and becomes the current one. A run whose one packet
//!    the current run has outlasted was a stray.
//!
//! So a wrong guess costs some repair, and never a packet.

use super::fit::{Fit, Place};
use super::head::NEAR;
use super::run::Run;
use super::{Position, RunId, Template};
use crate::codec::context::Context;
use crate::codec::limits::{MAX_DROPOUT, RUNS, STREAM_IDLE, STREAM_MEMORY};
use crate::codec::packet::Packet;
use crate::codec::receive::code::Unusable;
use crate::codec::receive::release::Release;
use crate::codec::receive::repeats::{ReplayDetector, Seen};
use crate::codec::receive::window::{Slot, SlotState};
use crate::codec::report::{Reception, StreamReport};
use crate::codec::rtp::{Header, Index, overlap};
use crate::codec::time::Nanos;

/// A run of one packet is a stray once the current run has had so many more.
const OUTLASTED: u64 = 3;

/// How long an earlier run waits for its stragglers.
const STRAGGLERS: Nanos = STREAM_IDLE / 4;

/// A packet on its way into a run.
pub struct Incoming<P> {
    pub slot: Slot<P>,
    pub header: Header,
}

pub struct Stream<P> {
    pub ssrc: u32,
    /// The current one first.
    pub runs: Vec<Run<P>>,
    seen: Seen,
    replay: ReplayDetector<Incoming<P>>,
    /// Some of its packets have passed the decoder before it had a place.
    joined_late: bool,
    /// When a run next has something to release.
    pub due: Option<Nanos>,
    pub last_seen: Nanos,
    pub report: StreamReport,
    /// Of the runs that have ended.
    past: Reception,
}

impl<P: Packet> Stream<P> {
    pub fn new(ssrc: u32, joined_late: bool, now: Nanos) -> Self {
        Self {
            ssrc,
            runs: Vec::new(),
            seen: Seen::default(),
            replay: ReplayDetector::default(),
            joined_late,
            due: None,
            last_seen: now,
            report: StreamReport { ssrc, ..StreamReport::default() },
            past: Reception::default(),
        }
    }

    pub fn has_media(&self) -> bool {
        self.report.media_packets > 0
    }

    pub fn is_idle(&self, cx: &Context<P>) -> bool {
        self.last_seen + STREAM_IDLE.max(2 * cx.timing.window) < cx.now
    }

    pub fn cost(&self) -> usize {
        self.runs.iter().map(|run| run.window.cost()).sum()
    }

    /// Takes a packet from the link. Returns its position, if it has taken one.
    pub(super) fn receive(
        &mut self,
        incoming: Incoming<P>,
        template: &mut Template,
        cx: &mut Context<P>,
    ) -> Option<Position> {
        self.report.media_packets += u64::from(incoming.slot.state == SlotState::Received);
        self.last_seen = cx.now;
        self.route(incoming, template, cx)
    }

    fn route(
        &mut self,
        incoming: Incoming<P>,
        template: &mut Template,
        cx: &mut Context<P>,
    ) -> Option<Position> {
        let header = &incoming.header;
        if !self.seen.insert(header, cx.now) {
            let came = incoming.slot.came;
            let is_recent = self.runs.iter_mut().any(|run| run.note_repeat(header, came));
            self.drop_old(incoming, (true, is_recent), template, cx);
            return None;
        }
        self.place(incoming, template, cx)
    }

    /// Gives a packet that is no duplicate to the run that it fits best.
    fn place(
        &mut self,
        incoming: Incoming<P>,
        template: &mut Template,
        cx: &mut Context<P>,
    ) -> Option<Position> {
        let (header, seq) = (&incoming.header, incoming.header.fixed.seq);
        let past = (self.seen.len(), self.replay.has_two_paths(cx.now));
        let fits = self.runs.iter().enumerate();
        let fits = fits.filter_map(|(at, run)| Some((run.fit(header, at == 0, past, cx)?, at)));
        let (place, at) = match fits.min_by_key(|(fit, _)| fit.distance) {
            Some((Fit { place, .. }, at)) => (place, at),
            None => {
                // The current run has not gone on since these seemed too old, so they were a run too.
                let leads_on =
                    |old: &Incoming<P>| seq.wrapping_sub(old.header.fixed.seq) <= NEAR as u16;
                let earlier = self.replay.take_late(leads_on, cx);
                if let Some(first) = earlier.first() {
                    self.open(first.header.fixed.seq, template, cx);
                    let all = earlier.into_iter().chain([incoming]);
                    return all.fold(None, |_, incoming| self.place(incoming, template, cx));
                }
                (Place::Free(seq.into()), self.open(seq, template, cx))
            }
        };
        let run = &mut self.runs[at];
        let index = match place {
            Place::Free(index) => index,
            Place::BeyondOutage(index) => run.skip_to(index, cx),
            Place::Taken(index) => {
                run.take_twin(index, incoming, cx);
                return None;
            }
            Place::Forgotten => {
                self.drop_old(incoming, (false, false), template, cx);
                return None;
            }
        };
        if !run.has_passed(index) {
            self.replay.note_new(cx.now);
        }
        let (position, head) = (Position { run: run.id, index }, run.head.index);
        run.receive(index, incoming, cx);
        if run.head.index > head && self.runs.len() > 1 {
            self.review(at, cx);
        }
        Some(position)
    }

    /// Drops a packet as a duplicate or as too old, unless it shows that the sender repeats itself.
    fn drop_old(
        &mut self,
        incoming: Incoming<P>,
        (is_duplicate, is_recent): (bool, bool),
        template: &mut Template,
        cx: &mut Context<P>,
    ) {
        let why = if is_duplicate { "here already" } else { "older than all that is remembered" };
        debug!(cx, "Dropped {}: it is {why}", incoming.header.fixed.id());
        if incoming.slot.state == SlotState::Filler {
            return;
        }
        *cx.stats.dropped(is_duplicate) += 1;
        let replayed = (!is_recent).then(|| self.replay.note_old(incoming, is_duplicate, cx));
        let Some(replayed) = replayed.flatten() else { return };
        info!(cx, "The stream with SSRC {:#010x} restarts with the same packets", self.ssrc);
        cx.stats.restarts += 1;
        while !self.runs.is_empty() {
            self.close(0, cx);
        }
        self.seen = Seen::default();
        for incoming in replayed {
            self.route(incoming, template, cx);
        }
    }

    /// Opens a run that starts at `seq`, and returns its place.
    fn open(&mut self, seq: u16, template: &mut Template, cx: &mut Context<P>) -> usize {
        if self.runs.len() == RUNS {
            let earlier = self.runs.iter().enumerate().skip(1);
            self.close(earlier.min_by_key(|(_, run)| run.began).map_or(0, |(at, _)| at), cx);
        }
        template.serial = template.serial.wrapping_add(1);
        let id = RunId { ssrc: self.ssrc, serial: template.serial };
        let mut run = Run::new(id, seq.into(), template, cx.now);
        let first = Position { run: id, index: seq.into() }.id();
        match self.runs.first() {
            None => info!(cx, "A stream starts at {first}"),
            Some(_) => debug!(cx, "{first} does not fit its stream: a stray, or a restart"),
        }
        if std::mem::take(&mut self.joined_late) {
            run.seal();
        }
        run.trial = self.runs.first().map(|current| current.packets);
        run.follows_silence = self.runs.iter().all(|other| !other.flows(cx.timing.window, cx.now));
        self.runs.reserve_exact(1);
        self.runs.push(run);
        self.runs.len() - 1
    }

    fn close(&mut self, at: usize, cx: &mut Context<P>) {
        let mut run = self.runs.remove(at);
        run.drain(cx);
        run.count(Nanos::MAX, &mut self.past);
    }

    /// The run at `grown` has had a packet beyond all its others.
    fn review(&mut self, grown: usize, cx: &mut Context<P>) {
        if grown > 0 && self.runs[grown].packets > 1 {
            if self.runs[grown].trial.take().is_some() && self.runs[0].packets > 1 {
                let run = &self.runs[grown];
                info!(cx, "A stream restarts at {}", run.name(run.window.front()));
                cx.stats.restarts += 1;
            }
            return self.runs[..=grown].rotate_right(1);
        }
        let (current, others) = self.runs.split_at_mut(1);
        let current = &mut current[0];
        let is_stray = |run: &Run<P>| {
            let distance = (current.index(run.head.index as u16) - current.head.index).abs();
            run.trial.is_some_and(|then| then + OUTLASTED <= current.packets)
                && distance <= MAX_DROPOUT
        };
        if let Some(at) = others.iter().position(is_stray) {
            // After a silence it was more likely a restart whose next numbers fitted the old run.
            if self.runs[at + 1].follows_silence {
                return self.close(at + 1, cx);
            }
            let mut stray = self.runs.remove(at + 1);
            let (seq, slot) = (stray.head.index as u16, stray.take_only_packet());
            slot.into_iter().for_each(|slot| self.runs[0].take_stray(seq, slot, cx));
        }
    }

    /// Takes a rebuilt packet.
    pub fn recover(&mut self, position: Position, mut incoming: Incoming<P>, cx: &mut Context<P>) {
        let Some(run) = self.runs.iter_mut().find(|run| run.id == position.run) else { return };
        // One that is too late to leave serves other equations, and its original is no duplicate.
        incoming.slot.left =
            !run.has_passed(position.index) && !self.seen.insert(&incoming.header, cx.now);
        // Another run has had it, and has counted it if it was lost.
        incoming.slot.came = incoming.slot.left;
        run.recover(position.index, incoming, cx);
    }

    /// As [`Streams::place_repair`](super::Streams::place_repair).
    pub(super) fn place_repair(
        &mut self,
        (base, span): (u16, usize),
        (timestamp, checked): (Option<u32>, bool),
        template: &mut Template,
        cx: &mut Context<P>,
    ) -> Result<Position, Unusable> {
        // The largest blocks span more than half of the sequence space, so go by their end.
        let last = base.wrapping_add((span - 1) as u16);
        let covered = |run: &Run<P>| run.index(last) + 1 - span as Index..run.index(last) + 1;
        let distance = |run: &Run<P>| (run.index(last) - run.window.end()).abs();
        let is_near = |run: &Run<P>| {
            run.last_seen + STREAM_IDLE >= cx.now
                && (distance(run) <= MAX_DROPOUT || run.window.get(run.index(last)).is_some())
        };
        // Most senders give repair a timestamp of the media's clock.
        let is_in_step =
            |run: &Run<P>| timestamp.is_some_and(|t| run.clock.lead(t, cx.now).is_some());
        let tells =
            self.runs.len() > 1 && self.runs.iter().any(|run| is_near(run) && is_in_step(run));
        let claims = |run: &&Run<P>| is_near(run) && (!tells || is_in_step(run));
        // A run that passes through these numbers now goes ahead of one that once ended at them.
        let is_passing = |run: &Run<P>| {
            let is_there =
                distance(run) <= 2 * span as Index || run.window.get(run.index(last)).is_some();
            is_there && run.flows(cx.timing.window, cx.now)
        };
        let nearest =
            self.runs.iter().filter(claims).min_by_key(|run| (!is_passing(run), distance(run)));
        let id = match nearest {
            // Repair may come before all media, but that which is far from flowing media is stale.
            None if self.runs.iter().any(|run| run.flows(cx.timing.retention(), cx.now)) => {
                return Err(Unusable::Unrelated);
            }
            None if self.has_media() => return Err(Unusable::Harmless("its media has stopped")),
            None => {
                let at = self.open(last, template, cx);
                self.runs[..=at].rotate_right(1);
                self.runs[0].trial = None;
                self.runs[0].id
            }
            Some(run) => {
                let wait =
                    if self.replay.has_two_paths(cx.now) { STRAGGLERS } else { cx.timing.window };
                let contends = |other: &Run<P>| {
                    other.id != run.id
                        && other.began.max(run.began) + wait >= cx.now
                        && (other.trial.is_some()
                            || overlap(
                                &covered(other),
                                &(other.window.front()..other.window.end()),
                            ))
                };
                if !checked && self.runs.iter().filter(claims).any(contends) {
                    return Err(Unusable::Harmless("it could be from before a restart, or after"));
                }
                run.id
            }
        };
        let run = self.runs.iter_mut().find(|run| run.id == id).ok_or(Unusable::Unrelated)?;
        let covered = covered(run);
        run.await_repair(&covered, checked, cx)?;
        self.last_seen = cx.now;
        Ok(Position { run: id, index: covered.start })
    }

    pub fn release_due(&mut self, cx: &mut Context<P>) {
        // An earlier run's gaps are the older ones, and what waits behind them has to leave first.
        let due = self.runs.iter_mut().rev().filter_map(|run| {
            let due = run.release_due(cx);
            run.expire(cx);
            due
        });
        self.due = due.min();
    }

    /// Forgets what is too old to matter. Returns false if that is the whole stream.
    pub fn expire(&mut self, cx: &mut Context<P>) -> bool {
        for at in (0..self.runs.len()).rev() {
            let run = &mut self.runs[at];
            run.expire(cx);
            run.window.shrink();
            if at > 0 && run.window.len() == 0 && run.last_seen + STRAGGLERS < cx.now {
                self.close(at, cx);
            }
        }
        if !self.is_idle(cx) {
            return true;
        }
        // What is left tells an outage from a restart.
        (self.seen, self.replay) = Default::default();
        self.runs.first().is_some_and(Run::has_pace) && self.last_seen + STREAM_MEMORY > cx.now
    }

    pub fn drain(&mut self, cx: &mut Context<P>) {
        let mut runs: Vec<_> = self.runs.iter_mut().collect();
        runs.sort_by_key(|run| run.id.serial);
        runs.into_iter().for_each(|run| run.drain(cx));
        self.due = None;
    }

    pub fn reception(&self, until: Nanos) -> Reception {
        let mut reception = self.past.clone();
        self.runs.iter().for_each(|run| run.count(until, &mut reception));
        reception
    }
}
