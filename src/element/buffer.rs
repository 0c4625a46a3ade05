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
        let mut memories = self.iter_memories();
        if memories.len() == 1
            && let Some(memory) = memories.next()
        {
            let map = memory.map_readable();
            return reader(Bytes::one(map.as_deref().unwrap_or_default()));
        }
        read_pieces(memories, reader)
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

type Map<'a> = gst::MemoryMap<'a, gst::memory::Readable>;

/// A function of its own, so that a stream runs through the code for its shape of buffer alone.
#[inline(never)]
fn read_pieces<R>(mut memories: gst::buffer::Iter, reader: impl FnOnce(Bytes<'_>) -> R) -> R {
    // These outlive the branches that fill them, so that `reader` is inlined only once.
    let (first, second, two, maps, pieces);
    let bytes = if memories.len() == 2
        && let (Some(header), Some(payload)) = (memories.next(), memories.next())
    {
        first = header.map_readable();
        second = payload.map_readable();
        two = first.as_deref().ok().zip(second.as_deref().ok()).map(<[_; 2]>::from);
        Bytes::new(two.as_ref().map_or(&[], |two| two))
    } else {
        maps = map_all(memories);
        pieces = slices(&maps);
        Bytes::new(&pieces)
    };
    reader(bytes)
}

#[cold]
fn map_all(memories: gst::buffer::Iter<'_>) -> SmallVec<[Map<'_>; 4]> {
    let maps = memories.map(|memory| memory.map_readable());
    maps.collect::<Result<_, _>>().unwrap_or_default()
}

#[cold]
fn slices<'a>(maps: &'a [Map]) -> SmallVec<[&'a [u8]; 4]> {
    maps.iter().map(Map::as_slice).collect()
}
