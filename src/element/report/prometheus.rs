//! A report in Prometheus's text format, by its rules for names: base units, and `_total` on counters.

use std::collections::BTreeMap;

use serde_json::Value;

#[derive(Clone, Copy)]
enum Kind {
    Counter,
    /// With the suffix that names its unit, and how many of the report's units make one of those.
    Gauge(&'static str, f64),
    Histogram(&'static str, f64),
    Untyped,
}

use Kind::{Counter, Gauge, Histogram, Untyped};

/// The fields of `stats` and of a stream.
#[rustfmt::skip]
const METRICS: &[(&str, Kind, &str)] = &[
    ("media-packets", Counter, "Media packets that came in"),
    ("media-bytes", Counter, "Bytes of media that came in"),
    ("repair-packets", Counter, "Repair packets that were sent, or came in"),
    ("repair-bytes", Counter, "Bytes of repair that were sent"),
    ("unprotected", Counter, "Media packets that no repair covers"),
    ("answers", Counter, "Packets sent on request"),
    ("malformed", Counter, "RTCP packets that could not be read"),
    ("rtt", Gauge("_seconds", 1e6), "The round trip, or 0 while it is unknown"),
    ("lost", Counter, "Media packets that the link lost, mended or not"),
    ("loss-percentage", Gauge("_ratio", 100.0), "The share of media packets that the link has lost"),
    ("repair-lost", Counter, "Repair packets that the link lost"),
    ("recovered", Counter, "Packets rebuilt"),
    ("unrecovered", Counter, "Packets given up, or emitted in part"),
    ("substituted", Counter, "Lost packets that a copy in RED replaced"),
    ("refused", Counter, "Rebuilt packets that failed their check"),
    ("duplicates", Counter, "Media packets dropped as seen before"),
    ("late", Counter, "Media packets dropped as too late or stray"),
    ("discarded", Counter, "Repair packets that could not be used"),
    ("spare-repair", Counter, "Repair packets that came when nothing that they cover was missing"),
    ("evicted", Counter, "Packets, blocks and streams let go at a limit"),
    ("restarts", Counter, "Streams that began again"),
    ("longest-burst", Gauge("_packets", 1.0), "The most media packets lost in a row"),
    ("needed-window", Gauge("_seconds", 1e3), "The repair window that would have let all repair be used"),
    ("sent-bytes", Counter, "Bytes that left the socket"),
    ("received-bytes", Counter, "Bytes that came to the socket"),
    ("peers", Counter, "Senders or receivers that were taken on"),
    ("foreign", Counter, "Datagrams dropped as not the peer's"),
    ("unauthentic", Counter, "Datagrams dropped as replayed, or not under the passphrase"),
    ("dropped", Counter, "Packets that the socket or a blocked downstream did not take"),
    ("bursts", Histogram("_packets", 1.0), "The lengths of the runs of lost packets"),
    ("repair-delay", Histogram("_seconds", 1e3), "The time from missing a packet to rebuilding it"),
];

fn describe(field: &str) -> (Kind, &'static str) {
    let known = METRICS.iter().find(|metric| metric.0 == field);
    known.map_or((Untyped, "A field of the element's stats"), |metric| (metric.1, metric.2))
}

/// Whether a field of `stats` is a level, of which a sum means nothing.
pub fn is_gauge(field: &str) -> bool {
    matches!(describe(field).0, Gauge(..))
}

/// The highest counts so far of the element, and of each member and stream, by their labels.
///
/// A packet that was taken for lost may come after all. But Prometheus reads a counter that falls as
/// one that began again, and would add all of it to the rate.
#[derive(Default)]
pub struct Marks(BTreeMap<String, BTreeMap<String, f64>>);

/// `marks` are those that the element's last text has left.
pub fn text(report: &Value, marks: &mut Marks) -> String {
    let mut page = Page { before: std::mem::take(marks), ..Page::default() };
    let element = label("element", &report["element"]);
    page.add_fields("rtpfec", &element, report);
    for (list, parts) in report.as_object().into_iter().flatten() {
        let prefix = if list == "streams" { "rtpfec_stream" } else { "rtpfec_member" };
        for part in parts.as_array().into_iter().flatten() {
            let names = [("member", &part["element"]), ("ssrc", &part["ssrc"])];
            let names = names.into_iter().filter(|(_, value)| !value.is_null());
            let labels =
                names.fold(element.clone(), |all, (name, value)| all + "," + &label(name, value));
            let labels = page.distinct(&labels);
            page.add_fields(prefix, &labels, part);
            if list == "streams" {
                let [format, grid] = ["format", "grid"].map(|name| label(name, &part[name]));
                *page.family("rtpfec_stream_info", "gauge", "The format and grid of the repair") +=
                    &format!("rtpfec_stream_info{{{labels},{format},{grid}}} 1\n");
            }
        }
    }
    *marks = page.marks;
    page.families.into_values().collect()
}

fn label(name: &str, value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"),
        other => other.to_string(),
    };
    format!("{name}=\"{text}\"")
}

/// The samples of one metric have to stand together, and no two may have the same labels.
#[derive(Default)]
struct Page {
    families: BTreeMap<String, String>,
    before: Marks,
    marks: Marks,
}

impl Page {
    /// Members of a bin may have one name, since they need not have one parent.
    fn distinct(&self, labels: &str) -> String {
        let numbered = (2..).map(|number| format!("{labels},namesake=\"{number}\""));
        let mut choices = std::iter::once(labels.to_owned()).chain(numbered);
        choices.find(|labels| !self.marks.0.contains_key(labels)).unwrap_or_default()
    }

    fn family(&mut self, name: &str, kind: &str, help: &str) -> &mut String {
        let head = || format!("# HELP {name} {help}.\n# TYPE {name} {kind}\n");
        self.families.entry(name.to_owned()).or_insert_with(head)
    }

    fn add_fields(&mut self, prefix: &str, labels: &str, fields: &Value) {
        // Where fewer packets have come than before, the counts did begin again.
        let packets = format!("{prefix}_media_packets_total{{{labels}}}");
        let goes_on = |marks: &BTreeMap<_, f64>| {
            marks.get(&packets).copied() <= fields["media-packets"].as_f64()
        };
        let mut marks = self.before.0.remove(labels).filter(goes_on).unwrap_or_default();
        let fields = fields.as_object().into_iter().flatten();
        for (field, value) in fields.filter(|(field, _)| *field != "ssrc") {
            let (kind, help) = describe(field);
            let (kind, suffix, scale) = match kind {
                Counter => ("counter", "_total", 1.0),
                Gauge(unit, scale) => ("gauge", unit, scale),
                Histogram(unit, scale) => ("histogram", unit, scale),
                Untyped => ("untyped", "", 1.0),
            };
            let word = field.trim_end_matches("-percentage");
            let word = word.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            let name = format!("{prefix}_{word}{suffix}");
            let samples = match value.as_f64().or(value.as_bool().map(f64::from)) {
                Some(number) => vec![(format!("{name}{{{labels}}}"), number / scale)],
                None if kind == "histogram" => histogram(&name, labels, value, scale),
                None => continue,
            };
            for (series, mut value) in samples {
                if matches!(kind, "counter" | "histogram") {
                    value = marks.get(&series).map_or(value, |mark| value.max(*mark));
                    marks.insert(series.clone(), value);
                }
                *self.family(&name, kind, help) += &format!("{series} {value}\n");
            }
        }
        self.marks.0.insert(labels.to_owned(), marks);
    }
}

fn histogram(name: &str, labels: &str, histogram: &Value, scale: f64) -> Vec<(String, f64)> {
    let (mut samples, mut count) = (Vec::new(), 0.0);
    for (at, more) in histogram["counts"].as_array().into_iter().flatten().enumerate() {
        count += more.as_f64().unwrap_or_default();
        let bound = histogram["bounds"][at].as_f64();
        let bound = bound.map_or("+Inf".into(), |bound| (bound / scale).to_string());
        samples.push((format!("{name}_bucket{{{labels},le=\"{bound}\"}}"), count));
    }
    let sum = histogram["sum"].as_f64().unwrap_or_default() / scale;
    samples.push((format!("{name}_sum{{{labels}}}"), sum));
    samples.push((format!("{name}_count{{{labels}}}"), count));
    samples
}

#[test]
fn a_counter_falls_only_when_all_begin_again() {
    let mut marks = Marks::default();
    for (packets, lost, shown) in [(100, 5, 5), (200, 3, 5), (300, 6, 6), (10, 1, 1)] {
        let report =
            serde_json::json!({ "media-packets": packets, "lost": lost, "longest-burst": lost });
        let text = text(&report, &mut marks);
        assert!(text.contains(&format!("rtpfec_lost_total{{element=\"\"}} {shown}\n")), "{text}");
        assert!(text.contains(&format!("burst_packets{{element=\"\"}} {lost}\n")), "{text}");
    }
}

#[test]
fn units_are_base_units_buckets_add_up_and_namesakes_differ() {
    use crate::codec::report::{Grid, Reception, StreamReport};

    gst::init().unwrap();
    let mut link = Reception { lost: 5, needed_window: 350_000_000, ..Reception::default() };
    [1, 3, 2000].into_iter().for_each(|delay| link.repair_delay.add(delay));
    let stream = StreamReport {
        ssrc: 7,
        media_packets: 95,
        grid: Some(Grid { columns: 5, rows: 4 }),
        reception: Some(link),
        ..StreamReport::default()
    };
    let stats = gst::Structure::builder("stats").field("rtt", 1500u64).field("up", true).build();
    let member = super::Report { stats: stats.clone(), streams: vec![stream], members: Vec::new() };
    let members = vec![member.to_json("dec").to_string(); 2];
    let bin = super::Report { stats, streams: Vec::new(), members };
    let text = text(&bin.to_json("bin"), &mut Marks::default());
    let own = r#"element="bin",member="dec",ssrc="7""#;
    for line in [
        r#"rtpfec_rtt_seconds{element="bin"} 0.0015"#.into(),
        r#"rtpfec_up{element="bin"} 1"#.into(),
        format!("rtpfec_stream_lost_total{{{own}}} 5"),
        format!("rtpfec_stream_lost_total{{{own},namesake=\"2\"}} 5"),
        format!("rtpfec_stream_loss_ratio{{{own}}} 0.05"),
        format!("rtpfec_stream_needed_window_seconds{{{own}}} 0.35"),
        format!("rtpfec_stream_repair_delay_seconds_bucket{{{own},le=\"0.004\"}} 2"),
        format!("rtpfec_stream_repair_delay_seconds_bucket{{{own},le=\"+Inf\"}} 3"),
        format!("rtpfec_stream_repair_delay_seconds_sum{{{own}}} 2.004"),
        format!("rtpfec_stream_info{{{own},format=\"\",grid=\"5x4\"}} 1"),
    ] {
        assert!(text.lines().any(|other| other == line), "{line} is not in\n{text}");
    }
}
