//! The parity encoder: sorts packets to the protection of their stream.

use super::EncoderConfig;
use super::carrier::Outlet;
use super::history::History;
use super::protection::{Added, Designs, Protection};
use crate::codec::Scheme;
use crate::codec::context::{Arrival, Codec, Context};
use crate::codec::packet::{Bytes, Packet};
use crate::codec::rtp::Header;
use crate::codec::send::{RepairFlows, Sources, Step};

pub struct Encoder<P> {
    config: EncoderConfig,
    sources: Sources<Protection<P>>,
    /// Serves all streams with `multi_ssrc`.
    shared: Protection<P>,
    flows: RepairFlows,
    designs: Designs,
    history: History<P>,
    /// The latest packet's stream is steady, so the next packet is likely to need no more than
    /// [`Self::add_next`].
    steady: bool,
}

#[inline(always)]
fn clashes(header: &Header, config: &EncoderConfig) -> bool {
    header.fixed.pt == config.flow.pt || Some(header.fixed.pt) == config.row_pt
}

impl<P: Packet> Encoder<P> {
    pub fn new(config: EncoderConfig) -> Self {
        Self {
            config,
            sources: Sources::default(),
            shared: Protection::default(),
            flows: RepairFlows::default(),
            designs: Designs::default(),
            history: History::default(),
            steady: false,
        }
    }

    /// Takes any packet, and sends it.
    #[inline(never)]
    fn take(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        let Self { config, sources, shared, flows, designs, history, steady } = self;
        // The packet is summed while it is lent, and sent afterwards, so that it is read once.
        let taken = packet.read(
            #[inline(always)]
            |bytes| {
                let header = Header::parse(bytes)?;
                if !Sources::<Protection<P>>::admit(&header, clashes(&header, config), cx) {
                    return None;
                }
                let sender = sources.get(header.fixed.ssrc, cx, |old, cx| {
                    old.state.finish(designs, &mut Outlet { config, flows, cx });
                });
                let step = sender.step(&header, cx);
                let protection = if config.multi_ssrc { shared } else { &mut sender.state };
                let out = &mut Outlet { config, flows, cx };
                let added =
                    protection.add((&packet, bytes), &header, (step, arrival), designs, out);
                Some((protection, header, step, added))
            },
        );
        let Some((protection, ref header, step, added)) = taken else { return cx.pass(0, packet) };
        if config.retransmit && step != Step::Old {
            history.keep(packet.clone(), header, cx);
        }
        protection.send(packet, header, (step, added), designs, &mut Outlet { config, flows, cx });
        *steady = protection.is_steady();
    }

    /// Adds a packet if all that it does is to fill the next place of its stream's block.
    #[inline(always)]
    fn add_next(&mut self, bytes: Bytes, cx: &mut Context<P>) -> Option<Added> {
        let header = Header::parse(bytes).filter(|header| !clashes(header, &self.config))?;
        let sender = self.sources.expecting(&header.fixed)?;
        if !sender.state.is_steady() {
            return None;
        }
        cx.count_media(header.length);
        sender.step_next(&header, cx);
        Some(sender.state.add_next(bytes, &header, cx))
    }

    #[inline(never)]
    fn send_due(&mut self, cx: &mut Context<P>) {
        let out = &mut Outlet { config: &self.config, flows: &mut self.flows, cx };
        if let Some(sender) = self.sources.latest() {
            sender.state.follow_up(Added::Due, &mut self.designs, out);
        }
    }

    fn for_each(
        &mut self,
        cx: &mut Context<P>,
        visit: impl Fn(&mut Protection<P>, &mut Designs, &mut Outlet<P>),
    ) {
        let (config, flows) = (&self.config, &mut self.flows);
        let mut out = Outlet { config, flows, cx };
        let each = self.sources.iter_mut().map(|sender| &mut sender.state);
        for protection in each.chain([&mut self.shared]) {
            visit(protection, &mut self.designs, &mut out);
        }
    }
}

impl<P: Packet> Codec<P> for Encoder<P> {
    fn handle_packet(&mut self, packet: P, arrival: &Arrival, cx: &mut Context<P>) {
        if self.steady
            && cx.rates.is_none()
            && let Some(added) = packet.read(
                #[inline(always)]
                |bytes| self.add_next(bytes, cx),
            )
        {
            cx.pass(0, packet);
            if added == Added::Due {
                self.send_due(cx);
            }
        } else {
            self.take(packet, arrival, cx);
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
        self.for_each(cx, |protection, _, _| protection.unsettle());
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
