//! The sender's side: what its streams are, and when to say so.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::clock::{Anchor, Least, MILLISECOND, SECOND, Time};
use super::limits::STREAMS;
use super::message::{Announcement, CapsId, Reply};
use crate::codec::rtp::FixedHeader;

/// The time between announcements: usually, and for the first few after a change, one of which has
/// to get through.
const INTERVAL: Time = 200 * MILLISECOND;
const HURRIED_INTERVAL: Time = 40 * MILLISECOND;
const HURRIED_ROUNDS: u32 = 15;

/// Caps that the receiver has confirmed are left out for so long.
const CONFIRMED_FOR: Time = 2 * SECOND;

/// A stream that its pad has left behind is announced for so long after its last packet.
const REMEMBERED_FOR: Time = 2 * SECOND;

/// That of `rtpfecenc` and `rtpfecdec`, unless a stream has it.
const REPAIR_PT: u8 = 125;

/// What is known of the packets on a pad.
#[derive(Clone)]
pub struct Media {
    pub pad: u32,
    /// A text that is not empty.
    pub caps: Arc<[u8]>,
    pub clock_rate: u32,
}

/// Why a stream cannot go over the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("Payload type {0} cannot share a port with RTCP: use 0 to 63, or 96 to 127")]
    PayloadType(u8),
    #[error("SSRC {0} is also that of sink_{1}: give each payloader an ssrc of its own")]
    SharedSsrc(u32, u32),
    #[error("The streams leave no payload type from 96 to 127 for repair packets")]
    NoRepairPt,
    #[error("There are more than {STREAMS} streams")]
    TooMany,
}

/// What the receiver has of a stream's caps.
#[derive(Clone, Copy)]
enum Delivery {
    /// It has not said, so the pieces take turns.
    Unknown {
        next: u16,
    },
    Lacking,
    Confirmed {
        at: Time,
    },
}

struct Stream {
    ssrc: u32,
    pt: u8,
    media: Media,
    caps: CapsId,
    delivery: Delivery,
    anchor: Anchor,
    /// When the anchor's packet left.
    left: Time,
    lag: Lag,
    /// There was a seek, so the anchor says nothing of the next packet.
    is_cut: bool,
    /// Its pad has gone on to another SSRC, or is gone.
    superseded: bool,
    ended: bool,
}

/// How long after their time a stream's slowest packets leave, again and again. One stall does not count.
struct Lag {
    worst: Time,
    since: Time,
    lasting: Least,
}

impl Lag {
    fn new(lag: Time, now: Time) -> Self {
        Self { worst: lag, since: now, lasting: Least::new(lag, now) }
    }

    fn note(&mut self, lag: Time, now: Time) {
        if now - self.since >= INTERVAL {
            self.lasting.note(self.worst, now);
            (self.worst, self.since) = (lag, now);
        }
        self.worst = self.worst.max(lag);
    }
}

pub struct Announcer {
    session: u64,
    pads: BTreeSet<u32>,
    streams: Vec<Stream>,
    repair_pt: u8,
    /// The latest receiver that was greeted, and when.
    receiver: Option<(u32, Time)>,
    next: Time,
    hurried: u32,
}

impl Announcer {
    pub fn new(session: u64) -> Self {
        let (pads, streams) = Default::default();
        Self { session, pads, streams, repair_pt: REPAIR_PT, receiver: None, next: 0, hurried: 0 }
    }

    pub fn repair_pt(&self) -> u8 {
        self.repair_pt
    }

    /// The receiver waits for a stream of each pad before it says that it has no more pads.
    pub fn add_pad(&mut self, pad: u32) {
        self.pads.insert(pad);
    }

    pub fn remove_pad(&mut self, pad: u32, now: Time) {
        self.end(pad, now);
        self.pads.remove(&pad);
        self.of_pad(pad).for_each(|stream| (stream.superseded, stream.left) = (true, now));
    }

    /// A pad has had EOS. Returns whether all have.
    pub fn end(&mut self, pad: u32, now: Time) -> bool {
        if self.of_pad(pad).map(|stream| stream.ended = true).count() == 0 {
            self.pads.remove(&pad);
        }
        self.hurry(now);
        let has_ended = |pad: &u32| self.streams.iter().any(|s| s.media.pad == *pad && s.ended);
        self.pads.iter().all(has_ended)
    }

    /// After a seek, timestamps jump by any amount, also by one that looks like jitter.
    pub fn forget_times(&mut self) {
        self.streams.iter_mut().for_each(|stream| stream.is_cut = true);
    }

    /// A packet is about to leave. `time` is when it was due, if its buffer says.
    pub fn note(
        &mut self,
        media: &Media,
        header: &FixedHeader,
        time: Option<Time>,
        now: Time,
    ) -> Result<(), Refusal> {
        let (timestamp, clock_rate) = (header.timestamp, media.clock_rate);
        let seen = Anchor { timestamp, time: time.unwrap_or(now), clock_rate };
        let goes_on = |stream: &&mut Stream| {
            (stream.ssrc, stream.pt, stream.ended) == (header.ssrc, header.pt, false)
                && Arc::ptr_eq(&stream.media.caps, &media.caps)
        };
        let Some(stream) = self.streams.iter_mut().find(goes_on) else {
            return self.begin(media, header, seen, now);
        };
        stream.superseded = false;
        if std::mem::take(&mut stream.is_cut) {
            (stream.anchor, stream.left) = (seen, now);
            self.hurry(now);
            return Ok(());
        }
        if timestamp == stream.anchor.timestamp {
            return Ok(());
        }
        let has_jumped = stream.anchor.follow(seen, now - stream.left);
        stream.lag.note(now - stream.anchor.time, now);
        stream.left = now;
        if has_jumped && self.hurried == 0 {
            self.hurry(now);
        }
        Ok(())
    }

    /// A stream is new, or has changed.
    fn begin(
        &mut self,
        media: &Media,
        header: &FixedHeader,
        anchor: Anchor,
        now: Time,
    ) -> Result<(), Refusal> {
        let (ssrc, pt, caps) = (header.ssrc, header.pt, CapsId::of(&media.caps));
        if (64..96).contains(&pt) {
            return Err(Refusal::PayloadType(pt));
        }
        if pt == self.repair_pt {
            let is_free = |free: &u8| *free != pt && self.streams.iter().all(|s| s.pt != *free);
            self.repair_pt = (96..128).rev().find(is_free).ok_or(Refusal::NoRepairPt)?;
            self.hurry(now);
        }
        if let Some(old) = self.streams.iter_mut().find(|stream| stream.ssrc == ssrc) {
            if old.media.pad != media.pad && !old.superseded {
                return Err(Refusal::SharedSsrc(ssrc, old.media.pad));
            }
            // A funnel repeats its caps at each turn, and telephone events have their own payload type.
            if (old.media.pad, old.caps, old.ended) == (media.pad, caps, false) {
                (old.media, old.pt) = (media.clone(), pt);
                return self.note(media, header, Some(anchor.time), now);
            }
        }
        self.streams.retain(|stream| stream.ssrc != ssrc);
        if self.streams.len() == STREAMS {
            let stale = self.streams.iter().position(|s| s.superseded || s.media.pad == media.pad);
            self.streams.remove(stale.ok_or(Refusal::TooMany)?);
        }
        self.of_pad(media.pad).for_each(|other| (other.superseded, other.ended) = (true, false));
        self.pads.insert(media.pad);
        self.streams.push(Stream {
            ssrc,
            pt,
            media: media.clone(),
            caps,
            delivery: Delivery::Lacking,
            anchor,
            left: now,
            lag: Lag::new(now - anchor.time, now),
            is_cut: false,
            superseded: false,
            ended: false,
        });
        self.hurry(now);
        Ok(())
    }

    /// Returns whether the reply is from a new receiver, which it says at most once a second.
    pub fn handle_reply(&mut self, reply: &Reply, now: Time) -> bool {
        if let Some(stream) = self.streams.iter_mut().find(|stream| stream.ssrc == reply.ssrc) {
            let has_caps = reply.digest == stream.caps.digest;
            stream.delivery =
                if has_caps { Delivery::Confirmed { at: now } } else { Delivery::Lacking };
        }
        let is_new =
            self.receiver.is_none_or(|(id, at)| id != reply.receiver && now - at >= SECOND);
        if is_new {
            self.receiver = Some((reply.receiver, now));
            self.hurry(now);
        }
        is_new
    }

    /// When [`Self::announcements`] next has any.
    pub fn next_time(&self) -> Time {
        self.next
    }

    /// What is due by now.
    pub fn announcements(&mut self, now: Time) -> Vec<Announcement> {
        if now < self.next {
            return Vec::new();
        }
        self.next = now + if self.hurried > 0 { HURRIED_INTERVAL } else { INTERVAL };
        self.hurried = self.hurried.saturating_sub(1);
        self.streams.retain(|stream| !stream.superseded || now - stream.left < REMEMBERED_FOR);
        let common = Announcement {
            session: self.session,
            sent: now,
            lag: self.streams.iter().map(|stream| stream.lag.lasting.get()).max().unwrap_or(0),
            pads: self.pads.len() as u16,
            repair_pt: self.repair_pt,
            ..Announcement::default()
        };
        self.streams.iter_mut().flat_map(|stream| stream.announce(&common)).collect()
    }

    fn hurry(&mut self, now: Time) {
        (self.next, self.hurried) = (now, HURRIED_ROUNDS);
    }

    fn of_pad(&mut self, pad: u32) -> impl Iterator<Item = &mut Stream> {
        self.streams.iter_mut().filter(move |stream| stream.media.pad == pad)
    }
}

impl Stream {
    fn announce(&mut self, common: &Announcement) -> Vec<Announcement> {
        let Self { ssrc, ended, anchor, caps, .. } = *self;
        let bare =
            Announcement { ssrc, pad: self.media.pad, ended, anchor, caps, ..common.clone() };
        let numbers = match self.delivery {
            Delivery::Confirmed { at } if common.sent - at < CONFIRMED_FOR => return vec![bare],
            Delivery::Confirmed { .. } => 0..1,
            Delivery::Unknown { next } => next..next + 1,
            Delivery::Lacking => 0..caps.pieces(),
        };
        self.delivery = Delivery::Unknown { next: numbers.end % caps.pieces() };
        let piece = |number| Some((number, self.media.caps[caps.piece(number)].to_vec()));
        numbers.map(|number| Announcement { piece: piece(number), ..bare.clone() }).collect()
    }
}
