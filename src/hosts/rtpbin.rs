//! The receiving side of the `rtpbin` inside every host.
//!
//! A decoder goes behind a session's `rtpstorage`. There it follows SRTP and retransmission, sees
//! every SSRC and payload type, and comes before the jitterbuffer, while receiver reports still show
//! the loss before repair. rtpbin's own signals for this are of no use: the hosts answer them.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use gst::glib;
use gst::prelude::*;
use gst::{PadProbeReturn, PadProbeType};

use super::host::{Host, watch_children};
use super::plan::Recipe;
use super::stats::Side;
use super::{latency, lock, splice};
use crate::codec::Packet;
use crate::codec::rtp::FixedHeader;

/// One of a host's RTP sessions of media.
pub struct Session {
    id: u32,
    storage: glib::WeakRef<gst::Element>,
    decoder: glib::WeakRef<gst::Element>,
}

/// For a host that has an `rtpbin` as its child, or will make one.
pub fn hook_inner(host: &Arc<Host>, element: &gst::Element) {
    let host = host.clone();
    watch_children(element, "rtpbin", move |rtpbin| hook(&host, rtpbin));
}

/// The `rtpbin` may be the application's own, or that of a host with no SDP such as `rtpsrc`.
pub fn hook(host: &Arc<Host>, rtpbin: &gst::Element) {
    let watcher = host.clone();
    rtpbin.connect("new-storage", false, move |values| {
        watcher.add_session(values[2].get().ok()?, &values[1].get().ok()?);
        None
    });
    for id in session_ids(rtpbin, "") {
        if let Some(storage) = rtpbin.emit_by_name::<Option<gst::Element>>("get-storage", &[&id]) {
            host.add_session(id, &storage);
        }
    }
    let (host, Some(rtpbin)) = (host.clone(), rtpbin.downcast_ref::<gst::Bin>()) else { return };
    rtpbin.connect_element_removed(move |_, removed| {
        let ended =
            lock(&host.sessions).extract_if(.., |session| session.storage == *removed).next();
        ended.and_then(|session| session.decoder.upgrade()).inspect(splice::discard);
    });
}

/// The session of one of rtpbin's pads, if its name starts with `prefix`.
pub fn session_of(pad: &gst::Pad, prefix: &str) -> Option<u32> {
    pad.name().strip_prefix(prefix)?.split('_').find_map(|part| part.parse().ok())
}

/// The sessions that have such a pad.
pub fn session_ids(rtpbin: &gst::Element, prefix: &str) -> BTreeSet<u32> {
    rtpbin.pads().iter().filter_map(|pad| session_of(pad, prefix)).collect()
}

impl Host {
    /// The session gets its decoder with its first packet.
    fn add_session(self: &Arc<Self>, id: u32, storage: &gst::Element) {
        let (host, Some(pad)) = (self.clone(), storage.static_pad("src")) else { return };
        if self.repair_sessions().contains_key(&id) {
            return;
        }
        let session = Session { id, storage: storage.downgrade(), decoder: glib::WeakRef::new() };
        lock(&self.sessions).push(session);
        let unwanted = OnceLock::new();
        pad.add_probe(PadProbeType::BUFFER, move |pad, info| {
            let unwanted = unwanted.get_or_init(|| host.protect(id, pad));
            match info.buffer().and_then(|packet| packet.read(FixedHeader::parse)) {
                _ if unwanted.is_empty() => PadProbeReturn::Remove,
                Some(header) if unwanted.contains(&header.pt) => PadProbeReturn::Handled,
                _ => PadProbeReturn::Ok,
            }
        });
    }

    /// Puts a session's decoder behind `pad`. Returns the payload types of repair that none takes.
    fn protect(self: &Arc<Self>, id: u32, pad: &gst::Pad) -> Vec<u8> {
        let Some(owner) = self.owner() else { return Vec::new() };
        let planned = lock(&self.plan).sessions.get(&id).cloned().unwrap_or_default();
        let recipe = owner.settings().decoder.map(Recipe::Launch).or(planned.decoder);
        let rtpbin = pad.parent().and_then(|storage| storage.parent()).and_downcast();
        let Some((recipe, rtpbin)) = recipe.zip(rtpbin) else {
            self.info(format!("Neither an SDP nor the decoder property is for session {id}"));
            return planned.unused_pts;
        };
        let placed = recipe.make().and_then(|decoder| {
            owner.announce(Side::Decoder, &decoder, &rtpbin);
            splice::insert(&rtpbin, pad, &decoder).map_err(|error| error.to_string())?;
            Ok(decoder)
        });
        match placed {
            Ok(decoder) => {
                latency::watch(self, &decoder);
                self.decoder_of(id, |own| own.set(Some(&decoder)));
                planned.unused_pts
            }
            Err(fault) => {
                self.warn(format!(
                    "the decoder cannot work: {fault}. The stream plays unprotected"
                ));
                [planned.used_pts, planned.unused_pts].concat()
            }
        }
    }

    fn decoder_of<R>(
        &self,
        id: u32,
        visit: impl FnOnce(&glib::WeakRef<gst::Element>) -> R,
    ) -> Option<R> {
        let sessions = lock(&self.sessions);
        sessions.iter().rfind(|session| session.id == id).map(|session| visit(&session.decoder))
    }

    /// Gives the packets that pass `pad` to the decoder of the session `media`, while it has one. They
    /// end there, unless they have to `go_on`.
    pub fn lead_to_decoder(self: &Arc<Self>, pad: &gst::Pad, media: Option<u32>, go_on: bool) {
        let (host, branch) = (self.clone(), gst::Pad::new(gst::PadDirection::Src));
        let _ = branch.set_active(true);
        let data =
            PadProbeType::BUFFER | PadProbeType::EVENT_DOWNSTREAM | PadProbeType::EVENT_FLUSH;
        pad.add_probe(data, move |_, info| {
            let Some(packet) = info.buffer() else {
                let event = info.event().filter(|event| event.is_downstream());
                event.inspect(|&event| _ = branch.push_event(event.clone()));
                return PadProbeReturn::Ok;
            };
            if !branch.is_linked() {
                let decoder = media.and_then(|id| host.decoder_of(id, glib::WeakRef::upgrade)?);
                let sink = decoder.and_then(|decoder| decoder.request_pad_simple("fec_%u"));
                sink.inspect(|sink| _ = splice::link(&branch, sink));
            }
            let _ = branch.push(packet.clone());
            if go_on { PadProbeReturn::Ok } else { PadProbeReturn::Handled }
        });
    }
}
