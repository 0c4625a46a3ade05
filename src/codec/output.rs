//! What a codec gives back: packets, counters and warnings.

use super::report::Histogram;
use super::time::{MILLISECOND, Nanos};

/// The `fec_%u` pad on which a repair packet leaves an encoder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RepairPad {
    /// It travels among the media.
    None,
    First,
    /// The one for the rows of a grid.
    Second,
}

/// Times are running times, and `None` while the input has no timestamps.
#[derive(Debug)]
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
    Repair {
        pad: RepairPad,
        packet: Vec<u8>,
        time: Option<Nanos>,
    },
    Lost(Loss),
    /// A receiver's report.
    Rtcp(Vec<u8>),
    /// A queue stands on the way, and the link has carried so many bits of RTP a second.
    LinkFull {
        bitrate: u64,
    },
    Warning(Warning),
    /// The stats interval has passed, or the stream has ended.
    StatsDue,
    OverheadChanged,
    ByteOverheadChanged,
}

/// A packet that an ordered decoder has given up.
#[derive(Debug)]
pub struct Loss {
    pub flow: u8,
    pub ssrc: u32,
    pub seq: u16,
    pub time: Option<Nanos>,
    pub duration: Nanos,
    /// The number may have been a repair packet's.
    pub maybe_repair: bool,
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
    /// Repair packets sent on request.
    pub answers: u64,
    /// The round trip in microseconds, or 0.
    pub rtt: u64,
    /// RTCP packets that were dropped.
    pub malformed: u64,
    pub recovered: u64,
    pub unrecovered: u64,
    /// Missing packets in whose place a redundant RED block has left.
    pub substituted: u64,
    pub duplicates: u64,
    /// Repair packets that were malformed, stale, inconsistent or past a limit.
    pub discarded: u64,
    /// Media packets dropped because their gap had been given up, or as strays.
    pub late: u64,
    /// Packets, gaps and streams let go early because of a limit.
    pub evicted: u64,
    /// Packets that the link lost, mended or not, and the most media packets in a row.
    pub lost: u64,
    pub repair_lost: u64,
    pub longest_burst: u64,
    pub restarts: u64,
    /// The window that would have let all repair be used.
    pub needed_window: Nanos,
    /// Rebuilt packets that failed their check.
    pub refused: u64,
}

impl Stats {
    /// The count of media packets dropped as duplicates, or else as late.
    pub(super) fn dropped(&mut self, as_duplicates: bool) -> &mut u64 {
        if as_duplicates { &mut self.duplicates } else { &mut self.late }
    }

    /// Adds runs of media packets that the link has lost.
    pub(super) fn count_bursts(&mut self, bursts: &Histogram) {
        self.lost += bursts.sum;
        self.longest_burst = self.longest_burst.max(bursts.max);
    }
}

/// Something that the user should hear of. Each cause is reported once.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error("Repair packets are of no use: {0}")]
    Mismatch(&'static str),
    #[error(
        "A header extension gets its value after the encoder, so some rebuilt packets are held back: \
         set zero-extensions to its id at both ends"
    )]
    HeldBack,
    #[error(
        "No repair packet has come, but packets with the payload types {0:?} have: \
         if one of them is the repair flow, set pt to it"
    )]
    NoRepair(Vec<u8>),
    #[error(
        "Repair packets come after their media has left the window: raise repair-window to {0} ms or \
         more. The counter needed-window follows what is needed"
    )]
    WindowTooShort(u64),
    #[error("Repair packets are of no use: they have another format, which {0} reads")]
    OtherFormat(String),
    #[error(
        "Repair packets take their numbers from the media's sequence, as those of rtpulpfecenc and browsers \
         do, so each seems to be a lost packet: set carriage=shared-sequence"
    )]
    SharedSequence,
    #[error(
        "The sender has changed which header extensions get their values after the encoder, so a few \
         rebuilt packets may have been wrong: set zero-extensions to their ids at both ends"
    )]
    Restamped,
    #[error(
        "Most rebuilt packets fail their check and are not emitted: something changes the packets \
         between encoder and decoder. If that is a header extension, set zero-extensions to its id at both ends"
    )]
    Refused,
    #[error(
        "The sender gives one sequence number to two packets. This format cannot tell them apart, so \
         fewer losses are mended; rtpfecenc and rtpfecdec can"
    )]
    NumbersReused,
    #[error(
        "Packets are lost while a queue delays them by up to {ms} ms, so the link is full, and repair \
         cannot help: lower the bitrate. Media and repair together have lately had {kbits} kbit/s"
    )]
    Queued { ms: u64, kbits: u64 },
    #[error(
        "Packets are being lost, and no repair packet reaches this decoder. It belongs straight behind \
         the network source, ahead of any jitterbuffer; around rtspsrc, sdpdemux, rtpbin or webrtcbin, \
         use rtpfecbin. If it is there, check that the sender has an encoder, with the same pt"
    )]
    Misplaced,
    #[error(
        "Far more packets are missing than repair can mend. If a jitterbuffer comes before this decoder, \
         it drops them for the repair packets among them: put the decoder first, with ordered=false. \
         Otherwise lower the bitrate"
    )]
    Overwhelmed,
    #[error(
        "Packets are being lost, and the repair packets that come are all discarded. Check that they \
         are for this stream, and that repair-window is the encoder's; GST_DEBUG=rtpfec*:5 has each reason"
    )]
    AllDiscarded,
    #[error(
        "A limit was reached, so old state is dropped or packets are refused: {0}. If this lasts, \
         lower repair-window, or give the streams more elements"
    )]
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
    #[error(
        "Repair packets have {repair} bytes and the media at most {media}, which wastes bandwidth \
         and may pass the path's MTU: set symbol-size={} at both ends, or use rtpfecenc and rtpfecdec",
        (media + 3).next_multiple_of(8)
    )]
    LongRepair { repair: usize, media: usize },
    #[error(
        "adaptive has had no report of the loss for 10 s, and keeps its rate: link the receiver's RTCP \
         to rtcp_sink, or set packet-loss"
    )]
    NoReports,
    #[error("The link is full, and has carried {kbits} kbit/s: lower the media's bitrate")]
    Congested { kbits: u64 },
    #[error("ssrc={0} is the media's own, so repair packets use one derived from it")]
    SsrcClash(u32),
}

impl Warning {
    pub(super) const MALFORMED: Self =
        Self::Mismatch("they do not have the layout of this format; check format, carriage and pt");

    /// Names a round figure that is a little more than was `needed`.
    pub(super) fn window_too_short(needed: Nanos) -> Self {
        Self::WindowTooShort((needed / MILLISECOND + 1).next_multiple_of(10))
    }

    /// Whether two warnings have one cause. The numbers that they quote do not count.
    pub(super) fn repeats(&self, other: &Self) -> bool {
        match self {
            Self::Mismatch(_) | Self::WindowTooShort(_)
                if matches!(other, Self::OtherFormat(_)) =>
            {
                true
            }
            Self::Mismatch(_) | Self::Limit(_) | Self::Unprotected(_) => self == other,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}
