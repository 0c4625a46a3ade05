//! `rtpfecpay`, which ends a stream in a launch string of gst-rtsp-server.
//!
//! The server takes the elements named `pay0`, `pay1` and so on for payloaders, and reads their
//! properties. Behind an encoder there is none, so this one stands in, and changes no packet.
//!
//! It holds a `queue`. The server blocks each stream at its first packet until all have one, and an
//! encoder that is blocked on its first media packet may never make a repair packet.

use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst::subclass::prelude::*;
use gst::{PadDirection, PadPresence, PadProbeType};

use super::lock;
use crate::codec::Packet;
use crate::codec::rtp::FixedHeader;

const DEFAULT_PT: u32 = 96;

glib::wrapper! {
    pub struct RtpFecPay(ObjectSubclass<Imp>) @extends gst::Bin, gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(Some(plugin), "rtpfecpay", gst::Rank::NONE, RtpFecPay::static_type())
}

/// The payload type of what comes to `element`, before any of it has: an encoder's for its repair
/// packets, and else the payloader's.
fn upstream_pt(element: &gst::Element) -> Option<u32> {
    let peer = element.static_pad("sink")?.peer()?;
    let upstream = peer.parent_element()?;
    let passes_media = upstream.has_property("repair-window") && !peer.name().starts_with("fec_");
    match upstream.has_property_with_type("pt", u32::static_type()) && !passes_media {
        true => Some(upstream.property("pt")),
        false => upstream_pt(&upstream),
    }
}

#[derive(Default)]
pub struct Imp {
    /// Of the latest packet to leave, or of the first in the latest list.
    latest: Mutex<Option<FixedHeader>>,
}

impl Imp {
    fn add_queue(&self) -> Result<(), glib::BoolError> {
        let (pay, queue) = (self.obj(), gst::ElementFactory::make("queue").build()?);
        pay.add(&queue)?;
        for (template, target) in Self::pad_templates()
            .iter()
            .filter_map(|template| Some((template, queue.static_pad(template.name_template())?)))
        {
            pay.add_pad(&gst::GhostPad::from_template_with_target(template, &target)?)?;
        }
        let (pay, packets) = (pay.downgrade(), PadProbeType::BUFFER | PadProbeType::BUFFER_LIST);
        queue.src_pads()[0].add_probe(packets, move |_, info| {
            let first = info.buffer().cloned().or_else(|| info.buffer_list()?.iter_owned().next());
            if let Some((pay, first)) = pay.upgrade().zip(first) {
                *lock(&pay.imp().latest) = first.read(FixedHeader::parse);
            }
            gst::PadProbeReturn::Ok
        });
        Ok(())
    }
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpFecPay";
    type Type = RtpFecPay;
    type ParentType = gst::Bin;
}

impl ObjectImpl for Imp {
    fn properties() -> &'static [glib::ParamSpec] {
        const PT: &str =
            "That of the payloader upstream, or of the encoder whose fec_%u pad is linked";
        static SPECS: LazyLock<[glib::ParamSpec; 3]> = LazyLock::new(|| {
            [
                ("pt", "Payload type", PT),
                ("seqnum", "Sequence number", "The RTP sequence number of the latest packet"),
                ("timestamp", "Timestamp", "The RTP timestamp of the latest packet"),
            ]
            .map(|(name, nick, blurb)| {
                glib::ParamSpecUInt::builder(name).nick(nick).blurb(blurb).read_only().build()
            })
        });
        &*SPECS
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        let latest = *lock(&self.latest);
        match spec.name() {
            "pt" => upstream_pt(self.obj().upcast_ref()).unwrap_or(DEFAULT_PT).into(),
            "seqnum" => latest.map_or(0, |header| u32::from(header.seq)).into(),
            _ => latest.map_or(0, |header| header.timestamp).into(),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        if let Err(error) = self.add_queue() {
            gst::error!(super::CAT, imp = self, "It has no pads, for lack of a queue: {error}");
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

impl BinImpl for Imp {}
