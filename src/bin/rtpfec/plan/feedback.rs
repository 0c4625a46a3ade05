//! The trial of the closed loop: the decoder tells the encoder what it lacks, over a way back that
//! loses as the way there does. These are the two elements inside `rtpfecsink` and `rtpfecsrc`.

use std::collections::VecDeque;

use gst::prelude::*;

use super::clock::VirtualClock;
use super::settings::Setting;
use super::trial::{Outcome, Trial};
use crate::harness::{self, Harness, Input, Output};
use crate::{MS, Nanos, Result};

/// What timers may add to the delay.
const SLACK: Nanos = 5 * MS;

pub struct Loop {
    pub rtt: Nanos,
    /// A packet that is mended later than this counts as lost.
    pub delay: Nanos,
    /// Of a media packet. How much the decoder may report goes by the media's bitrate.
    pub bytes: usize,
}

/// One direction of the link.
struct Way<'a> {
    drops: Box<dyn FnMut(Nanos) -> bool + 'a>,
    /// Each with its time of arrival.
    packets: VecDeque<(Nanos, Vec<u8>)>,
    sent: u64,
}

impl Way<'_> {
    fn send(&mut self, buffers: Vec<gst::Buffer>, now: Nanos, delay: Nanos) -> Result<()> {
        for buffer in buffers {
            self.sent += 1;
            if !(self.drops)(now) {
                self.packets.push_back((now + delay, harness::bytes(&buffer)?.to_vec()));
            }
        }
        Ok(())
    }

    fn next(&self) -> Option<Nanos> {
        self.packets.front().map(|packet| packet.0)
    }

    fn deliver(&mut self, now: Nanos, to: &Harness, input: Input) -> Result<()> {
        while let Some((_, packet)) = self.packets.pop_front_if(|packet| packet.0 <= now) {
            to.push(input, harness::buffer(packet, now, 0))?;
        }
        Ok(())
    }
}

impl Loop {
    pub fn run(&self, trial: &Trial, setting: &Setting) -> Result<Outcome> {
        harness::init()?;
        let clock = VirtualClock::at_zero();
        let mut encoder = Harness::live(&setting.encoder, clock.upcast_ref())?;
        let decoder = Harness::live(&setting.decoder, clock.upcast_ref())?;
        let requests = encoder.add_input(0, "rtcp_sink", "application/x-rtcp")?;
        let reports = Output::of(&decoder.pad(0, "rtcp_src")?)?;
        let way = |seed| Way { drops: trial.loss.dropper(seed), packets: VecDeque::new(), sent: 0 };
        let (mut forth, mut back) = (way(1), way(2));

        let mut source = trial.media(self.bytes).peekable();
        let (mut media, mut in_time, mut now, mut end) = (0, 0, 0, None);
        loop {
            let due = source.peek().map(|packet| packet.1).filter(|_| end.is_none());
            let next = [due, forth.next(), back.next(), clock.next()].into_iter().flatten().min();
            let Some(next) = next.filter(|&next| end.is_none_or(|end| next <= end)) else { break };
            now = next.max(now);
            clock.set(now);
            let mut step = || -> Result<()> {
                forth.deliver(now, &decoder, Input::MEDIA)?;
                back.deliver(now, &encoder, requests)?;
                match source.next_if(|_| due.is_some_and(|due| due <= now)) {
                    Some((packet, time)) => {
                        media += 1;
                        encoder.push(Input::MEDIA, harness::buffer(packet, time, 0))?;
                    }
                    None => clock.ring(),
                }
                Ok(())
            };
            let mut result = Ok(());
            gstrtpfec::with_jobs_inline(|| result = step());
            result?;

            forth.send(encoder.take(), now, self.rtt / 2)?;
            back.send(reports.take(), now, self.rtt / 2)?;
            let deadline = self.rtt / 2 + self.delay + SLACK;
            for buffer in decoder.take() {
                in_time += u64::from(now <= Trial::sent_at(&harness::bytes(&buffer)?) + deadline);
            }
            if end.is_none() && trial.is_over(media, forth.sent) {
                end = Some(now + deadline);
            }
        }
        Ok(Outcome::of(media, forth.sent, in_time))
    }
}
