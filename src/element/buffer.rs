//! `gst::Buffer` as the core's packet. Memories are read where they lie, and never merged.

use std::ops::Range;

use gst_video::prelude::VideoBufferExt;
use smallvec::SmallVec;

use crate::codec::{Bytes, Packet};

impl Packet for gst::Buffer {
    fn from_vec(bytes: Vec<u8>) -> Self {
        Self::from_mut_slice(bytes)
    }

    /// A buffer that cannot be mapped reads as empty, and so passes untouched.
    fn read<R>(&self, reader: impl FnOnce(Bytes<'_>) -> R) -> R {
        let maps = self.iter_memories().map(|memory| memory.map_readable());
        let maps: SmallVec<[_; 4]> = maps.collect::<Result<_, _>>().unwrap_or_default();
        let pieces: SmallVec<[&[u8]; 4]> = maps.iter().map(|map| map.as_slice()).collect();
        reader(Bytes::new(&pieces))
    }

    fn reframe(mut self, prefix: &[u8], keep: Range<usize>, suffix: &[u8]) -> Self {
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

/// Gives a buffer that the codec has made its timestamps.
pub fn stamp(buffer: &mut gst::BufferRef, time: Option<gst::ClockTime>) {
    buffer.set_pts(time);
    buffer.set_dts(time);
}

/// Whether a buffer has `GST_RTP_BUFFER_FLAG_RETRANSMISSION`. Each kind of media gives the upper flags
/// a meaning of its own, and the bindings have a safe way to them for video only.
pub fn is_retransmission(buffer: &gst::BufferRef) -> bool {
    buffer.video_flags().bits() & gst_rtp::RTPBufferFlags::RETRANSMISSION.bits() != 0
}
