//! RTP caps as a JSON object, for the wire. GStreamer's own text can name any type, which is more
//! than a stranger's datagram should be able to do.

use gst::glib::SendValue;
use gst::prelude::*;
use serde_json::{Map, Value};

pub const RTP: &str = "application/x-rtp";

const FIELDS: usize = 256;
const NAME_BYTES: usize = 64;

pub(super) fn template(
    name: &str,
    direction: gst::PadDirection,
    presence: gst::PadPresence,
) -> gst::PadTemplate {
    let caps = gst::Caps::new_empty_simple(RTP);
    gst::PadTemplate::new(name, direction, presence, &caps).expect("a valid name")
}

/// Keeps what describes the format: strings, integers, booleans, and arrays of strings for `extmap`.
/// The unsigned fields, such as `ssrc` and `seqnum-offset`, hold only for one run of the sender.
pub fn write(caps: &gst::CapsRef) -> Vec<u8> {
    let text = |value: &SendValue| value.get::<&str>().ok().map(Value::from);
    let json = |value: &SendValue| {
        let array = || value.get::<gst::ArrayRef>().ok()?.iter().map(text).collect();
        let number = || value.get::<i32>().ok().map(Value::from);
        text(value)
            .or_else(number)
            .or_else(|| value.get::<bool>().ok().map(Value::from))
            .or_else(array)
    };
    let fields = caps.structure(0).into_iter().flat_map(|structure| structure.iter());
    let fields = fields.filter_map(|(name, value)| Some((name.to_string(), json(value)?)));
    Value::Object(fields.collect()).to_string().into_bytes()
}

/// Leaves out the fields that [`write`] would not have written.
pub fn read(text: &[u8], ssrc: u32) -> Option<gst::Caps> {
    let fields: Map<String, Value> = serde_json::from_slice(text).ok()?;
    let text =
        |json: &Value| Some(json.as_str().filter(|text| !text.contains('\0'))?.to_send_value());
    let value = |json: &Value| match json {
        Value::Bool(flag) => Some(flag.to_send_value()),
        Value::Number(number) => Some(i32::try_from(number.as_i64()?).ok()?.to_send_value()),
        Value::Array(items) => items
            .iter()
            .map(text)
            .collect::<Option<gst::Array>>()
            .map(|array| array.to_send_value()),
        _ => text(json),
    };
    let mut structure = gst::Structure::new_empty(RTP);
    for (name, json) in fields.iter().filter(|(name, _)| is_field_name(name)).take(FIELDS) {
        value(json).into_iter().for_each(|value| structure.set_value(name.as_str(), value));
    }
    structure.set("ssrc", ssrc);
    Some(structure.into())
}

fn is_field_name(name: &str) -> bool {
    name.len() <= NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.+/:".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_crosses_and_the_run_does_not() {
        gst::init().unwrap();
        let format = r#"application/x-rtp, media=video, payload=96, sprop="Z0=\,aM", a-flag=true, extmap-1=<"sendonly", "urn:x", "a">"#;
        let sent: gst::Caps =
            format!("{format}, ssrc=(uint)1, seqnum-offset=(uint)2").parse().unwrap();
        assert_eq!(read(&write(&sent), 7), format!("{format}, ssrc=(uint)7").parse().ok());
    }

    #[test]
    fn other_names_and_values_are_left_out() {
        gst::init().unwrap();
        let text = br#"{"":1, "a b":1, "a\u0000":1, "b":"\u0000", "c":[1], "d":{}, "e":4294967296, "f":1.5, "g":2}"#;
        assert_eq!(read(text, 7), "application/x-rtp, g=2, ssrc=(uint)7".parse().ok());
        assert_eq!(read(b"application/x-rtp", 7), None);
    }
}
