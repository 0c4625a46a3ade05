//! The decoders of a call: in each RTP session, one for each kind of protection that comes in.
//!
//! They stand in a row behind the session's `rtpstorage`, and each lets the packets of other tracks go
//! around it. So sound does not count in the video's decoder.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use gst::glib;
use gst::prelude::*;

use super::agreement::{Protection, Track};
use super::{Call, numbers};
use crate::codec::Packet;
use crate::codec::rtp::{FixedHeader, Header, red};
use crate::hosts::stats::Side;
use crate::hosts::{factory_name, lock, splice};

/// A decoder keeps packets as long as the jitterbuffer waits, but no less than Chromium's repair takes.
const LEAST_WINDOW_MS: u32 = 600;

#[derive(Default)]
pub struct Sessions {
    by_id: BTreeMap<u32, Session>,
    /// Every payload type that has stood for repair in this call.
    repair_pts: BTreeSet<u8>,
}

#[derive(Default)]
struct Session {
    /// The source pad of its storage.
    pad: glib::WeakRef<gst::Pad>,
    decoders: Vec<(Recipe, glib::WeakRef<gst::Element>)>,
}

/// What a decoder is made from.
#[derive(Clone, PartialEq)]
struct Recipe {
    protection: Protection,
    /// The `a=extmap` lines of its tracks.
    extensions: BTreeSet<String>,
}

impl Recipe {
    fn all(tracks: &[Track], session: u32) -> Vec<Self> {
        let mut extensions = BTreeMap::<_, BTreeSet<_>>::new();
        for track in tracks.iter().filter(|track| track.is_ours && track.session == session) {
            let Some(protection) = track.receive else { continue };
            let lines = track.extensions.iter().map(|value| format!("a=extmap:{value}\n"));
            extensions.entry(protection).or_default().extend(lines);
        }
        extensions
            .into_iter()
            .map(|(protection, extensions)| Self { protection, extensions })
            .collect()
    }

    /// `window` is in milliseconds.
    fn make(&self, window: u32) -> Result<gst::Element, glib::BoolError> {
        let parity = |factory, pt: u8, encoding: &str| {
            let lines = String::from_iter(self.extensions.iter().cloned());
            gst::ElementFactory::make(factory)
                .property("sdp", format!("{lines}a=rtpmap:{pt} {encoding}/90000\n"))
        };
        match self.protection {
            Protection::Flexfec { pt } => parity("flexfecdec", pt, "flexfec-03"),
            Protection::Ulpfec { pt, red } => parity("ulpfecdec", pt, "ulpfec")
                .property_from_str("carriage", "shared-sequence")
                .property("red-pt", i32::from(red)),
            // No parity comes with sound, so it gets a payload type that WebRTC never uses.
            Protection::Red { red, .. } => gst::ElementFactory::make("ulpfecdec")
                .property_from_str("carriage", "red")
                .property("red-pt", i32::from(red))
                .property("pt", 1u32),
        }
        .property("repair-window", window)
        .property("ordered", false)
        // A browser sends repair only once it hears of loss, and for some codecs never.
        .property("expect-repair", false)
        .build()
    }
}

impl Call {
    pub(super) fn watch_sessions(self: &Arc<Self>, rtpbin: &gst::Element) {
        let call = self.clone();
        rtpbin.connect("new-storage", false, move |values| {
            let pad = values[1].get::<gst::Element>().ok()?.static_pad("src")?;
            call.add_session(values[2].get().ok()?, &pad);
            None
        });
        let call = self.clone();
        rtpbin.connect("new-jitterbuffer", false, move |values| {
            let (call, session) = (call.clone(), values[2].get().ok()?);
            numbers::close_up(&values[1].get().ok()?, move |header| {
                let protection = call.protection_of(Some(session), header);
                matches!(protection, Some(Protection::Ulpfec { pt, .. }) if pt == header.pt)
            })?;
            None
        });
        let (call, Some(rtpbin)) = (self.clone(), rtpbin.downcast_ref::<gst::Bin>()) else {
            return;
        };
        rtpbin.connect_deep_element_added(move |_, _, element| {
            let call = call.clone();
            match factory_name(element).as_str() {
                "rtpreddec" => lead_around(element, move |header| {
                    call.protection_of(None, header).and_then(Protection::red) == Some(header.pt)
                }),
                "rtpulpfecdec" => {
                    lead_around(element, move |header| call.protection_of(None, header).is_some())
                }
                _ => {}
            }
        });
    }

    /// How our decoders protect the track that a packet belongs to. An SSRC that the peer has not named
    /// belongs to the first track with its payload type.
    fn protection_of(&self, session: Option<u32>, header: &FixedHeader) -> Option<Protection> {
        let tracks = self.tracks();
        let tracks = || tracks.iter().filter(|track| session.is_none_or(|id| id == track.session));
        let track = tracks()
            .find(|track| track.peer_ssrcs.contains(&header.ssrc))
            .or_else(|| tracks().find(|track| track.expected_pts.contains(&header.pt)))?;
        track.receive.filter(|_| track.is_ours)
    }

    fn add_session(self: &Arc<Self>, id: u32, pad: &gst::Pad) {
        lock(&self.sessions)
            .by_id
            .insert(id, Session { pad: pad.downgrade(), decoders: Vec::new() });
        self.update_session_soon(id, pad);
        let call = self.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| match header_of(info) {
            Some(header) if call.is_unused_repair(id, header.pt) => gst::PadProbeReturn::Handled,
            _ => gst::PadProbeReturn::Ok,
        });
    }

    /// Such repair would come out as a pad of its own. A peer sends it until it has heard of the answer.
    fn is_unused_repair(&self, session: u32, pt: u8) -> bool {
        let expects = |track: &Track| track.session == session && track.expected_pts.contains(&pt);
        let was_repair = lock(&self.sessions).repair_pts.contains(&pt);
        was_repair && !self.tracks().iter().any(expects)
    }

    pub(super) fn update_decoders_soon(self: &Arc<Self>) {
        let (tracks, mut sessions) = (self.tracks(), lock(&self.sessions));
        sessions.repair_pts.extend(tracks.iter().flat_map(|track| &track.repair_pts));
        let pads: Vec<_> =
            sessions.by_id.iter().filter_map(|(&id, it)| Some((id, it.pad.upgrade()?))).collect();
        drop(sessions);
        pads.iter().for_each(|(id, pad)| self.update_session_soon(*id, pad));
    }

    fn update_session_soon(self: &Arc<Self>, id: u32, pad: &gst::Pad) {
        let call = self.clone();
        splice::before_next_buffer(pad, move |pad| {
            let known = lock(&call.sessions).by_id.get_mut(&id).map(|it| it.decoders.split_off(0));
            let mut decoders = known.unwrap_or_default();
            if let Err(error) = call.update_session(id, pad, &mut decoders) {
                call.host.warn(format!("the decoder cannot work: {error}"));
            }
            lock(&call.sessions).by_id.entry(id).or_default().decoders = decoders;
        });
    }

    fn update_session(
        self: &Arc<Self>,
        id: u32,
        pad: &gst::Pad,
        decoders: &mut Vec<(Recipe, glib::WeakRef<gst::Element>)>,
    ) -> Result<(), glib::BoolError> {
        let rtpbin = pad.parent().and_then(|storage| storage.parent()).and_downcast();
        let (Some(owner), Some(webrtcbin), Some(rtpbin)) =
            (self.host.owner(), self.host.element.upgrade(), rtpbin)
        else {
            return Ok(());
        };
        let mut wanted = Recipe::all(&self.tracks(), id);
        // The `decoder` property stands in for FlexFEC's. RED has to be taken apart in any case.
        wanted.retain(|recipe| recipe.protection.red().is_some() || !self.host.is_overruled());
        for (_, old) in decoders.extract_if(.., |(recipe, _)| !wanted.contains(recipe)) {
            let Some(old) = old.upgrade() else { continue };
            if let Some(feed) = old.static_pad("sink").and_then(|sink| sink.peer()) {
                splice::remove(&feed, &old)?;
            }
        }
        wanted.retain(|recipe| decoders.iter().all(|(present, _)| present != recipe));
        for recipe in wanted {
            let decoder = recipe.make(webrtcbin.property::<u32>("latency").max(LEAST_WINDOW_MS))?;
            let (call, protection) = (self.clone(), recipe.protection);
            lead_around(&decoder, move |header| {
                call.protection_of(Some(id), header) != Some(protection)
            });
            keep_numbers(&decoder, protection);
            let_requests_pass(&decoder);
            owner.announce(Side::Decoder, &decoder, &rtpbin);
            splice::insert(&rtpbin, pad, &decoder)?;
            decoders.push((recipe, decoder.downgrade()));
        }
        Ok(())
    }
}

fn header_of(info: &gst::PadProbeInfo) -> Option<FixedHeader> {
    info.buffer()?.read(FixedHeader::parse)
}

/// The source pad of the element that has the sink pad `sink`.
fn other_side(sink: &gst::Pad) -> Option<gst::Pad> {
    sink.parent_element()?.static_pad("src")
}

/// Sends the packets that `spares` picks straight out of `element`, and the news of losses among them.
fn lead_around(
    element: &gst::Element,
    spares: impl Fn(&FixedHeader) -> bool + Send + Sync + 'static,
) {
    let (Some(sink), latest) = (element.static_pad("sink"), AtomicBool::new(false)) else { return };
    sink.add_probe(
        gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM,
        move |sink, info| {
            let is_spared = match info.event() {
                Some(event) => event.has_name(numbers::LOSS) && latest.load(Relaxed),
                None => {
                    latest.store(header_of(info).is_some_and(|header| spares(&header)), Relaxed);
                    latest.load(Relaxed)
                }
            };
            let Some(src) = is_spared.then(|| other_side(sink)).flatten() else {
                return gst::PadProbeReturn::Ok;
            };
            match info.data.take() {
                Some(gst::PadProbeData::Buffer(packet)) => info.flow_res = src.push(packet),
                Some(gst::PadProbeData::Event(event)) => _ = src.push_event(event),
                _ => {}
            }
            gst::PadProbeReturn::Handled
        },
    );
}

/// A decoder holds back the request for a packet whose repair may yet come. But a browser protects only
/// some frames, and the wait would use up the time for a retransmission.
fn let_requests_pass(decoder: &gst::Element) {
    let Some(src) = decoder.static_pad("src") else { return };
    src.add_probe(gst::PadProbeType::EVENT_UPSTREAM, |src, info| {
        let request = info.event().filter(|event| event.has_name("GstRTPRetransmissionRequest"));
        let sink = src.parent_element().and_then(|decoder| decoder.static_pad("sink"));
        let Some((request, sink)) = request.zip(sink) else { return gst::PadProbeReturn::Ok };
        sink.push_event(request.clone());
        gst::PadProbeReturn::Handled
    });
}

/// Some RED packets hold no media. The jitterbuffer has to see their numbers, or it waits for them.
fn keep_numbers(decoder: &gst::Element, protection: Protection) {
    let (Some(sink), Some(red_pt)) = (decoder.static_pad("sink"), protection.red()) else { return };
    sink.add_probe(gst::PadProbeType::BUFFER, move |sink, info| {
        let header = info.buffer().and_then(|packet| packet.read(Header::parse));
        let (Some(header), Some(packet)) =
            (header.filter(|header| header.fixed.pt == red_pt), info.buffer_mut())
        else {
            return gst::PadProbeReturn::Ok;
        };
        match (protection, packet.read(|bytes| red::parse(bytes, &header))) {
            // It goes on as well as into the decoder, and `numbers` takes it out.
            (Protection::Ulpfec { pt, .. }, Some(blocks)) if blocks.primary_pt == pt => {
                other_side(sink).map(|src| src.push(red::unwrap(packet.clone(), &header, &blocks)));
            }
            // A browser's padding, which would have the payload type of Opus if there were no RED.
            (Protection::Red { opus, .. }, None) if header.payload.is_empty() => {
                packet.overwrite(1, &[FixedHeader { pt: opus, ..header.fixed }.second_byte()]);
            }
            _ => {}
        }
        gst::PadProbeReturn::Ok
    });
}
