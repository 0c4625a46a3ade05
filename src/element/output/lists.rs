//! Gathers buffers into lists, for an element whose input comes in lists.

use super::queues::{Item, OutputQueue};
use crate::codec::Packet;
use crate::codec::rtp::FixedHeader;

/// The most buffers in a list.
const LONGEST: usize = 1024;

/// What a sink or an RTP session reads from a list's first buffer, and takes to hold for them all.
#[derive(Clone, Copy, PartialEq)]
struct ListKey {
    ssrc: Option<u32>,
    time: Option<(Option<gst::ClockTime>, Option<gst::ClockTime>)>,
}

impl ListKey {
    fn of(buffer: &gst::Buffer) -> Self {
        let ssrc = buffer.read(FixedHeader::parse).map(|header| header.ssrc);
        Self { ssrc, time: buffer.dts_or_pts().map(|_| (buffer.pts(), buffer.dts())) }
    }

    /// A payloader may stamp only the first packet of a frame.
    fn admits(self, next: Self) -> bool {
        self.ssrc == next.ssrc && (next.time.is_none() || self.time == next.time)
    }
}

impl OutputQueue {
    /// `first`, and the buffers that wait behind it and can share its list.
    pub(super) fn take_list(&mut self, first: gst::Buffer, until: u64) -> gst::BufferList {
        let key = ListKey::of(&first);
        let joins =
            |item: &Item| matches!(item, Item::Buffer(next) if key.admits(ListKey::of(next)));
        let mut list = gst::BufferList::from([first]);
        let buffers = list.make_mut();
        while buffers.len() < LONGEST
            && let Some(Item::Buffer(next)) = self.take_if(until, joins)
        {
            buffers.add(next);
        }
        list
    }
}
