//! Pushes a stream through an element and measures what that costs.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use gst::prelude::*;

use crate::support::rig::{MAIN, find_pad};
use crate::support::ulpfec_peer;
use crate::support::{Link, Media, Packet, Rig};

const ROUNDS: usize = 15;
/// Packets differ in their first bytes and repeat after those, so that the driver copies them from
/// the cache, as a payloader or a socket does, and does not stream a whole run through it.
const HEAD: usize = 64;
const LOSS: f64 = 0.05;

#[derive(Clone, Copy)]
pub struct Workload {
    pub packets: usize,
    /// With the RTP header.
    pub size: usize,
    pub spacing: u64,
    pub ssrcs: u32,
}

impl Workload {
    pub const VIDEO: Self = Self { packets: 50_000, size: 1212, spacing: 500_000, ssrcs: 1 };

    /// SSRCs count from 0, which `rtpst2022-1-fecenc` insists on, and take turns by frame.
    pub fn media(self) -> Vec<Packet> {
        let sender = |ssrc| {
            Media::new(1)
                .with(|m| (m.ssrc, m.frame, m.sizes) = (ssrc, 25, (self.size - 12, self.size - 12)))
        };
        let mut senders: Vec<_> = (0..self.ssrcs).map(sender).collect();
        let packet = |at: usize| Packet {
            time: Some(at as u64 * self.spacing),
            ..senders[at / 25 % self.ssrcs as usize].packet()
        };
        let mut packets: Vec<_> = (0..self.packets).map(packet).collect();
        for at in 25..packets.len() {
            let repeated = packets[at - 25].bytes[24..].to_vec();
            packets[at].bytes[24..].copy_from_slice(&repeated);
        }
        packets
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Single,
    /// Header and payload in separate memories.
    Split,
    /// Split, and 25 to a list.
    Lists,
}

enum Step {
    /// A pad, the packet's first bytes and the rest of it, and its time.
    Push(usize, [u8; HEAD], Arc<[u8]>, u64),
    Lose(u16, u64),
}

impl Step {
    fn touch(&self) {
        if let Self::Push(pad, head, _, time) = self {
            std::hint::black_box((*pad, *head, *time));
        }
    }
}

/// An element and what to push into it.
pub struct Job {
    /// Empty for the driver alone.
    description: String,
    pads: &'static [&'static str],
    caps: Vec<(&'static str, gst::Caps)>,
    steps: Arc<Vec<Step>>,
    pub shape: Shape,
    media: usize,
    /// For a decoder, the media packets that reach it.
    received: Option<usize>,
}

fn media_caps() -> gst::Caps {
    "application/x-rtp, media=video, clock-rate=90000, payload=96, ssrc=(uint)0".parse().unwrap()
}

impl Job {
    fn new(
        description: &str,
        pads: &'static [&'static str],
        packets: &[Packet],
        media: usize,
    ) -> Self {
        let (mut tails, mut steps) = (HashSet::<Arc<[u8]>>::new(), Vec::new());
        for packet in packets {
            let pad = pads.iter().position(|pad| *pad == packet.pad).map_or(0, |at| at + 1);
            let (head, tail) = packet.bytes.split_first_chunk().unwrap();
            let tail = tails.get(tail).cloned().unwrap_or_else(|| tail.into());
            tails.insert(tail.clone());
            steps.push(Step::Push(pad, *head, tail, packet.time.unwrap()));
        }
        let (steps, caps) = (steps.into(), vec![(MAIN, media_caps())]);
        Self {
            description: description.into(),
            pads,
            caps,
            steps,
            shape: Shape::Single,
            media,
            received: None,
        }
    }

    pub fn encoder(description: &str, pads: &'static [&'static str], workload: Workload) -> Self {
        Self::new(description, pads, &workload.media(), workload.packets)
    }

    /// The decoder with its own encoder's stream, less 5 %.
    pub fn decoder(
        [encoder, decoder]: [&str; 2],
        pads: &'static [&'static str],
        workload: Workload,
    ) -> Self {
        let (sent, mut caps) = encode(encoder, pads, &workload.media());
        let arrived = Link::lossy(5, LOSS, 1.0).carry(&sent);
        let mut job = Self::new(decoder, pads, &arrived, workload.packets);
        job.received =
            Some(arrived.iter().filter(|packet| packet.pad == MAIN && packet.pt() == 96).count());
        job.caps.append(&mut caps);
        if decoder == ulpfec_peer::DECODER {
            job.report_losses(&arrived);
        }
        job
    }

    /// Tells of each loss once the frame's repair packets have come, as a jitterbuffer would.
    fn report_losses(&mut self, arrived: &[Packet]) {
        let pushes = Arc::into_inner(std::mem::take(&mut self.steps)).unwrap();
        let mut steps = Vec::new();
        for ((step, packet), lost) in
            pushes.into_iter().zip(arrived).zip(ulpfec_peer::losses(arrived))
        {
            steps.push(step);
            steps.extend(lost.into_iter().map(|seq| Step::Lose(seq, packet.time.unwrap())));
        }
        self.steps = steps.into();
    }

    pub fn shaped(self, shape: Shape) -> Self {
        Self { shape, ..self }
    }

    /// The same stream into another element.
    pub fn with(&self, description: &str) -> Self {
        let (caps, steps) = (self.caps.clone(), self.steps.clone());
        Self { description: description.into(), caps, steps, ..*self }
    }

    fn buffer(&self, head: &[u8], tail: &[u8], time: u64) -> gst::Buffer {
        let memory = |head: &[u8], tail: &[u8]| {
            let mut memory = gst::Memory::with_size(head.len() + tail.len());
            let mut map = memory.get_mut().unwrap().map_writable().unwrap();
            map[..head.len()].copy_from_slice(head);
            map[head.len()..].copy_from_slice(tail);
            drop(map);
            memory
        };
        let mut buffer = gst::Buffer::new();
        let writable = buffer.get_mut().unwrap();
        let (header, rest) = head.split_at(if self.shape == Shape::Single { 0 } else { 12 });
        if !header.is_empty() {
            writable.append_memory(memory(header, &[]));
        }
        writable.append_memory(memory(rest, tail));
        writable.set_pts(gst::ClockTime::from_nseconds(time));
        writable.set_dts(gst::ClockTime::from_nseconds(time));
        buffer
    }

    /// Not inlined, so that a profiler can tell it from the setting up.
    #[inline(never)]
    pub fn cpu_time(&self) -> Duration {
        self.drive(&Bench::new(self), |push| push())
    }

    /// Returns the CPU time. `timed` gets each push to make.
    fn drive(&self, bench: &Bench, mut timed: impl FnMut(&mut dyn FnMut())) -> Duration {
        // Otherwise the run with the element fetches the steps, and the driver's finds them cached.
        self.steps.iter().for_each(Step::touch);
        let (mut list, start) = (gst::BufferList::new(), ProcessTime::now());
        for step in self.steps.iter() {
            match step {
                Step::Push(0, head, tail, time) if self.shape == Shape::Lists => {
                    list.make_mut().add(self.buffer(head, tail, *time));
                    if list.len() == 25 {
                        bench.inputs[0]
                            .push_list(std::mem::replace(&mut list, gst::BufferList::new_sized(25)))
                            .unwrap();
                    }
                }
                Step::Push(pad, head, tail, time) => {
                    let mut buffer = Some(self.buffer(head, tail, *time));
                    timed(&mut || assert!(bench.inputs[*pad].push(buffer.take().unwrap()).is_ok()));
                }
                Step::Lose(seq, time) => {
                    let mut event = Some(ulpfec_peer::loss_event(*seq, *time));
                    timed(&mut || _ = bench.inputs[0].push_event(event.take().unwrap()));
                }
            }
        }
        bench.end();
        start.elapsed()
    }

    /// The time that all but a thousandth of the pushes stay under.
    pub fn tail(&self) -> Duration {
        let round = |_| {
            let mut times = Vec::with_capacity(self.steps.len());
            self.drive(&Bench::new(self), |push| {
                let start = Instant::now();
                push();
                times.push(start.elapsed());
            });
            times.sort_unstable();
            times[times.len() * 999 / 1000]
        };
        (0..3).map(round).min().unwrap()
    }

    /// The share of the lost media that a decoder brings back.
    pub fn repaired(&self) -> f64 {
        let (received, out) = (self.received.unwrap(), Arc::new(Mutex::new(HashSet::new())));
        let (bench, seen) = (Bench::new(self), out.clone());
        // By content, since one peer renumbers and another emits some packets twice.
        bench.element.as_ref().unwrap().static_pad("src").unwrap().add_probe(
            gst::PadProbeType::BUFFER,
            move |_, info| {
                let packet = Packet::from_buffer(info.buffer().unwrap(), MAIN);
                seen.lock()
                    .unwrap()
                    .extend((packet.pt() == 96).then(|| packet.bytes[8..24].to_vec()));
                gst::PadProbeReturn::Ok
            },
        );
        self.drive(&bench, |push| push());
        let out = out.lock().unwrap().len();
        out.saturating_sub(received) as f64 / (self.media - received) as f64
    }
}

/// An encoder's stream in the order of its media, and the caps of its repair pads.
fn encode(
    description: &str,
    pads: &'static [&'static str],
    media: &[Packet],
) -> (Vec<Packet>, Vec<(&'static str, gst::Caps)>) {
    let mut rig = Rig::prepare(description, pads);
    rig.caps = media_caps();
    let rig = rig.started();
    let mut sent = rig.run(media);
    sent.extend(rig.wait_for_eos());
    // rtpst2022-1-fecenc gives its repair packets no timestamp, but a socket would.
    (1..sent.len()).for_each(|at| sent[at].time = sent[at].time.or(sent[at - 1].time));
    if description.starts_with("raptorqenc") {
        // Its thread sends the repair packets whenever it gets to, stamped up to a window late.
        let block_end = |packet: &Packet| {
            let id = |at: usize| {
                usize::from(u16::from_be_bytes([packet.bytes[at], packet.bytes[at + 1]]))
            };
            (id(12) + 65_536 - usize::from(media[0].seq())) % 65_536 + id(14) - 1
        };
        sent.iter_mut()
            .filter(|packet| packet.pad != MAIN)
            .for_each(|packet| packet.time = media[block_end(packet)].time);
        sent.sort_by_key(|packet| (packet.time, packet.pad));
    }
    (sent, pads.iter().map(|pad| (*pad, rig.outputs[pad].current_caps().unwrap())).collect())
}

/// A job's element between pads that drop what comes out.
struct Bench {
    element: Option<gst::Element>,
    inputs: Vec<gst::Pad>,
    ended: Vec<(gst::Pad, std::sync::mpsc::Receiver<()>)>,
}

impl Bench {
    fn new(job: &Job) -> Self {
        let element =
            (!job.description.is_empty()).then(|| crate::support::rig::make(&job.description));
        let mut bench = Self { element, inputs: Vec::new(), ended: Vec::new() };
        for name in ["sink", "src"].iter().chain(job.pads) {
            let theirs = bench.element.as_ref().map(|element| find_pad(element, name));
            match theirs.unwrap_or_else(|| bench.sink()) {
                _ if bench.element.is_none() && *name == "src" => {}
                theirs if theirs.direction() == gst::PadDirection::Src => {
                    _ = theirs.link(&bench.sink()).unwrap()
                }
                theirs => {
                    let ours = gst::Pad::builder(gst::PadDirection::Src).build();
                    ours.set_active(true).unwrap();
                    ours.link(&theirs).unwrap();
                    bench.inputs.push(ours);
                }
            }
        }
        bench
            .element
            .iter()
            .for_each(|element| _ = element.set_state(gst::State::Playing).unwrap());
        for (pad, name) in bench.inputs.iter().zip([MAIN].iter().chain(job.pads)) {
            let caps = job
                .caps
                .iter()
                .find(|caps| caps.0 == *name)
                .map_or_else(media_caps, |caps| caps.1.clone());
            pad.push_event(
                gst::event::StreamStart::builder("bench").group_id(gst::GroupId::next()).build(),
            );
            pad.push_event(gst::event::Caps::new(&caps));
            pad.push_event(gst::event::Segment::new(
                &gst::FormattedSegment::<gst::ClockTime>::new(),
            ));
        }
        bench
    }

    fn sink(&mut self) -> gst::Pad {
        let (end, ended) = std::sync::mpsc::channel();
        let pad = gst::Pad::builder(gst::PadDirection::Sink)
            .chain_function(|_, _, _| Ok(gst::FlowSuccess::Ok))
            .chain_list_function(|_, _, _| Ok(gst::FlowSuccess::Ok))
            .event_function(move |_, _, event| {
                event.type_() != gst::EventType::Eos || end.send(()).is_ok()
            })
            .build();
        pad.set_active(true).unwrap();
        self.ended.push((pad.clone(), ended));
        pad
    }

    /// Waits for an element that has a thread of its own to finish its work.
    fn end(&self) {
        self.inputs.iter().rev().for_each(|pad| _ = pad.push_event(gst::event::Eos::new()));
        if self.element.as_ref().is_some_and(|element| element.name().starts_with("raptorqenc")) {
            self.ended.iter().for_each(|(_, ended)| ended.recv().unwrap());
        }
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.element.iter().for_each(|element| _ = element.set_state(gst::State::Null));
    }
}

/// Nanoseconds of CPU for each media packet, less the driver's own: the best of interleaved rounds.
pub fn measure<const N: usize>(jobs: [&Job; N]) -> [f64; N] {
    let mut best = [[Duration::MAX; 2]; N];
    for _ in 0..ROUNDS {
        for (job, [element, driver]) in jobs.iter().zip(&mut best) {
            *element = job.cpu_time().min(*element);
            *driver = job.with("").cpu_time().min(*driver);
        }
    }
    std::array::from_fn(|at| {
        best[at][0].saturating_sub(best[at][1]).as_nanos() as f64 / jobs[at].media as f64
    })
}
