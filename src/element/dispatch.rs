//! Moves the codec's outputs to the pads' queues.

use super::port::{self, Item, Port, PortId};
use super::state::{Chore, Chores, Running, State};
use crate::codec::time::Nanos;
use crate::codec::{Endpoint, Lane, Output};

impl State {
    /// Whether [`Self::dispatch`] or the stats can have anything to do after a packet.
    #[inline(always)]
    pub fn has_news(&self) -> bool {
        let Some(Running { endpoint, .. }) = &self.running else { return false };
        endpoint.has_output() || self.has_reports(endpoint)
    }

    #[inline(always)]
    fn has_reports(&self, endpoint: &Endpoint<gst::Buffer>) -> bool {
        self.overhead != endpoint.overhead() || self.schedule.interval > 0
    }

    /// A repair packet and the place of its port, if that is all the news.
    #[inline(always)]
    pub fn take_lone_repair(&mut self) -> Option<(usize, gst::Buffer)> {
        // Events that wait on another pad, or that a pad has yet to get, are news too.
        let settled = |port: &Port| port.queue.is_empty() && port.timebase.segment().is_some();
        if self.has_reports(&self.running.as_ref()?.endpoint) || !self.ports.iter().all(settled) {
            return None;
        }
        let (lane, packet, time) = self.running.as_mut()?.endpoint.poll_lone_repair()?;
        self.wrap_repair(lane, packet, time)
    }

    /// Queues all that the codec has to emit, and lists what else is due. The caller sees to the
    /// queue of `own` itself.
    #[inline]
    pub fn dispatch(&mut self, own: Option<PortId>, chores: &mut Chores) {
        let mut after_repair = false;
        while let Some(output) =
            self.running.as_mut().and_then(|running| running.endpoint.poll_output())
        {
            match output {
                Output::Media { flow, packet, follows } => {
                    if std::mem::take(&mut after_repair) {
                        self.put_repair_first(chores);
                    }
                    if let Some(port) = self.open_port(flow) {
                        port.queue.push_back(Item::Buffer(port::mended((packet, follows))));
                    }
                }
                Output::Repair { lane, packet, time } => {
                    after_repair = true;
                    if let Some((at, buffer)) = self.wrap_repair(lane, packet, time) {
                        self.ports[at].queue.push_back(Item::Buffer(buffer));
                    }
                }
                Output::Recovered { flow, packet, time, partial } => {
                    if let Some(port) = self.open_port(flow) {
                        port.queue_recovered(packet, time, partial);
                    }
                }
                Output::Lost { flow, seq, time, duration, maybe_repair } => {
                    if let Some(port) = self.open_port(flow) {
                        port.queue_loss(seq, (time, duration), maybe_repair);
                    }
                }
                Output::Warning(warning) => chores.push(Chore::Warn(warning)),
            }
        }
        for port in &self.ports {
            if !port.queue.is_empty() && Some(port.id) != own {
                chores.push(Chore::Push(port.src.clone()));
            }
        }
        let Some(endpoint) = self.running.as_ref().map(|running| &running.endpoint) else { return };
        if self.overhead != endpoint.overhead() {
            self.overhead = endpoint.overhead();
            chores.push(Chore::NotifyOverhead);
        }
    }

    #[inline]
    pub fn post_stats_if_due(&mut self, chores: &mut Chores) {
        if let Some(running) = self.running.as_ref().filter(|_| self.schedule.interval > 0) {
            self.post_stats_by(running.endpoint.now(), chores);
        }
    }

    pub fn post_stats_by(&mut self, now: Nanos, chores: &mut Chores) {
        if self.schedule.is_due(now) {
            chores.push(Chore::PostStats(self.stats()));
        }
    }

    /// Output for a pad that has been released, or has ended, is dropped.
    #[inline]
    fn open_port(&mut self, flow: u8) -> Option<&mut Port> {
        self.port(PortId::Flow(flow)).filter(|port| !port.eos)
    }

    /// A repair packet's buffer and the place of its port, unless that has gone or ended.
    #[inline(always)]
    fn wrap_repair(
        &mut self,
        lane: Lane,
        packet: Vec<u8>,
        time: Option<Nanos>,
    ) -> Option<(usize, gst::Buffer)> {
        let first = || self.ports.iter().position(|port| port.sink.is_none());
        let at = match lane {
            Lane::Media => Some(0),
            Lane::Repair => first(),
            Lane::Rows => first().map(|first| (first + 1).min(self.ports.len() - 1)),
        }?;
        if at > 0 && self.ports[at].timebase.segment().is_none() {
            self.announce();
        }
        let port = &mut self.ports[at];
        let buffer = (!port.eos).then(|| port.repair_buffer(&packet, time));
        self.running.as_mut()?.endpoint.recycle(packet);
        Some((at, buffer?))
    }

    /// What is queued for the repair pads has to leave before the media that comes next.
    #[cold]
    fn put_repair_first(&mut self, chores: &mut Chores) {
        if self.ports[0].queue.is_empty() {
            let ahead = self.repair_ports().filter(|port| !port.queue.is_empty());
            chores.extend(ahead.map(|port| Chore::PushFirst(port.src.clone(), port.queue.len())));
        }
    }
}
