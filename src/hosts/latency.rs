//! Warns when a host gives a packet up before its repair has come.
//!
//! A `latency` below the repair window is no fault by itself: the link may be clean, or the repair
//! quicker than its window. So this goes by what the jitterbuffers have dropped as late.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use gst::prelude::*;

use super::host::Host;

/// The packets from one look to the next.
const INTERVAL: u32 = 50;

/// `decoder` is linked to the SSRC demuxer of its session.
pub fn watch(host: &Arc<Host>, decoder: &gst::Element) {
    let (host, packets) = (host.clone(), AtomicU32::new(0));
    let Some(pad) = decoder.static_pad("src") else { return };
    pad.add_probe(gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST, move |pad, _| {
        let is_due = packets.fetch_add(1, Relaxed).is_multiple_of(INTERVAL);
        let Some((latency, window)) = is_due.then(|| shortfall(pad)).flatten() else {
            return gst::PadProbeReturn::Ok;
        };
        host.warn(format!(
            "rebuilt packets come too late: the host waits {latency} ms for a packet, and its repair \
             may take {window} ms. Set latency={window} or more"
        ));
        gst::PadProbeReturn::Remove
    });
}

/// The latency and the repair window, if the one is shorter and packets have been lost by that.
fn shortfall(src: &gst::Pad) -> Option<(u32, u32)> {
    let number = |element: &gst::Element, name: &str| {
        element.has_property_with_type(name, u32::static_type()).then(|| element.property(name))
    };
    let has_counted = |element: &gst::Element, name: &str| {
        element.has_property_with_type("stats", gst::Structure::static_type())
            && element.property::<gst::Structure>("stats").get::<u64>(name).is_ok_and(|n| n > 0)
    };
    let (decoder, demuxer) = (src.parent_element()?, src.peer()?.parent_element()?);
    let window = number(&decoder, "repair-window")?;
    demuxer.src_pads().iter().find_map(|pad| {
        let jitterbuffer = pad.peer()?.parent_element()?;
        let latency = number(&jitterbuffer, "latency").filter(|&latency| latency < window)?;
        (has_counted(&jitterbuffer, "num-late") && has_counted(&decoder, "recovered"))
            .then_some((latency, window))
    })
}
