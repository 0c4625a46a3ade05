//! XOR parity: every format of `ulpfec` and `flexfec`.
//!
//! A repair packet is the XOR of a group of media packets, and so gives back any one of them. A
//! [`Code`] says which packets form groups, `rules` which of their bytes count, and `wire` how each
//! format lays the sum out.

mod code;
mod decode;
mod encode;
mod rules;
mod text;
pub mod wire;

use std::sync::Arc;

pub use code::{Code, Top};
pub(super) use decode::{Decoder, formats_that_fit};
pub(super) use encode::Encoder;

pub use text::TextError;
pub use wire::{Format, Numbering, Signalling};

use super::receive::Delivery;
use super::rtp::PayloadTypes;
use super::rtp::extensions::{ExtensionConfig, ZeroedExtensions};
use super::send::FlowConfig;

/// How repair packets travel (RFC 5109 section 14).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Carriage {
    /// With sequence numbers of their own.
    #[default]
    Separate,
    /// With numbers from the media's sequence; with a payload type, every packet is inside RED.
    SharedSequence { red_pt: Option<u8> },
    /// As a redundant block on a later media packet.
    Red { pt: u8 },
}

impl Carriage {
    fn red_pt(self) -> Option<u8> {
        match self {
            Self::Separate => None,
            Self::SharedSequence { red_pt } => red_pt,
            Self::Red { pt } => Some(pt),
        }
    }

    pub fn shares_sequence(self) -> bool {
        matches!(self, Self::SharedSequence { .. })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct EncoderConfig {
    pub format: Format,
    /// Must be one that the format and the signalling can express. Each group that is open holds
    /// one packet's worth of memory, for each SSRC.
    pub code: Arc<Code>,
    pub signalling: Signalling,
    pub numbering: Numbering,
    pub carriage: Carriage,
    pub flow: FlowConfig,
    /// For rows, where the payload type is all that tells them from columns.
    pub row_pt: Option<u8>,
    pub zeroed: ZeroedExtensions,
    pub send_media: bool,
    /// One block takes the packets of all SSRCs.
    pub multi_ssrc: bool,
    /// Under a percentage, repair packets reach back over earlier frames where the format allows.
    pub overlap: bool,
    /// Spread repair packets that have a flow of their own over the rest of the window.
    pub pacing: bool,
    /// Keep a second of media, to answer retransmission requests.
    pub retransmit: bool,
    /// Redundant blocks never grow a packet beyond this.
    pub mtu: usize,
}

impl EncoderConfig {
    /// Repair packets with payload type `pt` among the media, with nothing special.
    pub fn new(format: Format, code: Code, pt: u8) -> Self {
        Self {
            format,
            code: Arc::new(code),
            signalling: Signalling::Auto,
            numbering: Numbering::default(),
            carriage: Carriage::Separate,
            flow: FlowConfig::new(pt),
            row_pt: None,
            zeroed: ZeroedExtensions::default(),
            send_media: true,
            multi_ssrc: false,
            overlap: true,
            pacing: false,
            retransmit: false,
            mtu: super::limits::DATAGRAM,
        }
    }

    /// The ULP draft protects a packet once at each level, and offsets can name only regular groups.
    fn slides(&self) -> bool {
        self.overlap
            && self.format != Format::Ulp00
            && !self.code.is_uneven()
            && matches!(self.signalling, Signalling::Auto | Signalling::Mask)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct DecoderConfig {
    /// `None` for whichever FlexFEC format each packet has.
    pub format: Option<Format>,
    /// Repair packets among the media have one of these.
    pub pts: PayloadTypes,
    pub carriage: Carriage,
    /// For packets that do not carry their geometry.
    pub grid: Option<wire::OutOfBand>,
    pub numbering: Numbering,
    /// The media's SSRC, if caps or SDP say it.
    pub media_ssrc: Option<u32>,
    pub extensions: ExtensionConfig,
    /// The zeroed extensions hold only if the packets turn out to be draft-03's.
    pub zeroed_if_draft_03: bool,
    pub delivery: Delivery,
}

impl DecoderConfig {
    /// Reads what [`EncoderConfig::new`] sends.
    pub fn new(format: Format, pt: u8, ordered: bool) -> Self {
        Self {
            format: Some(format),
            pts: [pt].into_iter().collect(),
            carriage: Carriage::Separate,
            grid: None,
            numbering: Numbering::default(),
            media_ssrc: None,
            extensions: ExtensionConfig::default(),
            zeroed_if_draft_03: false,
            delivery: Delivery { ordered, ..Delivery::default() },
        }
    }
}
