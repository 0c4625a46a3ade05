//! The `rtpfecbin` element: its properties and signals, and the search for hosts.

use std::sync::{LazyLock, Mutex};

use gst::glib::{self, subclass::Signal};
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst::subclass::prelude::*;

use super::host::Host;
use super::stats::{Ledger, Side};
use super::{CAT, lock};
use crate::element::report::Reporter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpFecVideoFormat")]
pub enum VideoFormat {
    #[enum_value(name = "Both, and FlexFEC wherever the peer can use it", nick = "auto")]
    Auto,
    #[enum_value(name = "FlexFEC, draft 03", nick = "flexfec-03")]
    Flexfec,
    #[enum_value(name = "ULPFEC in RED", nick = "ulpfec")]
    Ulpfec,
    #[enum_value(name = "No FEC for video", nick = "none")]
    None,
}

#[derive(Clone)]
pub struct Settings {
    pub percentage: u32,
    pub adaptive: bool,
    pub decoder: Option<String>,
    pub video_format: VideoFormat,
    pub audio_redundancy: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            percentage: 20,
            adaptive: false,
            decoder: None,
            video_format: VideoFormat::Auto,
            audio_redundancy: 1,
        }
    }
}

pub struct RtpFecBin {
    settings: Mutex<Settings>,
    ledger: Ledger,
    reporter: Reporter,
}

impl Default for RtpFecBin {
    fn default() -> Self {
        let reporter = Reporter::new(|bin| {
            let bin = bin.downcast_ref::<super::RtpFecBin>().expect("it is this bin's reporter");
            [Side::Encoder, Side::Decoder].map(|side| bin.imp().ledger.elements(side)).concat()
        });
        Self { settings: Mutex::default(), ledger: Ledger::default(), reporter }
    }
}

#[glib::object_subclass]
impl ObjectSubclass for RtpFecBin {
    const NAME: &'static str = "GstRtpFecBin";
    type Type = super::RtpFecBin;
    type ParentType = gst::Bin;
}

impl ObjectImpl for RtpFecBin {
    fn properties() -> &'static [glib::ParamSpec] {
        static SPECS: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let own = [
                glib::ParamSpecUInt::builder("percentage")
                    .nick("Percentage")
                    .blurb("Repair packets per hundred media packets, for the encoders that it makes")
                    .minimum(1)
                    .maximum(100)
                    .default_value(Settings::default().percentage)
                    .mutable_playing()
                    .build(),
                glib::ParamSpecBoolean::builder("adaptive")
                    .nick("Adaptive")
                    .blurb("The encoders that it makes follow the loss in the session's receiver reports, starting from percentage")
                    .mutable_playing()
                    .build(),
                glib::ParamSpecString::builder("decoder")
                    .nick("Decoder")
                    .blurb("The decoder as gst-launch-1.0 would name it, for hosts with no SDP or to overrule it")
                    .mutable_ready()
                    .build(),
                glib::ParamSpecEnum::builder_with_default("video-format", Settings::default().video_format)
                    .nick("Video format")
                    .blurb("The FEC that webrtcbin offers and accepts for video, from the next offer or answer on")
                    .mutable_playing()
                    .build(),
                glib::ParamSpecUInt::builder("audio-redundancy")
                    .nick("Audio redundancy")
                    .blurb("Earlier frames in each RED packet of webrtcbin's Opus, up to 16 (0 = RED is neither offered nor accepted)")
                    .maximum(crate::redfec::MAX_REDUNDANCY)
                    .default_value(Settings::default().audio_redundancy)
                    .mutable_playing()
                    .build(),
                glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
                    .nick("Statistics")
                    .blurb("The counters of each element that it made, in encoders and decoders, and their sums")
                    .read_only()
                    .build(),
            ];
            own.into_iter().chain(Reporter::properties()).collect()
        });
        &SPECS
    }

    fn signals() -> &'static [Signal] {
        static SIGNALS: LazyLock<Vec<Signal>> = LazyLock::new(|| {
            let with_element =
                |name| Signal::builder(name).param_types([gst::Element::static_type()]);
            let attach = with_element("attach").action().class_handler(|values| {
                let bin = values[0].get::<super::RtpFecBin>().ok()?;
                bin.attach(&values[1].get().ok()?);
                None
            });
            vec![
                with_element("new-encoder").build(),
                with_element("new-decoder").build(),
                attach.build(),
            ]
        });
        &SIGNALS
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().attach(self.obj().upcast_ref());
    }

    fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        const TYPED: &str = "GObject checks the type";
        match spec.name() {
            "percentage" => lock(&self.settings).percentage = value.get().expect(TYPED),
            "video-format" => lock(&self.settings).video_format = value.get().expect(TYPED),
            "audio-redundancy" => lock(&self.settings).audio_redundancy = value.get().expect(TYPED),
            "adaptive" => lock(&self.settings).adaptive = value.get().expect(TYPED),
            "report-file" | "stats-interval" => {
                return self.reporter.set_property(self.obj().upcast_ref(), spec, value);
            }
            _ => {
                let description: Option<String> = value.get().expect(TYPED);
                lock(&self.settings).decoder = description.filter(|text| !text.trim().is_empty());
                return;
            }
        }
        let name = spec.name().trim_start_matches("audio-");
        for encoder in self.ledger.elements(Side::Encoder).iter().filter(|it| it.has_property(name))
        {
            encoder.set_property_from_value(name, value);
        }
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        let settings = self.obj().settings();
        match spec.name() {
            "percentage" => settings.percentage.into(),
            "adaptive" => settings.adaptive.into(),
            "video-format" => settings.video_format.into(),
            "audio-redundancy" => settings.audio_redundancy.into(),
            "decoder" => settings.decoder.into(),
            "stats" => self.ledger.stats().into(),
            _ => self.reporter.property(self.obj().upcast_ref(), spec),
        }
    }
}

impl GstObjectImpl for RtpFecBin {}

impl ElementImpl for RtpFecBin {
    fn metadata() -> Option<&'static ElementMetadata> {
        static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
            ElementMetadata::new(
                "RTP FEC bin",
                "Generic/Bin/Network/RTP",
                "Adds FEC to the rtspsrc, playbin, sdpdemux, rtpsrc, rtpbin or webrtcbin inside it: \
                 rtpfecbin.( rtspsrc location=rtsp://... ! rtph264depay ! ... )",
                crate::AUTHORS,
            )
        });
        Some(&METADATA)
    }

    fn change_state(
        &self,
        change: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        self.reporter.change_state(self.obj().upcast_ref(), change);
        self.parent_change_state(change)
    }

    fn post_message(&self, message: gst::Message) -> bool {
        self.reporter.post_message(self.obj().upcast_ref(), &message);
        self.parent_post_message(message)
    }
}

impl BinImpl for RtpFecBin {}

impl super::RtpFecBin {
    pub(super) fn settings(&self) -> Settings {
        lock(&self.imp().settings).clone()
    }

    /// Takes on the hosts in `element`, itself included, now and whenever one is added.
    pub(super) fn attach(&self, element: &gst::Element) {
        // A bin that is attached from outside may never be told to play.
        if element != self {
            self.imp().reporter.start(self.upcast_ref());
        }
        if let Some(outer) = element.downcast_ref::<gst::Bin>() {
            outer.connect_deep_element_added(glib::clone!(
                #[weak(rename_to = bin)]
                self,
                move |_, _, added| Host::adopt(&bin, added)
            ));
            outer.connect_deep_element_removed(glib::clone!(
                #[weak(rename_to = bin)]
                self,
                move |_, _, removed| Host::disown(&bin, removed)
            ));
            let inner = outer.iterate_recurse().into_iter().flatten();
            inner.for_each(|inner| Host::adopt(self, &inner));
        }
        Host::adopt(self, element);
    }

    /// Counts an element that is about to go into `parent`, and shows it to the application.
    pub(super) fn announce(&self, side: Side, element: &gst::Element, parent: &gst::Bin) {
        gst::info!(CAT, obj = self, "Adding {} to {}", element.name(), parent.path_string());
        self.imp().ledger.add(side, element, parent);
        let signal = match side {
            Side::Encoder => "new-encoder",
            Side::Decoder => "new-decoder",
        };
        self.emit_by_name::<()>(signal, &[element]);
    }
}
