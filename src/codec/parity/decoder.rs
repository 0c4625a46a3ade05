//! The parity decoder: tells media from repair, and turns repair packets into equations.

use smallvec::SmallVec;

use super::equation::{Equation, Extent, HEAD};
use super::equations::{Equations, INCONSISTENT, Scene};
use super::sum::Reading;
use super::trust::Trust;
use super::wire::{self, Format, Guess, Parity, Repair};
use super::{Carriage, DecoderConfig, red};
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context, Inlet};
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::receive::{Claim, Lookup, Owners, Position, Streams, Watch};
use crate::codec::rtp::{self, FIXED_LENGTH, Fixed, Head, Header};

const MALFORMED: Warning =
    Warning::Mismatch("they do not have the layout of this format; check format, carriage and pt");
const AMBIGUOUS: Warning =
    Warning::Mismatch("they could be of more than one FlexFEC format; set format");

/// Levels beyond these are ignored, to bound the work for one packet.
const MAX_LEVELS: usize = 16;

enum Class {
    Media(Header),
    Red(Header, red::Blocks),
    Repair,
    Other,
}

pub struct Decoder<P> {
    config: DecoderConfig,
    streams: Streams<P>,
    equations: Equations<P>,
    owners: Owners<P>,
    trust: Trust,
    watch: Watch,
    /// Whether the configured blanks apply.
    blanking: bool,
    /// The pad and SSRC of the first repair flow.
    flow: Option<(Inlet, u32)>,
}

impl<P: Packet> Decoder<P> {
    pub fn new(config: DecoderConfig) -> Self {
        Self {
            streams: Streams::new(config.delivery),
            equations: Equations::default(),
            owners: Owners::default(),
            trust: Trust::default(),
            watch: Watch::default(),
            blanking: true,
            flow: None,
            config,
        }
    }

    #[inline]
    fn parts<'a>(
        &'a mut self,
        cx: &'a mut Context<P>,
    ) -> (&'a mut Equations<P>, &'a mut Trust, Scene<'a, P>) {
        let blanks = self.blanking.then_some(&self.config.blanks);
        let scene = Scene {
            streams: &mut self.streams,
            reading: Reading::new(self.config.format, self.config.carriage, blanks),
            repair_pts: self.config.pts,
            cx,
        };
        (&mut self.equations, &mut self.trust, scene)
    }

    #[inline(always)]
    fn classify(&self, bytes: Bytes) -> Class {
        if Fixed::parse(bytes).is_some_and(|fixed| self.config.pts.contains(fixed.pt)) {
            return Class::Repair;
        }
        let Some(header) = Header::parse(bytes) else { return Class::Other };
        let is_red = self.config.carriage.red_pt() == Some(header.fixed.pt);
        match is_red.then(|| red::parse(bytes, &header)).flatten() {
            Some(blocks) => Class::Red(header, blocks),
            None => Class::Media(header),
        }
    }

    #[inline(always)]
    fn handle_media(&mut self, packet: P, header: &Header, cx: &mut Context<P>) {
        self.watch.media(header.fixed.pt, cx);
        let (equations, _, mut scene) = self.parts(cx);
        let head = scene.reading.head(header);
        if let Some(position) = scene.streams.receive(packet, header, head, scene.cx) {
            equations.arrived(position, &mut scene);
        }
        while let Some((orphan, inlet)) = self.owners.adopt(header.fixed.seq, cx) {
            self.use_repair(orphan, inlet, cx);
        }
    }

    fn handle_red(
        &mut self,
        packet: P,
        header: &Header,
        blocks: &red::Blocks,
        cx: &mut Context<P>,
    ) {
        let pts = self.config.pts;
        let repairs =
            blocks.redundant.iter().filter(|(pt, _)| pts.contains(*pt)).map(|(pt, block)| {
                let mut repair = vec![0; FIXED_LENGTH + block.len()];
                let (flags, marker) = (rtp::VERSION, false);
                Fixed { flags, marker, pt: *pt, ..header.fixed }.write(&mut repair);
                packet.read(|bytes| bytes.copy_to(block.start, &mut repair[FIXED_LENGTH..]));
                P::from_vec(repair)
            });
        let repairs: Vec<P> = repairs.collect();

        let primary = red::unwrap(packet, header, blocks);
        match primary.read(Header::parse) {
            _ if pts.contains(blocks.primary_pt) => {
                self.handle_repair(primary, Inlet::Media(0), cx)
            }
            Some(header) => self.handle_media(primary, &header, cx),
            None => cx.pass(0, primary),
        }
        for repair in repairs {
            cx.stats.repair_packets += 1;
            self.use_repair(repair, Inlet::Media(0), cx);
        }
    }

    fn handle_repair(&mut self, packet: P, inlet: Inlet, cx: &mut Context<P>) {
        cx.stats.repair_packets += 1;
        let in_sequence = self.config.carriage.shares_sequence() && inlet == Inlet::Media(0);
        let header = in_sequence.then(|| packet.read(Header::parse)).flatten();
        // Its mask comes first: what that names decides which gaps its own number closes.
        self.use_repair(packet, inlet, cx);
        if let Some(header) = header {
            self.streams.receive_filler(&header, cx);
        }
    }

    fn use_repair(&mut self, packet: P, inlet: Inlet, cx: &mut Context<P>) {
        match packet.read(|bytes| self.read(bytes)) {
            Ok((format, fixed, Repair::Parity(parity))) => {
                self.use_parity(&packet, parity, (format, &fixed, inlet), cx);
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
        let (equations, _, mut scene) = self.parts(cx);
        match scene.streams.route_repair(header.fixed.ssrc, header.fixed.seq, 1, scene.cx) {
            Some(position) if matches!(scene.streams.lookup(position), Lookup::Missing) => {
                let packet = P::from_vec(media);
                scene.streams.recover(position, packet, (&header, header.head()), true, scene.cx);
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
        parity: Parity,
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
        for (level, (covers, sum)) in parity.levels.into_iter().take(MAX_LEVELS).enumerate() {
            let mut groups = SmallVec::new();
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
            let equation = Equation {
                packet: packet.clone(),
                head: (level == 0).then_some(parity.head),
                unknown: SmallVec::new(),
                since: cx.now,
                sum,
                start,
                extent,
                groups,
            };
            start = equation.data_end();
            self.use_equation(equation, format, cx);
        }
    }

    /// Looks up the members, which is all the work there is while nothing is missing.
    #[inline]
    fn use_equation(&mut self, mut equation: Equation<P>, format: Format, cx: &mut Context<P>) {
        let (mut heads, mut longest, mut oldest, mut expired) =
            (Head::default(), None, cx.now, false);
        let mut unknown = SmallVec::new();
        for member in equation.members() {
            match self.streams.lookup(member) {
                Lookup::Present(slot, _) => {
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
        if expired {
            cx.stats.discarded += 1;
            return;
        }
        if HEAD + longest.unwrap_or(0) > equation.data_end() {
            match equation.extent {
                Extent::Whole => return cx.discard(INCONSISTENT),
                _ => self.equations.stop_presuming(),
            }
            equation.extent = Extent::Exact;
        }

        if !unknown.is_empty() {
            equation.unknown = unknown;
            let (equations, trust, mut scene) = self.parts(cx);
            match trust.holds() {
                true => equations.add(equation, &mut scene),
                false => scene.cx.stats.discarded += 1,
            }
        } else if let Some(head) = equation.head {
            self.trust.heads(head == heads, cx);
            if head == heads && self.trust.wants_bodies() {
                self.check_bodies(&equation, cx);
            }
        }
    }

    /// The drafts' masks look alike, but only draft-03 has blanks: a complete group shows which.
    #[cold]
    fn check_bodies(&mut self, equation: &Equation<P>, cx: &mut Context<P>) {
        let mut confirms = |decoder: &mut Self| {
            let (equations, _, scene) = decoder.parts(cx);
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

impl<P: Packet> Codec<P> for Decoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        if let Inlet::Repair(_) = arrival.inlet {
            return self.handle_repair(packet, arrival.inlet, cx);
        }
        match packet.read(|bytes| self.classify(bytes)) {
            Class::Media(header) => self.handle_media(packet, &header, cx),
            Class::Red(header, blocks) => self.handle_red(packet, &header, &blocks, cx),
            Class::Repair => self.handle_repair(packet, arrival.inlet, cx),
            Class::Other => cx.pass(0, packet),
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.streams.handle_timeout(cx);
        self.equations.expire(cx);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.streams.drain(cx);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::ParityDecoder(config) = scheme else { return false };
        if config.carriage != self.config.carriage {
            return false;
        }
        self.streams.set_delivery(config.delivery, cx);
        (self.config, self.trust, self.blanking) = (config.clone(), Trust::default(), true);
        true
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        self.has(ssrc, seq) || self.streams.expects_repair(ssrc, seq, cx)
    }

    fn has(&self, ssrc: Option<u32>, seq: u16) -> bool {
        self.streams.has(ssrc, seq)
    }
}
