//! The properties `report` and `report-file`: an element's counters and streams, for programs.
//!
//! A [`Report`] becomes JSON, and the Prometheus text is made of that JSON. So a bin can pass on
//! what its members report, and a new field of `stats` is in both forms at once.

mod bin;
mod file;
mod prometheus;

use gst::glib;
use gst::prelude::*;
use serde_json::{Map, Value, json};

pub use bin::Reporter;
pub use file::ReportFile;
pub use prometheus::is_gauge;

use super::settings::properties::{number, text};
use crate::codec::report::{Histogram, Reception, StreamReport};
use crate::codec::time::{MILLISECOND, Nanos, SECOND};

/// Those that go with `stats`.
pub fn properties() -> [glib::ParamSpec; 3] {
    [
        glib::ParamSpecString::builder("report")
            .nick("Report")
            .blurb("The counters as JSON, with those of each SSRC under streams")
            .read_only()
            .build(),
        text(
            "report-file",
            "Report file",
            "Write the report here at each stats-interval, or else each second. A name that ends in \
             .prom is replaced with Prometheus text; any other gets a JSON line appended",
            None,
        ),
        number(
            "stats-interval",
            "Statistics interval",
            "Post stats as an element message this often, in milliseconds, and at EOS (0 = never)",
            0,
        ),
    ]
}

/// How often the counters are due, for a message or for the file.
pub fn interval(stats_interval: u32, has_file: bool) -> Option<Nanos> {
    match stats_interval {
        0 => has_file.then_some(SECOND),
        milliseconds => Some(Nanos::from(milliseconds) * MILLISECOND),
    }
}

/// An element's figures at one moment. It is cheap to take, and is put into words elsewhere.
pub struct Report {
    pub stats: gst::Structure,
    pub streams: Vec<StreamReport>,
    /// The `report` of each element inside it.
    pub members: Vec<String>,
}

impl Report {
    pub fn to_json(&self, element: &str) -> Value {
        let mut streams: Vec<_> = self.streams.iter().map(stream).collect();
        for member in self.members.iter().filter_map(|text| text.parse::<Value>().ok()) {
            for stream in member["streams"].as_array().into_iter().flatten() {
                let mut stream = stream.as_object().cloned().unwrap_or_default();
                stream.entry("element").or_insert(member["element"].clone());
                streams.push(stream.into());
            }
        }
        let mut report = fields(&self.stats);
        report["element"] = element.into();
        report["streams"] = streams.into();
        report
    }

    /// Posts the counters if `stats-interval` asks for that, and writes to `report-file` if it is set.
    pub fn publish(self, element: &gst::Element, file: &ReportFile) {
        let message = (element.property::<u32>("stats-interval") > 0)
            .then(|| gst::message::Element::builder(self.stats.clone()).src(element).build());
        file.write(element, self);
        if let Some(message) = message {
            let _ = element.post_message(message);
        }
    }
}

fn fields(structure: &gst::StructureRef) -> Value {
    let fields = structure.iter().map(|(name, value)| (name.to_string(), field(value)));
    fields.collect::<Map<_, _>>().into()
}

fn field(value: &glib::Value) -> Value {
    if let Ok(structure) = value.get::<gst::Structure>() {
        fields(&structure)
    } else if let Ok(array) = value.get::<gst::Array>() {
        array.iter().map(|value| field(value)).collect()
    } else if let Ok(text) = value.get::<Option<&str>>() {
        text.into()
    } else {
        // GStreamer writes numbers and booleans as JSON does.
        value.serialize().ok().and_then(|text| text.parse().ok()).unwrap_or_default()
    }
}

fn stream(stream: &StreamReport) -> Value {
    let mut fields = match &stream.reception {
        Some(link) => reception(link, stream.media_packets),
        None => json!({}),
    };
    fields["ssrc"] = stream.ssrc.into();
    fields["media-packets"] = stream.media_packets.into();
    fields["repair-packets"] = stream.repair_packets.into();
    fields["format"] = stream.format.into();
    fields["grid"] = stream.grid.map(|grid| grid.to_string()).into();
    fields
}

fn reception(link: &Reception, received: u64) -> Value {
    let share = link.lost as f64 / (link.lost + received).max(1) as f64;
    json!({
        "lost": link.lost,
        "loss-percentage": (share * 1e5).round() / 1e3,
        "recovered": link.recovered,
        "unrecovered": link.unrecovered,
        "longest-burst": link.bursts.max,
        "bursts": histogram(&link.bursts),
        "repair-delay": histogram(&link.repair_delay),
        "needed-window": link.needed_window.div_ceil(MILLISECOND),
        "spare-repair": link.spare_repair,
    })
}

/// The last count is of the values above the last bound.
fn histogram(histogram: &Histogram) -> Value {
    let bounds: Vec<_> = histogram.buckets().filter_map(|(bound, _)| bound).collect();
    let counts: Vec<_> = histogram.buckets().map(|(_, count)| count).collect();
    json!({ "bounds": bounds, "counts": counts, "sum": histogram.sum, "max": histogram.max })
}
