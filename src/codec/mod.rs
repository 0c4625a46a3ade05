//! The codec core: no GStreamer type, no clock, no thread, no I/O.
//!
//! A repair packet is a linear equation over source packets; a wire format only says which
//! packets, with which coefficients. docs/architecture.md has the map.

#[macro_use]
pub mod log;

mod context;
mod endpoint;
pub mod limits;
pub mod math;
mod output;
mod packet;
pub mod parity;
mod pauses;
pub mod raptor;
pub(crate) mod reader;
pub mod receive;
pub mod report;
pub mod rtp;
pub mod send;
mod shelf;
pub(crate) mod sync;
pub mod time;
mod timing;

pub use context::{Arrival, InputPad};
pub use endpoint::Endpoint;
pub use output::{Loss, Output, RepairPad, Stats, Warning};
pub use packet::{Bytes, Packet};

/// All that an [`Endpoint`] is told.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub scheme: Scheme,
    /// The repair window. A decoder holds a quarter more than this much of the stream.
    pub window: time::Nanos,
    /// Encoders only.
    pub rate: send::RateConfig,
    /// Decoders only: the SSRC of a repair flow and that of its media, where SDP pairs them.
    pub ssrc_groups: Vec<(u32, u32)>,
    /// Decoders only: the SSRC under which to emit [`Output::Rtcp`], if at all.
    pub reporter: Option<u32>,
    /// Decoders only: it is a fault if no repair comes.
    pub expects_repair: bool,
    /// How often to emit [`Output::StatsDue`].
    pub stats_interval: Option<time::Nanos>,
}

impl Config {
    pub fn new(scheme: Scheme, window: time::Nanos) -> Self {
        Self {
            scheme,
            window,
            rate: send::RateConfig::default(),
            ssrc_groups: Vec::new(),
            reporter: None,
            expects_repair: true,
            stats_interval: None,
        }
    }

    /// `None` for an encoder.
    fn decoder<P: Packet>(&self) -> Option<Box<dyn receive::Decoder<P>>> {
        match &self.scheme {
            Scheme::ParityDecoder(config) => {
                Some(Box::new(receive::Receiver::new(parity::Decoder::new(config.clone()), self)))
            }
            Scheme::RaptorDecoder(config) => Some(raptor::decoder(config.clone(), self)),
            Scheme::ParityEncoder(_) | Scheme::RaptorEncoder(_) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scheme {
    ParityEncoder(parity::EncoderConfig),
    ParityDecoder(parity::DecoderConfig),
    RaptorEncoder(raptor::EncoderConfig),
    RaptorDecoder(raptor::DecoderConfig),
}

impl Scheme {
    fn is_encoder(&self) -> bool {
        matches!(self, Self::ParityEncoder(_) | Self::RaptorEncoder(_))
    }

    /// Whether it is a decoder that makes packets wait for those before them.
    pub fn is_ordered(&self) -> bool {
        match self {
            Self::ParityDecoder(config) => config.delivery.ordered,
            Self::RaptorDecoder(config) => config.ordered,
            Self::ParityEncoder(_) | Self::RaptorEncoder(_) => false,
        }
    }

    /// The SSRC of the repair packets for the stream `media`, where they have one of their own.
    pub fn repair_ssrc(&self, media: u32) -> Option<u32> {
        let has_own = match self {
            Self::ParityEncoder(config) => config.carriage == parity::Carriage::Separate,
            _ => self.is_encoder(),
        };
        has_own.then(|| self.profile().repair_ssrc(false, media))?.filter(|&ssrc| ssrc != media)
    }

    /// The RTP clock rate of an encoder's repair packets.
    pub fn repair_clock_rate(&self) -> u32 {
        let profile = self.profile();
        profile.flow.media_rate * profile.ticks()
    }

    fn profile(&self) -> send::Profile {
        match self {
            Self::ParityEncoder(config) => config.profile(),
            Self::RaptorEncoder(config) => config.profile(),
            Self::ParityDecoder(_) | Self::RaptorDecoder(_) => unreachable!("only senders ask"),
        }
    }

    /// The code for one more stream of a sender.
    fn code<P: Packet>(&self) -> Box<dyn send::Code<P>> {
        match self {
            Self::ParityEncoder(config) => Box::new(parity::Encoder::new(config.clone())),
            Self::RaptorEncoder(config) => Box::new(raptor::Encoder::new(config.clone())),
            Self::ParityDecoder(_) | Self::RaptorDecoder(_) => unreachable!("only senders ask"),
        }
    }
}

/// The formats in which a repair packet for the stream `ssrc` adds up with the `head`s of its media, each
/// with the decoder that reads it.
fn formats_that_fit(
    packet: &[u8],
    ssrc: u32,
    head: impl Fn(rtp::PacketId) -> Option<rtp::RecoveryFields>,
) -> Vec<(&'static str, String)> {
    let parity = parity::formats_that_fit(packet, ssrc, &head).map(|format| {
        let element = if format.is_flexfec() { "flexfecdec" } else { "ulpfecdec" };
        (format.nick(), format!("{element} format={}", format.nick()))
    });
    let raptor = raptor::format_that_fits(packet, ssrc, &head)
        .map(|nick| (nick, if nick == "rtpfec" { "rtpfecdec" } else { "raptorfecdec" }.into()));
    parity.chain(raptor).collect()
}
