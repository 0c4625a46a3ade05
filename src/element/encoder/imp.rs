//! The virtual methods of an encoder.

use gst::glib;
use gst::prelude::*;
use gst::{EventType, PadDirection, PadPresence};

use super::properties::{self, MAX_REPAIR_PADS};
use super::repair_pads::RepairSrc;
use super::{EncoderClass, FecEncoder};
use crate::codec::parity::Signalling;
use crate::codec::{Config, Endpoint, Output, Packet, Scheme, Stats};
use crate::element::base::{FecBase, FecBaseImpl, Input, State, pad_template};
use crate::element::output::{Caller, Notice, SrcId};
use crate::element::{FlowResult, SettingError, Settings};
use crate::sdp::RepairFlow;

const RTCP_PAD: &str = "rtcp_sink";
/// The event by which `rtpsession` says that another source has one of our SSRCs.
const COLLISION_EVENT: &str = "GstRTPCollision";
/// The query by which an encoder counts those upstream of it.
const COUNT_QUERY: &str = "GstRtpFecEncoders";

impl FecBaseImpl for FecEncoder {
    type Class = EncoderClass;

    fn counters(_: &EncoderClass, stats: &Stats) -> Vec<(&'static str, u64)> {
        vec![
            ("media-packets", stats.media_packets),
            ("media-bytes", stats.media_bytes),
            ("repair-packets", stats.repair_packets),
            ("repair-bytes", stats.repair_bytes),
            ("unprotected", stats.unprotected),
            ("evicted", stats.evicted),
            ("answers", stats.answers),
            ("rtt", stats.rtt),
            ("malformed", stats.malformed),
        ]
    }

    fn properties(class: &EncoderClass) -> Vec<glib::ParamSpec> {
        properties::all(class)
    }

    fn pad_templates(packets: &gst::Caps) -> Vec<gst::PadTemplate> {
        let rtcp = gst::Caps::new_empty_simple("application/x-rtcp");
        vec![
            pad_template("fec_%u", PadDirection::Src, PadPresence::Request, packets),
            pad_template(RTCP_PAD, PadDirection::Sink, PadPresence::Request, &rtcp),
        ]
    }

    fn request_pad(
        base: FecBase<Self>,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad> {
        match template.name_template() {
            RTCP_PAD if base.obj.static_pad(RTCP_PAD).is_some() => None,
            RTCP_PAD => {
                let pad = base
                    .entry()
                    .sink_pad(template, RTCP_PAD.into(), |base, input| base.chain_rtcp(input));
                base.add_pad(pad.event_function(|_, _, _| true).build())
            }
            _ => base.request_repair_pad(template, name),
        }
    }

    fn release_pad(state: &mut State<Self>, pad: &gst::Pad) {
        let id = state.outputs.of_pad(pad).map(|queue| queue.id);
        if let Some(id @ SrcId::Repair(_)) = id {
            state.outputs.remove(id);
            state.subclass.repair_srcs.retain(|repair| repair.id() != id);
        }
    }

    fn prepare(base: FecBase<Self>) {
        base.offer_repair_pads();
    }

    fn stop(&mut self) {
        self.repair_srcs.iter_mut().for_each(RepairSrc::reset);
    }

    fn complete_config(config: &mut Config, settings: &Settings) -> Result<(), SettingError> {
        settings.number::<u32>("repair-pads", 0..=MAX_REPAIR_PADS)?;
        config.rate = settings.rate()?;
        Ok(())
    }

    fn check_property(settings: &Settings, name: &str) -> Result<(), SettingError> {
        if name.ends_with("pt") { settings.check_payload_types() } else { Ok(()) }
    }

    /// Packets that do not carry their geometry would be misread after a change of it.
    fn check_change(old: &Config, new: &Config, settings: &Settings) -> Result<(), SettingError> {
        match (&old.scheme, &new.scheme) {
            (Scheme::ParityEncoder(old), Scheme::ParityEncoder(new))
                if old.signalling == Signalling::OutOfBand
                    && new.signalling == old.signalling
                    && old.code != new.code =>
            {
                let reason =
                    "the decoder cannot learn of a new l, d or top; stop first, or use auto";
                Err(settings.refuse("signalling", reason))
            }
            _ => Ok(()),
        }
    }

    /// The new caps go out with the next repair packet.
    fn config_changed(state: &mut State<Self>) {
        state.subclass.repair_srcs.iter_mut().for_each(RepairSrc::outdate);
    }

    fn property(state: &State<Self>, name: &str) -> Option<glib::Value> {
        let overhead = || match &state.endpoint {
            Some(endpoint) => endpoint.overhead(),
            None => state
                .config()
                .map(|config| Endpoint::<gst::Buffer>::new(config).overhead())
                .unwrap_or_default(),
        };
        match name {
            "sdp" => Some(state.describe().map(|flow| flow.to_string()).into()),
            "overhead" => Some(overhead().packets.min(properties::MAX_OVERHEAD).into()),
            "overhead-bytes" => Some(overhead().bytes.into()),
            _ => (state.class.subclass.report)(&state.config()?.scheme, name),
        }
    }

    /// Two encoders in a row would give their repair packets the same SSRC and numbers, and so SRTP the
    /// same keystream twice.
    fn flow_started(base: FecBase<Self>, sink: &gst::Pad) {
        let mut query = gst::query::Custom::new(
            gst::Structure::builder(COUNT_QUERY).field("count", 0u32).build(),
        );
        sink.peer_query(&mut query);
        let rank =
            query.structure().and_then(|counted| counted.get::<u32>("count").ok()).unwrap_or(0)
                as u8;
        if base.lock().settings.rank < rank {
            let _ = base.change_settings(|settings| {
                settings.rank = rank;
                Ok(())
            });
        }
        base.preroll_with_media();
    }

    fn paused(base: FecBase<Self>) {
        base.preroll_in_pause();
    }

    fn take_upstream_event(state: &mut State<Self>, event: &gst::Event) -> bool {
        let collision = event.structure().filter(|structure| structure.name() == COLLISION_EVENT);
        let ssrc = collision.and_then(|collision| collision.get("ssrc").ok());
        ssrc.zip(state.endpoint.as_mut())
            .is_some_and(|(ssrc, endpoint)| endpoint.handle_collision(ssrc))
    }

    fn query_passes(query: &mut gst::QueryRef) {
        if let Some(count) = query
            .structure()
            .filter(|s| s.name() == COUNT_QUERY)
            .and_then(|s| s.get::<u32>("count").ok())
        {
            query.structure_mut().set("count", count + 1);
        }
    }

    fn property_changed(base: FecBase<Self>, name: &str) {
        if name == "repair-pads" {
            base.create_repair_pads();
        }
    }

    fn payload_type_clash(base: FecBase<Self>, error: &SettingError) -> bool {
        base.fail(error);
        false
    }

    fn queue_output(state: &mut State<Self>, output: Output<gst::Buffer>) {
        match output {
            Output::Repair { pad, packet, time } => state.queue_repair(pad, packet, time),
            Output::LinkFull { bitrate } => {
                let full = gst::Structure::builder("rtpfec-link-full").field("bitrate", bitrate);
                state.notices.push(Notice::Message(full.build()));
            }
            Output::ByteOverheadChanged => state.notices.push(Notice::Changed("overhead-bytes")),
            Output::OverheadChanged => state.notices.push(Notice::Changed("overhead")),
            _ => {}
        }
    }

    /// Repair pads get their events first, so that a decoder in the same pipeline has all repair
    /// packets before its media ends.
    fn admit_event(state: &mut State<Self>, flow: u8, event: &gst::Event) -> bool {
        let leads = state.lead_flow().number == flow;
        match event.type_() {
            EventType::StreamStart => {
                let State { subclass, outputs, .. } = state;
                let ended = |repair: &&mut RepairSrc| {
                    outputs.get(repair.id()).is_some_and(|queue| queue.ended)
                };
                subclass.repair_srcs.iter_mut().filter(ended).for_each(RepairSrc::reset);
            }
            EventType::Segment if leads => state.announce_repair_pads(),
            EventType::SegmentDone if leads => state.queue_on_repair_pads(event),
            EventType::Eos if state.ended => state.queue_on_repair_pads(event),
            _ => {}
        }
        true
    }

    fn flushed_with(state: &State<Self>, flow: u8) -> Vec<SrcId> {
        let leads = state.lead_flow().number == flow;
        state.subclass.repair_srcs.iter().filter(|_| leads).map(RepairSrc::id).collect()
    }

    fn flushed(state: &mut State<Self>, flow: u8) {
        if state.lead_flow().number == flow {
            for repair in &mut state.subclass.repair_srcs {
                state.outputs.get(repair.id()).inspect(|queue| repair.flush(&queue.pad));
            }
        }
    }
}

impl FecBase<'_, FecEncoder> {
    fn chain_rtcp(self, input: Input) -> FlowResult {
        let mut state = self.lock();
        let clock = state.timer.now();
        let endpoint = state.endpoint.as_mut().ok_or(gst::FlowError::Flushing)?;
        input.for_each(|buffer| buffer.read(|bytes| endpoint.handle_rtcp(&bytes.whole(), clock)));
        // What becomes of the media is no concern of the RTCP session.
        let _ = self.unlock_and_send(state, Caller::Other, SrcId::Flow(0));
        Ok(gst::FlowSuccess::Ok)
    }
}

impl State<FecEncoder> {
    /// The repair flow, for caps and SDP. `None` while the settings cannot work.
    pub(super) fn describe(&self) -> Option<RepairFlow> {
        let (config, signalled) = (self.config()?, &self.settings.signalled);
        let mut flow = (self.class.subclass.describe)(&config.scheme, config.window / 1000);
        flow.clock_rate = config.scheme.repair_clock_rate();
        let media = signalled.media_number("ssrc").filter(|_| self.settings.repair_pads == 0);
        let current =
            |ssrc| self.endpoint.as_ref().map_or(ssrc, |running| running.current_ssrc(ssrc));
        let group =
            media.and_then(|media| Some((media, current(config.scheme.repair_ssrc(media)?))));
        flow.ssrc_groups.extend(group);
        if let Some(red) = flow.red.as_mut().filter(|red| !red.blocks.is_empty()) {
            red.blocks.splice(..0, self.settings.media_pt());
        }
        if !flow.source_ids.is_empty() && self.flows.len() > 1 {
            flow.source_ids = self
                .flows
                .iter()
                .filter(|flow| flow.number > 0 || flow.is_fed())
                .map(|flow| flow.number)
                .collect();
        }
        Some(flow)
    }
}
