//! Plays a capture into the decoders of its streams.

use foldhash::HashSet;

use crate::capture::Capture;
use crate::harness::{self, Harness, Input};
use crate::ledger::Ledger;
use crate::survey::{DEFAULT_WINDOW, Role, Survey};
use crate::wire::{self, Index};
use crate::{MS, Nanos, Result};

/// How often decoders whose stream has paused are told the time.
const TICK: Nanos = 100 * MS;

/// One decoding of a stream.
pub struct Job {
    pub stream: usize,
    pub window: Nanos,
    /// Close the holes that repair packets leave in the numbers.
    pub renumber: bool,
}

pub enum Event<'a> {
    /// A media packet has left the decoder of this job, in order.
    Packet(usize, &'a gst::Buffer),
    /// The capture has reached this time.
    Time(Nanos),
}

struct Running {
    decoder: Harness,
    inputs: Vec<Input>,
    /// When it last had media, while it may still hold some.
    busy_at: Option<Nanos>,
}

pub fn run(
    capture: &Capture,
    survey: &Survey,
    jobs: &[Job],
    mut visit: impl FnMut(Event) -> Result<()>,
) -> Result<()> {
    let (mut running, mut of_stream) = (Vec::new(), vec![Vec::new(); survey.streams.len()]);
    for job in jobs {
        let (decoder, inputs) =
            survey.streams[job.stream].start_decoder(job.window, job.renumber)?;
        of_stream[job.stream].push(running.len());
        running.push(Running { decoder, inputs, busy_at: None });
    }
    let collect = |at: usize, decoder: &Harness, visit: &mut dyn FnMut(Event) -> Result<()>| {
        let ssrc = survey.streams[jobs[at].stream].source.ssrc;
        for buffer in decoder.take() {
            if wire::header(&harness::bytes(&buffer)?).is_some_and(|header| header.ssrc == ssrc) {
                visit(Event::Packet(at, &buffer))?;
            }
        }
        Result::<()>::Ok(())
    };

    let mut next_tick = 0;
    capture.read("Decoding", |datagram| {
        let (roles, time) = (survey.roles(&datagram), datagram.time);
        if time >= next_tick {
            next_tick = time + TICK;
            for (at, Running { decoder, busy_at, .. }) in running.iter_mut().enumerate() {
                if busy_at.take_if(|since| *since + 2 * jobs[at].window < time).is_some() {
                    decoder.pass_time(time);
                    collect(at, decoder, &mut visit)?;
                }
            }
        }
        let buffer = harness::buffer(datagram.bytes, time, datagram.number);
        for &role in roles {
            let (Role::Own { stream } | Role::Repair { stream, .. } | Role::Companion { stream }) =
                role;
            for &at in &of_stream[stream] {
                let Running { decoder, inputs, busy_at } = &mut running[at];
                let input = match role {
                    Role::Repair { flow, .. } => inputs[flow],
                    _ => Input::MEDIA,
                };
                // A live decoder has the clock. Here only the media's pad moves the time on.
                if input != Input::MEDIA && busy_at.is_some_and(|since| since + TICK < time) {
                    decoder.pass_time(time);
                }
                if input == Input::MEDIA {
                    *busy_at = Some(time);
                }
                decoder.push(input, buffer.clone())?;
                collect(at, decoder, &mut visit)?;
            }
        }
        visit(Event::Time(time))
    })?;
    for (at, Running { decoder, .. }) in running.iter().enumerate() {
        decoder.finish();
        collect(at, decoder, &mut visit)?;
    }
    Ok(())
}

/// The lost packets of a stream that its decoder gives back.
#[derive(Default)]
pub struct Mended {
    /// With the window that the stream needs, and with the default one.
    pub all: HashSet<Index>,
    pub in_time: HashSet<Index>,
}

impl Mended {
    /// One for each stream. A packet that comes back at the very start or end is added to its ledger.
    pub fn of_all(capture: &Capture, survey: &Survey, ledgers: &mut [Ledger]) -> Result<Vec<Self>> {
        let mut jobs = Vec::new();
        for (at, stream) in survey.streams.iter().enumerate() {
            if !stream.flows.is_empty() && !stream.cut {
                let mut windows = vec![DEFAULT_WINDOW, ledgers[at].window()];
                windows.dedup();
                jobs.extend(windows.into_iter().map(|window| Job {
                    stream: at,
                    window,
                    renumber: false,
                }));
            }
        }
        let mut mended: Vec<_> = ledgers.iter().map(|_| Self::default()).collect();
        if jobs.is_empty() {
            return Ok(mended);
        }
        // For each job, the latest datagram that has come out.
        let mut behind = vec![0; jobs.len()];
        run(capture, survey, &jobs, |event| {
            let Event::Packet(job, buffer) = event else { return Ok(()) };
            if let Some(number) = harness::number(buffer) {
                behind[job] = number;
                return Ok(());
            }
            let (Job { stream, window, .. }, time) = (&jobs[job], harness::time(buffer));
            let seq = wire::header(&harness::bytes(buffer)?).map_or(0, |header| header.seq);
            if let Some(index) = ledgers[*stream].numbering.place_rebuilt(behind[job], seq, time) {
                mended[*stream].all.insert(index);
                mended[*stream].in_time.extend((*window == DEFAULT_WINDOW).then_some(index));
            }
            Ok(())
        })?;
        Ok(mended)
    }
}
