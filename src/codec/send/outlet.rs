//! The way out for repair packets, which all of a sender's streams share.

use foldhash::HashMap;

use super::code::Profile;
use super::feedback::Allowance;
use super::flow::{Origin, RepairFlows};
use super::history::Keeping;
use super::pacer::{Departure, Pacer};
use super::rate::Rates;
use crate::codec::context::Context;
use crate::codec::output::{RepairPad, Warning};
use crate::codec::rtp::{self, FixedHeader, red};
use crate::codec::time::{Nanos, SECOND};
use crate::codec::timing::Timer;

/// A repair packet whose RTP header, if it has one, is still zero but for the bits that its code sets.
pub struct Unsent {
    pub bytes: Vec<u8>,
    /// It is a row of a grid.
    pub row: bool,
    pub origin: Origin,
}

/// What is to mend the losses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reliance {
    /// The repair that the settings ask for.
    Settings,
    /// Repair sent ahead, as much as a receiver's feedback calls for.
    Ahead,
    Answers,
}

/// The part of a sender that does not belong to one stream.
pub struct Outlet {
    pub profile: Profile,
    /// `None` while the blocks have a fixed shape.
    pub rates: Option<Rates>,
    pub reliance: Reliance,
    pub keeping: Keeping,
    pub allowance: Allowance,
    pub real_time: RealTime,
    pub flows: RepairFlows,
    pub pacer: Pacer,
    pub longest_media: usize,
    /// The redundant blocks that the latest media packet came with.
    pub carried: Vec<red::Redundant<Vec<u8>>>,
    /// The repair packets for each stream that is followed, by its SSRC.
    pub repair_packets: HashMap<u32, u64>,
}

impl Outlet {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            rates: None,
            reliance: Reliance::Settings,
            keeping: Keeping::default(),
            allowance: Allowance::default(),
            real_time: RealTime::default(),
            flows: RepairFlows::default(),
            pacer: Pacer::default(),
            longest_media: 0,
            carried: Vec::new(),
            repair_packets: HashMap::default(),
        }
    }
}

/// Time as the network sees it. It follows the pipeline's clock, and the codec's time while there is
/// none, with no jump from one to the other.
#[derive(Default)]
pub struct RealTime {
    now: Nanos,
    /// The clock and the codec's time as last read.
    read: (Option<Nanos>, Nanos),
}

impl RealTime {
    fn advance<P>(&mut self, cx: &Context<P>) {
        let (clock, time) = std::mem::replace(&mut self.read, (cx.clock, cx.now));
        let step = match (clock, cx.clock) {
            (Some(then), Some(now)) => now.saturating_sub(then),
            (_, None) => cx.now - time,
            (None, Some(_)) => 0,
        };
        // Nothing is remembered for longer, and a clock that leaps cannot make the sum overflow.
        self.now += step.min(3600 * SECOND);
    }
}

/// What a stream's window and code work with.
pub struct EncodeContext<'a, P> {
    pub cx: &'a mut Context<P>,
    pub(in crate::codec) outlet: &'a mut Outlet,
}

impl<'a, P> EncodeContext<'a, P> {
    pub(super) fn new(outlet: &'a mut Outlet, cx: &'a mut Context<P>) -> Self {
        outlet.real_time.advance(cx);
        Self { cx, outlet }
    }

    /// The real time at which a packet that leaves now is sent.
    pub fn sent(&self) -> Nanos {
        self.outlet.real_time.now
    }

    /// Whether a budget shapes the blocks.
    pub fn has_budget(&self) -> bool {
        self.outlet.rates.is_some()
    }

    pub fn is_pacing(&self) -> bool {
        self.outlet.profile.pacing || self.outlet.reliance == Reliance::Ahead
    }

    /// Sets [`Timer::Answer`] to a real time. Timestamps drift from the clock, so this is done anew for
    /// each packet.
    pub fn wake_for_answers(&mut self, time: Option<Nanos>) {
        self.cx.timers.stop(Timer::Answer);
        let now =
            self.cx.clock.map_or(0, |clock| self.cx.timeline.at_clock(clock)).max(self.cx.now);
        if let Some(time) = time {
            self.cx.wake_at(Timer::Answer, now + time.saturating_sub(self.sent()));
        }
    }

    pub fn send_at(&mut self, unsent: Unsent, departure: Departure) {
        match departure {
            Departure::Now => self.send(unsent),
            _ => self.outlet.pacer.delay(unsent, departure),
        }
    }

    pub fn release_due(&mut self) {
        self.release(self.cx.now);
    }

    /// Sends the delayed packets that are due by `time`.
    pub fn release(&mut self, time: Nanos) {
        while let Some(unsent) = self.outlet.pacer.poll(time, self.cx) {
            self.send(unsent);
        }
    }

    /// Sends the packets that waited for the end of this stream's frame.
    pub fn release_after_frame(&mut self, ssrc: u32) {
        let waits = |departure| matches!(departure, Departure::AfterFrame(_));
        self.outlet.pacer.take(ssrc, waits).into_iter().for_each(|unsent| self.send(unsent));
    }

    pub fn release_all_of(&mut self, ssrc: u32) {
        self.release_due();
        self.outlet.pacer.take(ssrc, |_| true).into_iter().for_each(|unsent| self.send(unsent));
    }

    /// Sends a repair packet with a sequence number of the repair flow's own.
    pub fn send(&mut self, Unsent { mut bytes, row, origin }: Unsent) {
        let Outlet { profile, flows, .. } = &mut *self.outlet;
        let pad = profile.flow.pad(row);
        match flows.next_header(profile, row, origin, self.cx) {
            Some(header) => complete_header(&mut bytes, header),
            None if pad == RepairPad::None => {
                return self.cx.warn(Warning::Unprotected(
                    "bare repair packets need a fec_%u pad; link one, or set repair-rtp=true",
                ));
            }
            None => {}
        }
        self.count_for(origin.ssrc);
        self.cx.emit_repair(pad, bytes);
    }

    /// Counts a repair packet as one of this stream's.
    pub fn count_for(&mut self, ssrc: u32) {
        self.outlet.repair_packets.entry(ssrc).and_modify(|count| *count += 1);
    }

    /// Counts the media packets of a repair packet that cannot be sent.
    pub fn leave_out(&mut self, packets: u64, why: &'static str) {
        self.cx.stats.unprotected += packets;
        self.cx.warn(Warning::Unprotected(why));
    }
}

/// Writes a repair packet's RTP header, keeping the bits that its code has set.
pub fn complete_header(packet: &mut [u8], mut header: FixedHeader) {
    header.flags |= packet[0];
    header.marker = packet[1] & rtp::MARKER != 0;
    header.write(packet);
}
