//! The receiving side of the `rtpbin` inside every host.
//!
//! A decoder goes behind a session's `rtpstorage`. There it follows SRTP and retransmission, sees
//! every SSRC and payload type, and comes before the jitterbuffer, while receiver reports still show
//! the loss before repair. rtpbin's own signals for this are of no use: the hosts answer them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use gst::glib;
use gst::prelude::*;
use gst::{PadProbeReturn, PadProbeType};

use super::host::{Host, watch_children};
use super::plan::{Plan, Recipe};
use super::stats::Side;
use super::{latency, lock, splice};
use crate::codec::Packet;
use crate::codec::rtp::FixedHeader;
use crate::sdp::{self, Description};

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

/// The session of one of rtpbin's pads, if its name starts with `prefix`.
pub fn session_of(pad: &gst::Pad, prefix: &str) -> Option<u32> {
    pad.name().strip_prefix(prefix)?.split('_').find_map(|part| part.parse().ok())
}

/// The sessions that have such a pad.
pub fn session_ids(rtpbin: &gst::Element, prefix: &str) -> BTreeSet<u32> {
    rtpbin.pads().iter().filter_map(|pad| session_of(pad, prefix)).collect()
}

impl Host {
    /// `None` if the host is in no bin, or the text is too large.
    pub fn read_sdp(&self, text: &str) -> Option<Description> {
        self.owner()?;
        self.warned.store(false, Relaxed);
        let refuse = |fault: &_| self.warn(format!("{fault}. The stream plays unprotected"));
        sdp::read(text).inspect_err(refuse).ok()
    }

    /// Whether the `decoder` property names the decoder.
    pub fn is_overruled(&self) -> bool {
        self.owner().is_some_and(|owner| owner.settings().decoder.is_some())
    }

    pub fn repair_sessions(&self) -> BTreeMap<u32, Option<u32>> {
        lock(&self.sessions).plan.repair_sessions.clone()
    }

    /// Each session takes its part of the plan with its next packet.
    pub fn set_plan(self: &Arc<Self>, plan: Plan) {
        if self.is_overruled() {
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
        if self.repair_sessions().contains_key(&id) {
            return;
        }
        let placed = OnceLock::new();
        pad.add_probe(PadProbeType::BUFFER, move |pad, info| {
            placed.get_or_init(|| host.place_decoder(id, pad));
            host.drop_if_unused(id, info.buffer())
        });
    }

    fn place_decoder(self: &Arc<Self>, id: u32, pad: &gst::Pad) {
        let Some(owner) = self.owner() else { return };
        let by_hand = owner.settings().decoder.map(Recipe::Launch);
        let mut sessions = lock(&self.sessions);
        let recipe = by_hand.or_else(|| sessions.plan.decoders.get(&id).cloned());
        let Some(session) = sessions.get(id) else { return };
        let (old_recipe, old) =
            (std::mem::replace(&mut session.recipe, recipe.clone()), session.decoder.upgrade());
        drop(sessions);
        if recipe.is_none() {
            self.info(format!(
                "Session {id} gets no decoder: neither an SDP nor the decoder property names one"
            ));
        }
        if recipe == old_recipe {
            return;
        }

        let replace = || {
            old.map_or(Ok(()), |old| splice::remove(pad, &old))
                .map_err(|error| error.to_string())?;
            let rtpbin = pad.parent().and_then(|storage| storage.parent()).and_downcast();
            let Some((recipe, rtpbin)) = recipe.zip(rtpbin) else { return Ok(None) };
            let decoder = recipe.make()?;
            owner.announce(Side::Decoder, &decoder, &rtpbin);
            splice::insert(&rtpbin, pad, &decoder).map_err(|error| error.to_string())?;
            latency::watch(self, &decoder);
            Ok::<_, String>(Some(decoder))
        };
        let decoder = replace().unwrap_or_else(|fault| {
            self.warn(format!("the decoder cannot work: {fault}. The stream plays unprotected"));
            let plan = &mut lock(&self.sessions).plan;
            plan.unused_pts
                .entry(id)
                .or_default()
                .extend(plan.used_pts.remove(&id).unwrap_or_default());
            None
        });
        lock(&self.sessions).get(id).inspect(|session| session.decoder.set(decoder.as_ref()));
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
                let decoder = media.and_then(|id| lock(&host.sessions).get(id)?.decoder.upgrade());
                let sink = decoder.and_then(|decoder| decoder.request_pad_simple("fec_%u"));
                sink.inspect(|sink| _ = splice::link(&branch, sink));
            }
            let _ = branch.push(packet.clone());
            if go_on { PadProbeReturn::Ok } else { PadProbeReturn::Handled }
        });
    }

    /// The verdict of a probe, which ends once the plan has a use for every payload type.
    fn drop_if_unused(&self, id: u32, packet: Option<&gst::Buffer>) -> PadProbeReturn {
        let header = packet.and_then(|packet| packet.read(FixedHeader::parse));
        match lock(&self.sessions).plan.unused_pts.get(&id).filter(|pts| !pts.is_empty()) {
            None => PadProbeReturn::Remove,
            Some(pts) if header.is_some_and(|header| pts.contains(&header.pt)) => {
                PadProbeReturn::Handled
            }
            Some(_) => PadProbeReturn::Ok,
        }
    }
}
