//! The virtual methods of a decoder.

use gst::glib;

use super::repair_pads::RepairSink;
use super::{DecoderClass, FecDecoder, rtcp_pad};
use crate::codec::time::MILLISECOND;
use crate::codec::{Config, Loss, Output, Stats};
use crate::element::base::{FecBase, FecBaseImpl, State, packet_named, pad_template};
use crate::element::output::SrcId;
use crate::element::settings::extensions;
use crate::element::settings::properties::{flag, text};
use crate::element::{SettingError, Settings};

/// The event that `rtpjitterbuffer` sends for a lost packet.
const LOSS_EVENT: &str = "GstRTPPacketLost";

impl FecBaseImpl for FecDecoder {
    type Class = DecoderClass;

    fn counters(class: &DecoderClass, stats: &Stats) -> Vec<(&'static str, u64)> {
        let mut counters = vec![
            ("media-packets", stats.media_packets),
            ("repair-packets", stats.repair_packets),
            ("recovered", stats.recovered),
            ("unrecovered", stats.unrecovered),
            ("duplicates", stats.duplicates),
            ("discarded", stats.discarded),
            ("late", stats.late),
            ("evicted", stats.evicted),
            ("lost", stats.lost),
            ("repair-lost", stats.repair_lost),
            ("restarts", stats.restarts),
            ("longest-burst", stats.longest_burst),
            ("needed-window", stats.needed_window.div_ceil(MILLISECOND)),
            ("refused", stats.refused),
        ];
        counters.extend(class.substitutes.then_some(("substituted", stats.substituted)));
        counters
    }

    fn properties(_: &DecoderClass) -> Vec<glib::ParamSpec> {
        vec![
            text(
                "sdp",
                "SDP",
                "An SDP text, whole or only the repair flow's lines, to take the settings from; \
                 a property set by hand wins",
                None,
            ),
            flag(
                "ordered",
                "Ordered",
                "Emit packets in sequence order, waiting behind a gap for at most repair-window, so that \
                 a depayloader can follow. Turn it off ahead of an rtpjitterbuffer",
                true,
            ),
            flag(
                "expect-repair",
                "Expect repair",
                "Warn if no repair packets come. Turn it off where the sender is free to send none",
                true,
            ),
            extensions::property(),
        ]
    }

    fn pad_templates(packets: &gst::Caps) -> Vec<gst::PadTemplate> {
        let request = |name, side, caps| pad_template(name, side, gst::PadPresence::Request, caps);
        vec![
            request("fec_%u", gst::PadDirection::Sink, packets),
            request(rtcp_pad::NAME, gst::PadDirection::Src, &rtcp_pad::caps()),
        ]
    }

    fn request_pad(
        base: FecBase<Self>,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad> {
        match template.name_template() {
            rtcp_pad::NAME => base.request_rtcp_pad(template),
            _ => base.request_repair_pad(template, name),
        }
    }

    fn release_pad(state: &mut State<Self>, pad: &gst::Pad) {
        if state.outputs.pad(SrcId::Rtcp).as_ref() == Some(pad) {
            state.release_rtcp_pad();
        }
        for sink in state.subclass.repair_sinks.extract_if(.., |sink| sink.pad == *pad) {
            state.settings.signalled.repair_caps.remove(&sink.number);
        }
    }

    fn other_inputs(&self) -> Vec<gst::Pad> {
        self.repair_sinks.iter().map(|sink| sink.pad.clone()).collect()
    }

    fn stop(&mut self) {
        self.repair_sinks.iter_mut().for_each(RepairSink::reset);
        (self.clash, self.rtcp_started) = (None, false);
    }

    fn resolve(settings: &mut Settings, class: &DecoderClass) -> Result<(), SettingError> {
        settings.read_signalled(class)
    }

    fn complete_config(config: &mut Config, settings: &Settings) -> Result<(), SettingError> {
        config.ssrc_groups = settings.ssrc_groups();
        config.expects_repair = settings.get("expect-repair");
        Ok(())
    }

    fn payload_type_clash(base: FecBase<Self>, error: &SettingError) -> bool {
        let reported = base.lock().subclass.clash.replace(error.clone());
        if reported.as_ref() != Some(error) {
            base.warn(error, "Those packets pass as media");
        }
        true
    }

    fn queue_output(state: &mut State<Self>, output: Output<gst::Buffer>) {
        match output {
            Output::Recovered { flow, mut packet, time, partial } => {
                if partial {
                    packet.make_mut().set_flags(gst::BufferFlags::CORRUPTED);
                }
                state.queue_new_buffer(flow, packet, time);
            }
            Output::Rtcp(packet) => state.queue_rtcp(packet),
            Output::Lost(loss) => state.queue_loss(&loss),
            _ => {}
        }
    }

    /// Drops upstream's reports of loss where the packet is here. An ordered decoder drops them all,
    /// and makes its own if the loss stays.
    fn admit_event(state: &mut State<Self>, _flow: u8, event: &gst::Event) -> bool {
        if state.ended && event.type_() == gst::EventType::Eos {
            state.end_rtcp(event);
        }
        let (ordered, Some(endpoint)) = (state.latency() > 0, &state.endpoint) else { return true };
        match packet_named(event, LOSS_EVENT) {
            Some((ssrc, seq)) => !ordered && !endpoint.has(ssrc, seq),
            // It would overtake the packets that wait.
            None if event.type_() == gst::EventType::Gap => {
                !ordered || endpoint.stats().media_packets == 0
            }
            None => true,
        }
    }
}

impl State<FecDecoder> {
    fn queue_loss(&mut self, loss: &Loss) {
        let flow = self.flow(loss.flow).filter(|flow| flow.timebase.segment().is_some());
        let Some(timebase) = flow.map(|flow| &flow.timebase) else { return };
        let structure = gst::Structure::builder(LOSS_EVENT)
            .field("seqnum", u32::from(loss.seq))
            // Depayloaders turn this into a gap event, which must have a time.
            .field("timestamp", timebase.timestamp(loss.time).unwrap_or_default())
            .field("duration", loss.time.map_or(0, |_| loss.duration))
            .field("retry", 0u32)
            .field("ssrc", loss.ssrc)
            .field_if("might-have-been-fec", true, loss.maybe_repair)
            .build();
        self.outputs
            .queue_event(SrcId::Flow(loss.flow), gst::event::CustomDownstream::new(structure));
    }
}
