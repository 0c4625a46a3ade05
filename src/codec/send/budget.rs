//! Turns a rate into blocks: where each ends, and how many repair packets it gets.

use super::rate::Rates;
use crate::codec::context::Arrival;
use crate::codec::rtp::FixedHeader;

/// Amounts are in hundredths of a repair packet, so that a percentage is one packet's share.
const ONE: i64 = 100;

/// How far the budget may be overdrawn to cover a block that has to close early. Beyond it the
/// block stays unprotected: the overhead that was set is a promise to the network.
const OVERDRAFT: i64 = 2 * ONE;

/// The most markers in one key frame, which may have one for each slice. With more, it is the
/// timestamps that stand still.
const KEY_FRAME_MARKERS: u32 = 16;

/// A packet's place among the frames of its stream.
#[derive(Clone, Copy)]
pub struct Frame {
    /// SSRC and timestamp, if the packet is RTP.
    id: Option<(u32, u32)>,
    ends: bool,
    delta: bool,
    non_droppable: bool,
}

impl Frame {
    pub fn new(header: Option<&FixedHeader>, arrival: &Arrival) -> Self {
        Self {
            id: header.map(|header| (header.ssrc, header.timestamp)),
            ends: header.is_some_and(|header| header.marker),
            delta: arrival.delta,
            non_droppable: arrival.non_droppable,
        }
    }

    /// Whether it is the last of its frame.
    pub fn ends(self) -> bool {
        self.ends
    }

    pub fn ending_if(self, ends: bool) -> Self {
        Self { ends: self.ends || ends, ..self }
    }
}

#[derive(Default)]
pub struct Budget {
    /// Earned by all packets so far and not yet spent.
    credit: i64,
    /// Earned by the open block.
    earned: i64,
    /// The open block holds packets of a key frame.
    key_block: bool,
    /// The last block ended in the middle of a frame.
    cut: bool,
    key_frame: Option<(u32, u32)>,
    key_markers: u32,
    started: bool,
    deltas_seen: bool,
    /// The packet that [`Self::classify`] last saw.
    key: bool,
    non_droppable: bool,
    ends: bool,
}

impl Budget {
    /// Looks at the next packet. Returns true if the open block should close before it, so that a
    /// key frame does not share its repair packets.
    pub fn classify(&mut self, frame: Frame) -> bool {
        // Payloaders mark only the first packet of a key frame, by the lack of a flag. A stream
        // that never has that flag says nothing about its frames.
        self.deltas_seen |= frame.delta;
        let starts_key = !frame.delta && (self.deltas_seen || !self.started);
        if starts_key {
            (self.key_frame, self.key_markers) = (frame.id, 0);
        }
        self.key_frame.take_if(|_| self.key_markers >= KEY_FRAME_MARKERS);
        self.key_markers = self.key_markers.saturating_add(frame.ends.into());
        self.started = true;
        self.cut &= !self.ends;
        self.key = starts_key || (frame.id.is_some() && self.key_frame == frame.id);
        self.non_droppable = frame.non_droppable;
        self.ends = frame.ends;
        self.key && !self.key_block && (self.earned == 0 || self.can_favour())
    }

    /// Whether a key frame can get more than it has earned, and leave enough to cover what follows.
    /// Some streams call every frame a key frame.
    fn can_favour(&self) -> bool {
        self.credit > 0
    }

    /// Whether a repair packet has been earned in full.
    pub fn has_credit(&self) -> bool {
        self.credit >= ONE
    }

    /// Counts that packet into the open block. Returns true if the block should close after it.
    pub fn earn(&mut self, rates: Rates) -> bool {
        let important = self.key || self.non_droppable;
        let share = i64::from(if important { rates.important } else { rates.normal });
        self.credit += share;
        self.earned += share;
        self.key_block |= self.key;
        // The rest of a frame that has been cut, or a frame that pays for itself, may borrow.
        let may_borrow = (self.cut && self.credit > 0) || (self.earned >= ONE && self.credit >= 0);
        let favoured = self.key_block && self.can_favour();
        self.ends && (self.has_credit() || may_borrow || favoured || self.earned == 0)
    }

    /// Closes the open block and returns the number of its repair packets.
    pub fn spend(&mut self) -> usize {
        let least = match self.earned {
            0 => 0,
            earned if self.key_block && self.ends => {
                (earned.min(self.credit + ONE / 2).max(1) + ONE - 1) / ONE
            }
            _ => 1,
        };
        let affordable = (self.credit + OVERDRAFT).max(0) / ONE;
        let packets = match least {
            0 => 0,
            _ => (self.credit / ONE).max(least).min(affordable),
        };
        self.credit -= packets * ONE;
        (self.earned, self.key_block, self.cut) = (0, false, true);
        packets as usize
    }
}
