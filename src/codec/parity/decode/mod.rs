//! Parity as a receiver's code: a repair packet gives a sum for each of its levels.

mod lines;
mod reading;
mod sum;

use std::ops::Range;

use lines::LineGuesser;
pub use reading::formats_that_fit;
use sum::{Extent, ParitySum, Rebuilder};

use super::rules::ParityRules;
use super::wire::{Cover, Format, Members, Parity, Repair};
use super::{Carriage, DecoderConfig};
use crate::codec::Scheme;
use crate::codec::context::InputPad;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::receive::{
    Claim, Code, Combination, Content, Intake, Lookup, Media, Placing, Position, Rebuilt, Sum,
    Unusable,
};
use crate::codec::report::Grid;
use crate::codec::rtp::extensions::ExtensionConfig;
use crate::codec::rtp::{FIXED_LENGTH, FixedHeader, Header, RecoveryFields};

/// Levels beyond these are ignored, to bound the work for one packet.
const MAX_LEVELS: usize = 16;

const INCONSISTENT: Warning = Warning::Mismatch(
    "they do not add up with the media; check format, carriage and zero-extensions, and that \
     nothing changes the packets between encoder and decoder",
);

pub struct Decoder {
    config: DecoderConfig,
    lines: LineGuesser,
    /// Whether the configured zeroed extensions apply.
    zeroing: bool,
    /// The pad and SSRC of the first repair flow.
    flow: Option<(InputPad, u32)>,
    /// The sender has been seen to protect less than whole packets.
    uneven: bool,
}

impl Decoder {
    pub fn new(config: DecoderConfig) -> Self {
        Self { config, lines: LineGuesser::default(), zeroing: true, flow: None, uneven: false }
    }

    fn rules(&self) -> ParityRules<'static> {
        ParityRules::new(self.config.format, self.config.carriage, None)
    }

    fn rebuilder<'a, P>(&self, media: Media<'a, P>) -> Rebuilder<'a, P> {
        Rebuilder { media, rules: self.rules(), uneven: self.uneven }
    }

    fn extensions(&self) -> ExtensionConfig {
        let ExtensionConfig { zeroed, suspects } = self.config.extensions.clone();
        match self.rules().bare {
            true => ExtensionConfig::default(),
            false => ExtensionConfig {
                zeroed: if self.zeroing { zeroed } else { Default::default() },
                suspects,
            },
        }
    }

    fn sums<P: Packet>(
        &mut self,
        packet: &P,
        (format, fixed, parity): (Format, FixedHeader, Parity),
        placing: &mut Placing<P>,
    ) -> Result<Content<ParitySum<P>>, Unusable> {
        let first = parity.levels[0].0[0];
        if parity.levels[0].0.iter().any(|cover| cover.members.span() == 0) {
            return Err(Unusable::Mismatch(Warning::MALFORMED));
        }
        let owner = match (first.ssrc, self.config.carriage) {
            (None, Carriage::Separate) => {
                let (ssrc_rule, base, span) =
                    (format.ssrc_rule(), first.base, first.members.span());
                placing.owner(packet, Claim { ssrc_rule, base, span, ssrc_is_summed: false })
            }
            _ => Some(fixed.ssrc),
        };
        let Some(owner) = owner else { return Ok(Content::nothing()) };
        // Nothing holds two repair flows to the same protection length.
        let flow = (placing.pad, fixed.ssrc ^ owner);
        self.uneven |= format.has_levels() && *self.flow.get_or_insert(flow) != flow;
        self.uneven |= parity.levels.len() > 1;
        let extent = if format.has_levels() { Extent::Presumed } else { Extent::Whole };

        let (mut sums, mut start) = (smallvec::SmallVec::new(), FIXED_LENGTH);
        for (level, (covers, data)) in parity.levels.iter().take(MAX_LEVELS).enumerate() {
            let mut sum = ParitySum::new(packet, &fixed, (parity.head, data.clone()));
            sum.head = sum.head.filter(|_| level == 0);
            (sum.start, sum.extent, sum.is_of_matrix) = (start, extent, format.is_broadcast());
            for cover in covers.iter().filter(|cover| cover.members.span() > 0) {
                log_packet!(placing.cx, "Repair packet {} covers {cover}", fixed.seq);
                let ssrc = cover.ssrc.unwrap_or(owner);
                let base = placing.place(ssrc, (cover.base, cover.members.span()), false)?;
                // A stream named twice could name a packet twice.
                if sum.groups.iter().any(|(other, _)| other.run == base.run) {
                    return Err(Unusable::Unrelated);
                }
                sum.groups.push((base, cover.members));
                if level == 0 {
                    placing.describe(ssrc, format.nick(), line(cover));
                }
            }
            if format.has_levels() {
                self.inspect(&sum, placing);
            }
            start = sum.data_end();
            sums.push(sum);
        }
        Ok(Content::Sums(sums))
    }

    /// Notes a member that is longer than its sum, and the numbers that a mask shows to be media.
    fn inspect<P: Packet>(&mut self, sum: &ParitySum<P>, placing: &mut Placing<P>) {
        sum.terms(|member, _| {
            if let Lookup::Present(slot, _) = placing.streams.lookup(member) {
                self.uneven |= FIXED_LENGTH + usize::from(slot.head.length()) > sum.data_end();
            }
            if self.config.carriage.shares_sequence() {
                placing.streams.cover(member, placing.cx);
            }
        });
    }
}

/// The row or the column that a group is, if its members are evenly spaced.
fn line(cover: &Cover) -> Option<Grid> {
    let (step, count) = match cover.members {
        Members::Stride { step, count } => (step.into(), count.into()),
        Members::Mask(mask) => {
            let (step, count) =
                ((mask >> 1).trailing_zeros() as usize + 1, mask.count_ones() as usize);
            let mut offsets = cover.members.offsets().enumerate();
            offsets.all(|(at, offset)| offset == at * step).then_some((step, count))?
        }
    };
    match step {
        _ if count < 2 => None,
        1 => Some(Grid { columns: count, rows: 0 }),
        _ => Some(Grid { columns: step, rows: count }),
    }
}

impl<P: Packet> Code<P> for Decoder {
    type Sum = ParitySum<P>;

    fn intake(&self) -> Intake {
        Intake {
            delivery: self.config.delivery,
            repair_pts: self.config.pts,
            repair_is_rtp: true,
            red_pt: self.config.carriage.red_pt(),
            extensions: self.extensions(),
            media_ssrc: self.config.media_ssrc,
        }
    }

    fn reconfigure(&mut self, scheme: &Scheme) -> bool {
        let Scheme::ParityDecoder(config) = scheme else { return false };
        self.zeroing |= config.format != self.config.format;
        std::mem::replace(&mut self.config, config.clone()).carriage == config.carriage
    }

    fn reads(&self, nick: &str) -> bool {
        Format::ALL.into_iter().any(|format| format.nick() == nick && self.can_read(format))
    }

    fn head(&self, header: &Header) -> RecoveryFields {
        self.rules().head(header)
    }

    fn read(
        &mut self,
        packet: &P,
        placing: &mut Placing<P>,
    ) -> Result<Content<Self::Sum>, Unusable> {
        match self.parse(packet, placing)? {
            (format, fixed, Repair::Parity(parity)) => {
                self.sums(packet, (format, fixed, parity), placing)
            }
            (.., Repair::Retransmission(media)) => Ok(Content::Media(media)),
        }
    }

    fn stretch(&self, sum: &Self::Sum) -> Range<usize> {
        sum.stretch(self.uneven)
    }

    fn rebuild(
        &mut self,
        target: Position,
        combination: &Combination<Self::Sum>,
        media: Media<P>,
    ) -> Rebuilt {
        let rebuilt = self.rebuilder(media).rebuild(target, combination);
        self.uneven |= matches!(rebuilt, Rebuilt::Again);
        rebuilt
    }

    fn residue(
        &self,
        combination: &Combination<Self::Sum>,
        length: usize,
        media: Media<P>,
    ) -> Option<Vec<u8>> {
        self.rebuilder(media).residue(combination, length)
    }

    fn judge(&mut self, _adds_up: bool) -> Warning {
        INCONSISTENT
    }
}
