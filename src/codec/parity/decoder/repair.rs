//! Reads a repair packet, and turns it into equations.

use smallvec::SmallVec;

use super::Decoder;
use crate::codec::context::{Context, Inlet};
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::parity::Carriage;
use crate::codec::parity::equation::{Equation, Extent, HEAD};
use crate::codec::parity::equations::INCONSISTENT;
use crate::codec::parity::wire::{self, Format, Guess, Parity, Repair};
use crate::codec::receive::{Claim, Lookup, Position};
use crate::codec::rtp::{Fixed, Head, Header};

const MALFORMED: Warning =
    Warning::Mismatch("they do not have the layout of this format; check format, carriage and pt");
const AMBIGUOUS: Warning =
    Warning::Mismatch("they could be of more than one FlexFEC format; set format");

/// Levels beyond these are ignored, to bound the work for one packet.
const MAX_LEVELS: usize = 16;

impl<P: Packet> Decoder<P> {
    pub(super) fn use_repair(&mut self, packet: P, inlet: Inlet, cx: &mut Context<P>) {
        packet.read(|bytes| self.use_bytes(&packet, bytes, inlet, cx));
    }

    #[inline(never)]
    fn use_bytes(&mut self, packet: &P, bytes: Bytes, inlet: Inlet, cx: &mut Context<P>) {
        match self.read(bytes) {
            Ok((format, ref fixed, Repair::Parity(ref parity))) => {
                self.use_parity(packet, parity, (format, fixed, inlet), cx);
            }
            Ok((_, _, Repair::Retransmission(media))) => self.use_retransmission(media, cx),
            Err(None) => cx.stats.discarded += 1,
            Err(Some(reason)) => cx.discard(reason),
        }
    }

    #[inline]
    fn read(&mut self, bytes: Bytes) -> Result<(Format, Fixed, Repair), Option<Warning>> {
        let (fixed, packet) = (Fixed::parse(bytes).ok_or(MALFORMED)?, bytes.whole());
        // Chrome pads its repair flow with packets that have no payload.
        let fault = || fixed.payload(bytes).is_none_or(|p| !p.is_empty()).then_some(MALFORMED);
        let format = match self.config.format {
            Some(format) => format,
            None => match wire::guess_flexfec(&packet, &fixed, |ssrc| self.streams.knows(ssrc)) {
                Some(Guess::Format(format)) => {
                    self.blanking =
                        format == Format::FlexDraft03 || !self.config.blanks_if_draft_03;
                    format
                }
                Some(Guess::EitherDraft) => Format::FlexDraft03,
                Some(Guess::Ambiguous) => return Err(Some(AMBIGUOUS)),
                None => return Err(fault()),
            },
        };
        let repair = format.read(&packet, &fixed, self.config.grid.as_ref()).ok_or_else(fault)?;
        Ok((format, fixed, repair))
    }

    fn use_retransmission(&mut self, media: Vec<u8>, cx: &mut Context<P>) {
        // Offsets of another format can read as a retransmission, but not for a stream that exists.
        let header = media.read(Header::parse).filter(|header| {
            !self.config.pts.contains(header.fixed.pt) && self.streams.knows(header.fixed.ssrc)
        });
        let Some(header) = header else { return cx.discard(MALFORMED) };
        let (equations, mut scene) = self.parts(cx);
        match scene.streams.route_repair(header.fixed.ssrc, header.fixed.seq, 1, scene.cx) {
            Some(position) if matches!(scene.streams.lookup(position), Lookup::Missing) => {
                let packet = P::from_vec(media);
                scene.streams.recover(position, packet, (&header, header.head), true, scene.cx);
                equations.arrived(position, &mut scene);
            }
            Some(_) => {}
            None => scene.cx.stats.discarded += 1,
        }
    }

    #[inline]
    fn use_parity(
        &mut self,
        packet: &P,
        parity: &Parity,
        (format, fixed, inlet): (Format, &Fixed, Inlet),
        cx: &mut Context<P>,
    ) {
        let first = parity.levels[0].0[0];
        if parity.levels[0].0.iter().any(|cover| cover.members.span() == 0) {
            return cx.discard(MALFORMED);
        }
        let owner = match (first.ssrc, self.config.carriage) {
            (None, Carriage::Separate) => {
                let claim = Claim {
                    inlet,
                    ssrc: fixed.ssrc,
                    naming: format.naming(),
                    base: first.base,
                    span: first.members.span(),
                    checked: false,
                };
                let Some(owner) = self.owners.find(packet, claim, &self.streams, cx) else {
                    return;
                };
                owner
            }
            _ => fixed.ssrc,
        };
        // Nothing holds two repair flows to the same protection length.
        let flow = *self.flow.get_or_insert((inlet, fixed.ssrc ^ owner));
        if parity.levels.len() > 1 || (format.has_levels() && flow != (inlet, fixed.ssrc ^ owner)) {
            self.equations.stop_presuming();
        }
        let extent = match parity.levels.len() {
            1 if format.has_levels() => Extent::Presumed,
            1 => Extent::Whole,
            _ => Extent::Exact,
        };

        let mut start = HEAD;
        for (level, (covers, sum)) in parity.levels.iter().take(MAX_LEVELS).enumerate() {
            let mut equation = Equation {
                packet: packet.clone(),
                head: (level == 0).then_some(parity.head),
                groups: SmallVec::new(),
                unknown: SmallVec::new(),
                since: cx.now,
                sum: sum.clone(),
                start,
                extent,
            };
            let groups = &mut equation.groups;
            for cover in covers.iter().filter(|cover| cover.members.span() > 0) {
                let (ssrc, span) = (cover.ssrc.unwrap_or(owner), cover.members.span());
                let base = self.streams.route_repair(ssrc, cover.base, span, cx);
                // A stream named twice could name a packet twice.
                match base.filter(|base| {
                    groups.iter().all(|(other, _): &(Position, _)| other.0 != base.0)
                }) {
                    Some(base) => groups.push((base, cover.members)),
                    None => {
                        cx.stats.discarded += 1;
                        return self.trust.related(false, cx);
                    }
                }
            }
            self.mixed |= groups.len() > 1;
            let alone = groups.first().filter(|_| !self.mixed).map(|((stream, _), _)| *stream);
            start = equation.data_end();
            if self.inspect(&mut equation, format, cx) {
                let (equations, mut scene) = self.parts(cx);
                equations.add(equation, &mut scene);
            }
            if let Some(stream) = alone {
                self.streams.sweep(stream, cx);
            }
        }
    }

    /// Looks up the members, which is all the work there is while nothing is missing. Returns true
    /// if the equation can help.
    #[inline(always)]
    fn inspect(&mut self, equation: &mut Equation<P>, format: Format, cx: &mut Context<P>) -> bool {
        let (mut heads, mut longest, mut oldest, mut expired) =
            (Head::default(), None, cx.now, false);
        let (mut unknown, mut spent) = (SmallVec::new(), false);
        for member in equation.members() {
            match self.streams.lookup(member) {
                found @ (Lookup::Present(slot, _) | Lookup::Spent(slot)) => {
                    spent |= matches!(found, Lookup::Spent(_));
                    heads ^= slot.head;
                    longest = longest.max(Some(usize::from(slot.head.length())));
                    oldest = oldest.min(slot.since);
                }
                Lookup::Missing => unknown.push(member),
                Lookup::Gone => expired = true,
            }
        }
        if self.config.carriage.shares_sequence() {
            equation.members().for_each(|member| self.streams.cover(member, cx));
        }
        self.trust.related(longest.is_some() || expired, cx);
        let too_late = expired || oldest + cx.window < cx.now;
        if too_late && (format.is_broadcast() || !unknown.is_empty()) {
            cx.warn(Warning::WindowTooShort);
        }
        if expired || (spent && !unknown.is_empty()) {
            cx.stats.discarded += 1;
            return false;
        }
        if HEAD + longest.unwrap_or(0) > equation.data_end() {
            if equation.extent == Extent::Whole {
                cx.discard(INCONSISTENT);
                return false;
            }
            self.equations.stop_presuming();
            equation.extent = Extent::Exact;
        }

        if !unknown.is_empty() {
            equation.unknown = unknown;
            cx.stats.discarded += u64::from(!self.trust.holds());
            return self.trust.holds();
        }
        if let Some(head) = equation.head {
            self.trust.heads(head == heads, cx);
            if head == heads && !spent && self.trust.wants_bodies() {
                self.check_bodies(equation, cx);
            }
        }
        false
    }

    /// The drafts' masks look alike, but only draft-03 has blanks: a complete group shows which.
    #[cold]
    fn check_bodies(&mut self, equation: &Equation<P>, cx: &mut Context<P>) {
        let mut confirms = |decoder: &mut Self| {
            let (equations, scene) = decoder.parts(cx);
            equations.known(&scene).confirms(equation)
        };
        let mut equal = confirms(self);
        if !equal && self.config.blanks_if_draft_03 {
            self.blanking = !self.blanking;
            equal = confirms(self);
            self.blanking ^= !equal;
        }
        self.trust.bodies(equal, cx);
    }
}
