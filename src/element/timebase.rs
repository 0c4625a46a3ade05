//! Between a pad's timestamps and running times.

use crate::codec::time::Nanos;

type TimeSegment = gst::FormattedSegment<gst::ClockTime>;

/// A pad's segment. Outside a time segment, timestamps are taken as they are.
#[derive(Default)]
pub struct Timebase {
    segment: Option<gst::Segment>,
    /// The same, unless timestamps are running times already, as they are from a network source.
    mapping: Option<Box<TimeSegment>>,
}

impl Timebase {
    pub fn new(segment: &gst::Segment) -> Self {
        let maps = |segment: &&TimeSegment| {
            [segment.start(), segment.base(), segment.offset()] != [Some(gst::ClockTime::ZERO); 3]
                || segment.rate() != 1.0
        };
        let mapping = segment.downcast_ref().filter(maps).cloned().map(Box::new);
        Self { segment: Some(segment.clone()), mapping }
    }

    #[inline]
    pub fn segment(&self) -> Option<&gst::Segment> {
        self.segment.as_ref()
    }

    /// Before the segment's start, this is 0.
    #[inline(always)]
    pub fn running_time(&self, buffer: &gst::BufferRef) -> Option<Nanos> {
        let time = buffer.dts_or_pts()?;
        self.mapping
            .as_ref()
            .map_or(Some(time.nseconds()), |segment| to_running_time(segment, time))
    }

    /// The timestamp for a running time.
    #[inline(always)]
    pub fn position(&self, time: Option<Nanos>) -> Option<gst::ClockTime> {
        let time = gst::ClockTime::from_nseconds(time?);
        match &self.mapping {
            Some(segment) => to_position(segment, time),
            None => Some(time),
        }
    }
}

#[cold]
fn to_running_time(segment: &TimeSegment, time: gst::ClockTime) -> Option<Nanos> {
    Some(segment.to_running_time_full(time)?.positive().unwrap_or_default().nseconds())
}

#[cold]
fn to_position(segment: &TimeSegment, time: gst::ClockTime) -> Option<gst::ClockTime> {
    segment.position_from_running_time_full(time)?.positive()
}
