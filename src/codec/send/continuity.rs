//! Tells how a packet relates to those that an encoder has seen of its stream.

use crate::codec::limits::MAX_DROPOUT;
use crate::codec::rtp::Header;

/// How far back a packet can be a duplicate or reordered.
const MEMORY: usize = 128;

/// So many old packets in a row are a sender that started again with the same content.
const REPLAY: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Next,
    /// Ahead, with numbers left out.
    Gap,
    /// A duplicate, or overtaken. Its place in the block has gone.
    Old,
    First,
    /// The first packet of a new numbering.
    Restart,
}

pub struct Continuity {
    /// One past the highest number.
    next: Option<u16>,
    /// By sequence number; zero for a number that has not passed.
    fingerprints: [u32; MEMORY],
    old_in_a_row: u8,
}

impl Default for Continuity {
    fn default() -> Self {
        Self { next: None, fingerprints: [0; MEMORY], old_in_a_row: 0 }
    }
}

impl Continuity {
    pub fn step(&mut self, header: &Header) -> Step {
        let seq = header.fixed.seq;
        let step = match self.next == Some(seq) {
            true => Step::Next,
            false => self.jump(seq, header.fingerprint),
        };
        self.fingerprints[usize::from(seq) % MEMORY] = header.fingerprint;
        match step {
            Step::Old => self.old_in_a_row += 1,
            _ => (self.next, self.old_in_a_row) = (Some(seq.wrapping_add(1)), 0),
        }
        step
    }

    /// Tells what a packet is that does not follow the last, and forgets what that outdates.
    fn jump(&mut self, seq: u16, fingerprint: u32) -> Step {
        let slot = usize::from(seq) % MEMORY;
        let ahead = self.next.map(|next| i64::from(seq.wrapping_sub(next).cast_signed()) + 1);
        match ahead {
            Some(ahead @ 2..=MAX_DROPOUT) => {
                for back in 1..(ahead as usize).min(MEMORY) {
                    self.fingerprints[(slot + MEMORY - back) % MEMORY] = 0;
                }
                Step::Gap
            }
            Some(ahead @ ..=0)
                if -ahead < MEMORY as i64
                    && self.old_in_a_row < REPLAY
                    && [0, fingerprint].contains(&self.fingerprints[slot]) =>
            {
                Step::Old
            }
            _ => {
                self.fingerprints.fill(0);
                if ahead.is_some() { Step::Restart } else { Step::First }
            }
        }
    }
}
