//! The loops, written once over the few instructions that differ between CPUs.

use super::portable;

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

/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
pub unsafe fn mul_add<M: Multiplier>(
    rows: &mut [u8],
    stride: usize,
    factors: &[u8],
    source: &[u8],
) {
    // SAFETY: the caller vouches for the instructions.
    let done = unsafe {
        let done = mul_add_strips::<M, 6>(rows, stride, factors, source, 0);
        let done = mul_add_strips::<M, 2>(rows, stride, factors, source, done);
        mul_add_strips::<M, 1>(rows, stride, factors, source, done)
    };
    if done < source.len() {
        portable::mul_add(&mut rows[done..], stride, factors, &source[done..]);
    }
}

/// Works from byte `at` on, in strips of `N` vectors that stay in registers for all rows. Returns
/// where it stopped.
///
/// # Safety
///
/// The CPU has `M`'s instructions.
#[inline(always)]
unsafe fn mul_add_strips<M: Multiplier, const N: usize>(
    rows: &mut [u8],
    stride: usize,
    factors: &[u8],
    source: &[u8],
    mut at: usize,
) -> usize {
    let bytes = M::Vector::BYTES;
    while let Some(strip) = source.get(at..at + N * bytes) {
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            let mut operands = [M::operand(M::Vector::load(strip)); N];
            for (i, operand) in operands.iter_mut().enumerate().skip(1) {
                *operand = M::operand(M::Vector::load(&strip[i * bytes..]));
            }
            let mut start = at;
            for &factor in factors {
                let factor = M::factor(factor);
                let row = &mut rows[start..start + N * bytes];
                for (i, &operand) in operands.iter().enumerate() {
                    let target = &mut row[i * bytes..];
                    let product = M::multiply(operand, factor);
                    M::Vector::load(target).xor(product).store(target);
                }
                start += stride;
            }
        }
        at += N * bytes;
    }
    at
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
        fn mul_add(rows: &mut [u8], stride: usize, factors: &[u8], source: &[u8]) {
            // SAFETY: this function runs only with the features that the multiplier uses.
            unsafe { super::vector::mul_add::<$multiplier>(rows, stride, factors, source) }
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
