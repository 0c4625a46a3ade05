//! Finds the stream that a repair packet protects, in formats whose FEC header does not name it.

use std::collections::VecDeque;

use super::streams::Streams;
use crate::codec::context::{Context, Inlet};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, Index};
use crate::codec::send::Naming;
use crate::codec::time::Nanos;

/// Repair packets that may wait for the first media packet.
const ORPHANS: usize = 256;

/// What a repair packet says of its media.
pub struct Claim {
    pub inlet: Inlet,
    /// The repair packet's own.
    pub ssrc: u32,
    pub naming: Naming,
    pub base: u16,
    pub span: usize,
}

pub struct Owners<P> {
    /// Pads whose repair packets have had their media's SSRC, or, if true, the derived one.
    habits: Vec<(Inlet, bool)>,
    orphans: VecDeque<(P, Inlet, Nanos)>,
}

impl<P> Default for Owners<P> {
    fn default() -> Self {
        Self { habits: Vec::new(), orphans: VecDeque::new() }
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
        let anonymous = claim.ssrc == 0 && claim.naming != Naming::Media;
        if !anonymous {
            if let Some(derived) = [true, false].into_iter().find(|&d| streams.knows(name(d))) {
                if !self.habits.contains(&(claim.inlet, derived)) {
                    self.habits.push((claim.inlet, derived));
                }
                return Some(name(derived));
            }
            // The first sign of a new stream.
            if let Some(&(_, derived)) = self.habits.iter().rfind(|habit| habit.0 == claim.inlet) {
                return Some(name(derived));
            }
        }

        let span = claim.span as Index;
        let last = claim.base.wrapping_add((span - 1) as u16);
        let known = || streams.iter().filter(|stream| stream.last_media.is_some());
        let mut near = known().filter(|stream| {
            let recent = stream.last_media.is_some_and(|time| time + cx.retention() >= cx.now);
            let reach = stream.window.front() - span..stream.window.end() + span + 16;
            recent && reach.contains(&stream.index(last))
        });
        match (near.next(), near.next(), known().count()) {
            (Some(stream), None, _) => return Some(stream.ssrc),
            (Some(_), Some(_), _) => cx.discard(Warning::Mismatch(
                "their SSRC does not tell which of several streams they protect; \
                 leave ssrc unset on the encoder, or give each stream its own pair",
            )),
            (None, _, 1) => return known().next().map(|stream| stream.ssrc),
            // These formats can be decoded with no media at all.
            (None, _, 0) if claim.naming == Naming::Media => {
                return Some(name(matches!(claim.inlet, Inlet::Media(_))));
            }
            (None, _, 0) if self.orphans.len() < ORPHANS => {
                self.orphans.push_back((packet.clone(), claim.inlet, cx.now));
            }
            (None, ..) => cx.stats.discarded += 1,
        }
        None
    }

    /// A repair packet that came before all media, to be tried again now that media has come.
    #[inline]
    pub fn adopt(&mut self, cx: &mut Context<P>) -> Option<(P, Inlet)> {
        loop {
            let (packet, inlet, since) = self.orphans.pop_front()?;
            if since + cx.retention() >= cx.now {
                return Some((packet, inlet));
            }
            cx.stats.discarded += 1;
        }
    }
}
