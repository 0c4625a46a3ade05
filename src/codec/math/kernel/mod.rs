//! Vector XOR and GF(256) multiply-add, chosen at run time. The only `unsafe` in the crate.

#![allow(unsafe_code)]

mod check;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use check::Choice;

/// Rows that start on a multiple of this, and are one long, have no slow head or tail.
pub const ALIGNMENT: usize = 64;

/// The environment variable that names a kernel to use in place of the fastest.
pub const OVERRIDE: &str = "GST_RTPFEC_KERNEL";

/// A factor for each row, and the bytes that they multiply.
pub type Product<'a> = (&'a [u8], &'a [u8]);

type MulAdd = unsafe fn(&mut [u8], usize, &[Product]);

/// One implementation of the two operations. Only [`Kernel::available`] makes one with vector
/// instructions, and only with those that this CPU has.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    xor: unsafe fn(&mut [u8], &[u8]),
    mul_add: MulAdd,
}

static CHOICE: LazyLock<Choice> = LazyLock::new(|| {
    Choice::among(Kernel::available(), &std::env::var(OVERRIDE).unwrap_or_default())
});

impl Kernel {
    const PORTABLE: Self =
        Self { name: "portable", xor: portable::xor, mul_add: portable::mul_add };

    /// The kernels that this CPU can run, fastest first. The last is the portable one.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::detect());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(neon::detect());
        kernels.push(Self::PORTABLE);
        kernels
    }

    /// The kernel that the codecs use: the fastest that agrees with the portable one. The first call
    /// checks that.
    #[inline]
    pub fn active() -> &'static Kernel {
        &CHOICE.kernel
    }

    /// Writes a warning for each kernel that failed its check and was passed over.
    pub fn warn_of_faults(logger: &dyn log::Log) {
        CHOICE.warn(logger);
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// `target ^= source`, for slices of one length.
    #[inline]
    pub fn xor(&self, target: &mut [u8], source: &[u8]) {
        assert_eq!(target.len(), source.len());
        // SAFETY: `available` saw that the CPU has this kernel's instructions.
        unsafe { (self.xor)(target, source) }
    }

    /// For each product, adds `factors[i] * source` to the start of row `i`. Rows lie `stride` bytes
    /// apart.
    ///
    /// One call serves all rows, so that a source is loaded and taken apart once, and several
    /// sources, so that the rows are fetched once.
    #[inline]
    pub fn mul_add(&self, rows: &mut [u8], stride: usize, products: &[Product]) {
        for (factors, source) in products {
            assert!(source.len() <= stride && factors.len() * stride <= rows.len());
        }
        // SAFETY: `available` saw that the CPU has this kernel's instructions.
        unsafe { (self.mul_add)(rows, stride, products) }
    }
}
