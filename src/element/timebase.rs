//! Between a pad's timestamps and running times.

use crate::codec::time::Nanos;

pub type TimeSegment = gst::FormattedSegment<gst::ClockTime>;

/// A pad's segment. Outside a time segment, timestamps are taken as they are.
#[derive(Default)]
pub struct Timebase(Option<gst::Segment>);

impl Timebase {
    pub fn new(segment: &gst::Segment) -> Self {
        Self(Some(segment.clone()))
    }

    pub fn segment(&self) -> Option<&gst::Segment> {
        self.0.as_ref()
    }

    fn mapping(&self) -> Option<&TimeSegment> {
        self.segment()?.downcast_ref()
    }

    /// Whether a timestamp would mean another running time in `new` than it does now.
    pub fn is_changed_by(&self, new: &gst::Segment) -> bool {
        let terms = |s: &gst::Segment| (s.format(), s.start(), s.base(), s.offset(), s.rate());
        self.segment().is_some_and(|old| terms(old) != terms(new))
    }

    /// Before the running time starts, this is 0.
    pub fn running_time(&self, timestamp: Option<gst::ClockTime>) -> Option<Nanos> {
        let Some(segment) = self.mapping() else { return timestamp.map(gst::ClockTime::nseconds) };
        Some(segment.to_running_time_full(timestamp?)?.positive().unwrap_or_default().nseconds())
    }

    /// The timestamp for a running time.
    pub fn timestamp(&self, time: Option<Nanos>) -> Option<gst::ClockTime> {
        let time = gst::ClockTime::from_nseconds(time?);
        match self.mapping() {
            Some(segment) => segment.position_from_running_time_full(time)?.positive(),
            None => Some(time),
        }
    }

    /// A segment in which timestamps are running times, and stream time is what it is in this one.
    /// A sink behind it reports the same position as a sink behind this one.
    pub fn in_running_time(&self) -> TimeSegment {
        let mut new = TimeSegment::new();
        let Some(own) = self.mapping() else { return new };
        let base = own.base().unwrap_or_default();
        new.set_start(base);
        new.set_position(base);
        new.set_base(base);
        new.set_time(own.to_stream_time(own.position_from_running_time(base)).unwrap_or_default());
        new.set_applied_rate(own.rate() * own.applied_rate());
        new
    }
}
