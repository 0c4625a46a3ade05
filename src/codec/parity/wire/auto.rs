//! Tells the FlexFEC formats apart by their packets.
//!
//! | First two bits | With a CSRC list | Without one                                 |
//! |----------------|------------------|---------------------------------------------|
//! | `00`           | RFC 8627         | either draft: their masks are the same      |
//! | `01`           | RFC 8627         | draft-03                                    |
//! | `10`           | RFC 8627         | draft-02 offsets, or RFC 8627 retransmission|
//! | `11`           | none             | a retransmission of either draft            |
//!
//! In the first two rows, a packet that has neither the drafts' three zeros nor a known SSRC after them
//! is RFC 8627 with its list left out. In the last two rows, draft-02 has its SSRC count and three zeros where the others have an SSRC.

use super::{Format, payload};
use crate::codec::rtp::FixedHeader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guess {
    Format(Format),
    EitherDraft,
    /// A stream has an SSRC that looks like draft-02's count.
    Ambiguous,
}

/// `None` if the packet is too short for any format. `is_media` says whether an SSRC is known.
pub fn guess_flexfec(
    packet: &[u8],
    fixed: &FixedHeader,
    is_media: impl Fn(u32) -> bool,
) -> Option<Guess> {
    if fixed.csrc_count() > 0 {
        return Some(Guess::Format(Format::Rfc8627));
    }
    let mut reader = payload(packet, fixed)?;
    let (mode, word) = (reader.uint(8)? >> 62, reader.u32()?);
    let next = reader.u32();
    // A receiver has to ignore the reserved bytes, so a known SSRC after them does as well as zeros.
    let like_count =
        word >> 24 != 0 && (word.trailing_zeros() >= 24 || next.is_some_and(&is_media));
    let names_stream = like_count || next.is_none_or(&is_media);
    Some(match mode {
        0b00 | 0b01 if !names_stream => Guess::Format(Format::Rfc8627),
        0b00 => Guess::EitherDraft,
        0b01 => Guess::Format(Format::FlexDraft03),
        _ if like_count && is_media(word) => Guess::Ambiguous,
        _ if like_count => Guess::Format(Format::FlexDraft02),
        0b10 => Guess::Format(Format::Rfc8627),
        _ => Guess::Format(Format::FlexDraft03),
    })
}
