//! Reads a repair packet: finds its format, and the packets that it names.

use smallvec::smallvec;

use super::Decoder;
use super::lines::{Evidence, Line};
use super::rebuild::{Extent, HEAD, ParitySum};
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet, is_zero};
use crate::codec::parity::Top;
use crate::codec::parity::wire::{self, Format, Guess, Numbering, OutOfBand, Repair, numbering};
use crate::codec::receive::Lookup;
use crate::codec::rtp::extensions::ZeroedExtensions;
use crate::codec::rtp::{FixedHeader, RecoveryFields};

pub const MALFORMED: Warning =
    Warning::Mismatch("they do not have the layout of this format; check format, carriage and pt");
const AMBIGUOUS: Warning =
    Warning::Mismatch("they could be of more than one FlexFEC format; set format");

/// Why a repair packet cannot be read.
pub enum Unusable {
    /// Any link or sender may do that.
    Harmless(&'static str),
    Mismatch(Warning),
}

impl Unusable {
    pub fn count<P>(self, cx: &mut Context<P>) {
        match self {
            Self::Harmless(reason) => cx.discard(reason),
            Self::Mismatch(warning) => cx.reject(warning),
        }
    }
}

impl<P: Packet> Decoder<P> {
    pub(super) fn read(
        &mut self,
        packet: &P,
        cx: &mut Context<P>,
    ) -> Result<(Format, FixedHeader, Repair), Unusable> {
        packet.read(|bytes| {
            let (fixed, whole) =
                (FixedHeader::parse(bytes).ok_or(Unusable::Mismatch(MALFORMED))?, bytes.whole());
            let format = self.format_of(&whole, &fixed, cx)?;
            let with = |grid: OutOfBand| {
                format.read(&whole, &fixed, Some(&grid)).ok_or_else(|| fault(bytes, &fixed))
            };
            let literal =
                self.config.numbering == Numbering::DraftText && format != Format::Rfc8627;
            let repair = match (format.read(&whole, &fixed, None), self.config.grid) {
                (Some(Repair::Parity(mut parity)), _) if literal => {
                    numbering::from_draft_text(&mut parity).ok_or(Unusable::Mismatch(MALFORMED))?;
                    Repair::Parity(parity)
                }
                (Some(repair), _) => repair,
                (None, Some(grid @ OutOfBand { top: Top::TwoD, row_pt: None, l, d })) => {
                    let row = with(OutOfBand { top: Top::Row, ..grid })?;
                    let column = with(OutOfBand { top: Top::Column, ..grid })?;
                    let ((base, as_row), (_, as_column)) =
                        (self.adds_up(packet, &row, cx), self.adds_up(packet, &column, cx));
                    match self.lines.tell(
                        &Evidence { seq: fixed.seq, base, as_row, as_column },
                        l,
                        d,
                    ) {
                        Some(Line::Row) => row,
                        Some(Line::Column) => column,
                        None => return Err(Unusable::Harmless("it could be a row or a column")),
                    }
                }
                (None, Some(grid)) => with(grid)?,
                (None, None) => return Err(fault(bytes, &fixed)),
            };
            Ok((format, fixed, repair))
        })
    }

    fn format_of(
        &mut self,
        packet: &[u8],
        fixed: &FixedHeader,
        cx: &mut Context<P>,
    ) -> Result<Format, Unusable> {
        if let Some(format) = self.config.format {
            return Ok(format);
        }
        match wire::guess_flexfec(packet, fixed, |ssrc| self.receiver.streams.knows(ssrc)) {
            Some(Guess::Format(format)) => {
                let zeroing = format == Format::FlexDraft03 || !self.config.zeroed_if_draft_03;
                if std::mem::replace(&mut self.zeroing, zeroing) != zeroing {
                    let zeroed = if zeroing {
                        self.config.extensions.zeroed.clone()
                    } else {
                        ZeroedExtensions::default()
                    };
                    self.receiver.stamps.presume(zeroed, cx);
                }
                Ok(format)
            }
            Some(Guess::EitherDraft) => Ok(Format::FlexDraft03),
            Some(Guess::Ambiguous) => Err(Unusable::Mismatch(AMBIGUOUS)),
            None => Err(fault(Bytes::one(packet), fixed)),
        }
    }

    /// The SN base of one reading of a repair packet, and whether it adds up, if its group is complete.
    fn adds_up(
        &mut self,
        packet: &P,
        reading: &Repair,
        cx: &mut Context<P>,
    ) -> (u16, Option<bool>) {
        let Repair::Parity(parity) = reading else { return (0, None) };
        let ((covers, data), (recovery, decode)) = (&parity.levels[0], self.parts(cx));
        let check = || {
            let [cover] = covers[..] else { return None };
            let groups =
                smallvec![(decode.streams.locate(cover.ssrc?, cover.base)?, cover.members)];
            let (packet, data, head) = (packet.clone(), data.clone(), Some(parity.head));
            let sum = ParitySum { packet, data, start: HEAD, head, extent: Extent::Whole, groups };
            let mut heads = RecoveryFields::default();
            for member in sum.members() {
                let Lookup::Present(slot, _) = decode.streams.lookup(member) else { return None };
                heads ^= slot.head;
            }
            Some(heads == parity.head && is_zero(&recovery.known(&decode).residue(&sum)))
        };
        (covers[0].base, check())
    }
}

fn fault(packet: Bytes, fixed: &FixedHeader) -> Unusable {
    match fixed.payload(packet) {
        // Chrome pads its repair flow with such packets.
        Some(payload) if payload.is_empty() => Unusable::Harmless("it has no payload"),
        _ => Unusable::Mismatch(MALFORMED),
    }
}
