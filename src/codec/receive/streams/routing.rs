//! Which stream a packet belongs to.
//!
//! An SSRC can have several at once. Numbers far from the known ones open a new stream beside the
//! old, so a restart needs no probation, and neither a stray packet nor a straggler from before the
//! restart disturbs the stream that goes on.

use super::{Position, StreamId, Streams};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::receive::stream::{Fit, Stream};
use crate::codec::rtp::{Header, Index, PacketId, overlap};

/// A stream that another of its SSRC has left this many packets behind is over.
const SUPERSEDED: u64 = 1000;

impl<P: Packet> Streams<P> {
    /// Where a packet belongs; `None` for a duplicate.
    pub(super) fn route(&mut self, header: &Header, cx: &mut Context<P>) -> Option<Position> {
        let (ssrc, seq) = (header.fixed.ssrc, header.fixed.seq);
        let (mut nearest, mut runs) = (None, 0);
        for (id, stream) in self.of(ssrc) {
            let fit = stream.fit(seq, header.fingerprint);
            let distance = (stream.index(seq) - stream.window.end()).abs();
            if fit != Fit::Foreign && nearest.is_none_or(|(best, _, _)| distance <= best) {
                nearest = Some((distance, id, fit));
            }
            runs += 1;
        }

        let (id, index, new) = match nearest {
            Some((_, id, Fit::New(index))) => (id, index, true),
            Some((_, id, Fit::Duplicate(index))) => (id, index, false),
            conflict => {
                let verb = if runs == 0 { "starts" } else { "restarts" };
                info!(cx, "A stream {verb} at {}", header.fixed.id());
                (self.restart(ssrc, seq, conflict.map(|c| c.1), cx), seq.into(), true)
            }
        };
        self.get_mut(id)?.touch(index, new, cx);
        if runs > 1 {
            self.retire_superseded(ssrc, cx);
        }
        new.then_some(Position { stream: id, index })
    }
    fn restart(
        &mut self,
        ssrc: u32,
        seq: u16,
        old: Option<StreamId>,
        cx: &mut Context<P>,
    ) -> StreamId {
        let ambiguous = old.and_then(|old| self.get_mut(old)).map(|old| {
            old.retired = true;
            let shift = Index::from(seq) - old.index(seq);
            (old.window.front() + shift..old.window.end() + shift, cx.now + cx.window)
        });
        let mut stream = Stream::new(PacketId { ssrc, seq }, self.delivery, cx.now);
        stream.ambiguous = ambiguous;
        self.add(stream, cx)
    }

    /// Keeps the stream that goes on from running into the numbers of one that has ended.
    fn retire_superseded(&mut self, ssrc: u32, cx: &Context<P>) {
        let over = |stream: &Stream<P>| stream.last_use + SUPERSEDED < cx.stats.media_packets;
        let ended = self.of(ssrc).find(|(_, stream)| over(stream)).map(|(id, _)| id);
        if let Some(stream) = ended.and_then(|id| self.get_mut(id)) {
            stream.retired = true;
        }
    }

    /// The position of the first of `span` numbers that a repair packet covers, if it can be used.
    /// Numbers up to the last count as awaited from now on.
    pub fn route_repair(
        &mut self,
        ssrc: u32,
        base: u16,
        span: usize,
        cx: &mut Context<P>,
    ) -> Option<Position> {
        // The largest blocks span more than half of the sequence space, so go by their end.
        let last_seq = base.wrapping_add((span - 1) as u16);
        let fits = self.of(ssrc).filter_map(|(id, stream)| {
            let last = stream.fit_repair(last_seq)?;
            Some(((last - stream.window.end()).abs(), id, last))
        });
        let (id, last) = match fits.min() {
            Some((_, id, last)) => (id, last),
            None => (self.open_for_repair(ssrc, last_seq, cx)?, last_seq.into()),
        };
        let stream = self.get_mut(id)?;
        let covered = last + 1 - span as Index..last + 1;
        if let Some((numbers, until)) = &stream.ambiguous
            && cx.now <= *until
            && overlap(numbers, &covered)
        {
            return None;
        }
        stream.follow(last);
        stream.last_seen = cx.now;
        stream.awaited = stream.awaited.max(covered.end);
        cx.widest_span = cx.widest_span.max(span);
        Some(Position { stream: id, index: covered.start })
    }

    /// Repair packets may come before all media, but they never displace it, and those far from a
    /// stream that is flowing are stale.
    fn open_for_repair(&mut self, ssrc: u32, seq: u16, cx: &mut Context<P>) -> Option<StreamId> {
        let flowing = |s: &Stream<P>| s.last_media.is_some_and(|t| t + cx.retention() > cx.now);
        if self.of(ssrc).any(|(_, stream)| flowing(stream)) {
            return None;
        }
        if self.sorted.len() == limits::STREAMS && self.iter().all(|s| s.last_media.is_some()) {
            cx.evict("the number of SSRCs");
            return None;
        }
        let mut stream = Stream::new(PacketId { ssrc, seq }, self.delivery, cx.now);
        stream.last_use = cx.stats.media_packets;
        Some(self.add(stream, cx))
    }
}
