//! One frame of each run, side by side.

use std::path::Path;

use gst_app::{AppSink, AppSrc};

use crate::common::{Pipeline, Result};
use crate::trip::{Trip, pixels};
use crate::video::{Frame, HEIGHT, WIDTH};

/// What a viewer sees at this frame's time: the last that was decoded.
fn shown(trip: &Trip, number: usize) -> Option<&gst::Sample> {
    trip.frames.range(..=number).next_back().map(|frame| frame.1)
}

/// Writes the frame that suffers most in the first run, and returns its number.
pub fn write(video: &[Frame], trips: &[Trip], path: &Path) -> Result<usize> {
    let damage = |&number: &usize| {
        let (sent, seen) = (
            pixels(&video[number].decoded),
            shown(&trips[0], number).map(pixels).unwrap_or_default(),
        );
        sent.iter().zip(seen).map(|(a, b)| u64::from(a.abs_diff(b)).pow(2)).sum::<u64>()
    };
    let number = (0..video.len()).max_by_key(damage).unwrap_or(0);

    let mut panels = Vec::new();
    for trip in trips {
        let label = format!(
            "textoverlay text=\"{}: {} of {} frames intact\" font-desc=\"Sans Bold 22\" shaded-background=true \
             shading-value=200 valignment=top ! videoconvert ! video/x-raw,format=RGB",
            trip.name(),
            trip.intact(video),
            video.len()
        );
        panels.push(
            shown(trip, number)
                .map_or(Ok(vec![0; 3 * WIDTH * HEIGHT]), |frame| convert(frame, &label))?,
        );
    }
    let row = |y: usize| panels.iter().flat_map(move |panel| &panel[3 * WIDTH * y..][..3 * WIDTH]);
    let strip =
        gst::Buffer::from_mut_slice((0..HEIGHT).flat_map(row).copied().collect::<Vec<u8>>());
    let caps = format!(
        "video/x-raw,format=RGB,width={},height={HEIGHT},framerate=1/1",
        WIDTH * panels.len()
    );
    let sample = gst::Sample::builder().buffer(&strip).caps(&caps.parse()?).build();
    std::fs::write(path, convert(&sample, "pngenc")?)?;
    Ok(number)
}

fn convert(sample: &gst::Sample, steps: &str) -> Result<Vec<u8>> {
    let pipeline = Pipeline::new(&format!(
        "appsrc name=in format=time ! {steps} ! appsink name=out sync=false"
    ))?;
    pipeline.play()?;
    let source: AppSrc = pipeline.get("in");
    source.push_sample(sample)?;
    source.end_of_stream()?;
    Ok(pixels(&pipeline.get::<AppSink>("out").pull_sample()?))
}
