//! The command `rtpfec`: explains and mends captures, and ranks settings for a link.
//!
//! It decodes with the real elements, made from the very launch lines that it prints. A capture is
//! read up to three times, so that none of it has to stay in memory: `survey` finds its streams and
//! their repair flows, `ledger` notes what is missing, and `replay` mends it.

pub mod capture;
pub mod harness;
pub mod inspect;
pub mod ledger;
pub mod plan;
pub mod repair;
pub mod replay;
pub mod survey;
pub mod terminal;
pub mod wire;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

pub type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

pub type Nanos = u64;
pub const MS: Nanos = 1_000_000;
pub const SECOND: Nanos = 1000 * MS;

/// Under this name, the command is its subcommand `plan`.
const PLANNER: &str = "rtpfec-plan";

/// Explains and mends captures of RTP with forward error correction (FEC), and ranks FEC settings.
#[derive(Parser)]
#[command(name = "rtpfec", version)]
enum Command {
    Inspect(inspect::Options),
    Repair(repair::Options),
    Plan(plan::Options),
}

fn main() -> ExitCode {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if program.file_stem().is_some_and(|name| name == PLANNER) {
        return plan_alone();
    }
    terminal::exit(match Command::parse() {
        Command::Inspect(options) => inspect::run(&options),
        Command::Repair(options) => repair::run(&options),
        Command::Plan(options) => plan::run(&options),
    })
}

pub fn plan_alone() -> ExitCode {
    let matches = plan::Options::command().name(PLANNER).bin_name(PLANNER).get_matches();
    let options = plan::Options::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    terminal::exit(plan::run(&options))
}
