//! Tells the packets on a media pad apart.

use crate::codec::packet::Packet;
use crate::codec::rtp::{Fixed, Header, PayloadTypes};

pub enum Sort {
    Media(Header),
    Repair,
    /// RTCP, STUN and whatever else passes untouched.
    Other,
}

impl Sort {
    /// A repair packet need not be well-formed RTP, since some use P, X and CC for parity.
    #[inline(always)]
    pub fn of(packet: &impl Packet, repair_pts: &PayloadTypes) -> Self {
        let mut sort = Self::Other;
        packet.read(
            // Returned, the header would be copied twice.
            #[inline(always)]
            |bytes| {
                if Fixed::parse(bytes).is_some_and(|fixed| repair_pts.contains(fixed.pt)) {
                    sort = Self::Repair;
                } else if let Some(header) = Header::parse(bytes) {
                    sort = Self::Media(header);
                }
            },
        );
        sort
    }
}
