//! Notices a decoder that cannot do its work, and says why: it waits for the wrong payload type or
//! format, it is in the wrong place, or the link is full.

use super::streams::{Lookup, Position, Streams};
use crate::codec::Config;
use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, PacketId, PayloadTypes};
use crate::codec::time::{MILLISECOND, Nanos, SECOND};

/// Media packets after which a repair packet is overdue.
const OVERDUE: u64 = 100;

/// Packets given up after which a decoder that has had no usable repair packet says so.
const LOSSES: u64 = 5;

/// Nor does it before so many media packets: a browser starts its repair only once it hears of loss.
const LATE_START: u64 = 300;

/// So many packets given up beside [`OVERDUE`] that came, twice in a row, are no link's doing.
const HOPELESS: u64 = 70;

/// So many repair packets in a row that name no packet that has come are not for this media.
const UNRELATED: u32 = 32;

/// The first repair packets are tried in every format.
const TRIED: u32 = 64;

/// A flow with numbers of its own does not meet the media's so often among those.
const IN_SEQUENCE: u32 = 6;

#[derive(Default)]
pub struct Diagnosis {
    pub expects_repair: bool,
    seen: PayloadTypes,
    /// At the last check: the packets given up, and whether that was a hopeless number more.
    unrecovered: u64,
    was_hopeless: bool,
    /// The bytes that had come at two times, a second or more apart.
    carried: [Option<(u64, Nanos)>; 2],
    unrelated: u32,
    unrelated_since: Nanos,
    tried: u32,
    /// The first repair packets that had the next number of their media.
    in_sequence: u32,
}

impl Diagnosis {
    pub fn new(config: &Config) -> Self {
        Self { expects_repair: config.expects_repair, ..Self::default() }
    }

    /// Notes a media packet that has been counted. `queue_delay` is that of a stream whose losses come
    /// with a full queue. A stream with one payload type and no loss just has no FEC, and draws no
    /// warning.
    pub fn media<P>(
        &mut self,
        pt: u8,
        queue_delay: impl FnOnce() -> Option<Nanos>,
        cx: &mut Context<P>,
    ) {
        self.seen.insert(pt);
        if !cx.stats.media_packets.is_multiple_of(OVERDUE) {
            return;
        }
        let (stats, kbits) = (cx.stats, self.kbits(cx));
        let lost = stats.unrecovered - std::mem::replace(&mut self.unrecovered, stats.unrecovered);
        let lasts = std::mem::replace(&mut self.was_hopeless, lost >= HOPELESS) && lost >= HOPELESS;
        let is_first = !cx.has_warned(|_| true);
        if stats.repair_packets > stats.discarded {
            match queue_delay().zip(kbits) {
                Some((delay, kbits)) => cx.warn(Warning::Queued { ms: delay / MILLISECOND, kbits }),
                None if lasts && is_first => cx.warn(Warning::Overwhelmed),
                None => {}
            }
        } else if stats.repair_packets == 0 && !self.expects_repair {
            // The sender is free to send none.
        } else if stats.repair_packets == 0 && self.seen.iter().count() > 1 {
            cx.warn(Warning::NoRepair(self.seen.iter().collect()));
        } else if stats.unrecovered >= LOSSES
            && stats.media_packets > LATE_START
            && stats.substituted == 0
            && is_first
        {
            cx.warn(if stats.repair_packets == 0 {
                Warning::Misplaced
            } else {
                Warning::AllDiscarded
            });
        }
    }

    /// What the link has carried lately, in kbit/s.
    fn kbits<P>(&mut self, cx: &Context<P>) -> Option<u64> {
        let bytes = cx.stats.media_bytes + cx.stats.repair_bytes;
        if self.carried[1].is_none_or(|(_, time)| time + SECOND <= cx.now) {
            self.carried = [self.carried[1], Some((bytes, cx.now))];
        }
        let (before, since) = self.carried[0]?;
        (8 * (bytes - before)).checked_div((cx.now - since) / MILLISECOND)
    }

    /// A repair packet names some packet that has come, or none.
    pub fn related<P>(&mut self, related: bool, cx: &mut Context<P>) {
        self.unrelated = if related { 0 } else { self.unrelated.saturating_add(1) };
        if self.unrelated == 1 {
            self.unrelated_since = cx.now;
        }
        // For a window, they may just be early.
        let lasts = self.unrelated >= UNRELATED && self.unrelated_since + cx.timing.window < cx.now;
        // Packets of another format name any numbers, and have mostly drawn their warning by now.
        let is_explained = || {
            cx.has_warned(|warning| {
                matches!(warning, Warning::Mismatch(_) | Warning::OtherFormat(_))
            })
        };
        if lasts && cx.stats.recovered == 0 && cx.stats.media_packets > 0 && !is_explained() {
            cx.warn(Warning::Mismatch("they name packets that do not come; check format and pt"));
        }
    }

    /// Notes a repair packet that came among the media, and is taken to have numbers of its own.
    pub fn numbered<P: Packet>(&mut self, id: PacketId, streams: &Streams<P>, cx: &mut Context<P>) {
        let is_next =
            |at: Position| streams.run(at.run).is_some_and(|run| at.index == run.window.end());
        if cx.stats.repair_packets <= u64::from(TRIED) && streams.locate(id).is_some_and(is_next) {
            self.in_sequence += 1;
            if self.in_sequence == IN_SEQUENCE {
                cx.warn(Warning::SharedSequence);
            }
        }
    }

    /// Names the format of a repair packet that adds up in none that the decoder `reads`.
    pub fn identify<P: Packet>(
        &mut self,
        packet: &P,
        streams: &Streams<P>,
        reads: impl Fn(&str) -> bool,
        cx: &mut Context<P>,
    ) {
        if self.tried >= TRIED {
            return;
        }
        self.tried += 1;
        let head = |id: PacketId| match streams.lookup(streams.locate(id)?) {
            Lookup::Present(slot, _) => Some(slot.head),
            _ => None,
        };
        let own = packet.read(rtp::FixedHeader::parse).map_or(0, |header| header.ssrc);
        let only = streams.live(cx.now).next().map(|run| run.id.ssrc);
        let named = [rtp::derived_ssrc(own), own].into_iter().find(|&ssrc| streams.knows(ssrc));
        let Some(ssrc) = named.or(only) else { return };
        let formats =
            packet.read(|bytes| crate::codec::formats_that_fit(&bytes.whole(), ssrc, head));
        if let Some((_, decoder)) = formats.first() {
            self.tried = TRIED;
            if !formats.iter().any(|(format, _)| reads(format)) {
                cx.warn(Warning::OtherFormat(decoder.clone()));
            }
        }
    }
}
