//! Where a stream's frames end, and which of them matter most.

use crate::codec::context::Arrival;
use crate::codec::rtp::FixedHeader;
use crate::codec::time::Nanos;

/// The most markers in one key frame, which may have one for each slice. With more, it is the
/// timestamps that stand still.
const KEY_FRAME_MARKERS: u32 = 16;

/// What a packet says of its frame.
#[derive(Clone, Copy)]
pub struct Frame {
    /// SSRC and timestamp, if the packet is RTP.
    id: Option<(u32, u32)>,
    pub ends: bool,
    delta: bool,
    non_droppable: bool,
}

impl Frame {
    pub fn new(header: Option<&FixedHeader>, arrival: &Arrival) -> Self {
        Self {
            id: header.map(|header| (header.ssrc, header.timestamp)),
            ends: header.is_some_and(|header| header.marker),
            delta: arrival.delta,
            non_droppable: arrival.non_droppable,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Importance {
    #[default]
    Normal,
    NonDroppable,
    KeyFrame,
}

/// Payloaders mark only the first packet of a key frame, by the lack of the delta flag. A stream that
/// never has that flag says nothing about its frames after the first.
#[derive(Default, PartialEq, Eq)]
enum DeltaFlag {
    #[default]
    Unknown,
    Unused,
    Used,
}

#[derive(Default)]
pub struct KeyFrames {
    flag: DeltaFlag,
    /// The latest, and the markers since it began.
    id: Option<(u32, u32)>,
    markers: u32,
}

impl KeyFrames {
    pub fn classify(&mut self, frame: Frame) -> Importance {
        let starts = !frame.delta && self.flag != DeltaFlag::Unused;
        if frame.delta {
            self.flag = DeltaFlag::Used;
        } else if self.flag == DeltaFlag::Unknown {
            self.flag = DeltaFlag::Unused;
        }
        if starts {
            (self.id, self.markers) = (frame.id, 0);
        }
        self.id.take_if(|_| self.markers >= KEY_FRAME_MARKERS);
        self.markers = self.markers.saturating_add(frame.ends.into());
        match frame.non_droppable {
            _ if starts || (frame.id.is_some() && self.id == frame.id) => Importance::KeyFrame,
            true => Importance::NonDroppable,
            false => Importance::Normal,
        }
    }
}

/// The rhythm of a stream's frames.
#[derive(Default)]
pub struct Cadence {
    /// When the latest marker came, or else the first packet.
    last_marker: Option<Nanos>,
    last_end: Option<Nanos>,
    interval: Option<Nanos>,
}

impl Cadence {
    /// Notes a packet. Returns false if the stream has had no marker for `patience`, like audio and
    /// MPEG-TS, where each packet stands for a frame.
    pub fn note(&mut self, frame: Frame, now: Nanos, patience: Nanos) -> bool {
        let last_marker = self.last_marker.get_or_insert(now);
        if frame.ends {
            *last_marker = now;
        }
        let is_marked = now <= *last_marker + patience;
        if (frame.ends || !is_marked)
            && let Some(before) = self.last_end.replace(now).filter(|&before| before < now)
        {
            let latest = (now - before).min(patience);
            self.interval = Some(self.interval.map_or(latest, |mean| (3 * mean + latest) / 4));
        }
        is_marked
    }

    /// The time from one frame to the next.
    pub fn interval(&self) -> Option<Nanos> {
        self.interval
    }
}
