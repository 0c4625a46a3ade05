//! `report` and `report-file`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use gst::prelude::*;
use serde_json::{Value, json};

use crate::scratch;
use crate::support::rig::make;
use crate::support::{Media, Packet, Rig};

const PAIRS: [&str; 4] = ["rtpfec", "ulpfec", "flexfec", "raptorfec"];
const AWKWARD_NAME: &str = "a \"b\" \\n\nc{é}";

fn folder(name: &str) -> PathBuf {
    let folder = scratch("reports").join(name);
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// Half a second of a stream, with every fiftieth media packet lost: ten in all.
fn lossy(pair: &str) -> Vec<Packet> {
    let mut sent = Rig::new(&format!("{pair}enc percentage=20")).run(&Media::new(1).take(500));
    sent.retain(|packet| packet.pt() != 96 || packet.seq() % 50 != 22);
    sent
}

fn reporting(description: &str, file: &Path) -> Rig {
    let rig = Rig::prepare(description, &[]);
    rig.element.set_property("name", AWKWARD_NAME);
    rig.element.set_property("report-file", file.to_str());
    rig.started()
}

/// Stopping waits for the file.
fn stop(element: &gst::Element) {
    element.set_state(gst::State::Ready).unwrap();
}

fn report(element: &gst::Element) -> Value {
    element.property::<String>("report").parse().unwrap()
}

fn lines(file: &Path) -> Vec<Value> {
    fs::read_to_string(file).unwrap().lines().map(|line| line.parse().unwrap()).collect()
}

/// An `rtpfecbin` around an rtpbin, which has mended [`lossy`] and ended.
fn bin_after_its_stream(file: &Path) {
    crate::support::init();
    let pipeline = gst::parse::launch(
        "pipeline.( rtpfecbin.( name=bin decoder=rtpfecdec stats-interval=3600000 \
         appsrc name=in format=time caps=application/x-rtp,clock-rate=90000,payload=96 \
         ! rtp.recv_rtp_sink_0 rtpbin name=rtp rtp. ! fakesink sync=false async=false ) )",
    )
    .unwrap();
    let inside = |name| pipeline.downcast_ref::<gst::Bin>().unwrap().by_name(name).unwrap();
    inside("bin").set_property("report-file", file.to_str());
    pipeline.set_state(gst::State::Playing).unwrap();
    let input = inside("in").downcast::<gst_app::AppSrc>().unwrap();
    lossy("rtpfec").iter().for_each(|packet| assert!(input.push_buffer(packet.buffer()).is_ok()));
    input.end_of_stream().unwrap();
    let (bus, kinds) = (pipeline.bus().unwrap(), [gst::MessageType::Element]);
    let message = bus.timed_pop_filtered(gst::ClockTime::from_seconds(30), &kinds).unwrap();
    assert!(message.has_name("application/x-rtp-fec-bin-stats"), "{message:?}");
    bus.timed_pop_filtered(gst::ClockTime::from_seconds(30), &[gst::MessageType::Eos]).unwrap();
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn the_report_has_every_counter_and_outlasts_a_stop() {
    for pair in PAIRS {
        let (encoder, decoder) = (Rig::new(&format!("{pair}enc")), Rig::new(&format!("{pair}dec")));
        encoder.run(&Media::new(1).take(500));
        decoder.run(&lossy(pair));
        assert_eq!(report(&decoder.element)["recovered"], 10);
        for element in [&encoder.element, &decoder.element] {
            let running = report(element);
            for (name, value) in element.property::<gst::Structure>("stats").iter() {
                assert_eq!(running[name.as_str()], value.get::<u64>().unwrap(), "{name}");
            }
            stop(element);
            assert_eq!(report(element), running);
        }
    }
}

#[test]
fn an_encoder_reports_each_ssrc_with_its_format_and_grid() {
    let encoder = Rig::new("ulpfecenc format=smpte2022-1 l=5 d=4");
    for (ssrc, count) in [(7, 40), (9, 60)] {
        encoder.feed(&Media::new(1).with(|m| m.ssrc = ssrc).take(count));
    }
    let streams = &report(&encoder.element)["streams"];
    let seen = [0, 1].map(|at| ["ssrc", "media-packets"].map(|name| streams[at][name].clone()));
    assert_eq!(seen, [[7, 40], [9, 60]]);
    assert_eq!([&streams[1]["format"], &streams[1]["grid"]], ["smpte2022-1", "5x4"]);
}

#[test]
fn a_decoder_tells_what_the_link_did_to_each_stream() {
    for (pair, format) in PAIRS.into_iter().zip(["rtpfec", "rfc5109", "rfc8627", "raptor"]) {
        let (encoder, mut sent) = (Rig::new(&format!("{pair}enc percentage=20")), Vec::new());
        let mut senders = [7, 9].map(|ssrc| Media::new(1).with(|m| m.ssrc = ssrc));
        for _ in 0..1000 {
            sent.extend(encoder.feed(&senders.each_mut().map(Media::packet)));
        }
        // The first stream loses a packet, and later more in a row than can be mended.
        let is_lost = |seq| seq == 1102 || (1500..1600).contains(&seq);
        sent.retain(|packet| packet.ssrc() != 7 || !is_lost(packet.seq()));
        let decoder = Rig::new(&format!("{pair}dec"));
        decoder.run(&sent);

        let report = report(&decoder.element);
        let (hit, clean) = (&report["streams"][0], &report["streams"][1]);
        let counts = |stream: &Value| {
            ["ssrc", "media-packets", "lost", "longest-burst"].map(|name| stream[name].clone())
        };
        assert_eq!([hit, clean].map(counts), [[7, 899, 101, 100], [9, 1000, 0, 0]], "{pair}");
        let number = |value: &Value| value.as_u64().unwrap();
        let mended = number(&hit["recovered"]);
        assert!(mended > 0 && mended + number(&hit["unrecovered"]) == 101, "{hit}");
        assert_eq!(hit["bursts"]["counts"], json!([1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0]));
        let delays = hit["repair-delay"]["counts"].as_array().unwrap();
        assert_eq!(delays.iter().map(number).sum::<u64>(), mended, "{hit}");
        assert!(hit["loss-percentage"] == 10.1 && hit["format"] == format, "{hit}");
        assert!((1..=200).contains(&number(&hit["needed-window"])), "{hit}");
        assert_eq!(clean["spare-repair"], clean["repair-packets"], "{clean}");
        assert!(number(&clean["spare-repair"]) > 150, "{clean}");
    }
}

#[test]
fn a_line_is_appended_with_each_message() {
    let file = folder("lines").join("link.jsonl");
    fs::write(&file, "{}\n").unwrap();
    let decoder = reporting("rtpfecdec stats-interval=100", &file);
    decoder.run(&lossy("rtpfec"));
    let messages = decoder.messages(gst::MessageType::Element);
    stop(&decoder.element);
    let lines = lines(&file);
    assert_eq!((messages.len(), lines.len()), (5, 6));
    for (message, line) in messages.iter().zip(&lines[1..]) {
        assert_eq!(
            line["recovered"],
            message.structure().unwrap().get::<u64>("recovered").unwrap()
        );
        assert_eq!(line["element"], AWKWARD_NAME);
        assert!(line["time"].as_f64().unwrap() > 1e9);
    }
}

#[test]
fn with_no_interval_the_file_is_written_each_second_and_at_a_stop_with_no_message() {
    let file = folder("seconds").join("link.jsonl");
    let encoder = reporting("rtpfecenc", &file);
    encoder.feed(&Media::new(1).with(|m| m.spacing *= 10).take(250));
    stop(&encoder.element);
    let counts: Vec<_> = lines(&file).iter().map(|line| line["media-packets"].clone()).collect();
    assert_eq!(counts, [101, 201, 250]);
    assert!(encoder.messages(gst::MessageType::Element).is_empty());
}

#[test]
fn a_prom_file_is_replaced_whole_and_names_are_escaped() {
    let folder = folder("replaced");
    let file = folder.join("link.prom");
    fs::write(&file, "stale\n").unwrap();
    let decoder = reporting("flexfecdec stats-interval=50", &file);
    decoder.run(&lossy("flexfec"));
    stop(&decoder.element);
    let text = fs::read_to_string(&file).unwrap();
    let recovered: Vec<_> = text.lines().filter(|l| l.starts_with("rtpfec_recovered")).collect();
    assert_eq!(recovered, [r#"rtpfec_recovered_total{element="a \"b\" \\n\nc{é}"} 10"#]);
    assert!(!text.contains("stale") && fs::read_dir(folder).unwrap().count() == 1);
}

#[test]
fn a_file_that_cannot_be_written_or_blocks_gives_one_warning_and_the_stream_goes_on() {
    let folder = folder("faults");
    fs::create_dir(folder.join("folder.prom")).unwrap();
    assert!(Command::new("mkfifo").arg(folder.join("unread")).status().unwrap().success());
    for name in ["missing/link.jsonl", "missing/link.prom", "folder.prom", "unread"] {
        let decoder = reporting("rtpfecdec stats-interval=10", &folder.join(name));
        assert_eq!(decoder.run(&lossy("rtpfec")).len(), 500);
        stop(&decoder.element);
        let warnings = decoder.warnings();
        assert!(warnings.len() == 1 && warnings[0].contains(name), "{warnings:?}");
    }
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
}

#[test]
fn a_bin_reports_its_decoders_at_the_end() {
    let file = folder("bin").join("link.jsonl");
    bin_after_its_stream(&file);
    let [last] = &lines(&file)[..] else { panic!("the end is reported once") };
    assert_eq!((&last["element"], &last["recovered"]), (&"bin".into(), &10.into()));
    assert_eq!(last["decoders"][0]["recovered"], 10);
    assert_eq!(last["streams"][0]["lost"], 10);
    assert_eq!(last["streams"][0]["element"], last["decoders"][0]["element"]);
}

#[test]
fn a_bin_posts_its_stats_at_each_interval_while_it_plays() {
    let (bin, bus, clock) = (make("rtpfecbin"), gst::Bus::new(), gst_check::TestClock::new());
    bin.set_bus(Some(&bus));
    bin.set_clock(Some(&clock)).unwrap();
    bin.set_property("stats-interval", 250u32);
    bin.set_state(gst::State::Playing).unwrap();
    for count in 1..=3 {
        gstrtpfec::with_jobs_inline(|| assert!(clock.crank()));
        assert_eq!(clock.time().mseconds(), 250 * count);
        assert_eq!(bus.iter_filtered(&[gst::MessageType::Element]).count(), 1);
    }
    bin.set_state(gst::State::Null).unwrap();
    assert_eq!(clock.peek_id_count(), 0);
}

#[test]
#[ignore = "needs promtool, which .ci/run fetches"]
fn promtool_accepts_the_text_of_every_element() {
    let folder = folder("promtool");
    for pair in PAIRS {
        for (side, input) in [("enc", Media::new(1).take(500)), ("dec", lossy(pair))] {
            let name = format!("{pair}{side}");
            reporting(&name, &folder.join(format!("{name}.prom"))).run(&input);
        }
    }
    bin_after_its_stream(&folder.join("bin.prom"));
    for name in ["rtpfecsink", "rtpfecsrc"] {
        let host = format!("{name} uri=rtpfec://127.0.0.1:{}", crate::process::free_ports());
        let end = gst::parse::launch(&host).unwrap();
        end.set_property("report-file", folder.join(format!("{name}.prom")).to_str());
        end.set_state(gst::State::Paused).unwrap();
        end.set_state(gst::State::Null).unwrap();
    }
    let files: Vec<_> = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 11);
    for file in files {
        let text = fs::read_to_string(&file).unwrap();
        assert!(text.contains("rtpfec_media_packets_total") && !text.contains("untyped"), "{text}");
        let mut promtool = Command::new("promtool");
        promtool.args(["check", "metrics"]).stdin(fs::File::open(&file).unwrap());
        let output = promtool.output().expect("promtool is on the PATH");
        assert!(output.status.success(), "{file:?}: {}", String::from_utf8_lossy(&output.stderr));
    }
}
