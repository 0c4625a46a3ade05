//! Plays a mix over the two-way link.

use std::collections::VecDeque;
use std::rc::Rc;

use super::script::{self, Line};
use super::{Mix, Quirk};
use crate::support::media::{MID, MS, RETRANSMITTED, STAMPED_CAPS, extend, rtp};
use crate::support::two_way::RTCP;
use crate::support::{Loss, Packet, Rig, Rng, TwoWay, Way};

/// From a packet to its retransmission.
const ROUND_TRIP: u64 = 60 * MS;

pub struct Trip<'a> {
    pub mix: &'a Mix,
    pub script: Rc<[Line]>,
    pub link: TwoWay,
    /// For each packet in the link's log, the line that it carries. `None` for repair.
    pub lines: Vec<Option<usize>>,
}

impl<'a> Trip<'a> {
    pub fn of(mix: &'a Mix) -> Self {
        let script: Rc<[Line]> = script::write(mix).into();
        let decoder = mix.pair.decoder_description(&format!("ordered={}", mix.ordered));
        let (decoder, back) =
            (end(mix, &decoder, RTCP.0), Way::new(!mix.seed, 20 * MS).lossy(0.05));
        let link = TwoWay::new(encoder(mix), decoder, way(mix, script.clone()), back);
        let mut trip = Self { mix, script, link: link.caps(STAMPED_CAPS), lines: Vec::new() };
        trip.play();
        trip
    }

    fn play(&mut self) {
        let script = self.script.clone();
        let (mut rtx, mut asked) = (self.mix.rng(Quirk::Rtx, 0), VecDeque::new());
        for (at, line) in script.iter().enumerate() {
            let time = line.packet.time.unwrap();
            asked.retain(|&(_, old): &(u64, usize)| script[old].run == line.run);
            while let Some((due, old)) = asked.pop_front_if(|asked| asked.0 <= time) {
                self.link.bypass(&resent(&script[old].packet, due));
                self.note(old);
            }
            if line.new_encoder {
                self.link.replace_encoder(encoder(self.mix).caps(STAMPED_CAPS));
            }
            self.link.send(std::slice::from_ref(&line.packet));
            let is_lost = !self.note(at);
            let chance = if is_lost { 0.6 } else { 0.01 };
            if !line.is_note && rtx.as_mut().is_some_and(|rng| rng.chance(chance)) {
                asked.push_back((time + ROUND_TRIP, at));
            }
        }
        self.link.run_to(self.link.now() + 2000 * MS);
        self.lines.resize(self.link.forth.log.len(), None);
    }

    /// Notes that the media packet which has just set out is this line. Returns whether it arrives.
    fn note(&mut self, line: usize) -> bool {
        let log = &self.link.forth.log;
        let at = log.iter().rposition(|transit| !self.mix.pair.is_repair(&transit.packet));
        let at = at.filter(|&at| at >= self.lines.len()).expect("an encoder never delays media");
        self.lines.resize(at, None);
        self.lines.push(Some(line));
        log[at].arrival.is_some()
    }
}

fn encoder(mix: &Mix) -> Rig {
    let answers = mix.has(Quirk::Feedback);
    let more = if answers { "adaptive=true retransmit=true min-percentage=0" } else { "" };
    end(mix, &mix.pair.encoder_description(more), RTCP.1)
}

fn end(mix: &Mix, description: &str, rtcp: &'static str) -> Rig {
    let rtcp = mix.has(Quirk::Feedback).then_some(rtcp);
    Rig::with_pads(description, &[mix.pair.pads, rtcp.as_slice()].concat())
}

/// As libwebrtc sends a packet again, with other header extensions.
pub fn resent(packet: &Packet, time: u64) -> Packet {
    let kind = (packet.pt(), packet.bytes[1] > 127);
    let bytes = rtp(packet.ssrc(), packet.seq(), packet.timestamp(), kind, packet.payload());
    let mut again = Packet { flags: RETRANSMITTED, ..Packet::new(bytes, Some(time)) };
    extend(&mut again, &[MID]);
    again
}

fn way(mix: &Mix, script: Rc<[Line]>) -> Way {
    let mut way = Way::new(mix.seed, 20 * MS);
    if let Some(mut rng) = mix.rng(Quirk::Loss, 0) {
        way.loss = Loss::new(rng.next(), rng.pick(&[0.02, 0.05, 0.1]), rng.pick(&[1.0, 1.0, 3.0]));
    }
    if let Some(mut rng) = mix.rng(Quirk::Bursts, 0) {
        way.bursts = Some((0.05, rng.pick(&[10, 50, 300]) * MS));
    }
    if let Some(mut rng) = mix.rng(Quirk::Reordering, 0) {
        (way.jitter, way.reorder) = (10 * MS, (rng.pick(&[0.01, 0.2]), 30 * MS));
    }
    way.duplicate = mix.rng(Quirk::Duplicates, 0).map_or(0.0, |_| 0.03);
    let (pair, mut damage, mut lines) = (mix.pair, mix.rng(Quirk::Damage, 0), 0..);
    way.tapped(move |packet| {
        if !pair.is_repair(packet) && packet.flags != RETRANSMITTED {
            script[lines.next().unwrap()].apply_stamp(packet);
        }
        damage.iter_mut().for_each(|rng| flip_a_bit(packet, rng));
        true
    })
}

/// Now and then, and behind the fixed header: a packet with another number is just another packet.
fn flip_a_bit(packet: &mut Packet, rng: &mut Rng) {
    if rng.chance(0.01) {
        let at = 12 + rng.below(packet.bytes.len() - 12);
        packet.bytes[at] ^= 1 << rng.below(8);
    }
}
