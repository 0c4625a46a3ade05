//! Every parity format's reader, and those of header extensions and the FSSI. The Raptor payload IDs are read in `raptor_decoder`.

#![no_main]

use gstrtpfec::codec::Bytes;
use gstrtpfec::codec::parity::wire::{OutOfBand, Repair, guess_flexfec};
use gstrtpfec::codec::parity::{Format::*, Top};
use gstrtpfec::codec::rtp::FixedHeader;

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    let Some(fixed) = FixedHeader::parse(Bytes::new(&[packet])) else { return };
    for element in gstrtpfec::codec::rtp::extensions::in_packet(Bytes::one(packet)) {
        assert!(element.value.end <= packet.len());
    }
    gstrtpfec::codec::raptor::Parameters::read_fssi(&packet[12..]);
    guess_flexfec(packet, &fixed, |ssrc| ssrc == 1 << 24);
    let grid = OutOfBand { l: 255, d: 255, top: Top::TwoD, row_pt: Some(1) };
    for format in [Rfc2733, Ulp00, Rfc5109, Smpte2022, FlexDraft02, FlexDraft03, Rfc8627] {
        let Some(Repair::Parity(parity)) = format.read(packet, &fixed, Some(&grid)) else {
            continue;
        };
        for (covers, sum) in parity.levels {
            assert!(sum.end <= packet.len() && !covers.is_empty());
            for members in
                covers.iter().map(|cover| cover.members).filter(|members| members.span() > 0)
            {
                assert_eq!(members.offsets().last(), Some(members.span() - 1));
            }
        }
    }
});
