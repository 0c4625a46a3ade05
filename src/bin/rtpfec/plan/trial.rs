//! Sends a made-up stream through a real encoder, a lossy link and a real decoder.

use super::loss::Loss;
use super::settings::Setting;
use crate::harness::{self, Harness, Input};
use crate::wire::{FIXED_LENGTH, FixedHeader};
use crate::{Nanos, Result};

/// Packets that leave together, and the time until the next do.
#[derive(Clone, Copy)]
pub struct Frame {
    pub packets: u64,
    pub nanos: Nanos,
}

impl Frame {
    /// Frames of one size, at `rate` packets a second.
    pub fn even(rate: f64, fps: f64) -> Vec<Self> {
        let packets = (rate / fps).round().max(1.0);
        vec![Self { packets: packets as u64, nanos: (1e9 * packets / rate) as Nanos }]
    }

    /// Packets a second.
    pub fn rate(frames: &[Self]) -> f64 {
        let sum = |part: fn(&Self) -> u64| frames.iter().map(part).sum::<u64>() as f64;
        1e9 * sum(|frame| frame.packets) / sum(|frame| frame.nanos).max(1.0)
    }
}

pub struct Trial {
    /// In a loop.
    pub frames: Vec<Frame>,
    pub loss: Loss,
    /// The media packets to send. Recorded loss is always played to its end, as often as it takes to
    /// carry about so many, so that every setting meets all of it.
    pub packets: u64,
    pub rtt: Nanos,
}

/// Both in percent of the media packets.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub overhead: f64,
    pub left: f64,
}

impl Trial {
    /// Each packet with its time. What is lost does not depend on their size, so they are small.
    fn media(&self) -> impl Iterator<Item = (Vec<u8>, Nanos)> {
        let frames = self.frames.iter().cycle().zip(0u32..).scan(0, |time, (frame, number)| {
            let now = std::mem::replace(time, *time + frame.nanos);
            Some((1..=frame.packets).map(move |at| (number, at == frame.packets, now)))
        });
        frames.flatten().zip(0u64..).map(|((frame, marker, time), number)| {
            let (seq, timestamp) = (number as u16, frame.wrapping_mul(3000));
            let mut packet = [&[0; FIXED_LENGTH][..], &number.to_be_bytes()].concat();
            FixedHeader { flags: 0x80, marker, pt: 96, seq, timestamp, ssrc: 1 }.write(&mut packet);
            (packet, time)
        })
    }

    pub fn run(&self, setting: &Setting) -> Result<Outcome> {
        let (encoder, decoder) =
            (Harness::new(&[&setting.encoder])?, Harness::new(&[&setting.decoder])?);
        let on_link = self.loss.period().map(|period| self.packets.next_multiple_of(period));
        let mut drops = self.loss.dropper(1);
        let (mut media, mut sent, mut out) = (0, 0, 0);
        let mut carry = |sent: &mut u64| -> Result<()> {
            for buffer in encoder.take() {
                *sent += 1;
                if !drops(harness::time(&buffer)) {
                    decoder.push(Input::MEDIA, buffer)?;
                }
            }
            out += decoder.take().len() as u64;
            Ok(())
        };
        for (packet, time) in self.media() {
            encoder.push(Input::MEDIA, harness::buffer(packet, time, media))?;
            media += 1;
            carry(&mut sent)?;
            if on_link.map_or(media >= self.packets, |on_link| sent >= on_link) {
                break;
            }
        }
        encoder.finish();
        carry(&mut sent)?;
        decoder.finish();
        out += decoder.take().len() as u64;
        let percent = |packets: u64| 100.0 * packets as f64 / media as f64;
        Ok(Outcome { overhead: percent(sent - media), left: percent(media.saturating_sub(out)) })
    }
}
