//! `rtpfec plan`, for a checkout in which nothing is installed: `cargo run --release --example plan`.

// The command's `main` is not used here.
#[allow(dead_code)]
#[path = "../src/bin/rtpfec/main.rs"]
mod command;

use command::*;

fn main() -> std::process::ExitCode {
    plan_alone()
}
