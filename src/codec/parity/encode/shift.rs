//! Renumbers a stream whose repair packets take their numbers from its sequence.

use std::collections::VecDeque;

use crate::codec::send::{Source, Step};

/// Changes of the renumbering that are remembered, for packets that come out of order.
const MAX_EARLIER: usize = 128;

#[derive(Default)]
pub struct Shift {
    /// The highest number that has come in, and what is added to those after it.
    highest: u16,
    by: u16,
    /// Earlier shifts, each with the last number that it applies to.
    earlier: VecDeque<(u16, u16)>,
}

impl Shift {
    pub fn is_in_force(&self) -> bool {
        self.by != 0
    }

    /// The number under which a media packet leaves.
    pub fn number(&self, source: &Source) -> u16 {
        let seq = source.fixed.seq;
        let applies = |(last, _): &&(u16, u16)| {
            source.step == Step::Old && last.wrapping_sub(seq).cast_signed() >= 0
        };
        let earlier = self.earlier.iter().rev().take_while(applies).last();
        seq.wrapping_add(earlier.map_or(self.by, |&(_, by)| by))
    }

    /// That packet has left.
    pub fn note(&mut self, source: &Source) {
        match source.step {
            Step::Old => return,
            Step::First | Step::Restart => self.earlier.clear(),
            Step::Next | Step::Gap => {}
        }
        self.highest = source.fixed.seq;
    }

    /// Takes the next number for a repair packet.
    pub fn insert(&mut self) -> u16 {
        if self.earlier.back().is_none_or(|&(last, _)| last != self.highest) {
            if self.earlier.len() == MAX_EARLIER {
                self.earlier.pop_front();
            }
            self.earlier.push_back((self.highest, self.by));
        }
        self.by = self.by.wrapping_add(1);
        self.highest.wrapping_add(self.by)
    }
}
