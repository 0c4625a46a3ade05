//! The packets that an encoder can still retransmit.

use std::collections::VecDeque;

use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::rtp::{FixedHeader, Header};
use crate::codec::time::{Nanos, SECOND};

pub struct History<P> {
    /// Each with its length and time.
    packets: VecDeque<(P, FixedHeader, usize, Nanos)>,
    bytes: usize,
}

impl<P> Default for History<P> {
    fn default() -> Self {
        Self { packets: VecDeque::new(), bytes: 0 }
    }
}

impl<P> History<P> {
    /// A request takes a round trip, so packets stay for a second even if the window is shorter.
    pub fn keep(&mut self, packet: P, header: &Header, cx: &Context<P>) {
        self.packets.push_back((packet, header.fixed, header.length, cx.now));
        self.bytes += header.length;
        while let Some(&(_, _, length, time)) = self.packets.front()
            && (time + cx.timing.window.max(SECOND) < cx.now
                || self.packets.len() > limits::PENDING_REPAIR
                || self.bytes > limits::PENDING_BYTES)
        {
            self.packets.pop_front();
            self.bytes -= length;
        }
    }

    pub fn find(&self, ssrc: Option<u32>, seq: u16) -> Option<(&P, FixedHeader)> {
        let wanted =
            |fixed: &FixedHeader| fixed.seq == seq && ssrc.is_none_or(|ssrc| ssrc == fixed.ssrc);
        let (packet, fixed, ..) = self.packets.iter().rfind(|entry| wanted(&entry.1))?;
        Some((packet, *fixed))
    }
}
