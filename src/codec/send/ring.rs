//! Storage for copies of packets, which leave in the order in which they came.
//!
//! With many streams, each one's packets have left the CPU's cache by its next frame. They come back
//! two to three times as fast if they lie end to end, and are read in that order.

use std::collections::VecDeque;
use std::ops::Range;

use crate::codec::math::kernel::ALIGNMENT;
use crate::codec::math::matrix::Matrix;

/// Packets, oldest first, each with a `T`.
pub struct PacketRing<T> {
    /// Each with its place in `storage`.
    entries: VecDeque<(T, Range<usize>)>,
    /// One row.
    storage: Matrix,
}

impl<T> Default for PacketRing<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), storage: Matrix::default() }
    }
}

/// The room that a packet takes.
fn room(length: usize) -> usize {
    length.max(1).next_multiple_of(ALIGNMENT)
}

impl<T> PacketRing<T> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> + ExactSizeIterator {
        self.entries.iter().map(|(entry, _)| entry)
    }

    pub fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut T> {
        self.entries.iter_mut().map(|(entry, _)| entry)
    }

    /// The packet that has `at` older ones.
    pub fn get(&self, at: usize) -> (&T, &[u8]) {
        let (entry, place) = &self.entries[at];
        (entry, &self.storage.row(0)[place.clone()])
    }

    /// Adds a packet. Returns its `length` bytes, all of which the caller has to write.
    pub fn push(&mut self, entry: T, length: usize) -> &mut [u8] {
        let start = self.free_place(room(length)).unwrap_or_else(|| self.grow(room(length)));
        self.entries.push_back((entry, start..start + length));
        &mut self.storage.row_mut(0)[start..start + length]
    }

    pub fn drop_oldest(&mut self, count: usize) {
        (0..count).for_each(|_| _ = self.entries.pop_front());
    }

    /// Behind the newest packet, or else at the start.
    fn free_place(&self, wanted: usize) -> Option<usize> {
        let size = self.storage.stride();
        let Some(((_, oldest), (_, newest))) = self.entries.front().zip(self.entries.back()) else {
            return (wanted <= size).then_some(0);
        };
        let (first, end) = (oldest.start, newest.start + room(newest.len()));
        match first < end {
            true if end + wanted <= size => Some(end),
            true => (wanted <= first).then_some(0),
            false => (end + wanted <= first).then_some(end),
        }
    }

    /// Moves the packets to the start of a larger storage, and returns where they end.
    fn grow(&mut self, wanted: usize) -> usize {
        let needed = wanted + self.entries.iter().map(|(_, old)| room(old.len())).sum::<usize>();
        let (mut storage, mut end) = (Matrix::default(), 0);
        storage.reset(1, needed.max(self.storage.stride()) * 9 / 8);
        for (_, place) in &mut self.entries {
            let old = std::mem::replace(place, end..end + place.len());
            storage.row_mut(0)[place.clone()].copy_from_slice(&self.storage.row(0)[old]);
            end += room(place.len());
        }
        self.storage = storage;
        end
    }
}

#[test]
fn packets_of_any_length_keep_their_bytes_in_bounded_room() {
    const MOST: usize = 40;
    const LONGEST: usize = 1500;
    let (mut ring, mut model) = (PacketRing::default(), VecDeque::new());
    for step in 0..20_000 {
        let draw = super::mix(step) as usize;
        let at_random = if draw.is_multiple_of(50) { draw / 50 % (model.len() + 1) } else { 0 };
        let dropped = at_random.max(usize::from(model.len() == MOST));
        ring.drop_oldest(dropped);
        model.drain(..dropped);
        let packet = vec![step as u8; [0, 64, LONGEST, (draw >> 16) % LONGEST][draw >> 8 & 3]];
        ring.push(step, packet.len()).copy_from_slice(&packet);
        model.push_back((step, packet));
        for (at, (step, packet)) in model.iter().enumerate() {
            assert_eq!(ring.get(at), (step, &packet[..]));
        }
    }
    assert!(ring.storage.stride() <= (MOST + 2) * room(LONGEST) * 9 / 8);
}
