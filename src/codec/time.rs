//! Time as the codecs see it: never going back, whatever the timestamps do.

/// Running time, or a duration.
pub type Nanos = u64;

pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1000 * MILLISECOND;

/// Later timestamps are clamped, so that sums of times cannot overflow.
const END: Nanos = 1 << 61;

/// Steps back by more than this start a new timeline. Smaller ones are reordered frames.
const REORDER: Nanos = SECOND;

/// Maps each flow's timestamps onto one time that only moves forward.
#[derive(Default)]
pub struct Timeline {
    offsets: Vec<Nanos>,
    restarted: bool,
}

impl Timeline {
    /// The time for a packet of `flow` stamped `time`, given that it is `now` already.
    #[inline]
    pub fn advance(&mut self, flow: u8, time: Nanos, now: Nanos) -> Nanos {
        let inner = self.to_inner(flow, time);
        if inner + REORDER < now || self.restarted {
            self.rebase(flow, time, now);
        }
        inner.max(now)
    }

    #[cold]
    fn rebase(&mut self, flow: u8, time: Nanos, now: Nanos) {
        let flow = usize::from(flow);
        self.offsets.resize(self.offsets.len().max(flow + 1), 0);
        self.offsets[flow] = now.saturating_sub(time);
        self.restarted = false;
    }

    /// The next timestamp has no relation to the earlier ones.
    pub fn restart(&mut self) {
        self.offsets.clear();
        self.restarted = true;
    }

    #[inline]
    pub fn to_inner(&self, flow: u8, time: Nanos) -> Nanos {
        (time.min(END) + self.offset(flow)).min(2 * END)
    }

    #[inline]
    pub fn to_outer(&self, flow: u8, time: Nanos) -> Nanos {
        time.saturating_sub(self.offset(flow))
    }

    #[inline]
    fn offset(&self, flow: u8) -> Nanos {
        self.offsets.get(usize::from(flow)).copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_step_back_holds_time_and_a_large_one_lets_it_run_on() {
        let mut line = Timeline::default();
        assert_eq!(line.advance(0, 10 * SECOND - 1, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.advance(0, SECOND, 10 * SECOND), 10 * SECOND);
        assert_eq!(line.advance(0, 2 * SECOND, 10 * SECOND), 11 * SECOND);
        assert_eq!(line.to_outer(0, 11 * SECOND), 2 * SECOND);
    }
}
