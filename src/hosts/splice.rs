//! Puts an element into a running stream, and takes it out again. Links change only in the thread
//! that pushes on the pad, between two buffers, so nothing has to be blocked.

use gst::glib;
use gst::prelude::*;

/// Runs `change` in the streaming thread, before the next buffer passes `pad`.
pub fn before_next_buffer(pad: &gst::Pad, change: impl Fn(&gst::Pad) + Send + Sync + 'static) {
    pad.add_probe(gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST, move |pad, _| {
        change(pad);
        gst::PadProbeReturn::Remove
    });
}

fn static_pad(element: &gst::Element, name: &str) -> Result<gst::Pad, glib::BoolError> {
    element.static_pad(name).ok_or_else(|| glib::bool_error!("it has no pad named {name}"))
}

/// Adds `element` to `parent`, and starts it. If it refuses, its error is returned and not posted, so
/// that the pipeline goes on.
pub fn start(parent: &gst::Bin, element: &gst::Element) -> Result<(), glib::BoolError> {
    parent.add(element)?;
    let (errors, usual) = (gst::Bus::new(), element.bus());
    let onward = usual.clone();
    errors.set_sync_handler(move |_, message| {
        if message.type_() == gst::MessageType::Error {
            return gst::BusSyncReply::Pass;
        }
        onward.iter().for_each(|bus| _ = bus.post(message.clone()));
        gst::BusSyncReply::Drop
    });
    element.set_bus(Some(&errors));
    let started = element.sync_state_with_parent();
    element.set_bus(usual.as_ref());
    let started = match errors.pop().as_deref().map(gst::MessageRef::view) {
        Some(gst::MessageView::Error(error)) => Err(glib::bool_error!("{}", error.error())),
        _ => started,
    };
    started.inspect_err(|_| discard(element))
}

/// Adds `element` to `parent`, between the source pad `pad` and its peer.
pub fn insert(
    parent: &gst::Bin,
    pad: &gst::Pad,
    element: &gst::Element,
) -> Result<(), glib::BoolError> {
    let (sink, src) = (static_pad(element, "sink")?, static_pad(element, "src")?);
    let peer = pad.peer().ok_or_else(|| glib::bool_error!("the stream goes nowhere"))?;
    start(parent, element)?;
    pad.unlink(&peer)?;
    link(&src, &peer).and_then(|()| link(pad, &sink))
}

/// Undoes [`insert`].
pub fn remove(pad: &gst::Pad, element: &gst::Element) -> Result<(), glib::BoolError> {
    let peer = static_pad(element, "src")?.peer();
    discard(element);
    peer.map_or(Ok(()), |peer| link(pad, &peer))
}

/// Stops an element, and takes it from its bin.
pub fn discard(element: &gst::Element) {
    element.set_locked_state(true);
    let _ = element.set_state(gst::State::Null);
    if let Some(parent) = element.parent().and_downcast::<gst::Bin>() {
        let _ = parent.remove(element);
    }
}

/// With no checks: the caps are known to pass, and a query from here could meet the host's locks.
pub fn link(src: &gst::Pad, sink: &gst::Pad) -> Result<(), glib::BoolError> {
    let linked = src.link_full(sink, gst::PadLinkCheck::NO_RECONFIGURE);
    linked.map(drop).map_err(|error| glib::bool_error!("{error}"))
}
