//! `rtpfec repair`: writes a capture's media streams, mended and in order.

mod writer;

use std::path::PathBuf;

use crate::capture::{self, Capture, OutputFile};
use crate::ledger::Ledger;
use crate::replay::{self, Event, Job};
use crate::survey::Survey;
use crate::terminal::{self, count};
use crate::{Result, harness};
use writer::Writer;

/// Writes a capture's media streams as a pcap file, mended and in order.
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  rtpfec repair received.pcapng -o mended.pcap")]
pub struct Options {
    /// A pcap or pcapng file, which may be gzipped; - is standard input
    capture: PathBuf,
    /// The file to write; - is standard output
    #[arg(short, long, value_name = "OUT.pcap")]
    output: PathBuf,
}

pub fn run(options: &Options) -> Result<()> {
    capture::protect(&options.capture, &options.output)?;
    let capture = Capture::open(&options.capture)?;
    let survey = Survey::of(&capture)?;
    if survey.streams.iter().all(|stream| stream.cut) {
        let notes = survey.summary.notes.join("\n");
        return Err(format!("{} has no whole stream in it\n{notes}", capture.name).into());
    }
    survey.summary.notes.iter().for_each(terminal::remark);
    let ledgers = Ledger::of_all(&capture, &survey)?;
    let whole = (0..ledgers.len()).filter(|&stream| !survey.streams[stream].cut);
    let jobs: Vec<_> = whole
        .map(|stream| Job { stream, window: ledgers[stream].window(), renumber: true })
        .collect();

    // For each job, the packets that were written, and those of them that were rebuilt.
    let mut counts = vec![(0, 0); jobs.len()];
    let mut write = || -> Result<()> {
        let longest = jobs.iter().map(|job| job.window).max().unwrap_or_default();
        let mut writer = Writer::new(OutputFile::create(&options.output)?, &survey, 3 * longest)?;
        replay::run(&capture, &survey, &jobs, |event| match event {
            Event::Time(time) => writer.reach(time),
            Event::Packet(job, buffer) => {
                counts[job].0 += 1;
                counts[job].1 += u64::from(harness::number(buffer).is_none());
                writer.add(jobs[job].stream, buffer);
                Ok(())
            }
        })?;
        Ok(writer.finish()?.commit()?)
    };
    match write() {
        Err(error) if terminal::is_closed_pipe(&*error) => return Ok(()),
        Err(error) => {
            return Err(format!("cannot write {}: {error}", options.output.display()).into());
        }
        Ok(()) => {}
    }

    for (job, (written, rebuilt)) in jobs.iter().zip(counts) {
        let stream = &survey.streams[job.stream];
        let (ssrc, route) = (stream.source.ssrc, stream.source.route);
        let mut text =
            format!("SSRC {ssrc:08x} to port {}: {}", route.port, count(written, "packet"));
        text += &match stream.flows.is_empty() {
            true => "; no repair flow was found".into(),
            false => format!(", {rebuilt} of them rebuilt"),
        };
        if route.to.is_ipv6() {
            text += "; written as IPv4, which pcapparse needs";
        }
        terminal::remark(text);
    }
    Ok(())
}
