//! Finds the stream that a repair packet protects, in formats whose FEC header does not name it.

use std::collections::VecDeque;

use super::streams::Streams;
use crate::codec::context::{Context, InputPad};
use crate::codec::limits::MAX_DROPOUT;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, FixedHeader, Index, SsrcRule};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// Repair packets that may wait for their media.
const ORPHANS: usize = 256;

/// After so many repair packets and no media, none is being sent.
const REPAIR_ONLY: usize = 64;

const NO_OWNER: &str = "no stream has the packets that it covers";

/// What a repair packet says of its media.
pub struct Claim {
    pub ssrc_rule: SsrcRule,
    pub base: u16,
    pub span: usize,
    /// The SSRC is part of what it protects, so a wrong guess would be caught.
    pub ssrc_is_summed: bool,
}

pub struct Owners<P> {
    /// Pads whose repair packets have had their media's SSRC, or, if true, the derived one.
    habits: Vec<(InputPad, bool)>,
    /// Each with its base and its time.
    orphans: VecDeque<(P, InputPad, u16, Nanos)>,
    retrying: bool,
    /// The media's SSRC, if caps or SDP say it.
    told: Option<u32>,
    /// Repair flows with their media, by SSRC, as SDP pairs them.
    groups: Vec<(u32, u32)>,
    /// The first number of a repair flow that has come among the media with no media yet.
    lone_flow: Option<u16>,
}

impl<P: Packet> Owners<P> {
    pub fn new(told: Option<u32>, groups: &[(u32, u32)]) -> Self {
        let (habits, orphans, groups) = (Vec::new(), VecDeque::new(), groups.to_vec());
        Self { habits, orphans, retrying: false, told, groups, lone_flow: None }
    }

    /// Takes what caps and SDP say now.
    pub fn tell(&mut self, told: Option<u32>, groups: &[(u32, u32)]) {
        (self.told, self.groups) = (told, groups.to_vec());
    }

    /// The media's SSRC: by the repair packet's if that tells, else by the numbers it covers.
    /// Without one, the packet has been counted as discarded, or is kept for [`Self::adopt`].
    pub fn find(
        &mut self,
        packet: &P,
        (pad, header): (InputPad, Option<FixedHeader>),
        claim: Claim,
        streams: &Streams<P>,
        cx: &mut Context<P>,
    ) -> Option<u32> {
        let (own, seq) = header.map_or((0, 0), |header| (header.ssrc, header.seq));
        // A sender that has chosen another SSRC since is found like any other.
        let is_there = |media| streams.knows(media) || streams.live(cx.now).next().is_none();
        let paired = self.groups.iter().find(|&&(repair, media)| repair == own && is_there(media));
        if let Some(&(_, media)) = paired {
            return Some(media);
        }
        let name = |derived| if derived { rtp::derived_ssrc(own) } else { own };
        let anonymous = own == 0 && claim.ssrc_rule != SsrcRule::Media;
        // After a collision, or behind another encoder, a derived SSRC differs in one more byte.
        let is_akin = |ssrc: u32| (ssrc ^ name(true)) & !0x00ff_0000 == 0;
        let has_kin = || streams.live(cx.now).any(|run| is_akin(run.id.ssrc));
        if !anonymous {
            if let Some(derived) = [true, false].into_iter().find(|&d| streams.knows(name(d))) {
                if !self.habits.contains(&(pad, derived)) {
                    self.habits.push((pad, derived));
                }
                return Some(name(derived));
            }
            // The first sign of a new stream.
            let habit = self.habits.iter().rfind(|habit| habit.0 == pad);
            if let Some(&(_, derived)) = habit.filter(|_| !has_kin()) {
                return Some(name(derived));
            }
        }

        // A group that lies wholly beyond a stream's packets may be the first of another SSRC.
        let span = claim.span as Index;
        let last = claim.base.wrapping_add((span - 1) as u16);
        let alone = streams.live(cx.now).count() == 1;
        let alone_so_far =
            claim.ssrc_rule == SsrcRule::Media && streams.live(cx.now).next().is_none();
        let has_kin = has_kin();
        let mut near =
            streams.live(cx.now).filter(|run| !has_kin || is_akin(run.id.ssrc)).filter(|run| {
                let (last, window) = (run.index(last), &run.window);
                let touches = last >= window.front() && last - span + 1 < window.end();
                let is_behind = (window.end() - MAX_DROPOUT..window.end()).contains(&last);
                (run.flows(cx.timing.retention(), cx.now) && touches)
                    || (alone && (claim.ssrc_is_summed || is_behind))
            });
        match (near.next(), near.next()) {
            (Some(run), None) => return Some(run.id.ssrc),
            (Some(_), Some(_)) => cx.reject(Warning::Mismatch(
                "their SSRC does not tell which of several streams they protect; \
                 leave ssrc unset on the encoder, or give each stream its own pair",
            )),
            // These formats can be decoded with no media at all.
            _ if alone_so_far && self.told.is_some_and(|told| told == name(true)) => {
                return self.told;
            }
            _ if alone_so_far && (self.told == Some(own) || matches!(pad, InputPad::Repair(_))) => {
                return Some(own);
            }
            _ if self.retrying => cx.discard(NO_OWNER),
            _ => {
                if self.orphans.len() == ORPHANS {
                    self.orphans.pop_front();
                    cx.discard(NO_OWNER);
                }
                if alone_so_far && self.lone_flow.is_none() {
                    self.lone_flow = Some(seq);
                    cx.wake_at(Timer::EarlyRepair, cx.now + cx.timing.skew());
                }
                self.orphans.push_back((packet.clone(), pad, claim.base, cx.now));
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
            cx.wake_at(Timer::EarlyRepair, due);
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
