//! One run: out through a UDP socket, in through another, and decoded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gst::prelude::*;
use gst_app::{AppSink, AppSrc};

use crate::common::{Pipeline, Result, counter, filter, progress};
use crate::link::Loss;
use crate::video::{FPS, Frame};

pub const CAPS: &str = "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000";

/// Longer than the decoder's window.
const LINGER_MS: u64 = 400;

pub struct Trip {
    pair: Option<&'static str>,
    pub overhead: f64,
    pub lost: u64,
    pub recovered: u64,
    /// By frame number.
    pub frames: BTreeMap<usize, gst::Sample>,
}

impl Trip {
    pub fn make(video: &[Frame], pair: Option<&'static str>, mut loss: Loss) -> Result<Self> {
        let element = |side| pair.map_or("identity".into(), |pair| format!("{pair}{side}"));
        let receiver = Pipeline::new(&format!(
            "udpsrc name=socket address=127.0.0.1 port=0 buffer-size=4000000 caps={CAPS} ! {} name=fec \
             ! rtph264depay name=depay ! video/x-h264,stream-format=byte-stream,alignment=au ! queue \
             ! avdec_h264 max-threads=1 ! appsink name=frames sync=false async=false wait-on-eos=false",
            element("dec")
        ))?;
        number_frames(&receiver.pad("depay", "sink"));
        receiver.play()?;

        let sender = Pipeline::new(&format!(
            "appsrc name=video format=time max-bytes=0 ! rtph264pay config-interval=-1 timestamp-offset=0 \
             ! {} name=fec ! identity name=link ! udpsink host=127.0.0.1 port={}",
            element("enc"),
            receiver.element("socket").property::<i32>("port")
        ))?;
        let lost = Arc::new(AtomicU64::new(0));
        let count = lost.clone();
        filter(&sender.pad("link", "src"), move |packet| {
            let (dropped, mut start) = (loss.drops(), [0; 2]);
            let is_media = packet.copy_to_slice(0, &mut start).is_ok() && start[1] & 127 == 96;
            count.fetch_add((dropped && is_media).into(), Relaxed);
            !dropped
        });
        send(&sender, video, pair.unwrap_or("no FEC"))?;

        receiver.wait(LINGER_MS)?;
        receiver.0.send_event(gst::event::Eos::new());
        let sink: AppSink = receiver.get("frames");
        let samples = std::iter::from_fn(|| sink.try_pull_sample(gst::ClockTime::from_seconds(5)));
        let number = |sample: gst::Sample| {
            Some((((sample.buffer()?.pts()?.mseconds() * FPS + 500) / 1000) as usize, sample))
        };
        let stat =
            |pipeline: &Pipeline, name| pair.map_or(0, |_| counter(&pipeline.element("fec"), name));
        Ok(Self {
            pair,
            frames: samples.filter_map(number).collect(),
            overhead: 100.0 * stat(&sender, "repair-bytes") as f64
                / stat(&sender, "media-bytes").max(1) as f64,
            lost: lost.load(Relaxed),
            recovered: stat(&receiver, "recovered"),
        })
    }

    pub fn name(&self) -> &'static str {
        self.pair.unwrap_or("no FEC")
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
