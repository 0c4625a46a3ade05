//! Where repair packets are earned: turns a rate into blocks, and says how many each one gets.

use super::frames::Importance;
use super::rate::Rates;

/// Amounts are in hundredths of a repair packet, so that a percentage is one packet's share.
const ONE: i64 = 100;

/// How far the budget may be overdrawn to cover a block that has to close early. Beyond it the
/// block stays unprotected: the overhead that was set is a promise to the network.
const OVERDRAFT: i64 = 2 * ONE;

/// What the open block began with.
#[derive(Default, PartialEq, Eq)]
enum Start {
    #[default]
    Frame,
    RestOfFrame,
}

#[derive(Default)]
pub struct Budget {
    /// Earned by all packets so far and not yet spent. Fractions carry over.
    credit: i64,
    /// Earned by the open block.
    earned: i64,
    start: Start,
    /// The open block holds packets of a key frame.
    has_key: bool,
    /// The packet that [`Self::look_at`] last saw, and whether it ends its frame.
    importance: Importance,
    ends: bool,
}

impl Budget {
    /// For a stream that takes this one's place, so that ever new streams cannot each overdraw.
    pub fn successor(&self) -> Self {
        Self { credit: self.credit.min(0), ..Self::default() }
    }

    /// Looks at the next packet. Returns true if it is a key frame's that should not share the repair
    /// packets of the open block.
    pub fn look_at(&mut self, importance: Importance, ends: bool) -> bool {
        if self.ends {
            self.start = Start::Frame;
        }
        (self.importance, self.ends) = (importance, ends);
        let starts_key = importance == Importance::KeyFrame && !self.has_key;
        starts_key && (self.earned == 0 || self.can_favour())
    }

    /// Whether a key frame can get more than it has earned, and leave enough to cover what follows.
    /// Some streams call every frame a key frame.
    fn can_favour(&self) -> bool {
        self.credit > 0
    }

    /// Counts that packet into the open block.
    pub fn earn(&mut self, rates: Rates) {
        let is_normal = self.importance == Importance::Normal;
        let share = i64::from(if is_normal { rates.normal } else { rates.important });
        self.credit += share;
        self.earned += share;
        self.has_key |= self.importance == Importance::KeyFrame;
    }

    /// Whether a repair packet has been earned in full.
    pub fn has_credit(&self) -> bool {
        self.credit >= ONE
    }

    /// Whether the open block should end with its latest packet.
    pub fn is_due(&self) -> bool {
        // The rest of a frame that has been cut, or a frame that pays for itself, may borrow.
        let may_borrow = (self.start == Start::RestOfFrame && self.credit > 0)
            || (self.earned >= ONE && self.credit >= 0);
        let favoured = self.has_key && self.can_favour();
        self.ends && (self.has_credit() || may_borrow || favoured || self.earned == 0)
    }

    /// Closes the open block and returns the number of its repair packets.
    pub fn spend(&mut self) -> usize {
        let least = match self.has_key && self.ends {
            true => (self.earned.min(self.credit + ONE / 2).max(1) + ONE - 1) / ONE,
            false => 1,
        };
        let affordable = if self.earned == 0 { 0 } else { (self.credit + OVERDRAFT).max(0) / ONE };
        let packets = (self.credit / ONE).max(least).min(affordable);
        self.credit -= packets * ONE;
        (self.earned, self.has_key, self.start) = (0, false, Start::RestOfFrame);
        packets as usize
    }
}
