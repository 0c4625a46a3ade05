//! What `rtpfecsink` and `rtpfecsrc` have in common: their settings, counters and warnings.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Mutex;

use gst::glib::{self, ParamSpec};
use gst::prelude::*;

use super::counters::{self, Counters};
use super::inner::Inner;
use super::protocol::Rejection;
use super::protocol::clock::{MILLISECOND, Time};
use super::protocol::keys::Secret;
use super::protocol::limits::LATENCY;
use super::uri::{self, Uri, UriError};
use super::{CAT, lock, socket};
use crate::element::log::warn;
use crate::element::report::Reporter;

pub const TYPED: &str = "GObject checks the type";

const DEFAULT_PORT: u16 = 5004;
const DEFAULT_LATENCY: u32 = 200;

/// The words in which the two ends differ.
pub struct Role {
    /// The property that names a host, with its blurb and its default.
    pub host: [&'static str; 3],
    pub port: &'static str,
    pub latency: &'static str,
    /// The inner element.
    pub factory: &'static str,
    /// That of the given element, for its reports.
    pub members: fn(&gst::Element) -> Vec<gst::Element>,
}

/// It has no `Debug`, so that the passphrase cannot be logged.
struct Settings {
    host: String,
    port: u16,
    latency: u32,
    passphrase: Option<String>,
    /// A property cannot refuse its value, so the start does.
    bad_uri: Option<UriError>,
}

pub struct End {
    role: &'static Role,
    settings: Mutex<Settings>,
    pub inner: Inner,
    pub counters: Counters,
    pub reporter: Reporter,
    warned: Mutex<Vec<Rejection>>,
}

impl Role {
    pub fn properties(&self) -> Vec<ParamSpec> {
        let text = |name, nick, blurb| glib::ParamSpecString::builder(name).nick(nick).blurb(blurb);
        let [host, about_host, default_host] = self.host;
        let own = [
            text(host, "Host", about_host).default_value(default_host).mutable_ready().build(),
            port_property("port", "Port", self.port, DEFAULT_PORT),
            text("uri", "URI", "The same as rtpfec://HOST:PORT?latency=..&passphrase=..; it reads back with no passphrase")
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("latency")
                .nick("Latency")
                .blurb(self.latency)
                .minimum(1)
                .maximum(LATENCY)
                .default_value(DEFAULT_LATENCY)
                .mutable_playing()
                .build(),
            text("passphrase", "Passphrase", "Encrypt and authenticate with SRTP. Use the same long one at both ends. It cannot be read back")
                .write_only()
                .mutable_ready()
                .build(),
            glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
                .nick("Statistics")
                .blurb(&format!("Counters: those of {}, and {}", self.factory, counters::NAMES.join(", ")))
                .read_only()
                .build(),
        ];
        own.into_iter().chain(Reporter::properties()).collect()
    }
}

/// A port is signed, as in `udpsink`.
pub fn port_property(name: &str, nick: &str, blurb: &str, default: u16) -> ParamSpec {
    let builder = glib::ParamSpecInt::builder(name).nick(nick).blurb(blurb).minimum(0);
    builder.maximum(u16::MAX.into()).default_value(default.into()).mutable_ready().build()
}

impl End {
    pub fn new(role: &'static Role) -> Self {
        let inner = gst::ElementFactory::make(role.factory).build().expect("in the same plugin");
        let settings = Settings {
            host: role.host[2].into(),
            port: DEFAULT_PORT,
            latency: DEFAULT_LATENCY,
            passphrase: None,
            bad_uri: None,
        };
        let (counters, warned) = Default::default();
        let (inner, reporter) = (Inner::new(inner), Reporter::new(role.members));
        Self { role, settings: settings.into(), inner, counters, reporter, warned }
    }

    pub fn set_property(&self, element: &gst::Element, spec: &ParamSpec, value: &glib::Value) {
        let text = || value.get::<Option<String>>().expect(TYPED);
        match spec.name() {
            "report-file" | "stats-interval" => self.reporter.set_property(element, spec, value),
            "port" => self.set_port(value.get::<i32>().expect(TYPED) as u16),
            "latency" => self.set_latency(value.get().expect(TYPED)),
            "passphrase" => lock(&self.settings).passphrase = text(),
            "uri" => {
                let error = text().and_then(|uri| self.set_uri(&uri).err());
                lock(&self.settings).bad_uri = error;
            }
            _ => lock(&self.settings).host = text().unwrap_or_else(|| self.role.host[2].into()),
        }
    }

    pub fn property(&self, element: &gst::Element, spec: &ParamSpec) -> glib::Value {
        match spec.name() {
            "report" | "report-file" | "stats-interval" => self.reporter.property(element, spec),
            "port" => i32::from(lock(&self.settings).port).into(),
            "latency" => self.latency().into(),
            "uri" => self.uri().into(),
            "stats" => {
                let mut stats: gst::Structure = self.inner.element.property("stats");
                self.counters.add_to(&mut stats);
                stats.into()
            }
            _ => lock(&self.settings).host.to_value(),
        }
    }

    pub fn uri(&self) -> String {
        let settings = lock(&self.settings);
        uri::write(&settings.host, settings.port, settings.latency)
    }

    /// What the URI leaves out stays as it is.
    pub fn set_uri(&self, text: &str) -> Result<(), UriError> {
        let Uri { host, port, latency, passphrase } = Uri::parse(text)?;
        latency.inspect(|&latency| self.set_latency(latency));
        let settings = &mut *lock(&self.settings);
        host.inspect(|host| settings.host.clone_from(host));
        settings.passphrase = passphrase.or(settings.passphrase.take());
        (settings.port, settings.bad_uri) = (port.unwrap_or(settings.port), None);
        Ok(())
    }

    pub fn set_port(&self, port: u16) {
        lock(&self.settings).port = port;
    }

    /// In milliseconds.
    pub fn latency(&self) -> u32 {
        lock(&self.settings).latency
    }

    pub fn latency_time(&self) -> Time {
        Time::from(self.latency()) * MILLISECOND
    }

    fn set_latency(&self, latency: u32) {
        lock(&self.settings).latency = latency;
        self.inner.element.set_property("repair-window", latency);
    }

    /// Starts to count afresh. Returns the host's address, and the stretched passphrase.
    pub fn prepare(&self) -> Result<(SocketAddr, Option<Secret>), gst::ErrorMessage> {
        self.counters.reset();
        lock(&self.warned).clear();
        let settings = lock(&self.settings);
        if let Some(error) = settings.bad_uri {
            return Err(gst::error_msg!(gst::LibraryError::Settings, ("{error}")));
        }
        let (host, port, passphrase) =
            (settings.host.clone(), settings.port, settings.passphrase.clone());
        drop(settings);
        // Most likely a variable that was not set, by someone who wants secrecy.
        if passphrase.as_deref() == Some("") {
            return Err(gst::error_msg!(
                gst::LibraryError::Settings,
                ("An empty passphrase cannot work: use a long one, or leave passphrase unset for no encryption")
            ));
        }
        let address = resolve(self.role.host[0], &host, port)?;
        Ok((address, passphrase.as_deref().map(Secret::stretch)))
    }

    /// Counts a datagram that was dropped, and warns of the first of its kind if it is for `passphrase`.
    pub fn reject(&self, element: &gst::Element, rejection: Rejection) {
        gst::log!(CAT, obj = element, "Dropping a datagram: {rejection:?}");
        self.counters.add(rejection.into(), 1);
        let problem = match rejection {
            Rejection::WrongPassphrase => "has another passphrase",
            Rejection::Encrypted => "has a passphrase, and this end has none",
            Rejection::Unencrypted => "has no passphrase, and this end has one",
            _ => return,
        };
        let mut warned = lock(&self.warned);
        if !warned.contains(&rejection) {
            warned.push(rejection);
            drop(warned);
            let advice = "so its packets are dropped. Set the same passphrase at both ends";
            warn(element, gst::StreamError::Decrypt, &format!("The other end {problem}, {advice}"));
        }
    }
}

/// The address of the host in a property.
pub fn resolve(property: &str, host: &str, port: u16) -> Result<SocketAddr, gst::ErrorMessage> {
    socket::resolve(host, port).map_err(|error| {
        gst::error_msg!(gst::ResourceError::NotFound, ("{property}={host} cannot work: {error}"))
    })
}

pub fn cannot_open(address: SocketAddr, error: impl Display) -> gst::ErrorMessage {
    gst::error_msg!(
        gst::ResourceError::OpenReadWrite,
        ("Cannot open a socket at {address}: {error}")
    )
}
