//! Two ordinary WebRTC calls. All that they do for FEC is to put webrtcbin in an `rtpfecbin`.

use std::sync::mpsc;
use std::time::Duration;

use gst::prelude::*;
use gst_webrtc::{
    WebRTCRTPTransceiver, WebRTCRTPTransceiverDirection, WebRTCSDPType, WebRTCSessionDescription,
};

use crate::common::{Pipeline, Result};

pub const VIDEO_PT: u8 = 96;
const TRANSPORT_CC: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

/// Chromium's repair packets come up to half a second after their media.
const LATENCY_MS: u32 = 600;

const PATIENCE: Duration = Duration::from_secs(20);

pub struct Outgoing(pub Pipeline);

impl Outgoing {
    /// `bin` is `rtpfecbin`, or `bin` for a call with no FEC.
    pub fn new(bin: &str) -> Result<Self> {
        Ok(Self(Pipeline::new(&format!(
            "{bin}.( webrtcbin name=webrtc bundle-policy=max-bundle ) \
             videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=3 \
             ! video/x-raw,width=320,height=240,framerate=25/1 ! valve name=valve \
             ! vp8enc name=frames deadline=1 cpu-used=8 end-usage=cbr target-bitrate=900000 keyframe-max-dist=9999 \
             ! rtpvp8pay pt={VIDEO_PT} picture-id-mode=15-bit mtu=1150 \
             ! application/x-rtp,media=video,encoding-name=VP8,clock-rate=90000,extmap-4=(string)\"{TRANSPORT_CC}\" ! webrtc."
        ))?))
    }

    pub fn offer(&self) -> Result<String> {
        let (webrtc, pad) = (self.0.element("webrtc"), self.0.pad("webrtc", "sink_0"));
        let (tell, told) = mpsc::channel();
        pad.connect_notify(Some("caps"), move |_, _| _ = tell.send(()));
        self.0.play()?;
        told.recv_timeout(PATIENCE)?;
        pad.property::<WebRTCRTPTransceiver>("transceiver")
            .set_property("direction", WebRTCRTPTransceiverDirection::Sendonly);
        set_local(&webrtc, WebRTCSDPType::Offer, &create(&webrtc, "offer")?)
    }

    pub fn accept(&self, answer: &str) -> Result<()> {
        set_remote(&self.0.element("webrtc"), WebRTCSDPType::Answer, answer)
    }
}

pub struct Incoming(pub Pipeline);

impl Incoming {
    pub fn new(bin: &str) -> Result<Self> {
        Ok(Self(Pipeline::new(&format!(
            "{bin}.( webrtcbin name=webrtc bundle-policy=max-bundle latency={LATENCY_MS} ) \
             webrtc. ! rtpvp8depay name=frames ! vp8dec ! fakesink async=false"
        ))?))
    }

    pub fn answer(&self, offer: &str) -> Result<String> {
        let webrtc = self.0.element("webrtc");
        self.0.play()?;
        set_remote(&webrtc, WebRTCSDPType::Offer, offer)?;

        // For a harder trial: all of the browser's header extensions, and a high bitrate at once.
        let own = create(&webrtc, "answer")?;
        let own = own
            .lines()
            .filter(|line| !line.starts_with("a=extmap:") && !line.ends_with("transport-cc"));
        let lines = own.chain(offer.lines().filter(|line| line.starts_with("a=extmap:")));
        let mut answer: String = lines.map(|line| format!("{line}\r\n")).collect();
        answer +=
            &format!("a=fmtp:{VIDEO_PT} x-google-min-bitrate=1200;x-google-start-bitrate=1200\r\n");
        let answer = set_local(&webrtc, WebRTCSDPType::Answer, &answer)?;

        // The browser hears of loss sooner, and only then protects its video.
        for session in self.0.0.iterate_all_by_element_factory_name("rtpsession") {
            session?.set_property("rtcp-min-interval", gst::ClockTime::from_mseconds(200));
        }
        Ok(answer)
    }
}

fn call(webrtc: &gst::Element, signal: &str, argument: &dyn ToValue) -> gst::Promise {
    let promise = gst::Promise::new();
    webrtc.emit_by_name::<()>(signal, &[argument, &promise]);
    promise.wait();
    promise
}

fn description(kind: WebRTCSDPType, sdp: &str) -> Result<WebRTCSessionDescription> {
    Ok(WebRTCSessionDescription::new(kind, gst_sdp::SDPMessage::parse_buffer(sdp.as_bytes())?))
}

/// An offer or an answer. NACK is left out, so that retransmission cannot hide the result.
fn create(webrtc: &gst::Element, kind: &str) -> Result<String> {
    let promise = call(webrtc, &format!("create-{kind}"), &None::<gst::Structure>);
    let description: WebRTCSessionDescription =
        promise.get_reply().ok_or("no description")?.get(kind)?;
    let text = description.sdp().as_text()?;
    Ok(text.split_inclusive('\n').filter(|line| !line.ends_with(" nack\r\n")).collect())
}

fn set_remote(webrtc: &gst::Element, kind: WebRTCSDPType, sdp: &str) -> Result<()> {
    call(webrtc, "set-remote-description", &description(kind, sdp)?);
    for candidate in sdp
        .lines()
        .filter_map(|line| line.strip_prefix("a=").filter(|line| line.starts_with("candidate:")))
    {
        webrtc.emit_by_name::<()>("add-ice-candidate", &[&0u32, &candidate]);
    }
    Ok(())
}

/// Returns the description with a candidate.
fn set_local(webrtc: &gst::Element, kind: WebRTCSDPType, sdp: &str) -> Result<String> {
    let (tell, candidates) = mpsc::channel::<String>();
    webrtc.connect("on-ice-candidate", false, move |values| {
        let _ = values[2].get().map(|candidate| tell.send(candidate));
        None
    });
    call(webrtc, "set-local-description", &description(kind, sdp)?);
    let mut candidates = std::iter::from_fn(|| candidates.recv_timeout(PATIENCE).ok());
    let candidate = candidates
        .find(|candidate| candidate.contains(" UDP "))
        .ok_or("no network interface but loopback")?;
    Ok(format!("{sdp}a={candidate}\r\n"))
}
