//! An encoder and a decoder, joined both ways and on one test clock. Their timers and all their other
//! work run on the test's thread, so a run takes only its CPU time and always goes the same way.

use std::collections::HashMap;

use gst::prelude::*;
use gst_check::TestClock;

use super::media::MS;
use super::rig::MAIN;
use super::{Packet, Rig, Way};

/// What leaves one end by the first of these pads comes to the other end by the second. Any other pad
/// has the same name at both ends.
pub const RTCP: (&str, &str) = ("rtcp_src", "rtcp_sink");

pub struct TwoWay {
    pub encoder: Rig,
    pub decoder: Rig,
    /// From the encoder, and back to it.
    pub forth: Way,
    pub back: Way,
    /// The media that has left the decoder, and when.
    pub out: Vec<(u64, Packet)>,
    clock: TestClock,
}

impl TwoWay {
    /// The way back is used if the rigs have the [`RTCP`] pads.
    pub fn new(encoder: Rig, decoder: Rig, forth: Way, back: Way) -> Self {
        let link = Self { encoder, decoder, forth, back, out: Vec::new(), clock: TestClock::new() };
        link.adopt(&link.encoder);
        link.adopt(&link.decoder);
        link
    }

    /// Two elements with nothing on the way back.
    pub fn one_way(encoder: Rig, decoder: Rig, forth: Way) -> Self {
        Self::new(encoder, decoder, forth, Way::new(0, 0))
    }

    /// Two elements from their descriptions, with the decoder's RTCP on the way back.
    pub fn with_feedback(encoder: &str, decoder: &str, forth: Way, back: Way) -> Self {
        let decoder = Rig::with_pads(decoder, &[RTCP.0]);
        Self::new(Rig::with_pads(encoder, &[RTCP.1]), decoder, forth, back)
    }

    /// Gives both ends these caps.
    pub fn caps(mut self, caps: &str) -> Self {
        self.encoder.caps = caps.parse().unwrap();
        self.decoder.caps = self.encoder.caps.clone();
        self
    }

    fn adopt(&self, rig: &Rig) {
        rig.element.set_clock(Some(&self.clock)).unwrap();
        rig.element.set_base_time(gst::ClockTime::ZERO);
    }

    /// The sender starts again. What is on the way still arrives.
    pub fn replace_encoder(&mut self, encoder: Rig) {
        self.adopt(&encoder);
        self.encoder = encoder;
    }

    pub fn now(&self) -> u64 {
        self.clock.time().nseconds()
    }

    /// Gives the encoder each packet at its time, or at once if that has passed.
    pub fn send(&mut self, media: &[Packet]) {
        for packet in media {
            self.advance(packet.time.unwrap_or_default());
            self.act(|link| link.encoder.push(packet));
        }
    }

    /// Sends a packet at its time, past the encoder. Unlike any other, it keeps its flags.
    pub fn bypass(&mut self, packet: &Packet) {
        self.advance(packet.time.unwrap_or_default());
        self.forth.send(self.now(), packet.clone());
    }

    /// Sends `media`, and lets two seconds pass.
    pub fn run(mut self, media: &[Packet]) -> Self {
        self.send(media);
        self.run_to(self.now() + 2000 * MS);
        self
    }

    /// Does all that is due up to and at `time`.
    pub fn run_to(&mut self, time: u64) {
        while self.step(time + 1) {}
        self.set_time(time);
    }

    /// Does all that is due before `time`.
    fn advance(&mut self, time: u64) {
        while self.step(time) {}
        self.set_time(time);
    }

    fn set_time(&self, time: u64) {
        self.clock.set_time(gst::ClockTime::from_nseconds(time.max(self.now())));
    }

    /// Does the next thing, if it is due before `end`. At one instant, packets go ahead of timers.
    fn step(&mut self, end: u64) -> bool {
        let timer = self.clock.next_entry_time().map(gst::ClockTime::nseconds);
        let (forth, back) = (self.forth.next_arrival(), self.back.next_arrival());
        let next = [forth, back, timer].into_iter().flatten().min().filter(|&time| time < end);
        let Some(time) = next else { return false };
        self.set_time(time);
        self.act(|link| match next {
            _ if next == forth => deliver(&mut link.forth, &link.decoder),
            _ if next == back => deliver(&mut link.back, &link.encoder),
            _ => drop(link.clock.process_next_clock_id()),
        });
        true
    }

    /// Does something to the elements, such as setting a property, and sends on what comes of it.
    pub fn act(&mut self, work: impl FnOnce(&mut Self)) {
        gstrtpfec::with_jobs_inline(|| work(self));
        let now = self.now();
        for packet in self.encoder.take() {
            self.forth.send(now, Packet { flags: gst::BufferFlags::empty(), ..packet });
        }
        for packet in self.decoder.take() {
            match packet.pad == RTCP.0 {
                true => self.back.send(now, packet),
                false => self.out.push((now, packet)),
            }
        }
    }

    /// What has left the decoder, without the times.
    pub fn packets_out(&self) -> Vec<Packet> {
        self.out.iter().map(|(_, packet)| packet.clone()).collect()
    }

    /// How long each packet of `media` took from its own time until it left the decoder, if it did.
    /// Panics on a packet that is wrong or comes twice.
    pub fn delays(&self, media: &[Packet]) -> Vec<Option<u64>> {
        let name = |packet: &Packet| <[u8; 11]>::try_from(&packet.bytes[1..12]).unwrap();
        let places: HashMap<_, _> = media.iter().map(name).zip(0..).collect();
        let mut delays = vec![None; media.len()];
        for (time, packet) in self.out.iter().filter(|(_, packet)| packet.pad == MAIN) {
            let at =
                places.get(&name(packet)).filter(|&&at: &&usize| media[at].bytes == packet.bytes);
            let &at = at.unwrap_or_else(|| panic!("packet {} is wrong", packet.seq()));
            let before = delays[at].replace(time - media[at].time.unwrap());
            assert!(before.is_none(), "packet {} came out twice", packet.seq());
        }
        delays
    }

    /// How many packets of `media` have not left the decoder within `budget` of their own time.
    pub fn missing(&self, media: &[Packet], budget: u64) -> usize {
        self.delays(media).iter().filter(|delay| delay.is_none_or(|delay| delay > budget)).count()
    }

    /// The bytes that the encoder has sent, over those of `media`.
    pub fn cost(&self, media: &[Packet]) -> f64 {
        let bytes: usize = media.iter().map(|packet| packet.bytes.len()).sum();
        self.forth.bytes() as f64 / bytes as f64
    }
}

fn deliver(way: &mut Way, to: &Rig) {
    let packet = way.receive().unwrap();
    to.push(&if packet.pad == RTCP.0 { packet.on(RTCP.1) } else { packet });
}
