//! `rtpfec://HOST:PORT?latency=..&passphrase=..`. No error quotes the text, since any part of a
//! mistyped URI may be the passphrase.

use std::net::Ipv6Addr;

use gst::glib;

use super::protocol::limits::LATENCY;

pub const SCHEME: &str = "rtpfec";

/// The parts that a URI has.
#[derive(Default, PartialEq, Eq)]
pub struct Uri {
    pub host: Option<String>,
    pub port: Option<u16>,
    pub latency: Option<u32>,
    pub passphrase: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UriError {
    #[error("The uri cannot work: use rtpfec://HOST:PORT, with an IPv6 address in brackets")]
    Form,
    #[error("The uri's port cannot work: use 0 to 65535")]
    Port,
    #[error("The uri's latency cannot work: use 1 to {LATENCY}")]
    Latency,
    #[error(
        "The uri cannot work: after ? use latency=.. and passphrase=.., with %26 for & and %25 for %"
    )]
    Query,
}

impl Uri {
    pub fn parse(text: &str) -> Result<Self, UriError> {
        let is_ours = |(scheme, _): &(&str, &str)| scheme.eq_ignore_ascii_case(SCHEME);
        let (_, rest) = text.split_once("://").filter(is_ours).ok_or(UriError::Form)?;
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (host, port) = split_place(place.trim_start_matches('@').trim_end_matches('/'))?;
        let mut uri = Self {
            host: (!host.is_empty()).then(|| host.replace("%25", "%")),
            port: port.map(str::parse).transpose().map_err(|_| UriError::Port)?,
            ..Self::default()
        };
        for setting in query.split('&').filter(|setting| !setting.is_empty()) {
            match setting.split_once('=') {
                Some(("latency", value)) => {
                    let latency = value.parse().ok().filter(|value| (1..=LATENCY).contains(value));
                    uri.latency = Some(latency.ok_or(UriError::Latency)?);
                }
                Some(("passphrase", value)) => {
                    uri.passphrase = Some(unescape(value).ok_or(UriError::Query)?);
                }
                _ => return Err(UriError::Query),
            }
        }
        Ok(uri)
    }
}

/// A URI that has no passphrase.
pub fn write(host: &str, port: u16, latency: u32) -> String {
    let host =
        if host.contains(':') { format!("[{}]", host.replace('%', "%25")) } else { host.into() };
    format!("{SCHEME}://{host}:{port}?latency={latency}")
}

fn split_place(place: &str) -> Result<(&str, Option<&str>), UriError> {
    let is_name =
        |name: &str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    let is_ipv6 = |host: &str| {
        let (address, zone) = host.split_once('%').unwrap_or((host, ""));
        address.parse::<Ipv6Addr>().is_ok() && is_name(zone)
    };
    let parts = match place.strip_prefix('[') {
        Some(rest) => rest.split_once(']').filter(|(host, _)| is_ipv6(host)),
        None => Some(place.split_at(place.find(':').unwrap_or(place.len())))
            .filter(|(host, _)| is_name(host)),
    };
    match parts.ok_or(UriError::Form)? {
        (host, "") => Ok((host, None)),
        (host, rest) => {
            let port = rest.strip_prefix(':').filter(|port| !port.contains(':'));
            Ok((host, Some(port.ok_or(UriError::Form)?)))
        }
    }
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (hex, rest) = part.split_at_checked(2).filter(|(hex, _)| !hex.starts_with('+'))?;
        bytes.push(u8::from_str_radix(hex, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

impl From<UriError> for glib::Error {
    fn from(error: UriError) -> Self {
        Self::new(gst::URIError::BadUri, &error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_is_read() {
        let parts =
            |text| Uri::parse(text).map(|uri| (uri.host, uri.port, uri.latency, uri.passphrase));
        assert_eq!(
            parts("rtpfec://localhost:6000/?passphrase=a%26b=%C3%A9+#&latency=80"),
            Ok((Some("localhost".into()), Some(6000), Some(80), Some("a&b=é+#".into())))
        );
        assert_eq!(parts("RTPFEC://[::1]"), Ok((Some("::1".into()), None, None, None)));
        assert_eq!(parts("rtpfec://@:5004"), Ok((None, Some(5004), None, None)));
        let scoped = write("fe80::1%eth0", 1, 2);
        assert_eq!(parts(&scoped), Ok((Some("fe80::1%eth0".into()), Some(1), Some(2), None)));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, error) in [
            ("udp://localhost:5004", UriError::Form),
            ("rtpfec://::1:5004", UriError::Form),
            ("rtpfec://secret@localhost", UriError::Form),
            ("rtpfec://localhost&passphrase=secret", UriError::Form),
            ("rtpfec://localhost:65536", UriError::Port),
            ("rtpfec://localhost?latency=0", UriError::Latency),
            ("rtpfec://localhost?password=secret", UriError::Query),
            ("rtpfec://localhost?passphrase=100%", UriError::Query),
        ] {
            assert_eq!(Uri::parse(text).err(), Some(error), "{text}");
        }
    }
}
