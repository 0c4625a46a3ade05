//! The sender's way out: encryption, and as few system calls as is harmless.

use std::io;

use crate::codec::limits::DATAGRAM;
use crate::link::protocol::Path;
use crate::link::protocol::clock::{MILLISECOND, SECOND, Time};
use crate::link::protocol::keys::Sealer;
use crate::link::socket::Socket;

/// A batch holds about this much of the stream at most, since a queue on this machine drops it whole.
const BATCH_TIME: Time = 2 * MILLISECOND;

/// What became of the packets since the last [`Outbound::finish`].
#[derive(Default)]
pub struct Outcome {
    pub bytes: usize,
    pub dropped: usize,
    pub error: Option<io::Error>,
}

pub struct Outbound {
    path: Path,
    sealer: Sealer,
    packet: Vec<u8>,
    /// Datagrams of `segment` bytes each, but for the last.
    batch: Vec<u8>,
    segment: usize,
    /// The most datagrams in a batch, from the number of those in the second before `counted_since`.
    most: usize,
    counted: Time,
    counted_since: Time,
    outcome: Outcome,
}

impl Outbound {
    pub fn new(path: Path, sealer: Sealer) -> Self {
        let (packet, batch, outcome) = Default::default();
        Self {
            path,
            sealer,
            packet,
            batch,
            segment: 1,
            most: 1,
            counted: 0,
            counted_since: 0,
            outcome,
        }
    }

    /// Adds the packet that `write` makes.
    pub fn add(&mut self, socket: &Socket, write: impl FnOnce(&mut Vec<u8>)) {
        self.packet.clear();
        write(&mut self.packet);
        if self.packet.is_empty() || !self.sealer.seal(&mut self.packet) {
            self.outcome.dropped += 1;
            return;
        }
        let room = (self.most.min(socket.most_segments()) * self.segment).min(DATAGRAM);
        let fits = self.packet.len() <= self.segment
            && self.batch.len().is_multiple_of(self.segment)
            && self.batch.len() + self.packet.len() <= room;
        if !fits || self.batch.is_empty() {
            self.flush(socket);
            self.segment = self.packet.len();
        }
        self.batch.extend_from_slice(&self.packet);
        self.counted += 1;
    }

    /// Sends all that has been added.
    pub fn finish(&mut self, socket: &Socket, now: Time) -> Outcome {
        self.flush(socket);
        if now - self.counted_since >= SECOND {
            self.most = (self.counted * BATCH_TIME / (now - self.counted_since)).max(1) as usize;
            (self.counted, self.counted_since) = (0, now);
        }
        std::mem::take(&mut self.outcome)
    }

    fn flush(&mut self, socket: &Socket) {
        if self.batch.is_empty() {
            return;
        }
        match socket.send(self.path, &self.batch, self.segment) {
            Ok(()) => self.outcome.bytes += self.batch.len(),
            Err(error) => {
                self.outcome.dropped += self.batch.len().div_ceil(self.segment);
                self.outcome.error = Some(error);
            }
        }
        self.batch.clear();
    }
}
