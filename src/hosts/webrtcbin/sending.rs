//! The encoders of a call, one for each track that is sent.
//!
//! An encoder stands where `webrtcbin` has its own: ahead of the funnel and of retransmission.
//! `request-aux-sender` would be too late, since it sees all tracks and the retransmitted packets.

use std::sync::Arc;

use gst::glib;
use gst::prelude::*;

use super::agreement::{Protection, Track};
use super::{Call, has_fec_type, line_of};
use crate::codec::Packet;
use crate::codec::rtp::{EXTENSION, FIXED_LENGTH, FixedHeader};
use crate::hosts::bin::Settings;
use crate::hosts::stats::Side;
use crate::hosts::{factory_name, lock, splice};

/// What lies behind one of the host's sink pads.
#[derive(Default)]
pub struct Outlet {
    pad: glib::WeakRef<gst::Pad>,
    /// `webrtcbin`'s own encoder, while the stream is led around it.
    idle: glib::WeakRef<gst::Element>,
    encoder: glib::WeakRef<gst::Element>,
    recipe: Option<Recipe>,
}

/// What an encoder is made from.
#[derive(Clone, Copy, PartialEq)]
struct Recipe {
    protection: Protection,
    repair_ssrc: Option<u32>,
    transport_wide: Option<u8>,
}

impl Recipe {
    fn of(track: &Track) -> Option<Self> {
        let (protection, transport_wide) = (track.send?, track.transport_wide);
        let repair_ssrc = track.repair_ssrc.filter(|_| protection.red().is_none());
        Some(Self { protection, repair_ssrc, transport_wide })
    }

    fn make(self, settings: &Settings) -> Result<gst::Element, glib::BoolError> {
        let parity = |factory, pt: u8| {
            gst::ElementFactory::make(factory)
                .property("pt", u32::from(pt))
                .property("percentage", settings.percentage)
                .property("adaptive", settings.adaptive)
        };
        let encoder = match self.protection {
            Protection::Flexfec { pt } => parity("flexfecenc", pt)
                .property_from_str("format", "draft-03")
                .property_if_some("ssrc", self.repair_ssrc),
            Protection::Ulpfec { pt, red } => parity("ulpfecenc", pt)
                .property_from_str("carriage", "webrtc")
                .property("red-pt", i32::from(red)),
            Protection::Red { red, opus } => gst::ElementFactory::make("redfecenc")
                .property("pt", u32::from(red))
                .property("media-pt", i32::from(opus))
                .property("redundancy", settings.audio_redundancy),
        }
        .build()?;
        // Not with the first report, which two sessions can bring at once.
        if let Some(template) = encoder.pad_template("rtcp_sink") {
            encoder.request_pad(&template, None, None);
        }
        if let Some((id, src)) = self.transport_wide.zip(encoder.static_pad("src")) {
            edit_packets(&src, move |packet| make_room_for_number(packet, self.protection, id));
        }
        Ok(encoder)
    }
}

impl Call {
    pub(super) fn watch_sink_pads(self: &Arc<Self>, webrtcbin: &gst::Element) {
        let (added, removed) = (self.clone(), self.clone());
        webrtcbin.connect_pad_added(move |_, pad| added.update_encoder_soon(pad));
        webrtcbin.connect_pad_removed(move |_, pad| {
            removed.take_outlet(pad).encoder.upgrade().inspect(splice::discard);
        });
        webrtcbin.sink_pads().iter().for_each(|pad| self.update_encoder_soon(pad));
    }

    pub(super) fn update_encoder_soon(self: &Arc<Self>, pad: &gst::Pad) {
        let call = self.clone();
        if pad.direction() == gst::PadDirection::Sink {
            splice::before_next_buffer(pad, move |pad| {
                let mut outlet = call.take_outlet(pad);
                if let Err(error) = call.update_encoder(pad, &mut outlet) {
                    call.host.warn(format!(
                        "the encoder cannot work: {error}. The track goes unprotected"
                    ));
                }
                lock(&call.outlets).push(outlet);
            });
        }
    }

    fn take_outlet(&self, pad: &gst::Pad) -> Outlet {
        let known = lock(&self.outlets).extract_if(.., |outlet| outlet.pad == *pad).next();
        known.unwrap_or_else(|| Outlet { pad: pad.downgrade(), ..Outlet::default() })
    }

    /// Gives the sink pad `pad` the encoder that its track has agreed on, or none.
    fn update_encoder(&self, pad: &gst::Pad, outlet: &mut Outlet) -> Result<(), glib::BoolError> {
        let transceiver = pad.property::<Option<glib::Object>>("transceiver");
        let (Some(transceiver), Some(inlet), Some(owner), Some(webrtcbin)) =
            (transceiver, inlet(pad), self.host.owner(), pad.parent().and_downcast())
        else {
            return Ok(());
        };
        let tracks = self.tracks();
        let track = tracks.iter().find(|track| track.line == line_of(&transceiver));
        // The first packets can come before webrtcbin has told us of the answer.
        let is_ours = track.map_or_else(|| !has_fec_type(&transceiver), |track| track.is_ours);
        let recipe = track.filter(|_| is_ours).and_then(Recipe::of);

        if recipe != outlet.recipe {
            outlet.remove_encoder(&inlet)?;
        }
        outlet.use_hosts_encoder(&inlet, !is_ours)?;
        if let Some(recipe) = recipe.filter(|_| outlet.recipe.is_none()) {
            let encoder = recipe.make(&owner.settings())?;
            owner.announce(Side::Encoder, &encoder, &webrtcbin);
            splice::insert(&webrtcbin, &inlet, &encoder)?;
            (outlet.encoder, outlet.recipe) = (encoder.downgrade(), Some(recipe));
        }
        Ok(())
    }

    /// Hands the RTCP of an `rtpsession` to every encoder. Each picks out the reports on its stream.
    pub(super) fn listen_to_reports(self: &Arc<Self>, session: &gst::Element) {
        let call = self.clone();
        session.property::<glib::Object>("internal-session").connect(
            "on-receiving-rtcp",
            false,
            move |values| {
                let packet = values[1].get::<gst::Buffer>().ok()?;
                let encoders: Vec<_> = lock(&call.outlets)
                    .iter()
                    .filter_map(|outlet| outlet.encoder.upgrade())
                    .collect();
                for pad in encoders.iter().filter_map(rtcp_sink) {
                    let _ = pad.chain(packet.clone());
                }
                None
            },
        );
    }
}

impl Outlet {
    fn remove_encoder(&mut self, inlet: &gst::Pad) -> Result<(), glib::BoolError> {
        let (Some(recipe), Some(encoder)) =
            (self.recipe.take(), std::mem::take(&mut self.encoder).upgrade())
        else {
            return Ok(());
        };
        splice::remove(inlet, &encoder)?;
        // ULPFEC has taken numbers from the video's sequence, and SRTP lets none be used again.
        if let Protection::Ulpfec { .. } = recipe.protection {
            let stats = encoder.property::<gst::Structure>("stats");
            let taken = stats.get::<u64>("repair-packets").unwrap_or_default() as u16;
            edit_packets(inlet, move |mut packet| {
                if let Some(header) = packet.read(FixedHeader::parse) {
                    packet.overwrite(2, &header.seq.wrapping_add(taken).to_be_bytes());
                }
                packet
            });
        }
        Ok(())
    }

    /// Leads the stream through `webrtcbin`'s own encoder, or around it.
    fn use_hosts_encoder(&mut self, inlet: &gst::Pad, wanted: bool) -> Result<(), glib::BoolError> {
        let Some(next) = inlet.peer() else { return Ok(()) };
        let ends =
            |element: &gst::Element| element.static_pad("sink").zip(element.static_pad("src"));
        if wanted {
            let idle = std::mem::take(&mut self.idle).upgrade();
            let Some((sink, src)) = idle.as_ref().and_then(ends) else { return Ok(()) };
            inlet.unlink(&next)?;
            return splice::link(&src, &next).and_then(|()| splice::link(inlet, &sink));
        }
        let Some(own) = next.parent_element().filter(holds_red_encoder) else { return Ok(()) };
        let Some((src, after)) = ends(&own).and_then(|(_, src)| Some((src.clone(), src.peer()?)))
        else {
            return Ok(());
        };
        self.idle = own.downgrade();
        inlet.unlink(&next)?;
        src.unlink(&after)?;
        splice::link(inlet, &after)
    }
}

fn holds_red_encoder(element: &gst::Element) -> bool {
    let children = element.downcast_ref::<gst::Bin>().map(|bin| bin.children());
    children.iter().flatten().any(|child| factory_name(child) == "rtpredenc")
}

/// The source pad of the `clocksync` behind a sink pad of the host.
fn inlet(pad: &gst::Pad) -> Option<gst::Pad> {
    pad.downcast_ref::<gst::GhostPad>()?.target()?.parent_element()?.static_pad("src")
}

fn edit_packets(pad: &gst::Pad, edit: impl Fn(gst::Buffer) -> gst::Buffer + Send + Sync + 'static) {
    pad.add_probe(gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST, move |_, info| {
        info.data = match info.data.take() {
            Some(gst::PadProbeData::Buffer(packet)) => {
                Some(gst::PadProbeData::Buffer(edit(packet)))
            }
            Some(gst::PadProbeData::BufferList(list)) => {
                Some(gst::PadProbeData::BufferList(list.iter_owned().map(&edit).collect()))
            }
            other => other,
        };
        gst::PadProbeReturn::Ok
    });
}

/// Gives a repair packet the header extension `id`, in which the session writes the transport-wide
/// number. It numbers only packets that have one, and only in the one-byte form.
fn make_room_for_number(packet: gst::Buffer, protection: Protection, id: u8) -> gst::Buffer {
    let repair = packet.read(|bytes| {
        let header = FixedHeader::parse(bytes).filter(|header| header.flags & EXTENSION == 0)?;
        let is_repair = match protection {
            Protection::Flexfec { pt } => header.pt == pt,
            Protection::Ulpfec { pt, red } => {
                header.pt == red && bytes.array(header.csrc_end()) == Some([pt])
            }
            Protection::Red { .. } => false,
        };
        (is_repair && (1..15).contains(&id)).then_some(header)
    });
    let Some(header) = repair else { return packet };
    let mut prefix = vec![0; FIXED_LENGTH];
    FixedHeader { flags: header.flags | EXTENSION, ..header }.write(&mut prefix);
    prefix.extend([0xbe, 0xde, 0, 1, id << 4 | 1, 0, 0, 0]);
    let rest = FIXED_LENGTH..packet.size();
    packet.reframe(&prefix, rest, &[])
}

/// An encoder's pad for RTCP, if it has one, ready for buffers.
fn rtcp_sink(encoder: &gst::Element) -> Option<gst::Pad> {
    let pad = encoder.static_pad("rtcp_sink")?;
    if pad.sticky_event::<gst::event::Segment>(0).is_none() {
        pad.send_event(gst::event::StreamStart::new("rtcp"));
        pad.send_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
    }
    Some(pad)
}

/// The SSRC and CNAME of the one video that has a payloader and has not started. A payloader draws its
/// SSRC when it is paused, but puts it in its caps only with the first frame.
pub fn coming_video(webrtcbin: &gst::Element) -> Option<(u32, String)> {
    let is_video = |payloader: &gst::Element| {
        let caps = payloader.static_pad("src").map(|src| src.pad_template_caps());
        caps.is_some_and(|caps| caps.iter().all(|format| format.get("clock-rate") == Ok(90_000)))
    };
    let waiting = webrtcbin.sink_pads().into_iter().filter(|pad| !pad.has_current_caps());
    let payloaders = waiting.map(|pad| payloader_for(&pad)).collect::<Option<Vec<_>>>()?;
    let videos: Vec<_> = payloaders.into_iter().filter(is_video).collect();
    let [payloader] = &videos[..] else { return None };
    let ssrc = payloader.property::<gst::Structure>("stats").get("ssrc").ok()?;
    let rtpbin = webrtcbin.downcast_ref::<gst::Bin>()?.by_name("rtpbin")?;
    let cname = rtpbin.property::<gst::Structure>("sdes").get("cname").ok()?;
    (payloader.current_state() >= gst::State::Paused).then_some((ssrc, cname))
}

/// The payloader that feeds a sink pad, if nothing else can.
fn payloader_for(sink: &gst::Pad) -> Option<gst::Element> {
    let src = sink.peer()?;
    if let Some(proxy) = src.downcast_ref::<gst::ProxyPad>() {
        return payloader_for(proxy.internal()?.upcast_ref());
    }
    let element = src.parent_element()?;
    match &element.sink_pads()[..] {
        _ if element.is::<gst_rtp::RTPBasePayload>() => Some(element),
        [only] => payloader_for(only),
        _ => None,
    }
}
