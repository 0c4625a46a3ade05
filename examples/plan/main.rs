//! Answers "what should I set?" by running the real elements over your loss.

#[path = "../common/mod.rs"]
mod common;
mod pattern;
mod plot;
#[path = "../../tests/support/mod.rs"]
mod support;
mod trial;

use std::path::PathBuf;

use clap::Parser;
use common::{Result, progress, within};
use pattern::{Frame, Pattern};
use trial::{Family, Outcome, Stream};

const EXAMPLES: &str = "Examples:
  rtpfec-plan --rate 750 --loss 5 --burst 3 --overhead 15
  rtpfec-plan --capture received.pcap --delay 100";

/// Ranks FEC settings for a stream and a link, by running the real elements.
#[derive(Parser)]
#[command(name = "rtpfec-plan", version, arg_required_else_help = true, after_help = EXAMPLES)]
struct Options {
    /// Media packets a second [default: the capture's]
    #[arg(long, required_unless_present = "capture", value_parser = within(1.0, 1e6))]
    rate: Option<f64>,
    /// The delay that repair may add, in milliseconds
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=60_000))]
    delay: u32,
    /// The budget: repair packets per hundred media packets
    #[arg(long, default_value_t = 20.0, value_parser = within(1.0, 100.0))]
    overhead: f64,
    /// Packets lost, in percent
    #[arg(long, required_unless_present = "capture", value_parser = within(0.001, 50.0))]
    loss: Option<f64>,
    /// Mean packets in a burst of loss; 1 is independent loss
    #[arg(long, default_value_t = 1.0, value_parser = within(1.0, 1000.0))]
    burst: f64,
    /// A pcap or pcapng file taken at the receiver, whose RTP gaps are the loss
    #[arg(long, conflicts_with_all = ["loss", "burst"])]
    capture: Option<PathBuf>,
    /// Frames a second, all of one size [default: the capture's frames, or else 30]
    #[arg(long, value_parser = within(0.1, 1e6))]
    fps: Option<f64>,
    /// Media packets in each trial
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1000..=2_000_000))]
    packets: u32,
    /// Where to write the plot
    #[arg(long, default_value = "plan.svg")]
    plot: PathBuf,
}

fn main() -> std::process::ExitCode {
    common::exit(run(&Options::parse()))
}

fn run(options: &Options) -> Result<()> {
    let pattern = match &options.capture {
        Some(path) => Pattern::from_capture(path)?,
        None => Pattern::modelled(options.loss.unwrap_or_default(), options.burst),
    };
    let rate =
        options.rate.or(pattern.rate).ok_or("the capture has no usable times; give --rate")?;
    let own = pattern.frames.clone().filter(|_| options.rate.is_none() && options.fps.is_none());
    let remark = if own.is_some() { ", in frames of its own sizes" } else { "" };
    let frames = own.unwrap_or_else(|| Frame::even(rate, options.fps.unwrap_or(30.0)));
    let title = format!(
        "{}{remark}; {rate:.0} packets a second, {} ms",
        pattern.description, options.delay
    );
    println!("{title}");

    let stream = Stream::new(&frames, options.delay, options.packets as usize);
    let mut budgets = [5.0, 10.0, 15.0, 20.0, 25.0, 34.0, 50.0, options.overhead];
    budgets.sort_by(f64::total_cmp);
    let mut settings: Vec<_> = Family::ALL
        .iter()
        .flat_map(|family| budgets.iter().flat_map(|&budget| family.settings(budget, &stream)))
        .collect();
    let mut seen = std::collections::HashSet::new();
    settings.retain(|setting| seen.insert(setting.encoder.clone()));
    let bar = progress("Trying settings", settings.len());
    let mut outcomes: Vec<Outcome> = bar
        .wrap_iter(settings.into_iter())
        .map(|setting| stream.try_out(setting, &pattern))
        .collect();
    bar.finish_and_clear();
    plot::write(&options.plot, &title, &outcomes, options.overhead, options.packets)
        .map_err(|error| format!("cannot write {}: {error}", options.plot.display()))?;

    outcomes.retain(|outcome| outcome.overhead <= options.overhead + 0.1);
    outcomes.sort_by(|a, b| a.left.total_cmp(&b.left).then(a.overhead.total_cmp(&b.overhead)));
    let best =
        outcomes.first().ok_or("no setting fits this budget; raise --overhead or --delay")?;
    println!(
        "\n{:>4}  {:>9}  {:>9}  within a budget of {} %",
        "rank", "loss left", "overhead", options.overhead
    );
    // The ten best, and the best of each family that has none among them.
    let leads = |rank: usize| {
        outcomes[..rank].iter().all(|other| other.setting.family != outcomes[rank].setting.family)
    };
    for (rank, outcome) in outcomes.iter().enumerate().filter(|&(rank, _)| rank < 10 || leads(rank))
    {
        println!(
            "{:>4}  {:>7.3} %  {:>7.1} %  {}",
            rank + 1,
            outcome.left,
            outcome.overhead,
            outcome.setting.encoder
        );
    }
    println!("\nThe best, with H.264 as the example:\n");
    println!(
        "  gst-launch-1.0 udpsrc port=5004 caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000 \\"
    );
    println!(
        "    ! {} ! rtph264depay ! avdec_h264 ! videoconvert ! autovideosink",
        best.setting.decoder
    );
    println!(
        "  gst-launch-1.0 videotestsrc is-live=true ! x264enc tune=zerolatency ! rtph264pay config-interval=-1 \\"
    );
    println!("    ! {} ! udpsink host=127.0.0.1 port=5004", best.setting.encoder);
    println!("\nLoss left against overhead is plotted in {}.", options.plot.display());
    Ok(())
}
