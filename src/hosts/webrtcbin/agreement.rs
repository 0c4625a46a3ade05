//! What an offer and its answer have agreed on, for each track and each direction.

use gst_sdp::{SDPMediaRef, SDPMessageRef};

use super::line::{Format, Line};

const TRANSPORT_WIDE: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

/// How one direction of a track is protected, with the payload types.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protection {
    Flexfec { pt: u8 },
    Ulpfec { pt: u8, red: u8 },
    Red { red: u8, opus: u8 },
}

impl Protection {
    pub fn nick(protection: Option<Self>) -> &'static str {
        match protection {
            Some(Self::Flexfec { .. }) => "flexfec-03",
            Some(Self::Ulpfec { .. }) => "ulpfec",
            Some(Self::Red { .. }) => "red",
            None => "none",
        }
    }

    pub fn red(self) -> Option<u8> {
        match self {
            Self::Flexfec { .. } => None,
            Self::Ulpfec { red, .. } | Self::Red { red, .. } => Some(red),
        }
    }
}

/// An open `m=` line of sound or video.
#[derive(Clone, Debug)]
pub struct Track {
    /// Counted from 0.
    pub line: u32,
    pub mid: String,
    pub kind: &'static str,
    /// Else the application has set `fec-type`, and `webrtcbin` does the protecting.
    pub is_ours: bool,
    pub send: Option<Protection>,
    pub receive: Option<Protection>,
    /// Of our FlexFEC packets.
    pub repair_ssrc: Option<u32>,
    /// The id of the header extension with the transport-wide number.
    pub transport_wide: Option<u8>,
    /// The values of the peer's `a=extmap` lines.
    pub extensions: Vec<String>,
    pub session: u32,
    pub peer_ssrcs: Vec<u32>,
    /// The payload types that have a use when they come in.
    pub expected_pts: Vec<u8>,
    /// Those that either description has for FlexFEC, ULPFEC or RED.
    pub repair_pts: Vec<u8>,
}

impl Track {
    /// The message that tells the application.
    pub fn summary(&self) -> gst::Structure {
        gst::Structure::builder("rtpfec-agreed")
            .field("mid", &self.mid)
            .field("kind", self.kind)
            .field("send", Protection::nick(self.send))
            .field("receive", Protection::nick(self.receive))
            .build()
    }
}

/// `answer` is one of the other two. `has_fec_type` is asked about the number of a line.
pub fn agree(
    local: &SDPMessageRef,
    remote: &SDPMessageRef,
    answer: &SDPMessageRef,
    has_fec_type: impl Fn(u32) -> bool,
) -> Vec<Track> {
    let track = |line| {
        let (local, remote) = (local.media(line)?, remote.media(line)?);
        let answered = answer.media(line).filter(|_| local.is_open() && remote.is_open())?;
        let kind = ["audio", "video"].into_iter().find(|&kind| answered.media() == Some(kind))?;
        let is_ours = answered.pt_named("red").is_none() || !has_fec_type(line);
        let repair_ssrc = local.ssrc_group("FEC-FR").map(|(_, repair)| repair);
        let receive = best(remote, local).or_else(|| {
            // An earlier release sends FlexFEC though it has named no SSRC, and it can be used.
            flexfec(remote, local).filter(|_| remote.sends() && local.receives())
        });
        let is_expected = |&pt: &u8| {
            answered.format_of(pt) != Some(Format::Flexfec)
                || is_ours && matches!(receive, Some(Protection::Flexfec { .. }))
        };
        Some(Track {
            line,
            mid: answered.attribute_val("mid").unwrap_or_default().into(),
            kind,
            is_ours,
            send: best(local, remote),
            receive,
            repair_ssrc,
            transport_wide: answered.values("extmap").find_map(transport_wide_id),
            extensions: remote.values("extmap").map(str::to_owned).collect(),
            session: session_of(answer, line),
            peer_ssrcs: remote.ssrcs().collect(),
            expected_pts: answered.pts().filter(is_expected).chain(pts_of(receive)).collect(),
            repair_pts: repair_pts(local).chain(repair_pts(remote)).collect(),
        })
    };
    (0..answer.medias_len()).filter_map(track).collect()
}

/// FlexFEC is the better, since it leaves the video's packets and numbers alone. But a browser uses it
/// only if the sender has named its SSRC, and sends ULPFEC if it has not named its own.
fn best(sender: &SDPMediaRef, receiver: &SDPMediaRef) -> Option<Protection> {
    let shared = |format| shared_pt(sender, receiver, format);
    let ulpfec =
        || Some(Protection::Ulpfec { pt: shared(Format::Ulpfec)?, red: shared(Format::VideoRed)? });
    let red = || {
        let opus = receiver.pt_named("opus")?;
        Some(Protection::Red { red: shared(Format::AudioRed { of: opus })?, opus })
    };
    let named = flexfec(sender, receiver).filter(|_| sender.ssrc_group("FEC-FR").is_some());
    named.or_else(ulpfec).or_else(red).filter(|_| sender.sends() && receiver.receives())
}

fn flexfec(sender: &SDPMediaRef, receiver: &SDPMediaRef) -> Option<Protection> {
    shared_pt(sender, receiver, Format::Flexfec).map(|pt| Protection::Flexfec { pt })
}

/// The receiver's payload type for a format that both have.
fn shared_pt(sender: &SDPMediaRef, receiver: &SDPMediaRef, format: Format) -> Option<u8> {
    sender.pt_of(format).and(receiver.pt_of(format))
}

fn pts_of(protection: Option<Protection>) -> Vec<u8> {
    match protection {
        Some(Protection::Flexfec { pt }) => vec![pt],
        Some(Protection::Ulpfec { pt, red }) => vec![pt, red],
        Some(Protection::Red { red, .. }) => vec![red],
        None => Vec::new(),
    }
}

fn repair_pts(line: &SDPMediaRef) -> impl Iterator<Item = u8> {
    line.pts().filter(|&pt| !matches!(line.format_of(pt), None | Some(Format::Rtx { .. })))
}

fn transport_wide_id(extmap: &str) -> Option<u8> {
    let (id, uri) = extmap.split_once(' ')?;
    id.split('/').next()?.parse().ok().filter(|_| uri.trim() == TRANSPORT_WIDE)
}

/// Bundled lines share the session of the line that the group names first.
fn session_of(answer: &SDPMessageRef, line: u32) -> u32 {
    let line_of = |mid| answer.medias().position(|media| media.attribute_val("mid") == Some(mid));
    let groups = answer.attributes().filter(|attribute| attribute.key() == "group");
    let bundles = groups.filter_map(|group| group.value()?.strip_prefix("BUNDLE "));
    let mut bundles =
        bundles.map(|mids| mids.split_whitespace().filter_map(line_of).collect::<Vec<_>>());
    bundles.find(|lines| lines.contains(&(line as usize))).map_or(line, |lines| lines[0] as u32)
}
