//! `rtspsrc`, which shows the server's SDP in a signal before it makes its sessions.
//!
//! Only it can ask the server for a line of repair packets, so it has a stream for that line, which
//! never gets a pad. Three things in it wait for every stream: `no-more-pads`, the error when no pad is
//! linked, and EOS after time-outs. Here they wait for the media alone, as with a server without FEC.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::{PadProbeReturn, PadProbeType};

use super::host::{Host, watch_children};
use super::plan::Plan;
use super::{lock, rtpbin};
use crate::sdp::Elsewhere;

pub fn hook(host: &Arc<Host>, rtspsrc: &gst::Element) {
    rtpbin::hook_inner(host, rtspsrc);
    let (watcher, host) = (host.clone(), host.clone());
    watch_children(rtspsrc, "rtpbin", move |manager| {
        divert_repair(&watcher, manager);
        finish_pads(&watcher, manager);
        share_timeouts(&watcher, manager);
    });
    // After the application's handlers, which may edit the SDP.
    rtspsrc.connect("on-sdp", true, move |values| {
        let text = values[1].get::<&gst_sdp::SDPMessage>().ok()?.as_text().ok()?;
        let session = |section: usize| section as u32 - 1;
        let sdp = host.read_sdp(&text).unwrap_or_default();
        let mut plan = Plan::new(&sdp, host.is_overruled(), |section| Some(session(section)));
        let lines = plan.repair_lines.iter();
        plan.repair_sessions = lines.map(|(&line, &media)| (session(line), media)).collect();
        plan.faults.extend(plan.strays.iter().map(|stray| match &stray.place {
            Elsewhere::Port(port, _) => {
                format!("rtspsrc does not listen for repair on port {port}")
            }
            Elsewhere::Url(url) => format!("rtspsrc does not ask for the repair at {url}"),
        }));
        host.set_plan(plan);
        None
    });
}

/// The session of a pad by which a stream leaves the manager.
fn session_of(pad: &gst::Pad) -> Option<u32> {
    rtpbin::session_of(pad, "recv_rtp_src")
}

fn internal_session(manager: &gst::Element, id: u32) -> Option<glib::Object> {
    manager.emit_by_name("get-internal-session", &[&id])
}

fn divert_repair(host: &Arc<Host>, manager: &gst::Element) {
    let (watcher, host) = (host.clone(), host.clone());
    manager.connect("new-storage", false, move |values| {
        let (manager, id) = (values[0].get::<gst::Element>().ok()?, values[2].get().ok()?);
        let (media, mode) =
            (*watcher.repair_sessions().get(&id)?, manager.property_value("buffer-mode"));
        // In this mode nothing plays until the jitterbuffer of every session has filled.
        let goes_on = glib::EnumValue::from_value(&mode)?.1.nick() == "buffer";
        let pad = values[1].get::<gst::Element>().ok()?.static_pad("src")?;
        watcher.lead_to_decoder(&pad, media, goes_on);
        // The host has set the session up by its first event. On probation, the first repair packet
        // would wait for the second.
        let manager = manager.downgrade();
        pad.add_probe(PadProbeType::EVENT_DOWNSTREAM, move |_, _| {
            let session = manager.upgrade().and_then(|manager| internal_session(&manager, id));
            session.inspect(|session| session.set_property("probation", 0u32));
            PadProbeReturn::Remove
        });
        None
    });
    // Ahead of the host's handler.
    manager.connect_pad_added(move |manager, pad| {
        if session_of(pad).is_some_and(|id| host.repair_sessions().contains_key(&id)) {
            manager.stop_signal_emission_by_name("pad-added");
            pad.add_probe(PadProbeType::BUFFER, |_, _| PadProbeReturn::Handled);
        }
    });
}

/// `playbin` waits for `no-more-pads`.
fn finish_pads(host: &Arc<Host>, manager: &gst::Element) {
    let (host, added) = (host.clone(), Mutex::new(BTreeSet::new()));
    // After the host's handler, and so after the application has linked the host's pad.
    manager.connect("pad-added", true, move |values| {
        let id = session_of(&values[1].get().ok()?)?;
        let set_up = rtpbin::session_ids(&values[0].get().ok()?, "recv_rtp_sink");
        let (repair, mut added) = (host.repair_sessions(), lock(&added));
        let is_finished = added.insert(id)
            && set_up.iter().any(|id| repair.contains_key(id))
            && set_up.iter().all(|id| repair.contains_key(id) || added.contains(id));
        drop(added);
        let rtspsrc = host.element.upgrade().filter(|_| is_finished)?;
        rtspsrc.no_more_pads();
        fail_if_unlinked(&rtspsrc);
        None
    });
}

fn fail_if_unlinked(rtspsrc: &gst::Element) {
    let Some(pad) = rtspsrc.src_pads().pop() else { return };
    pad.add_probe(PadProbeType::BUFFER | PadProbeType::BUFFER_LIST, |pad, _| {
        let is_unlinked = |host: &gst::Element| !host.src_pads().iter().any(gst::Pad::is_linked);
        let host = (!pad.is_linked()).then(|| pad.parent_element()).flatten();
        let Some(host) = host.filter(is_unlinked) else { return PadProbeReturn::Ok };
        gst::element_error!(
            host,
            gst::StreamError::Failed,
            ("Internal data stream error."),
            ["streaming stopped, reason not-linked (-1)"]
        );
        PadProbeReturn::Remove
    });
}

/// From GStreamer 1.22 on, the host ends once the source of every stream has timed out. It takes the
/// source of a stream with no pad to be SSRC 0, so that one times out whenever any of the media's does.
fn share_timeouts(host: &Arc<Host>, manager: &gst::Element) {
    if gst::version() < (1, 22, 0, 0) {
        return;
    }
    for signal in ["on-timeout", "on-bye-timeout"] {
        let host = host.clone();
        manager.connect(signal, false, move |values| {
            let (manager, id) = (values[0].get::<gst::Element>().ok()?, values[1].get().ok()?);
            let repair = Some(host.repair_sessions()).filter(|repair| !repair.contains_key(&id))?;
            let source = glib::Object::with_type(glib::Type::from_name("RTPSource")?);
            for session in repair.keys().filter_map(|&id| internal_session(&manager, id)) {
                // Unlike `on-timeout`, this puts no message on the bus.
                session.emit_by_name::<()>("on-bye-timeout", &[&source]);
            }
            None
        });
    }
}
