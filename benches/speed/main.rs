//! Our elements beside their peers, in one run. docs/performance.md has the method.
//!
//! `cargo bench --bench speed` prints every table; names after `--` choose some.
//! `-- --profile ROW enc|dec|peer-enc|peer-dec|driver RUNS` runs one element alone, for a profiler.

mod driver;
mod growth;
mod kernels;
mod live;
mod peers;
#[path = "../../tests/support/mod.rs"]
mod support;
mod traces;

use std::process::Command;

use gstrtpfec::codec::math::kernel::Kernel;
use support::table::print_line;

const SECTIONS: [(&str, fn()); 10] = [
    ("live", live::cpu),
    ("traces", traces::cpu),
    ("peers", peers::cpu),
    ("shapes", peers::shapes),
    ("tail", peers::tail),
    ("kernels", kernels::beside_memcpy),
    ("without-gfni", peers::without_gfni),
    ("switch", kernels::switch),
    ("growth", growth::time),
    ("memory", growth::memory),
];

/// Runs this program again, where a measurement needs a process of its own.
fn child(arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.arg("--child").args(arguments);
    command
}

fn main() {
    support::init();
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--child", "raptor"] => return peers::raptor_alone(),
        ["--profile", row, side, runs] => {
            return peers::profile(row.parse().unwrap(), side, runs.parse().unwrap());
        }
        ["--child", "memory", pair] => return growth::memory_of(pair),
        ["--child", "live", load, chain] => {
            return live::measure(load.parse().unwrap(), chain.parse().unwrap());
        }
        _ => {}
    }
    let names = SECTIONS.map(|section| section.0);
    if let Some(unknown) = arguments.iter().find(|argument| !names.contains(&argument.as_str())) {
        eprintln!("There is no table '{unknown}'. Choose from: {}", names.join(", "));
        std::process::exit(2);
    }
    let cpu = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let cpu = cpu
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .map_or("unknown CPU", |line| line.1);
    print_line!("{cpu}, {}, kernel {}", gst::version_string(), Kernel::active().name());
    for (name, section) in SECTIONS {
        if arguments.is_empty() || arguments.iter().any(|argument| argument == name) {
            print_line!("\n## {name}\n");
            section();
        }
    }
}
