//! From the bytes of a capture to its UDP datagrams. It needs nothing else of the command, so that
//! it can be fuzzed alone.

mod frames;
mod udp;

use std::io::Read;
use std::net::{IpAddr, SocketAddr};

pub use frames::Fault;
use frames::Frames;
use udp::Layers;

/// A step back in time by more than this is a joint between two captures, not two interfaces' jitter.
const JOINT: u64 = 1_000_000_000;

/// The longest pause that is believed: a week.
const PAUSE: u64 = 7 * 24 * 3600 * JOINT;

/// Where a datagram goes. Its source port is no part of it, since a sender may change that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    pub from: IpAddr,
    pub to: IpAddr,
    pub port: u16,
}

impl Route {
    pub fn destination(&self) -> SocketAddr {
        SocketAddr::new(self.to, self.port)
    }
}

#[derive(Clone, Debug)]
pub struct Datagram {
    /// Its place among the capture's datagrams.
    pub number: u64,
    /// Nanoseconds since the first frame. It never steps back.
    pub time: u64,
    pub route: Route,
    pub source_port: u16,
    /// The snap length has cut it, and zeros stand for the rest.
    pub cut: bool,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub frames: u64,
    pub datagrams: u64,
    /// Of the first frame, in nanoseconds since 1970.
    pub start: u64,
    pub duration: u64,
    /// The length to which frames were cut, if any was.
    pub snap_length: Option<usize>,
    /// What the user should know of the file.
    pub notes: Vec<String>,
}

pub struct Reader<'a> {
    frames: Frames<'a>,
    layers: Layers,
    summary: Summary,
    /// The file's time at which `summary.duration` was reached.
    latest: Option<u64>,
    joints: u64,
    fault: Option<Fault>,
}

impl<'a> Reader<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self, Fault> {
        let (frames, layers, summary) =
            (Frames::new(input)?, Layers::default(), Summary::default());
        Ok(Self { frames, layers, summary, latest: None, joints: 0, fault: None })
    }

    /// A file that is cut off or damaged ends there.
    pub fn next(&mut self) -> Option<Datagram> {
        loop {
            let Self { frames, layers, summary, latest, joints, .. } = self;
            let mut found = None;
            let read = frames.next(|frame| {
                let time = frame.time.or(*latest).unwrap_or_default();
                let before = *latest.get_or_insert_with(|| {
                    summary.start = time;
                    time
                });
                let is_joint = before.saturating_sub(time) > JOINT;
                *joints += u64::from(is_joint);
                *latest = Some(if is_joint { time } else { time.max(before) });
                let step = time.saturating_sub(before).min(PAUSE);
                summary.duration = (summary.duration + step).min(u64::MAX / 8);
                summary.frames += 1;
                if frame.cut {
                    summary.snap_length = summary.snap_length.max(Some(frame.bytes.len()));
                }
                found = layers.datagram(&frame, summary.datagrams, summary.duration);
            });
            self.fault = read?.err();
            if found.is_some() || self.fault.is_some() {
                self.summary.datagrams += u64::from(found.is_some());
                return found;
            }
        }
    }

    pub fn summary(self) -> Summary {
        let Self { mut summary, layers, fault, joints, .. } = self;
        let frames = summary.frames;
        let ending = fault.map(|fault| format!("The file {fault} after frame {frames}."));
        let disorder = (joints > 0).then(|| {
            "The capture's times step back, so repair may not meet its media. reordercap sorts it."
                .into()
        });
        summary.notes = ending.into_iter().chain(disorder).chain(layers.notes()).collect();
        summary
    }
}
