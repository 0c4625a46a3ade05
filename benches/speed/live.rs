//! What a pair costs in a playing pipeline, on the system clock and in real time.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use gst::prelude::*;

use crate::support::table::print_line;
use crate::support::{self, Loss, Rng};

const LOSS: f64 = 0.05;
const SETTLING: Duration = Duration::from_secs(2);
/// A round's figure is the median of these spans, of a second each.
const SPANS: usize = 3;
/// The chains take turns, so that a busy minute favours none.
const ROUNDS: usize = 5;
/// By the median of the rounds, the peer has to take so many times the CPU of each pair.
const FLOOR: f64 = 2.0;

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

const BASELINE: usize = 0;
const PEER: usize = 1;

/// What comes before the loss, and what comes after it.
const CHAINS: [[&str; 2]; 6] = [
    ["identity", "identity"],
    [
        "rtpulpfecenc percentage=20 multipacket=true pt=122",
        "rtpstorage name=storage size-time=400000000 ! rtpjitterbuffer do-lost=true ! rtpulpfecdec pt=122",
    ],
    ["ulpfecenc percentage=20", "ulpfecdec"],
    ["flexfecenc percentage=20", "flexfecdec"],
    ["raptorfecenc", "raptorfecdec"],
    ["rtpfecenc", "rtpfecdec"],
];

/// What one chain has measured in one round.
struct Figures {
    /// CPU time for each packet.
    nanos: f64,
    repaired: f64,
    delay: f64,
    memory: f64,
    threads: f64,
}

/// Of one figure, over the rounds.
struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

impl Spread {
    fn of(figures: impl Iterator<Item = f64>) -> Self {
        let mut all: Vec<_> = figures.collect();
        all.sort_by(f64::total_cmp);
        Self { least: all[0], median: all[all.len() / 2], most: all[all.len() - 1] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:.1} ({:.1} to {:.1})", self.median, self.least, self.most)
    }
}

pub fn cpu() {
    print_line!(
        "| Load | Encoder | CPU a packet, us | Times less | Repaired, % | Mean delay, ms | KiB a chain | Threads |\n\
         |---|---|---|---|---|---|---|---|"
    );
    let mut below = Vec::new();
    for (at, load) in LOADS.iter().enumerate() {
        let round = |()| std::array::from_fn(|chain| in_own_process(at, chain));
        let rounds: [[Figures; CHAINS.len()]; ROUNDS] = [(); ROUNDS].map(round);
        let over =
            |figure: &dyn Fn(&[Figures]) -> f64| Spread::of(rounds.iter().map(|r| figure(r)));
        let cost = |round: &[Figures], chain: usize| round[chain].nanos - round[BASELINE].nanos;
        for (chain, [encoder, _]) in CHAINS.iter().enumerate().skip(PEER) {
            let encoder = encoder.split(" multipacket").next().unwrap();
            let repaired = over(&|round| round[chain].repaired).median;
            // The peer mends few losses in frames of hundreds of packets.
            let least = if chain == PEER { 2.0 } else { 25.0 };
            assert!(repaired > least, "{encoder} repairs {repaired:.0} % of the loss");
            let times_less = over(&|round| cost(round, PEER) / cost(round, chain));
            if chain != PEER && times_less.median < FLOOR {
                below.push(format!("`{encoder}` with {}", load.name));
            }
            print_line!(
                "| {} | `{encoder}` | {} | {} | {repaired:.0} | {:.1} | {:.0} | {} |",
                load.name,
                over(&|round| cost(round, chain) / 1000.0),
                if chain == PEER { String::new() } else { times_less.to_string() },
                over(&|round| round[chain].delay).median,
                over(&|round| round[chain].memory - round[BASELINE].memory).median,
                over(&|round| round[chain].threads).median,
            );
        }
    }
    let verdict =
        if below.is_empty() { "met".into() } else { format!("missed by {}", below.join(", ")) };
    print_line!(
        "\nMedians of {ROUNDS} rounds, with their ranges. The floor of {FLOOR} times less is {verdict}."
    );
}

fn in_own_process(load: usize, chain: usize) -> Figures {
    let output = crate::child(&["live", &load.to_string(), &chain.to_string()]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8(output.stdout).unwrap();
    let figures: Vec<_> =
        printed.split_whitespace().map(|figure| figure.parse().unwrap()).collect();
    let [nanos, repaired, delay, memory, threads] = figures[..] else { panic!("{printed}") };
    Figures { nanos, repaired, delay, memory, threads }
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
    print_line!(
        "{} {} {} {} {threads}",
        spans[SPANS / 2],
        100.0 * chains.iter().map(Chain::recovered).sum::<u64>() as f64 / lost,
        delays.nanos.load(Relaxed) as f64 / delays.packets.load(Relaxed) as f64 / 1e6,
        (support::process_status("RssAnon") - before) / load.chains as u64,
    );
    pipeline.set_state(gst::State::Null).unwrap();
}
