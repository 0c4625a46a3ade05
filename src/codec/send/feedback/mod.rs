//! The sender's half of the loop: what it makes of RTCP.
//!
//! It follows one `peer` that reports as our receivers do. Those reports measure the `path`, its
//! `capacity` and the loss. From that a `policy` says how much repair goes ahead and how much follows
//! the `answers`, which an `allowance` bounds. Any other receiver only moves the rate by its loss, and
//! has each request answered once. All times here are real time.

mod allowance;
mod answers;
mod capacity;
mod path;
mod peer;
mod policy;

pub use allowance::Allowance;
pub use answers::{Answerer, Fate};
use peer::Peer;

use super::code::Sharing;
use super::history::Keeping;
use super::outlet::{EncodeContext, Reliance};
use super::rate::RateController;
use super::streams::Streams;
use crate::codec::limits;
use crate::codec::packet::Packet;
use crate::codec::rtp::rtcp::Report;
use crate::codec::time::{Nanos, SECOND};

pub struct Listener {
    /// The window as it is set. The peer's takes its place while that is answered.
    pub own_window: Nanos,
    peer: Option<Peer>,
    /// A receiver has reported as ours do, so packets are kept to measure the round trip by.
    measures: bool,
}

impl Listener {
    pub fn new(own_window: Nanos) -> Self {
        Self { own_window, peer: None, measures: false }
    }

    pub fn has_peer(&self) -> bool {
        self.peer.is_some()
    }

    /// What each of so many histories is to keep. A request takes a round trip, so packets stay for a
    /// second even if the window is shorter.
    pub fn keeping<P>(&self, histories: usize, out: &EncodeContext<P>) -> Keeping {
        let is_needed = out.outlet.profile.retransmit || self.measures;
        let bytes = if is_needed { limits::KEPT_BYTES / histories.max(1) } else { 0 };
        Keeping { time: out.cx.timing.window.max(SECOND), bytes }
    }

    /// Takes a compound RTCP packet.
    pub fn hear<P: Packet>(
        &mut self,
        packet: &[u8],
        streams: &mut Streams<P>,
        rate: &mut RateController,
        out: &mut EncodeContext<P>,
    ) {
        let Some(mut report) = Report::read(packet) else {
            debug!(out.cx, "Dropped {} bytes of malformed or oversized RTCP", packet.len());
            out.cx.stats.malformed += 1;
            return;
        };
        report.requests.iter_mut().for_each(|(_, seqs)| seqs.sort_unstable());
        self.measures |= report.terms.is_some();
        let gives_way = |peer: &Peer| !peer.has_sent(&report) && peer.is_silent(out.sent());
        if self.peer.as_ref().is_none_or(gives_way) {
            self.peer = Peer::new(&report, streams, out).or(self.peer.take());
        }
        let Some(peer) = self.peer.as_mut().filter(|peer| peer.has_sent(&report)) else {
            return hear_another(report, streams, rate, out);
        };
        peer.hear(&report, streams, out);
        out.outlet.reliance = match peer.can_answer() {
            true => Reliance::Answers,
            false if rate.is_adaptive() => Reliance::Ahead,
            false => Reliance::Settings,
        };
        rate.advise(peer.ahead(out));
    }

    /// A media packet of `length` bytes has left.
    pub fn note_sent<P>(
        &mut self,
        length: usize,
        rate: &mut RateController,
        out: &mut EncodeContext<P>,
    ) {
        out.outlet.allowance.earn(length, out.sent());
        if self.peer.take_if(|peer| peer.is_gone(out.sent())).is_some() {
            info!(out.cx, "The receiver no longer reports");
            (out.outlet.reliance, out.outlet.allowance.yields) = (Reliance::Settings, false);
            (out.cx.stats.rtt, out.cx.timing.window) = (0, self.own_window);
            rate.lose_advice();
        }
        if let Some(peer) = &mut self.peer {
            peer.note_sent(length, out);
        }
    }

    pub fn handle_timeout<P: Packet>(
        &mut self,
        streams: &mut Streams<P>,
        out: &mut EncodeContext<P>,
    ) {
        if let Some(peer) = &mut self.peer {
            peer.call(streams, out);
        }
    }
}

fn hear_another<P: Packet>(
    report: Report,
    streams: &mut Streams<P>,
    rate: &mut RateController,
    out: &mut EncodeContext<P>,
) {
    // Any report is taken to be about datagrams that are opaque.
    let is_opaque = out.outlet.profile.sharing == Sharing::Datagrams;
    for block in report.blocks {
        if is_opaque || streams.by_ssrc.contains_key(&block.source) {
            rate.handle_report(block);
        }
    }
    for (ssrc, wanted) in report.requests {
        if let Some(mut answerer) = streams.answerer(ssrc, out) {
            answerer.take_requests(ssrc, &wanted);
        }
    }
}
