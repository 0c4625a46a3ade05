//! `rtpfec inspect`: what each stream of a capture has lost, and what its repair can mend.

mod advice;
mod json;
mod plot;
mod shape;
mod text;

use std::path::PathBuf;

use crate::capture::{self, Capture};
use crate::ledger::{Ledger, Losses};
use crate::replay::Mended;
use crate::survey::{Stream, Survey};
use crate::{MS, Result, terminal};
use advice::Advice;

/// The streams for which other settings are tried, and those that are drawn: the ones that lose most.
const WORST: usize = 8;

/// Tells what each RTP stream in a capture has lost, which FEC it has, and what that can mend.
#[derive(clap::Parser)]
#[command(after_help = "Examples:
  rtpfec inspect received.pcapng --plot losses.svg
  ssh camera tcpdump -i any -c 20000 -w - udp | rtpfec inspect - --json")]
pub struct Options {
    /// A pcap or pcapng file, which may be gzipped; - is standard input
    capture: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the losses over time, and the lengths of their bursts
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

/// All that is known of a stream.
struct Finding<'a> {
    stream: &'a Stream,
    ledger: &'a Ledger,
    losses: Losses,
    advice: Option<Advice>,
}

pub fn run(options: &Options) -> Result<()> {
    options.plot.iter().try_for_each(|plot| capture::protect(&options.capture, plot))?;
    let capture = Capture::open(&options.capture)?;
    let survey = Survey::of(&capture)?;
    let mut ledgers = Ledger::of_all(&capture, &survey)?;
    let mended = Mended::of_all(&capture, &survey, &mut ledgers)?;
    let mut findings = Vec::new();
    for ((stream, ledger), mended) in survey.streams.iter().zip(&ledgers).zip(mended) {
        let losses = Losses::of(ledger, stream.shares_sequence(), &mended);
        findings.push(Finding { stream, ledger, losses, advice: None });
    }

    let mut worst: Vec<_> = findings.iter_mut().collect();
    worst.sort_by_cached_key(|finding| std::cmp::Reverse((finding.left(), finding.losses.lost())));
    worst.truncate(WORST);
    for finding in worst.iter_mut().filter(|finding| finding.left() > 0) {
        finding.advice = advice::find(finding.ledger)?;
    }
    if let Some(path) = &options.plot {
        let drawn: Vec<_> = worst.iter().map(|finding| &**finding).collect();
        capture::write_whole(path, &plot::draw(&drawn, survey.summary.duration)?)?;
    }
    match options.json {
        true => terminal::print(format!("{:#}", json::report(&survey.summary, &findings))),
        false => terminal::print(text::report(&capture.name, &survey.summary, &findings)),
    }
}

impl Finding<'_> {
    /// The lost packets that stay lost.
    fn left(&self) -> u64 {
        self.losses.lost() - self.losses.recoverable()
    }

    fn needed_window_ms(&self) -> u64 {
        self.ledger.needed_window.div_ceil(MS)
    }

    fn decoder(&self) -> Option<String> {
        let decoders = self.stream.decoders(self.ledger.window());
        (!decoders.is_empty()).then(|| decoders.join(" ! "))
    }

    /// The parts of a launch line that receives the stream, with a source for each port.
    fn pipeline(&self) -> Option<Vec<String>> {
        let source = |route: capture::Route| {
            let address = match route.to {
                group if group.is_multicast() => format!(" address={group}"),
                host if host.is_ipv6() => " address=::".into(),
                _ => String::new(),
            };
            format!("udpsrc{address} port={} caps=application/x-rtp", route.port)
        };
        let mut decoders = self.stream.decoders(self.ledger.window());
        let mut branches = Vec::new();
        for (at, flow) in self.stream.flows.iter().enumerate() {
            let Some(stage) = self.stream.pad_of(at) else { continue };
            let name = if stage == 0 { "dec".into() } else { format!("dec{stage}") };
            if !decoders[stage].contains(" name=") {
                decoders[stage] += &format!(" name={name}");
            }
            let branch = source(flow.lane.route());
            if branches.iter().all(|known: &String| !known.starts_with(&branch)) {
                branches.push(format!("{branch} ! {name}.fec_{}", branches.len()));
            }
        }
        let start = format!("gst-launch-1.0 {}", source(self.stream.source.route));
        let chain = format!("! {} ! fakesink", decoders.join(" ! "));
        (!decoders.is_empty()).then(|| [start, chain].into_iter().chain(branches).collect())
    }

    /// What cannot be told of the stream, and why.
    fn doubts(&self) -> Vec<String> {
        let Self { stream, losses, .. } = self;
        let mut doubts = Vec::new();
        if stream.cut {
            doubts.push(
                "Cannot tell what is recoverable: the snap length has cut its packets.".into(),
            );
        } else if stream.flows.is_empty() && stream.looks_encrypted() {
            doubts.push(
                "Cannot tell whether it has repair: the payload looks encrypted, as with SRTP. \
                 Capture it without encryption."
                    .into(),
            );
        } else if !stream.flows.is_empty() && stream.flows.iter().all(|flow| !flow.verified) {
            doubts.push(
                "The format is a guess from the headers: no group of packets came whole, so it could \
                 not be tried."
                    .into(),
            );
        }
        if losses.unknown > 0 {
            doubts.push(format!(
                "Missing numbers that are not counted as lost: {}. The repair shares the media's \
                 numbers, and none of it names these, so they were repair or unprotected media.",
                losses.unknown
            ));
        }
        doubts
    }
}
