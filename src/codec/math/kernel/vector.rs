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

/// The vectors of a source that stay in registers for all rows.
const STRIP: usize = 6;

/// Works strip by strip, so that the rows' part of one stays in the L1 cache for all sources.
///
/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
pub unsafe fn mul_add<M: Multiplier>(rows: &mut [u8], stride: usize, products: &[Product]) {
    let (bytes, strip) = (M::Vector::BYTES, STRIP * M::Vector::BYTES);
    let longest = products.iter().map(|product| product.1.len()).max().unwrap_or(0);
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        for at in (0..longest / strip).map(|number| number * strip) {
            for &product in products {
                mul_add_strip::<M, STRIP>(rows, stride, product, at);
            }
        }
        for &product in products {
            let mut at = product.1.len() / strip * strip;
            while mul_add_strip::<M, 2>(rows, stride, product, at) {
                at += 2 * bytes;
            }
            if at < product.1.len() && mul_add_strip::<M, 1>(rows, stride, product, at) {
                at += bytes;
            }
            if at < product.1.len() {
                portable::mul_add_from(rows, stride, product, at);
            }
        }
    }
}

/// Works on the `N` vectors from byte `at` on. Returns false if the source does not have them.
///
/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
unsafe fn mul_add_strip<M: Multiplier, const N: usize>(
    rows: &mut [u8],
    stride: usize,
    (factors, source): Product,
    mut at: usize,
) -> bool {
    let bytes = M::Vector::BYTES;
    let Some(strip) = source.get(at..at + N * bytes) else { return false };
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        let mut operands = [M::operand(M::Vector::load(strip)); N];
        for (i, operand) in operands.iter_mut().enumerate().skip(1) {
            *operand = M::operand(M::Vector::load(&strip[i * bytes..]));
        }
        for &factor in factors {
            let factor = M::factor(factor);
            let row = &mut rows[at..at + N * bytes];
            for (i, &operand) in operands.iter().enumerate() {
                let target = &mut row[i * bytes..];
                M::Vector::load(target).xor(M::multiply(operand, factor)).store(target);
            }
            at += stride;
        }
    }
    true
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
