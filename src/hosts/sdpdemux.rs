//! `sdpdemux`, which reads an SDP from its sink pad, and makes its sessions at EOS.
//!
//! It waits for a pad from every line, times a line out that gives none, and reports a failed stream
//! only when all have failed. So it never learns of a line of repair packets: we take those from the
//! SDP, and listen on their ports ourselves.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::{EventType, PadProbeReturn, PadProbeType};

use super::host::{Host, watch_children};
use super::plan::Plan;
use super::{factory_name, lock, rtpbin, splice};
use crate::sdp::{Description, Elsewhere, Section};

struct Demux {
    host: Arc<Host>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The SDP so far, which the host has yet to see.
    text: Vec<u8>,
    is_handing_over: bool,
    sockets: Vec<Socket>,
    sources: Vec<glib::WeakRef<gst::Element>>,
}

/// Where packets for a session come in.
struct Socket {
    session: u32,
    port: u16,
    group: Option<IpAddr>,
    /// The senders in the group, as the property `multicast-source` lists them.
    senders: String,
}

pub fn hook(host: &Arc<Host>, sdpdemux: &gst::Element) {
    rtpbin::hook_inner(host, sdpdemux);
    let (Some(sink), Some(bin)) =
        (sdpdemux.static_pad("sink"), sdpdemux.downcast_ref::<gst::Bin>())
    else {
        return;
    };
    let demux = Arc::new(Demux { host: host.clone(), state: Mutex::default() });
    let (opener, closer) = (demux.clone(), demux.clone());
    // The host holds off state changes while it adds and removes its rtpbin.
    watch_children(sdpdemux, "rtpbin", move |_| opener.open_sockets());
    bin.connect_element_removed(move |_, removed| {
        if factory_name(removed) == "rtpbin" {
            let sources = std::mem::take(&mut lock(&closer.state).sources);
            sources.iter().filter_map(|source| source.upgrade()).for_each(|s| splice::discard(&s));
        }
    });
    let data = PadProbeType::BUFFER | PadProbeType::EVENT_DOWNSTREAM;
    sink.add_probe(data, move |pad, info| demux.hold_back(pad, info));
}

impl Demux {
    /// Collects the SDP, and gives the host its part just before EOS.
    fn hold_back(&self, sink: &gst::Pad, info: &gst::PadProbeInfo) -> PadProbeReturn {
        let mut state = lock(&self.state);
        if let Some(buffer) = info.buffer().filter(|_| !state.is_handing_over) {
            buffer.map_readable().iter().for_each(|bytes| state.text.extend_from_slice(bytes));
            return PadProbeReturn::Handled;
        }
        match info.event().map(|event| event.type_()) {
            Some(EventType::StreamStart) => state.text.clear(),
            Some(EventType::Eos) if !state.text.is_empty() => {
                let text = std::mem::take(&mut state.text);
                state.is_handing_over = true;
                drop(state);
                let edited = self.take_repair(&String::from_utf8_lossy(&text));
                let _ =
                    sink.chain(gst::Buffer::from_slice(edited.map_or(text, String::into_bytes)));
                lock(&self.state).is_handing_over = false;
            }
            _ => {}
        }
        PadProbeReturn::Ok
    }

    /// Sets the plan. Returns the SDP for the host, if that is another.
    fn take_repair(&self, text: &str) -> Option<String> {
        let element = self.host.element.upgrade()?;
        // From GStreamer 1.24 on, it may play one kind of media, and numbers only those lines.
        let only: Option<String> =
            element.has_property("media").then(|| element.property("media")).flatten();
        let is_played = |line: &&Section| only.as_ref().is_none_or(|kind| *kind == line.kind);
        let sdp = self.host.read_sdp(text).filter(|sdp| !is_for_rtsp(sdp))?;
        let mut plan = Plan::new(&sdp, self.host.is_overruled(), |at| {
            let before = sdp.sections[1..at].iter().filter(is_played).count();
            is_played(&&sdp.sections[at]).then_some(before as u32)
        });
        lock(&self.state).sockets = sockets(&sdp, &mut plan);
        self.host.set_plan(plan);
        (!sdp.repair_lines.is_empty()).then(|| without_repair(&sdp))
    }

    fn open_sockets(&self) {
        let sockets = std::mem::take(&mut lock(&self.state).sockets);
        let Some(bin) = self.host.element.upgrade().and_downcast::<gst::Bin>() else { return };
        for socket in sockets {
            let started = socket.make().and_then(|source| {
                self.host.lead_to_decoder(&source.src_pads()[0], Some(socket.session), false);
                splice::start(&bin, &source).map(|()| source)
            });
            match started {
                Ok(source) => lock(&self.state).sources.push(source.downgrade()),
                Err(error) => self.host.warn(format!(
                    "no repair can come to port {}: {error}. The stream plays without it",
                    socket.port
                )),
            }
        }
    }
}

/// The host leaves such an SDP to an `rtspsrc`, which is a host of its own.
fn is_for_rtsp(sdp: &Description) -> bool {
    let has_url = |line: &Section| line.all("control").any(|url| url.starts_with("rtsp://"));
    has_url(&sdp.sections[0]) || sdp.sections[1..].iter().all(has_url)
}

/// The host skips a line that has no address, and still counts it, so its pads keep their names.
fn without_repair(sdp: &Description) -> String {
    let is_address = |line: &&String| line.starts_with("c=");
    let common = sdp.sections[0].lines.iter().find(is_address);
    let mut lines = Vec::new();
    for (at, section) in sdp.sections.iter().enumerate() {
        if at == 0 || sdp.repair_lines.contains_key(&at) {
            lines.extend(section.lines.iter().filter(|line| !is_address(line)));
        } else {
            lines.extend(section.lines.iter().chain(common.filter(|_| section.address.is_none())));
        }
    }
    lines.into_iter().flat_map(|line| [line, "\r\n"]).collect()
}

/// Those that the plan's repair comes to, and that the host does not open for the media.
fn sockets(sdp: &Description, plan: &mut Plan) -> Vec<Socket> {
    let of_line = |at: usize, session| Socket::new(sdp, at, session, sdp.sections[at].port?, None);
    let lines = plan.repair_lines.iter().filter_map(|(&at, &session)| of_line(at, session?));
    let mut wanted: Vec<_> = lines.collect();
    for stray in &plan.strays {
        match &stray.place {
            Elsewhere::Port(port, address) => wanted.extend(Socket::new(
                sdp,
                stray.section,
                stray.session,
                *port,
                address.as_ref(),
            )),
            Elsewhere::Url(url) => plan.faults.push(format!("the repair is at {url}")),
        }
    }
    let media = (1..sdp.sections.len()).filter(|at| !sdp.repair_lines.contains_key(at));
    let mut taken: Vec<_> =
        media.filter_map(|at| of_line(at, 0)).map(|s| (s.port, s.group)).collect();
    // A second socket on a port would take packets from the first.
    wanted.retain(|socket| {
        let is_free = !taken.contains(&(socket.port, socket.group));
        taken.push((socket.port, socket.group));
        is_free
    });
    wanted
}

impl Socket {
    /// For a flow of the section `at`, which has that section's address unless it has its own.
    fn new(
        sdp: &Description,
        at: usize,
        session: u32,
        port: u16,
        address: Option<&String>,
    ) -> Option<Self> {
        let (common, own) = (&sdp.sections[0], &sdp.sections[at]);
        let address = address.or(own.address.as_ref()).or(common.address.as_ref())?;
        let group = address.parse().ok().filter(IpAddr::is_multicast);
        let filtered = if own.all("source-filter").next().is_some() { own } else { common };
        let senders =
            filtered.all("source-filter").map(|filter| senders(filter, address)).collect();
        (port > 0).then_some(Self { session, port, group, senders })
    }

    fn make(&self) -> Result<gst::Element, glib::BoolError> {
        let source = gst::ElementFactory::make("udpsrc")
            .property_if_some("address", self.group.map(|group| group.to_string()))
            .property("port", i32::from(self.port))
            .property("caps", gst::Caps::new_empty_simple("application/x-rtp"))
            .build()?;
        if self.group.is_some()
            && !self.senders.is_empty()
            && source.has_property("multicast-source")
        {
            source.set_property("multicast-source", &self.senders);
        }
        Ok(source)
    }
}

/// What the value of an `a=source-filter` (RFC 4570) says of the group `address`.
fn senders(filter: &str, address: &str) -> String {
    match filter.split_whitespace().collect::<Vec<_>>()[..] {
        [mode, _, _, group, ref senders @ ..] if group == address || group == "*" => {
            let sign = if mode == "excl" { "-" } else { "+" };
            senders.iter().flat_map(|sender| [sign, sender]).collect()
        }
        _ => String::new(),
    }
}

#[test]
fn sockets_follow_groups_filters_and_ports_in_fmtp() {
    let sdp = crate::sdp::read(
        "c=IN IP4 233.252.0.1/127\na=source-filter: incl IN IP4 * 192.0.2.1 192.0.2.2\n\
         m=video 5000 RTP/AVP 33\nm=video 5000 RTP/AVP 96\nc=IN IP4 233.252.0.2/127\n\
         a=source-filter: excl IN IP4 233.252.0.2 192.0.2.3\na=rtpmap:96 2dparityfec/90000\n\
         m=video 5000 RTP/AVP 97\na=rtpmap:97 2dparityfec/90000\n\
         m=video 0 RTP/AVP 98\na=rtpmap:98 2dparityfec/90000\n\
         m=audio 6000 RTP/AVP 0 78\na=rtpmap:78 parityfec/8000\na=fmtp:78 6002",
    )
    .unwrap();
    let found = sockets(&sdp, &mut Plan::new(&sdp, false, |at| Some(at as u32)));
    let show = |s: &Socket| format!("{} {}:{} {}", s.session, s.group.unwrap(), s.port, s.senders);
    assert_eq!(
        found.iter().map(show).collect::<Vec<_>>(),
        ["1 233.252.0.2:5000 -192.0.2.3", "5 233.252.0.1:6002 +192.0.2.1+192.0.2.2"]
    );
}
