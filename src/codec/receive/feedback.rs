//! A receiver's reports: what has come, and what it still lacks.
//!
//! They leave at a steady interval, with or without news. That is how a sender learns that the end of a
//! frame is lost, without waiting for the next frame to show the gap.

use foldhash::HashMap;

use super::Arrivals;
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::Output;
use crate::codec::packet::Packet;
use crate::codec::pauses::Pauses;
use crate::codec::rtp::rtcp::{Block, Report, Terms};
use crate::codec::rtp::{FixedHeader, Index};
use crate::codec::time::{MILLISECOND, Nanos, SECOND, decay};
use crate::codec::timing::Timer;

/// Reports take at most this share of the media's bytes, or so many bytes a second if that is more. Both
/// leave room under 5 % and 16 kbit/s for what else a transport sends back.
const SHARE: f64 = 1.0 / 24.0;
const LEAST_RATE: f64 = 13_500.0 / 8.0;
/// What IP, UDP and SRTCP add to each.
const TRANSPORT: usize = 48;

/// The interval while no packet comes.
const IDLE_INTERVAL: Nanos = 100 * MILLISECOND;

/// With more streams they take turns. The entries of the NACKs fill what those leave of 1,200 bytes.
const STREAMS: usize = 16;
const ENTRIES: usize = 120;
/// The numbers that one entry can name.
const ENTRY_SPAN: Index = 17;

/// Reordering is forgotten with this half-life, and the media's rate with that one.
const PATIENCE_HALF_LIFE: Nanos = 4 * SECOND;
const RATE_HALF_LIFE: Nanos = SECOND;

/// The loss of a stream over about a second. Between two reports there are too few packets for that.
#[derive(Clone, Copy, Default)]
struct Fraction {
    /// When the second began, and the packets received and lost by then.
    start: (Nanos, u64, u64),
    /// In 256ths.
    latest: u8,
}

pub struct Feedback {
    ssrc: u32,
    /// When the latest packet came, the latest report left, and the latest one with a CNAME.
    heard: Nanos,
    reported: Option<Nanos>,
    named: Option<Nanos>,
    /// The bytes that have come less those sent back, so that a forged source address gains nothing.
    balance: usize,
    /// The count of media bytes at the latest report, and the recent ones with the seconds they took.
    media_bytes: u64,
    recent: (f64, f64),
    /// Between the latest report and the next.
    interval: Nanos,
    /// When packets were missed that have been lacking lately, by SSRC and number.
    missed: HashMap<(u32, u16), Nanos>,
    /// How long a packet that others have overtaken may still come.
    patience: Nanos,
    fractions: HashMap<u32, Fraction>,
    pauses: Pauses,
    turn: usize,
}

impl Feedback {
    pub fn new<P>(ssrc: u32, cx: &Context<P>) -> Self {
        Self {
            ssrc,
            heard: cx.now,
            reported: None,
            named: None,
            balance: 0,
            media_bytes: cx.stats.media_bytes,
            recent: (0.0, 0.0),
            interval: cx.timing.report_interval(),
            missed: HashMap::default(),
            patience: cx.timing.margin(),
            fractions: HashMap::default(),
            pauses: Pauses::default(),
            turn: 0,
        }
    }

    /// Notes a packet that has come over the link.
    pub fn note<P: Packet>(&mut self, packet: &P, cx: &mut Context<P>) {
        let (length, header) = packet.read(|bytes| (bytes.len(), FixedHeader::parse(bytes)));
        self.pauses.note(length, cx.now);
        (self.heard, self.balance) = (cx.now, self.balance.saturating_add(length));
        if let Some(missed) =
            header.and_then(|header| self.missed.remove(&(header.ssrc, header.seq)))
        {
            let lateness = cx.now.saturating_sub(missed);
            debug!(cx, "A packet that was lacking has come, {lateness} ns late");
            self.patience = self.patience.max(lateness * 3 / 2).min(cx.timing.skew());
        }
        let reported = *self.reported.get_or_insert(cx.now);
        cx.wake_at(Timer::Feedback, (reported + self.interval).max(cx.now));
    }

    /// Sends a report, given the live streams and whether the receiver has a packet of one.
    pub fn report<P>(
        &mut self,
        streams: &[Arrivals],
        has: impl Fn(u32, u16) -> bool,
        cx: &mut Context<P>,
    ) {
        let elapsed = cx.now - self.reported.replace(cx.now).unwrap_or(cx.now);
        if streams.is_empty() || self.heard + limits::STREAM_IDLE < cx.now {
            return;
        }
        self.patience = (self.patience as f64 * decay(elapsed, PATIENCE_HALF_LIFE)) as Nanos;
        self.missed.retain(|_, missed| *missed + cx.timing.window > cx.now);
        self.fractions.retain(|_, fraction| fraction.start.0 + limits::STREAM_IDLE > cx.now);

        let turns = streams.len().div_ceil(STREAMS);
        self.turn = (self.turn + 1) % turns;
        let (mut report, mut entries) = (Report::default(), ENTRIES);
        for stream in streams.iter().skip(self.turn * STREAMS).take(STREAMS) {
            let (wanted, unsure) = self.choose(stream, &mut entries, cx.now);
            // Packets beyond the highest that came may have been rebuilt.
            let known = wanted.last().map_or(stream.highest, |&last| last.max(stream.highest));
            let beyond = (known + 1..).take(limits::MAX_DROPOUT as usize);
            let beyond =
                beyond.take_while(|&index| unsure.is_none() && has(stream.ssrc, index as u16));
            report.blocks.push(Block {
                reporter: self.ssrc,
                source: stream.ssrc,
                fraction_lost: self.fraction_lost(stream, cx.now),
                lost: stream.lost as u32,
                highest: stream.highest as u32,
                held: Some(cx.now.saturating_sub(stream.highest_at)),
                settled: unsure.map_or(beyond.last().unwrap_or(known), |first| first - 1) as u16,
            });
            let seqs: Vec<_> = wanted.iter().map(|&index| index as u16).collect();
            report.requests.extend((!seqs.is_empty()).then_some((stream.ssrc, seqs)));
        }
        let (window, interval) = (cx.timing.window, self.interval * turns as Nanos);
        let (patience, idle) = (self.patience, self.pauses.share());
        report.terms = Some(Terms { reporter: self.ssrc, window, interval, patience, idle });
        self.send(&report, elapsed, cx);
    }

    /// The numbers to ask for, in at most so many `entries`, and the first lacking one that is left out.
    fn choose(
        &mut self,
        stream: &Arrivals,
        entries: &mut usize,
        now: Nanos,
    ) -> (Vec<Index>, Option<Index>) {
        let (mut wanted, mut unsure, mut entry_end) = (Vec::new(), None, Index::MIN);
        for &(index, missed) in stream.lacking.iter().take(ENTRIES * ENTRY_SPAN as usize + 1) {
            if index < stream.highest {
                self.missed.entry((stream.ssrc, index as u16)).or_insert(missed);
            }
            if now < missed + self.patience || index >= entry_end && *entries == 0 {
                unsure.get_or_insert(index);
                continue;
            }
            if index >= entry_end {
                (entry_end, *entries) = (index + ENTRY_SPAN, *entries - 1);
            }
            wanted.push(index);
        }
        (wanted, unsure)
    }

    fn fraction_lost(&mut self, stream: &Arrivals, now: Nanos) -> u8 {
        let counts = (now, stream.received, stream.lost);
        let fraction =
            self.fractions.entry(stream.ssrc).or_insert(Fraction { start: counts, latest: 0 });
        let (since, received, lost) = fraction.start;
        if since + SECOND <= now {
            let lost = stream.lost.saturating_sub(lost);
            let expected = lost + stream.received.saturating_sub(received);
            *fraction =
                Fraction { start: counts, latest: (256 * lost / expected.max(1)).min(255) as u8 };
        }
        fraction.latest
    }

    /// Sends a report, and waits as long before the next as its bytes take of the allowance.
    fn send<P>(&mut self, report: &Report, elapsed: Nanos, cx: &mut Context<P>) {
        let is_named = self.named.is_none_or(|named| named + SECOND <= cx.now);
        let bytes = report.write(is_named).unwrap_or_default();
        let cost = bytes.len() + TRANSPORT;
        if let Some(left) = self.balance.checked_sub(cost) {
            self.balance = left;
            self.named = if is_named { Some(cx.now) } else { self.named };
            cx.outputs.push_back(Output::Rtcp(bytes));
        }

        let media =
            cx.stats.media_bytes - std::mem::replace(&mut self.media_bytes, cx.stats.media_bytes);
        let ((bytes, seconds), kept) = (self.recent, decay(elapsed, RATE_HALF_LIFE));
        self.recent =
            (bytes * kept + media as f64, seconds * kept + elapsed as f64 / SECOND as f64);
        let rate = (SHARE * self.recent.0 / self.recent.1).max(LEAST_RATE);
        self.interval =
            ((cost as f64 / rate * SECOND as f64) as Nanos).max(cx.timing.report_interval());
        let is_idle = self.heard + cx.timing.window < cx.now;
        cx.wake_at(
            Timer::Feedback,
            cx.now + self.interval.max(if is_idle { IDLE_INTERVAL } else { 0 }),
        );
    }
}
