//! Byte vectors that are used again: one of a packet's size is too large for an allocator's
//! quickest way.

use super::limits;

#[derive(Default)]
pub struct Pool(Vec<Vec<u8>>);

impl Pool {
    /// An empty vector.
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        self.0.pop().unwrap_or_default()
    }

    #[inline]
    pub fn give(&mut self, mut bytes: Vec<u8>) {
        self.adopt(&mut bytes);
    }

    /// Takes a vector from its owner, unless there are enough.
    #[inline]
    pub fn adopt(&mut self, bytes: &mut Vec<u8>) {
        if self.0.len() < limits::SPARE_BUFFERS {
            bytes.clear();
            self.0.push(std::mem::take(bytes));
        }
    }
}
