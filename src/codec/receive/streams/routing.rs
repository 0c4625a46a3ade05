//! Which stream a packet belongs to, and when a sender has started again.
//!
//! An SSRC can have several streams at once, each in one [`Standing`]. A packet that fits none opens a
//! new one, so a restart loses nothing:
//!
//! ```text
//!  far from all numbers ------------------------------> Live --a rival goes live--> Retired
//!  near a stream, but not its own --> Rival --another packet--^
//!                                       `--that stream goes on--> dropped as a stray
//! ```
//!
//! A stream ends as `Replayed`, and not `Retired`, if the new one has the very same packets.

use super::{Position, StreamId, Streams};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::receive::stream::{Fit, Standing, Stream};
use crate::codec::rtp::{Header, Index, PacketId, overlap};

/// A stream that another of its SSRC has left this many packets behind is over.
const SUPERSEDED: u64 = 1000;
/// A rival is a stray once the stream that it challenged has had so many more packets.
const OUTLASTED: u8 = 3;
/// How far a packet has to be from a live stream for a hole in a retired one to suit it better.
const RETIRED_DISTANCE: Index = 4;

/// What becomes of a media packet.
pub enum Route {
    To(Position),
    Duplicate,
    /// It is too old to tell whether it came before.
    TooOld,
}

impl<P: Packet> Streams<P> {
    pub(super) fn route(&mut self, header: &Header, cx: &mut Context<P>) -> Route {
        let ssrc = header.fixed.ssrc;
        let (id, index) = match self.best_fit(header, cx) {
            Some((id, Fit::New(index))) => (id, index),
            Some((id, fit @ (Fit::Duplicate(_) | Fit::Ancient))) => {
                if !self.get_mut(id).is_some_and(|stream| stream.note_repeat(fit, cx)) {
                    return if fit == Fit::Ancient { Route::TooOld } else { Route::Duplicate };
                }
                let new = self.open(header, Some(id), cx);
                self.promote(new, cx);
                self.get_mut(id).into_iter().for_each(|old| old.standing = Standing::Replayed);
                (new, header.fixed.seq.into())
            }
            other => (self.open(header, other.map(|(id, _)| id), cx), header.fixed.seq.into()),
        };
        let Some(stream) = self.get_mut(id) else { return Route::TooOld };
        let is_first = stream.last_media.is_none();
        stream.note_new(index, header, cx);
        if self.of_any_standing(ssrc).nth(1).is_some() && !is_first {
            self.promote(id, cx);
            self.outlast_rivals(id, ssrc, cx);
            self.retire_superseded(ssrc, cx);
        }
        Route::To(Position { stream: id, index })
    }

    /// A stream that has the packet already comes first, then one with a place for it, the nearer the
    /// better.
    fn best_fit(&self, header: &Header, cx: &Context<P>) -> Option<(StreamId, Fit)> {
        let ranked = self.of_any_standing(header.fixed.ssrc).filter_map(|(id, stream)| {
            let (fit, live) = (stream.fit(header, cx.now), !stream.is_retired());
            let distance = (stream.index(header.fixed.seq) - stream.window.end()).abs();
            let (class, distance) = match fit {
                _ if stream.standing == Standing::Replayed => return None,
                Fit::Duplicate(_) => (0, 0),
                Fit::New(index)
                    if stream.standing == Standing::Live && stream.has_hole_at(index) =>
                {
                    (1, 0)
                }
                Fit::New(_) if live => (1, distance),
                Fit::New(index) if stream.has_hole_at(index) => (1, RETIRED_DISTANCE),
                Fit::Ancient if live => (2, distance),
                Fit::Conflict if live => (3, distance),
                _ => return None,
            };
            let wild = stream.is_wild(header.fixed.timestamp, cx.now);
            Some(((class, wild, distance, stream.standing != Standing::Live), id, fit))
        });
        ranked.min_by_key(|entry| entry.0).map(|(_, id, fit)| (id, fit))
    }

    /// Opens a stream for a packet that fits none. It is a rival if it is near the stream `near`.
    fn open(&mut self, header: &Header, near: Option<StreamId>, cx: &mut Context<P>) -> StreamId {
        let first = header.fixed.id();
        let mut stream = Stream::new(first, self.delivery, cx.now);
        if let Some((id, old)) = near.and_then(|id| Some((id, &*self.get_mut(id)?))) {
            let shift = Index::from(first.seq) - old.index(first.seq);
            stream.ambiguous = Some((
                old.window.front() + shift..old.window.end() + shift,
                cx.now + cx.timing.window,
            ));
            // A rival's rival challenges the same stream.
            let of = if let Standing::Rival { of, .. } = old.standing { of } else { id };
            stream.standing = Standing::Rival { of, outlasted: 0 };
            debug!(cx, "{first} does not fit its stream: a stray, or a restart");
        } else {
            let verb = if self.of(first.ssrc).next().is_none() { "starts" } else { "restarts" };
            info!(cx, "A stream {verb} at {first}");
        }
        self.add(stream, cx)
    }

    /// If this stream is a rival, it takes the place of the one that it challenged.
    fn promote(&mut self, id: StreamId, cx: &Context<P>) {
        let Some(stream) = self.get_mut(id) else { return };
        if let Standing::Rival { of, .. } = stream.standing {
            stream.standing = Standing::Live;
            info!(cx, "A stream restarts at {}", stream.id(stream.window.front()));
            self.get_mut(of).into_iter().for_each(|old| old.standing = Standing::Retired);
        }
    }

    fn outlast_rivals(&mut self, id: StreamId, ssrc: u32, cx: &mut Context<P>) {
        let others: smallvec::SmallVec<[_; 4]> = self.of(ssrc).map(|(other, _)| other).collect();
        for other in others {
            let Some(rival) = self.get_mut(other) else { continue };
            match &mut rival.standing {
                Standing::Rival { of, outlasted } if *of == id && *outlasted + 1 < OUTLASTED => {
                    *outlasted += 1
                }
                Standing::Rival { of, .. } if *of == id => {
                    rival.discard(cx);
                    self.remove(other.place as usize, cx);
                }
                _ => {}
            }
        }
    }

    /// Keeps the stream that goes on from running into the numbers of one that has ended.
    fn retire_superseded(&mut self, ssrc: u32, cx: &Context<P>) {
        let over = |stream: &Stream<P>| stream.last_use + SUPERSEDED < cx.stats.media_packets;
        let ended = self.of(ssrc).find(|(_, stream)| over(stream)).map(|(id, _)| id);
        if let Some(stream) = ended.and_then(|id| self.get_mut(id)) {
            stream.standing = Standing::Retired;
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
        // Until it is known whether a rival is a restart, nothing tells whose a repair packet is.
        let is_rival = |stream: &Stream<P>| matches!(stream.standing, Standing::Rival { .. });
        if self
            .of(ssrc)
            .any(|(_, stream)| is_rival(stream) && stream.last_seen + cx.timing.window > cx.now)
        {
            return None;
        }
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
        stream.note_covered(last, cx);
        stream.last_seen = cx.now;
        stream.awaited = stream.awaited.max(covered.end);
        cx.widest_span = cx.widest_span.max(span);
        Some(Position { stream: id, index: covered.start })
    }

    /// Repair packets may come before all media, but they never displace it, and those far from a
    /// stream that is flowing are stale.
    fn open_for_repair(&mut self, ssrc: u32, seq: u16, cx: &mut Context<P>) -> Option<StreamId> {
        let flowing =
            |s: &Stream<P>| s.last_media.is_some_and(|t| t + cx.timing.retention() > cx.now);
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
