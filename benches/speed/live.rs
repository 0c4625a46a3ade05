//! What a pair costs in a playing pipeline, on the system clock and in real time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use gst::prelude::*;

use crate::support::{self, Loss, Rng};

const LOSS: f64 = 0.05;
const SETTLING: Duration = Duration::from_secs(2);
/// The figure is the median of these spans, of a second each.
const SPANS: usize = 5;
/// The chains take turns, and the best round of each counts, so that a busy minute favours none.
const ROUNDS: usize = 3;

struct Load {
    name: &'static str,
    chains: usize,
    frames_a_second: u32,
    packets_a_frame: u32,
    /// With the RTP header.
    size: usize,
}

const LOADS: [Load; 3] = [
    Load {
        name: "200 video streams",
        chains: 200,
        frames_a_second: 25,
        packets_a_frame: 10,
        size: 1200,
    },
    Load {
        name: "1 of 100 Mbit/s",
        chains: 1,
        frames_a_second: 25,
        packets_a_frame: 417,
        size: 1200,
    },
    Load {
        name: "1,000 audio streams",
        chains: 1000,
        frames_a_second: 50,
        packets_a_frame: 1,
        size: 92,
    },
];

/// What comes before the loss, and what comes after it. The first two are the baseline and the peer.
const CHAINS: [[&str; 2]; 5] = [
    ["identity", "identity"],
    [
        "rtpulpfecenc percentage=20 multipacket=true pt=122",
        "rtpstorage name=storage size-time=400000000 ! rtpjitterbuffer do-lost=true ! rtpulpfecdec pt=122",
    ],
    ["flexfecenc percentage=20", "flexfecdec"],
    ["raptorfecenc", "raptorfecdec"],
    ["rtpfecenc", "rtpfecdec"],
];

pub fn cpu() {
    println!(
        "| Load | Encoder | CPU a packet, us | Times less | Repaired, % | Mean delay, ms | KiB a chain | Threads |\n\
         |---|---|---|---|---|---|---|---|"
    );
    for (at, load) in LOADS.iter().enumerate() {
        let [baseline, rows @ ..] = best_rounds(at);
        for ([encoder, _], [nanos, repaired, delay, memory, threads]) in
            CHAINS[1..].iter().zip(rows)
        {
            // The peer mends few losses in frames of hundreds of packets.
            let least = if encoder.starts_with("rtpulpfec") { 2.0 } else { 25.0 };
            assert!(repaired > least, "{encoder} repairs {repaired:.0} % of the loss");
            let (cost, peer) = (nanos - baseline[0], rows[0][0] - baseline[0]);
            println!(
                "| {} | `{}` | {:.2} | {:.1} | {repaired:.0} | {delay:.1} | {:.0} | {threads} |",
                load.name,
                encoder.split(" multipacket").next().unwrap(),
                cost / 1000.0,
                peer / cost,
                memory - baseline[3]
            );
        }
    }
}

/// For each chain, the figures of the round in which it took the least CPU.
fn best_rounds(load: usize) -> [[f64; 5]; CHAINS.len()] {
    let mut best = [[f64::INFINITY; 5]; CHAINS.len()];
    for chain in (0..ROUNDS).flat_map(|_| 0..CHAINS.len()) {
        let figures = in_own_process(load, chain);
        if figures[0] < best[chain][0] {
            best[chain] = figures;
        }
    }
    best
}

fn in_own_process(load: usize, chain: usize) -> [f64; 5] {
    let output = crate::child(&["live", &load.to_string(), &chain.to_string()]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let figures = String::from_utf8(output.stdout).unwrap();
    figures
        .split_whitespace()
        .map(|figure| figure.parse().unwrap())
        .collect::<Vec<_>>()
        .try_into()
        .unwrap()
}

#[derive(Default)]
struct Delays {
    nanos: AtomicU64,
    packets: AtomicU64,
}

struct Chain {
    feed: gst::Pad,
    ssrc: u32,
    decoder: gst::Element,
}

impl Chain {
    fn new(pipeline: &gst::Pipeline, [encoder, decoder]: [&str; 2], ssrc: u32) -> Self {
        let description = format!(
            "{encoder} name=encoder ! {decoder} name=decoder ! fakesink sync=false async=false enable-last-sample=false"
        );
        let bin = gst::parse::bin_from_description(&description, true).unwrap();
        let decoder = bin.by_name("decoder").unwrap();
        if let Some(storage) = bin.by_name("storage") {
            decoder.set_property_from_value("storage", &storage.property_value("internal-storage"));
        }
        let loss = Mutex::new(Loss::new(ssrc.into(), LOSS, 1.0));
        let link = bin.by_name("encoder").unwrap().static_pad("src").unwrap();
        link.add_probe(gst::PadProbeType::BUFFER, move |_, _| match loss.lock().unwrap().drops() {
            true => gst::PadProbeReturn::Handled,
            false => gst::PadProbeReturn::Ok,
        });
        pipeline.add(&bin).unwrap();
        let feed = support::rig::live_pad();
        feed.link(&bin.static_pad("sink").unwrap()).unwrap();
        Self { feed, ssrc, decoder }
    }

    fn start(&self) {
        let caps = gst::Caps::builder("application/x-rtp")
            .field("clock-rate", 90_000)
            .field("ssrc", self.ssrc);
        self.feed.push_event(
            gst::event::StreamStart::builder("live").group_id(gst::GroupId::next()).build(),
        );
        self.feed.push_event(gst::event::Caps::new(&caps.build()));
        self.feed
            .push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
    }

    /// Adds up how long after their timestamps the packets leave the decoder.
    fn time_output(&self, delays: Arc<Delays>) {
        let src = self.decoder.static_pad("src").unwrap();
        src.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let now = pad.parent_element().and_then(|decoder| decoder.current_running_time());
            if let Some((now, sent)) = now.zip(info.buffer().and_then(|buffer| buffer.pts())) {
                delays.nanos.fetch_add(now.saturating_sub(sent).nseconds(), Relaxed);
                delays.packets.fetch_add(1, Relaxed);
            }
            gst::PadProbeReturn::Ok
        });
    }

    fn push_frame(&self, load: &Load, frame: u32, payload: &[u8], time: Option<gst::ClockTime>) {
        for at in 0..load.packets_a_frame {
            let mut buffer = gst::Buffer::with_size(load.size).unwrap();
            let packet = buffer.get_mut().unwrap();
            packet.set_pts(time);
            packet.set_dts(time);
            let mut bytes = packet.map_writable().unwrap();
            bytes.copy_from_slice(&payload[at as usize..][..load.size]);
            bytes[..2].copy_from_slice(&[0x80, 96 | u8::from(at + 1 == load.packets_a_frame) << 7]);
            bytes[2..4]
                .copy_from_slice(&((frame * load.packets_a_frame + at) as u16).to_be_bytes());
            bytes[4..8].copy_from_slice(&(frame * (90_000 / load.frames_a_second)).to_be_bytes());
            bytes[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
            drop(bytes);
            self.feed.push(buffer).unwrap();
        }
    }

    fn recovered(&self) -> u64 {
        match self.decoder.has_property("recovered") {
            true => self.decoder.property::<u32>("recovered").into(),
            false => self.decoder.property::<gst::Structure>("stats").get("recovered").unwrap_or(0),
        }
    }
}

/// One thread feeds all chains. Prints the figures that [`cpu`] reads.
pub fn measure(load: usize, chain: usize) {
    let (load, pipeline, before) =
        (&LOADS[load], gst::Pipeline::new(), support::process_status("RssAnon"));
    let chains: Vec<_> =
        (1..=load.chains as u32).map(|ssrc| Chain::new(&pipeline, CHAINS[chain], ssrc)).collect();
    let delays = Arc::new(Delays::default());
    chains.iter().step_by(50).for_each(|chain| chain.time_output(delays.clone()));
    pipeline.set_state(gst::State::Playing).unwrap();
    chains.iter().for_each(Chain::start);

    let (payload, start, mut frames, mut threads) =
        (Rng(1).bytes(2 * load.size + 500), Instant::now(), 0, 0);
    let mut run = |span: Duration| {
        let (cpu, count) = (ProcessTime::now(), span.as_secs() as u32 * load.frames_a_second);
        for frame in frames..frames + count {
            let due = Duration::from_secs(1) * frame / load.frames_a_second;
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            for chain in &chains {
                chain.push_frame(load, frame, &payload, pipeline.current_running_time());
            }
        }
        frames += count;
        threads = threads.max(support::process_status("Threads"));
        cpu.elapsed().as_nanos() as f64
            / f64::from(count * load.packets_a_frame)
            / load.chains as f64
    };
    run(SETTLING);
    let mut spans = [(); SPANS].map(|()| run(Duration::from_secs(1)));
    spans.sort_by(f64::total_cmp);

    let lost = LOSS * f64::from(frames * load.packets_a_frame) * load.chains as f64;
    println!(
        "{} {} {} {} {threads}",
        spans[SPANS / 2],
        100.0 * chains.iter().map(Chain::recovered).sum::<u64>() as f64 / lost,
        delays.nanos.load(Relaxed) as f64 / delays.packets.load(Relaxed) as f64 / 1e6,
        (support::process_status("RssAnon") - before) / load.chains as u64,
    );
    pipeline.set_state(gst::State::Null).unwrap();
}
