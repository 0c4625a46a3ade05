//! Sends video over loopback UDP through a lossy link and through a bursty one, bare and protected,
//! and shows what arrives. `scripts/demo` runs it.

#[path = "../common/mod.rs"]
mod common;
mod picture;
#[path = "../../tests/support/mod.rs"]
mod support;
mod trip;
mod video;

use std::path::PathBuf;

use clap::Parser;
use common::{Result, within};
use gstrtpfec::codec::math::kernel::Kernel;
use support::Loss;
use support::media::MS;
use trip::Protection::{self, Pair};
use trip::{BURSTS, Channel, Trip};

const OVER_LOSSY: [Protection; 5] =
    [Protection::None, Pair("rtpfec"), Pair("ulpfec"), Pair("flexfec"), Pair("raptorfec")];
const OVER_BURSTY: [Protection; 3] = [Protection::None, Pair("rtpfec"), Protection::Link];

/// Sends video over a lossy link, bare and through each pair of FEC elements, and then over a
/// bursty link with a round trip, where rtpfecsink joins in.
#[derive(Parser)]
#[command(name = "scripts/demo", bin_name = "scripts/demo")]
struct Options {
    /// A video file [default: a moving test picture]
    media_file: Option<PathBuf>,
    /// Packets lost, in percent
    #[arg(long, default_value_t = 2.0, value_parser = within(0.0, 50.0))]
    loss: f64,
    /// Mean packets in a burst of loss; 1 is independent loss
    #[arg(long, default_value_t = 1.0, value_parser = within(1.0, 1000.0))]
    burst: f64,
    /// The bursty link's round trip, in milliseconds
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(..=400))]
    round_trip: u64,
    /// Another seed loses other packets
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How much of the video to send, in real time, in each run
    #[arg(long, default_value_t = 4.0, value_parser = within(0.5, 60.0))]
    seconds: f64,
    /// Where to write the picture
    #[arg(long, default_value = "demo.png")]
    picture: PathBuf,
}

fn main() -> std::process::ExitCode {
    common::exit(run(&Options::parse()))
}

fn run(options: &Options) -> Result<()> {
    gst::init()?;
    gstrtpfec::plugin_register_static()?;
    let video = video::encode(options.media_file.as_deref(), options.seconds)?;
    let Options { loss, burst, seed, round_trip, .. } = *options;
    let trips = |protections: &[Protection], channel: Channel| -> Result<Vec<_>> {
        protections
            .iter()
            .map(|&protection| Trip::make(&video, protection, channel.clone()))
            .collect()
    };
    let lossy = trips(&OVER_LOSSY, Channel::Lossy(Loss::new(seed, loss / 100.0, burst)))?;
    let bursty = trips(&OVER_BURSTY, Channel::Bursty { seed, round_trip })?;

    println!("\n{} frames of H.264, seed {seed}, kernel {}", video.len(), Kernel::active().name());
    println!("\nA link with {loss} % loss, in bursts of mean length {burst}:");
    print_table(&video, &lossy);
    println!(
        "\nA link with a round trip of {round_trip} ms, which loses everything for about {} ms, {} % of the time:",
        BURSTS.1 / MS,
        100.0 * BURSTS.0
    );
    print_table(&video, &bursty);
    println!(
        "\nOverhead is in bytes; packets lost are media packets. A damaged frame spoils those after it."
    );
    picture::write(&video, &[("", &lossy), ("bursts, ", &bursty)], &options.picture)
        .map_err(|error| format!("cannot write {}: {error}", options.picture.display()))?;
    println!("A frame of each run is in {}.", options.picture.display());
    print_by_hand(options)
}

fn print_table(video: &[video::Frame], trips: &[Trip]) {
    println!(
        "{:<10} {:>9} {:>13} {:>10} {:>14}",
        "", "overhead", "packets lost", "recovered", "frames intact"
    );
    for trip in trips {
        let intact = format!("{}/{}", trip.intact(video), video.len());
        println!(
            "{:<10} {:>7.1} % {:>13} {:>10} {intact:>14}",
            trip.protection.name(),
            trip.overhead,
            trip.lost,
            trip.recovered
        );
    }
}

fn print_by_hand(options: &Options) -> Result<()> {
    let program = std::env::current_exe()?;
    let plugin = program
        .ancestors()
        .nth(2)
        .ok_or("no build folder")?
        .join(format!("libgstrtpfec{}", std::env::consts::DLL_SUFFIX));
    let quoted =
        |path: &std::path::Path| format!("'{}'", path.display().to_string().replace('\'', r"'\''"));
    let source = match &options.media_file {
        Some(path) => format!("filesrc location={} ! decodebin", quoted(path)),
        None => video::TEST_PICTURE.into(),
    };
    println!("\nThe last run by hand, in two terminals, with nothing lost:\n");
    let start = format!("gst-launch-1.0 --gst-plugin-load={}", quoted(&plugin));
    println!("  {start} playbin uri=rtpfec://127.0.0.1:5004\n");
    println!(
        "  {start} \\\n    {source} \\\n    ! {} \\\n    ! rtph264pay ! rtpfecsink host=127.0.0.1 port=5004",
        video::ENCODER
    );
    Ok(())
}
