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
}

/// Both in percent of the media packets.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub overhead: f64,
    pub left: f64,
}

impl Outcome {
    /// From the packets that went into the encoder, onto the link, and out of the decoder.
    pub fn of(media: u64, sent: u64, out: u64) -> Self {
        let percent = |packets: u64| 100.0 * packets as f64 / media as f64;
        Self {
            overhead: percent(sent.saturating_sub(media)),
            left: percent(media.saturating_sub(out)),
        }
    }
}

impl Trial {
    /// Packets of so many bytes, each with its time, which is also the start of its payload.
    pub(super) fn media(&self, bytes: usize) -> impl Iterator<Item = (Vec<u8>, Nanos)> {
        let frames = self.frames.iter().cycle().zip(0u32..).scan(0, |time, (frame, number)| {
            let now = std::mem::replace(time, *time + frame.nanos);
            Some((1..=frame.packets).map(move |at| (number, at == frame.packets, now)))
        });
        frames.flatten().zip(0u64..).map(move |((frame, marker, time), number)| {
            let (seq, timestamp) = (number as u16, frame.wrapping_mul(3000));
            let mut packet = [&[0; FIXED_LENGTH][..], &Nanos::to_be_bytes(time)].concat();
            packet.resize(bytes.max(packet.len()), 0);
            FixedHeader { flags: 0x80, marker, pt: 96, seq, timestamp, ssrc: 1 }.write(&mut packet);
            (packet, time)
        })
    }

    pub(super) fn sent_at(packet: &[u8]) -> Nanos {
        let time = packet.get(FIXED_LENGTH..).and_then(<[u8]>::first_chunk);
        time.map_or(0, |time| Nanos::from_be_bytes(*time))
    }

    /// After so many media packets, and so many on the link.
    pub(super) fn is_over(&self, media: u64, sent: u64) -> bool {
        match self.loss {
            Loss::Recorded { packets, .. } => sent >= self.packets.next_multiple_of(packets),
            Loss::Modelled { .. } => media >= self.packets,
        }
    }

    /// With no way back. What is lost then does not depend on the packets' size, so they are small.
    pub fn run(&self, setting: &Setting) -> Result<Outcome> {
        let (encoder, decoder) =
            (Harness::new(&[&setting.encoder])?, Harness::new(&[&setting.decoder])?);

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
        for (packet, time) in self.media(0) {
            encoder.push(Input::MEDIA, harness::buffer(packet, time, media))?;
            media += 1;
            carry(&mut sent)?;
            if self.is_over(media, sent) {
                break;
            }
        }
        encoder.finish();
        carry(&mut sent)?;
        decoder.finish();
        out += decoder.take().len() as u64;
        Ok(Outcome::of(media, sent, out))
    }
}
