//! GF(256) as RFC 6330 section 5.7 defines it. XOR codes use only its elements 0 and 1.

use super::kernel::Kernel;

/// x^8 + x^4 + x^3 + x^2 + 1, without its top bit.
const POLYNOMIAL: u8 = 0x1d;

pub const fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        a = (a << 1) ^ ((a >> 7) * POLYNOMIAL);
        b >>= 1;
    }
    product
}

/// Adds `factor * source` to the start of `target`.
pub fn add_product(target: &mut [u8], factor: u8, source: &[u8]) {
    Kernel::active().mul_add(target, source.len(), &[(&[factor], source)]);
}

/// As [`multiply`], by table.
pub fn product(a: u8, b: u8) -> u8 {
    let [low, high] = &NIBBLE_PRODUCTS[usize::from(a)];
    low[usize::from(b & 15)] ^ high[usize::from(b >> 4)]
}

/// The inverse of each element but zero.
pub static INVERSES: [u8; 256] = {
    // 2 generates the group, and 0x8e is its inverse.
    let (mut table, mut power, mut inverse) = ([0; 256], 1, 1);
    while table[power as usize] == 0 {
        table[power as usize] = inverse;
        (power, inverse) = (multiply(power, 2), multiply(inverse, 0x8e));
    }
    table
};

/// For each factor, its products with the 16 low and the 16 high halves of a byte.
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (factor, nibble) = (i / 16, i % 16);
        table[factor][0][nibble] = multiply(factor as u8, nibble as u8);
        table[factor][1][nibble] = multiply(factor as u8, (nibble as u8) << 4);
        i += 1;
    }
    table
};

/// Each factor as a matrix for GF2P8AFFINEQB: byte `7 - i` selects the inputs of output bit `i`.
#[cfg(target_arch = "x86_64")]
pub static BIT_MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (factor, input, output) = (i / 64, i / 8 % 8, i % 8);
        let bit = (multiply(factor as u8, 1 << input) >> output) & 1;
        table[factor] |= (bit as u64) << (8 * (7 - output) + input);
        i += 1;
    }
    table
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn powers_of_two_follow_the_rfc() {
        let powers = std::iter::successors(Some(1), |&power| Some(multiply(power, 2)));
        assert!(powers.skip(7).take(6).eq([128, 29, 58, 116, 232, 205]));
    }

    #[test]
    fn inverses_invert() {
        assert!((1..=255).all(|a| multiply(a, INVERSES[usize::from(a)]) == 1));
    }

    /// Holds on CPUs without GFNI too: it follows the instruction's definition.
    #[test]
    #[cfg(target_arch = "x86_64")]
    fn bit_matrices_multiply() {
        for (a, b) in (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b))) {
            let rows = BIT_MATRICES[usize::from(a)].to_le_bytes();
            let bit = |i: usize| ((rows[7 - i] & b).count_ones() as u8 & 1) << i;
            assert_eq!((0..8).map(bit).sum::<u8>(), multiply(a, b));
        }
    }
}
