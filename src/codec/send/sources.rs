//! The RTP streams that pass through an encoder.

use super::continuity::{Continuity, Step};
use crate::codec::context::{Arrival, Context};
use crate::codec::limits;
use crate::codec::output::Warning;
use crate::codec::packet::Bytes;
use crate::codec::rtp::Header;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// An RTP packet on its way through an encoder, while its bytes are mapped.
pub struct SourcePacket<'a, P> {
    pub packet: &'a P,
    pub bytes: Bytes<'a>,
    pub header: &'a Header,
    pub step: Step,
    pub arrival: &'a Arrival,
}

/// One stream, with what the encoder keeps for it.
pub struct Sender<T> {
    pub ssrc: u32,
    pub state: T,
    last_seen: Nanos,
    /// Orders streams by their latest packet, also where time stands still.
    last_use: u64,
    continuity: Continuity,
}

impl<T> Sender<T> {
    /// Notes a packet of this stream.
    pub fn step<P>(&mut self, header: &Header, cx: &Context<P>) -> Step {
        (self.last_seen, self.last_use) = (cx.now, cx.stats.media_packets);
        let step = self.continuity.step(header);
        match step {
            Step::First => info!(cx, "A stream starts at {}", header.fixed.id()),
            Step::Restart => info!(cx, "A stream restarts at {}", header.fixed.id()),
            Step::Old => debug!(cx, "{} is out of order, and stays unprotected", header.fixed.id()),
            Step::Next | Step::Gap => {}
        }
        step
    }
}

pub struct Sources<T> {
    /// Sorted; `senders` is in the same order.
    ssrcs: Vec<u32>,
    senders: Vec<Sender<T>>,
    /// Where the latest packet's stream was.
    latest: usize,
}

impl<T> Default for Sources<T> {
    fn default() -> Self {
        Self { ssrcs: Vec::new(), senders: Vec::new(), latest: 0 }
    }
}

impl<T: Default> Sources<T> {
    /// Counts a packet, and says whether it is media that can be protected.
    pub fn admit<P>(header: &Header, has_repair_pt: bool, cx: &mut Context<P>) -> bool {
        if cx.stats.media_packets == 0 {
            cx.first_seq = header.fixed.seq;
        }
        cx.count_media(header.length);
        if !has_repair_pt {
            return true;
        }
        cx.stats.unprotected += 1;
        cx.warn(Warning::PayloadTypeClash {
            pt: header.fixed.pt,
            from_the_start: cx.stats.media_packets == 1,
        });
        false
    }

    /// The stream with this SSRC. If another has to make room for it, `close` gets that one first.
    pub fn get<P>(
        &mut self,
        ssrc: u32,
        cx: &mut Context<P>,
        close: impl FnOnce(&mut Sender<T>, &mut Context<P>),
    ) -> &mut Sender<T> {
        if self.senders.get(self.latest).is_some_and(|sender| sender.ssrc == ssrc) {
            return &mut self.senders[self.latest];
        }
        self.latest = self.find(ssrc, cx, close);
        &mut self.senders[self.latest]
    }

    /// The stream that was found last.
    pub fn latest(&mut self) -> Option<&mut Sender<T>> {
        self.senders.get_mut(self.latest)
    }

    fn find<P>(
        &mut self,
        ssrc: u32,
        cx: &mut Context<P>,
        close: impl FnOnce(&mut Sender<T>, &mut Context<P>),
    ) -> usize {
        if let Ok(at) = self.ssrcs.binary_search(&ssrc) {
            return at;
        }
        if self.senders.len() == limits::STREAMS {
            let oldest = (0..limits::STREAMS).min_by_key(|&at| self.senders[at].last_use);
            let oldest = oldest.unwrap_or_default();
            self.ssrcs.remove(oldest);
            close(&mut self.senders.remove(oldest), cx);
            cx.evict("the number of SSRCs");
        }
        let at = self.ssrcs.partition_point(|&other| other < ssrc);
        self.ssrcs.insert(at, ssrc);
        let sender = Sender {
            ssrc,
            last_seen: cx.now,
            state: T::default(),
            last_use: 0,
            continuity: Continuity::default(),
        };
        self.senders.insert(at, sender);
        cx.wake_at(Timer::Expire, cx.now + limits::STREAM_IDLE);
        at
    }

    pub fn contains(&self, ssrc: u32) -> bool {
        self.ssrcs.binary_search(&ssrc).is_ok()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Sender<T>> {
        self.senders.iter_mut()
    }

    /// Forgets the streams that have long been quiet, if `done` with them.
    pub fn forget_idle<P>(&mut self, cx: &mut Context<P>, done: impl Fn(&T) -> bool) {
        let idle = limits::STREAM_IDLE.max(2 * cx.timing.window);
        self.senders.retain(|sender| {
            let ended = sender.last_seen + idle <= cx.now && done(&sender.state);
            if ended {
                info!(cx, "The stream with SSRC {:#010x} has ended", sender.ssrc);
            }
            !ended
        });
        if self.senders.len() < self.ssrcs.len() {
            self.ssrcs = self.senders.iter().map(|sender| sender.ssrc).collect();
        }
        if self.senders.iter().any(|sender| sender.last_seen + idle > cx.now) {
            cx.wake_at(Timer::Expire, cx.now + idle);
        }
    }

    /// Makes the next packet of every stream a [`Step::First`].
    pub fn restart(&mut self) {
        for sender in &mut self.senders {
            sender.continuity = Continuity::default();
        }
    }
}
