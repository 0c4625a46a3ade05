//! Many live pairs in one process, on the system clock.

use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use gst::prelude::*;

use crate::support::{self, Loss, Media};

const PAIRS: usize = 500;
const PACKETS_A_SECOND: u32 = 100;
/// Ordered decoders push from the pool at first, for two seconds. Each span is measured by itself.
const SECONDS: [u32; 2] = [3, 3];

pub fn many_pairs() {
    println!(
        "| {PAIRS} pairs, each {PACKETS_A_SECOND} packets a second | CPU, % of a core: first 3 s | Next 3 s | Rate reached, % | Memory a pair, KiB | Most threads in the process |\n|---|---|---|---|---|---|"
    );
    for pair in crate::growth::PAIRS {
        assert!(crate::child(&["scale", pair]).status().unwrap().success());
    }
}

/// One thread feeds all of them, and its cost is included.
pub fn pairs_of(pair: &str) {
    let (pipeline, before) = (gst::Pipeline::new(), support::process_status("RssAnon"));
    let chain = |seed: usize| {
        let description =
            format!("{pair}enc name=encoder ! {pair}dec ! fakesink sync=false async=false");
        let bin = gst::parse::bin_from_description(&description, true).unwrap();
        let loss = std::sync::Mutex::new(Loss::new(seed as u64, 0.05, 1.0));
        bin.by_name("encoder").unwrap().static_pad("src").unwrap().add_probe(
            gst::PadProbeType::BUFFER,
            move |_, _| {
                if loss.lock().unwrap().drops() {
                    gst::PadProbeReturn::Handled
                } else {
                    gst::PadProbeReturn::Ok
                }
            },
        );
        pipeline.add(&bin).unwrap();
        let pad = support::rig::live_pad();
        pad.link(&bin.static_pad("sink").unwrap()).unwrap();
        (pad, Media::new(seed as u64).with(|m| m.sizes = (1200, 1200)))
    };
    let mut senders: Vec<_> = (0..PAIRS).map(chain).collect();
    pipeline.set_state(gst::State::Playing).unwrap();
    for (pad, _) in &senders {
        pad.push_event(
            gst::event::StreamStart::builder("scale").group_id(gst::GroupId::next()).build(),
        );
        pad.push_event(gst::event::Caps::new(&gst::Caps::new_empty_simple("application/x-rtp")));
        pad.push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
    }

    let mut threads = 0;
    let [(early, _), (later, rate)] = SECONDS.map(|seconds| {
        let (start, cpu) = (Instant::now(), ProcessTime::now());
        for tick in 0..PACKETS_A_SECOND * seconds {
            std::thread::sleep(
                (Duration::from_secs(1) * tick / PACKETS_A_SECOND).saturating_sub(start.elapsed()),
            );
            for (pad, media) in &mut senders {
                media.time = pipeline.current_running_time().map(gst::ClockTime::nseconds);
                pad.push(media.packet().buffer()).unwrap();
            }
            threads = threads.max(support::process_status("Threads"));
        }
        let taken = start.elapsed().as_secs_f64();
        (100.0 * cpu.elapsed().as_secs_f64() / taken, 100.0 * f64::from(seconds) / taken)
    });
    println!(
        "| {pair} | {early:.0} | {later:.0} | {rate:.0} | {} | {threads} |",
        (support::process_status("RssAnon") - before) / PAIRS as u64
    );
    pipeline.set_state(gst::State::Null).unwrap();
}
