//! The element: its properties, pads and states.

use std::sync::{Arc, LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::ElementMetadata;
use gst::subclass::prelude::*;

use super::StreamSink;
use super::sending::Sending;
use super::start::{self, Start};
use crate::link::end::{self, End, Role, TYPED};
use crate::link::socket::{Reading, Socket, any_address};
use crate::link::{CAT, caps, lock, now, uri};

static ROLE: Role = Role {
    host: ["host", "The receiver's name or address, or a multicast group", "localhost"],
    port: "The receiver's UDP port",
    latency: "The milliseconds that the receiver waits for a lost packet. The receiver's own value rules once it is heard",
    factory: "rtpfecenc",
    members: |element| {
        let sink = element.downcast_ref::<super::RtpFecSink>();
        sink.iter().map(|sink| sink.imp().end.inner.element.clone()).collect()
    },
};

#[derive(Clone)]
struct Settings {
    bind_address: Option<String>,
    bind_port: u16,
    hops: u32,
    sync: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { bind_address: None, bind_port: 0, hops: 1, sync: true }
    }
}

pub struct RtpFecSink {
    end: Arc<End>,
    settings: Mutex<Settings>,
    link: Mutex<Option<Reading<Sending>>>,
    start: Arc<Start>,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpFecSink {
    const NAME: &'static str = "GstRtpFecSink";
    type Type = super::RtpFecSink;
    type ParentType = gst::Bin;
    type Interfaces = (gst::URIHandler,);

    fn new() -> Self {
        let (settings, link, start) = Default::default();
        Self { end: End::new(&ROLE).into(), settings, link, start }
    }
}

impl ObjectImpl for RtpFecSink {
    fn properties() -> &'static [glib::ParamSpec] {
        static SPECS: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let number =
                |name, nick, blurb| glib::ParamSpecUInt::builder(name).nick(nick).blurb(blurb);
            let own = [
                glib::ParamSpecString::builder("bind-address")
                    .nick("Bind address")
                    .blurb("The address of this machine to send from (unset = any)")
                    .mutable_ready()
                    .build(),
                end::port_property(
                    "bind-port",
                    "Bind port",
                    "The UDP port to send from (0 = any)",
                    0,
                ),
                number(
                    "ttl-mc",
                    "Multicast TTL",
                    "How many hops multicast goes; 1 is the local network",
                )
                .maximum(255)
                .default_value(Settings::default().hops)
                .mutable_ready()
                .build(),
                glib::ParamSpecBoolean::builder("sync")
                    .nick("Sync")
                    .blurb("Send each packet at its time on the clock; else as it comes")
                    .default_value(Settings::default().sync)
                    .mutable_playing()
                    .build(),
                number(
                    "max-percentage",
                    "Maximum percentage",
                    "The most repair packets to send ahead, per hundred media packets",
                )
                .maximum(100)
                .default_value(50)
                .mutable_playing()
                .build(),
            ];
            ROLE.properties().into_iter().chain(own).collect()
        });
        &SPECS
    }

    fn constructed(&self) {
        self.parent_constructed();
        let (obj, inner) = (self.obj(), &self.end.inner);
        obj.set_suppressed_flags(gst::ElementFlags::SINK | gst::ElementFlags::SOURCE);
        obj.set_element_flags(gst::ElementFlags::SINK);
        for (name, value) in [("adaptive", "true"), ("retransmit", "true"), ("min-percentage", "0")]
        {
            inner.element.set_property_from_str(name, value);
        }
        // A link with no way back is no mistake here.
        inner.forward_messages(obj.upcast_ref(), |message| {
            !matches!(message.view(), gst::MessageView::Warning(w) if w.error().message().contains("adaptive"))
        });
    }

    fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        match spec.name() {
            "bind-address" => lock(&self.settings).bind_address = value.get().expect(TYPED),
            "bind-port" => lock(&self.settings).bind_port = value.get::<i32>().expect(TYPED) as u16,
            "ttl-mc" => lock(&self.settings).hops = value.get().expect(TYPED),
            "sync" => {
                lock(&self.settings).sync = value.get().expect(TYPED);
                self.streams().for_each(|stream| stream.set_property_from_value("sync", value));
            }
            "max-percentage" => self.end.inner.element.set_property_from_value(spec.name(), value),
            _ => self.end.set_property(self.obj().upcast_ref(), spec, value),
        }
    }

    fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
        let settings = lock(&self.settings).clone();
        match spec.name() {
            "bind-address" => settings.bind_address.into(),
            "bind-port" => i32::from(settings.bind_port).into(),
            "ttl-mc" => settings.hops.into(),
            "sync" => settings.sync.into(),
            "max-percentage" => self.end.inner.element.property_value(spec.name()),
            _ => self.end.property(self.obj().upcast_ref(), spec),
        }
    }
}

impl GstObjectImpl for RtpFecSink {}

impl ElementImpl for RtpFecSink {
    fn metadata() -> Option<&'static ElementMetadata> {
        static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
            ElementMetadata::new(
                "RTP FEC sink",
                "Sink/Network/RTP",
                "Sends RTP streams to rtpfecsrc over one UDP port, with as much repair as the link needs: \
                 ... ! rtph264pay ! rtpfecsink host=127.0.0.1 port=5004",
                crate::AUTHORS,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            [caps::template("sink_%u", gst::PadDirection::Sink, gst::PadPresence::Request)]
        });
        &*TEMPLATES
    }

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        _: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let obj = self.obj();
        let is_free = |number: &u32| obj.static_pad(&format!("sink_{number}")).is_none();
        let number = match name.filter(|name| *name != template.name_template()) {
            Some(name) => name.strip_prefix("sink_")?.parse().ok().filter(is_free)?,
            None => (0..).find(is_free)?,
        };
        let stream = StreamSink::new(number, lock(&self.settings).sync);
        obj.add(&stream).ok()?;
        self.sending().inspect(|sending| sending.add_pad(number));
        let pad =
            gst::GhostPad::builder_from_template_with_target(template, &stream.static_pad("sink")?);
        let pad = Self::hold_at_starts(pad.ok()?, number).name(format!("sink_{number}")).build();
        stream.sync_state_with_parent().ok()?;
        obj.add_pad(&pad).ok()?;
        Some(pad.upcast())
    }

    fn release_pad(&self, pad: &gst::Pad) {
        let target = pad.downcast_ref().and_then(gst::GhostPad::target);
        if let Some(stream) = target.and_then(|target| target.parent()).and_downcast::<StreamSink>()
        {
            stream.set_locked_state(true);
            let _ = stream.set_state(gst::State::Null);
            let _ = self.obj().remove(&stream);
            self.sending().inspect(|sending| sending.remove_pad(stream.number(), now()));
        }
        let _ = self.obj().remove_pad(pad);
    }

    fn change_state(
        &self,
        change: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        self.end.reporter.change_state(self.obj().upcast_ref(), change);
        if change == gst::StateChange::PausedToReady {
            self.start.open();
        }
        let started = if change == gst::StateChange::ReadyToPaused { self.start() } else { Ok(()) };
        let result = match started {
            Ok(()) => self.parent_change_state(change),
            Err(error) => {
                self.post_error_message(error);
                Err(gst::StateChangeError)
            }
        };
        if change.next() <= gst::State::Ready
            || result.is_err() && change.current() == gst::State::Ready
        {
            self.stop();
        }
        result
    }

    fn post_message(&self, message: gst::Message) -> bool {
        self.end.reporter.post_message(self.obj().upcast_ref(), &message);
        if message.type_() == gst::MessageType::StateChanged {
            self.start.wake();
        }
        self.parent_post_message(message)
    }
}

impl BinImpl for RtpFecSink {}

impl URIHandlerImpl for RtpFecSink {
    const URI_TYPE: gst::URIType = gst::URIType::Sink;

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

impl RtpFecSink {
    pub(super) fn sending(&self) -> Option<Arc<Sending>> {
        lock(&self.link).as_ref().map(|link| link.reader.clone())
    }

    pub(super) fn is_synced(&self) -> bool {
        lock(&self.settings).sync
    }

    /// Makes all that has a time wait for [`Start`].
    fn hold_at_starts(
        pad: gst::PadBuilder<gst::GhostPad>,
        number: u32,
    ) -> gst::PadBuilder<gst::GhostPad> {
        let wait = move |pad: &gst::GhostPad, parent: Option<&gst::Object>| {
            let sink = parent.and_then(|parent| parent.downcast_ref::<super::RtpFecSink>());
            let sink = sink.ok_or(gst::FlowError::Flushing)?;
            sink.imp().start.wait(sink, pad, number)
        };
        pad.chain_function(move |pad, parent, buffer| {
            wait(pad, parent)?;
            gst::ProxyPad::chain_default(pad, parent, buffer)
        })
        .chain_list_function(move |pad, parent, list| {
            wait(pad, parent)?;
            gst::ProxyPad::chain_list_default(pad, parent, list)
        })
        .event_function(move |pad, parent, event| {
            let sink = parent.and_then(|parent| parent.downcast_ref::<super::RtpFecSink>());
            let Some(sink) = sink else { return false };
            match event.view() {
                gst::EventView::FlushStart(_) => sink.imp().start.wake(),
                gst::EventView::FlushStop(stop) if stop.resets_time() => {
                    sink.imp().sending().inspect(|sending| sending.forget_times());
                    sink.imp().start.handle_seek(sink);
                }
                gst::EventView::Gap(_) | gst::EventView::Eos(_) if wait(pad, parent).is_err() => {
                    return false;
                }
                _ => {}
            }
            gst::Pad::event_default(pad, parent, event)
        })
        .proxy_pad_query_function(|proxy, pad, query| {
            match pad.and_then(|pad| pad.downcast_ref()) {
                Some(pad) if matches!(query.view(), gst::QueryView::Latency(_)) => {
                    start::ask_latency(pad, query)
                }
                _ => gst::Pad::query_default(proxy, pad, query),
            }
        })
    }

    fn streams(&self) -> impl Iterator<Item = StreamSink> {
        self.obj().children().into_iter().filter_map(|child| child.downcast().ok())
    }

    fn start(&self) -> Result<(), gst::ErrorMessage> {
        let (peer, secret) = self.end.prepare()?;
        let Settings { bind_address, bind_port, hops, .. } = lock(&self.settings).clone();
        let own = match bind_address {
            Some(host) => end::resolve("bind-address", &host, bind_port)?,
            None => any_address(peer, bind_port),
        };
        if peer.port() == 0 || own.is_ipv4() != peer.is_ipv4() {
            let advice = "use a port from 1 to 65535, and a bind-address of the host's kind";
            return Err(gst::error_msg!(
                gst::LibraryError::Settings,
                ("Cannot send from {own} to {peer}: {advice}")
            ));
        }
        let cannot_open = |error| end::cannot_open(own, error);
        let (socket, poll) = Socket::sending_from(own, hops).map_err(cannot_open)?;
        gst::info!(CAT, imp = self, "Sending from port {} to {peer}", socket.port());
        let sending =
            Sending::start(self.obj().upcast_ref(), self.end.clone(), socket, peer, secret)?;
        self.streams().for_each(|stream| sending.add_pad(stream.number()));
        self.start.close();
        *lock(&self.link) = Some(Reading::start("rtpfecsink", sending, poll).map_err(cannot_open)?);
        Ok(())
    }

    fn stop(&self) {
        let link = lock(&self.link).take();
        drop(link);
        self.end.inner.stop();
    }
}
