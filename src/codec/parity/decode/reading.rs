//! Reads a repair packet: finds its format, and the packets that it names.

use smallvec::smallvec;

use super::Decoder;
use super::lines::{Evidence, Line};
use super::sum::ParitySum;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet, is_zero};
use crate::codec::parity::Top;
use crate::codec::parity::wire::{self, Format, Guess, Numbering, OutOfBand, Repair, numbering};
use crate::codec::receive::{Combination, Lookup, Media, Placing, Streams, Sum, Unusable};
use crate::codec::rtp::{FixedHeader, PacketId, RecoveryFields};

const MALFORMED: Unusable = Unusable::Mismatch(Warning::MALFORMED);
const AMBIGUOUS: Warning =
    Warning::Mismatch("they could be of more than one FlexFEC format; set format");

impl Decoder {
    pub(super) fn can_read(&self, format: Format) -> bool {
        match self.config.format {
            None => format.is_flexfec(),
            Some(Format::Rfc2733) => matches!(format, Format::Rfc2733 | Format::Smpte2022),
            Some(own) => own == format,
        }
    }

    pub(super) fn parse<P: Packet>(
        &mut self,
        packet: &P,
        placing: &mut Placing<P>,
    ) -> Result<(Format, FixedHeader, Repair), Unusable> {
        let fixed = placing.header.ok_or(MALFORMED)?;
        packet.read(|bytes| {
            let whole = bytes.whole();
            let format = self.format_of(&whole, &fixed, placing)?;
            let with = |grid: OutOfBand| {
                format.read(&whole, &fixed, Some(&grid)).ok_or_else(|| fault(bytes, &fixed))
            };
            let literal =
                self.config.numbering == Numbering::DraftText && format != Format::Rfc8627;
            let repair = match (format.read(&whole, &fixed, None), self.config.grid) {
                (Some(Repair::Parity(mut parity)), _) if literal => {
                    numbering::from_draft_text(&mut parity).ok_or(MALFORMED)?;
                    Repair::Parity(parity)
                }
                (Some(repair), _) => repair,
                (None, Some(grid @ OutOfBand { top: Top::TwoD, row_pt: None, l, d })) => {
                    let row = with(OutOfBand { top: Top::Row, ..grid })?;
                    let column = with(OutOfBand { top: Top::Column, ..grid })?;
                    let [(base, as_row), (_, as_column)] = [&row, &column]
                        .map(|reading| self.adds_up((packet, &fixed), reading, placing.streams));
                    let evidence = Evidence { seq: fixed.seq, base, as_row, as_column };
                    match self.lines.tell(&evidence, l, d) {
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

    fn format_of<P: Packet>(
        &mut self,
        packet: &[u8],
        fixed: &FixedHeader,
        placing: &mut Placing<P>,
    ) -> Result<Format, Unusable> {
        match self.config.format {
            // IPTV gear announces SMPTE 2022-1 by the name of the format that it extends.
            Some(Format::Rfc2733) if Format::Smpte2022.read(packet, fixed, None).is_some() => {
                return Ok(Format::Smpte2022);
            }
            Some(format) => return Ok(format),
            None => {}
        }
        match wire::guess_flexfec(packet, fixed, |ssrc| placing.streams.knows(ssrc)) {
            Some(Guess::Format(format)) => {
                let zeroing = format == Format::FlexDraft03 || !self.config.zeroed_if_draft_03;
                if std::mem::replace(&mut self.zeroing, zeroing) != zeroing {
                    placing.streams.presume(&self.extensions(), placing.cx);
                }
                Ok(format)
            }
            Some(Guess::EitherDraft) => Ok(Format::FlexDraft03),
            Some(Guess::Ambiguous) => Err(Unusable::Mismatch(AMBIGUOUS)),
            None => Err(fault(Bytes::one(packet), fixed)),
        }
    }

    /// The SN base of one reading of a repair packet, and whether it adds up, if its group is complete.
    fn adds_up<P: Packet>(
        &self,
        (packet, fixed): (&P, &FixedHeader),
        reading: &Repair,
        streams: &Streams<P>,
    ) -> (u16, Option<bool>) {
        let Repair::Parity(parity) = reading else { return (0, None) };
        let (covers, data) = &parity.levels[0];
        let check = || {
            let [cover] = covers[..] else { return None };
            let mut sum = ParitySum::new(packet, fixed, (parity.head, data.clone()));
            sum.groups.push((
                streams.locate(PacketId { ssrc: cover.ssrc?, seq: cover.base })?,
                cover.members,
            ));
            let mut members = Vec::new();
            sum.terms(|member, factor| members.push((member, factor)));
            let is_here =
                |(member, _): &(_, u8)| matches!(streams.lookup(*member), Lookup::Present(..));
            members.iter().all(is_here).then(|| {
                let combination = Combination { sums: smallvec![(&sum, 1)], members: &members };
                let residue = self.rebuilder(Media::new(streams)).residue(&combination, usize::MAX);
                residue.is_some_and(|residue| is_zero(&residue))
            })
        };
        (covers[0].base, check())
    }
}

fn fault(packet: Bytes, fixed: &FixedHeader) -> Unusable {
    match fixed.payload(packet) {
        // Chrome pads its repair flow with such packets.
        Some(payload) if payload.is_empty() => Unusable::Harmless("it has no payload"),
        _ => MALFORMED,
    }
}

/// The formats in which a repair packet adds up with the `head`s of the packets that it names. `ssrc` is
/// that of its media, if it does not say.
pub fn formats_that_fit(
    packet: &[u8],
    ssrc: u32,
    head: impl Fn(PacketId) -> Option<RecoveryFields>,
) -> impl Iterator<Item = Format> {
    let fits = move |format: Format| {
        let fixed = FixedHeader::parse(Bytes::one(packet))?;
        let Repair::Parity(parity) = format.read(packet, &fixed, None)? else { return None };
        let (mut sum, covers) = (parity.head, &parity.levels[0].0);
        for cover in covers {
            for offset in cover.members.offsets() {
                let seq = cover.base.wrapping_add(offset as u16);
                sum ^= head(PacketId { ssrc: cover.ssrc.unwrap_or(ssrc), seq })?;
            }
        }
        (sum == RecoveryFields::default() && covers[0].members.span() > 0).then_some(format)
    };
    Format::ALL.into_iter().filter_map(fits)
}
