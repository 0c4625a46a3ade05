//! What makes an element act while no buffer comes: the clock, and the threads that all share.

pub mod alarm;
pub mod inline;
pub mod timer;
pub mod workers;
