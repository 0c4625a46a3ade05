//! Buffers for repair packets, used again once downstream has let go of them.
//!
//! Making and freeing a buffer costs more than all the arithmetic behind a parity packet, and a
//! `GstBufferPool` saves little of that. So a source pad keeps a reference to what it has pushed.
//! While anyone else has one too, nobody can write to the buffer: an element that wants to gets a
//! shallow copy, as it would after a `tee`.

use crate::codec::limits;

/// Sizes are rounded up to this, so that a buffer fits the next packets too.
const GRAIN: usize = 256;

struct Spare {
    buffer: gst::Buffer,
    size: usize,
    room: usize,
}

#[derive(Default)]
pub struct Spares {
    /// In the order of their last use, from `oldest` on and round again.
    ring: Vec<Spare>,
    oldest: usize,
}

impl Spares {
    /// A buffer with these bytes and this timestamp, and nothing else.
    #[inline(always)]
    pub fn fill(&mut self, bytes: &[u8], time: Option<gst::ClockTime>) -> gst::Buffer {
        let at = self.oldest;
        if self.ring.get_mut(at).and_then(|spare| spare.refill(bytes, time)).is_none() {
            self.allocate(bytes, time);
        }
        self.oldest = if at + 1 == self.ring.len() { 0 } else { at + 1 };
        self.ring[at].buffer.clone()
    }

    /// Puts a new buffer before the oldest, if that is only in use for now, and else in its place.
    #[inline(never)]
    fn allocate(&mut self, bytes: &[u8], time: Option<gst::ClockTime>) {
        let (new, full) = (Spare::new(bytes, time), self.ring.len() == limits::SPARE_BUFFERS);
        match self.ring.get_mut(self.oldest) {
            Some(oldest) if full || oldest.buffer.is_writable() => *oldest = new,
            _ => self.ring.insert(self.oldest, new),
        }
    }
}

impl Spare {
    fn new(bytes: &[u8], time: Option<gst::ClockTime>) -> Self {
        let (size, room) = (bytes.len(), bytes.len().next_multiple_of(GRAIN));
        let mut storage = Vec::with_capacity(room);
        storage.extend_from_slice(bytes);
        storage.resize(room, 0);
        let mut buffer = gst::Buffer::from_mut_slice(storage);
        let writable = buffer.make_mut();
        writable.set_size(size);
        stamp(writable, time);
        Self { buffer, size, room }
    }

    /// `None` if it is in use or too small.
    #[inline(always)]
    fn refill(&mut self, bytes: &[u8], time: Option<gst::ClockTime>) -> Option<()> {
        let buffer = self.buffer.get_mut().filter(|_| bytes.len() <= self.room)?;
        // A copy of the buffer may still share the memory.
        let memory = buffer.peek_memory_mut(0).ok()?;
        if std::mem::replace(&mut self.size, bytes.len()) != bytes.len() {
            memory.resize_maxsize(..bytes.len());
        }
        memory.map_writable().as_mut().ok()?.copy_from_slice(bytes);
        stamp(buffer, time);
        Some(())
    }
}

/// Gives a buffer that the codec has made its timestamps.
#[inline]
pub fn stamp(buffer: &mut gst::BufferRef, time: Option<gst::ClockTime>) {
    buffer.set_pts(time);
    buffer.set_dts(time);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spares() -> Spares {
        gst::init().unwrap();
        Spares::default()
    }

    fn bytes(buffer: &gst::Buffer) -> Vec<u8> {
        buffer.map_readable().unwrap().to_vec()
    }

    #[test]
    fn a_free_buffer_is_used_again_with_nothing_of_its_last_packet() {
        let mut spares = spares();
        let first = spares.fill(&[1; 200], Some(gst::ClockTime::SECOND)).as_ptr();
        for (size, time) in [(20, None), (GRAIN, Some(gst::ClockTime::ZERO))] {
            let buffer = spares.fill(&vec![2; size], time);
            assert_eq!((buffer.as_ptr(), bytes(&buffer)), (first, vec![2; size]));
            assert_eq!((buffer.pts(), buffer.dts()), (time, time));
        }
        assert_eq!(bytes(&spares.fill(&[3; GRAIN + 1], None)), [3; GRAIN + 1]);
        assert_eq!(spares.ring.len(), 1);
    }

    #[test]
    fn what_downstream_keeps_is_never_written_over() {
        let ways: [fn(gst::Buffer) -> gst::Buffer; 4] = [
            |buffer| buffer,
            |buffer| buffer.copy(),
            |buffer| buffer.copy_region(gst::BufferCopyFlags::MEMORY, 4..).unwrap(),
            |buffer| gst::Buffer::from_iter(buffer.iter_memories_owned()),
        ];
        for keep in ways {
            let mut spares = spares();
            let kept: Vec<_> = (0..100).map(|n| keep(spares.fill(&[n; 50], None))).collect();
            for (n, buffer) in (0..).zip(&kept) {
                assert!(bytes(buffer).ends_with(&[n; 46]), "packet {n}");
            }
            assert!(spares.ring.len() <= limits::SPARE_BUFFERS);
        }
    }

    #[test]
    fn what_downstream_changes_does_not_come_back() {
        let mut spares = spares();
        let mut changed = spares.fill(&[1; 50], None);
        changed.make_mut().set_flags(gst::BufferFlags::DISCONT);
        changed.make_mut().append_memory(gst::Memory::from_slice([9]));
        drop(changed);
        let next = spares.fill(&[2; 50], None);
        assert!(!next.flags().contains(gst::BufferFlags::DISCONT));
        assert_eq!(bytes(&next), [2; 50]);
    }
}
