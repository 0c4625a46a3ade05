//! The kernels in plain Rust: the fallback, the reference, and the tail of the vector kernels.

use super::Product;
use crate::codec::math::gf256::NIBBLE_PRODUCTS;

pub fn xor(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}

pub fn mul_add(rows: &mut [u8], stride: usize, products: &[Product]) {
    for (factors, source) in products {
        for (number, &factor) in factors.iter().enumerate() {
            mul_add_row(&mut rows[number * stride..], factor, source);
        }
    }
}

pub fn mul_add_row(row: &mut [u8], factor: u8, source: &[u8]) {
    match factor {
        0 => {}
        1 => xor(row, source),
        _ => {
            let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
            for (target, byte) in row.iter_mut().zip(source) {
                *target ^= low[usize::from(byte & 15)] ^ high[usize::from(byte >> 4)];
            }
        }
    }
}
