//! `webrtcbin`, which knows nothing of FlexFEC. We add it to the descriptions that it creates, and
//! follow those that are set.
//!
//! An encoder goes right behind each video sink pad. `request-aux-sender` would be too late: behind
//! retransmission and the funnel, an encoder protects audio and retransmitted packets too.

mod negotiation;

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst_sdp::SDPMessage;
use gst_webrtc::{WebRTCSDPType, WebRTCSessionDescription};

use self::negotiation::{Agreed, Agreement};
use super::host::{Host, watch_children};
use super::stats::Side;
use super::{lock, rtpbin, splice};

/// The decoder waits for repair as long as the jitterbuffer does, but no less than senders reach back.
const LEAST_WINDOW_MS: u32 = 200;

struct Call {
    host: Arc<Host>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The latest that were set.
    local: Option<SDPMessage>,
    remote: Option<SDPMessage>,
    agreement: Agreement,
    encoders: Vec<Encoder>,
}

struct Encoder {
    /// The host's sink pad that feeds it.
    pad: glib::WeakRef<gst::Pad>,
    element: glib::WeakRef<gst::Element>,
    agreed: Agreed,
}

pub fn hook(host: &Arc<Host>, webrtcbin: &gst::Element) {
    rtpbin::hook_inner(host, webrtcbin);
    let call = Arc::new(Call { host: host.clone(), state: Mutex::default() });
    for kind in ["offer", "answer"] {
        let call = call.clone();
        webrtcbin.connect(&format!("create-{kind}"), false, move |values| {
            call.create(&values[0].get().ok()?, kind, &values[1], values[2].get().ok()?);
            None
        });
    }
    for (signal, is_local) in [("set-local-description", true), ("set-remote-description", false)] {
        let call = call.clone();
        webrtcbin.connect(signal, false, move |values| {
            call.set_description(&values[0].get().ok()?, &values[1].get().ok()?, is_local);
            None
        });
    }
    let (added, removed) = (call.clone(), call.clone());
    webrtcbin.connect_pad_added(move |_, pad| added.update_soon(pad));
    webrtcbin.connect_pad_removed(move |_, pad| {
        removed.take_encoder(pad).inspect(splice::discard);
    });
    watch_children(webrtcbin, "rtpbin", move |rtpbin| {
        let call = call.clone();
        watch_children(rtpbin, "rtpsession", move |session| call.listen_to_reports(session));
    });
}

impl Call {
    /// Takes the place of the application's `create-offer` or `create-answer`: asks again with a promise
    /// of our own, and passes on the reply with the repair flows added.
    fn create(
        self: &Arc<Self>,
        webrtcbin: &gst::Element,
        kind: &'static str,
        options: &glib::Value,
        promise: gst::Promise,
    ) {
        thread_local!(static ASKING_AGAIN: Cell<bool> = const { Cell::new(false) });
        if ASKING_AGAIN.take() || self.host.owner().is_none() {
            return;
        }
        let call = self.clone();
        let ours = gst::Promise::with_change_func(move |reply| match reply {
            Ok(reply) => promise.reply(reply.map(|reply| call.extend(reply.to_owned(), kind))),
            Err(gst::PromiseError::Interrupted) => promise.interrupt(),
            Err(_) => promise.expire(),
        });
        let signal = format!("create-{kind}");
        webrtcbin.stop_signal_emission_by_name(&signal);
        ASKING_AGAIN.set(true);
        webrtcbin.emit_by_name_with_values(&signal, &[options.clone(), ours.to_value()]);
        ASKING_AGAIN.set(false);
    }

    fn extend(&self, mut reply: gst::Structure, kind: &str) -> gst::Structure {
        let Ok(description) = reply.get::<WebRTCSessionDescription>(kind) else { return reply };
        let (mut sdp, state) = (description.sdp().to_owned(), lock(&self.state));
        match (description.type_(), &state.remote) {
            (WebRTCSDPType::Offer, _) => negotiation::extend_offer(&mut sdp, &state.agreement),
            (_, Some(offer)) => negotiation::extend_answer(&mut sdp, offer, &state.agreement),
            (_, None) => {}
        }
        reply.set(kind, WebRTCSessionDescription::new(description.type_(), sdp));
        reply
    }

    fn set_description(
        self: &Arc<Self>,
        webrtcbin: &gst::Element,
        description: &WebRTCSessionDescription,
        is_local: bool,
    ) {
        let window = webrtcbin.property::<u32>("latency").max(LEAST_WINDOW_MS);
        let mut state = lock(&self.state);
        *(if is_local { &mut state.local } else { &mut state.remote }) =
            Some(description.sdp().to_owned());
        let is_answer =
            matches!(description.type_(), WebRTCSDPType::Answer | WebRTCSDPType::Pranswer);
        let (true, Some(local), Some(remote)) = (is_answer, &state.local, &state.remote) else {
            return;
        };
        let agreement = negotiation::agree(local, remote);
        let plan =
            negotiation::plan(description.sdp(), local, &agreement, &state.agreement, window);
        state.agreement = agreement;
        drop(state);
        self.host.set_plan(plan);
        webrtcbin.sink_pads().iter().for_each(|pad| self.update_soon(pad));
    }

    fn update_soon(self: &Arc<Self>, pad: &gst::Pad) {
        let call = self.clone();
        if pad.direction() == gst::PadDirection::Sink {
            splice::before_next_buffer(pad, move |pad| {
                if let Err(error) = call.place_encoder(pad) {
                    call.host.warn(format!(
                        "the encoder cannot work: {error}. The video goes unprotected"
                    ));
                }
            });
        }
    }

    /// Gives the sink pad `pad` the encoder that its `m=` line has agreed on, or none.
    fn place_encoder(&self, pad: &gst::Pad) -> Result<(), glib::BoolError> {
        let transceiver = pad.property::<Option<glib::Object>>("transceiver");
        let line = transceiver.map(|transceiver| transceiver.property::<u32>("mlineindex"));
        let inside = pad.downcast_ref::<gst::ProxyPad>().and_then(|pad| pad.internal());
        let state = lock(&self.state);
        let wanted = line.and_then(|line| state.agreement.get(&line).copied());
        let present =
            state.encoders.iter().find(|encoder| encoder.pad == *pad).map(|encoder| encoder.agreed);
        drop(state);
        let (true, Some(inside)) = (wanted != present, inside) else { return Ok(()) };
        if let Some(old) = self.take_encoder(pad) {
            splice::remove(inside.upcast_ref(), &old)?;
        }

        let (Some(agreed), Some(owner), Some(webrtcbin)) =
            (wanted, self.host.owner(), pad.parent().and_downcast())
        else {
            return Ok(());
        };
        let settings = owner.settings();
        let encoder = gst::ElementFactory::make("flexfecenc")
            .property_from_str("format", "draft-03")
            .property("pt", u32::from(agreed.pt))
            .property_if_some("ssrc", agreed.ssrc)
            .property("percentage", settings.percentage)
            .property("adaptive", settings.adaptive)
            .build()?;
        owner.announce(Side::Encoder, &encoder, &webrtcbin);
        splice::insert(&webrtcbin, inside.upcast_ref(), &encoder)?;
        lock(&self.state).encoders.push(Encoder {
            pad: pad.downgrade(),
            element: encoder.downgrade(),
            agreed,
        });
        Ok(())
    }

    fn take_encoder(&self, pad: &gst::Pad) -> Option<gst::Element> {
        lock(&self.state)
            .encoders
            .extract_if(.., |encoder| encoder.pad == *pad)
            .next()?
            .element
            .upgrade()
    }

    /// Hands the RTCP of an `rtpsession` to every encoder. Each picks out the reports on its stream.
    fn listen_to_reports(self: &Arc<Self>, session: &gst::Element) {
        let call = self.clone();
        session.property::<glib::Object>("internal-session").connect(
            "on-receiving-rtcp",
            false,
            move |values| {
                let packet = values[1].get::<gst::Buffer>().ok()?;
                let encoders: Vec<_> = lock(&call.state)
                    .encoders
                    .iter()
                    .filter_map(|encoder| encoder.element.upgrade())
                    .collect();
                for pad in encoders.iter().filter_map(rtcp_sink) {
                    let _ = pad.chain(packet.clone());
                }
                None
            },
        );
    }
}

/// An encoder's pad for RTCP, ready for buffers.
fn rtcp_sink(encoder: &gst::Element) -> Option<gst::Pad> {
    let pad =
        encoder.static_pad("rtcp_sink").or_else(|| encoder.request_pad_simple("rtcp_sink"))?;
    if pad.sticky_event::<gst::event::Segment>(0).is_none() {
        pad.send_event(gst::event::StreamStart::new("rtcp"));
        pad.send_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
    }
    Some(pad)
}
