//! Takes each packet to its stream's protection, and keeps the rate and the timers of them all.

use super::code::{Sharing, Source};
use super::continuity::Step;
use super::feedback::Listener;
use super::flow::Origin;
use super::frames::Frame;
use super::meter::{Overhead, OverheadMeter};
use super::outlet::{EncodeContext, Outlet};
use super::pacer::Pacer;
use super::protection::Protection;
use super::rate::RateController;
use super::streams::Streams;
use crate::codec::context::{Arrival, Context, InputPad, Role};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::report::StreamReport;
use crate::codec::rtp::{FixedHeader, Header, red};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;
use crate::codec::{Config, Scheme};

pub struct Sender<P> {
    scheme: Scheme,
    streams: Streams<P>,
    /// Where streams share their repair flow, it is named after the first of them.
    joint_ssrc: Option<u32>,
    outlet: Outlet,
    controller: RateController,
    meter: OverheadMeter,
    listener: Listener,
}

impl<P: Packet> Sender<P> {
    pub fn new(config: &Config, cx: &mut Context<P>) -> Self {
        let mut sender = Self {
            scheme: config.scheme.clone(),
            streams: Streams::new(&config.scheme),
            joint_ssrc: None,
            outlet: Outlet::new(config.scheme.profile()),
            controller: RateController::new(config.rate),
            meter: OverheadMeter::default(),
            listener: Listener::new(config.window),
        };
        sender.take_rates(cx);
        sender
    }

    fn send_rtp(&mut self, mut packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let profile = self.outlet.profile;
        if let Some(red_pt) = profile.red_pt {
            // Only the primary block is protected, and all go into one RED packet again (RFC 2733
            // section 10).
            (packet, self.outlet.carried) = red::take_apart(packet, red_pt);
        }
        let Some(header) = packet.read(Header::parse) else { return cx.pass(0, packet) };
        let (fixed, length) = (header.fixed, header.length);
        self.count(fixed.seq, length, cx);
        let out = &mut EncodeContext::new(&mut self.outlet, cx);
        let is_joint = profile.sharing == Sharing::AllStreams;
        let histories = if is_joint { 1 } else { self.streams.by_ssrc.len() };
        out.outlet.keeping = self.listener.keeping(histories, out);
        let stream = match profile.uses_pt(fixed.pt) {
            true => {
                let from_the_start = out.cx.stats.media_packets == 1;
                out.cx.warn(Warning::PayloadTypeClash { pt: fixed.pt, from_the_start });
                None
            }
            false => self.streams.admit(&header, &self.scheme, out),
        };
        let Some((protection, step)) = stream else {
            out.cx.stats.unprotected += 1;
            return out.cx.pass(0, packet);
        };
        let ssrc = if is_joint { *self.joint_ssrc.get_or_insert(fixed.ssrc) } else { fixed.ssrc };
        let origin = Origin { ssrc, timestamp: fixed.timestamp };
        let frame = Frame::new(Some(&fixed), arrival);
        protection.send(packet, &Source { fixed, length, flow: 0, step, origin, frame }, out);
        let deadline = protection.deadline();
        self.sent(length, deadline, cx);
    }

    fn send_datagram(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let InputPad::Media(flow) = arrival.pad else { return };
        let (length, real) =
            packet.read(|bytes| (bytes.len(), Header::parse(bytes).map(|header| header.fixed)));
        self.count(real.map_or(0, |fixed| fixed.seq), length, cx);
        let clash = real.filter(|fixed| self.outlet.profile.uses_pt(fixed.pt));
        if let Some(FixedHeader { pt, .. }) = clash.filter(|_| cx.stats.media_packets == 1) {
            // A datagram that is not RTP can look like it, so this cannot be an error.
            cx.warn(Warning::PayloadTypeClash { pt, from_the_start: false });
        }
        // Repair packets keep one SSRC, and a 90 kHz clock where the media has none.
        let ssrc = *self.joint_ssrc.get_or_insert(real.map_or(0, |fixed| fixed.ssrc));
        let clock = (u128::from(cx.now) * 9 / 100_000) as u32;
        let timestamp = real.map_or(clock, |fixed| fixed.timestamp);
        let (origin, frame) = (Origin { ssrc, timestamp }, Frame::new(real.as_ref(), arrival));
        let fixed = FixedHeader { flags: 0, marker: false, pt: 0, seq: 0, timestamp, ssrc };
        let source = Source { fixed, length, flow, step: Step::Next, origin, frame };
        self.streams.joint.send(packet, &source, &mut EncodeContext::new(&mut self.outlet, cx));
        self.sent(length, self.streams.joint.deadline(), cx);
    }

    fn count(&mut self, seq: u16, length: usize, cx: &mut Context<P>) {
        self.outlet.flows.first_media.get_or_insert(seq);
        self.outlet.longest_media = self.outlet.longest_media.max(length);
        cx.count_media(length);
    }

    /// A packet has left, and what waits of its protection has this `deadline`.
    fn sent(&mut self, length: usize, deadline: Option<Nanos>, cx: &mut Context<P>) {
        if self.streams.by_ssrc.len() <= 1 {
            cx.timers.stop(Timer::Close);
        }
        deadline.inspect(|&deadline| cx.wake_at(Timer::Close, deadline));
        let out = &mut EncodeContext::new(&mut self.outlet, cx);
        out.release_due();
        self.listener.note_sent(length, &mut self.controller, out);
    }

    fn for_each(
        &mut self,
        cx: &mut Context<P>,
        visit: impl Fn(&mut Protection<P>, &mut EncodeContext<P>),
    ) {
        let out = &mut EncodeContext::new(&mut self.outlet, cx);
        for protection in self.streams.protections() {
            visit(protection, out);
            out.release_due();
            protection.deadline().inspect(|&deadline| out.cx.wake_at(Timer::Close, deadline));
        }
    }

    pub fn handle_rtcp(&mut self, packet: &[u8], cx: &mut Context<P>) {
        let out = &mut EncodeContext::new(&mut self.outlet, cx);
        self.listener.hear(packet, &mut self.streams, &mut self.controller, out);
        self.take_rates(cx);
    }

    pub fn has_peer(&self) -> bool {
        self.listener.has_peer()
    }

    /// Sends a packet again, if it can.
    pub fn resend(&mut self, ssrc: Option<u32>, seq: u16, cx: &mut Context<P>) -> bool {
        let out = &mut EncodeContext::new(&mut self.outlet, cx);
        out.outlet.profile.retransmit
            && self.streams.protections().any(|protection| {
                let mut answerer = protection.answerer(out);
                answerer.history.find(ssrc, seq).is_some_and(|kept| answerer.answer(kept))
            })
    }

    /// Another source uses `ssrc`. Returns true if that was a repair flow's, which now has another.
    pub fn handle_collision(&mut self, ssrc: u32, cx: &Context<P>) -> bool {
        let is_repair = !self.streams.by_ssrc.contains_key(&ssrc) && self.joint_ssrc != Some(ssrc);
        let new = is_repair.then(|| self.outlet.flows.rename(ssrc)).flatten();
        new.inspect(|new| info!(cx, "The repair flow {ssrc:#010x} goes on as {new:#010x}"))
            .is_some()
    }

    /// The SSRC that a repair flow has now, given the one that the settings give it.
    pub fn current_ssrc(&self, ssrc: u32) -> u32 {
        self.outlet.flows.current_ssrc(ssrc)
    }

    /// What it sends besides the media.
    pub fn overhead(&self) -> Overhead {
        self.meter.announced()
    }

    fn take_rates(&mut self, cx: &mut Context<P>) {
        let rates = self.controller.rates();
        if let Some(new) = rates.filter(|_| rates != self.outlet.rates) {
            debug!(cx, "Rate: {} %, and {} % for important packets", new.normal, new.important);
        }
        self.outlet.rates = rates;
        self.meter.set_aim(rates.map_or(self.outlet.profile.overhead, |r| r.normal.into()), cx);
    }

    pub fn streams(&self) -> Vec<StreamReport> {
        let Outlet { profile, rates, repair_packets, .. } = &self.outlet;
        let streams = self.streams.by_ssrc.iter().map(|(&ssrc, stream)| StreamReport {
            ssrc,
            media_packets: stream.packets,
            repair_packets: repair_packets.get(&ssrc).copied().unwrap_or_default(),
            format: Some(profile.format),
            grid: profile.grid.filter(|_| rates.is_none()),
            ..StreamReport::default()
        });
        streams.collect()
    }
}

impl<P: Packet> Role<P> for Sender<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        if self.controller.advance(cx) {
            self.take_rates(cx);
        }
        self.meter.advance(cx);
        match self.outlet.profile.sharing {
            Sharing::Datagrams => self.send_datagram(packet, arrival, cx),
            Sharing::OneStream | Sharing::AllStreams => self.send_rtp(packet, arrival, cx),
        }
    }

    fn handle_timeout(&mut self, timer: Timer, cx: &mut Context<P>) {
        let out = &mut EncodeContext::new(&mut self.outlet, cx);
        match timer {
            Timer::Close => self.for_each(cx, Protection::handle_timeout),
            Timer::Pace => out.release_due(),
            Timer::Answer => self.listener.handle_timeout(&mut self.streams, out),
            Timer::Expire => self.streams.forget_idle(out),
            _ => {}
        }
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.for_each(cx, Protection::finish);
        EncodeContext::new(&mut self.outlet, cx).release(Nanos::MAX);
    }

    fn end(&mut self, cx: &mut Context<P>) {
        self.meter.measure(cx);
    }

    fn flush(&mut self, _: &mut Context<P>) {
        self.streams.flush();
        self.outlet.pacer = Pacer::default();
    }

    fn configure(&mut self, config: &Config, cx: &mut Context<P>) {
        if !self.streams.joint.code.can_continue(&config.scheme) {
            self.drain(cx);
        }
        (self.scheme, self.outlet.profile) = (config.scheme.clone(), config.scheme.profile());
        self.for_each(cx, |protection, _| protection.code.configure(&config.scheme));
        self.listener.own_window = config.window;
        self.controller.reconfigure(config.rate);
        self.take_rates(cx);
    }
}
