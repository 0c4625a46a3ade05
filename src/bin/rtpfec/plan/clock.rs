//! A clock that stands still until it is moved, so that a trial with timers takes only its CPU time.

use std::sync::Mutex;

use gst::glib;
use gst::subclass::prelude::*;

use crate::Nanos;

glib::wrapper! {
    pub struct VirtualClock(ObjectSubclass<Agenda>) @extends gst::Clock, gst::Object;
}

#[derive(Default)]
pub struct Agenda {
    now: Mutex<Nanos>,
    waiting: Mutex<Vec<gst::ClockId>>,
}

impl VirtualClock {
    pub fn at_zero() -> Self {
        glib::Object::new()
    }

    /// When the next timer is due.
    pub fn next(&self) -> Option<Nanos> {
        self.imp().waiting.lock().unwrap().iter().map(|id| id.time().nseconds()).min()
    }

    pub fn set(&self, now: Nanos) {
        *self.imp().now.lock().unwrap() = now;
    }

    /// Fires the timers that are due.
    pub fn ring(&self) {
        let (agenda, now) = (self.imp(), *self.imp().now.lock().unwrap());
        let is_due = |id: &mut gst::ClockId| id.time().nseconds() <= now;
        let due: Vec<_> = agenda.waiting.lock().unwrap().extract_if(.., is_due).collect();
        due.iter().for_each(|id| agenda.wake_id(id));
    }
}

#[glib::object_subclass]
impl ObjectSubclass for Agenda {
    const NAME: &'static str = "GstRtpFecVirtualClock";
    type Type = VirtualClock;
    type ParentType = gst::Clock;
}

impl ObjectImpl for Agenda {}

impl GstObjectImpl for Agenda {}

impl ClockImpl for Agenda {
    fn internal_time(&self) -> gst::ClockTime {
        gst::ClockTime::from_nseconds(*self.now.lock().unwrap())
    }

    fn wait_async(&self, id: &gst::ClockId) -> Result<gst::ClockSuccess, gst::ClockError> {
        self.waiting.lock().unwrap().push(id.clone());
        Ok(gst::ClockSuccess::Ok)
    }

    fn unschedule(&self, id: &gst::ClockId) {
        self.waiting.lock().unwrap().retain(|waiting| waiting != id);
    }
}
