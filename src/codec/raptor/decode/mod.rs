//! The Raptor decoders: `sequenced` for schemes 5 and 6, and `flows` for schemes 1 to 4.

mod blocks;
mod equations;
pub mod flows;
mod recovery;
mod repair_set;
pub mod sequenced;
#[cfg(test)]
mod tests;

/// A list about a block's lost packets, of which there are seldom more than a few.
type Few<T> = smallvec::SmallVec<[T; 4]>;
