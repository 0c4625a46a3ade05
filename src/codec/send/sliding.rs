//! The recent packets of a stream, for repair that reaches back over earlier frames.
//!
//! A packet is *fresh* until the first repair packets follow it, mostly at the end of its frame.
//! Those are designed to mend a loss among the fresh packets at once. They also cover the older
//! packets in reach, so a loss that was too hard for its own frame is mended by the next ones.

use super::budget::{Budget, Frame};
use super::pacer::Departure;
use super::rate::Rates;
use super::ring::PacketRing;
use crate::codec::context::Context;
use crate::codec::rtp::PacketId;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// What goes with the copy of a packet. A reference would have to be mapped again for each frame, and
/// would keep elements downstream from writing to the buffer.
pub struct Kept<T> {
    pub id: PacketId,
    /// What the code keeps for it.
    pub state: T,
    time: Nanos,
    clock: Option<Nanos>,
}

/// How far back a format's repair packets can reach.
#[derive(Clone, Copy)]
pub struct Reach {
    /// Packets, and sequence numbers of one stream.
    pub packets: usize,
    pub streams: usize,
}

/// The packets in reach when repair packets are due.
pub struct Batch<'a, T> {
    pub packets: &'a mut PacketRing<Kept<T>>,
    /// How many of them, at the end, are fresh.
    pub fresh: usize,
    /// The repair packets to make.
    pub repair: usize,
    mid_frame: bool,
}

impl<T> Batch<'_, T> {
    /// When its repair packets leave. They have only the tenth of the window that their reach leaves.
    /// With `can_wait`, they stay out of the middle of a frame even without `pacing`.
    pub fn departure<P>(&self, pacing: bool, can_wait: bool, cx: &Context<P>) -> Departure {
        let latest = cx.now + cx.timing.window / 10;
        match Departure::of_block(pacing, latest, self.mid_frame, cx) {
            Departure::Now if self.mid_frame && can_wait && cx.timed => {
                Departure::AfterFrame(latest)
            }
            departure => departure,
        }
    }
}

pub struct SlidingWindow<T> {
    packets: PacketRing<Kept<T>>,
    fresh: usize,
    budget: Budget,
    /// When the first fresh packet came, and when it can wait no longer.
    opened: Nanos,
    deadline: Nanos,
    /// When the latest marker came, or else the first packet.
    last_marker: Option<Nanos>,
    /// The latest packet is in a frame that will end with a marker.
    mid_frame: bool,
}

impl<T> Default for SlidingWindow<T> {
    fn default() -> Self {
        Self {
            packets: PacketRing::default(),
            fresh: 0,
            budget: Budget::default(),
            opened: 0,
            deadline: 0,
            last_marker: None,
            mid_frame: false,
        }
    }
}

impl<T> SlidingWindow<T> {
    pub fn is_empty(&self) -> bool {
        self.packets.len() == 0
    }

    /// When the fresh packets have to get their repair, if there are any.
    pub fn deadline(&self) -> Option<Nanos> {
        (self.fresh > 0).then_some(self.deadline)
    }

    /// Looks at the next packet. Returns true if [`Self::close`] has to come before it.
    pub fn prepare<P>(
        &mut self,
        id: PacketId,
        frame: Frame,
        reach: Reach,
        cx: &Context<P>,
    ) -> bool {
        let last_marker = self.last_marker.get_or_insert(cx.now);
        if frame.ends() {
            *last_marker = cx.now;
        }
        // Audio and MPEG-TS have no markers. There, any packet ends a frame once some time is up.
        let unmarked = *last_marker + cx.timing.window < cx.now && self.fresh > 0;
        let frame = frame.ending_if(unmarked && self.opened + cx.timing.window / 20 <= cx.now);
        self.mid_frame = !frame.ends() && !unmarked;
        let starts_key_frame = self.budget.classify(frame);
        starts_key_frame || self.out_of_reach(id, reach) > self.packets.len() - self.fresh
    }

    /// How many of the oldest packets cannot be in one repair packet with `id`.
    fn out_of_reach(&self, id: PacketId, reach: Reach) -> usize {
        let mut count = (self.packets.len() + 1).saturating_sub(reach.packets);
        let own = self.packets.iter().enumerate().filter(|(_, kept)| kept.id.ssrc == id.ssrc);
        let mut is_new = true;
        for (at, kept) in own {
            is_new = false;
            if usize::from(id.seq.wrapping_sub(kept.id.seq)) < reach.packets {
                break;
            }
            count = count.max(at + 1);
        }
        if is_new {
            let mut ssrcs: Vec<_> = self.packets.iter().map(|kept| kept.id.ssrc).collect();
            ssrcs.sort_unstable();
            ssrcs.dedup();
            count = if ssrcs.len() < reach.streams { count } else { self.packets.len() };
        }
        count
    }

    /// Adds the packet that [`Self::prepare`] saw. Returns `length` bytes for its copy, all of which
    /// have to be written. [`Self::earn`] has to follow.
    pub fn push<P>(
        &mut self,
        id: PacketId,
        state: T,
        length: usize,
        reach: Reach,
        cx: &mut Context<P>,
    ) -> &mut [u8] {
        self.packets.drop_oldest(self.out_of_reach(id, reach));
        if self.fresh == 0 {
            // The fresh packets can have their room.
            self.drop_too_old(0, cx);
            (self.opened, self.deadline) = (cx.now, cx.now + cx.timing.closing());
            cx.wake_at(Timer::Close, self.deadline);
        }
        if cx.clock.is_some() {
            // Packets from before the pipeline played have left only now.
            let early = self.packets.iter_mut().rev().take_while(|kept| kept.clock.is_none());
            early.for_each(|kept| kept.clock = cx.clock);
        }
        self.fresh += 1;
        self.packets.push(Kept { id, state, time: cx.now, clock: cx.clock }, length)
    }

    /// Counts the latest packet into the budget. Returns true if [`Self::close`] has to follow it.
    pub fn earn(&mut self, rates: Rates, reach: Reach) -> bool {
        // A long frame cannot wait for its end, or its first packets would be reached only once.
        let long = self.fresh >= reach.packets / 2 && self.budget.has_credit();
        self.budget.earn(rates) || long || self.fresh == reach.packets
    }

    /// Ends the freshness of all packets. Returns them if the budget has repair packets for them.
    pub fn close<P>(&mut self, cx: &mut Context<P>) -> Option<Batch<'_, T>> {
        let fresh = Some(std::mem::take(&mut self.fresh)).filter(|&fresh| fresh > 0)?;
        let repair = self.budget.spend();
        if repair == 0 {
            cx.stats.unprotected += fresh as u64;
            self.clear();
            return None;
        }
        self.drop_too_old(fresh, cx);
        let mid_frame = self.mid_frame && cx.now < self.deadline;
        Some(Batch { packets: &mut self.packets, fresh, repair, mid_frame })
    }

    /// Drops the packets that have left the window, but none of the newest `spared`.
    fn drop_too_old<P>(&mut self, spared: usize, cx: &Context<P>) {
        // A decoder keeps packets by its own clock, and frames may come slower than their timestamps
        // say. The clock gets a little more room, so that its jitter changes nothing.
        let too_old = |kept: &&Kept<T>| {
            let by_clock =
                cx.clock.zip(kept.clock).map_or(0, |(now, then)| now.saturating_sub(then));
            cx.now - kept.time > cx.timing.closing()
                || by_clock > cx.timing.window - cx.timing.window / 20
        };
        let older = self.packets.iter().take(self.packets.len() - spared);
        self.packets.drop_oldest(older.take_while(too_old).count());
    }

    /// Lets go of all packets, so that no later repair packet covers them.
    pub fn clear(&mut self) {
        self.packets.drop_oldest(self.packets.len());
        self.fresh = 0;
    }
}
