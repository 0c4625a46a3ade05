//! What the sender asks of a code: which packets, with which coefficients, in which bytes.

use std::collections::vec_deque;

use super::continuity::Step;
use super::flow::{FlowConfig, Origin};
use super::frames::Frame;
use super::history::Kept;
use super::outlet::EncodeContext;
use super::pacer::Departure;
use crate::codec::Scheme;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::report::Grid;
use crate::codec::rtp::FixedHeader;
use crate::codec::rtp::SsrcRule;
use crate::codec::rtp::extensions::ZeroedExtensions;
use crate::codec::time::Nanos;

/// The clock rate of repair for text. No media has it, so it tells which `m=` line a flow protects.
pub const TEXT_REPAIR_RATE: u32 = 10_000;

/// All that the sender has to know of a scheme's settings.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// For reports.
    pub format: &'static str,
    pub grid: Option<Grid>,
    /// Repair packets per hundred media packets, in blocks of the fixed shape.
    pub overhead: f64,
    pub sharing: Sharing,
    pub flow: FlowConfig,
    /// `None` for repair packets with no RTP header.
    pub ssrc_rule: Option<SsrcRule>,
    pub row_pt: Option<u8>,
    /// Media of this payload type is RED already, and only its primary block is protected.
    pub red_pt: Option<u8>,
    pub sends_media: bool,
    pub pacing: bool,
    pub retransmit: bool,
}

impl Profile {
    /// Whether repair packets have this payload type.
    pub fn uses_pt(&self, pt: u8) -> bool {
        self.ssrc_rule.is_some() && (pt == self.flow.pt || Some(pt) == self.row_pt)
    }

    /// The ticks of the repair flow's clock in one of the media's. RFC 6015, RFC 6682 and RFC 8627 ask
    /// for more than 1000 Hz, which text does not have.
    pub fn ticks(&self) -> u32 {
        match (self.ssrc_rule, self.flow.media_rate) {
            (Some(SsrcRule::Own), rate @ 1..=1000) => TEXT_REPAIR_RATE / rate,
            _ => 1,
        }
    }

    /// The SSRC that the settings give the repair packets for the stream `media`, if they have one.
    pub fn repair_ssrc(&self, row: bool, media: u32) -> Option<u32> {
        Some(self.flow.ssrc(self.ssrc_rule?, self.flow.pad(row), media))
    }
}

/// Which packets can be in one repair packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    OneStream,
    AllStreams,
    /// Whatever comes, RTP or not.
    Datagrams,
}

/// A media packet on its way through the sender.
#[derive(Clone, Copy)]
pub struct Source {
    /// Made up from `origin` for [`Sharing::Datagrams`].
    pub fixed: FixedHeader,
    pub length: usize,
    pub flow: u8,
    pub step: Step,
    pub origin: Origin,
    pub(super) frame: Frame,
}

/// How packets are gathered for their repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grouping {
    /// The code has a pattern of its own, and sums the packets as they pass.
    Pattern,
    /// So many repair packets for so many media packets.
    Fixed { media: usize, repair: usize },
    /// The budget says where a block ends.
    Blocks(Reach),
    /// Likewise, and its repair packets also cover the packets before it.
    Sliding(Reach),
}

/// How much one repair packet can cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    /// Packets, and sequence numbers of one stream.
    pub packets: usize,
    pub streams: usize,
}

/// Packets that are due their repair.
pub struct Batch<'a> {
    pub grouping: Grouping,
    pub packets: vec_deque::Iter<'a, Kept>,
    /// How many of them, at the end, have had no repair yet.
    pub fresh: usize,
    /// The repair packets to make, which may be none.
    pub repair: usize,
    pub departure: Departure,
    /// When the fresh packets could have waited no longer.
    pub deadline: Nanos,
}

/// A code's part in the protection of one stream, or of all that share their repair packets.
pub trait Code<P: Packet>: Send {
    /// Looks at the next packet, and says how it is to be protected, or why it cannot be.
    fn admit(&mut self, source: &Source, out: &mut EncodeContext<P>) -> Result<Grouping, Warning>;

    /// Whether that packet can be in one repair packet with those before it.
    fn can_follow(&self, source: &Source) -> bool;

    /// The number under which a packet leaves.
    fn number(&self, source: &Source) -> u16 {
        source.fixed.seq
    }

    /// The header extensions that the history is to keep as zero.
    fn zeroed(&self) -> Option<&ZeroedExtensions> {
        None
    }

    /// Sends a media packet. One with no `grouping` stays unprotected.
    fn send(
        &mut self,
        packet: P,
        source: &Source,
        grouping: Option<Grouping>,
        out: &mut EncodeContext<P>,
    );

    /// Sends the repair packets of a batch.
    fn encode(&mut self, batch: Batch, out: &mut EncodeContext<P>);

    /// Sends `count` repair packets for a receiver that lacks the `wanted` places of a `run` of
    /// consecutive packets, and has the others.
    fn answer(&mut self, run: &[&Kept], wanted: &[usize], count: usize, out: &mut EncodeContext<P>);

    /// When it has to send what it holds itself.
    fn deadline(&self) -> Option<Nanos> {
        None
    }

    /// That time has come.
    fn handle_timeout(&mut self, _: &mut EncodeContext<P>) {}

    /// Sends all that it holds, since no later packet belongs with it.
    fn finish(&mut self, _: &mut EncodeContext<P>) {}

    /// Drops all that it holds. Its numbers go on.
    fn forget(&mut self);

    /// Whether the media no longer leaves under its own numbers.
    fn has_renumbered(&self) -> bool {
        false
    }

    /// Whether blocks that are open can go on under these settings.
    fn can_continue(&self, scheme: &Scheme) -> bool;

    fn configure(&mut self, scheme: &Scheme);
}
