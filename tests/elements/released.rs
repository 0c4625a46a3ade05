//! One end is the last release, in a process of its own, and the other is this build.

use std::process::{Command, Stdio};

use crate::pairs::SLIDING;
use crate::process::run;
use crate::scratch;
use crate::support::{Link, Packet, Rig, trace};

/// What an element of the release makes of packets. GStreamer's data protocol carries them there and
/// back, with their caps, times and flags.
fn released(element: &str, packets: &[Packet]) -> Vec<Packet> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/lib/released-plugin");
    let built = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
    assert!(built.status.success());
    let folder = String::from_utf8(built.stdout).unwrap();

    let packed = Rig::new("gdppay").caps(trace::CAPS).run(packets);
    let bytes: Vec<_> = packed.into_iter().flat_map(|packet| packet.bytes).collect();
    std::fs::write(scratch("to-release.gdp"), bytes).unwrap();
    run(&format!(
        "env GST_PLUGIN_PATH='{}' GST_REGISTRY=released-registry.bin gst-launch-1.0 \
         filesrc location=to-release.gdp ! gdpdepay ! {element} ! gdppay ! filesink location=from-release.gdp",
        folder.trim()
    ));
    let bytes = std::fs::read(scratch("from-release.gdp")).unwrap();
    Rig::new("gdpdepay").caps("application/x-gdp").run(&[Packet::new(bytes, None)])
}

fn ours(element: &str, packets: &[Packet]) -> Vec<Packet> {
    Rig::new(element).caps(trace::CAPS).run(packets)
}

#[test]
#[ignore = "builds the last release from git's history"]
fn either_end_of_rtpfec_may_be_the_last_release_and_no_more_is_lost() {
    type End = fn(&str, &[Packet]) -> Vec<Packet>;
    for (name, _) in trace::TRACES {
        let media = trace::stream(name, 5000);
        let missing = |encoder: End, decoder: End| {
            let arrived = Link::lossy(1, 0.07, 1.0).carry(&encoder("rtpfecenc", &media));
            SLIDING[0].missing(&media, &decoder("rtpfecdec", &arrived)).len()
        };
        let before = missing(released, released);
        let mixed = [missing(ours, released), missing(released, ours)];
        assert!(before < 150, "{name}: {before} of about 350 stay missing");
        // A repair packet that leaves at another place meets other losses.
        assert!(mixed[0] <= before + before / 5 + 5, "{name}: {mixed:?}, and {before} before");
        assert!(mixed[1] <= before, "{name}: {mixed:?}, and {before} before");
    }
}
