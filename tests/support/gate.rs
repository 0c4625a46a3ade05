//! A downstream that can be made to block.

use std::sync::{Arc, Condvar, Mutex};

use gst::prelude::*;

/// Blocks what passes a pad while it is shut, as a sink does in PAUSED. A flush opens it.
#[derive(Default)]
pub struct Gate(Mutex<bool>, Condvar);

impl Gate {
    pub fn on(pad: &gst::Pad) -> Arc<Self> {
        let gate = Arc::new(Self::default());
        let own = gate.clone();
        pad.add_probe(
            gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_FLUSH,
            move |_, info| {
                match info.buffer() {
                    Some(_) => drop(own.1.wait_while(own.0.lock().unwrap(), |shut| *shut).unwrap()),
                    None => own.set(false),
                }
                gst::PadProbeReturn::Ok
            },
        );
        gate
    }

    pub fn set(&self, shut: bool) {
        *self.0.lock().unwrap() = shut;
        self.1.notify_all();
    }
}
