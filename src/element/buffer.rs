//! `gst::Buffer` as the core's packet. Memories are read where they lie, and never merged.

use std::ops::Range;

use smallvec::SmallVec;

use crate::codec::{Bytes, Packet};

impl Packet for gst::Buffer {
    #[inline]
    fn from_vec(bytes: Vec<u8>) -> Self {
        Self::from_mut_slice(bytes)
    }

    /// A buffer that cannot be mapped reads as empty, and so passes untouched.
    #[inline(always)]
    fn read<R>(&self, reader: impl FnOnce(Bytes<'_>) -> R) -> R {
        if self.n_memory() != 1 {
            return read_pieces(self, reader);
        }
        match &self.peek_memory(0).map_readable() {
            Ok(map) => reader(Bytes::new(&[map])),
            Err(_) => reader(Bytes::new(&[])),
        }
    }

    fn splice(mut self, prefix: &[u8], keep: Range<usize>, suffix: &[u8]) -> Self {
        let buffer = self.make_mut();
        if keep.is_empty() {
            buffer.remove_all_memory();
        } else if keep.len() < buffer.size() && buffer.resize(keep.clone()).is_err() {
            let mut kept = vec![0; keep.len()];
            let _ = buffer.copy_to_slice(keep.start, &mut kept);
            buffer.replace_all_memory(gst::Memory::from_mut_slice(kept));
        }
        if !prefix.is_empty() {
            buffer.prepend_memory(gst::Memory::from_mut_slice(prefix.to_vec()));
        }
        if !suffix.is_empty() {
            buffer.append_memory(gst::Memory::from_mut_slice(suffix.to_vec()));
        }
        self
    }

    fn overwrite(&mut self, at: usize, bytes: &[u8]) {
        // The core writes only over bytes that it has read.
        let _ = self.make_mut().copy_from_slice(at, bytes);
    }
}

fn read_pieces<R>(buffer: &gst::BufferRef, reader: impl FnOnce(Bytes<'_>) -> R) -> R {
    // A payloader's header and payload are worth a way that moves no mapping around.
    if buffer.n_memory() == 2
        && let (Ok(first), Ok(second)) =
            (&buffer.peek_memory(0).map_readable(), &buffer.peek_memory(1).map_readable())
    {
        return reader(Bytes::new(&[first, second]));
    }
    let maps = buffer.iter_memories().map(|memory| memory.map_readable());
    let maps = maps.collect::<Result<SmallVec<[_; 4]>, _>>().unwrap_or_default();
    reader(Bytes::new(&maps.iter().map(|map| map.as_slice()).collect::<SmallVec<[_; 4]>>()))
}
