//! Time and memory of the command `rtpfec` on captures of 1 GB, beside `tshark`'s list of RTP streams.
//!
//! `cargo bench --features cli --bench capture` needs Linux, and 2 GB of room in `target`. Names after
//! `--` choose among the loads and the commands.

#[path = "../tests/support/mod.rs"]
mod support;

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use support::media::MS;
use support::pcap::{PLAIN, Writer};
use support::table::print_line;
use support::{Loss, Media, Rig};

const BYTES: u64 = 1_000_000_000;

/// What a pcap record, Ethernet, IPv4 and UDP add to a packet.
const FRAMING: u64 = 58;

struct Load {
    name: &'static str,
    streams: u32,
    payload: usize,
    /// The packets in a frame, and the time from one packet of a stream to its next.
    frame: usize,
    spacing: u64,
    encoder: &'static str,
}

const LOADS: [Load; 2] = [
    Load { name: "video", streams: 1, payload: 1200, frame: 30, spacing: MS, encoder: "rtpfecenc" },
    Load {
        name: "audio",
        streams: 200,
        payload: 160,
        frame: 1,
        spacing: 20 * MS,
        encoder: "flexfecenc top=row",
    },
];

/// Loses 5 % in bursts of two.
fn write(load: &Load, path: &Path) {
    let sender = |ssrc| {
        Media::new(u64::from(ssrc)).with(|media| {
            (media.ssrc, media.sizes) = (ssrc, (load.payload, load.payload));
            (media.frame, media.spacing) = (load.frame, load.spacing);
        })
    };
    let mut senders: Vec<_> = (1..=load.streams).map(sender).collect();
    let (encoder, mut loss) = (Rig::new(load.encoder), Loss::new(1, 0.05, 2.0));
    let mut writer = Writer::new(BufWriter::new(File::create(path).unwrap()), PLAIN);
    let bar = ProgressBar::new(BYTES);
    while bar.position() < BYTES {
        let media: Vec<_> = senders.iter_mut().map(Media::packet).collect();
        for packet in encoder.feed(&media).iter().filter(|_| !loss.drops()) {
            writer.packet(packet);
            bar.inc(packet.bytes.len() as u64 + FRAMING);
        }
    }
    bar.finish_and_clear();
}

/// Seconds, CPU seconds, and the most megabytes that were resident. The progress bar shows.
fn measure(command: &[&str], folder: &Path) -> (f64, f64, f64) {
    let (start, mut usage) = (Instant::now(), (0.0, 0.0));
    let mut command = Command::new(command[0])
        .args(&command[1..])
        .current_dir(folder)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let read = |name: &str| fs::read_to_string(format!("/proc/{}/{name}", command.id())).ok();
    let look = || {
        let (status, schedule) = (read("status")?, read("schedstat")?);
        let first = |text: &str| text.split_whitespace().next()?.parse::<f64>().ok();
        Some((first(&schedule)? / 1e9, first(status.split_once("VmHWM:")?.1)? * 1024.0 / 1e6))
    };
    // A process that has ended has no memory to tell of.
    while let Some(latest) = look() {
        usage = latest;
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(command.wait().unwrap().success());
    (start.elapsed().as_secs_f64(), usage.0, usage.1)
}

fn main() {
    let (folder, rtpfec) = (Path::new(env!("CARGO_TARGET_TMPDIR")), env!("CARGO_BIN_EXE_rtpfec"));
    let commands: [(&str, &[&str]); 3] = [
        ("inspect", &[rtpfec, "inspect", "large.pcap"]),
        ("repair", &[rtpfec, "repair", "large.pcap", "-o", "mended.pcap"]),
        (
            "tshark",
            &["tshark", "-qr", "large.pcap", "-d", "udp.port==5004,rtp", "-z", "rtp,streams"],
        ),
    ];
    let arguments: Vec<_> = std::env::args().collect();
    let is_named = |name: &str| arguments.iter().any(|argument| argument == name);
    let all_loads = !LOADS.iter().any(|load| is_named(load.name));
    let all_commands = !commands.iter().any(|command| is_named(command.0));

    print_line!("| Load | Command | Seconds | CPU seconds | Memory, MB |\n|---|---|---|---|---|");
    for load in LOADS.iter().filter(|load| all_loads || is_named(load.name)) {
        write(load, &folder.join("large.pcap"));
        for (name, command) in commands.iter().filter(|command| all_commands || is_named(command.0))
        {
            let (seconds, cpu, megabytes) = measure(command, folder);
            print_line!("| {} | {name} | {seconds:.1} | {cpu:.1} | {megabytes:.0} |", load.name);
        }
    }
    for name in ["large.pcap", "mended.pcap"] {
        let _ = fs::remove_file(folder.join(name));
    }
}
