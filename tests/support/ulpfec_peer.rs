//! `rtpulpfecdec` works only when told of a loss, and from a store that the application wires up.
//! This plays the parts of that application and of the jitterbuffer.

use std::collections::VecDeque;

use gst::prelude::*;

use super::media::MS;
use super::rig::{MAIN, Packet, Rig};

pub const DECODER: &str =
    "rtpstorage name=storage size-time=250000000 ! rtpulpfecdec name=decoder pt=122";

/// A loss is told so many numbers later, when its block's repair packets have come.
const DELAY: u16 = 40;

pub fn wire_up(bin: &gst::Element) {
    let child = |name| bin.downcast_ref::<gst::Bin>().unwrap().by_name(name).unwrap();
    child("decoder")
        .set_property_from_value("storage", &child("storage").property_value("internal-storage"));
}

pub fn loss_event(seq: u16, time: u64) -> gst::Event {
    let lost = gst::Structure::builder("GstRTPPacketLost").field("seqnum", u32::from(seq));
    gst::event::CustomDownstream::new(lost.field("timestamp", time).field("duration", 0u64).build())
}

/// For each packet, the numbers to report lost after it.
pub fn losses(arrived: &[Packet]) -> impl Iterator<Item = Vec<u16>> {
    losses_when(arrived, |numbers, _| numbers > DELAY)
}

/// `is_due` gets the numbers and the nanoseconds that have passed since a loss.
fn losses_when(arrived: &[Packet], is_due: fn(u16, u64) -> bool) -> impl Iterator<Item = Vec<u16>> {
    let (mut lost, mut next) = (VecDeque::new(), arrived[0].seq());
    arrived.iter().enumerate().map(move |(at, packet)| {
        let now = packet.time.unwrap_or_default();
        lost.extend(
            (0..packet.seq().wrapping_sub(next)).map(|ahead| (next.wrapping_add(ahead), now)),
        );
        next = packet.seq().wrapping_add(1);
        let is_due = |(seq, since): &mut (u16, u64)| {
            is_due(next.wrapping_sub(*seq), now.saturating_sub(*since)) || at + 1 == arrived.len()
        };
        std::iter::from_fn(|| Some(lost.pop_front_if(is_due)?.0)).collect()
    })
}

/// As [`losses`], as a jitterbuffer with a latency of 160 ms would report them.
pub fn losses_by_time(arrived: &[Packet]) -> impl Iterator<Item = Vec<u16>> {
    losses_when(arrived, |_, nanos| nanos >= 160 * MS)
}

/// The media that comes out, renumbered.
pub fn decode(arrived: &[Packet], caps: &str) -> Vec<Packet> {
    decode_with(arrived, caps, losses(arrived))
}

pub fn decode_with(
    arrived: &[Packet],
    caps: &str,
    losses: impl Iterator<Item = Vec<u16>>,
) -> Vec<Packet> {
    let decoder = Rig::new(DECODER).caps(caps);
    for (packet, lost) in arrived.iter().zip(losses) {
        decoder.push(packet);
        for seq in lost {
            decoder.input(MAIN).push_event(loss_event(seq, packet.time.unwrap()));
        }
    }
    decoder.take().into_iter().filter(|packet| packet.pt() != 122).collect()
}
