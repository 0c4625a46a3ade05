//! `rtpfec plan`: answers "what should I set?" by running the real elements over your loss.

mod clock;
mod feedback;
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

use crate::{MS, Nanos, Result, capture, terminal};
use feedback::Loop;
use loss::Burst;
use recording::Recording;
use settings::Family;
use trial::Outcome;
use units::within;

const EXAMPLES: &str = "Examples:
  rtpfec plan --rate 750 --loss 5% --burst 3 --overhead 15%
  rtpfec plan --rate 750 --loss 5% --burst 20ms --rtt 40ms
  rtpfec plan --capture received.pcap --delay 100ms";

/// Besides the user's budget, for the plot.
const BUDGETS: [f64; 7] = [5.0, 10.0, 15.0, 20.0, 25.0, 34.0, 50.0];

/// Without a capture, a stream of up to so many packets a second is taken for audio.
const AUDIO_RATE: f64 = 100.0;
const AUDIO_BYTES: usize = 160;
const VIDEO_BYTES: usize = 1200;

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
    /// The round trip, if the receiver can answer; ranks rtpfecsink and rtpfecsrc too
    #[arg(long, value_parser = units::milliseconds)]
    rtt: Option<u32>,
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

/// What the options describe.
struct Case {
    trial: Trial,
    closed_loop: Loop,
    title: String,
}

struct Tried {
    family: Family,
    setting: Setting,
    outcome: Outcome,
}

pub fn run(options: &Options) -> Result<()> {
    options.capture.iter().try_for_each(|input| capture::protect(input, &options.plot))?;
    let Case { trial, closed_loop, title } = set_up(options)?;
    let mut tried = try_all(settings(options, &trial), |family, setting| match family {
        Family::Loop => closed_loop.run(&trial, setting),
        _ => trial.run(setting),
    })?;
    let packets = match trial.loss {
        Loss::Recorded { packets, .. } => trial.packets.max(packets),
        Loss::Modelled { .. } => trial.packets,
    };
    capture::write_whole(&options.plot, &plot::draw(&title, &tried, options.overhead, packets)?)?;

    tried.retain(|tried| tried.outcome.overhead <= options.overhead + 0.1);
    tried.sort_by(|Tried { outcome: a, .. }, Tried { outcome: b, .. }| {
        a.left.total_cmp(&b.left).then(a.overhead.total_cmp(&b.overhead))
    });
    // The closed loop finds its own rate, so its other limits would fill the list with the same result.
    let mut has_loop = false;
    tried.retain(|tried| tried.family != Family::Loop || !std::mem::replace(&mut has_loop, true));
    let best = tried.first().ok_or("no setting fits this budget; raise --overhead or --delay")?;
    terminal::print(format!(
        "\n{}\n\nThe best, with H.264 as the example:\n\n{}\n\nLoss left against overhead is plotted in {}.",
        ranking(&tried, options.overhead),
        pipelines(best),
        options.plot.display()
    ))
}

/// Prints the title.
fn set_up(options: &Options) -> Result<Case> {
    let Options { ssrc, port, burst, delay, .. } = options;
    let (mut rate, mut frames, mut others) = (options.rate, Vec::new(), Vec::new());
    let mut bytes = None;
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
            bytes = Some(recording.bytes);
            (Loss::recorded(recording.stretches), recording.description)
        }
    };
    let rate = rate.ok_or("the capture has no usable times; give --rate")?;
    if frames.len() > 1 && options.rate.is_none() && options.fps.is_none() {
        description += ", in frames of its own sizes";
    } else {
        frames = Frame::even(rate, options.fps.unwrap_or(30.0));
    }
    let rtt = options.rtt.map(|rtt| format!(", round trip {rtt} ms")).unwrap_or_default();
    let title = format!("{description}; {rate:.0} packets a second, {delay} ms{rtt}");
    terminal::print(&title)?;
    if !others.is_empty() {
        terminal::print(format!(
            "Pick another stream with --ssrc or --port:\n{}",
            others.join("\n")
        ))?;
    }
    let closed_loop = Loop {
        rtt: Nanos::from(options.rtt.unwrap_or_default()) * MS,
        delay: Nanos::from(*delay) * MS,
        bytes: bytes.unwrap_or(if rate > AUDIO_RATE { VIDEO_BYTES } else { AUDIO_BYTES }),
    };
    Ok(Case { trial: Trial { frames, loss, packets: options.packets.into() }, closed_loop, title })
}

fn settings(options: &Options, trial: &Trial) -> Vec<(Family, Setting)> {
    let (mut settings, rate) = (Vec::new(), Frame::rate(&trial.frames));
    for family in
        Family::ALL.into_iter().filter(|&family| family != Family::Loop || options.rtt.is_some())
    {
        for budget in [options.overhead].into_iter().chain(BUDGETS) {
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
fn try_all(
    settings: Vec<(Family, Setting)>,
    run: impl Fn(Family, &Setting) -> Result<Outcome> + Sync,
) -> Result<Vec<Tried>> {
    let bar = terminal::progress("Trying settings", settings.len() as u64);
    let mut results: Vec<_> = settings.iter().map(|_| None).collect();
    let queue = Mutex::new(settings.into_iter().zip(&mut results));
    let next = || queue.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(((family, setting), result)) = next() {
                    *result = Some(run(family, &setting).map(|outcome| Tried {
                        family,
                        setting,
                        outcome,
                    }));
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
            let sender =
                if *family == Family::Loop { &setting.as_link().1 } else { &setting.encoder };
            text += &format!("\n{:>4}  {left:>7.3} %  {overhead:>7.1} %  {sender}", at + 1);
        }
    }
    text
}

fn pipelines(Tried { family, setting, .. }: &Tried) -> String {
    const CAPS: &str = "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000";
    let (receiver, sender) = match family {
        Family::Loop => setting.as_link(),
        _ => (
            format!("udpsrc port=5004 caps={CAPS} \\\n    ! {}", setting.decoder),
            format!("{} ! udpsink", setting.encoder),
        ),
    };
    format!(
        "  gst-launch-1.0 {receiver} ! rtph264depay ! avdec_h264 ! videoconvert ! autovideosink
  gst-launch-1.0 videotestsrc is-live=true ! x264enc tune=zerolatency ! rtph264pay config-interval=-1 \\
    ! {sender} host=127.0.0.1 port=5004"
    )
}
