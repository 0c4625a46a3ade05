//! Buffers for repair packets, used again once downstream has let go of them.
//!
//! Making and freeing a buffer costs more than all the arithmetic behind a parity packet, and a
//! `GstBufferPool` saves little of that. So a source pad keeps a reference to what it has pushed.
//! While anyone else has one too, nobody can write to the buffer: an element that wants to gets a
//! shallow copy, as it would after a `tee`.

use std::collections::VecDeque;

use crate::codec::limits;

/// Sizes are rounded up to this, so that a buffer fits the next packets too.
const GRAIN: usize = 256;

#[derive(Default)]
pub struct Spares {
    /// Oldest first, each with its size and its room.
    buffers: VecDeque<(gst::Buffer, usize, usize)>,
}

impl Spares {
    /// A buffer with these bytes and this timestamp, and nothing else.
    #[inline]
    pub fn fill(&mut self, bytes: &[u8], time: Option<gst::ClockTime>) -> gst::Buffer {
        let free = self.buffers.len() == limits::SPARE_BUFFERS
            || self.buffers.front().is_some_and(|oldest| oldest.0.is_writable());
        let oldest = free.then(|| self.buffers.pop_front()).flatten();
        let reused = oldest.and_then(|(mut buffer, size, room)| {
            let writable = buffer.get_mut().filter(|_| bytes.len() <= room)?;
            // A copy of the buffer may still share the memory.
            let memory = writable.peek_memory_mut(0).ok()?;
            if size != bytes.len() {
                memory.resize_maxsize(..bytes.len());
            }
            memory.map_writable().ok()?.copy_from_slice(bytes);
            stamp(writable, time);
            Some((buffer, room))
        });
        let (buffer, room) = reused.unwrap_or_else(|| allocate(bytes, time));
        self.buffers.push_back((buffer.clone(), bytes.len(), room));
        buffer
    }
}

fn allocate(bytes: &[u8], time: Option<gst::ClockTime>) -> (gst::Buffer, usize) {
    let room = bytes.len().next_multiple_of(GRAIN);
    let mut storage = Vec::with_capacity(room);
    storage.extend_from_slice(bytes);
    storage.resize(room, 0);
    let mut buffer = gst::Buffer::from_mut_slice(storage);
    let writable = buffer.make_mut();
    writable.set_size(bytes.len());
    stamp(writable, time);
    (buffer, room)
}

/// Gives a buffer that the codec has made its timestamps.
#[inline]
pub fn stamp(buffer: &mut gst::BufferRef, time: Option<gst::ClockTime>) {
    buffer.set_pts(time);
    buffer.set_dts(time);
}
