//! The parity encoder: sorts packets to the protection of their stream.

use super::EncoderConfig;
use super::carrier::Outlet;
use super::history::History;
use super::protection::{Protection, Sequel, Tools};
use crate::codec::context::{Arrival, Codec, Context};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::rtp::Header;
use crate::codec::send::{RepairFlows, Sources, Step};
use crate::codec::{Scheme, rarely};

pub struct Encoder<P> {
    config: EncoderConfig,
    sources: Sources<Protection<P>>,
    /// Serves all streams with `multi_ssrc`.
    shared: Protection<P>,
    flows: RepairFlows,
    tools: Tools,
    history: History<P>,
}

impl<P: Packet> Encoder<P> {
    pub fn new(config: EncoderConfig) -> Self {
        Self {
            config,
            sources: Sources::default(),
            shared: Protection::default(),
            flows: RepairFlows::default(),
            tools: Tools::default(),
            history: History::default(),
        }
    }

    /// Takes a packet into its stream's block. Leaves a `sequel` unless it only has to pass now.
    #[inline(always)]
    fn take(
        &mut self,
        (packet, bytes): (&P, Bytes),
        arrival: &Arrival,
        sequel: &mut Option<Sequel>,
        cx: &mut Context<P>,
    ) {
        let (config, flows, tools) = (&self.config, &mut self.flows, &mut self.tools);
        let Some(header) = Header::parse(bytes) else { return rarely() };
        let clash = header.fixed.pt == config.flow.pt || Some(header.fixed.pt) == config.row_pt;
        if !Sources::<Protection<P>>::admit(&header, clash, cx) {
            return;
        }
        let sender = self.sources.get(header.fixed.ssrc, cx, |old, cx| {
            old.state.finish(tools, &mut Outlet { config, flows, cx });
        });
        let step = sender.step(&header, cx);
        let protection = if config.multi_ssrc { &mut self.shared } else { &mut sender.state };
        let out = &mut Outlet { config, flows, cx };
        let added = protection.add((packet, bytes), &header, (step, arrival), tools, out);
        let taken = Sequel { header, step, added };
        if config.retransmit || !protection.lets_pass(&taken, tools, config) {
            *sequel = Some(taken);
        }
    }

    #[inline(never)]
    fn follow_up(&mut self, packet: P, sequel: &Sequel, cx: &mut Context<P>) {
        let (config, flows) = (&self.config, &mut self.flows);
        if config.retransmit && sequel.step != Step::Old {
            self.history.keep(packet.clone(), &sequel.header, cx);
        }
        let protection = match self.sources.latest() {
            Some(sender) if !config.multi_ssrc => &mut sender.state,
            _ => &mut self.shared,
        };
        protection.send(packet, sequel, &mut self.tools, &mut Outlet { config, flows, cx });
    }

    fn for_each(
        &mut self,
        cx: &mut Context<P>,
        visit: impl Fn(&mut Protection<P>, &mut Tools, &mut Outlet<P>),
    ) {
        let (config, flows) = (&self.config, &mut self.flows);
        let mut out = Outlet { config, flows, cx };
        let each = self.sources.iter_mut().map(|sender| &mut sender.state);
        for protection in each.chain([&mut self.shared]) {
            visit(protection, &mut self.tools, &mut out);
        }
    }
}

impl<P: Packet> Codec<P> for Encoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        // The packet is summed while it is lent, and sent afterwards, so that it is read once.
        let mut sequel = None;
        packet.read(
            #[inline(always)]
            |bytes| self.take((&packet, bytes), arrival, &mut sequel, cx),
        );
        match &sequel {
            None => cx.pass(0, packet),
            Some(sequel) => self.follow_up(packet, sequel, cx),
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<P>) {
        self.for_each(cx, Protection::handle_timeout);
        self.sources.forget_idle(cx, Protection::is_idle);
    }

    fn drain(&mut self, cx: &mut Context<P>) {
        self.for_each(cx, Protection::finish);
    }

    fn reconfigure(&mut self, scheme: &Scheme, cx: &mut Context<P>) -> bool {
        let Scheme::ParityEncoder(config) = scheme else { return false };
        // A new shape, or new pads, can wait for the next block. Anything else changes what the
        // open groups mean.
        let mut same = config.clone();
        (same.code, same.flow.repair_pads) =
            (self.config.code.clone(), self.config.flow.repair_pads);
        if same != self.config {
            self.for_each(cx, Protection::start_afresh);
        }
        self.config = config.clone();
        true
    }

    fn flush(&mut self) -> bool {
        self.sources.restart();
        self.sources.iter_mut().for_each(|sender| sender.state.forget());
        self.shared.forget();
        self.history = History::default();
        true
    }

    fn handle_retransmission_request(
        &mut self,
        ssrc: Option<u32>,
        seq: u16,
        cx: &mut Context<P>,
    ) -> bool {
        let (config, flows) = (&self.config, &mut self.flows);
        let Some((packet, fixed)) = self.history.find(ssrc, seq).filter(|_| config.retransmit)
        else {
            return false;
        };
        let bytes = packet.read(|bytes| config.format.write_retransmission(&bytes.whole(), &fixed));
        let name = self.shared.name().filter(|_| config.multi_ssrc).unwrap_or(fixed.ssrc);
        Outlet { config, flows, cx }.send(bytes, false, (name, fixed.timestamp));
        true
    }

    fn protects(&self, ssrc: u32) -> bool {
        self.sources.contains(ssrc)
    }
}
