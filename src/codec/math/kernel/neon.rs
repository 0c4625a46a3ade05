//! NEON.

use std::arch::aarch64::*;

use super::Kernel;
use super::vector::{Multiplier, Vector, kernel, vector};
use crate::codec::math::gf256::NIBBLE_PRODUCTS;

pub fn detect() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon")
        .then_some(kernel!("neon", "neon", uint8x16_t, Lookup))
}

vector!(uint8x16_t, vld1q_u8, vst1q_u8, veorq_u8);

/// Looks up the product of each half of a byte in a table.
struct Lookup;

impl Multiplier for Lookup {
    type Vector = uint8x16_t;
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    unsafe fn operand(vector: uint8x16_t) -> [uint8x16_t; 2] {
        // SAFETY: the caller vouches for NEON.
        unsafe { [vandq_u8(vector, vdupq_n_u8(15)), vshrq_n_u8(vector, 4)] }
    }

    #[inline(always)]
    unsafe fn factor(factor: u8) -> [uint8x16_t; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller vouches for NEON.
        unsafe { [uint8x16_t::load(low), uint8x16_t::load(high)] }
    }

    #[inline(always)]
    unsafe fn multiply([low, high]: [uint8x16_t; 2], tables: [uint8x16_t; 2]) -> uint8x16_t {
        // SAFETY: the caller vouches for NEON.
        unsafe { veorq_u8(vqtbl1q_u8(tables[0], low), vqtbl1q_u8(tables[1], high)) }
    }
}
