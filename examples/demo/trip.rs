//! One run: out through a UDP socket, over a relay, in through another socket, and decoded.

use std::collections::BTreeMap;

use gst::prelude::*;
use gst_app::{AppSink, AppSrc};

use crate::common::{Pipeline, Result, counter, progress};
use crate::support::media::MS;
use crate::support::way::Transit;
use crate::support::{Loss, Relay, Way};
use crate::video::{FPS, Frame};

const CAPS: &str = "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000";
const MEDIA_PT: u8 = 96;

/// Longer than the decoder's window.
const LINGER_MS: u64 = 400;

/// The share of the time in which a bursty link loses everything, and a burst's mean length.
pub const BURSTS: (f64, u64) = (0.05, 20 * MS);

#[derive(Clone)]
pub enum Channel {
    /// It loses by count, and has no delay.
    Lossy(Loss),
    /// It loses by time, both ways. The round trip is in milliseconds.
    Bursty { seed: u64, round_trip: u64 },
}

impl Channel {
    fn ways(self) -> [Way; 2] {
        match self {
            Self::Lossy(loss) => [Way::new(0, 0).with(|way| way.loss = loss), Way::new(0, 0)],
            Self::Bursty { seed, round_trip } => [seed, !seed].map(|seed| {
                Way::new(seed, round_trip * MS / 2).with(|way| way.bursts = Some(BURSTS))
            }),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Protection {
    None,
    /// The encoder and the decoder whose names start so.
    Pair(&'static str),
    Link,
}

impl Protection {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "no FEC",
            Self::Pair(pair) => pair,
            Self::Link => "rtpfecsink",
        }
    }

    /// The end of the sender's pipeline, and the start of the receiver's.
    fn ends(self) -> [String; 2] {
        let around = |encoder: &str, decoder: &str| {
            let source = format!(
                "udpsrc name=socket address=127.0.0.1 port=0 buffer-size=4000000 caps={CAPS}"
            );
            [format!("{encoder} ! udpsink"), format!("{source} ! {decoder} name=fec")]
        };
        match self {
            Self::None => around("identity", "identity"),
            Self::Pair(pair) => around(&format!("{pair}enc"), &format!("{pair}dec")),
            Self::Link => {
                ["rtpfecsink", "rtpfecsrc name=fec address=127.0.0.1 port=0"].map(Into::into)
            }
        }
    }
}

pub struct Trip {
    pub protection: Protection,
    pub overhead: f64,
    pub lost: usize,
    pub recovered: u64,
    /// By frame number.
    pub frames: BTreeMap<usize, gst::Sample>,
}

impl Trip {
    pub fn make(video: &[Frame], protection: Protection, channel: Channel) -> Result<Self> {
        let [sending, receiving] = protection.ends();
        let receiver = Pipeline::new(&format!(
            "{receiving} ! identity ! rtph264depay name=depay \
             ! video/x-h264,stream-format=byte-stream,alignment=au ! queue \
             ! avdec_h264 max-threads=1 ! appsink name=frames sync=false async=false wait-on-eos=false"
        ))?;
        number_frames(&receiver.pad("depay", "sink"));
        receiver.play()?;

        let socket =
            receiver.element(if protection == Protection::Link { "fec" } else { "socket" });
        let relay = Relay::new(socket.property::<i32>("port") as u16, || channel.ways());
        let sender = Pipeline::new(&format!(
            "appsrc name=video format=time max-bytes=0 ! rtph264pay config-interval=-1 timestamp-offset=0 \
             ! {sending} host=127.0.0.1 port={}",
            relay.port
        ))?;
        send(&sender, video, protection.name())?;

        receiver.wait(LINGER_MS)?;
        receiver.0.send_event(gst::event::Eos::new());
        let sink: AppSink = receiver.get("frames");
        let samples = std::iter::from_fn(|| sink.try_pull_sample(gst::ClockTime::from_seconds(5)));
        let number = |sample: gst::Sample| {
            Some((((sample.buffer()?.pts()?.mseconds() * FPS + 500) / 1000) as usize, sample))
        };
        let sent = relay.act(|middle| middle.forth.log.clone());
        let (media, rest): (Vec<_>, _) = sent.iter().partition(|one| one.packet.pt() == MEDIA_PT);
        let bytes = |all: &[&Transit]| all.iter().map(|one| one.packet.bytes.len()).sum::<usize>();
        Ok(Self {
            protection,
            frames: samples.filter_map(number).collect(),
            overhead: 100.0 * bytes(&rest) as f64 / bytes(&media).max(1) as f64,
            lost: media.iter().filter(|one| one.arrival.is_none()).count(),
            recovered: match protection {
                Protection::None => 0,
                _ => counter(&receiver.element("fec"), "recovered"),
            },
        })
    }

    pub fn intact(&self, video: &[Frame]) -> usize {
        self.frames
            .iter()
            .filter(|(number, sample)| {
                video.get(**number).is_some_and(|sent| pixels(&sent.decoded) == pixels(sample))
            })
            .count()
    }
}

pub fn pixels(sample: &gst::Sample) -> Vec<u8> {
    sample
        .buffer()
        .and_then(|buffer| Some(buffer.map_readable().ok()?.to_vec()))
        .unwrap_or_default()
}

fn send(sender: &Pipeline, video: &[Frame], title: &str) -> Result<()> {
    let source: AppSrc = sender.get("video");
    source.set_caps(video[0].encoded.caps_owned().as_ref());
    sender.play()?;
    for (number, frame) in (0..).zip(video) {
        let mut buffer = frame.encoded.buffer_owned().ok_or("an empty frame")?;
        let time = gst::ClockTime::SECOND * number / FPS;
        buffer.make_mut().set_pts(time);
        buffer.make_mut().set_dts(time);
        source.push_buffer(buffer)?;
    }
    source.end_of_stream()?;
    let bar = progress(&format!("Sending with {title}"), video.len());
    while !sender.wait(100)? {
        bar.set_position(
            sender.0.current_running_time().map_or(0, |time| time.mseconds() * FPS / 1000),
        );
    }
    bar.finish();
    Ok(())
}

/// Stamps packets by their RTP time, so that a decoded frame says which it is.
fn number_frames(pad: &gst::Pad) {
    pad.add_probe(gst::PadProbeType::BUFFER, |_, info| {
        let mut ticks = [0; 4];
        if let Some(buffer) =
            info.buffer_mut().filter(|buffer| buffer.copy_to_slice(4, &mut ticks).is_ok())
        {
            let time = gst::ClockTime::SECOND * u64::from(u32::from_be_bytes(ticks)) / 90_000;
            buffer.make_mut().set_pts(time);
            buffer.make_mut().set_dts(time);
        }
        gst::PadProbeReturn::Ok
    });
}
