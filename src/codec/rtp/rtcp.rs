//! Report blocks in sender and receiver reports (RFC 3550 section 6.4).
//!
//! ```text
//! |V=2|P|   RC    | PT=200 or 201 |             length            |
//! |                       SSRC of the reporter                    |
//! :               sender info, 20 bytes, if PT=200                :
//! |                       SSRC of the source                      | RC times
//! | fraction lost |               19 more bytes                   :
//! ```

use crate::codec::reader::Reader;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub reporter: u32,
    pub source: u32,
    /// In 256ths.
    pub fraction_lost: u8,
}

/// The report blocks of a compound packet, as far as it is well-formed.
pub fn reports(compound: &[u8]) -> Vec<Report> {
    let mut reports = Vec::new();
    let mut reader = Reader::new(compound, 0);
    while read_packet(compound, &mut reader, &mut reports).is_some() {}
    reports
}

fn read_packet(compound: &[u8], reader: &mut Reader, reports: &mut Vec<Report>) -> Option<()> {
    let first = reader.u8().filter(|first| first >> 6 == 2)?;
    let (kind, words) = (reader.u8()?, reader.u16()?);
    let mut body = Reader::new(&compound[reader.skip(4 * usize::from(words))?], 0);
    if kind != SENDER_REPORT && kind != RECEIVER_REPORT {
        return Some(());
    }
    let reporter = body.u32()?;
    body.skip(if kind == SENDER_REPORT { 20 } else { 0 })?;
    for _ in 0..first & 31 {
        let (source, fraction_lost) = (body.u32()?, body.u8()?);
        body.skip(19)?;
        reports.push(Report { reporter, source, fraction_lost });
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_kinds_of_report_and_stops_at_a_cut() {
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
        let fields = |r: &Report| (r.reporter, r.source, r.fraction_lost);
        let read = |bytes| reports(bytes).iter().map(fields).collect::<Vec<_>>();
        assert_eq!(read(&compound), [(1, 7, 26), (2, 8, 255)]);
        assert_eq!(read(&compound[..compound.len() - 1]), [(1, 7, 26)]);
    }
}
