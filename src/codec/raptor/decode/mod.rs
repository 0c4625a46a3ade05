//! The Raptor decoders: `sequenced` is the receiver's code for schemes 5 and 6, and `flows` decodes
//! schemes 1 to 4, whose datagrams have no RTP numbers.

mod blocks;
pub mod flows;
mod pending;
mod recovery;
mod repair_set;
pub mod sequenced;
mod sum;
#[cfg(test)]
mod tests;

use crate::codec::receive::Few;
