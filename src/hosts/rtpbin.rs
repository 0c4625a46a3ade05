//! The receiving side of the `rtpbin` inside every host.
//!
//! A decoder goes behind a session's `rtpstorage`. There it follows SRTP and retransmission, sees
//! every SSRC and payload type, and comes before the jitterbuffer, while receiver reports still show
//! the loss before repair. rtpbin's own signals for this are of no use: the hosts answer them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use gst::glib;
use gst::prelude::*;

use super::host::{Host, watch_children};
use super::plan::{Plan, Recipe};
use super::stats::Side;
use super::{lock, splice};
use crate::codec::Packet;
use crate::codec::rtp::FixedHeader;

/// A host's RTP sessions, and what they should have.
#[derive(Default)]
pub struct Sessions {
    plan: Plan,
    all: Vec<Session>,
}

#[derive(Clone)]
struct Session {
    id: u32,
    storage: glib::WeakRef<gst::Element>,
    /// What the decoder was made from, or failed to be.
    recipe: Option<Recipe>,
    decoder: glib::WeakRef<gst::Element>,
}

impl Sessions {
    fn get(&mut self, id: u32) -> Option<&mut Session> {
        self.all.iter_mut().rfind(|session| session.id == id)
    }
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
        let ended: Vec<_> = lock(&host.sessions)
            .all
            .extract_if(.., |session| session.storage == *removed)
            .collect();
        ended
            .iter()
            .filter_map(|session| session.decoder.upgrade())
            .for_each(|decoder| splice::discard(&decoder));
    });
}

/// The sessions that have a pad whose name starts with `prefix`.
fn session_ids(rtpbin: &gst::Element, prefix: &str) -> std::collections::BTreeSet<u32> {
    let names =
        rtpbin.pads().into_iter().map(|pad| pad.name()).filter(|name| name.starts_with(prefix));
    names.filter_map(|name| name.split('_').find_map(|part| part.parse().ok())).collect()
}

/// `rtspsrc` and `sdpdemux` wait for a pad from every session before they say that there are no more,
/// and `playbin` waits for that. A session of repair packets gives none, so this says it for them.
pub fn finish_pads(host: &Arc<Host>, element: &gst::Element) {
    let host = host.clone();
    // After the handlers that link the pad.
    element.connect("pad-added", true, move |values| {
        let element = values[0].get::<gst::Element>().ok()?;
        let (repair, storage) = {
            let sessions = lock(&host.sessions);
            (
                sessions.plan.repair_sessions.clone(),
                sessions.all.last().map(|last| last.storage.clone()),
            )
        };
        let rtpbin = storage.and_then(|storage| storage.upgrade()?.parent().and_downcast());
        let receiving =
            rtpbin.map(|rtpbin| session_ids(&rtpbin, "recv_rtp_sink")).unwrap_or_default();
        let media = receiving.iter().filter(|id| !repair.contains_key(id)).count();
        if media < receiving.len() && element.src_pads().len() == media {
            element.no_more_pads();
        }
        None
    });
}

impl Host {
    /// Each session takes its part of the plan with its next packet.
    pub fn set_plan(self: &Arc<Self>, plan: Plan) {
        let Some(owner) = self.owner() else { return };
        self.warned.store(false, Relaxed);
        if owner.settings().decoder.is_some() {
            self.info("The decoder property overrules the SDP");
        } else if let Some(fault) = plan.faults.first() {
            self.warn(format!("{fault}. The stream plays unprotected"));
        } else if plan.decoders.is_empty() {
            self.info("The SDP has no FEC, so nothing is added");
        }
        let sessions = {
            let mut sessions = lock(&self.sessions);
            sessions.plan = plan;
            sessions.all.clone()
        };
        for session in sessions {
            session.storage.upgrade().inspect(|storage| self.update_soon(session.id, storage));
        }
    }

    fn add_session(self: &Arc<Self>, id: u32, storage: &gst::Element) {
        let session = Session {
            id,
            storage: storage.downgrade(),
            recipe: None,
            decoder: glib::WeakRef::new(),
        };
        lock(&self.sessions).all.push(session);
        self.update_soon(id, storage);
    }

    fn update_soon(self: &Arc<Self>, id: u32, storage: &gst::Element) {
        let (host, Some(pad)) = (self.clone(), storage.static_pad("src")) else { return };
        let placed = OnceLock::new();
        pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let media = lock(&host.sessions).plan.repair_sessions.get(&id).copied();
            match media {
                Some(media) if host.lead_to_decoder(pad, media) => gst::PadProbeReturn::Remove,
                Some(_) => gst::PadProbeReturn::Handled,
                None if *placed.get_or_init(|| host.place_decoder(id, pad)) => {
                    gst::PadProbeReturn::Remove
                }
                None => host.drop_if_unused(id, info.buffer()),
            }
        });
    }

    /// Returns false if the session has packets to drop.
    fn place_decoder(&self, id: u32, pad: &gst::Pad) -> bool {
        let Some(owner) = self.owner() else { return true };
        let by_hand = owner.settings().decoder.map(Recipe::Launch);
        let mut sessions = lock(&self.sessions);
        let is_settled =
            by_hand.is_some() || sessions.plan.unused_pts.get(&id).is_none_or(Vec::is_empty);
        let recipe = by_hand.or_else(|| sessions.plan.decoders.get(&id).cloned());
        let Some(session) = sessions.get(id) else { return true };
        let (old_recipe, old) =
            (std::mem::replace(&mut session.recipe, recipe.clone()), session.decoder.upgrade());
        drop(sessions);
        if recipe.is_none() && is_settled {
            self.info(format!(
                "Session {id} gets no decoder: neither an SDP nor the decoder property names one"
            ));
        }
        if recipe == old_recipe {
            return is_settled;
        }

        let replace = || {
            old.map_or(Ok(()), |old| splice::remove(pad, &old))
                .map_err(|error| error.to_string())?;
            let rtpbin = pad.parent().and_then(|storage| storage.parent()).and_downcast();
            let Some((recipe, rtpbin)) = recipe.zip(rtpbin) else { return Ok(None) };
            let decoder = recipe.make()?;
            owner.announce(Side::Decoder, &decoder, &rtpbin);
            splice::insert(&rtpbin, pad, &decoder).map_err(|error| error.to_string())?;
            Ok::<_, String>(Some(decoder))
        };
        let decoder = replace().unwrap_or_else(|fault| {
            self.warn(format!("the decoder cannot work: {fault}. The stream plays unprotected"));
            None
        });
        lock(&self.sessions).get(id).inspect(|session| session.decoder.set(decoder.as_ref()));
        is_settled
    }

    /// Links a repair session to the decoder of the session `media`. Returns false while that has none.
    fn lead_to_decoder(&self, pad: &gst::Pad, media: u32) -> bool {
        let decoder = lock(&self.sessions).get(media).and_then(|session| session.decoder.upgrade());
        let Some(decoder) = decoder else { return false };
        let peer = pad.peer();
        if peer.as_ref().is_some_and(|peer| peer.has_as_parent(&decoder)) {
            return true;
        }
        let Some(repair_sink) = decoder.request_pad_simple("fec_%u") else { return false };
        peer.inspect(|peer| _ = pad.unlink(peer));
        splice::link(pad, &repair_sink).is_ok()
    }

    /// The verdict of a probe, which ends once a later plan has a use for every payload type.
    fn drop_if_unused(&self, id: u32, packet: Option<&gst::Buffer>) -> gst::PadProbeReturn {
        let header = packet.and_then(|packet| packet.read(FixedHeader::parse));
        match lock(&self.sessions).plan.unused_pts.get(&id).filter(|pts| !pts.is_empty()) {
            None => gst::PadProbeReturn::Remove,
            Some(pts) if header.is_some_and(|header| pts.contains(&header.pt)) => {
                gst::PadProbeReturn::Handled
            }
            Some(_) => gst::PadProbeReturn::Ok,
        }
    }
}
