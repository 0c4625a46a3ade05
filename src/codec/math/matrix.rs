//! Rows of bytes, laid out for the kernels.

use super::kernel::{ALIGNMENT, Kernel, Product};

/// Zeroed rows of one width, each starting on a cache line and padded to the next.
#[derive(Default)]
pub struct Matrix {
    storage: Vec<u8>,
    start: usize,
    stride: usize,
    rows: usize,
}

impl Matrix {
    /// Takes a new shape and clears every row, in the same storage where it fits.
    pub fn reset(&mut self, rows: usize, width: usize) {
        self.stride = width.max(1).next_multiple_of(ALIGNMENT);
        self.rows = rows;
        self.storage.clear();
        self.storage.resize(rows * self.stride + ALIGNMENT, 0);
        self.start = self.storage.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The width with its padding.
    pub fn stride(&self) -> usize {
        self.stride
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.storage[self.start + row * self.stride..][..self.stride]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.storage[self.start + row * self.stride..][..self.stride]
    }

    /// Adds `factors[i] * source` to row `first + i`.
    pub fn mul_add(&mut self, first: usize, factors: &[u8], source: &[u8]) {
        let rows = &mut self.storage[self.start + first * self.stride..];
        Kernel::active().mul_add(rows, self.stride, &[(factors, source)]);
    }

    /// As [`Self::mul_add`] from row 0, for several sources in one pass over the rows.
    pub fn mul_add_all(&mut self, products: &[Product]) {
        Kernel::active().mul_add(&mut self.storage[self.start..], self.stride, products);
    }
}
