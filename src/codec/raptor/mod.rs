//! The six schemes of RFC 6681, over Raptor (RFC 5053) and RaptorQ (RFC 6330).
//!
//! Both codes are linear, so a repair symbol is a row of coefficients over the source symbols.
//! `generator` gets those rows from the crates; with them, encoding is a multiply-add for each
//! packet and decoding solves for the lost symbols only. Large blocks go to the crates whole.

pub mod check;
mod code;
mod decode;
mod encode;
mod parameters;
mod payload_id;

pub use code::fountain::Fountain;
pub use code::symbols::{Path, PlainBlock};
pub(super) use decode::sequenced::format_that_fits;
pub(super) use encode::Encoder;
pub use parameters::{Parameters, PayloadId};

use super::Config;
use super::packet::Packet;
use super::receive::{Decoder, Receiver};
use super::rtp::PayloadTypes;
use super::rtp::extensions::{ExtensionConfig, ZeroedExtensions};
use super::send::FlowConfig;

#[derive(Clone, Debug, PartialEq)]
pub struct EncoderConfig {
    pub parameters: Parameters,
    /// The packets of the open block are held for each SSRC.
    pub protected_packets: usize,
    pub repair_packets: usize,
    pub flow: FlowConfig,
    pub zeroed: ZeroedExtensions,
    /// Under a percentage, the blocks of schemes 5 and 6 reach back over earlier frames.
    pub overlap: bool,
    /// Spread a block's repair packets over the rest of the window.
    pub pacing: bool,
    /// Each repair packet carries a [`check`]. It needs RTP repair packets and one symbol a packet, as
    /// does `retransmit`.
    pub checked: bool,
    /// Keep a second of media, to answer requests.
    pub retransmit: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DecoderConfig {
    pub parameters: Parameters,
    /// Repair packets among the media have one of these.
    pub pts: PayloadTypes,
    pub ordered: bool,

    pub extensions: ExtensionConfig,
}

pub(super) fn decoder<P: Packet>(config: DecoderConfig, general: &Config) -> Box<dyn Decoder<P>> {
    match config.parameters.is_sequenced() {
        true => Box::new(Receiver::new(decode::sequenced::Decoder::new(config), general)),
        false => Box::new(decode::flows::Decoder::new(config, general)),
    }
}
