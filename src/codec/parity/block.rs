//! Sums packets into the groups of a code as they pass.

use std::collections::VecDeque;
use std::sync::Arc;

use super::EncoderConfig;
use super::carrier::{Carrier, Outlet};
use super::code::Code;
use super::round::Round;
use super::sum::Term;
use super::wire::{Format, Signalling};
use crate::codec::context::Context;
use crate::codec::packet::Packet;
use crate::codec::pool::Pool;
use crate::codec::time::Nanos;

pub struct Block {
    code: Arc<Code>,
    format: Format,
    /// Some groups go by offsets, which cannot leave a number out.
    by_offsets: bool,
    /// That of the period under way, or of the next.
    round: Round,
    /// Earlier ones whose groups reach into it, oldest first.
    older: VecDeque<Round>,
    spare: Option<Round>,
    /// Numbers have been left out since the block was last empty.
    irregular: bool,
}

impl Block {
    pub fn new(code: Arc<Code>, config: &EncoderConfig) -> Self {
        let by_offsets = match config.signalling {
            Signalling::Auto => code.widest_group() > config.format.reach(),
            Signalling::Mask => false,
            Signalling::Offsets | Signalling::OutOfBand => true,
        };
        Self {
            round: Round::new(&code, by_offsets),
            code,
            format: config.format,
            by_offsets,
            older: VecDeque::new(),
            spare: None,
            irregular: false,
        }
    }

    /// Whether the next packet would begin a period of a code other than `code`.
    #[inline]
    pub fn should_change_to(&self, code: &Arc<Code>) -> bool {
        self.is_at_boundary() && !Arc::ptr_eq(&self.code, code)
    }

    /// Whether the next packet would begin a period.
    #[inline]
    pub fn is_at_boundary(&self) -> bool {
        self.round.taken == 0
    }

    /// Whether it has this code and has left no number out, so that all that follow in a row fit.
    #[inline]
    pub fn goes_on_with(&self, code: &Arc<Code>) -> bool {
        !self.irregular && Arc::ptr_eq(&self.code, code)
    }

    /// The rounds that have packets, oldest first.
    fn rounds(&self) -> impl Iterator<Item = &Round> {
        self.older.iter().chain((!self.is_at_boundary()).then_some(&self.round))
    }

    /// When the block has to be closed. A broadcast matrix never is.
    pub fn deadline(&self) -> Option<Nanos> {
        self.rounds().next().filter(|_| !self.format.is_broadcast()).map(|round| round.deadline)
    }

    /// Whether the open groups can name this packet; if not, close the block first.
    #[inline]
    pub fn has_room(&mut self, id: (u32, u16), follows: bool) -> bool {
        self.irregular = (self.irregular || !follows) && self.rounds().next().is_some();
        let fits = |round: &Round| round.has_room(&self.code, id, self.format.reach());
        !self.irregular || (!self.by_offsets && self.rounds().all(fits))
    }

    /// Starts the time of the period that the next packet begins, if it begins one.
    #[inline(always)]
    pub fn keep_time<P>(&mut self, cx: &mut Context<P>) {
        if self.is_at_boundary() && !self.format.is_broadcast() {
            self.round.deadline = cx.closing_time();
            cx.wake_at(self.round.deadline);
        }
    }

    /// Adds a packet. Returns true if [`Self::write_due`] must follow.
    #[inline(always)]
    pub fn add<P>(&mut self, term: &Term, id: (u32, u16), cx: &mut Context<P>) -> bool {
        let (mut unprotected, due) = match self.older.is_empty() {
            true => (1, false),
            false => self.add_to_older(term.clone(), id, &mut cx.pool),
        };
        let ends = self.round.add(&self.code, (term, id), &mut unprotected, &mut cx.pool);
        cx.stats.unprotected += unprotected;
        due || ends
    }

    /// Returns 1 if no group has taken the packet, and whether one is due.
    #[cold]
    fn add_to_older(&mut self, term: Term, id: (u32, u16), pool: &mut Pool) -> (u64, bool) {
        let (mut unprotected, mut due) = (1, false);
        for round in &mut self.older {
            due |= round.add(&self.code, (&term, id), &mut unprotected, pool);
        }
        (unprotected, due)
    }

    /// Submits the repair packets that follow the latest packet.
    #[inline(always)]
    pub fn write_due<P: Packet>(&mut self, carrier: &mut Carrier, out: &mut Outlet<P>) {
        if !self.older.is_empty() {
            self.write_older(carrier, out);
        }
        self.round.write_due(&self.code, carrier, out);
        match self.round.taken {
            taken if taken < self.code.period() => {}
            taken if taken == self.code.span() => self.round.clear(),
            _ => self.overlap(),
        }
    }

    #[cold]
    fn write_older<P: Packet>(&mut self, carrier: &mut Carrier, out: &mut Outlet<P>) {
        self.older.iter_mut().for_each(|round| round.write_due(&self.code, carrier, out));
        if let Some(ended) = self.older.pop_front_if(|round| round.taken == self.code.span()) {
            self.spare.insert(ended).clear();
        }
    }

    /// Lets the round go on beside that of the next period.
    #[cold]
    fn overlap(&mut self) {
        let next = self.spare.take().unwrap_or_else(|| Round::new(&self.code, self.by_offsets));
        self.older.push_back(std::mem::replace(&mut self.round, next));
    }

    /// Ends the block early, and submits the repair packets for what it has.
    pub fn close<P: Packet>(&mut self, carrier: &mut Carrier, out: &mut Outlet<P>) {
        let mut sent = Vec::new();
        for mut round in self.older.drain(..) {
            round.close(&self.code, &mut sent, carrier, out);
        }
        if !self.is_at_boundary() {
            self.round.close(&self.code, &mut sent, carrier, out);
            self.round.clear();
        }
        self.irregular = false;
    }
}
