//! Sums packets into the groups of a code as they pass.

use std::collections::VecDeque;
use std::sync::Arc;

use super::groups::{Member, OpenGroups};
use super::packetizer::RepairPacketizer;
use crate::codec::context::Context;
use crate::codec::packet::Packet;
use crate::codec::parity::rules::ProtectedBytes;
use crate::codec::parity::{Code, EncoderConfig, Format, Signalling};
use crate::codec::rtp::PacketId;
use crate::codec::send::EncodeContext;
use crate::codec::time::Nanos;

pub struct ParityBlock {
    code: Arc<Code>,
    format: Format,
    /// Some groups go by offsets, which cannot leave a number out.
    by_offsets: bool,
    /// The groups of the period under way, or of the next. One pass through the code's pattern is
    /// called a round.
    round: OpenGroups,
    /// Earlier ones whose groups reach into it, oldest first.
    older: VecDeque<OpenGroups>,
    /// Numbers have been left out since the block was last empty.
    irregular: bool,
}

impl ParityBlock {
    pub fn new(code: Arc<Code>, config: &EncoderConfig) -> Self {
        let by_offsets = match config.signalling {
            Signalling::Auto => code.widest_group() > config.format.reach(),
            Signalling::Mask => false,
            Signalling::Offsets | Signalling::OutOfBand => true,
        };
        Self {
            round: OpenGroups::new(&code, by_offsets),
            code,
            format: config.format,
            by_offsets,
            older: VecDeque::new(),
            irregular: false,
        }
    }

    /// Whether the next packet would begin a period of a code other than `code`.
    pub fn should_change_to(&self, code: &Arc<Code>) -> bool {
        self.is_at_boundary() && !Arc::ptr_eq(&self.code, code)
    }

    /// Whether the next packet would begin a period.
    pub fn is_at_boundary(&self) -> bool {
        self.round.taken == 0
    }

    /// The rounds that have packets, oldest first.
    fn rounds(&self) -> impl Iterator<Item = &OpenGroups> {
        self.older.iter().chain((!self.is_at_boundary()).then_some(&self.round))
    }

    /// When the block has to be closed. A broadcast matrix never is.
    pub fn deadline(&self) -> Option<Nanos> {
        self.rounds().next().filter(|_| !self.format.is_broadcast()).map(|round| round.deadline)
    }

    /// Whether the open groups can name this packet; if not, close the block first.
    pub fn has_room(&mut self, id: PacketId, follows: bool) -> bool {
        let is_empty = self.is_at_boundary() && self.older.is_empty();
        self.irregular = (self.irregular || !follows) && !is_empty;
        let fits = |round: &OpenGroups| round.has_room(&self.code, id, self.format.reach());
        !self.irregular || (!self.by_offsets && self.rounds().all(fits))
    }

    /// If the next packet begins a period, that has to be complete by `deadline`.
    pub fn begin_by(&mut self, deadline: Nanos) {
        if self.is_at_boundary() {
            self.round.deadline = deadline;
        }
    }

    /// Adds a packet. Returns true if [`Self::write_due`] must follow.
    pub fn add<P>(
        &mut self,
        protected: &ProtectedBytes,
        id: PacketId,
        cx: &mut Context<P>,
    ) -> bool {
        let mut member = Member { protected, id, covered: false };
        let rounds = self.older.iter_mut().chain([&mut self.round]);
        let due = rounds.fold(false, |due, round| round.add(&self.code, &mut member) | due);
        cx.stats.unprotected += u64::from(!member.covered);
        due
    }

    /// Submits the repair packets that follow the latest packet.
    pub fn write_due<P: Packet>(
        &mut self,
        packetizer: &mut RepairPacketizer,
        out: &mut EncodeContext<P>,
    ) {
        self.older.iter_mut().for_each(|round| round.write_due(&self.code, packetizer, out));
        self.older.pop_front_if(|round| round.taken == self.code.span());
        self.round.write_due(&self.code, packetizer, out);
        match self.round.taken {
            taken if taken < self.code.period() => {}
            taken if taken == self.code.span() => self.round.clear(),
            // The round goes on beside that of the next period.
            _ => {
                let next = OpenGroups::new(&self.code, self.by_offsets);
                self.older.push_back(std::mem::replace(&mut self.round, next));
            }
        }
    }

    /// Ends the block early, and submits the repair packets for what it has.
    pub fn close<P: Packet>(self, packetizer: &mut RepairPacketizer, out: &mut EncodeContext<P>) {
        let mut sent = Vec::new();
        for mut round in self.older.into_iter().chain([self.round]).filter(|round| round.taken > 0)
        {
            round.close(&self.code, &mut sent, packetizer, out);
        }
    }
}
