//! What a receiver tells a sender, in RTCP: report blocks (RFC 3550 section 6.4) for what came, and
//! generic NACKs (RFC 4585 section 6.2.1) for what it still lacks.
//!
//! Ours add an APP packet with what those cannot say. Its short times are in tenths of a millisecond.
//!
//! ```text
//! |V=2|P| subtype 0 |    PT=204    |            length             |
//! |                      SSRC of the reporter                     |
//! |       R       |       F       |       E       |       C       |
//! | idle, 256ths  |          repair window, milliseconds          |
//! |   interval between reports    |    patience for reordering    |
//! | time since the highest number |        settled number         |  for each report block
//! ```

use rtcp_types::prelude::*;
use rtcp_types::utils::parser::{parse_length, parse_packet_type};
use rtcp_types::{
    App, Compound, Nack, ReceiverReport, ReportBlock, Sdes, SdesChunk, SdesItem, SenderReport,
    TransportFeedback,
};

use crate::codec::limits;
use crate::codec::reader::{Reader, put};
use crate::codec::time::{MILLISECOND, Nanos};

const NAME: &str = "RFEC";
const TICK: Nanos = MILLISECOND / 10;
/// The count of lost packets wraps here, since only its steps matter.
pub const LOST_MASK: u32 = (1 << 23) - 1;

/// One compound packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub blocks: Vec<Block>,
    /// An SSRC, with the numbers that are wanted of it.
    pub requests: Vec<(u32, Vec<u16>)>,
    pub terms: Option<Terms>,
}

/// What has come of one stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Block {
    pub reporter: u32,
    pub source: u32,
    /// In 256ths.
    pub fraction_lost: u8,
    pub lost: u32,
    pub highest: u32,
    /// The time since that packet came, if it is told and short enough to tell.
    pub held: Option<Nanos>,
    /// Up to this number, all that is lacking is asked for. It counts only with [`Terms`].
    pub settled: u16,
}

/// How one of our receivers reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    pub reporter: u32,
    pub window: Nanos,
    pub interval: Nanos,
    /// How long it waits before it asks for a packet that others have overtaken.
    pub patience: Nanos,
    /// The share of the time in which the link has lately brought nothing, in 256ths.
    pub idle: u8,
}

impl Report {
    /// `None` if the packet is too long, or if a part that counts here is malformed.
    pub fn read(mut compound: &[u8]) -> Option<Self> {
        Compound::parse(compound).ok().filter(|_| compound.len() <= limits::RTCP_BYTES)?;
        let mut report = Self::default();
        while !compound.is_empty() {
            let packet = compound.split_off(..parse_length(compound))?;
            match parse_packet_type(packet) {
                SenderReport::PACKET_TYPE => {
                    let part = SenderReport::parse(packet).ok()?;
                    report.blocks.extend(part.report_blocks().map(|b| Block::read(part.ssrc(), b)));
                }
                ReceiverReport::PACKET_TYPE => {
                    let part = ReceiverReport::parse(packet).ok()?;
                    report.blocks.extend(part.report_blocks().map(|b| Block::read(part.ssrc(), b)));
                }
                TransportFeedback::PACKET_TYPE => {
                    let part = TransportFeedback::parse(packet).ok()?;
                    let seqs = part.parse_fci::<Nack>().map(|nack| nack.entries().collect());
                    report.requests.extend(seqs.ok().map(|seqs| (part.media_ssrc(), seqs)));
                }
                App::PACKET_TYPE => {
                    let part = App::parse(packet).ok()?;
                    if part.name() == NAME.as_bytes() && part.subtype() == 0 {
                        report.read_terms(part.ssrc(), Reader::new(packet, App::MIN_PACKET_LEN))?;
                    }
                }
                _ => {}
            }
        }
        Some(report)
    }

    fn read_terms(&mut self, reporter: u32, mut data: Reader) -> Option<()> {
        let (idle, window) = (data.u8()?, data.uint(3).filter(|&window| window > 0)? * MILLISECOND);
        let (interval, patience) =
            (Nanos::from(data.u16()?) * TICK, Nanos::from(data.u16()?) * TICK);
        for block in self.blocks.iter_mut().filter(|block| block.reporter == reporter) {
            block.held = Some(data.u16()?)
                .filter(|&held| held < u16::MAX)
                .map(|held| Nanos::from(held) * TICK);
            block.settled = data.u16()?;
        }
        self.terms = Some(Terms { reporter, window, interval, patience, idle });
        Some(())
    }

    /// `None` with no terms, or with more than 31 blocks. Only a packet that is `named` has a CNAME,
    /// which RFC 5506 lets the others leave out.
    pub fn write(&self, named: bool) -> Option<Vec<u8>> {
        let Terms { reporter, window, interval, patience, idle } = self.terms?;
        let ticks = |time: Nanos| u16::try_from(time / TICK).unwrap_or(u16::MAX);
        let (mut received, mut data) = (ReceiverReport::builder(reporter), Vec::new());
        put(&mut data, 1, idle);
        put(&mut data, 3, window / MILLISECOND);
        [interval, patience].into_iter().for_each(|time| put(&mut data, 2, ticks(time)));
        for block in &self.blocks {
            let builder = ReportBlock::builder(block.source)
                .fraction_lost(block.fraction_lost)
                .cumulative_lost(block.lost & LOST_MASK)
                .extended_sequence_number(block.highest);
            received = received.add_report_block(builder);
            put(&mut data, 2, block.held.map_or(u16::MAX, ticks));
            put(&mut data, 2, block.settled);
        }

        let name = format!("{reporter:08x}");
        let mut compound = Compound::builder().add_packet(received);
        if named {
            let chunk =
                SdesChunk::builder(reporter).add_item(SdesItem::builder(SdesItem::CNAME, &name));
            compound = compound.add_packet(Sdes::builder().add_chunk(chunk));
        }
        compound = compound.add_packet(App::builder(reporter, NAME).data(&data));
        for (source, seqs) in &self.requests {
            let nack = seqs.iter().fold(Nack::builder(), |nack, &seq| nack.add_rtp_sequence(seq));
            let request =
                TransportFeedback::builder_owned(nack).sender_ssrc(reporter).media_ssrc(*source);
            compound = compound.add_packet(request);
        }
        let mut bytes = vec![0; compound.calculate_size().ok()?];
        compound.write_into(&mut bytes).ok()?;
        Some(bytes)
    }
}

impl Block {
    fn read(reporter: u32, block: ReportBlock) -> Self {
        Self {
            reporter,
            source: block.ssrc(),
            fraction_lost: block.fraction_lost(),
            lost: block.cumulative_lost(),
            highest: block.extended_sequence_number(),
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_kinds_of_report_and_refuses_a_cut() {
        let block = |source, lost| [&[0, 0, 0, source, lost][..], &[0; 19]].concat();
        let compound = [
            &[0x81, 200, 0, 12, 0, 0, 0, 1][..],
            &[0; 20],
            &block(7, 26),
            &[0x81, 202, 0, 1, 0, 0, 0, 1],
            &[0x81, 201, 0, 7, 0, 0, 0, 2],
            &block(8, 255),
        ]
        .concat();
        let blocks = Report::read(&compound).unwrap().blocks;
        let fields = blocks.iter().map(|block| (block.reporter, block.source, block.fraction_lost));
        assert_eq!(fields.collect::<Vec<_>>(), [(1, 7, 26), (2, 8, 255)]);
        assert_eq!(Report::read(&compound[..compound.len() - 1]), None);
    }

    #[test]
    fn a_report_has_the_layout_of_the_texts() {
        let (reporter, held) = (9, Some(3 * MILLISECOND));
        let block = Block {
            reporter,
            source: 7,
            fraction_lost: 26,
            lost: 5,
            highest: 0x1_0120,
            held,
            settled: 0x11f,
        };
        let terms = Terms {
            reporter,
            window: 200 * MILLISECOND,
            interval: 10 * MILLISECOND,
            patience: TICK,
            idle: 7,
        };
        let requests = vec![(7, vec![0x100, 0x101, 0x110, 0x111])];
        let report = Report { blocks: vec![block], requests, terms: Some(terms) };
        let expected = [
            &[0x81, 201, 0, 7, 0, 0, 0, 9, 0, 0, 0, 7, 26, 0, 0, 5, 0, 1, 1, 0x20][..],
            &[0; 12],
            &[0x80, 204, 0, 5, 0, 0, 0, 9, b'R', b'F', b'E', b'C'],
            &[7, 0, 0, 200, 0, 100, 0, 1, 0, 30, 1, 0x1f],
            &[0x81, 205, 0, 4, 0, 0, 0, 9, 0, 0, 0, 7, 1, 0, 0x80, 1, 1, 0x11, 0, 0],
        ];
        assert_eq!(report.write(false), Some(expected.concat()));
        assert_eq!(Report::read(&report.write(true).unwrap()), Some(report));
    }
}
