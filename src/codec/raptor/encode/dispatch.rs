//! Sends the repair packets of all an encoder's blocks, now or paced.

use crate::codec::context::Context;
use crate::codec::output::{RepairPad, Warning};
use crate::codec::raptor::EncoderConfig;
use crate::codec::raptor::code::symbols::Accumulator;
use crate::codec::send::{Departure, MediaStamp, Pacer, RepairFlows, RepairRoute, SsrcRule};
use crate::codec::time::Nanos;

/// What a repair packet may add to the longest media packet, and the UDP payload that any IPv6 path
/// carries. One that passes both draws a warning.
const HEADROOM: usize = 40;
const SAFE_LENGTH: usize = 1232;
/// After so many media packets, the longest so far is taken to be the payloader's limit.
const SAMPLE: u64 = 50;

/// A repair packet that still lacks its RTP header.
struct Unsent {
    bytes: Vec<u8>,
    media: MediaStamp,
    /// It is its block's last.
    last: bool,
}

/// The part of an encoder that does not belong to one stream.
#[derive(Default)]
pub struct Dispatch {
    flows: RepairFlows,
    pacer: Pacer<Unsent>,
    longest_media: usize,
    /// For sums that are finished in one go.
    pub accumulator: Accumulator,
}

impl Dispatch {
    pub fn note_media(&mut self, length: usize) {
        self.longest_media = self.longest_media.max(length);
    }

    pub fn forget(&mut self) {
        self.pacer = Pacer::default();
    }
}

/// Where repair packets go.
pub struct EncodeContext<'a, P> {
    pub config: &'a EncoderConfig,
    pub dispatch: &'a mut Dispatch,
    pub cx: &'a mut Context<P>,
}

impl<P> EncodeContext<'_, P> {
    /// Sends the repair packets of one block.
    pub fn send(
        &mut self,
        packets: impl ExactSizeIterator<Item = Vec<u8>>,
        media: MediaStamp,
        departure: Departure,
    ) {
        let count = packets.len();
        for (number, bytes) in packets.enumerate() {
            let unsent = Unsent { bytes, media, last: number + 1 == count };
            if let Some(unsent) = self.dispatch.pacer.delay(unsent, media.ssrc, departure) {
                self.emit(unsent);
            }
        }
        self.release(self.cx.now);
    }

    /// Sends the delayed packets that are due by `time`.
    pub fn release(&mut self, time: Nanos) {
        while let Some(unsent) = self.dispatch.pacer.poll(time, self.cx) {
            self.emit(unsent);
        }
    }

    pub fn release_after_frame(&mut self, ssrc: u32) {
        while let Some(unsent) = self.dispatch.pacer.poll_after_frame(ssrc) {
            self.emit(unsent);
        }
    }

    pub fn release_at_restart(&mut self, ssrc: u32) {
        while let Some(unsent) = self.dispatch.pacer.poll_at_restart(ssrc) {
            self.emit(unsent);
        }
    }

    fn emit(&mut self, Unsent { mut bytes, media, last }: Unsent) {
        let (config, pad) = (self.config, self.config.flow.pad(false));
        if config.parameters.repair_rtp {
            let route = RepairRoute { ssrc_rule: SsrcRule::Own, pad, media, alone: false };
            let mut fixed = self.dispatch.flows.next_header(&config.flow, &route, self.cx);
            fixed.marker = last;
            fixed.write(&mut bytes);
        } else if pad == RepairPad::None {
            return self.cx.warn(Warning::Unprotected(
                "bare repair packets need a fec_%u pad; link one, or set repair-rtp=true",
            ));
        }
        let (repair, media) = (bytes.len(), self.dispatch.longest_media);
        let known = self.cx.stats.media_packets >= SAMPLE || media > SAFE_LENGTH;
        if known && repair > SAFE_LENGTH.max(media + HEADROOM) {
            self.cx.warn(Warning::LongRepair { repair, media });
        }
        self.cx.emit_repair(pad, bytes);
    }
}
