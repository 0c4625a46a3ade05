//! Takes apart datagrams that the kernel handles as one, as it does for `rtpfecsink` and `rtpfecsrc`.
//!
//! With segmentation or receive offload, a capture shows a batch under one UDP header. Its packets have
//! one length, but for a shorter last, and nothing says what that length is.

use memchr::memmem;

use crate::wire::{self, FIXED_LENGTH};

/// Repair packets may quote an RTP header or an SSRC, but nearer to their start than this.
const SHORTEST: usize = 64;

/// Where an RTP header has its SSRC.
const SSRC_AT: usize = 8;

/// The length of its packets, if the datagram is a batch.
pub fn packet_length(datagram: &[u8]) -> Option<usize> {
    let (first, rest) = (wire::header(datagram)?, datagram.get(SHORTEST + SSRC_AT..)?);
    let is_packet = |bytes: &[u8]| bytes.len() >= FIXED_LENGTH && bytes[0] >> 6 == 2;
    let fits = |&length: &usize| {
        let is_next = |second: wire::FixedHeader| {
            second.ssrc != first.ssrc || second.seq == first.seq.wrapping_add(1)
        };
        wire::header(&datagram[length..]).is_some_and(is_next)
            && datagram.chunks(length).all(is_packet)
    };
    [first.ssrc, wire::derived_ssrc(first.ssrc)].into_iter().find_map(|ssrc| {
        memmem::find_iter(rest, &ssrc.to_be_bytes()).map(|at| SHORTEST + at).find(fits)
    })
}
