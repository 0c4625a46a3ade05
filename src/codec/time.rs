//! Time as the codecs see it: it never goes back, whatever the timestamps do.

use smallvec::SmallVec;

/// A time or a duration in nanoseconds.
pub type Nanos = u64;

pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1000 * MILLISECOND;

/// The codec's time stops here, after 146 years, so that sums of times cannot overflow.
const END: Nanos = 1 << 62;

/// Timestamps that step back by less than this are reordered frames. Others have a new origin.
const REORDER: Nanos = SECOND;

/// Timestamps that step forward by more than this, 52 days, have a new origin.
const LEAP: Nanos = 1 << 52;

/// Maps the timestamps of each flow, and the pipeline's clock, onto the codec's time.
#[derive(Default)]
pub struct Timeline {
    /// For each flow that has had a timestamp: the codec's time less the timestamp.
    offsets: SmallVec<[Option<i128>; 1]>,
    /// The offset of the flow that last had a timestamp. It serves whatever has none of its own.
    latest_offset: i128,
    latest_stamp: Option<Nanos>,
    /// The next timestamp has no relation to the codec's time, which goes on from where it is.
    detached: bool,
    /// The codec's time and the clock's at one instant.
    anchor: Option<(Nanos, Nanos)>,
}

impl Timeline {
    /// Whether this timestamp says that time has moved. The packets of a frame repeat theirs.
    pub fn is_news(&self, stamp: Nanos) -> bool {
        self.latest_stamp != Some(stamp)
    }

    /// The codec's time for a new timestamp of `flow`, given that it is `now` already.
    pub fn follow_stamp(&mut self, flow: u8, stamp: Nanos, now: Nanos) -> Nanos {
        let mut offset = self.offset(Some(flow));
        let step = i128::from(stamp) + offset - i128::from(now);
        if self.detached || !(-i128::from(REORDER)..i128::from(LEAP)).contains(&step) {
            offset -= step;
        }
        let flow = usize::from(flow);
        if self.offsets.len() <= flow {
            self.offsets.resize(flow + 1, None);
        }
        (self.offsets[flow], self.latest_offset) = (Some(offset), offset);
        (self.latest_stamp, self.detached) = (Some(stamp), false);
        self.to_codec_time(stamp).max(now)
    }

    /// Notes that the codec's time has moved on without the timestamps.
    pub fn detach(&mut self) {
        self.detached = true;
    }

    /// The next timestamp has no relation to the earlier ones.
    pub fn restart(&mut self) {
        *self = Self { detached: true, ..Self::default() };
    }

    /// The codec's time for a timestamp that does not move it, such as a repair packet's.
    pub fn to_codec_time(&self, stamp: Nanos) -> Nanos {
        (i128::from(stamp) + self.latest_offset).clamp(0, END.into()) as Nanos
    }

    /// The timestamp for a time of the codec, in `flow` or else in the latest flow.
    pub fn to_stamp(&self, flow: Option<u8>, time: Nanos) -> Nanos {
        (i128::from(time) - self.offset(flow)).clamp(0, (Nanos::MAX - 1).into()) as Nanos
    }

    fn offset(&self, flow: Option<u8>) -> i128 {
        flow.and_then(|flow| *self.offsets.get(usize::from(flow))?).unwrap_or(self.latest_offset)
    }

    /// Notes that the codec's time is `now` while the clock shows `clock`.
    pub fn set_anchor(&mut self, now: Nanos, clock: Nanos) {
        self.anchor = Some((now, clock));
    }

    /// The codec's time at the anchor, once there is one.
    pub fn anchor(&self) -> Option<Nanos> {
        self.anchor.map(|(now, _)| now)
    }

    /// The codec's time when the clock shows `clock`, if no new timestamp comes before.
    pub fn at_clock(&self, clock: Nanos) -> Nanos {
        let (now, then) = self.anchor.unwrap_or_default();
        now.saturating_add(clock.saturating_sub(then)).min(END)
    }

    /// The reverse of [`Self::at_clock`].
    pub fn to_clock(&self, time: Nanos) -> Nanos {
        let (now, then) = self.anchor.unwrap_or_default();
        then.saturating_add(time.saturating_sub(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_step_back_holds_time_and_a_large_one_lets_it_run_on() {
        let mut line = Timeline::default();
        assert_eq!(line.follow_stamp(0, 10 * SECOND - 1, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.follow_stamp(0, SECOND, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.follow_stamp(0, 2 * SECOND, 10 * SECOND), 11 * SECOND);
        assert_eq!(line.to_stamp(Some(0), 11 * SECOND), 2 * SECOND);
    }

    #[test]
    fn timestamps_may_have_any_origin() {
        let (mut line, origin) = (Timeline::default(), Nanos::MAX - 5 * SECOND);
        assert_eq!(line.follow_stamp(1, origin, 0), 0);
        assert_eq!(line.follow_stamp(2, origin + SECOND, 0), SECOND);
        assert_eq!(line.to_stamp(None, 2 * SECOND), origin + 2 * SECOND);
    }
}
