//! The loss and the frames of one stream in a capture.

use std::cmp::Reverse;
use std::path::Path;

use super::loss::Stretch;
use super::trial::Frame;
use crate::capture::Capture;
use crate::ledger::Numbering;
use crate::survey::{Role, Source, Survey};
use crate::{Nanos, Result, terminal, wire};

/// The other streams that are named.
const LISTED: usize = 10;

pub struct Recording {
    pub description: String,
    /// What the user did not choose.
    pub others: Vec<String>,
    pub stretches: Vec<Stretch>,
    pub rate: Option<f64>,
    pub frames: Vec<Frame>,
    /// Of a packet, on average.
    pub bytes: usize,
}

struct Track {
    source: Source,
    numbering: Numbering,
    /// A frame is the packets with one RTP timestamp. A lost packet counts for the frame before it.
    frames: Vec<Frame>,
    /// The index and the time at which the open frame began.
    frame: Option<(wire::Index, Nanos)>,
    bytes: u64,
}

impl Track {
    fn describe(&self) -> String {
        let Self { source, numbering, .. } = self;
        let (lost, bursts) = (numbering.missing(), numbering.gaps.len() as u64);
        let (ssrc, all) = (source.ssrc, numbering.arrived + lost);
        match lost {
            0 => format!("SSRC {ssrc:08x} lost none of its {all} packets"),
            _ => format!(
                "SSRC {ssrc:08x} lost {lost} of {all} packets in {}",
                terminal::count(bursts, "burst")
            ),
        }
    }

    fn listed(&self) -> String {
        format!("  to port {}, {}", self.source.route.port, self.describe())
    }
}

impl Recording {
    /// Takes the longest stream that has lost any, of those that are `wanted`.
    pub fn of(path: &Path, wanted: impl Fn(Source) -> bool) -> Result<Self> {
        let capture = Capture::open(path)?;
        let mut tracks = read(&capture)?;
        let rank = |track: &Track| (wanted(track.source), !track.numbering.gaps.is_empty());
        tracks.sort_by_key(|track| Reverse((rank(track), track.numbering.arrived)));
        let list =
            |tracks: &[Track]| tracks.iter().take(LISTED).map(Track::listed).collect::<Vec<_>>();
        let name = &capture.name;
        match rank(&tracks[0]) {
            (false, _) => {
                return Err(format!(
                    "{name} has no such stream. It has:\n{}",
                    list(&tracks).join("\n")
                )
                .into());
            }
            (_, false) => {
                return Err(
                    format!("in {name}, {}; give --loss instead", tracks[0].describe()).into()
                );
            }
            _ => {}
        }
        let (others, track) = (list(&tracks[1..]), tracks.swap_remove(0));
        let (stretches, rate) = (Stretch::of(&track.numbering), track.numbering.rate());
        let bytes = (track.bytes / track.numbering.arrived) as usize;
        Ok(Self {
            description: track.describe(),
            others,
            bytes,
            stretches,
            rate,
            frames: track.frames,
        })
    }
}

fn read(capture: &Capture) -> Result<Vec<Track>> {
    let survey = Survey::of(capture)?;
    let track = |source| Track {
        source,
        numbering: <_>::default(),
        frames: Vec::new(),
        frame: None,
        bytes: 0,
    };
    let mut tracks: Vec<_> = survey.streams.iter().map(|stream| track(stream.source)).collect();
    let summary = capture.read("Counting the losses", |datagram| {
        let (Some(&Role::Own { stream }), Some(header)) =
            (survey.roles(&datagram).first(), wire::header(&datagram.bytes))
        else {
            return Ok(());
        };
        let Track { numbering, frames, frame, bytes, .. } = &mut tracks[stream];
        let (before, runs) = (numbering.highest(), numbering.runs.len());
        let Some(index) = numbering.add(&header, &datagram) else { return Ok(()) };
        *bytes += datagram.bytes.len() as u64;
        if before.is_none_or(|before| before.index < index && before.timestamp != header.timestamp)
        {
            let open =
                frame.replace((index, datagram.time)).filter(|_| runs == numbering.runs.len());
            frames.extend(open.map(|(first, time)| Frame {
                packets: (index - first) as u64,
                nanos: datagram.time - time,
            }));
        }
        if runs != numbering.runs.len() {
            *frame = Some((index, datagram.time));
        }
        Ok(())
    })?;
    summary.notes.iter().for_each(terminal::remark);
    Ok(tracks)
}
