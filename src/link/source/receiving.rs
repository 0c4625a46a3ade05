//! One run of a receiver, from its start to its stop.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::streams::Streams;
use crate::element::log::warn;
use crate::link::counters::Counter;
use crate::link::end::End;
use crate::link::protocol::clock::Time;
use crate::link::protocol::keys::Secret;
use crate::link::protocol::message::Announcement;
use crate::link::protocol::{Admitted, Gate, Path};
use crate::link::socket::{Reader, Socket};
use crate::link::{CAT, clock_time, lock, now};

/// How often streams are looked at for their end while nothing comes.
const TICK: Duration = Duration::from_millis(50);

pub struct Receiving {
    element: glib::WeakRef<gst::Element>,
    end: Arc<End>,
    socket: Socket,
    /// Into the decoder.
    packets: gst::Pad,
    gate: Mutex<Gate>,
    streams: Mutex<Streams>,
    /// A live source drops what comes while it is paused.
    is_playing: AtomicBool,
}

impl Receiving {
    pub fn start(
        element: &gst::Element,
        end: Arc<End>,
        socket: Socket,
        secret: Option<Secret>,
    ) -> Result<Arc<Self>, gst::ErrorMessage> {
        end.inner.start(element)?;
        let receiving = Arc::new(Self {
            element: element.downgrade(),
            packets: end.inner.input("sink"),
            gate: Gate::new(secret, end.latency()).into(),
            streams: Streams::new(end.clone()).into(),
            is_playing: false.into(),
            end,
            socket,
        });
        receiving.end.inner.output("src", &receiving, Self::deliver);
        receiving.end.inner.output("rtcp_src", &receiving, |receiving, list| {
            let packets = list.iter().filter_map(|buffer| buffer.map_readable().ok());
            packets.for_each(|packet| receiving.answer(packet.to_vec()));
        });
        Ok(receiving)
    }

    /// After a pause the running time has another origin, and the picture needs a key frame. So the
    /// sender is taken on anew.
    pub fn set_playing(&self, is_playing: bool) {
        if !self.is_playing.load(Relaxed) {
            lock(&self.gate).forget_sender();
        }
        self.is_playing.store(is_playing, Relaxed);
    }

    /// Ends all streams behind what has come, at the application's wish.
    pub fn close(&self) {
        self.packets.peer_query(&mut gst::query::Drain::new());
        self.report_the_end();
        lock(&self.streams).close();
    }

    /// Comes before EOS, at which the application stops listening.
    fn report_the_end(&self) {
        if let Some(element) = self.element.upgrade() {
            self.end.reporter.post_message(&element, &gst::message::Eos::new());
        }
    }

    /// Hands what has left the decoder to the pads.
    fn deliver(&self, list: gst::BufferList) {
        if let Some(element) = self.element.upgrade() {
            lock(&self.streams).deliver(list, running_time(&element));
        }
    }

    fn answer(&self, rtcp: Vec<u8>) {
        let Some((path, datagram)) = lock(&self.gate).answer(rtcp) else { return };
        match self.socket.send(path, &datagram, datagram.len()) {
            Ok(()) => _ = self.end.counters.add(Counter::SentBytes, datagram.len()),
            Err(error) => gst::debug!(CAT, "Cannot answer {}: {error}", path.remote),
        }
    }

    fn decode(&self, list: &mut gst::BufferList) {
        if !list.is_empty() {
            let _ = self.packets.push_list(std::mem::take(list));
        }
    }

    fn handle_stream(
        &self,
        element: &gst::Element,
        stream: Announcement,
        caps: Option<Vec<u8>>,
        came: Time,
    ) {
        self.end.inner.set_repair_pt(stream.repair_pt);
        let new = lock(&self.streams).handle_announcement(element, stream, caps, came);
        let Some(outlet) = new else { return };
        outlet.open(element);
        if !outlet.pad.is_linked() && lock(&self.streams).has_all_pads() {
            let text = format!(
                "The sender has a new stream or format, and nothing has linked its pad {}. \
                 playbin links only the first pads: restart the receiver to play it",
                outlet.pad.name()
            );
            warn(element, gst::StreamError::Failed, &text);
        }
    }
}

impl Reader for Receiving {
    fn socket(&self) -> &Socket {
        &self.socket
    }

    fn receive<'a>(&self, datagrams: impl Iterator<Item = (Path, &'a [u8])>) {
        let Some(element) = self.element.upgrade().filter(|_| self.is_playing.load(Relaxed)) else {
            return;
        };
        let (now, running, mut admitted) = (now(), running_time(&element), Vec::new());
        let mut gate = lock(&self.gate);
        gate.latency = self.end.latency();
        for (path, datagram) in datagrams {
            self.end.counters.add(Counter::ReceivedBytes, datagram.len());
            gate.admit(datagram, path, now, &mut admitted);
        }
        drop(gate);

        let mut list = gst::BufferList::new();
        for item in admitted {
            match item {
                Admitted::Packet(packet) => {
                    let mut buffer = gst::Buffer::from_mut_slice(packet);
                    buffer.make_mut().set_pts(clock_time(now));
                    list.make_mut().add(buffer);
                }
                Admitted::Sender(path) => {
                    gst::info!(CAT, obj = element, "The sender is now {}", path.remote);
                    self.decode(&mut list);
                    self.packets.peer_query(&mut gst::query::Drain::new());
                    self.end.counters.add(Counter::Peers, 1);
                    lock(&self.streams).forget_sender();
                }
                Admitted::Stream(stream, caps) => {
                    self.decode(&mut list);
                    self.handle_stream(&element, stream, caps, running);
                }
                Admitted::Reply(reply) => self.answer(reply),
                Admitted::Dropped(rejection) => self.end.reject(&element, rejection),
            }
        }
        self.decode(&mut list);
    }

    fn tick(&self) -> Duration {
        let now = now();
        if lock(&self.streams).has_one_to_end(now) {
            self.report_the_end();
        }
        let has_all_pads = lock(&self.streams).tick(now);
        if let Some(element) = has_all_pads.then(|| self.element.upgrade()).flatten() {
            element.no_more_pads();
        }
        TICK
    }
}

fn running_time(element: &gst::Element) -> Time {
    element.current_running_time().map_or_else(now, |time| time.nseconds() as Time)
}
