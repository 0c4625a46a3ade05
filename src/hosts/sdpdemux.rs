//! `sdpdemux`, which reads an SDP from its sink pad, and makes its sessions at EOS.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst::{EventType, PadProbeType};

use super::host::Host;
use super::plan::Plan;
use super::{lock, rtpbin};
use crate::sdp::MAX_SIZE;

pub fn hook(host: &Arc<Host>, sdpdemux: &gst::Element) {
    rtpbin::hook_inner(host, sdpdemux);
    rtpbin::finish_pads(host, sdpdemux);
    let Some(sink) = sdpdemux.static_pad("sink") else { return };
    let (host, text) = (host.clone(), Mutex::new(Vec::new()));
    sink.add_probe(PadProbeType::BUFFER | PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
        if let Some(bytes) = info.buffer().and_then(|buffer| buffer.map_readable().ok()) {
            // One byte past the limit is enough for the reader to refuse it.
            let mut text = lock(&text);
            let room = MAX_SIZE + 1 - text.len();
            text.extend(bytes.iter().take(room));
        }
        match info.event().map(|event| event.type_()) {
            Some(EventType::StreamStart) => lock(&text).clear(),
            Some(EventType::Eos) => {
                let text = std::mem::take(&mut *lock(&text));
                host.set_plan(Plan::from_sdp(&String::from_utf8_lossy(&text)));
            }
            _ => {}
        }
        gst::PadProbeReturn::Ok
    });
}
