//! Takes ULPFEC's packets and numbers out of a video, behind its jitterbuffer.
//!
//! They pass the jitterbuffer, so that it asks for retransmissions by the sender's numbers. Behind it, a
//! depayloader would take each for a loss. Unlike `rtpulpfecdec`, this leaves the gap of a real loss.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::codec::Packet;
use crate::codec::parity::Format;
use crate::codec::parity::wire::Repair;
use crate::codec::rtp::{FixedHeader, Header};
use crate::hosts::lock;

/// The name of a jitterbuffer's event for a packet that it gives up.
pub const LOSS: &str = "GstRTPPacketLost";

/// A sender that has sent no repair for so many numbers has stopped it: two masks' reach.
const REPAIR_PAUSE: u16 = 96;

#[derive(Default)]
struct Numbers {
    /// Those still to come out that a mask has named, and that are therefore the video's.
    named: BTreeSet<u16>,
    /// What has come out: the latest number, the latest of a repair packet, and whether a frame is open.
    latest: Option<u16>,
    latest_repair: Option<u16>,
    mid_frame: bool,
    /// The numbers taken out so far.
    shift: u16,
}

/// What becomes of a packet that comes out.
#[derive(Debug, PartialEq)]
struct Place {
    seq: u16,
    /// There was a gap before it, and that is gone.
    mended: bool,
}

impl Numbers {
    fn note_mask(&mut self, members: impl Iterator<Item = u16>) {
        let latest = self.latest;
        let is_ahead = |seq: &u16| latest.is_none_or(|it| seq.wrapping_sub(it).cast_signed() > 0);
        self.named.extend(members.filter(is_ahead));
    }

    /// Repair comes between frames, and no mask names it.
    fn was_repair(&self, lost: u16) -> bool {
        let is_flowing = self.latest_repair.is_some_and(|it| lost.wrapping_sub(it) < REPAIR_PAUSE);
        is_flowing && !self.mid_frame && !self.named.contains(&lost)
    }

    fn pass(&mut self, header: &Header, is_repair: bool) -> Place {
        let seq = header.fixed.seq;
        let gap = self.latest.replace(seq).map_or(0, |it| seq.wrapping_sub(it).wrapping_sub(1));
        let mut closed = 0;
        if gap < REPAIR_PAUSE {
            for lost in (1..=gap).rev().map(|back| seq.wrapping_sub(back)) {
                closed += u16::from(self.was_repair(lost));
                self.named.remove(&lost);
            }
        } else {
            self.named.clear();
        }
        self.named.remove(&seq);
        self.shift = self.shift.wrapping_add(closed + u16::from(is_repair));
        if is_repair {
            (self.latest_repair, self.mid_frame) = (Some(seq), false);
        } else if !header.payload.is_empty() {
            self.mid_frame = !header.fixed.marker;
        }
        self.latest_repair.take_if(|it| seq.wrapping_sub(*it) >= REPAIR_PAUSE);
        Place { seq: seq.wrapping_sub(self.shift), mended: gap > 0 && closed == gap }
    }

    /// Returns false for a packet to drop.
    fn edit_packet(&mut self, packet: &mut gst::Buffer, header: &Header, is_repair: bool) -> bool {
        let Place { seq, mended } = self.pass(header, is_repair);
        if seq != header.fixed.seq && !is_repair {
            packet.overwrite(2, &seq.to_be_bytes());
            if mended {
                packet.make_mut().unset_flags(gst::BufferFlags::DISCONT);
            }
        }
        !is_repair
    }

    fn edit_loss(&self, event: &mut gst::Event) {
        let seq = event.structure().and_then(|loss| loss.get::<u32>("seqnum").ok());
        let Some(seq) = seq.filter(|_| self.shift != 0).map(|seq| seq as u16) else { return };
        let loss = event.make_mut().structure_mut();
        loss.set("seqnum", u32::from(seq.wrapping_sub(self.shift)));
        loss.set("might-have-been-fec", self.was_repair(seq));
    }
}

/// The numbers that a ULPFEC packet protects.
fn members(packet: &[u8], header: &FixedHeader) -> Option<impl Iterator<Item = u16> + use<>> {
    let Repair::Parity(parity) = Format::Rfc5109.read(packet, header, None)? else { return None };
    let cover = *parity.levels.first()?.0.first()?;
    Some(cover.members.offsets().map(move |offset| cover.base.wrapping_add(offset as u16)))
}

/// Does nothing to a stream in which `is_repair` finds no packet.
pub fn close_up(
    jitterbuffer: &gst::Element,
    is_repair: impl Fn(&FixedHeader) -> bool + Clone + Send + Sync + 'static,
) -> Option<()> {
    let numbers = Arc::new(Mutex::new(Numbers::default()));
    let (ahead, comes_as_repair) = (numbers.clone(), is_repair.clone());
    jitterbuffer.static_pad("sink")?.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let members = info.buffer().and_then(|packet| {
            packet.read(|bytes| {
                let header = FixedHeader::parse(bytes).filter(&comes_as_repair)?;
                members(&bytes.whole(), &header)
            })
        });
        if let Some(members) = members {
            lock(&ahead).note_mask(members);
        }
        gst::PadProbeReturn::Ok
    });
    let data = gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM;
    jitterbuffer.static_pad("src")?.add_probe(data, move |_, info| {
        match &mut info.data {
            Some(gst::PadProbeData::Buffer(packet)) => {
                if let Some(header) = packet.read(Header::parse)
                    && let is_repair = is_repair(&header.fixed)
                    && !lock(&numbers).edit_packet(packet, &header, is_repair)
                {
                    return gst::PadProbeReturn::Handled;
                }
            }
            Some(gst::PadProbeData::Event(event)) if event.has_name(LOSS) => {
                lock(&numbers).edit_loss(event);
            }
            _ => {}
        }
        gst::PadProbeReturn::Ok
    });
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `m` is video, `M` ends a frame, `r` is repair, `-` is lost, and `=` is lost but in a mask.
    /// Returns the video as it comes out, with a `_` for each gap.
    fn closed_up(stream: &str) -> String {
        let (mut numbers, mut out, mut next) = (Numbers::default(), String::new(), None);
        let numbered = || (0..).map(|at: u16| at.wrapping_add(65_533)).zip(stream.chars());
        numbers.note_mask(numbered().filter(|(_, kind)| *kind == '=').map(|(seq, _)| seq));
        for (seq, kind) in numbered().filter(|(_, kind)| kind.is_alphabetic()) {
            let mut packet = vec![1; 13];
            FixedHeader { flags: 0x80, marker: kind == 'M', pt: 96, seq, timestamp: 0, ssrc: 1 }
                .write(&mut packet);
            let place = numbers.pass(&packet.read(Header::parse).unwrap(), kind == 'r');
            if kind != 'r' {
                let expected = next.replace(place.seq.wrapping_add(1)).unwrap_or(place.seq);
                out += &"_".repeat(place.seq.wrapping_sub(expected).into());
                out.push(kind);
            }
        }
        assert!(numbers.named.is_empty());
        out
    }

    #[test]
    fn repair_leaves_no_gap_and_lost_video_does() {
        for (stream, video) in [
            ("mMrrmMrM", "mMmMM"),
            ("mMrmM-mMr-rmM", "mMmMmMmM"),
            ("mMrm-MrmM", "mMm_MmM"),
            ("mMr=MrM-==rM", "mM_MM__M"),
            ("mM-mM", "mM_mM"),
        ] {
            assert_eq!(closed_up(stream), video, "{stream}");
        }
        let without_repair = "M".repeat(100);
        assert!(closed_up(&format!("Mr{without_repair}-M")).ends_with("M_M"));
    }
}
