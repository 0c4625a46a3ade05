//! Where the elements go in webrtcbin, and the SDP lines that tell the browser.
//!
//! webrtcbin knows nothing of FlexFEC. It keeps its own description, and the browser gets a copy
//! with the repair flow added.

use std::sync::mpsc;
use std::time::Duration;

use gst::prelude::*;
use gst_webrtc::{
    WebRTCRTPTransceiver, WebRTCRTPTransceiverDirection, WebRTCSDPType, WebRTCSessionDescription,
};

use crate::common::{Pipeline, Result};

pub const VIDEO_PT: u8 = 96;
const REPAIR_PT: u32 = 49;
const MEDIA_SSRC: u32 = 0x1111_1111;
const REPAIR_SSRC: u32 = 0x2222_2222;
const TRANSPORT_CC: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

/// Chromium's repair packets come up to half a second after their media.
const WINDOW_MS: u32 = 600;

const PATIENCE: Duration = Duration::from_secs(20);

pub struct Outgoing(pub Pipeline, gst::Element);

impl Outgoing {
    pub fn new(with_fec: bool) -> Result<Self> {
        let pipeline = Pipeline::new(&format!(
            "webrtcbin name=webrtc bundle-policy=max-bundle \
             videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=3 \
             ! video/x-raw,width=320,height=240,framerate=25/1 ! valve name=valve \
             ! vp8enc name=frames deadline=1 cpu-used=8 end-usage=cbr target-bitrate=900000 keyframe-max-dist=9999 \
             ! rtpvp8pay pt={VIDEO_PT} ssrc={MEDIA_SSRC} picture-id-mode=15-bit mtu=1150 \
             ! application/x-rtp,media=video,encoding-name=VP8,clock-rate=90000,extmap-4=(string)\"{TRANSPORT_CC}\" ! webrtc."
        ))?;
        let encoder = gst::parse::launch(&format!(
            "flexfecenc format=draft-03 top=row pt={REPAIR_PT} ssrc={REPAIR_SSRC}"
        ))?;
        if with_fec {
            let encoder = encoder.clone();
            pipeline
                .element("webrtc")
                .connect("request-aux-sender", false, move |_| Some(encoder.to_value()));
        }
        Ok(Self(pipeline, encoder))
    }

    pub fn offer(&self) -> Result<String> {
        let (webrtc, pad) = (self.0.element("webrtc"), self.0.pad("webrtc", "sink_0"));
        let (tell, told) = mpsc::channel();
        pad.connect_notify(Some("caps"), move |_, _| _ = tell.send(()));
        self.0.play()?;
        told.recv_timeout(PATIENCE)?;
        pad.property::<WebRTCRTPTransceiver>("transceiver")
            .set_property("direction", WebRTCRTPTransceiverDirection::Sendonly);

        let mut sdp = describe(&webrtc, "offer", REPAIR_PT)?;
        // Chromium wants the repair SSRC to have the media's cname and msid, and the two grouped.
        let media = format!("a=ssrc:{MEDIA_SSRC} ");
        let own: Vec<_> = sdp
            .lines()
            .filter_map(|line| {
                Some(format!("a=ssrc:{REPAIR_SSRC} {}\r\n", line.strip_prefix(&media)?))
            })
            .collect();
        sdp.extend(
            self.1
                .property::<String>("sdp")
                .split_inclusive('\n')
                .filter(|line| !line.contains("ssrc-group")),
        );
        Ok(sdp + &own.concat() + &format!("a=ssrc-group:FEC-FR {MEDIA_SSRC} {REPAIR_SSRC}\r\n"))
    }

    pub fn accept(&self, answer: &str) -> Result<()> {
        set_remote(&self.0.element("webrtc"), WebRTCSDPType::Answer, answer)
    }
}

pub struct Incoming(pub Pipeline);

impl Incoming {
    pub fn new() -> Result<Self> {
        let pipeline = Pipeline::new(&format!(
            "webrtcbin name=webrtc bundle-policy=max-bundle latency={WINDOW_MS} rtpvp8depay name=frames ! vp8dec ! fakesink async=false"
        ))?;
        let depayloader = pipeline.pad("frames", "sink");
        pipeline.element("webrtc").connect_pad_added(move |_, pad| {
            if pad.direction() == gst::PadDirection::Src {
                let _ = pad.link(&depayloader);
            }
        });
        Ok(Self(pipeline))
    }

    pub fn answer(&self, offer: &str, with_fec: bool) -> Result<String> {
        let pt_of = |name: &str| {
            offer.lines().find_map(|line| {
                line.strip_prefix("a=rtpmap:")?.strip_suffix(name)?.parse::<u32>().ok()
            })
        };
        let pt = pt_of(" flexfec-03/90000")
            .ok_or("the browser does not offer FlexFEC; start it with the flag above")?;
        let webrtc = self.0.element("webrtc");
        self.0.play()?;
        set_remote(&webrtc, WebRTCSDPType::Offer, offer)?;

        // All of the browser's header extensions are taken, to show that the decoder copes.
        let own = describe(&webrtc, "answer", pt)?;
        let own = own
            .lines()
            .filter(|line| !line.starts_with("a=extmap:") && !line.ends_with("transport-cc"));
        let lines = own.chain(offer.lines().filter(|line| line.starts_with("a=extmap:")));
        let mut answer: String = lines.map(|line| format!("{line}\r\n")).collect();
        answer +=
            &format!("a=rtpmap:{pt} flexfec-03/90000\r\na=fmtp:{pt} repair-window=10000000\r\n");
        answer +=
            &format!("a=fmtp:{VIDEO_PT} x-google-min-bitrate=1200;x-google-start-bitrate=1200\r\n");

        let rtpbin = self
            .0
            .get::<gst::Bin>("webrtc")
            .by_name("rtpbin")
            .and_downcast::<gst::Bin>()
            .ok_or("no rtpbin")?;
        let session: gst::Element = rtpbin.emit_by_name("get-session", &[&0u32]);
        // Chromium starts its FEC only once it hears of loss.
        session.set_property("rtcp-min-interval", gst::ClockTime::from_mseconds(200));
        let decoder = match with_fec {
            true => gst::ElementFactory::make("flexfecdec")
                .property("sdp", &answer)
                .property("ordered", false)
                .property("repair-window", WINDOW_MS),
            false => gst::ElementFactory::make("identity"),
        };
        splice_after(&session, &rtpbin, &decoder.name("decoder").build()?)?;
        Ok(answer)
    }
}

/// webrtcbin has no hook there. After the session, the reports still show the loss before repair,
/// which is what sets Chromium's protection. No packet flows until the answer has gone out.
fn splice_after(session: &gst::Element, rtpbin: &gst::Bin, decoder: &gst::Element) -> Result<()> {
    let pad = |element: &gst::Element, name| element.static_pad(name).ok_or("no such pad");
    let source = pad(session, "recv_rtp_src")?;
    let peer = source.peer().ok_or("the session is not linked")?;
    rtpbin.add(decoder)?;
    source.unlink(&peer)?;
    source.link(&pad(decoder, "sink")?)?;
    pad(decoder, "src")?.link(&peer)?;
    Ok(decoder.sync_state_with_parent()?)
}

fn call(webrtc: &gst::Element, signal: &str, argument: &dyn ToValue) -> gst::Promise {
    let promise = gst::Promise::new();
    webrtc.emit_by_name::<()>(signal, &[argument, &promise]);
    promise.wait();
    promise
}

fn set_remote(webrtc: &gst::Element, kind: WebRTCSDPType, sdp: &str) -> Result<()> {
    let message = gst_sdp::SDPMessage::parse_buffer(sdp.as_bytes())?;
    call(webrtc, "set-remote-description", &WebRTCSessionDescription::new(kind, message));
    for candidate in sdp
        .lines()
        .filter_map(|line| line.strip_prefix("a=").filter(|line| line.starts_with("candidate:")))
    {
        webrtc.emit_by_name::<()>("add-ice-candidate", &[&0u32, &candidate]);
    }
    Ok(())
}

/// Sets webrtcbin's own offer or answer. Returns a copy that has a candidate and lists the repair
/// payload type. NACK is left out, so that retransmission cannot hide the result.
fn describe(webrtc: &gst::Element, kind: &str, repair_pt: u32) -> Result<String> {
    let (tell, candidates) = mpsc::channel::<String>();
    webrtc.connect("on-ice-candidate", false, move |values| {
        let _ = values[2].get().map(|candidate| tell.send(candidate));
        None
    });
    let promise = call(webrtc, &format!("create-{kind}"), &None::<gst::Structure>);
    let description: WebRTCSessionDescription =
        promise.get_reply().ok_or("no description")?.get(kind)?;
    call(webrtc, "set-local-description", &description);

    let line = |line: &str| {
        if line.starts_with("m=video") {
            format!("{line} {repair_pt}\r\n")
        } else {
            format!("{line}\r\n")
        }
    };
    let sdp: String = description
        .sdp()
        .as_text()?
        .lines()
        .filter(|line| !line.ends_with(" nack"))
        .map(line)
        .collect();
    let mut candidates = std::iter::from_fn(|| candidates.recv_timeout(PATIENCE).ok());
    let candidate = candidates
        .find(|candidate| candidate.contains(" UDP "))
        .ok_or("no network interface but loopback")?;
    Ok(format!("{sdp}a={candidate}\r\n"))
}
