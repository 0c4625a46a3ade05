//! `rtpfec plan`: answers "what should I set?" by running the real elements over your loss.

mod loss;
mod plot;
mod recording;
mod settings;
mod trial;
mod units;

use std::path::PathBuf;
use std::sync::Mutex;

pub use loss::{Loss, Stretch};
pub use settings::Setting;
pub use trial::{Frame, Trial};

use crate::{Result, capture, terminal};
use loss::Burst;
use recording::Recording;
use settings::Family;
use trial::Outcome;
use units::within;

const EXAMPLES: &str = "Examples:
  rtpfec plan --rate 750 --loss 5% --burst 3 --overhead 15%
  rtpfec plan --rate 750 --loss 5% --burst 20ms
  rtpfec plan --capture received.pcap --delay 100ms";

/// Besides the user's budget, for the plot.
const BUDGETS: [f64; 7] = [5.0, 10.0, 15.0, 20.0, 25.0, 34.0, 50.0];

/// Ranks FEC settings for a stream and a link, by running the real elements.
#[derive(clap::Parser)]
#[command(version, arg_required_else_help = true, after_help = EXAMPLES)]
pub struct Options {
    /// Media packets a second [default: the capture's]
    #[arg(long, required_unless_present = "capture", value_parser = within(1.0, 1e6))]
    rate: Option<f64>,
    /// The delay that repair may add; a bare number is milliseconds
    #[arg(long, default_value = "200ms", value_parser = units::milliseconds)]
    delay: u32,
    /// The budget: repair packets per hundred media packets
    #[arg(long, default_value = "20%", value_parser = within(1.0, 100.0))]
    overhead: f64,
    /// Packets lost, in percent
    #[arg(long, required_unless_present = "capture", value_parser = within(0.001, 50.0))]
    loss: Option<f64>,
    /// The mean length of a burst of loss: in packets, where 1 is independent loss, or a time such as 20ms
    #[arg(long, default_value = "1", value_parser = units::burst)]
    burst: Burst,
    /// A capture taken at the receiver, whose RTP gaps are the loss; - is standard input
    #[arg(long, conflicts_with_all = ["loss", "burst"])]
    capture: Option<PathBuf>,
    /// The capture's stream with this SSRC [default: the longest that lost any]
    #[arg(long, requires = "capture", value_parser = units::ssrc)]
    ssrc: Option<units::Ssrc>,
    /// The capture's stream to this UDP port
    #[arg(long, requires = "capture")]
    port: Option<u16>,
    /// Frames a second, all of one size [default: the capture's frames, or else 30]
    #[arg(long, value_parser = within(0.1, 1e6))]
    fps: Option<f64>,
    /// Media packets in each trial; a capture is always played whole
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1000..=2_000_000))]
    packets: u32,
    /// Where to write the plot
    #[arg(long, default_value = "plan.svg")]
    plot: PathBuf,
}

struct Tried {
    family: Family,
    setting: Setting,
    outcome: Outcome,
}

pub fn run(options: &Options) -> Result<()> {
    options.capture.iter().try_for_each(|input| capture::protect(input, &options.plot))?;
    let (trial, title) = set_up(options)?;
    let mut tried = try_all(&trial, settings(options, &trial))?;
    let packets = trial.packets.max(trial.loss.period().unwrap_or_default());
    capture::write_whole(&options.plot, &plot::draw(&title, &tried, options.overhead, packets)?)?;

    tried.retain(|tried| tried.outcome.overhead <= options.overhead + 0.1);
    tried.sort_by(|Tried { outcome: a, .. }, Tried { outcome: b, .. }| {
        a.left.total_cmp(&b.left).then(a.overhead.total_cmp(&b.overhead))
    });
    let best = tried.first().ok_or("no setting fits this budget; raise --overhead or --delay")?;
    terminal::print(format!(
        "\n{}\n\nThe best, with H.264 as the example:\n\n{}\n\nLoss left against overhead is plotted in {}.",
        ranking(&tried, options.overhead),
        pipelines(&best.setting),
        options.plot.display()
    ))
}

/// The trial that the options describe, and its title, which has been printed.
fn set_up(options: &Options) -> Result<(Trial, String)> {
    let Options { ssrc, port, burst, delay, .. } = options;
    let (mut rate, mut frames, mut others) = (options.rate, Vec::new(), Vec::new());
    let (loss, mut description) = match (&options.capture, options.loss.unwrap_or_default()) {
        (None, percent) => (
            Loss::Modelled { share: percent / 100.0, burst: *burst },
            Loss::describe(percent, *burst),
        ),
        (Some(path), _) => {
            let recording = Recording::of(path, |source| {
                ssrc.as_ref().is_none_or(|ssrc| ssrc.0.contains(&source.ssrc))
                    && port.is_none_or(|port| port == source.route.port)
            })?;
            (rate, frames, others) = (rate.or(recording.rate), recording.frames, recording.others);
            (Loss::Recorded(recording.stretches), recording.description)
        }
    };
    let rate = rate.ok_or("the capture has no usable times; give --rate")?;
    if frames.len() > 1 && options.rate.is_none() && options.fps.is_none() {
        description += ", in frames of its own sizes";
    } else {
        frames = Frame::even(rate, options.fps.unwrap_or(30.0));
    }
    let title = format!("{description}; {rate:.0} packets a second, {delay} ms");
    terminal::print(&title)?;
    if !others.is_empty() {
        terminal::print(format!(
            "Pick another stream with --ssrc or --port:\n{}",
            others.join("\n")
        ))?;
    }
    Ok((Trial { frames, loss, packets: options.packets.into(), rtt: 0 }, title))
}

fn settings(options: &Options, trial: &Trial) -> Vec<(Family, Setting)> {
    let (mut settings, rate) = (Vec::new(), Frame::rate(&trial.frames));
    for family in Family::ALL {
        for budget in BUDGETS.into_iter().chain([options.overhead]) {
            for setting in family.settings(budget, options.delay, rate) {
                let entry = (family, setting);
                if !settings.contains(&entry) {
                    settings.push(entry);
                }
            }
        }
    }
    settings
}

/// On all cores. The results keep the order of `settings`.
fn try_all(trial: &Trial, settings: Vec<(Family, Setting)>) -> Result<Vec<Tried>> {
    let bar = terminal::progress("Trying settings", settings.len() as u64);
    let mut results: Vec<_> = settings.iter().map(|_| None).collect();
    let queue = Mutex::new(settings.into_iter().zip(&mut results));
    let next = || queue.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(((family, setting), result)) = next() {
                    *result =
                        Some(trial.run(&setting).map(|outcome| Tried { family, setting, outcome }));
                    bar.inc(1);
                }
            });
        }
    });
    drop(queue);
    results.into_iter().flatten().collect()
}

/// The ten best, and the best of each family that has none among them.
fn ranking(ranked: &[Tried], budget: f64) -> String {
    let mut text = format!("rank  loss left   overhead  within a budget of {budget} %");
    for (at, Tried { family, setting, outcome }) in ranked.iter().enumerate() {
        if at < 10 || ranked[..at].iter().all(|better| better.family != *family) {
            let Outcome { left, overhead } = outcome;
            text +=
                &format!("\n{:>4}  {left:>7.3} %  {overhead:>7.1} %  {}", at + 1, setting.encoder);
        }
    }
    text
}

fn pipelines(Setting { encoder, decoder }: &Setting) -> String {
    format!(
        "  gst-launch-1.0 udpsrc port=5004 caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000 \\
    ! {decoder} ! rtph264depay ! avdec_h264 ! videoconvert ! autovideosink
  gst-launch-1.0 videotestsrc is-live=true ! x264enc tune=zerolatency ! rtph264pay config-interval=-1 \\
    ! {encoder} ! udpsink host=127.0.0.1 port=5004"
    )
}
