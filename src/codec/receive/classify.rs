//! Tells the packets on a media pad apart.

use crate::codec::packet::Packet;
use crate::codec::rtp::{FixedHeader, Header, PayloadTypes};

pub enum PacketClass {
    Media(Header),
    Repair,
    /// RTCP, STUN and whatever else passes untouched.
    Other,
}

impl PacketClass {
    /// A repair packet need not be well-formed RTP, since some use P, X and CC for parity.
    pub fn of(packet: &impl Packet, repair_pts: &PayloadTypes) -> Self {
        packet.read(|bytes| match FixedHeader::parse(bytes) {
            Some(fixed) if repair_pts.contains(fixed.pt) => Self::Repair,
            _ => Header::parse(bytes).map_or(Self::Other, Self::Media),
        })
    }
}
