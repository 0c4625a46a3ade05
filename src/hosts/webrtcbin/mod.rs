//! `webrtcbin`. We add FEC to the descriptions that it creates ([`negotiation`]), read what those in
//! force come to ([`agreement`]), and put our elements in ([`sending`] and [`receiving`]).
//!
//! `webrtcbin` switches its own RED and ULPFEC elements on wherever an answer has those formats, and
//! sets them anew at times of its own. They lose header extensions and mend less, so the packets of our
//! tracks are led around them.

mod agreement;
mod line;
mod negotiation;
mod numbers;
mod receiving;
mod sending;

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst_webrtc::{WebRTCSDPType, WebRTCSessionDescription, WebRTCSignalingState};

use self::agreement::Track;
use self::negotiation::Negotiation;
use super::host::{Host, watch_children};
use super::{lock, rtpbin};

/// One `webrtcbin`'s call.
struct Call {
    host: Arc<Host>,
    /// What is in force.
    tracks: Mutex<Arc<[Track]>>,
    outlets: Mutex<Vec<sending::Outlet>>,
    sessions: Mutex<receiving::Sessions>,
}

pub fn hook(host: &Arc<Host>, webrtcbin: &gst::Element) {
    rtpbin::hook_inner(host, webrtcbin);
    let call = Arc::new(Call {
        host: host.clone(),
        tracks: Mutex::default(),
        outlets: Mutex::default(),
        sessions: Mutex::default(),
    });
    for kind in ["offer", "answer"] {
        let host = host.clone();
        webrtcbin.connect(&format!("create-{kind}"), false, move |values| {
            create(&host, &values[0].get().ok()?, kind, &values[1], values[2].get().ok()?);
            None
        });
    }
    // Not the signals that set a description: webrtcbin may refuse it, and a rollback has no SDP.
    let follower = call.clone();
    webrtcbin.connect_notify(Some("signaling-state"), move |webrtcbin, state| {
        if webrtcbin.property::<WebRTCSignalingState>(state.name()) == WebRTCSignalingState::Stable
        {
            follower.follow(webrtcbin);
        }
    });
    call.watch_sink_pads(webrtcbin);
    watch_children(webrtcbin, "rtpbin", move |rtpbin| {
        call.watch_sessions(rtpbin);
        let call = call.clone();
        watch_children(rtpbin, "rtpsession", move |session| call.listen_to_reports(session));
    });
}

/// Takes the place of the application's `create-offer` or `create-answer`: asks again with a promise of
/// our own, and passes on the reply with FEC added.
fn create(
    host: &Arc<Host>,
    webrtcbin: &gst::Element,
    kind: &'static str,
    options: &glib::Value,
    promise: gst::Promise,
) {
    thread_local!(static ASKING_AGAIN: Cell<bool> = const { Cell::new(false) });
    if ASKING_AGAIN.take() || host.owner().is_none() {
        return;
    }
    let host = host.clone();
    let ours = gst::Promise::with_change_func(move |reply| match reply {
        Ok(reply) => promise.reply(reply.map(|reply| {
            let mut reply = reply.to_owned();
            let extended = reply.get(kind).ok().and_then(|created| extend(&host, &created));
            reply.set_if_some(kind, extended);
            reply
        })),
        Err(gst::PromiseError::Interrupted) => promise.interrupt(),
        Err(_) => promise.expire(),
    });
    let signal = format!("create-{kind}");
    webrtcbin.stop_signal_emission_by_name(&signal);
    ASKING_AGAIN.set(true);
    webrtcbin.emit_by_name_with_values(&signal, &[options.clone(), ours.to_value()]);
    ASKING_AGAIN.set(false);
}

fn extend(host: &Host, created: &WebRTCSessionDescription) -> Option<WebRTCSessionDescription> {
    let (webrtcbin, settings) = (host.element.upgrade()?, host.owner()?.settings());
    let offer = match created.type_() {
        WebRTCSDPType::Offer => None,
        _ => Some(description(&webrtcbin, "pending-remote")?),
    };
    let [local, remote] = in_force(&webrtcbin);
    let negotiation = Negotiation {
        settings: &settings,
        offer: offer.as_ref().map(WebRTCSessionDescription::sdp),
        local: local.as_ref().map(WebRTCSessionDescription::sdp),
        remote: remote.as_ref().map(WebRTCSessionDescription::sdp),
        coming: sending::coming_video(&webrtcbin),
    };
    let mut sdp = created.sdp().to_owned();
    negotiation.extend(&mut sdp);
    Some(WebRTCSessionDescription::new(created.type_(), sdp))
}

fn description(webrtcbin: &gst::Element, which: &str) -> Option<WebRTCSessionDescription> {
    webrtcbin.property(&format!("{which}-description"))
}

/// The local and the remote description of the last negotiation that was completed.
fn in_force(webrtcbin: &gst::Element) -> [Option<WebRTCSessionDescription>; 2] {
    ["current-local", "current-remote"].map(|which| description(webrtcbin, which))
}

fn has_fec_type(transceiver: &glib::Object) -> bool {
    let fec_type = transceiver.property_value("fec-type");
    glib::EnumValue::from_value(&fec_type).is_some_and(|(_, value)| value.nick() != "none")
}

fn line_of(transceiver: &glib::Object) -> u32 {
    transceiver.property("mlineindex")
}

impl Call {
    fn tracks(&self) -> Arc<[Track]> {
        lock(&self.tracks).clone()
    }

    /// Takes up the descriptions that are now in force, and tells the application what has changed.
    fn follow(self: &Arc<Self>, webrtcbin: &gst::Element) {
        let ([Some(local), Some(remote)], Some(owner)) = (in_force(webrtcbin), self.host.owner())
        else {
            return;
        };
        let answer = if local.type_() == WebRTCSDPType::Offer { &remote } else { &local };
        let transceiver = |at: i32| webrtcbin.emit_by_name("get-transceiver", &[&at]);
        let tracks: Arc<[Track]> =
            agreement::agree(local.sdp(), remote.sdp(), answer.sdp(), |line| {
                let found = (0..).map_while(transceiver).find(|found| line_of(found) == line);
                found.as_ref().is_some_and(has_fec_type)
            })
            .into();
        let before = std::mem::replace(&mut *lock(&self.tracks), tracks.clone());
        self.update_decoders_soon();
        webrtcbin.sink_pads().iter().for_each(|pad| self.update_encoder_soon(pad));

        // An attached bin is in no pipeline.
        let poster = if webrtcbin.has_as_ancestor(&owner) { owner.upcast_ref() } else { webrtcbin };
        for summary in tracks.iter().map(Track::summary) {
            if before.iter().all(|old| old.summary() != summary) {
                self.host.info(&summary);
                let _ = poster
                    .post_message(gst::message::Element::builder(summary).src(poster).build());
            }
        }
    }
}
