//! Calls from a clock at a set time.
//!
//! The system clock keeps its entries in a sorted list, so an entry for each of hundreds of
//! elements costs more than all their other work. Here they share one entry on each clock.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use gst::prelude::*;

/// An alarm may ring so much late, together with later ones. A wake-up costs as much as ten packets.
const SHARED_WAIT: gst::ClockTime = gst::ClockTime::from_mseconds(2);

/// An alarm's time, and a number that no other has.
pub type Ticket = (gst::ClockTime, u64);

/// The alarms on one clock. It exists only while there are any.
struct Agenda {
    clock: gst::Clock,
    alarms: BTreeMap<Ticket, Box<dyn FnOnce(Ticket) + Send>>,
    /// For no later than [`SHARED_WAIT`] after the first alarm's time.
    entry: Option<gst::SingleShotClockId>,
}

static AGENDAS: Mutex<Vec<Agenda>> = Mutex::new(Vec::new());

fn agendas() -> MutexGuard<'static, Vec<Agenda>> {
    crate::codec::sync::lock(&AGENDAS)
}

/// Dropping it calls it off, unless it is ringing already.
pub struct Alarm {
    clock: gst::Clock,
    pub ticket: Ticket,
}

impl Alarm {
    /// `ring` runs on the clock's thread, so it must not block. `None` if the clock cannot call.
    pub fn set(
        clock: gst::Clock,
        time: gst::ClockTime,
        ring: impl FnOnce(Ticket) + Send + 'static,
    ) -> Option<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let alarm = Self { clock, ticket: (time, SERIAL.fetch_add(1, Relaxed)) };
        let mut agendas = agendas();
        let at = agendas.iter().position(|agenda| agenda.clock == alarm.clock);
        let at = at.unwrap_or_else(|| {
            agendas.push(Agenda {
                clock: alarm.clock.clone(),
                alarms: BTreeMap::new(),
                entry: None,
            });
            agendas.len() - 1
        });
        agendas[at].alarms.insert(alarm.ticket, Box::new(ring));
        let waits = agendas[at].wait();
        drop(agendas);
        waits.then_some(alarm)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let mut agendas = agendas();
        let Some(at) = agendas.iter().position(|agenda| agenda.clock == self.clock) else { return };
        agendas[at].alarms.remove(&self.ticket);
        if agendas[at].alarms.is_empty() {
            agendas.swap_remove(at).entry.inspect(|entry| entry.unschedule());
        }
    }
}

impl Agenda {
    /// Has the clock call for the first alarm, and for those soon after. Returns false if it cannot.
    fn wait(&mut self) -> bool {
        let Some(&(first, _)) = self.alarms.keys().next() else { return true };
        let latest = first.saturating_add(SHARED_WAIT);
        self.entry.take_if(|entry| entry.time() > latest).inspect(|entry| entry.unschedule());
        if self.entry.is_none() {
            let time = self
                .alarms
                .range(..=(latest, u64::MAX))
                .next_back()
                .map_or(first, |(last, _)| last.0);
            let entry = self.clock.new_single_shot_id(time);
            let waiting = entry.wait_async(|clock, _, entry| ring_due(clock, entry));
            self.entry = waiting.is_ok().then_some(entry);
        }
        self.entry.is_some()
    }
}

fn ring_due(clock: &gst::Clock, entry: &gst::ClockId) {
    let (now, mut agendas) = (clock.time().max(entry.time()), agendas());
    let Some(agenda) = agendas.iter_mut().find(|agenda| agenda.clock == *clock) else { return };
    agenda.entry.take_if(|ours| **ours == *entry);
    let later = agenda.alarms.split_off(&(now, u64::MAX));
    let due = std::mem::replace(&mut agenda.alarms, later);
    agenda.wait();
    drop(agendas);
    due.into_iter().for_each(|(ticket, ring)| ring(ticket));
}

#[test]
fn alarms_share_one_entry_and_ring_in_order_unless_dropped() {
    gst::init().unwrap();
    let (clock, (rang, heard)) = (gst_check::TestClock::new(), std::sync::mpsc::channel());
    let set = |seconds| {
        let (rang, time) = (rang.clone(), gst::ClockTime::from_seconds(seconds));
        Alarm::set(clock.clone().upcast(), time, move |_| rang.send(seconds).unwrap()).unwrap()
    };
    let [three, one, two, also_three, four] = [3, 1, 2, 3, 4].map(set);
    drop(two);
    let mut calls = Vec::new();
    while clock.time() < three.ticket.0 {
        clock.crank();
        calls.push(heard.try_iter().collect::<Vec<_>>());
    }
    calls.retain(|call| !call.is_empty());
    assert_eq!((calls, clock.peek_id_count()), (vec![vec![1], vec![3, 3]], 1));
    drop((one, three, also_three, four));
    assert!(agendas().iter().all(|agenda| agenda.clock != clock));
}
