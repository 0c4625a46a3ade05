//! How well a packet that is no duplicate fits a run, by its number, its timestamp and its time.

use super::head::NEAR;
use super::{Run, clock};
use crate::codec::context::Context;
use crate::codec::limits::{MAX_DROPOUT, STREAM_IDLE};
use crate::codec::packet::Packet;
use crate::codec::receive::window::SlotState;
use crate::codec::rtp::{Header, Index};
use crate::codec::time::Nanos;

/// How far before its first packet a run takes a straggler (RFC 3550 appendix A.1).
const MAX_MISORDER: Index = 100;

/// Over an outage, the packet rate may have been this many times its mean, or as many times less.
const RATE_SPREAD: Index = 3;

#[derive(Clone, Copy)]
pub enum Place {
    /// It may have been given up.
    Free(Index),
    BeyondOutage(Index),
    /// Another packet has just had this number.
    Taken(Index),
    /// It is too old to tell whether it came before.
    Forgotten,
}

pub struct Fit {
    pub place: Place,
    /// How surprising it is, as the number of lost packets that would be as much so.
    pub distance: Index,
}

impl<P: Packet> Run<P> {
    /// `remembered` is the number of packets whose duplicates would have been recognised, and `two_paths`
    /// says that old packets have lately come among new ones.
    pub(super) fn fit(
        &self,
        header: &Header,
        is_current: bool,
        (remembered, two_paths): (usize, bool),
        cx: &Context<P>,
    ) -> Option<Fit> {
        let fit = |place, distance| Some(Fit { place, distance });
        let index = self.index(header.fixed.seq);
        let skipped = index - self.head.index - 1;
        let Some(first) = self.first else {
            return fit(Place::Free(index), 0).filter(|_| skipped.abs() <= MAX_DROPOUT);
        };
        // A sender seldom goes back to a run that it has left, and then goes on where it stopped.
        // In its first window, it may have had nothing but rebuilt packets.
        let flows = self.flows(cx.timing.window, cx.now) || !self.has_passed(first);
        let is_left = !is_current && self.trial.is_none() && !flows;
        if is_left && skipped > NEAR {
            return None;
        }
        let handicap = match is_current {
            true => {
                if flows {
                    0
                } else {
                    2
                }
            }
            false => self.trial.map_or(MAX_MISORDER, |_| 1),
        };
        if self.is_foreign(index, header, cx.now) {
            return fit(Place::Free(index), handicap + MAX_MISORDER / 2).filter(|_| skipped == 0);
        }
        if (0..=MAX_DROPOUT).contains(&skipped) {
            // What has leapt ahead gives way to the stream's own packet, but not to a note.
            let leapt = self.window.get(index).filter(|slot| slot.is_whole());
            if leapt.is_some_and(|slot| slot.head.pt() != header.fixed.pt) {
                return fit(Place::Taken(index), handicap + skipped);
            }
            return fit(Place::Free(index), handicap + skipped);
        }
        if let Some(index) = self.beyond_outage(header, cx) {
            return fit(Place::BeyondOutage(index), MAX_DROPOUT);
        }
        if skipped > 0 || self.last_seen + STREAM_IDLE < cx.now {
            return None;
        }

        // What was sent before the head, and long enough ago to be given up, is not newer than it.
        let lead = self.clock.lead(header.fixed.timestamp, cx.now);
        let (is_older, is_newer) = lead.map_or((false, false), |lead| (lead < 0, lead > 0));
        let is_free = match self.window.get(index) {
            Some(slot) if slot.state == SlotState::Recovered => {
                !slot.left && self.has_passed(index)
            }
            Some(slot) => {
                slot.state == SlotState::Missing
                    || (slot.state == SlotState::Filler && slot.fingerprint == 0)
            }
            None => self.ledger.lacks(index),
        };
        // Stragglers from before the first packet come while the stream flows. After a silence, they are
        // the next run.
        let straggles = flows || two_paths;
        let is_too_late = self.delivery.ordered && self.has_passed(index);
        let is_early = straggles && !is_too_late && (first - MAX_MISORDER..first).contains(&index);
        let forgotten = first.max(self.head.index - remembered as Index);
        if (is_free || is_early) && !(is_newer && (is_early || self.has_passed(index))) {
            let distance = match () {
                // It would be dropped here, and nothing but its number says that it is late.
                _ if !is_older && self.has_passed(index) => MAX_MISORDER / 2,
                _ if !is_current => NEAR + 1,
                _ if is_older => 0,
                _ => NEAR - 1,
            };
            fit(Place::Free(index), distance)
        } else if is_current && flows && index >= first && -skipped <= NEAR + 1 {
            fit(Place::Taken(index), NEAR + 2)
        } else if straggles && is_older && (forgotten - MAX_DROPOUT..forgotten).contains(&index) {
            fit(Place::Forgotten, 2 * MAX_DROPOUT)
        } else {
            None
        }
    }

    /// Whether a packet's timestamp is of another clock than the run's, now and where it would lie.
    pub(super) fn is_foreign(&self, index: Index, header: &Header, now: Nanos) -> bool {
        let is_near_earlier = || {
            let mut earlier =
                (index - MAX_DROPOUT..index).rev().map_while(|at| self.window.get(at));
            let earlier = earlier.find(|slot| slot.is_whole()).filter(|_| index <= self.head.index);
            earlier
                .is_some_and(|slot| clock::are_near(slot.head.timestamp(), header.fixed.timestamp))
        };
        self.clock.is_foreign(&header.fixed, now) && !is_near_earlier()
    }

    /// The packet's index, if numbers and timestamps have gone on at their pace through a silence.
    fn beyond_outage(&self, header: &Header, cx: &Context<P>) -> Option<Index> {
        const NUMBERS: Index = 1 << 16;
        // The packets of a first frame show no pace.
        let spacing = self.spacing().filter(|_| self.began + cx.timing.window <= self.head.time)?;
        let expected = ((cx.now - self.head.time) / spacing) as Index;
        let ahead = Index::from(header.fixed.seq.wrapping_sub(self.head.index as u16));
        // The numbers may have gone round.
        let ahead = ahead + ((expected - ahead).max(0) + NUMBERS / 2) / NUMBERS * NUMBERS;
        let agrees = (expected / RATE_SPREAD..=expected * RATE_SPREAD).contains(&ahead);
        (agrees && ahead > MAX_DROPOUT && self.clock.has_run_on(header.fixed.timestamp, cx.now))
            .then_some(self.head.index + ahead)
    }
}
