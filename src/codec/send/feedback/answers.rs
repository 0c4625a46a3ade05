//! Answers for the packets in one stream's history.
//!
//! A packet that is lacking is answered by itself, and again only when a report shows that the answer
//! was lost too. At its *last call*, the last moment at which anything can be in time for it, there is
//! no waiting for that. Spares then follow that combine the unconfirmed packets, so any of them will do.

use std::cell::Cell;

use super::path::Load;
use super::policy::{Outlook, Policy};
use crate::codec::packet::Packet;
use crate::codec::send::code::Code;
use crate::codec::send::history::{History, Kept};
use crate::codec::send::outlet::EncodeContext;
use crate::codec::time::{MILLISECOND, Nanos};

/// The most numbers that one spare spans.
const SPAN: usize = 64;

/// The most that an answer adds to its longest packet.
const HEADERS: usize = 36;

/// Requests that say nothing of their time are taken for repeats if they come sooner than this, or
/// within the round trip where that is known.
const REPEAT: Nanos = 20 * MILLISECOND;

/// What a sender knows of a packet that it keeps.
#[derive(Default)]
pub struct Fate {
    state: Cell<State>,
    /// When its latest answer left.
    answered: Cell<Option<Nanos>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Unheard,
    Arrived,
    Lacking,
    /// It has had its last call.
    Closed,
}

/// What a report says of one stream.
pub struct News<'a> {
    pub ssrc: u32,
    /// Sorted.
    pub wanted: &'a [u16],
    pub highest: u16,
    pub settled: u16,
    /// What was sent by then would have come before the report, were it not lost.
    pub horizon: Nanos,
    /// Likewise, but so surely that it can be said of a packet that nothing has followed.
    pub sure_horizon: Nanos,
}

/// The moments that count for a packet, from when it was sent.
pub struct Schedule {
    pub last_call: Nanos,
    /// A report that comes after this can tell of it, and one should have come by that.
    pub news: (Nanos, Nanos),
    /// When the latest report came.
    pub heard: Nanos,
}

pub struct Answerer<'a, 'b, P> {
    pub history: &'a History,
    pub code: &'a mut dyn Code<P>,
    pub out: &'a mut EncodeContext<'b, P>,
}

impl<'a, P: Packet> Answerer<'a, '_, P> {
    /// Returns true if any answer has left.
    fn send(&mut self, run: &[&Kept], wanted: &[usize], count: usize) -> bool {
        let length = HEADERS + run.iter().map(|kept| kept.bytes.len()).max().unwrap_or_default();
        let now = self.out.sent();
        let count = self.out.outlet.allowance.spend(count, length, now);
        debug!(
            self.out.cx,
            "{count} answers for {} packets from {}",
            wanted.len(),
            run[0].fixed.id()
        );
        if count > 0 {
            self.code.answer(run, wanted, count, self.out);
            self.out.cx.stats.answers += count as u64;
            wanted.iter().for_each(|&at| run[at].fate.answered.set(Some(now)));
        }
        count > 0
    }

    pub fn answer(&mut self, kept: &Kept) -> bool {
        self.send(&[kept], &[0], 1)
    }

    /// Answers a receiver of which nothing else is known. `wanted` is sorted.
    pub fn take_requests(&mut self, ssrc: u32, wanted: &[u16]) {
        let repeat = REPEAT.max(1000 * self.out.cx.stats.rtt);
        for kept in self.history.sent_since(0).filter(|kept| kept.fixed.ssrc == ssrc) {
            let is_repeat =
                kept.fate.answered.get().is_some_and(|then| then + repeat > self.out.sent());
            if wanted.binary_search(&kept.fixed.seq).is_ok() && !is_repeat {
                self.answer(kept);
            }
        }
    }

    /// The packets for which an answer can still be in time.
    fn live(&self, outlook: &Outlook) -> impl Iterator<Item = &'a Kept> + use<'a, P> {
        self.history.sent_since(outlook.now.saturating_sub(outlook.window))
    }

    /// Notes what has become of each packet, and answers those that no answer is on its way for.
    pub fn take_news(&mut self, news: &News, outlook: &Outlook) {
        for kept in self.live(outlook).filter(|kept| kept.fixed.ssrc == news.ssrc) {
            let Fate { state, answered } = &kept.fate;
            let is_after = |seq: u16| kept.fixed.seq.wrapping_sub(seq).cast_signed() > 0;
            let is_absent =
                is_after(news.highest) || kept.fixed.seq == news.settled.wrapping_add(1);
            let is_overdue = is_absent && kept.sent <= news.sure_horizon;
            let new = match news.wanted.binary_search(&kept.fixed.seq) {
                _ if state.get() == State::Closed => continue,
                Ok(_) => State::Lacking,
                Err(_) if !is_after(news.settled) => State::Arrived,
                Err(_) if is_overdue && state.get() != State::Arrived => State::Lacking,
                Err(_) => continue,
            };
            state.set(new);
            let is_unanswered = answered.get().is_none_or(|then| then <= news.horizon);
            if new == State::Lacking && is_unanswered {
                self.answer(kept);
            }
        }
    }

    /// Makes the last calls that are due, or nearly, and returns the time of the next.
    pub fn call(
        &mut self,
        schedule: &Schedule,
        policy: &dyn Policy,
        outlook: &Outlook,
    ) -> Option<Nanos> {
        let soon = outlook.now + self.out.cx.timing.tick();
        let is_due = |kept: &&Kept| kept.sent + schedule.last_call <= soon;
        let due: Vec<_> = self.live(outlook).take_while(is_due).collect();
        let follows = |a: &&Kept, b: &&Kept| {
            (a.fixed.ssrc, a.fixed.seq.wrapping_add(1)) == (b.fixed.ssrc, b.fixed.seq)
        };
        for run in due.chunk_by(follows).flat_map(|run| run.chunks(SPAN)) {
            let is_lacking = |&at: &usize| run[at].fate.state.get() == State::Lacking;
            let lacking: Vec<_> = (0..run.len()).filter(is_lacking).collect();
            if let Some((&first, &last)) = lacking.first().zip(lacking.last()) {
                lacking.iter().for_each(|&at| run[at].fate.state.set(State::Closed));
                let wanted: Vec<_> = lacking.iter().map(|at| at - first).collect();
                self.send(&run[first..=last], &wanted, policy.spares(wanted.len(), outlook));
            }
        }
        // Where the reports that should have told of a packet are lost, it may well be lost with them.
        for kept in due.iter().filter(|kept| kept.fate.state.get() == State::Unheard) {
            let (first, last) = (kept.sent + schedule.news.0, kept.sent + schedule.news.1);
            if schedule.heard < first && last <= soon && outlook.load == Load::Clear {
                kept.fate.state.set(State::Closed);
                self.answer(kept);
            }
        }
        let is_open =
            |kept: &&Kept| matches!(kept.fate.state.get(), State::Unheard | State::Lacking);
        self.live(outlook).skip(due.len()).find(is_open).map(|kept| kept.sent + schedule.last_call)
    }
}
