//! The storage of repair packets, used again once they have been sent.
//!
//! Allocators keep no quick cache for blocks of a packet's size, and to get and free one costs about as
//! much as the sums in it. Each thread has spares of its own, so they need no lock, and the one that was
//! freed last is still in the CPU's cache.

use std::cell::RefCell;

use super::limits::{SPARE_BYTES, SPARE_PACKETS};

thread_local!(static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) });

/// An empty vector with room for `length` bytes, and not for many more.
pub(super) fn storage(length: usize) -> Vec<u8> {
    let spare = SPARES.try_with(|spares| spares.borrow_mut().pop()).ok().flatten();
    super::packet::fitted(spare, length)
}

/// A packet whose storage becomes a spare of the thread that drops it.
pub struct Recycled(pub Vec<u8>);

impl AsMut<[u8]> for Recycled {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Recycled {
    fn drop(&mut self) {
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < SPARE_PACKETS && self.0.capacity() <= SPARE_BYTES {
                spares.push(std::mem::take(&mut self.0));
            }
        });
    }
}
