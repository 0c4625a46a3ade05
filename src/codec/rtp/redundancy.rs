//! Protects sound by repeating it: each packet goes in RED with the payloads of those before it.

use std::collections::VecDeque;

use super::Header;
use super::red::{self, Redundant, Wrapping};
use crate::codec::{Packet, Stats, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RedundancyConfig {
    pub red_pt: u8,
    /// The only payload type to wrap. `None` for all.
    pub media_pt: Option<u8>,
    /// Earlier payloads in each packet. With 0, packets stay as they are.
    pub depth: usize,
    /// No earlier payload grows a packet beyond this.
    pub mtu: usize,
}

/// A payload that later packets repeat.
struct Frame {
    pt: u8,
    timestamp: u32,
    payload: Vec<u8>,
    is_repeated: bool,
}

struct Stream {
    ssrc: u32,
    next_seq: u16,
    /// The latest first.
    frames: VecDeque<Frame>,
}

#[derive(Default)]
pub struct Repeater {
    /// The one that has been quiet longest is the last.
    streams: VecDeque<Stream>,
    pub stats: Stats,
}

impl Repeater {
    /// The packet as it is sent. What is not RTP, or is RED already, stays as it is.
    pub fn wrap<P: Packet>(&mut self, packet: P, config: &RedundancyConfig) -> P {
        let Some(header) = packet.read(Header::parse) else { return packet };
        let fixed = header.fixed;
        self.stats.media_packets += 1;
        self.stats.media_bytes += header.length as u64;
        let is_wanted =
            fixed.pt != config.red_pt && config.media_pt.is_none_or(|pt| pt == fixed.pt);
        if !is_wanted || config.depth == 0 {
            self.stats.unprotected += 1;
            return packet;
        }

        let mut stream = self.take_stream(fixed.ssrc);
        // What came before a restart belongs to none of the numbers before this packet.
        if i64::from(fixed.seq.wrapping_sub(stream.next_seq)) > limits::MAX_DROPOUT {
            self.keep(&mut stream, 0);
        }
        let mut blocks = Vec::new();
        let mut room = config.mtu.saturating_sub(header.length + 1);
        for frame in stream.frames.iter_mut().take(config.depth) {
            let offset = fixed.timestamp.wrapping_sub(frame.timestamp);
            let cost = red::BLOCK_HEADER + frame.payload.len();
            // A receiver finds a block's place by its timestamp alone.
            let can_be_told = (1..=red::MAX_AGE).contains(&offset);
            if can_be_told && frame.payload.len() <= red::MAX_BLOCK && cost <= room {
                blocks.insert(0, Redundant { pt: frame.pt, offset, data: frame.payload.clone() });
                (room, frame.is_repeated) = (room - cost, true);
                self.stats.repair_packets += 1;
                self.stats.repair_bytes += cost as u64;
            }
        }

        let mut payload = vec![0; header.payload.len()];
        packet.read(|bytes| bytes.copy_to(header.payload.start, &mut payload));
        let frame = Frame { pt: fixed.pt, timestamp: fixed.timestamp, payload, is_repeated: false };
        stream.frames.push_front(frame);
        stream.next_seq = fixed.seq.wrapping_add(1);
        self.keep(&mut stream, config.depth);
        self.streams.push_front(stream);
        red::wrap(packet, &header, &Wrapping { red_pt: config.red_pt, seq: fixed.seq, blocks })
    }

    /// Lets go of all payloads, since what follows does not continue them.
    pub fn flush(&mut self) {
        for mut stream in std::mem::take(&mut self.streams) {
            self.keep(&mut stream, 0);
        }
    }

    fn take_stream(&mut self, ssrc: u32) -> Stream {
        let known = self.streams.iter().position(|stream| stream.ssrc == ssrc);
        known.and_then(|at| self.streams.remove(at)).unwrap_or_else(|| {
            if self.streams.len() == limits::STREAMS
                && let Some(mut quietest) = self.streams.pop_back()
            {
                self.stats.evicted += 1;
                self.keep(&mut quietest, 0);
            }
            Stream { ssrc, next_seq: 0, frames: VecDeque::new() }
        })
    }

    /// Lets go of all but the latest `count` payloads of a stream.
    fn keep(&mut self, stream: &mut Stream, count: usize) {
        let gone = stream.frames.drain(count.min(stream.frames.len())..);
        self.stats.unprotected += gone.filter(|frame| !frame.is_repeated).count() as u64;
    }
}
