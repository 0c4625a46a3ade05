//! One frame of each run, side by side.

use std::path::Path;

use gst_app::{AppSink, AppSrc};

use crate::common::{Pipeline, Result};
use crate::trip::{Trip, pixels};
use crate::video::{Frame, HEIGHT, WIDTH};

const COLUMNS: usize = 3;

/// What a viewer sees at this frame's time: the last that was decoded.
fn shown(trip: &Trip, number: usize) -> Option<&gst::Sample> {
    trip.frames.range(..=number).next_back().map(|frame| frame.1)
}

/// The number of the frame that suffers most.
fn worst(video: &[Frame], trip: &Trip) -> usize {
    let damage = |&number: &usize| {
        let (sent, seen) =
            (pixels(&video[number].decoded), shown(trip, number).map(pixels).unwrap_or_default());
        sent.iter().zip(seen).map(|(a, b)| u64::from(a.abs_diff(b)).pow(2)).sum::<u64>()
    };
    (0..video.len()).max_by_key(damage).unwrap_or(0)
}

/// Each link has a word for its captions, and shows the frame that suffers most in its first run.
pub fn write(video: &[Frame], links: &[(&str, &[Trip])], path: &Path) -> Result<()> {
    let numbers: Vec<_> = links.iter().map(|(_, trips)| worst(video, &trips[0])).collect();
    let captions = links.iter().zip(&numbers).flat_map(|((link, trips), &number)| {
        trips.iter().map(move |trip| {
            let (name, intact) = (trip.protection.name(), trip.intact(video));
            (shown(trip, number), format!("{link}{name}: {intact} of {} intact", video.len()))
        })
    });
    let mut panels = Vec::new();
    for (frame, caption) in
        [(Some(&video[numbers[0]].decoded), "as sent".into())].into_iter().chain(captions)
    {
        let label = format!(
            "textoverlay text=\"{caption}\" font-desc=\"Sans Bold 22\" shaded-background=true \
             shading-value=200 valignment=top ! videoconvert ! video/x-raw,format=RGB"
        );
        panels.push(frame.map_or(Ok(vec![0; 3 * WIDTH * HEIGHT]), |frame| convert(frame, &label))?);
    }
    // In rows of three, filled up with black.
    panels.resize(panels.len().next_multiple_of(COLUMNS), vec![0; 3 * WIDTH * HEIGHT]);
    let line = |y: usize| {
        let row = &panels[y / HEIGHT * COLUMNS..][..COLUMNS];
        row.iter().flat_map(move |panel| &panel[3 * WIDTH * (y % HEIGHT)..][..3 * WIDTH])
    };
    let (width, height) = (WIDTH * COLUMNS, HEIGHT * panels.len() / COLUMNS);
    let strip =
        gst::Buffer::from_mut_slice((0..height).flat_map(line).copied().collect::<Vec<u8>>());
    let caps = format!("video/x-raw,format=RGB,width={width},height={height},framerate=1/1");
    let sample = gst::Sample::builder().buffer(&strip).caps(&caps.parse()?).build();
    Ok(std::fs::write(path, convert(&sample, "pngenc")?)?)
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
