//! The protection of one stream, or of all that share their repair packets: a window and a code.

use std::cell::OnceCell;

use super::code::{Batch, Code, Grouping, Source};
use super::continuity::Step;
use super::feedback::{Answerer, Fate};
use super::history::{History, Kept};
use super::outlet::{EncodeContext, Reliance};
use super::window::Window;
use crate::codec::Scheme;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::rtp::{FixedHeader, PacketId};
use crate::codec::shelf::Shelf;
use crate::codec::time::Nanos;

const GAPS: Warning = Warning::Unprotected(
    "their sequence numbers have gaps, which this format cannot span; give each stream numbers of its \
     own, or use flexfecenc",
);

pub struct Protection<P> {
    pub window: Window,
    shelf: Shelf,
    pub code: Box<dyn Code<P>>,
}

impl<P: Packet> Protection<P> {
    pub fn new(scheme: &Scheme) -> Self {
        Self { window: Window::default(), shelf: Shelf::default(), code: scheme.code() }
    }

    /// Sends a media packet, and the repair that is due before and after it.
    pub fn send(&mut self, packet: P, source: &Source, out: &mut EncodeContext<P>) {
        if source.step == Step::Restart {
            // None of its repair may arrive after its numbers are used anew.
            self.finish(out);
            self.window.history = History::default();
            out.release_all_of(source.origin.ssrc);
        }
        let grouping = (source.step != Step::Old).then(|| self.admit(source, out)).flatten();
        out.cx.stats.unprotected += u64::from(grouping.is_none());

        let is_needed = grouping != Some(Grouping::Pattern) || out.outlet.keeping.bytes > 0;
        let kept = grouping.filter(|_| is_needed).map(|_| self.keep(&packet, source, out));
        self.code.send(packet, source, grouping, out);
        if source.frame.ends {
            out.release_after_frame(source.origin.ssrc);
        }
        if let Some((kept, grouping)) = kept.zip(grouping) {
            encode(self.window.push(kept, grouping, out), &mut *self.code, out);
        }
    }

    fn keep(&mut self, packet: &P, source: &Source, out: &EncodeContext<P>) -> Kept {
        let bytes = packet.read(|bytes| match self.code.zeroed() {
            Some(zeroed) => self.shelf.copy(Bytes::one(&zeroed.apply(&bytes.whole()))),
            None => self.shelf.copy(bytes),
        });
        Kept {
            fixed: FixedHeader { seq: self.code.number(source), ..source.fixed },
            flow: source.flow,
            bytes,
            check: OnceCell::new(),
            time: out.cx.now,
            sent: out.sent(),
            bytes_before: out.cx.stats.media_bytes + out.cx.stats.repair_bytes,
            fate: Fate::default(),
        }
    }

    pub fn answerer<'a, 'b>(
        &'a mut self,
        out: &'a mut EncodeContext<'b, P>,
    ) -> Answerer<'a, 'b, P> {
        Answerer { history: &self.window.history, code: &mut *self.code, out }
    }

    /// Closes what a packet cannot join, and says how it is protected, if at all.
    fn admit(&mut self, source: &Source, out: &mut EncodeContext<P>) -> Option<Grouping> {
        let grouping = self.code.admit(source, out);
        if !self.code.can_follow(source) {
            let unprotected = out.cx.stats.unprotected;
            self.close(out);
            self.window.cut();
            if source.step == Step::Gap && out.cx.stats.unprotected > unprotected {
                out.cx.warn(GAPS);
            }
        }
        let grouping = self.window.continued(grouping.map_err(|why| out.cx.warn(why)).ok()?);
        let id = PacketId { ssrc: source.fixed.ssrc, seq: self.code.number(source) };
        encode(self.window.make_room(id, source.frame, grouping, out), &mut *self.code, out);
        if grouping == Grouping::Pattern {
            self.window.cut();
        }
        Some(grouping)
    }

    fn close(&mut self, out: &mut EncodeContext<P>) {
        encode(self.window.close(out), &mut *self.code, out);
    }

    /// When something that waits has to leave.
    pub fn deadline(&self) -> Option<Nanos> {
        self.window.deadline().into_iter().chain(self.code.deadline()).min()
    }

    pub fn handle_timeout(&mut self, out: &mut EncodeContext<P>) {
        if self.window.deadline().is_some_and(|deadline| deadline <= out.cx.now) {
            self.close(out);
        }
        self.code.handle_timeout(out);
        self.window.trim(out);
    }

    /// Sends all that waits, and keeps later repair packets from covering the packets so far.
    pub fn finish(&mut self, out: &mut EncodeContext<P>) {
        self.close(out);
        self.window.cut();
        self.code.finish(out);
    }

    /// Drops all packets.
    pub fn forget(&mut self) {
        self.window = Window::default();
        self.code.forget();
    }

    /// Whether forgetting the stream would lose no repair that can still be in time, and would not
    /// set its numbers back.
    pub fn is_idle(&self) -> bool {
        self.deadline().is_none() && !self.code.has_renumbered()
    }
}

fn encode<P: Packet>(batch: Option<Batch>, code: &mut dyn Code<P>, out: &mut EncodeContext<P>) {
    let Some(batch) = batch else { return };
    if batch.repair == 0 && out.outlet.reliance != Reliance::Answers {
        out.cx.stats.unprotected += batch.fresh as u64;
    }
    code.encode(batch, out);
    out.release_due();
}
