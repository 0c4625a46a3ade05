//! What a codec gives back: packets, counters and warnings.

use std::collections::VecDeque;

use super::time::Nanos;

/// Where a repair packet leaves an encoder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Among the media.
    Media,
    /// On the first repair pad.
    Repair,
    /// On the second repair pad.
    Rows,
}

/// Times are `None` while the input has no timestamps.
#[derive(Debug)]
// A tag of its own is quicker to test than one that hides in a field.
#[repr(u64)]
pub enum Output<P> {
    /// A packet that came in.
    Media {
        flow: u8,
        packet: P,
        /// Nothing is missing between the last packet of its stream and this one.
        follows: bool,
    },
    Recovered {
        flow: u8,
        packet: P,
        time: Option<Nanos>,
        /// Only the start of the packet came back.
        partial: bool,
    },
    /// Its bytes can go back to [`Endpoint::recycle`](super::Endpoint::recycle).
    Repair {
        lane: Lane,
        packet: Vec<u8>,
        time: Option<Nanos>,
    },
    /// A gap that was given up.
    Lost {
        flow: u8,
        seq: u16,
        time: Option<Nanos>,
        duration: Nanos,
        /// The number may have been a repair packet's.
        maybe_repair: bool,
    },
    Warning(Warning),
}

/// Outputs in their order. Nearly always there is just one, the packet that came in, so media at
/// the front has a place of its own.
pub(super) struct Outputs<P> {
    /// The fields of an [`Output::Media`].
    front: Option<(u8, P, bool)>,
    rest: VecDeque<Output<P>>,
}

impl<P> Outputs<P> {
    pub fn new() -> Self {
        Self { front: None, rest: VecDeque::new() }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.front.is_none() && self.rest.is_empty()
    }

    #[inline(always)]
    pub fn push(&mut self, output: Output<P>) {
        match output {
            Output::Media { flow, packet, follows } if self.is_empty() => {
                self.front = Some((flow, packet, follows));
            }
            output => self.rest.push_back(output),
        }
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Output<P>> {
        match self.front.take() {
            Some((flow, packet, follows)) => Some(Output::Media { flow, packet, follows }),
            None => self.rest.pop_front(),
        }
    }

    /// The packet at the front and its `follows`, if it is media of `flow`.
    #[inline(always)]
    pub fn pop_media(&mut self, flow: u8) -> Option<(P, bool)> {
        self.front.take_if(|front| front.0 == flow).map(|(_, packet, follows)| (packet, follows))
    }

    /// The fields of an [`Output::Repair`], if there is nothing else.
    #[inline]
    pub fn pop_lone_repair(&mut self) -> Option<(Lane, Vec<u8>, Option<Nanos>)> {
        let lone = self.front.is_none() && self.rest.len() == 1;
        match self.rest.front_mut().filter(|_| lone)? {
            Output::Repair { lane, packet, time } => {
                let repair = (*lane, std::mem::take(packet), *time);
                self.rest.pop_front();
                Some(repair)
            }
            _ => None,
        }
    }
}

/// Counters since the start. Encoders and decoders each use their part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub media_packets: u64,
    pub media_bytes: u64,
    pub repair_packets: u64,
    pub repair_bytes: u64,
    /// Media packets that no repair packet covers.
    pub unprotected: u64,
    pub recovered: u64,
    pub unrecovered: u64,
    pub duplicates: u64,
    /// Repair packets that were malformed, stale, inconsistent or past a limit.
    pub discarded: u64,
    /// Media packets dropped because their gap had been given up.
    pub late: u64,
    /// Packets, gaps and streams let go early because of a limit.
    pub evicted: u64,
}

/// Something that the user should hear of. Each kind is reported once.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error("Repair packets are of no use: {0}")]
    Mismatch(&'static str),
    #[error(
        "No repair packet has come, but packets with the payload types {0:?} have: \
         if one of them is the repair flow, set pt to it"
    )]
    NoRepair(Vec<u8>),
    #[error(
        "Repair packets come after their media has left the window: raise repair-window until \
         it spans a whole block, or two matrices of SMPTE 2022-1 or RFC 6015"
    )]
    WindowTooShort,
    #[error("A limit was reached, so old state is dropped or packets are refused: {0}")]
    Limit(&'static str),
    #[error("Some packets stay unprotected: {0}")]
    Unprotected(&'static str),
    #[error(
        "The media uses the repair payload type {pt}: set pt to a payload type that the media \
         does not use"
    )]
    PayloadTypeClash {
        pt: u8,
        /// It is the very first packet, so not a stray one.
        from_the_start: bool,
    },
    #[error("ssrc={0} is the media's own, so repair packets use one derived from it")]
    SsrcClash(u32),
}
