//! Time as the codecs see it: it never goes back, whatever the timestamps do.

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

/// So many packets in a row without a timestamp are a stream that has none. Fewer may be the rest
/// of a frame whose first packet had one.
const UNSTAMPED_RUN: usize = 256;

/// What is left after `elapsed` of something that has this half-life.
pub fn decay(elapsed: Nanos, half_life: Nanos) -> f64 {
    (-(elapsed as f64) / half_life as f64).exp2()
}

/// Maps the timestamps of each flow, and the pipeline's clock, onto the codec's time.
#[derive(Default)]
pub struct Timeline {
    /// How many more packets without a timestamp would make it a stream that has none.
    stamped_for: usize,
    /// The flow that last had a timestamp, and that timestamp.
    latest: Option<(u8, Nanos)>,
    /// The codec's time less that flow's timestamps. It serves whatever has no offset of its own.
    offset: i128,
    /// The same for the other flows that have had a timestamp.
    others: Vec<(u8, i128)>,
    /// The next timestamp has no relation to the codec's time, which goes on from where it is.
    detached: bool,
    /// The codec's time and the clock's at one instant.
    anchor: Option<(Nanos, Nanos)>,
}

impl Timeline {
    /// Whether the input has timestamps.
    pub fn is_stamped(&self) -> bool {
        self.stamped_for > 0
    }

    /// Counts a packet. Returns its timestamp if that says that time has moved: the packets of a frame
    /// repeat theirs.
    pub fn note(&mut self, stamp: Option<Nanos>) -> Option<Nanos> {
        self.stamped_for = stamp.map_or(self.stamped_for.saturating_sub(1), |_| UNSTAMPED_RUN);
        stamp.filter(|&stamp| self.latest.is_none_or(|(_, latest)| latest != stamp))
    }

    /// The codec's time for a new timestamp of `flow`, given that it is `now` already.
    pub fn follow_stamp(&mut self, flow: u8, stamp: Nanos, now: Nanos) -> Nanos {
        if let Some((last, _)) = self.latest.replace((flow, stamp)).filter(|last| last.0 != flow) {
            self.change_flow(last, flow);
        }
        let step = i128::from(stamp) + self.offset - i128::from(now);
        let in_step = (-i128::from(REORDER)..i128::from(LEAP)).contains(&step);
        if std::mem::take(&mut self.detached) || !in_step {
            self.offset -= step;
        }
        self.to_codec_time(stamp).max(now)
    }

    /// Only Raptor schemes 1 to 4 have several flows.
    fn change_flow(&mut self, from: u8, to: u8) {
        self.others.push((from, self.offset));
        let own = self.others.extract_if(.., |other| other.0 == to).next();
        self.offset = own.map_or(self.offset, |(_, offset)| offset);
    }

    /// Notes that the codec's time has moved on without the timestamps.
    pub fn detach(&mut self) {
        self.detached = true;
    }

    /// The next timestamp has no relation to the earlier ones.
    pub fn restart(&mut self) {
        *self = Self { detached: true, stamped_for: self.stamped_for, ..Self::default() };
    }

    /// The codec's time for a timestamp that does not move it, such as a repair packet's.
    pub fn to_codec_time(&self, stamp: Nanos) -> Nanos {
        (i128::from(stamp) + self.offset).clamp(0, END.into()) as Nanos
    }

    /// The timestamp for a time of the codec, in `flow` or else in the latest flow. `None` while the
    /// input has no timestamps.
    pub fn to_stamp(&self, flow: Option<u8>, time: Nanos) -> Option<Nanos> {
        let other = self.others.iter().find(|other| Some(other.0) == flow);
        let stamp = i128::from(time) - other.map_or(self.offset, |other| other.1);
        self.is_stamped().then(|| stamp.clamp(0, (Nanos::MAX - 1).into()) as Nanos)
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

    fn stamped() -> Timeline {
        let mut line = Timeline::default();
        line.note(Some(0));
        line
    }

    #[test]
    fn each_flow_keeps_its_own_origin() {
        let mut line = stamped();
        assert_eq!(line.follow_stamp(0, 10 * SECOND, 0), 10 * SECOND);
        assert_eq!(line.follow_stamp(1, 0, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.follow_stamp(0, 11 * SECOND, 10 * SECOND), 11 * SECOND);
        assert_eq!(line.follow_stamp(1, 2 * SECOND, 11 * SECOND), 12 * SECOND);
        let stamps = [Some(0), Some(1), Some(2), None].map(|flow| line.to_stamp(flow, 12 * SECOND));
        assert_eq!(stamps, [12, 2, 2, 2].map(|seconds| Some(seconds * SECOND)));
    }

    #[test]
    fn a_small_step_back_holds_time_and_a_large_one_lets_it_run_on() {
        let mut line = stamped();
        assert_eq!(line.follow_stamp(0, 10 * SECOND - 1, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.follow_stamp(0, SECOND, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.follow_stamp(0, 2 * SECOND, 10 * SECOND), 11 * SECOND);
        assert_eq!(line.to_stamp(Some(0), 11 * SECOND), Some(2 * SECOND));
    }

    #[test]
    fn timestamps_may_have_any_origin() {
        let (mut line, origin) = (stamped(), Nanos::MAX - 5 * SECOND);
        assert_eq!(line.follow_stamp(1, origin, 0), 0);
        assert_eq!(line.follow_stamp(2, origin + SECOND, 0), SECOND);
        assert_eq!(line.to_stamp(None, 2 * SECOND), Some(origin + 2 * SECOND));
    }
}
