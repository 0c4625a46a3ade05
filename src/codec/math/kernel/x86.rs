//! AVX2, AVX-512 and GFNI.

use std::arch::x86_64::*;

use super::Kernel;
use super::vector::{Multiplier, Vector, kernel, vector};
use crate::codec::math::gf256::{BIT_MATRICES, NIBBLE_PRODUCTS};

pub fn detect() -> impl Iterator<Item = Kernel> {
    let avx2 = is_x86_feature_detected!("avx2");
    let avx512 = avx2 && is_x86_feature_detected!("avx512f");
    let gfni = is_x86_feature_detected!("gfni");
    [
        (avx512 && gfni).then_some(kernel!("avx512-gfni", "avx512f,gfni", __m512i, Gfni512)),
        (avx2 && gfni).then_some(kernel!("avx2-gfni", "avx2,gfni", __m256i, Gfni256)),
        avx512.then_some(kernel!("avx512", "avx2,avx512f", __m512i, Shuffle256)),
        avx2.then_some(kernel!("avx2", "avx2", __m256i, Shuffle256)),
    ]
    .into_iter()
    .flatten()
}

vector!(__m128i, _mm_loadu_si128, _mm_storeu_si128, _mm_xor_si128);
vector!(__m256i, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256);
vector!(__m512i, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512);

/// Looks up the product of each half of a byte with a byte shuffle.
struct Shuffle256;

impl Multiplier for Shuffle256 {
    type Vector = __m256i;
    type Operand = [__m256i; 2];
    type Factor = [__m256i; 2];

    #[inline(always)]
    unsafe fn operand(vector: __m256i) -> [__m256i; 2] {
        // SAFETY: the caller vouches for AVX2.
        unsafe {
            let nibble = _mm256_set1_epi8(15);
            let high = _mm256_srli_epi16(vector, 4);
            [_mm256_and_si256(vector, nibble), _mm256_and_si256(high, nibble)]
        }
    }

    #[inline(always)]
    unsafe fn factor(factor: u8) -> [__m256i; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller vouches for AVX2.
        unsafe {
            [
                _mm256_broadcastsi128_si256(__m128i::load(low)),
                _mm256_broadcastsi128_si256(__m128i::load(high)),
            ]
        }
    }

    #[inline(always)]
    unsafe fn multiply([low, high]: [__m256i; 2], tables: [__m256i; 2]) -> __m256i {
        // SAFETY: the caller vouches for AVX2.
        unsafe { _mm256_shuffle_epi8(tables[0], low).xor(_mm256_shuffle_epi8(tables[1], high)) }
    }
}

/// GFNI's own multiplication uses AES's polynomial, so these apply the factor as a bit matrix.
macro_rules! gfni {
    ($name:ident, $vector:ty, $broadcast:ident, $affine:ident) => {
        struct $name;

        impl Multiplier for $name {
            type Vector = $vector;
            type Operand = $vector;
            type Factor = $vector;

            #[inline(always)]
            unsafe fn operand(vector: $vector) -> $vector {
                vector
            }

            #[inline(always)]
            unsafe fn factor(factor: u8) -> $vector {
                // SAFETY: the caller vouches for vectors of this width.
                unsafe { $broadcast(BIT_MATRICES[usize::from(factor)].cast_signed()) }
            }

            #[inline(always)]
            unsafe fn multiply(operand: $vector, matrix: $vector) -> $vector {
                // SAFETY: the caller vouches for GFNI at this width.
                unsafe { $affine::<0>(operand, matrix) }
            }
        }
    };
}

gfni!(Gfni256, __m256i, _mm256_set1_epi64x, _mm256_gf2p8affine_epi64_epi8);
gfni!(Gfni512, __m512i, _mm512_set1_epi64, _mm512_gf2p8affine_epi64_epi8);
