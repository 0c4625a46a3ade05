//! Adds FlexFEC, ULPFEC and RED to the offers and answers that `webrtcbin` creates.

use gst::glib;
use gst_sdp::{SDPMediaRef, SDPMessage, SDPMessageRef};

use super::line::{Format, Line};
use crate::hosts::bin::{Settings, VideoFormat};

/// What goes into a description.
pub struct Negotiation<'a> {
    pub settings: &'a Settings,
    /// The peer's offer, if this is the answer to it.
    pub offer: Option<&'a SDPMessageRef>,
    /// The descriptions in force, whose numbers have to keep their meaning.
    pub local: Option<&'a SDPMessageRef>,
    pub remote: Option<&'a SDPMessageRef>,
    /// The SSRC and CNAME of a video that has not started, so that `webrtcbin` could not name it.
    pub coming: Option<(u32, String)>,
}

impl Negotiation<'_> {
    pub fn extend(&self, sdp: &mut SDPMessage) {
        self.name_coming_video(sdp);
        for at in 0..sdp.medias_len() {
            match sdp.media(at).filter(|line| is_ours(line)).and_then(SDPMediaRef::media) {
                Some("video") => {
                    self.add_flexfec(sdp, at);
                    self.add_ulpfec(sdp, at);
                }
                Some("audio") => _ = self.add_audio_red(sdp, at),
                _ => {}
            }
        }
    }

    /// FlexFEC needs the video's SSRC in the description. With several such lines there is no telling
    /// whose it is, and they fall back on ULPFEC.
    fn name_coming_video(&self, sdp: &mut SDPMessage) {
        let Some((ssrc, cname)) = self.coming.as_ref().filter(|_| self.wants(VideoFormat::Flexfec))
        else {
            return;
        };
        let mut unnamed = sdp.medias_mut().filter(|line| {
            line.media() == Some("video") && line.is_open() && line.sends() && !line.has("ssrc")
        });
        if let (Some(line), None) = (unnamed.next().filter(|line| is_ours(line)), unnamed.next()) {
            line.add_attribute("ssrc", Some(&format!("{ssrc} cname:{cname}")));
        }
    }

    fn wants(&self, format: VideoFormat) -> bool {
        [VideoFormat::Auto, format].contains(&self.settings.video_format)
    }

    fn add_flexfec(&self, sdp: &mut SDPMessage, at: u32) -> Option<()> {
        if !self.wants(VideoFormat::Flexfec) {
            // Since 1.28, webrtcbin answers with it unasked.
            let line = sdp.media_mut(at)?;
            return line.pt_of(Format::Flexfec).map(|pt| line.remove(pt));
        }
        self.add(sdp, at, Format::Flexfec)?;
        let line = sdp.media_mut(at).filter(|line| line.ssrc_group("FEC-FR").is_none())?;
        let video = line.ssrc_group("FID").map(|(video, _)| video).or_else(|| line.ssrcs().next());
        // webrtcbin writes the highest number for an SSRC that it does not know.
        let video = video.filter(|&ssrc| ssrc != u32::MAX)?;
        let earlier = self.local.and_then(|local| local.media(at)?.ssrc_group("FEC-FR"));
        let repair =
            earlier.map_or_else(|| glib::random_int().clamp(1, u32::MAX - 1), |(_, repair)| repair);
        // Browsers want the repair SSRC to have the video's cname and msid.
        let properties: Vec<_> = line.values_for("ssrc", video).map(str::to_owned).collect();
        for property in properties {
            line.add_attribute("ssrc", Some(&format!("{repair} {property}")));
        }
        line.add_attribute("ssrc-group", Some(&format!("FEC-FR {video} {repair}")));
        Some(())
    }

    fn add_ulpfec(&self, sdp: &mut SDPMessage, at: u32) -> Option<u8> {
        self.pt_for(sdp, at, Format::Ulpfec).filter(|_| self.wants(VideoFormat::Ulpfec))?;
        self.add_red(sdp, at, Format::VideoRed)?;
        self.add(sdp, at, Format::Ulpfec)
    }

    fn add_audio_red(&self, sdp: &mut SDPMessage, at: u32) -> Option<()> {
        let opus =
            sdp.media(at)?.pt_named("opus").filter(|_| self.settings.audio_redundancy > 0)?;
        let red = self.add_red(sdp, at, Format::AudioRed { of: opus })?;
        let line = sdp.media_mut(at).filter(|line| line.receives())?;
        // A browser sends RED only if that is listed before Opus.
        let mut pts: Vec<_> = line.pts().filter(|&pt| pt != red).collect();
        let place = pts.iter().position(|&pt| pt == opus)?;
        pts.insert(place, red);
        // But a webrtcbin before 1.28 answers with the first format alone, and would be left with no
        // Opus. So Opus also comes first: a browser ranks a format by its last place in the list.
        if place == 0 && self.offer.is_none() {
            pts.insert(0, opus);
        }
        line.set_pts(&pts);
        Some(())
    }

    /// What travels in RED is retransmitted in RED, under a payload type of its own.
    fn add_red(&self, sdp: &mut SDPMessage, at: u32, format: Format) -> Option<u8> {
        let red = self.add(sdp, at, format)?;
        if sdp.media(at)?.pt_named("rtx").is_some() {
            self.add(sdp, at, Format::Rtx { of: red });
        }
        Some(red)
    }

    /// Returns the payload type under which the line `at` now has the format.
    fn add(&self, sdp: &mut SDPMessage, at: u32, format: Format) -> Option<u8> {
        sdp.media(at)?.pt_of(format).or_else(|| {
            let pt = self.pt_for(sdp, at, format)?;
            sdp.media_mut(at)?.add(pt, format);
            Some(pt)
        })
    }

    /// An answer has the offer's payload types. In an offer, all lines get the same, as BUNDLE allows.
    fn pt_for(&self, sdp: &SDPMessage, at: u32, format: Format) -> Option<u8> {
        if let Some(offer) = self.offer {
            return offer.media(at)?.pt_of(format);
        }
        let all = [Some(&**sdp), self.local, self.remote];
        let is_free = |&pt: &u8| {
            let mut lines = all.iter().flatten().flat_map(|sdp| sdp.medias());
            lines.all(|line| line.pts().all(|own| own != pt) || line.format_of(pt) == Some(format))
        };
        let earlier = self.local.and_then(|local| local.media(at)?.pt_of(format));
        // webrtcbin takes its own from 96 upwards. RFC 5761 leaves 35 to 63 too.
        earlier.into_iter().chain((96..=127).rev()).chain(35..=63).find(is_free)
    }
}

/// Where `webrtcbin` has written RED or ULPFEC, the application has asked for its FEC.
fn is_ours(line: &SDPMediaRef) -> bool {
    line.is_open() && line.pt_named("red").or(line.pt_named("ulpfec")).is_none()
}
