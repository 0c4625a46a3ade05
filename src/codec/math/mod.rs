//! Arithmetic in GF(256), the field of 256 elements in which a sum is an XOR.

pub(super) mod gf256;
pub mod kernel;
pub(super) mod matrix;
pub mod solver;
