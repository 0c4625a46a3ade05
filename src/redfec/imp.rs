use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst::subclass::prelude::*;

use crate::codec::rtp::redundancy::{RedundancyConfig, Repeater};
use crate::codec::sync::lock;
use crate::element::report::Reporter;

/// The most earlier frames in a packet: as many of 20 ms as RED's timestamp offset reaches at 48 kHz.
pub const MAX_REDUNDANCY: u32 = 16;

const DEFAULT: RedundancyConfig =
    RedundancyConfig { red_pt: 121, media_pt: None, depth: 1, mtu: 1400 };

pub struct RedFecEnc {
    sink: gst::Pad,
    src: gst::Pad,
    config: Mutex<RedundancyConfig>,
    repeater: Mutex<Repeater>,
    reporter: Reporter,
}

impl RedFecEnc {
    fn chain(&self, packet: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let config = *lock(&self.config);
        let wrapped = lock(&self.repeater).wrap(packet, &config);
        self.src.push(wrapped)
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        match event.type_() {
            gst::EventType::FlushStop => lock(&self.repeater).flush(),
            gst::EventType::Eos => {
                lock(&self.repeater).flush();
                self.reporter.post_message(self.obj().upcast_ref(), &gst::message::Eos::new());
            }
            _ => {}
        }
        gst::Pad::event_default(&self.sink, Some(&*self.obj()), event)
    }

    fn stats(&self) -> gst::Structure {
        let stats = lock(&self.repeater).stats;
        gst::Structure::builder("application/x-rtp-fec-stats")
            .field("media-packets", stats.media_packets)
            .field("media-bytes", stats.media_bytes)
            .field("repair-packets", stats.repair_packets)
            .field("repair-bytes", stats.repair_bytes)
            .field("unprotected", stats.unprotected)
            .field("evicted", stats.evicted)
            .build()
    }
}

#[glib::object_subclass]
impl ObjectSubclass for RedFecEnc {
    const NAME: &'static str = "GstRedFecEnc";
    type Type = super::RedFecEnc;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        let pad = |name| {
            gst::Pad::builder_from_template(&class.pad_template(name).expect("the class has it"))
                .flags(gst::PadFlags::PROXY_CAPS | gst::PadFlags::PROXY_ALLOCATION)
        };
        let sink = pad("sink")
            .chain_function(|_, parent, packet| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |imp| imp.chain(packet),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.sink_event(event))
            });
        Self {
            sink: sink.build(),
            src: pad("src").build(),
            config: Mutex::new(DEFAULT),
            repeater: Mutex::default(),
            reporter: Reporter::default(),
        }
    }
}

impl ObjectImpl for RedFecEnc {
    fn properties() -> &'static [glib::ParamSpec] {
        static SPECS: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let own = [
                glib::ParamSpecUInt::builder("redundancy")
                    .nick("Redundancy")
                    .blurb("Earlier frames in each packet, up to 16, which mends as many losses in a row (0 = leave the packets as they are)")
                    .maximum(MAX_REDUNDANCY)
                    .default_value(DEFAULT.depth as u32)
                    .mutable_playing()
                    .build(),
                glib::ParamSpecUInt::builder("pt")
                    .nick("Payload type")
                    .blurb("Payload type of RED, 0 to 127; not one that the media uses")
                    .maximum(127)
                    .default_value(DEFAULT.red_pt.into())
                    .mutable_playing()
                    .build(),
                glib::ParamSpecInt::builder("media-pt")
                    .nick("Media payload type")
                    .blurb("Only packets with this payload type go in RED (-1 = all)")
                    .minimum(-1)
                    .maximum(127)
                    .default_value(-1)
                    .mutable_playing()
                    .build(),
                glib::ParamSpecUInt::builder("mtu")
                    .nick("MTU")
                    .blurb("An earlier frame is left out if it would grow a packet past this many bytes")
                    .default_value(DEFAULT.mtu as u32)
                    .mutable_playing()
                    .build(),
                glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
                    .nick("Statistics")
                    .blurb("Counters: media-packets, media-bytes, repair-packets, repair-bytes, unprotected, evicted")
                    .read_only()
                    .build(),
            ];
            own.into_iter().chain(Reporter::properties()).collect()
        });
        &SPECS
    }

    fn constructed(&self) {
        self.parent_constructed();
        for pad in [&self.sink, &self.src] {
            self.obj().add_pad(pad).expect("the element is new");
        }
    }

    fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        const TYPED: &str = "GObject checks the type and the range";
        let (config, number) = (|| lock(&self.config), || value.get::<u32>().expect(TYPED));
        match spec.name() {
            "redundancy" => config().depth = number() as usize,
            "pt" => config().red_pt = number() as u8,
            "mtu" => config().mtu = number() as usize,
            "media-pt" => config().media_pt = value.get::<i32>().expect(TYPED).try_into().ok(),
            _ => self.reporter.set_property(self.obj().upcast_ref(), spec, value),
        }
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        let config = *lock(&self.config);
        match spec.name() {
            "redundancy" => (config.depth as u32).into(),
            "pt" => u32::from(config.red_pt).into(),
            "mtu" => (config.mtu as u32).into(),
            "media-pt" => config.media_pt.map_or(-1, i32::from).into(),
            "stats" => self.stats().into(),
            _ => self.reporter.property(self.obj().upcast_ref(), spec),
        }
    }
}

impl GstObjectImpl for RedFecEnc {}

impl ElementImpl for RedFecEnc {
    fn metadata() -> Option<&'static ElementMetadata> {
        static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
            ElementMetadata::new(
                "RTP redundant audio encoder",
                "Filter/Network/RTP",
                "Repeats earlier frames of sound in each RTP packet (RED, RFC 2198), for a browser or \
                 for ulpfecdec with carriage=red and red-pt: ... ! rtpopuspay ! redfecenc ! udpsink",
                crate::AUTHORS,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 2]> = LazyLock::new(|| {
            let caps = gst::Caps::new_empty_simple("application/x-rtp");
            [("sink", gst::PadDirection::Sink), ("src", gst::PadDirection::Src)].map(
                |(name, way)| {
                    gst::PadTemplate::new(name, way, gst::PadPresence::Always, &caps)
                        .expect("the name is a plain one")
                },
            )
        });
        &*TEMPLATES
    }

    fn change_state(
        &self,
        change: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        if change == gst::StateChange::ReadyToPaused {
            *lock(&self.repeater) = Repeater::default();
        }
        self.reporter.change_state(self.obj().upcast_ref(), change);
        self.parent_change_state(change)
    }
}
