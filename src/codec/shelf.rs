//! Where the copies of a stream's packets lie.

use bytes::BytesMut;

use super::packet::Bytes;

/// The copy of a packet.
pub type Shelved = bytes::Bytes;

/// Lays copies end to end. A packet has left the CPU's cache when a sum needs it and when it is dropped.
/// With an allocation for each, or the buffer that it came in, that doubles the cost of many streams.
#[derive(Default)]
pub struct Shelf(BytesMut);

impl Shelf {
    /// So many packets share an allocation, which goes with the last of them.
    const PACKETS: usize = 16;
    const MOST_BYTES: usize = 32 << 10;

    pub fn copy(&mut self, packet: Bytes) -> Shelved {
        let length = packet.len();
        if self.0.capacity() < length {
            self.0 =
                BytesMut::with_capacity((Self::PACKETS * length).min(Self::MOST_BYTES).max(length));
        }
        packet.for_each(0..length, |_, piece| self.0.extend_from_slice(piece));
        self.0.split().freeze()
    }
}
