//! A whole pair on real encoders' streams, with no clock.

use cpu_time::ProcessTime;
use gst::prelude::*;

use crate::support::rig::MAIN;
use crate::support::table::print_line;
use crate::support::trace::{self, CAPS};
use crate::support::{Link, Packet, Rig, ulpfec_peer};

const PACKETS: usize = 30_000;
const ROUNDS: usize = 5;

/// Nanoseconds for each media packet: the best of several rounds. The output is dropped.
fn time(description: &str, packets: &[Packet]) -> f64 {
    let mut losses: Vec<_> = vec![Vec::new(); packets.len()];
    if description == ulpfec_peer::DECODER {
        losses = ulpfec_peer::losses_by_time(packets).collect();
    }
    let round = |_| {
        let rig = Rig::new(description).caps(CAPS);
        rig.outputs[MAIN].add_probe(gst::PadProbeType::BUFFER, |_, _| gst::PadProbeReturn::Handled);
        let (pad, start) = (rig.input(MAIN), ProcessTime::now());
        for (packet, lost) in packets.iter().zip(&losses) {
            pad.push(packet.buffer()).unwrap();
            lost.iter().for_each(|&seq| {
                _ = pad.push_event(ulpfec_peer::loss_event(seq, packet.time.unwrap()))
            });
        }
        start.elapsed()
    };
    (0..ROUNDS).map(round).min().unwrap().as_nanos() as f64 / PACKETS as f64
}

/// Of encoder and decoder together at 5 % loss, less that of `identity` in their places.
fn pair(encoder: &str, decoder: &str, media: &[Packet]) -> f64 {
    let arrived = Link::lossy(1, 0.05, 1.0).carry(&Rig::new(encoder).caps(CAPS).run(media));
    time(encoder, media) + time(decoder, &arrived)
        - time("identity", media)
        - time("identity", &arrived)
}

pub fn cpu() {
    print_line!(
        "| Trace | Pair, at 20 % | ns a packet | `rtpulpfec` | At 10x the rate | At 10x the window |"
    );
    print_line!("|---|---|---|---|---|---|");
    for (name, _) in trace::TRACES {
        let media = trace::stream(name, PACKETS);
        let faster: Vec<_> = media
            .iter()
            .map(|p| Packet { time: p.time.map(|time| time / 10), ..p.clone() })
            .collect();
        let peer = pair("rtpulpfecenc pt=122 percentage=20", ulpfec_peer::DECODER, &media);
        for ours in ["rtpfec", "flexfec"] {
            let cost = |window: u32, media| {
                let window = format!("repair-window={window}");
                pair(
                    &format!("{ours}enc percentage=20 {window}"),
                    &format!("{ours}dec {window}"),
                    media,
                )
            };
            let (plain, fast, long) = (cost(200, &media), cost(200, &faster), cost(2000, &media));
            print_line!(
                "| {name} | `{ours}` | {plain:.0} | {peer:.0} | {:.1}x | {:.1}x |",
                fast / plain,
                long / plain
            );
        }
    }
}
