//! One run of a sender, from its start to its stop.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::outbound::Outbound;
use crate::codec::Packet;
use crate::codec::rtp::FixedHeader;
use crate::element::log::warn;
use crate::link::counters::Counter;
use crate::link::end::End;
use crate::link::protocol::clock::Time;
use crate::link::protocol::keys::{Opener, Sealer, Secret, Way};
use crate::link::protocol::message::{Message, Reply};
use crate::link::protocol::{Announcer, Media, Path, Refusal, Rejection, random};
use crate::link::socket::{Reader, Socket};
use crate::link::{CAT, clock_time, lock, now};

/// How much longer than the latency a sender stays after its last packet, to say that it has ended.
const FAREWELL: Duration = Duration::from_millis(150);

pub struct Sending {
    element: glib::WeakRef<gst::Element>,
    end: Arc<End>,
    socket: Socket,
    peer: SocketAddr,
    session: u64,
    /// Into the encoder.
    media: gst::Pad,
    feedback: gst::Pad,
    /// Taken before `outbound`.
    announcer: Mutex<Announcer>,
    outbound: Mutex<Outbound>,
    opener: Mutex<Opener>,
    /// The receiver's, or 0 while it has not said.
    latency: AtomicU32,
}

impl Sending {
    pub fn start(
        element: &gst::Element,
        end: Arc<End>,
        socket: Socket,
        peer: SocketAddr,
        secret: Option<Secret>,
    ) -> Result<Arc<Self>, gst::ErrorMessage> {
        let session = u64::from_ne_bytes(random());
        let (announcer, path) = (Announcer::new(session), Path { remote: peer, local: None });
        end.inner.set_repair_pt(announcer.repair_pt());
        end.inner.start(element)?;
        let sending = Arc::new(Self {
            element: element.downgrade(),
            media: end.inner.input("sink"),
            feedback: end.inner.input("rtcp_sink"),
            announcer: announcer.into(),
            outbound: Outbound::new(path, Sealer::new(secret.as_ref(), Way::Forth)).into(),
            opener: Opener::new(secret.as_ref(), Way::Back { session }).into(),
            latency: 0.into(),
            end,
            socket,
            peer,
            session,
        });
        sending.end.inner.output("src", &sending, Self::transmit);
        Ok(sending)
    }

    pub fn add_pad(&self, pad: u32) {
        lock(&self.announcer).add_pad(pad);
    }

    pub fn remove_pad(&self, pad: u32, now: Time) {
        lock(&self.announcer).remove_pad(pad, now);
        self.socket.wake();
    }

    pub fn forget_times(&self) {
        lock(&self.announcer).forget_times();
    }

    /// Sends buffers, each with how long after its time that is, if it has one.
    pub fn send<'a>(
        &self,
        media: &Media,
        buffers: impl Iterator<Item = (&'a gst::BufferRef, Option<Time>)>,
    ) -> Result<gst::FlowSuccess, Refusal> {
        let (mut announcer, mut list, now) = (lock(&self.announcer), gst::BufferList::new(), now());
        let (next, repair_pt) = (announcer.next_time(), announcer.repair_pt());
        for (buffer, lag) in buffers {
            // The encoder goes by when packets leave, which is the same for all streams.
            let mut packet = buffer.copy();
            packet.make_mut().set_pts(clock_time(now));
            packet.make_mut().set_dts(None);
            match packet.read(FixedHeader::parse).filter(|header| !header.is_rtcp()) {
                Some(header) => {
                    announcer.note(media, &header, lag.map(|lag| now - lag), now)?;
                    list.make_mut().add(packet);
                }
                None => _ = self.end.counters.add(Counter::Malformed, 1),
            }
        }
        let (has_news, new_pt) = (announcer.next_time() != next, announcer.repair_pt());
        if has_news {
            self.announce(announcer, now);
            self.socket.wake();
        } else {
            drop(announcer);
        }
        if new_pt != repair_pt {
            self.end.inner.set_repair_pt(new_pt);
        }
        let _ = self.media.push_list(list);
        Ok(gst::FlowSuccess::Ok)
    }

    /// A pad has had EOS. If all have, returns how long the receiver may still need us.
    pub fn end(&self, pad: u32) -> Option<Duration> {
        let is_last = lock(&self.announcer).end(pad, now());
        if is_last {
            self.media.peer_query(&mut gst::query::Drain::new());
        }
        self.socket.wake();
        let told = Some(self.latency.load(Relaxed)).filter(|&told| told > 0);
        is_last.then(|| {
            Duration::from_millis(told.unwrap_or_else(|| self.end.latency()).into()) + FAREWELL
        })
    }

    fn announce(&self, mut announcer: MutexGuard<Announcer>, now: Time) {
        let announcements = announcer.announcements(now);
        if announcements.is_empty() {
            return;
        }
        // So that no other thread's packet of a new stream gets ahead of them.
        let mut outbound = lock(&self.outbound);
        drop(announcer);
        for announcement in announcements {
            outbound.add(&self.socket, |packet| *packet = announcement.to_bytes());
        }
        self.finish(outbound);
    }

    /// Sends what has left the encoder.
    fn transmit(&self, list: gst::BufferList) {
        let mut outbound = lock(&self.outbound);
        for buffer in list.iter() {
            outbound.add(&self.socket, |packet| {
                packet.resize(buffer.size(), 0);
                let _ = buffer.copy_to_slice(0, packet);
            });
        }
        self.finish(outbound);
    }

    /// A network that is down is a loss like any other, and stops nothing.
    fn finish(&self, mut outbound: MutexGuard<Outbound>) {
        let outcome = outbound.finish(&self.socket, now());
        drop(outbound);
        self.end.counters.add(Counter::SentBytes, outcome.bytes);
        let is_first = self.end.counters.add(Counter::Dropped, outcome.dropped);
        if let Some(error) = outcome.error.filter(|_| is_first)
            && let Some(element) = self.element.upgrade()
        {
            warn(
                &element,
                gst::ResourceError::Write,
                &format!("Cannot send to {}: {error}", self.peer),
            );
        }
    }

    fn handle(&self, element: &gst::Element, from: Path, datagram: &[u8]) -> Result<(), Rejection> {
        if (from.remote.ip(), from.remote.port()) != (self.peer.ip(), self.peer.port()) {
            return Err(Rejection::Foreign);
        }
        self.end.counters.add(Counter::ReceivedBytes, datagram.len());
        let rtcp = lock(&self.opener).open_rtcp(datagram)?;
        match rtcp.message {
            Message::Other => _ = self.feedback.push(gst::Buffer::from_mut_slice(rtcp.packet)),
            Message::Reply(reply) if reply.session == self.session => {
                self.handle_reply(element, &reply)
            }
            _ => return Err(Rejection::Foreign),
        }
        Ok(())
    }

    fn handle_reply(&self, element: &gst::Element, reply: &Reply) {
        if self.latency.swap(reply.latency, Relaxed) != reply.latency {
            gst::info!(CAT, obj = element, "The receiver waits for {} ms", reply.latency);
        }
        if !lock(&self.announcer).handle_reply(reply, now()) {
            return;
        }
        gst::info!(CAT, obj = element, "A receiver has joined, so asking upstream for a key frame");
        self.end.counters.add(Counter::Peers, 1);
        let request = gst::Structure::builder("GstForceKeyUnit")
            .field("running-time", gst::ClockTime::NONE)
            .field("all-headers", true)
            .field("count", 0u32);
        let event = gst::event::CustomUpstream::new(request.build());
        // Upstream may keep the thread waiting.
        element.call_async(move |element| {
            element.sink_pads().iter().for_each(|pad| _ = pad.push_event(event.clone()));
        });
    }
}

impl Reader for Sending {
    fn socket(&self) -> &Socket {
        &self.socket
    }

    fn receive<'a>(&self, datagrams: impl Iterator<Item = (Path, &'a [u8])>) {
        let Some(element) = self.element.upgrade() else { return };
        for (from, datagram) in datagrams {
            if let Err(rejection) = self.handle(&element, from, datagram) {
                self.end.reject(&element, rejection);
            }
        }
    }

    fn tick(&self) -> Duration {
        self.announce(lock(&self.announcer), now());
        clock_time(lock(&self.announcer).next_time() - now()).into()
    }
}
