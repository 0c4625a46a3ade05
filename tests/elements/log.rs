//! What `GST_DEBUG=rtpfec*:N` tells.

use std::sync::{Arc, Mutex};

use gst::DebugLevel::{self, Debug, Info, Log, Warning};
use gst::prelude::*;

use crate::pairs::each;
use crate::process::attempt;
use crate::support::{Media, Rig};

/// The lines that name the rig's element while `work` runs.
fn lines(rig: &Rig, work: impl FnOnce()) -> Vec<(DebugLevel, String)> {
    let (lines, name) = (Arc::new(Mutex::new(Vec::new())), rig.element.name());
    let shared = lines.clone();
    let function = gst::log::add_log_function(move |_, level, _, _, _, object, message| {
        if object.is_some_and(|object| object.to_string().contains(name.as_str())) {
            shared.lock().unwrap().push((level, message.get().unwrap().to_string()));
        }
    });
    work();
    gst::log::remove_log_function(function);
    std::mem::take(&mut lines.lock().unwrap())
}

fn has(lines: &[(DebugLevel, String)], level: DebugLevel, parts: &[&str]) -> bool {
    lines.iter().any(|line| line.0 == level && parts.iter().all(|part| line.1.contains(part)))
}

/// In a process of its own, since levels are global and would slow every other test down.
#[test]
fn the_log_tells_what_happened() {
    let this = std::env::current_exe().unwrap();
    if std::env::var_os("LOG_TEST").is_none() {
        let (passed, output) =
            attempt(&format!("env LOG_TEST=1 {} the_log_tells_what_happened", this.display()));
        return assert!(passed && output.contains("1 passed"), "{output}");
    }
    crate::support::init();
    gst::log::remove_default_log_function();
    gst::log::set_active(true);
    gst::log::set_threshold_for_name("rtpfec*", Log);
    settings_and_their_origins();
    the_fate_of_each_lost_packet();
}

fn settings_and_their_origins() {
    let rig = Rig::prepare("flexfecdec l=7 sdp=\"a=rtpmap:100 flexfec-03/90000\"", &[]);
    let lines = lines(&rig, || {
        rig.element.set_state(gst::State::Playing).unwrap();
        rig.set("l=0");
    });
    assert!(has(&lines, Info, &["l=7 (property)", "pt=100 (SDP)", "d=5 (default)"]), "{lines:?}");
    assert!(has(&lines, Warning, &["l=0 cannot work"]), "{lines:?}");
}

fn the_fate_of_each_lost_packet() {
    each(
        |pair| !pair.renumbers(),
        |pair| {
            let (media, encoder, decoder) =
                (Media::new(1).take(400), pair.encoder(""), pair.decoder(""));
            let mut sent = Vec::new();
            let encoded = lines(&encoder, || sent = encoder.run(&media));
            assert!(
                has(&encoded, Log, &["cover"])
                    && has(&encoded, Log, &["In on sink", "packet 1007"])
            );
            let arrived = pair.lose(&sent, [13].into_iter().chain(100..120));
            let lines = lines(&decoder, || drop(decoder.run(&arrived)));
            assert!(has(&lines, Info, &["start"]));
            assert!(has(
                &lines,
                Debug,
                &["Rebuilt", "0x11223344 packet 1013", "from repair packets"]
            ));
            assert!(has(&lines, Debug, &["Gave up", "0x11223344 packet 1110"]));
        },
    );
}
