//! Turns a repair packet into equations.

use smallvec::SmallVec;

use super::Decoder;
use super::reading::MALFORMED;
use super::rebuild::{Extent, HEAD, KnownMedia, ParitySum};
use super::recovery::INCONSISTENT;
use crate::codec::context::{Context, InputPad};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::parity::Carriage;
use crate::codec::parity::rules::ParityRules;
use crate::codec::parity::wire::{Format, Members, Parity, Repair};
use crate::codec::receive::{
    Claim, Equation, Lookup, Position, RecoveredPacket, StampLearner, Unknown,
};
use crate::codec::rtp::extensions;
use crate::codec::rtp::{EXTENSION, FixedHeader, Header, RecoveryFields};

/// Levels beyond these are ignored, to bound the work for one packet.
const MAX_LEVELS: usize = 16;

/// A repair packet whose format is known.
struct RepairPacket<'a, P> {
    packet: &'a P,
    header: FixedHeader,
    format: Format,
    pad: InputPad,
}

impl<P: Packet> Decoder<P> {
    pub(super) fn use_repair(&mut self, packet: P, pad: InputPad, cx: &mut Context<P>) {
        match self.read(&packet, cx) {
            Ok((format, header, Repair::Parity(parity))) => {
                self.use_parity(
                    &RepairPacket { packet: &packet, header, format, pad },
                    &parity,
                    cx,
                );
            }
            Ok((_, _, Repair::Retransmission(media))) => self.use_retransmission(media, cx),
            Err(unusable) => unusable.count(cx),
        }
    }

    fn use_retransmission(&mut self, media: Vec<u8>, cx: &mut Context<P>) {
        // Offsets of another format can read as a retransmission, but not for a stream that exists.
        let header = media.read(Header::parse).filter(|header| {
            !self.config.pts.contains(header.fixed.pt)
                && self.receiver.streams.knows(header.fixed.ssrc)
        });
        let Some(header) = header else { return cx.reject(MALFORMED) };
        let (recovery, mut decode) = self.parts(cx);
        match decode.streams.route_repair(header.fixed.ssrc, header.fixed.seq, 1, decode.cx) {
            Some(position) if matches!(decode.streams.lookup(position), Lookup::Missing) => {
                debug!(decode.cx, "{} was sent again in the repair flow", header.fixed.id());
                let recovered = RecoveredPacket::whole(P::from_vec(media), header);
                decode.streams.recover(position, recovered, decode.cx);
                recovery.arrived(position, &mut decode);
            }
            Some(_) => {}
            None => decode.cx.discard("it repeats a packet that is far from its stream"),
        }
    }

    fn use_parity(&mut self, repair: &RepairPacket<P>, parity: &Parity, cx: &mut Context<P>) {
        let RepairPacket { packet, header: fixed, format, pad } = *repair;
        let first = parity.levels[0].0[0];
        if parity.levels[0].0.iter().any(|cover| cover.members.span() == 0) {
            return cx.reject(MALFORMED);
        }
        let owner = match (first.ssrc, self.config.carriage) {
            (None, Carriage::Separate) => {
                let claim = Claim {
                    pad,
                    ssrc: fixed.ssrc,
                    seq: fixed.seq,
                    ssrc_rule: format.ssrc_rule(),
                    base: first.base,
                    span: first.members.span(),
                    checked: false,
                };
                let Some(owner) = self.receiver.find_owner(packet, claim, cx) else {
                    return;
                };
                owner
            }
            _ => fixed.ssrc,
        };
        // Nothing holds two repair flows to the same protection length.
        let flow = *self.flow.get_or_insert((pad, fixed.ssrc ^ owner));
        if parity.levels.len() > 1 || (format.has_levels() && flow != (pad, fixed.ssrc ^ owner)) {
            self.recovery.stop_presuming();
        }
        let extent = match parity.levels.len() {
            1 if format.has_levels() => Extent::Presumed,
            1 => Extent::Whole,
            _ => Extent::Exact,
        };

        let mut start = HEAD;
        for (level, (covers, data)) in parity.levels.iter().take(MAX_LEVELS).enumerate() {
            let mut sum = ParitySum {
                packet: packet.clone(),
                head: (level == 0).then_some(parity.head),
                groups: SmallVec::new(),
                data: data.clone(),
                start,
                extent,
            };
            let groups = &mut sum.groups;
            for cover in covers.iter().filter(|cover| cover.members.span() > 0) {
                log_packet!(cx, "Repair packet {} covers {cover}", fixed.seq);
                let (ssrc, span) = (cover.ssrc.unwrap_or(owner), cover.members.span());
                let base = self.receiver.streams.route_repair(ssrc, cover.base, span, cx);
                // A stream named twice could name a packet twice.
                match base.filter(|base| {
                    groups.iter().all(|(other, _): &(Position, _)| other.stream != base.stream)
                }) {
                    Some(base) => groups.push((base, cover.members)),
                    None => {
                        cx.discard("the packets that it covers are far from their stream");
                        return self.validator.related(false, cx);
                    }
                }
            }
            self.mixed |= groups.len() > 1;
            let alone = groups.first().filter(|_| !self.mixed).map(|(base, _)| base.stream);
            start = sum.data_end();
            if let Some(unknowns) = self.inspect(&mut sum, format, cx) {
                let (repair_seq, bytes, since) = (fixed.seq, data.end, cx.now);
                let (recovery, mut decode) = self.parts(cx);
                recovery.add(Equation { unknowns, sum, repair_seq, bytes, since }, &mut decode);
            }
            if let Some(stream) = alone {
                self.receiver.streams.sweep(stream, cx);
            }
        }
    }

    /// Looks up the members, which is all the work there is while nothing is missing. Returns
    /// those that are missing, if the sum can help to rebuild them.
    fn inspect(
        &mut self,
        equation: &mut ParitySum<P>,
        format: Format,
        cx: &mut Context<P>,
    ) -> Option<SmallVec<[Unknown; 2]>> {
        let (mut heads, mut longest, mut oldest, mut expired) =
            (RecoveryFields::default(), None, cx.now, false);
        let (mut unknown, mut spent) = (SmallVec::new(), false);
        for member in equation.members() {
            match self.receiver.streams.lookup(member) {
                found @ (Lookup::Present(slot, _) | Lookup::Spent(slot)) => {
                    spent |= matches!(found, Lookup::Spent(_));
                    heads ^= slot.head;
                    longest = longest.max(Some(usize::from(slot.head.length())));
                    oldest = oldest.min(slot.since);
                }
                Lookup::Missing => unknown.push(Unknown { position: member, coefficient: 1 }),
                Lookup::Gone => expired = true,
            }
        }
        if self.config.carriage.shares_sequence() {
            equation.members().for_each(|member| self.receiver.streams.cover(member, cx));
        }
        self.validator.related(longest.is_some() || expired, cx);
        // Overlapping masks use nearly all of the window, so there jitter alone must not draw a warning.
        let patience = if matches!(equation.groups[..], [(_, Members::Mask(_)), ..]) {
            cx.timing.retention()
        } else {
            cx.timing.window
        };
        let too_late = expired || oldest + patience < cx.now;
        cx.repair_reaches_far |= expired;
        if too_late && (format.is_broadcast() || !unknown.is_empty()) {
            cx.warn(Warning::WindowTooShort);
        }
        if expired || (spent && !unknown.is_empty()) {
            cx.discard("some packets that it covers are no longer kept");
            return None;
        }
        if HEAD + longest.unwrap_or(0) > equation.data_end() {
            if equation.extent == Extent::Whole {
                cx.reject(INCONSISTENT);
                return None;
            }
            self.recovery.stop_presuming();
            equation.extent = Extent::Exact;
        }

        if !unknown.is_empty() {
            if !self.validator.holds() {
                cx.discard("the latest complete groups did not add up");
            }
            return self.validator.holds().then_some(unknown);
        }
        if let Some(head) = equation.head {
            self.validator.heads(head == heads, cx);
            if head == heads
                && !spent
                && (self.validator.wants_bodies() || self.is_instructive(equation))
            {
                self.check_bodies(equation, cx);
            }
        }
        None
    }

    fn members_with_extensions<'a>(&'a self, sum: &'a ParitySum<P>) -> impl Iterator<Item = &'a P> {
        sum.members().filter_map(|member| match self.receiver.streams.lookup(member) {
            Lookup::Present(slot, packet) if slot.head.flags() & EXTENSION != 0 => Some(packet),
            _ => None,
        })
    }

    /// Whether a complete group has a header extension that no other has told about.
    fn is_instructive(&self, sum: &ParitySum<P>) -> bool {
        let stamps = &self.receiver.stamps;
        stamps.is_curious()
            && self
                .members_with_extensions(sum)
                .any(|packet| packet.read(|bytes| stamps.is_curious_about(bytes)))
    }

    fn check_bodies(&mut self, sum: &ParitySum<P>, cx: &mut Context<P>) {
        let elements =
            self.members_with_extensions(sum).flat_map(|packet| packet.read(extensions::in_packet));
        let elements: Vec<_> = elements.collect();
        let (streams, prefixes, stamps) =
            (&self.receiver.streams, &Default::default(), &StampLearner::default());
        let equal = self.receiver.stamps.learn(&elements, |zeroed| {
            let rules = ParityRules::new(self.config.format, self.config.carriage, Some(zeroed));
            KnownMedia { streams, prefixes, rules, stamps }.residue(sum)
        });
        self.receiver.stamps.publish(cx);
        self.validator.bodies(equal, cx);
    }
}
