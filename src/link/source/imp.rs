//! The element: its properties and states.

use std::sync::{Arc, LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst::subclass::prelude::*;

use super::receiving::Receiving;
use crate::link::end::{self, End, Role};
use crate::link::socket::{Reading, Socket};
use crate::link::{CAT, caps, lock, uri};

static ROLE: Role = Role {
    host: [
        "address",
        "The name or address of this machine to listen on, or a multicast group; :: takes IPv6 as well as IPv4",
        "0.0.0.0",
    ],
    port: "The UDP port to listen on (0 = any, which this then reads as)",
    latency: "The milliseconds to wait for a lost packet, on top of the path's own delay",
    factory: "rtpfecdec",
    members: |element| {
        let source = element.downcast_ref::<super::RtpFecSrc>();
        source.iter().map(|source| source.imp().end.inner.element.clone()).collect()
    },
};

pub struct RtpFecSrc {
    end: Arc<End>,
    link: Mutex<Option<Reading<Receiving>>>,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpFecSrc {
    const NAME: &'static str = "GstRtpFecSrc";
    type Type = super::RtpFecSrc;
    type ParentType = gst::Element;
    type Interfaces = (gst::URIHandler,);

    fn new() -> Self {
        Self { end: End::new(&ROLE).into(), link: Mutex::default() }
    }
}

impl ObjectImpl for RtpFecSrc {
    fn properties() -> &'static [glib::ParamSpec] {
        static SPECS: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| ROLE.properties());
        &SPECS
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().set_element_flags(gst::ElementFlags::SOURCE);
        self.end.inner.forward_messages(self.obj().upcast_ref(), |_| true);
    }

    fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        let latency = self.end.latency();
        self.end.set_property(self.obj().upcast_ref(), spec, value);
        if self.end.latency() != latency {
            self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
        }
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        self.end.property(self.obj().upcast_ref(), spec)
    }
}

impl GstObjectImpl for RtpFecSrc {}

impl ElementImpl for RtpFecSrc {
    fn metadata() -> Option<&'static ElementMetadata> {
        static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
            ElementMetadata::new(
                "RTP FEC source",
                "Source/Network/RTP",
                "Receives the RTP streams of rtpfecsink, mended, in order and in step: \
                 playbin uri=rtpfec://0.0.0.0:5004",
                crate::AUTHORS,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            [caps::template("src_%u", gst::PadDirection::Src, gst::PadPresence::Sometimes)]
        });
        &*TEMPLATES
    }

    fn send_event(&self, event: gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Eos => {
                self.receiving().inspect(|receiving| receiving.close()).is_some()
            }
            _ => self.parent_send_event(event),
        }
    }

    fn change_state(
        &self,
        change: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        self.end.reporter.change_state(self.obj().upcast_ref(), change);
        if change == gst::StateChange::ReadyToPaused {
            self.start().map_err(|error| {
                self.stop();
                self.post_error_message(error);
                gst::StateChangeError
            })?;
        }
        if change.next() <= gst::State::Ready {
            self.stop();
        }
        self.receiving()
            .inspect(|receiving| receiving.set_playing(change.next() == gst::State::Playing));
        let success = self.parent_change_state(change)?;
        Ok(if change.next() == gst::State::Paused {
            gst::StateChangeSuccess::NoPreroll
        } else {
            success
        })
    }
}

impl URIHandlerImpl for RtpFecSrc {
    const URI_TYPE: gst::URIType = gst::URIType::Src;

    fn protocols() -> &'static [&'static str] {
        &[uri::SCHEME]
    }

    fn uri(&self) -> Option<String> {
        Some(self.end.uri())
    }

    fn set_uri(&self, uri: &str) -> Result<(), glib::Error> {
        Ok(self.end.set_uri(uri)?)
    }
}

impl RtpFecSrc {
    fn receiving(&self) -> Option<Arc<Receiving>> {
        lock(&self.link).as_ref().map(|link| link.reader.clone())
    }

    fn start(&self) -> Result<(), gst::ErrorMessage> {
        let (address, secret) = self.end.prepare()?;
        let cannot_open = |error| end::cannot_open(address, error);
        let (socket, poll) = Socket::listen(address).map_err(cannot_open)?;
        gst::info!(CAT, imp = self, "Listening on {}, port {}", address.ip(), socket.port());
        if address.port() == 0 {
            self.end.set_port(socket.port());
            self.obj().notify("port");
        }
        let receiving =
            Receiving::start(self.obj().upcast_ref(), self.end.clone(), socket, secret)?;
        *lock(&self.link) =
            Some(Reading::start("rtpfecsrc", receiving, poll).map_err(cannot_open)?);
        Ok(())
    }

    fn stop(&self) {
        let link = lock(&self.link).take();
        drop(link);
        self.end.inner.stop();
        for pad in self.obj().src_pads() {
            let _ = pad.set_active(false);
            let _ = self.obj().remove_pad(&pad);
        }
    }
}
