//! Where a sender keeps packets: for the repair that is still to cover them, and to answer requests.

use std::cell::OnceCell;
use std::collections::{VecDeque, vec_deque};

use super::feedback::Fate;
use crate::codec::limits;
use crate::codec::raptor::check::Check;
use crate::codec::rtp::FixedHeader;
use crate::codec::shelf::Shelved;
use crate::codec::time::Nanos;

/// The copy of a packet. A reference would have to be mapped again for each repair packet, and would
/// keep elements downstream from writing to the buffer.
pub struct Kept {
    /// With the number under which it left.
    pub fixed: FixedHeader,
    pub flow: u8,
    pub bytes: Shelved,
    /// Worked out when a repair packet first needs it.
    pub check: OnceCell<Check>,
    /// When it left, in the codec's time and in real time.
    pub time: Nanos,
    pub sent: Nanos,
    /// All that the sender had sent by then.
    pub bytes_before: u64,
    pub fate: Fate,
}

/// How long packets stay that no more repair is to cover, and how many bytes of them.
#[derive(Clone, Copy, Default)]
pub struct Keeping {
    pub time: Nanos,
    pub bytes: usize,
}

/// Oldest first.
#[derive(Default)]
pub struct History {
    packets: VecDeque<Kept>,
    bytes: usize,
}

impl History {
    pub fn push(&mut self, kept: Kept) {
        self.bytes += kept.bytes.len();
        self.packets.push_back(kept);
    }

    pub fn newest(&self, count: usize) -> vec_deque::Iter<'_, Kept> {
        self.packets.range(self.packets.len() - count..)
    }

    pub fn sent_since(&self, time: Nanos) -> vec_deque::Iter<'_, Kept> {
        self.packets.range(self.packets.partition_point(|kept| kept.sent < time)..)
    }

    pub fn find(&self, ssrc: Option<u32>, seq: u16) -> Option<&Kept> {
        let is_it =
            |fixed: &FixedHeader| fixed.seq == seq && ssrc.is_none_or(|ssrc| ssrc == fixed.ssrc);
        self.packets.iter().rfind(|kept| is_it(&kept.fixed))
    }

    /// Lets go of what is past `keeping` at the real time `now`, but not of the newest `needed`.
    pub fn trim(&mut self, needed: usize, keeping: Keeping, now: Nanos) {
        while self.packets.len() > needed {
            let is_full = self.bytes > keeping.bytes || self.packets.len() > limits::KEPT_PACKETS;
            let spent = |kept: &mut Kept| is_full || kept.sent + keeping.time < now;
            let Some(oldest) = self.packets.pop_front_if(spent) else { return };
            self.bytes -= oldest.bytes.len();
        }
    }
}
