//! The RTP streams that pass through a sender.

use std::collections::BTreeMap;

use super::code::Sharing;
use super::continuity::{Continuity, Step};
use super::feedback::Answerer;
use super::outlet::EncodeContext;
use super::protection::Protection;
use crate::codec::context::Context;
use crate::codec::packet::Packet;
use crate::codec::rtp::Header;
use crate::codec::rtp::rtcp::Block;
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;
use crate::codec::{Scheme, limits};

pub struct Stream<P> {
    protection: Protection<P>,
    pub packets: u64,
    /// The latest that the receiver which is followed has said of it.
    pub reported: Option<Block>,
    last_seen: Nanos,
    continuity: Continuity,
}

impl<P> Stream<P> {
    /// Notes a packet of this stream.
    fn step(&mut self, header: &Header, cx: &Context<P>) -> Step {
        (self.last_seen, self.packets) = (cx.now, self.packets + 1);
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

pub struct Streams<P> {
    pub by_ssrc: BTreeMap<u32, Box<Stream<P>>>,
    /// For the packets of all streams, where they share their repair packets.
    pub joint: Protection<P>,
}

impl<P: Packet> Streams<P> {
    pub fn new(scheme: &Scheme) -> Self {
        Self { by_ssrc: BTreeMap::new(), joint: Protection::new(scheme) }
    }

    /// Notes a packet, and gives its protection, unless its stream is one too many.
    pub fn admit(
        &mut self,
        header: &Header,
        scheme: &Scheme,
        out: &mut EncodeContext<P>,
    ) -> Option<(&mut Protection<P>, Step)> {
        let ssrc = header.fixed.ssrc;
        if !self.by_ssrc.contains_key(&ssrc) {
            let replaced = match self.by_ssrc.len() {
                limits::STREAMS => Some(self.evict(out)?),
                _ => None,
            };
            let mut protection = Protection::new(scheme);
            if let Some(replaced) = replaced {
                protection.window.budget = replaced.window.budget.successor();
            }
            let (last_seen, continuity) = (out.cx.now, Continuity::default());
            self.by_ssrc.insert(
                ssrc,
                Box::new(Stream { protection, packets: 0, reported: None, last_seen, continuity }),
            );
            out.outlet.repair_packets.insert(ssrc, 0);
            out.cx.wake_at(Timer::Expire, out.cx.now + limits::STREAM_IDLE);
        }
        let step = self.by_ssrc.get_mut(&ssrc)?.step(header, out.cx);
        Some((self.protection_mut(ssrc, out.outlet.profile.sharing)?, step))
    }

    pub fn protection(&self, ssrc: u32, sharing: Sharing) -> Option<&Protection<P>> {
        let own = &self.by_ssrc.get(&ssrc)?.protection;
        Some(if sharing == Sharing::OneStream { own } else { &self.joint })
    }

    fn protection_mut(&mut self, ssrc: u32, sharing: Sharing) -> Option<&mut Protection<P>> {
        let own = &mut self.by_ssrc.get_mut(&ssrc)?.protection;
        Some(if sharing == Sharing::OneStream { own } else { &mut self.joint })
    }

    /// `None` unless the sender answers requests, and has this stream.
    pub fn answerer<'a, 'b>(
        &'a mut self,
        ssrc: u32,
        out: &'a mut EncodeContext<'b, P>,
    ) -> Option<Answerer<'a, 'b, P>> {
        let profile = Some(out.outlet.profile).filter(|profile| profile.retransmit)?;
        Some(self.protection_mut(ssrc, profile.sharing)?.answerer(out))
    }

    /// Only a stream that has fallen quiet makes room, or each would push out the next in turn.
    fn evict(&mut self, out: &mut EncodeContext<P>) -> Option<Protection<P>> {
        out.cx.evict("the number of SSRCs");
        let (&ssrc, quietest) = self.by_ssrc.iter().min_by_key(|(_, stream)| stream.last_seen)?;
        (quietest.last_seen + limits::STREAM_QUIET <= out.cx.now).then_some(())?;
        let mut protection = self.by_ssrc.remove(&ssrc)?.protection;
        protection.finish(out);
        out.outlet.repair_packets.remove(&ssrc);
        Some(protection)
    }

    pub fn protections(&mut self) -> impl Iterator<Item = &mut Protection<P>> {
        self.by_ssrc.values_mut().map(|stream| &mut stream.protection).chain([&mut self.joint])
    }

    /// Forgets the streams that have long been quiet.
    pub fn forget_idle(&mut self, out: &mut EncodeContext<P>) {
        let (now, idle) = (out.cx.now, limits::STREAM_IDLE.max(2 * out.cx.timing.window));
        self.by_ssrc.retain(|ssrc, stream| {
            if stream.last_seen + idle > now {
                out.cx.wake_at(Timer::Expire, now + idle);
            } else if stream.protection.is_idle() {
                info!(out.cx, "The stream with SSRC {ssrc:#010x} has ended");
                out.outlet.repair_packets.remove(ssrc);
                return false;
            }
            true
        });
    }

    /// Drops all packets, and makes the next one of every stream a [`Step::First`].
    pub fn flush(&mut self) {
        self.by_ssrc.values_mut().for_each(|stream| stream.continuity = Continuity::default());
        self.protections().for_each(Protection::forget);
    }
}
