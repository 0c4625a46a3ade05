//! The video, encoded once so that every run sends the same.

use std::path::Path;

use gst::prelude::*;
use gst_app::AppSink;

use crate::common::{Pipeline, Result, progress};

pub const FPS: u64 = 30;
pub const WIDTH: usize = 480;
pub const HEIGHT: usize = 270;

pub const TEST_PICTURE: &str = "videotestsrc pattern=smpte horizontal-speed=3";
pub const ENCODER: &str = "videoconvert ! videoscale ! videorate \
    ! video/x-raw,format=I420,width=480,height=270,pixel-aspect-ratio=1/1,framerate=30/1 \
    ! x264enc tune=zerolatency speed-preset=veryfast threads=1 bitrate=2000 key-int-max=30";

pub struct Frame {
    pub encoded: gst::Sample,
    /// As it decodes with nothing lost.
    pub decoded: gst::Sample,
}

pub fn encode(file: Option<&Path>, seconds: f64) -> Result<Vec<Frame>> {
    let Some(file) = file else { return frames(TEST_PICTURE, None, seconds) };
    let video = std::fs::File::open(file)
        .map_err(Into::into)
        .and_then(|_| frames("filesrc name=file ! decodebin", Some(file), seconds));
    video.map_err(|error| format!("cannot read video from {}: {error}", file.display()).into())
}

fn frames(source: &str, file: Option<&Path>, seconds: f64) -> Result<Vec<Frame>> {
    let pipeline = Pipeline::new(&format!(
        "{source} ! {ENCODER} ! video/x-h264,stream-format=byte-stream ! tee name=both \
         both. ! queue ! appsink name=encoded sync=false max-buffers=30 \
         both. ! queue ! avdec_h264 max-threads=1 ! appsink name=decoded sync=false max-buffers=30"
    ))?;
    if let Some(file) = file {
        pipeline
            .element("file")
            .set_property("location", file.to_str().ok_or("its name is not UTF-8")?);
    }
    pipeline.play()?;
    let pull = |name| -> Result<_> {
        let sink: AppSink = pipeline.get(name);
        loop {
            let sample = sink.try_pull_sample(gst::ClockTime::from_mseconds(100));
            pipeline
                .wait(0)
                .map_err(|error| format!("it has no video that GStreamer can decode ({error})"))?;
            if sample.is_some() || sink.is_eos() {
                return Ok(sample);
            }
        }
    };
    let wanted = (seconds * FPS as f64) as usize;
    let (bar, mut frames) = (progress("Encoding", wanted), Vec::new());
    while frames.len() < wanted
        && let (Some(encoded), Some(decoded)) = (pull("encoded")?, pull("decoded")?)
    {
        frames.push(Frame { encoded, decoded });
        bar.inc(1);
    }
    bar.finish();
    if frames.is_empty() { Err("it has no video frames".into()) } else { Ok(frames) }
}
