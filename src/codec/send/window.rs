//! Gathers a stream's packets into batches, each of which gets its repair packets together.
//!
//! A packet is *fresh* until its batch closes, mostly at the end of its frame. A sliding batch also
//! has the older packets in reach, so a loss that was too hard for its own frame is mended by the next.

use super::budget::Budget;
use super::code::{Batch, Grouping, Reach};
use super::frames::{Cadence, Frame, KeyFrames};
use super::history::{History, Kept};
use super::outlet::EncodeContext;
use super::pacer::Departure;
use crate::codec::rtp::PacketId;
use crate::codec::time::Nanos;

#[derive(Default)]
pub struct Window {
    pub history: History,
    /// The newest packets of the history, which the next batch can have.
    reached: usize,
    open: Option<Open>,
    pub budget: Budget,
    key_frames: KeyFrames,
    cadence: Cadence,
    /// The latest packet is in a frame that will end with a marker.
    mid_frame: bool,
}

/// The batch that is being gathered.
#[derive(Clone, Copy)]
struct Open {
    grouping: Grouping,
    fresh: usize,
    since: Nanos,
    deadline: Nanos,
}

impl Window {
    /// When the open batch has to close.
    pub fn deadline(&self) -> Option<Nanos> {
        self.open.map(|open| open.deadline)
    }

    /// The grouping of the next packet, since a block of a fixed shape ends as it began.
    pub fn continued(&self, wanted: Grouping) -> Grouping {
        let open = self.open.map(|open| open.grouping);
        open.filter(|open| matches!(open, Grouping::Fixed { .. })).unwrap_or(wanted)
    }

    /// Looks at the next packet. Returns the open batch if the packet cannot join it.
    pub fn make_room<P>(
        &mut self,
        id: PacketId,
        frame: Frame,
        grouping: Grouping,
        out: &EncodeContext<P>,
    ) -> Option<Batch<'_>> {
        let (now, timing) = (out.cx.now, out.cx.timing);
        let is_marked = self.cadence.note(frame, now, timing.window);
        // With no markers, any packet ends a sliding batch once some time is up.
        let unmarked = self.open.filter(|_| !is_marked && matches!(grouping, Grouping::Sliding(_)));
        let ends = frame.ends || unmarked.is_some_and(|open| open.since + timing.slot() <= now);
        self.mid_frame = !ends && unmarked.is_none();
        let starts_key = self.budget.look_at(self.key_frames.classify(frame), ends);

        let open = self.open?;
        let must_close = match grouping {
            _ if grouping != open.grouping => true,
            Grouping::Blocks(reach) | Grouping::Sliding(reach) => {
                starts_key || self.out_of_reach(id, reach) > self.reached - open.fresh
            }
            Grouping::Pattern | Grouping::Fixed { .. } => false,
        };
        must_close.then(|| self.close(out))?
    }

    /// How many of the oldest packets in reach cannot be in one repair packet with `id`.
    fn out_of_reach(&self, id: PacketId, reach: Reach) -> usize {
        let ids = self.history.newest(self.reached).map(|kept| kept.fixed.id());
        let mut own = ids.clone().enumerate().filter(|(_, other)| other.ssrc == id.ssrc).peekable();
        if own.peek().is_none() {
            let mut ssrcs: Vec<_> = ids.map(|other| other.ssrc).collect();
            ssrcs.sort_unstable();
            ssrcs.dedup();
            if ssrcs.len() >= reach.streams {
                return self.reached;
            }
        }
        let too_far = own
            .take_while(|(_, other)| usize::from(id.seq.wrapping_sub(other.seq)) >= reach.packets);
        let too_many = (self.reached + 1).saturating_sub(reach.packets);
        too_far.last().map_or(0, |(at, _)| at + 1).max(too_many)
    }

    /// Adds the packet that [`Self::make_room`] saw. Returns the batch if it ends with it.
    pub fn push<P>(
        &mut self,
        kept: Kept,
        grouping: Grouping,
        out: &EncodeContext<P>,
    ) -> Option<Batch<'_>> {
        match grouping {
            Grouping::Sliding(reach) => self.reached -= self.out_of_reach(kept.fixed.id(), reach),
            _ => self.reached = self.open.map_or(0, |open| open.fresh),
        }
        self.history.push(kept);
        self.reached += usize::from(grouping != Grouping::Pattern);

        let (since, deadline) = (out.cx.now, out.cx.now + out.cx.timing.closing());
        let open = self.open.unwrap_or(Open { grouping, fresh: 0, since, deadline });
        let fresh = open.fresh + 1;
        let is_due = match grouping {
            Grouping::Pattern => {
                self.trim(out);
                return None;
            }
            Grouping::Fixed { media, .. } => fresh == media,
            Grouping::Blocks(reach) | Grouping::Sliding(reach) => {
                self.budget.earn(out.outlet.rates.unwrap_or_default());
                // A long frame cannot wait for its end, or its first packets would be reached only once.
                let is_long = grouping == Grouping::Sliding(reach) && fresh >= reach.packets / 2;
                self.budget.is_due()
                    || is_long && self.budget.has_credit()
                    || fresh == reach.packets
            }
        };
        self.open = Some(Open { fresh, ..open });
        self.trim(out);
        is_due.then(|| self.close(out))?
    }

    /// Ends the open batch, if there is one.
    pub fn close<P>(&mut self, out: &EncodeContext<P>) -> Option<Batch<'_>> {
        let Open { grouping, fresh, deadline, .. } = self.open.take()?;
        let repair = match grouping {
            Grouping::Fixed { media, repair } => (repair * fresh).div_ceil(media),
            _ => self.budget.spend(),
        };
        let slides = matches!(grouping, Grouping::Sliding(_)) && repair > 0;
        let (count, departure) = match slides {
            true => self.slide(fresh, deadline, out),
            false => (fresh, Departure::of_block(deadline, self.mid_frame, out)),
        };
        self.reached = if slides { count } else { 0 };
        let packets = self.history.newest(count);
        Some(Batch { grouping, packets, fresh, repair, departure, deadline })
    }

    /// How many packets a sliding batch has, and when its repair leaves.
    fn slide<P>(
        &self,
        fresh: usize,
        deadline: Nanos,
        out: &EncodeContext<P>,
    ) -> (usize, Departure) {
        let (now, timing) = (out.cx.now, out.cx.timing);
        // A decoder keeps packets by its own clock, and frames may come slower than their timestamps
        // say. The clock gets a little more room, so that its jitter changes nothing.
        let age = |kept: &Kept| {
            (now - kept.time).max((out.sent() - kept.sent).saturating_sub(timing.slot()))
        };
        let younger_than = |oldest: Nanos| {
            let older = self.history.newest(self.reached).take(self.reached - fresh);
            self.reached - older.take_while(|kept| age(kept) > oldest).count()
        };
        let mid_frame = self.mid_frame && now < deadline;
        if !out.cx.timed || !(out.is_pacing() || mid_frame) {
            return (younger_than(timing.closing()), Departure::Now);
        }
        if !out.is_pacing() {
            // Repair in the midst of a key frame's burst could overflow a queue on the way.
            return (younger_than(timing.closing()), Departure::AfterFrame(now + timing.margin()));
        }
        // Between two frames, a burst of loss cannot take a frame together with its repair. That
        // leaves as late as the next frame and the oldest packet allow.
        let interval = self.cadence.interval().unwrap_or(timing.margin());
        let useful = timing.last_repair();
        let count = younger_than(useful - (interval / 3).min(timing.margin()));
        let room = useful.saturating_sub(self.history.newest(count).next().map_or(0, age));
        let last = room.min(interval - interval / 8);
        (count, Departure::Between(now + last - last / 8, now + last))
    }

    /// Keeps later repair packets from covering the packets so far. No batch is open.
    pub fn cut(&mut self) {
        self.reached = 0;
    }

    /// Lets go of the packets that are of no more use.
    pub fn trim<P>(&mut self, out: &EncodeContext<P>) {
        let fresh = self.open.map_or(0, |open| open.fresh);
        let older = self.history.newest(self.reached).take(self.reached - fresh);
        self.reached -=
            older.take_while(|kept| kept.time + out.cx.timing.window < out.cx.now).count();
        self.history.trim(self.reached, out.outlet.keeping, out.sent());
    }
}
