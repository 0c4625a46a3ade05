//! Finds the stream that a repair packet protects, in formats whose FEC header does not name it.

use std::collections::VecDeque;

use super::streams::Streams;
use crate::codec::context::{Context, InputPad};
use crate::codec::limits::MAX_DROPOUT;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, Index};
use crate::codec::send::SsrcRule;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// Repair packets that may wait for their media.
const ORPHANS: usize = 256;

/// After so many repair packets and no media, none is being sent.
const REPAIR_ONLY: usize = 64;

const NO_OWNER: &str = "no stream has the packets that it covers";

/// What a repair packet says of its media.
pub struct Claim {
    pub pad: InputPad,
    /// The repair packet's own.
    pub ssrc: u32,
    pub seq: u16,
    pub ssrc_rule: SsrcRule,
    pub base: u16,
    pub span: usize,
    /// The SSRC is part of what it protects, so a wrong guess would be caught.
    pub checked: bool,
}

pub struct Owners<P> {
    /// Pads whose repair packets have had their media's SSRC, or, if true, the derived one.
    habits: Vec<(InputPad, bool)>,
    /// Each with its base and its time.
    orphans: VecDeque<(P, InputPad, u16, Nanos)>,
    retrying: bool,
    /// The media's SSRC, if caps or SDP say it.
    pub told: Option<u32>,
    /// The first number of a repair flow that has come among the media with no media yet.
    lone_flow: Option<u16>,
}

impl<P> Default for Owners<P> {
    fn default() -> Self {
        Self {
            habits: Vec::new(),
            orphans: VecDeque::new(),
            retrying: false,
            told: None,
            lone_flow: None,
        }
    }
}

impl<P: Packet> Owners<P> {
    /// The media's SSRC: by the repair packet's if that tells, else by the numbers it covers.
    /// Without one, the packet has been counted as discarded, or is kept for [`Self::adopt`].
    pub fn find(
        &mut self,
        packet: &P,
        claim: Claim,
        streams: &Streams<P>,
        cx: &mut Context<P>,
    ) -> Option<u32> {
        let name = |derived| if derived { rtp::derived_ssrc(claim.ssrc) } else { claim.ssrc };
        let anonymous = claim.ssrc == 0 && claim.ssrc_rule != SsrcRule::Media;
        if !anonymous {
            if let Some(derived) = [true, false].into_iter().find(|&d| streams.knows(name(d))) {
                if !self.habits.contains(&(claim.pad, derived)) {
                    self.habits.push((claim.pad, derived));
                }
                return Some(name(derived));
            }
            // The first sign of a new stream.
            if let Some(&(_, derived)) = self.habits.iter().rfind(|habit| habit.0 == claim.pad) {
                return Some(name(derived));
            }
        }

        // A group that lies wholly beyond a stream's packets may be the first of another SSRC.
        let span = claim.span as Index;
        let last = claim.base.wrapping_add((span - 1) as u16);
        let known = || streams.iter().filter(|stream| stream.last_media.is_some());
        let alone = known().count() == 1;
        let alone_so_far = claim.ssrc_rule == SsrcRule::Media && known().next().is_none();
        let mut near = known().filter(|stream| {
            let recent =
                stream.last_media.is_some_and(|time| time + cx.timing.retention() >= cx.now);
            let (last, window) = (stream.index(last), &stream.window);
            let touches = last >= window.front() && last - span + 1 < window.end();
            (recent && touches)
                || (alone
                    && (claim.checked
                        || last < window.end() && stream.fit_repair(last as u16).is_some()))
        });
        match (near.next(), near.next()) {
            (Some(stream), None) => return Some(stream.ssrc),
            (Some(_), Some(_)) => cx.reject(Warning::Mismatch(
                "their SSRC does not tell which of several streams they protect; \
                 leave ssrc unset on the encoder, or give each stream its own pair",
            )),
            // These formats can be decoded with no media at all.
            _ if alone_so_far && self.told.is_some_and(|told| told == name(true)) => {
                return self.told;
            }
            _ if alone_so_far
                && (self.told == Some(claim.ssrc) || matches!(claim.pad, InputPad::Repair(_))) =>
            {
                return Some(claim.ssrc);
            }
            _ if self.retrying => cx.discard(NO_OWNER),
            _ => {
                if self.orphans.len() == ORPHANS {
                    self.orphans.pop_front();
                    cx.discard(NO_OWNER);
                }
                if alone_so_far && self.lone_flow.is_none() {
                    self.lone_flow = Some(claim.seq);
                    cx.wake_at(Timer::Release, cx.now + cx.timing.skew());
                }
                self.orphans.push_back((packet.clone(), claim.pad, claim.base, cx.now));
            }
        }
        None
    }

    /// Whether a repair flow has waited long enough to be sure that no media is sent; with `drained`,
    /// that it has waited at all. Its packets can then be adopted.
    ///
    /// By RFC 2733 it has its media's SSRC. But `ulpfecenc` gives it the derived one on `src`. Its
    /// flows start at 1, or a little below the media's first number, and so can be told.
    pub fn is_repair_only(&mut self, drained: bool, cx: &mut Context<P>) -> bool {
        let (Some(first), Some(&(_, pad, base, since))) = (self.lone_flow, self.orphans.front())
        else {
            return false;
        };
        let due = since + cx.timing.skew();
        if !drained && due > cx.now && self.orphans.len() < REPAIR_ONLY {
            cx.wake_at(Timer::Release, due);
            return false;
        }
        self.habits
            .push((pad, (1..=8).contains(&first) || (5..32).contains(&base.wrapping_sub(first))));
        self.lone_flow = None;
        true
    }

    /// A repair packet that came before its media, to be tried once more now that the media has
    /// reached `seq`, or that none will come. Call until there is none.
    pub fn adopt(&mut self, seq: Option<u16>, cx: &mut Context<P>) -> Option<(P, InputPad)> {
        self.retrying = false;
        // Those that came before all media waited only for its SSRC.
        self.lone_flow.take_if(|_| self.orphans.is_empty());
        let seq = seq.filter(|_| self.lone_flow.is_none());

        while self.orphans.front()?.3 + cx.timing.retention() < cx.now {
            self.orphans.pop_front();
            cx.discard(NO_OWNER);
        }
        let reached =
            |base: u16| seq.is_none_or(|seq| seq.wrapping_sub(base) <= MAX_DROPOUT as u16);
        let (packet, pad, ..) =
            self.orphans.remove(self.orphans.iter().position(|orphan| reached(orphan.2))?)?;
        self.retrying = true;
        Some((packet, pad))
    }
}
