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

/// Repair packets that may wait for their media.
const ORPHANS: usize = 256;

const NO_OWNER: &str = "no stream has the packets that it covers";

/// What a repair packet says of its media.
pub struct Claim {
    pub pad: InputPad,
    /// The repair packet's own.
    pub ssrc: u32,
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
}

impl<P> Default for Owners<P> {
    fn default() -> Self {
        Self { habits: Vec::new(), orphans: VecDeque::new(), retrying: false }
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
        let mut near = known().filter(|stream| {
            let recent = stream.last_media.is_some_and(|time| time + cx.retention() >= cx.now);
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
            _ if claim.ssrc_rule == SsrcRule::Media && known().next().is_none() => {
                return Some(name(matches!(claim.pad, InputPad::Media(_))));
            }
            _ if self.retrying => cx.discard(NO_OWNER),
            _ => {
                if self.orphans.len() == ORPHANS {
                    self.orphans.pop_front();
                    cx.discard(NO_OWNER);
                }
                self.orphans.push_back((packet.clone(), claim.pad, claim.base, cx.now));
            }
        }
        None
    }

    /// A repair packet that came before its media, to be tried once more now that the media has
    /// reached `seq`. Call until there is none.
    pub fn adopt(&mut self, seq: u16, cx: &mut Context<P>) -> Option<(P, InputPad)> {
        self.retrying = false;

        while self.orphans.front()?.3 + cx.retention() < cx.now {
            self.orphans.pop_front();
            cx.discard(NO_OWNER);
        }
        let reached = |base: u16| seq.wrapping_sub(base) <= MAX_DROPOUT as u16;
        let (packet, pad, ..) =
            self.orphans.remove(self.orphans.iter().position(|orphan| reached(orphan.2))?)?;
        self.retrying = true;
        Some((packet, pad))
    }
}
