//! Compares what left the decoder with the truth.

use std::collections::HashMap;

use super::Quirk;
use super::script::Line;
use super::trip::{Trip, resent};
use crate::support::Packet;
use crate::support::media::{MS, RETRANSMITTED};

/// How far a trace reaches to each side, in numbers, and its events before and after the fault.
const NEAR: u16 = 5;
const CONTEXT: (usize, usize) = (30, 6);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Wrong,
    Doubled,
    Dropped,

    Disordered,
    Miscounted,
}

pub struct Fault {
    pub kind: Kind,
    pub text: String,
    pub trace: Vec<String>,
}

pub struct Tally {
    pub lost: usize,
    pub mended: usize,
}

/// What became of a line.
#[derive(Clone, Copy, Default)]
struct Fate {
    /// Of the packet itself, and of any copy, retransmissions too.
    original: Option<u64>,
    arrival: Option<u64>,
    is_damaged: bool,
    out: Option<u64>,
}

impl Trip<'_> {
    pub fn judge(&self) -> Result<Tally, Fault> {
        let (forms, mut fates) = self.truth();
        // A note may take a packet's place, and a timestamp that leaps behind a gap looks like a restart.
        let has_order = self.mix.ordered
            && !self.mix.has(Quirk::ReusedNumbers)
            && !self.mix.has(Quirk::OddTimestamps);
        let mut latest = HashMap::new();
        for (time, packet) in &self.link.out {
            let Some(&at) = forms.get(&self.mix.pair.identity(packet)) else {
                return match self.cannot_tell(packet, *time, &fates) {
                    true => Ok(Tally { lost: 0, mended: 0 }),
                    false => Err(self.fault(Kind::Wrong, packet, *time, "was never sent")),
                };
            };
            let (line, fate) = (&self.script[at], &mut fates[at]);
            // A damaged packet passes as it is, and the right one may be rebuilt besides.
            if fate.out.is_some() && !fate.is_damaged {
                return Err(self.fault(Kind::Doubled, packet, *time, "came out twice"));
            }
            fate.out.get_or_insert(*time);
            let in_order = line.is_note
                || fate.is_damaged
                || latest.insert((packet.ssrc(), line.run), at) < Some(at);
            if has_order && !in_order {
                return Err(self.fault(Kind::Disordered, packet, *time, "came out too late"));
            }
        }
        for (at, (line, fate)) in self.script.iter().zip(&fates).enumerate() {
            let Some(arrival) = fate.arrival.filter(|_| fate.out.is_none()) else { continue };
            // A jitterbuffer too drops a packet whose number went by some time ago.
            let is_taken = self.twin(at).is_some_and(|twin| {
                fates[twin].out.is_some()
                    && fates[twin].arrival.is_none_or(|first| first + 10 * MS < arrival)
            });
            if !line.is_note
                && !fate.is_damaged
                && !(is_taken && (self.mix.has(Quirk::Reordering) || self.mix.has(Quirk::Rtx)))
            {
                return Err(self.fault(Kind::Dropped, &line.packet, arrival, "never came out"));
            }
        }
        self.check_count(&fates)?;
        let lost = fates.iter().filter(|fate| fate.arrival.is_none());
        Ok(Tally { lost: lost.clone().count(), mended: lost.filter(|f| f.out.is_some()).count() })
    }

    /// Whether a wrong packet is of a kind that docs/limits.md lists as beyond a format with no check.
    fn cannot_tell(&self, packet: &Packet, time: u64, fates: &[Fate]) -> bool {
        let mix = self.mix;
        let has_come = |at: usize| {
            fates.get(at).and_then(|fate| fate.original).is_some_and(|came| came < time)
        };
        let sent = self.script.partition_point(|line| line.packet.time < Some(time));
        let run = self.script[sent.saturating_sub(1)].run;
        let is_own = |&at: &usize| {
            self.script[at].run == run && self.script[at].packet.ssrc() == packet.ssrc()
        };
        let shown = (0..sent)
            .filter(is_own)
            .filter(|&at| has_come(at) && self.twin(at).is_some_and(has_come));
        // Until a few numbers have come twice, nothing shows that a sender reuses them.
        let reuse_is_unknown = mix.has(Quirk::ReusedNumbers) && shown.count() < 6;
        // Raptor schemes 1 to 4 see one flow of datagrams, and take all its streams to be stamped alike.
        let stamps_differ =
            mix.pair.is_opaque() && mix.has(Quirk::Stamping) && mix.has(Quirk::SeveralSsrcs);
        !mix.pair.is_checked() && (reuse_is_unknown || stamps_differ)
    }

    /// The other line of the same run with this one's number.
    fn twin(&self, at: usize) -> Option<usize> {
        let name = |line: &Line| (line.run, line.packet.ssrc(), line.packet.seq());
        let mut near = at.saturating_sub(100)..self.script.len().min(at + 100);
        near.find(|&other| other != at && name(&self.script[other]) == name(&self.script[at]))
    }

    /// The line of each packet that may come out, and what the link did to each line.
    fn truth(&self) -> (HashMap<Vec<u8>, usize>, Vec<Fate>) {
        let (pair, mut fates) = (self.mix.pair, vec![Fate::default(); self.script.len()]);
        let mut forms = HashMap::new();
        for (at, line) in self.script.iter().enumerate() {
            forms.extend(self.forms(line).iter().map(|form| (pair.identity(form), at)));
        }
        for (transit, at) in self.link.forth.log.iter().zip(&self.lines) {
            let (Some(arrival), &Some(at)) = (transit.arrival, at) else { continue };
            let (fate, is_original) = (&mut fates[at], transit.packet.flags != RETRANSMITTED);
            fate.arrival = Some(fate.arrival.unwrap_or(arrival).min(arrival));
            fate.original = fate.original.or(is_original.then_some(arrival));
            fate.is_damaged |=
                pair.is_transparent() && forms.insert(transit.packet.bytes.clone(), at).is_none();
        }
        (forms, fates)
    }

    /// A rebuilt packet cannot have a value that was stamped after the encoder. It has what the encoder
    /// saw, or zeros, or padding in the extension's place.
    fn forms(&self, line: &Line) -> Vec<Packet> {
        let mut forms = vec![line.packet.clone(); 2];
        line.apply_stamp(&mut forms[1]);
        forms.push(resent(&line.packet, 0));
        let may_be_zero = line.stamp.is_some() || self.mix.pair.zeroes();
        if let Some(value) = line.extension.clone().filter(|_| may_be_zero) {
            for place in [value.start - 1..value.end, value] {
                forms.push(line.packet.clone());
                forms.last_mut().unwrap().bytes[place].fill(0);
            }
        }
        forms
    }

    /// `lost` is at least the packets that are missing between others of their run. It is at most all
    /// that the link lost and the numbers that the sender left out, which no receiver can tell apart.
    fn check_count(&self, fates: &[Fate]) -> Result<(), Fault> {
        let mut runs: HashMap<_, Vec<_>> = HashMap::new();
        for (line, fate) in self.script.iter().zip(fates) {
            runs.entry((line.packet.ssrc(), line.run)).or_default().push((line, fate));
        }
        let mut least = 0;
        for run in runs.values() {
            let came = |(line, fate): &(&Line, &Fate)| fate.original.is_some() && !line.is_note;
            let inner = run.iter().position(came).zip(run.iter().rposition(came));
            let inner = inner.map_or(&run[..0], |(first, last)| &run[first..last]);
            let numbers = inner.chunk_by(|a, b| a.0.packet.seq() == b.0.packet.seq());
            least += numbers
                .filter(|all| {
                    all.iter().all(|(line, fate)| {
                        fate.arrival.is_none() && (all.len() > 1 || !line.is_note)
                    })
                })
                .count();
        }
        let unsure = fates.iter().filter(|fate| fate.original.is_none() || fate.is_damaged).count();
        let skipped: usize = self.script.iter().map(|line| usize::from(line.skipped)).sum();
        let (mix, pair) = (self.mix, self.mix.pair);
        // Nothing tells how long a block of Raptor schemes 1 to 4 was whose repair is lost, or
        // that numbers have gone on behind a gap where the timestamp leaps.
        let least = if pair.is_opaque() || mix.has(Quirk::OddTimestamps) { 0 } else { least };
        // With shared numbers, a missing one may have been a repair packet's.
        let log = self.link.forth.log.iter().zip(&self.lines);
        let shared = log.filter(|(transit, line)| {
            pair.renumbers() && line.is_none() && transit.arrival.is_none()
        });
        // Those schemes count the blocks that a new encoder skips.
        let skipped =
            if pair.is_opaque() && mix.has(Quirk::Restarts) { usize::MAX / 2 } else { skipped };
        let (most, said) =
            (unsure + skipped + shared.count(), self.link.decoder.stat("lost") as usize);
        if (least..=most).contains(&said) {
            return Ok(());
        }
        let text = format!("lost={said}, and not {least} to {most}");
        Err(Fault { kind: Kind::Miscounted, text, trace: Vec::new() })
    }

    fn fault(&self, kind: Kind, packet: &Packet, time: u64, what: &str) -> Fault {
        let text = format!("at {} ms, {} {what}", time / MS, name(packet));
        Fault { kind, text, trace: self.trace(packet, time) }
    }

    /// What happened to a packet's stream around its number, up to a little after `time`.
    fn trace(&self, packet: &Packet, time: u64) -> Vec<String> {
        let is_near = |other: &Packet| {
            let distance = other.seq().wrapping_sub(packet.seq()) as i16;
            other.ssrc() == packet.ssrc() && distance.unsigned_abs() <= NEAR
        };
        let mut events = Vec::new();
        let mut follows_near = false;
        for (transit, line) in self.link.forth.log.iter().zip(&self.lines) {
            let what = match line.map(|at| &self.script[at]) {
                Some(line) => {
                    follows_near = is_near(&line.packet);
                    let again = if transit.packet.flags == RETRANSMITTED { ", resent" } else { "" };
                    let late = if line.stamp.is_some() { ", stamped late" } else { "" };
                    format!("{}, run {}{late}{again}", name(&line.packet), line.run)
                }
                None => "repair".into(),
            };
            let sent = transit.packet.time.unwrap();
            let event =
                transit.arrival.map_or((sent + self.link.forth.delay, "lost"), |at| (at, "in"));
            events.extend(follows_near.then_some((event, what)));
        }
        let out = self.link.out.iter().filter(|(_, out)| is_near(out));
        events.extend(out.map(|(time, out)| ((*time, "out"), name(out))));
        events.sort_by_key(|event| event.0.0);
        let at = events.partition_point(|event| event.0.0 <= time);
        let shown = events.iter().take(at + CONTEXT.1).skip(at.saturating_sub(CONTEXT.0));
        shown.map(|((time, verb), what)| format!("{:5} ms {verb:4} {what}", time / MS)).collect()
    }
}

fn name(packet: &Packet) -> String {
    let (ssrc, seq, timestamp) = (packet.ssrc(), packet.seq(), packet.timestamp());
    format!("SSRC {ssrc} number {seq} (pt {}, timestamp {timestamp})", packet.pt())
}
