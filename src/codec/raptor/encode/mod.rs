//! The Raptor encoders: `sequenced` for schemes 5 and 6, and `flows` for schemes 1 to 4.

mod dispatch;
pub mod flows;
mod protection;
pub mod sequenced;
mod sliding;
mod source_block;
