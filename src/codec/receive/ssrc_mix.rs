//! Tells whether one pad carries several RTP streams at a time.
//!
//! A loss event names no stream to those who read it, and `rtpssrcdemux` hands it to every stream.
//! So a decoder reports losses only while it carries one.

use crate::codec::limits::STREAM_IDLE;
use crate::codec::time::Nanos;

#[derive(Default)]
pub struct SsrcMix {
    latest: Option<u32>,
    /// When the SSRC last changed, and the time before that.
    changes: [Option<Nanos>; 2],
}

impl SsrcMix {
    pub fn note(&mut self, ssrc: u32, now: Nanos) {
        if self.latest.replace(ssrc).is_some_and(|latest| latest != ssrc) {
            self.changes = [Some(now), self.changes[0]];
        }
    }

    /// One change is a stream that takes another's place. Two in a short time are a mix.
    pub fn is_mixed(&self, now: Nanos) -> bool {
        self.changes[1].is_some_and(|change| change + STREAM_IDLE > now)
    }
}
