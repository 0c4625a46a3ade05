//! Sends video over loopback UDP through a lossy link, bare and through each pair, and shows what
//! arrives. `scripts/demo` runs it.

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/support/link.rs"]
#[allow(dead_code)]
mod link;
mod picture;
mod trip;
mod video;

use std::path::PathBuf;

use clap::Parser;
use common::{Result, within};
use gstrtpfec::codec::math::kernel::Kernel;
use trip::Trip;

const PAIRS: [Option<&str>; 5] =
    [None, Some("rtpfec"), Some("ulpfec"), Some("flexfec"), Some("raptorfec")];

/// Sends video over a lossy link, bare and through each pair of FEC elements.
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
    let loss = link::Loss::new(options.seed, options.loss / 100.0, options.burst);
    let trips = PAIRS
        .iter()
        .map(|&pair| Trip::make(&video, pair, loss.clone()))
        .collect::<Result<Vec<_>>>()?;

    println!(
        "\n{} frames of H.264, {} % loss in bursts of mean length {}, seed {}, kernel {}\n",
        video.len(),
        options.loss,
        options.burst,
        options.seed,
        Kernel::active().name()
    );
    println!(
        "{:<10} {:>9} {:>13} {:>10} {:>14}",
        "", "overhead", "packets lost", "recovered", "frames intact"
    );
    for trip in &trips {
        let intact = format!("{}/{}", trip.intact(&video), video.len());
        println!(
            "{:<10} {:>7.1} % {:>13} {:>10} {intact:>14}",
            trip.name(),
            trip.overhead,
            trip.lost,
            trip.recovered
        );
    }
    println!(
        "\nOverhead is in bytes; packets lost are media packets. A damaged frame spoils those after it."
    );
    let frame = picture::write(&video, &trips, &options.picture)
        .map_err(|error| format!("cannot write {}: {error}", options.picture.display()))?;
    println!("Frame {frame} of each run is in {}.", options.picture.display());
    print_by_hand(options)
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
    println!("\nThe same by hand, in two terminals; the other pairs go in place of rtpfec:\n");
    let start = format!("gst-launch-1.0 --gst-plugin-load={}", quoted(&plugin));
    println!(
        "  {start} \\\n    udpsrc address=127.0.0.1 port=5004 caps={} \\\n    ! rtpfecdec ! rtph264depay ! avdec_h264 ! videoconvert ! autovideosink\n",
        trip::CAPS
    );
    println!(
        "  {start} \\\n    {source} \\\n    ! {} \\\n    ! rtph264pay config-interval=-1 ! rtpfecenc ! identity drop-probability={} ! udpsink host=127.0.0.1 port=5004",
        video::ENCODER,
        options.loss / 100.0
    );
    Ok(())
}
