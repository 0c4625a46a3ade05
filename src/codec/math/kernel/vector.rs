//! The loops, written once over the few instructions that differ between CPUs.

use super::{Product, portable};

/// A vector register.
///
/// # Safety
///
/// Every method needs a CPU with the implementation's instructions, and nothing else.
pub trait Vector: Copy {
    const BYTES: usize;

    /// Reads the first `BYTES` bytes; panics if there are fewer.
    unsafe fn load(bytes: &[u8]) -> Self;
    /// Writes the first `BYTES` bytes; panics if there are fewer.
    unsafe fn store(self, bytes: &mut [u8]);
    unsafe fn xor(self, other: Self) -> Self;
}

/// A way to multiply every byte of a vector by one element of GF(256).
///
/// # Safety
///
/// As for [`Vector`].
pub trait Multiplier {
    type Vector: Vector;
    type Operand: Copy;
    type Factor: Copy;

    unsafe fn operand(vector: Self::Vector) -> Self::Operand;
    unsafe fn factor(factor: u8) -> Self::Factor;
    unsafe fn multiply(operand: Self::Operand, factor: Self::Factor) -> Self::Vector;
}

/// # Safety
///
/// The CPU has `V`'s instructions.
#[inline(always)]
pub unsafe fn xor<V: Vector>(target: &mut [u8], source: &[u8]) {
    let length = target.len().min(source.len());
    let Some(last) = length.checked_sub(V::BYTES) else {
        return portable::xor(target, source);
    };
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        // Stores between the first and the last vector are aligned. Those two overlap the others,
        // so they are summed before any store.
        let head = V::load(target).xor(V::load(source));
        let tail = V::load(&target[last..]).xor(V::load(&source[last..]));
        let aligned = V::BYTES - target.as_ptr().addr() % V::BYTES;
        let done = xor_strips::<V, 8>(&mut target[..length], &source[..length], aligned);
        xor_strips::<V, 1>(&mut target[..length], &source[..length], done);
        head.store(target);
        tail.store(&mut target[last..]);
    }
}

/// Works from byte `at` on, in strips of `N` vectors. Returns where it stopped.
///
/// # Safety
///
/// The CPU has `V`'s instructions.
#[inline(always)]
unsafe fn xor_strips<V: Vector, const N: usize>(
    target: &mut [u8],
    source: &[u8],
    at: usize,
) -> usize {
    let strip = N * V::BYTES;
    let sources = source[at..].chunks_exact(strip);
    let done = source.len() - sources.remainder().len();
    for (target, source) in target[at..].chunks_exact_mut(strip).zip(sources) {
        for at in (0..N).map(|i| i * V::BYTES) {
            // SAFETY: the caller vouches for the instructions.
            unsafe { V::load(&target[at..]).xor(V::load(&source[at..])).store(&mut target[at..]) }
        }
    }
    done
}

/// The vectors of a source that stay in registers for all rows, and the fewest rows that pay for that.
const STRIP: usize = 6;
const MANY_ROWS: usize = 3;

/// Works strip by strip, so that the rows' part of one stays in the L1 cache for all sources. What
/// is left of a source, and all of one with few rows, goes row by row.
///
/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
pub unsafe fn mul_add<M: Multiplier>(rows: &mut [u8], stride: usize, products: &[Product]) {
    let strip = STRIP * M::Vector::BYTES;
    let in_strips = |(factors, source): &Product| match factors.len() {
        MANY_ROWS.. => source.len() / strip * strip,
        _ => 0,
    };
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        for at in (0..products.iter().map(in_strips).max().unwrap_or(0)).step_by(strip) {
            for product in products.iter().filter(|product| at < in_strips(product)) {
                mul_add_strip::<M>(rows, stride, *product, at);
            }
        }
        for product @ (factors, source) in products {
            let at = in_strips(product);
            for (number, &factor) in factors.iter().enumerate() {
                let row = &mut rows[number * stride..][at..source.len()];
                mul_add_row::<M>(row, factor, &source[at..]);
            }
        }
    }
}

/// Works on the strip that starts at byte `at`.
///
/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
unsafe fn mul_add_strip<M: Multiplier>(
    rows: &mut [u8],
    stride: usize,
    (factors, source): Product,
    mut at: usize,
) {
    let bytes = M::Vector::BYTES;
    let strip = &source[at..at + STRIP * bytes];
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        let mut operands = [M::operand(M::Vector::load(strip)); STRIP];
        for (i, operand) in operands.iter_mut().enumerate().skip(1) {
            *operand = M::operand(M::Vector::load(&strip[i * bytes..]));
        }
        for &factor in factors {
            let factor = M::factor(factor);
            let row = &mut rows[at..at + STRIP * bytes];
            for (i, &operand) in operands.iter().enumerate() {
                let target = &mut row[i * bytes..];
                M::Vector::load(target).xor(M::multiply(operand, factor)).store(target);
            }
            at += stride;
        }
    }
}

/// `row += factor * source`, for slices of one length.
///
/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
unsafe fn mul_add_row<M: Multiplier>(row: &mut [u8], factor: u8, source: &[u8]) {
    let bytes = M::Vector::BYTES;
    let Some(last) = source.len().checked_sub(bytes) else {
        return portable::mul_add_row(row, factor, source);
    };
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        // The last vector may overlap the one before, so it is summed before any store.
        let factor = M::factor(factor);
        let product = M::multiply(M::operand(M::Vector::load(&source[last..])), factor);
        let tail = M::Vector::load(&row[last..]).xor(product);
        for (target, source) in row.chunks_exact_mut(bytes).zip(source.chunks_exact(bytes)) {
            let product = M::multiply(M::operand(M::Vector::load(source)), factor);
            M::Vector::load(target).xor(product).store(target);
        }
        tail.store(&mut row[last..]);
    }
}

/// Defines a [`Kernel`](super::Kernel) whose loops are compiled with the given CPU features.
macro_rules! kernel {
    ($name:literal, $features:literal, $vector:ty, $multiplier:ty) => {{
        #[target_feature(enable = $features)]
        fn xor(target: &mut [u8], source: &[u8]) {
            // SAFETY: this function runs only with the features that the vector type uses.
            unsafe { super::vector::xor::<$vector>(target, source) }
        }

        #[target_feature(enable = $features)]
        fn mul_add(rows: &mut [u8], stride: usize, products: &[super::Product]) {
            // SAFETY: this function runs only with the features that the multiplier uses.
            unsafe { super::vector::mul_add::<$multiplier>(rows, stride, products) }
        }

        super::Kernel { name: $name, xor, mul_add }
    }};
}
pub(super) use kernel;

/// Implements [`Vector`] with an instruction set's unaligned load, unaligned store and XOR.
macro_rules! vector {
    ($type:ty, $load:ident, $store:ident, $xor:ident) => {
        impl Vector for $type {
            const BYTES: usize = size_of::<$type>();

            #[inline(always)]
            unsafe fn load(bytes: &[u8]) -> Self {
                let bytes = &bytes[..Self::BYTES];
                // SAFETY: the slice is one vector long, the load takes any alignment, and the
                // caller vouches for the instruction.
                unsafe { $load(bytes.as_ptr().cast()) }
            }

            #[inline(always)]
            unsafe fn store(self, bytes: &mut [u8]) {
                let bytes = &mut bytes[..Self::BYTES];
                // SAFETY: as for `load`, and the slice is borrowed exclusively.
                unsafe { $store(bytes.as_mut_ptr().cast(), self) }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $xor(self, other) }
            }
        }
    };
}
pub(super) use vector;
