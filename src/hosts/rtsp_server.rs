//! `rtpfecpay`, which ends a stream in a launch string of gst-rtsp-server.
//!
//! The server takes the elements named `pay0`, `pay1` and so on for payloaders, and reads and sets their
//! properties. Behind an encoder there is none, so this one stands in, and changes no packet.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst::{PadDirection, PadPresence};
use gst_base::subclass::BaseTransformMode;
use gst_base::subclass::prelude::*;
use gst_rtp::RTPBuffer;

use super::lock;

glib::wrapper! {
    pub struct RtpFecPay(ObjectSubclass<Imp>)
        @extends gst_base::BaseTransform, gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(Some(plugin), "rtpfecpay", gst::Rank::NONE, RtpFecPay::static_type())
}

/// What makes the packets that come to `element`: an encoder for its repair, and else the payloader.
fn maker(element: &gst::Element) -> Option<gst::Element> {
    let peer = element.static_pad("sink")?.peer()?;
    let upstream = peer.parent_element()?;
    let passes_media = upstream.has_property("repair-window") && !peer.name().starts_with("fec_");
    match upstream.has_property_with_type("pt", u32::static_type()) && !passes_media {
        true => Some(upstream),
        false => maker(&upstream),
    }
}

#[derive(Default)]
pub struct Imp {
    /// The sequence number and timestamp of the latest packet. They outlast a stop, after which the
    /// server asks for them.
    latest: Mutex<Option<(u32, u32)>>,
    /// The properties that have been set, for the payloader.
    given: Mutex<BTreeMap<&'static str, glib::SendValue>>,
}

impl Imp {
    /// The element upstream that has the real property. An encoder's `mtu` is another matter.
    fn owner_of(&self, name: &str) -> Option<gst::Element> {
        let is_owner = |maker: &gst::Element| name == "pt" || maker.is::<gst_rtp::RTPBasePayload>();
        maker(self.obj().upcast_ref()).filter(is_owner)
    }

    fn hand_on(&self, name: &str) {
        let value = lock(&self.given).get(name).cloned();
        if let Some((payloader, value)) = self.owner_of(name).zip(value) {
            payloader.set_property_from_value(name, &value);
        }
    }

    /// What the server makes `RTP-Info` from. With nothing, it leaves the stream out of that header.
    fn stats(&self) -> Option<gst::Structure> {
        let (seqnum, timestamp) = (*lock(&self.latest))?;
        let stats = gst::Structure::builder("application/x-rtp-payload-stats")
            .field("seqnum", seqnum)
            .field("seqnum-offset", seqnum)
            .field("timestamp", timestamp)
            .field("running-time", gst::ClockTime::NONE);
        Some(stats.build())
    }
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpFecPay";
    type Type = RtpFecPay;
    type ParentType = gst_base::BaseTransform;
}

impl ObjectImpl for Imp {
    fn properties() -> &'static [glib::ParamSpec] {
        static SPECS: LazyLock<[glib::ParamSpec; 6]> = LazyLock::new(|| {
            let number =
                |name, nick, blurb| glib::ParamSpecUInt::builder(name).nick(nick).blurb(blurb);
            const PT: &str =
                "That of the payloader upstream, or of the encoder whose fec_%u pad is linked";
            [
                number("pt", "Payload type", PT).default_value(96).read_only().build(),
                number("seqnum", "Sequence number", "The RTP sequence number of the latest packet")
                    .read_only()
                    .build(),
                number("timestamp", "Timestamp", "The RTP timestamp of the latest packet")
                    .read_only()
                    .build(),
                number("mtu", "MTU", "That of the payloader upstream; no effect on repair packets")
                    .minimum(28)
                    .default_value(1400)
                    .build(),
                glib::ParamSpecInt::builder("seqnum-offset")
                    .nick("Sequence number offset")
                    .blurb("That of the payloader upstream (-1 = random); no effect on repair packets")
                    .minimum(-1)
                    .maximum(u16::MAX.into())
                    .default_value(-1)
                    .build(),
                glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
                    .nick("Statistics")
                    .blurb("The latest packet, for the server's RTP-Info header; unset before the first")
                    .read_only()
                    .build(),
            ]
        });
        &*SPECS
    }

    fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        const TYPED: &str = "GObject checks the type";
        let (name, value) = match spec.name() {
            "mtu" => ("mtu", value.get::<u32>().expect(TYPED).to_send_value()),
            _ => ("seqnum-offset", value.get::<i32>().expect(TYPED).to_send_value()),
        };
        lock(&self.given).insert(name, value);
        self.hand_on(name);
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        let (seqnum, timestamp) = lock(&self.latest).unwrap_or_default();
        match spec.name() {
            "seqnum" => seqnum.into(),
            "timestamp" => timestamp.into(),
            "stats" => self.stats().into(),
            name => (self.owner_of(name).map(|owner| owner.property_value(name)))
                .or_else(|| lock(&self.given).get(name).map(|value| value.to_value()))
                .unwrap_or_else(|| spec.default_value().clone()),
        }
    }
}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
    fn metadata() -> Option<&'static ElementMetadata> {
        static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
            ElementMetadata::new(
                "RTP FEC stream for gst-rtsp-server",
                "Filter/Network/RTP",
                "Stands in for the payloader behind an FEC encoder in a launch string of gst-rtsp-server: \
                 ... ! rtpfecenc name=fec fec.src ! rtpfecpay name=pay0 fec.fec_0 ! rtpfecpay name=pay1",
                crate::AUTHORS,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 2]> = LazyLock::new(|| {
            let rtp = gst::Caps::new_empty_simple("application/x-rtp");
            [("sink", PadDirection::Sink), ("src", PadDirection::Src)].map(|(name, direction)| {
                gst::PadTemplate::new(name, direction, PadPresence::Always, &rtp)
                    .expect("a valid template")
            })
        });
        &*TEMPLATES
    }
}

impl BaseTransformImpl for Imp {
    const MODE: BaseTransformMode = BaseTransformMode::AlwaysInPlace;
    const PASSTHROUGH_ON_SAME_CAPS: bool = true;
    const TRANSFORM_IP_ON_PASSTHROUGH: bool = true;

    /// A launch string sets properties before it links.
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        ["mtu", "seqnum-offset"].into_iter().for_each(|name| self.hand_on(name));
        Ok(())
    }

    fn transform_ip_passthrough(
        &self,
        buffer: &gst::Buffer,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        // Some formats keep parity in the header's own bits, so that not every packet can be read.
        if let Ok(packet) = RTPBuffer::from_buffer_readable(buffer) {
            *lock(&self.latest) = Some((packet.seq().into(), packet.timestamp()));
        }
        Ok(gst::FlowSuccess::Ok)
    }
}
