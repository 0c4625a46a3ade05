//! A rig under a test clock.

use gst::prelude::*;
use gst_check::TestClock;

use super::{Packet, Rig};

pub fn with_clock(rig: Rig) -> (Rig, TestClock) {
    let clock = TestClock::new();
    rig.element.set_clock(Some(&clock)).unwrap();
    rig.element.set_base_time(gst::ClockTime::ZERO);
    (rig, clock)
}

/// Pushes each packet when the clock shows its time.
pub fn play((rig, clock): &(Rig, TestClock), packets: &[Packet]) -> Vec<Packet> {
    for packet in packets {
        clock.set_time(gst::ClockTime::from_nseconds(packet.time.unwrap()));
        rig.push(packet);
    }
    rig.take()
}

/// Lets the clock run to `time`. The element always has a next wake-up while it knows a stream, and
/// sets it once it is done with the last.
pub fn run_to((_, clock): &(Rig, TestClock), time: u64) {
    while clock.wait_for_next_pending_id().time().nseconds() <= time {
        clock.crank();
    }
}
