//! The settings worth trying, and trying one.

use crate::pattern::{Frame, Pattern};
use crate::support::{Media, Packet, Rig};

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Sliding,
    RaptorBlocks,
    RaptorFrames,
    FlexFrames,
    Browser,
    Columns,
    Grid,
}

pub struct Setting {
    pub family: Family,
    pub encoder: String,
    pub decoder: String,
}

/// Both in percent of the media packets.
pub struct Outcome {
    pub setting: Setting,
    pub overhead: f64,
    pub left: f64,
}

pub struct Stream {
    media: Vec<Packet>,
    delay: u32,
    /// The most packets in a block that does not close early.
    block: usize,
}

impl Family {
    pub const ALL: [Self; 7] = [
        Self::Sliding,
        Self::RaptorBlocks,
        Self::RaptorFrames,
        Self::FlexFrames,
        Self::Browser,
        Self::Columns,
        Self::Grid,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sliding => "rtpfec",
            Self::RaptorBlocks => "raptorfec, blocks that fill the window",
            Self::RaptorFrames => "raptorfec, percentage",
            Self::FlexFrames => "flexfec, percentage",
            Self::Browser => "flexfec draft-03, percentage",
            Self::Columns => "flexfec, columns",
            Self::Grid => "flexfec, rows and columns",
        }
    }

    /// Its strongest settings within `budget` percent.
    pub fn settings(self, budget: f64, stream: &Stream) -> Vec<Setting> {
        let (share, percentage) = (budget / 100.0, format!("percentage={}", budget as u32));
        let fitting = |lines: f64, block: usize| {
            Some((lines - 1e-9).ceil() as usize)
                .filter(|&lines| (1..=block.min(255)).contains(&lines))
        };
        let shapes: Vec<String> = match self {
            Self::RaptorBlocks => {
                let repair = (stream.block.min(1000) as f64 * share) as usize;
                let media = ((repair as f64 / share - 1e-9).ceil() as usize).min(1000);
                (repair > 0)
                    .then(|| format!("protected-packets={media} repair-packets={repair}"))
                    .into_iter()
                    .collect()
            }
            Self::Sliding | Self::RaptorFrames | Self::FlexFrames => vec![percentage],
            Self::Browser => vec![format!("format=draft-03 {percentage}")],
            Self::Columns => Vec::from_iter(
                fitting(1.0 / share, stream.block)
                    .map(|d| format!("l={} d={d}", (stream.block / d).min(255))),
            ),
            Self::Grid => {
                let with = |l: usize| {
                    Some((l, fitting(1.0 / (share - 1.0 / l as f64).max(1e-9), stream.block / l)?))
                };
                let grids: Vec<_> = (2..=255).filter_map(with).collect();
                let (smallest, widest) = (grids.iter().min_by_key(|(l, d)| l * d), grids.last());
                smallest
                    .into_iter()
                    .chain(widest)
                    .map(|(l, d)| format!("top=2d l={l} d={d}"))
                    .collect()
            }
        };
        let pair = match self {
            Self::Sliding => "rtpfec",
            Self::RaptorBlocks | Self::RaptorFrames => "raptorfec",
            _ => "flexfec",
        };
        let window = format!("repair-window={}", stream.delay);
        let setting = |shape| Setting {
            family: self,
            encoder: format!("{pair}enc {shape} {window}"),
            decoder: format!("{pair}dec {window}"),
        };
        shapes.into_iter().map(setting).collect()
    }
}

impl Stream {
    /// Goes through `frames` in a loop. What is lost does not depend on the packets' size, so they
    /// are small.
    pub fn new(frames: &[Frame], delay: u32, packets: usize) -> Self {
        let (mut sender, mut media) =
            (Media::new(1).with(|m| (m.spacing, m.sizes) = (0, (8, 8))), Vec::new());
        for frame in frames.iter().cycle() {
            sender.frame = frame.packets;
            media.extend(sender.take(frame.packets.min(packets - media.len())));
            sender.pause(frame.nanos);
            if media.len() == packets {
                break;
            }
        }
        let rate = Frame::rate(frames);
        Self { media, delay, block: (rate * f64::from(delay) * 0.9 / 1000.0) as usize + 1 }
    }

    pub fn try_out(&self, setting: Setting, pattern: &Pattern) -> Outcome {
        let mut sent = Rig::new(&setting.encoder).run(&self.media);
        let (percent, repair) = (100.0 / self.media.len() as f64, sent.len() - self.media.len());
        let mut lost = pattern.lost.iter().cycle();
        sent.retain(|_| lost.next() == Some(&false));
        let left = self.media.len() - Rig::new(&setting.decoder).run(&sent).len();
        Outcome { setting, overhead: percent * repair as f64, left: percent * left as f64 }
    }
}
