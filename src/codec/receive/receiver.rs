//! The receiving end of every decoder that protects RTP streams by their sequence numbers.

use super::Delivery;
use super::missing_repair::MissingRepairDetector;
use super::owner::{Claim, Owners};
use super::stamping::StampLearner;
use super::streams::{Position, Streams};
use crate::codec::context::{Context, InputPad};
use crate::codec::packet::Packet;
use crate::codec::rtp::extensions::ExtensionConfig;
use crate::codec::rtp::{EXTENSION, Header, RecoveryFields};
use crate::codec::time::Nanos;

/// With no timestamps, a decoder's window is this many packets until repair packets show the size
/// of a block, and then three blocks, but no fewer than [`UNTIMED_PACKETS`].
const UNTIMED_PACKETS_AT_FIRST: usize = 1200;
const UNTIMED_PACKETS: usize = 256;

/// The time that a packet stands for in a decoder, where neither timestamps nor a clock tell.
pub fn untimed_step<P>(cx: &Context<P>) -> Nanos {
    let packets = match cx.widest_span {
        0 => UNTIMED_PACKETS_AT_FIRST,
        span => UNTIMED_PACKETS.max(3 * span),
    };
    (cx.timing.window / packets as Nanos).max(1)
}

/// Owns the streams, and knows which of them a repair packet is for. A format adds only how to
/// read its repair packets and how to rebuild a packet from them.
pub struct Receiver<P> {
    pub streams: Streams<P>,
    pub stamps: StampLearner,
    pub owners: Owners<P>,
    detector: MissingRepairDetector,
}

impl<P: Packet> Receiver<P> {
    pub fn new(delivery: Delivery, extensions: ExtensionConfig) -> Self {
        Self {
            streams: Streams::new(delivery),
            stamps: StampLearner::new(extensions),
            owners: Owners::default(),
            detector: MissingRepairDetector::default(),
        }
    }

    /// Takes a media packet, with the fields that parity protects of it. Returns its position if
    /// repair packets may be waiting for it.
    pub fn receive(
        &mut self,
        packet: P,
        header: &Header,
        head: RecoveryFields,
        cx: &mut Context<P>,
    ) -> Option<Position> {
        self.detector.media(header.fixed.pt, cx);
        if cx.stats.media_packets == 0 {
            self.stamps.publish(cx);
        }
        if header.fixed.flags & EXTENSION != 0 {
            self.stamps.note(&packet, cx);
        }
        self.streams.receive(packet, header, head, cx)
    }

    /// The SSRC of the media of a repair packet that does not name it. Without one, the packet has
    /// been counted as discarded, or is kept for [`Self::next_orphan`].
    pub fn find_owner(&mut self, packet: &P, claim: Claim, cx: &mut Context<P>) -> Option<u32> {
        self.owners.find(packet, claim, &self.streams, cx)
    }

    /// A repair packet that came before its media, to be tried once more now that the media has
    /// reached `seq`. Call until there is none.
    pub fn next_orphan(&mut self, seq: u16, cx: &mut Context<P>) -> Option<(P, InputPad)> {
        self.owners.adopt(Some(seq), cx)
    }

    pub fn arrivals(&self, cx: &Context<P>) -> Vec<super::Arrivals> {
        let of = |stream: &super::stream::Stream<P>| {
            let slots = || stream.window.iter();
            let (highest, slot) =
                slots().filter(|(_, slot)| slot.state == super::SlotState::Received).last()?;
            let lacks = |slot: &super::Slot<P>| {
                slot.state == super::SlotState::Missing && slot.since + cx.timing.window > cx.now
            };
            Some(super::Arrivals {
                ssrc: stream.ssrc,
                highest,
                highest_at: slot.since,
                received: stream.received,
                lost: ((highest + 1 - stream.origin) as u64).saturating_sub(stream.received),
                lacking: slots()
                    .filter(|(_, slot)| lacks(slot))
                    .map(|(i, s)| (i, s.since))
                    .collect(),
            })
        };
        self.streams.iter().filter_map(of).collect()
    }

    /// Whether a request to send this packet again is needless, at least for now.
    pub fn can_do_without(&self, ssrc: Option<u32>, seq: u16, cx: &Context<P>) -> bool {
        self.streams.has(ssrc, seq) || self.streams.expects_repair(ssrc, seq, cx)
    }
}
