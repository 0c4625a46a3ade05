//! `rtspsrc`, which shows the server's SDP in a signal before it makes its sessions.

use std::sync::Arc;

use gst::prelude::*;

use super::host::Host;
use super::plan::Plan;
use super::rtpbin;

pub fn hook(host: &Arc<Host>, rtspsrc: &gst::Element) {
    rtpbin::hook_inner(host, rtspsrc);
    rtpbin::finish_pads(host, rtspsrc);
    let host = host.clone();
    // After the application's handlers, which may edit the SDP.
    rtspsrc.connect("on-sdp", true, move |values| {
        let text = values[1].get::<&gst_sdp::SDPMessage>().ok()?.as_text().ok()?;
        host.set_plan(Plan::from_sdp(&text));
        None
    });
}
