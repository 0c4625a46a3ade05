//! What the two ends say to each other, with no GStreamer type, clock, thread or socket.
//!
//! The [`Announcer`] describes the sender's streams, and the [`Gate`] decides which datagrams the
//! receiver takes. Loss is not their concern: an encoder and a decoder see to that.

mod announcer;
pub mod clock;
mod gate;
pub mod keys;
pub mod limits;
pub mod message;
mod srtp;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};

pub use announcer::{Announcer, Media, Refusal};
pub use gate::{Admitted, Gate};

/// The other end of a datagram, and our own address in it, from which an answer has to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub remote: SocketAddr,
    pub local: Option<IpAddr>,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It is neither RTP nor RTCP, or does not parse, or is too long.
    Malformed,
    /// It is not the peer's.
    Foreign,
    /// It has been opened before.
    Replayed,
    /// It fails authentication.
    WrongPassphrase,
    /// It is encrypted, and we have no passphrase.
    Encrypted,
    /// It is not encrypted, and we have one.
    Unencrypted,
}

/// Bytes that nobody can guess.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}
