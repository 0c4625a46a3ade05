//! The Raptor and RaptorQ codes themselves: from source symbols to repair symbols.

pub mod adu;
pub mod fountain;
pub mod generator;
pub mod selection;
pub mod symbols;
