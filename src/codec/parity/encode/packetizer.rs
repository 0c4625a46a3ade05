//! Sends one stream's media and repair packets, in the way that the carriage and format ask.

use std::collections::VecDeque;
use std::sync::Arc;

use super::shift::Shift;
use crate::codec::limits;
use crate::codec::output::RepairPad;
use crate::codec::packet::Packet;
use crate::codec::parity::code::GroupKind;
use crate::codec::parity::wire::{Numbering, Outgoing, numbering};
use crate::codec::parity::{Carriage, EncoderConfig};
use crate::codec::rtp::red;
use crate::codec::rtp::{self, FIXED_LENGTH, FixedHeader, Header};
use crate::codec::send::{Departure, EncodeContext, Kept, Origin, Source, Unsent, complete_header};
use crate::codec::time::Nanos;

pub const TOO_LONG: &str = "their repair packet would not fit a datagram; use smaller packets";

/// Redundant blocks are spread over at most this many media packets.
const BLOCK_SPREAD: usize = 8;

/// A repair packet that still lacks the rest of its RTP header.
struct Written {
    bytes: Vec<u8>,
    kind: GroupKind,
    /// The media packets that count as protected because of it.
    protects: u64,
}

/// What goes with a repair packet that is submitted.
pub struct Submission {
    /// The media packets that count as protected because of it.
    pub protects: u64,
    /// Only a packet with a flow of its own can be paced.
    pub departure: Departure,
}

pub struct RepairPacketizer {
    pub config: Arc<EncoderConfig>,
    /// Of the latest media packet.
    media: Origin,
    marker: bool,
    /// Repair packets that wait, each with the media's timestamp when it was written.
    waiting: VecDeque<(Written, u32)>,
    /// When they can wait no longer.
    deadline: Option<Nanos>,
    /// Media packets until the next broadcast column is sent.
    countdown: usize,
    shift: Shift,
    markers_seen: bool,
    /// Repair packets wait only for the end of the frame.
    overdue: bool,
}

impl RepairPacketizer {
    pub fn new(config: Arc<EncoderConfig>) -> Self {
        Self {
            config,
            media: Origin::default(),
            marker: false,
            waiting: VecDeque::new(),
            deadline: None,
            countdown: 0,
            shift: Shift::default(),
            markers_seen: false,
            overdue: false,
        }
    }

    fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.deadline
    }

    pub fn has_renumbered(&self) -> bool {
        self.shift.is_in_force()
    }

    pub fn forget(&mut self) {
        self.waiting.clear();
        (self.overdue, self.deadline) = (false, None);
    }

    /// For the repair packets of a block that has to be complete by `deadline`.
    pub fn departure<P>(&self, deadline: Nanos, out: &EncodeContext<P>) -> Departure {
        Departure::of_block(deadline, !self.marker, out)
    }

    /// Writes a repair packet, and sends it unless it has to wait.
    pub fn submit<P: Packet>(
        &mut self,
        parity: &Outgoing,
        submission: Submission,
        out: &mut EncodeContext<P>,
    ) {
        let Submission { protects, departure } = submission;
        log_packet!(out.cx, "A repair packet covers {}", parity.levels[0]);
        let bytes = match self.config.numbering {
            Numbering::Libwebrtc => Some(self.config.format.write(parity)),
            Numbering::DraftText => numbering::write_draft_text(self.config.format, parity),
        };
        let Some(bytes) = bytes else {
            return out.leave_out(
                protects,
                "numbering=draft-text cannot name a column of two so far apart; lower l",
            );
        };
        let written = Written { bytes, kind: parity.kind, protects };
        let row = matches!(written.kind, GroupKind::Row { .. });
        match self.config.carriage {
            _ if written.bytes.len() >= limits::DATAGRAM => {
                out.leave_out(written.protects, TOO_LONG);
            }
            Carriage::Red { .. } if written.bytes.len() - FIXED_LENGTH > red::MAX_BLOCK => {
                let why = "a RED block holds 1023 bytes; use smaller packets, or levels=1000:N";
                out.leave_out(written.protects, why);
            }
            Carriage::Separate if row || !self.config.format.is_broadcast() => {
                out.send_at(Unsent { bytes: written.bytes, row, origin: self.media }, departure);
            }
            _ => self.waiting.push_back((written, self.media.timestamp)),
        }
    }

    /// Sends what only waited for the end of a frame, if this packet shows that it had no marker.
    pub fn prepare<P: Packet>(&mut self, source: &Source, out: &mut EncodeContext<P>) {
        if self.overdue && self.media.timestamp != source.fixed.timestamp {
            self.flush(out);
        }
    }

    /// Sends a media packet.
    pub fn send_media<P: Packet>(
        &mut self,
        mut packet: P,
        source: &Source,
        out: &mut EncodeContext<P>,
    ) {
        if self.config.carriage == Carriage::Separate && !self.is_idle() {
            self.spread(out);
        }
        let seq = self.number(source);
        if let Some(red_pt) = self.config.carriage.red_pt() {
            packet = self.wrap(packet, red_pt, seq, out);
        } else if seq != source.fixed.seq {
            packet.overwrite(2, &seq.to_be_bytes());
        }
        (self.media, self.marker) = (source.origin, source.fixed.marker);
        self.markers_seen |= self.marker;
        self.shift.note(source);
        if self.config.format.is_broadcast() {
            // Columns wait for the next matrix, unless the input stops.
            self.deadline = self.deadline.map(|_| out.cx.now + out.cx.timing.skew());
        }
        if self.config.send_media {
            out.cx.pass(0, packet);
        }
    }

    /// A media packet inside RED, under the number `seq`.
    fn wrap<P: Packet>(
        &mut self,
        packet: P,
        red_pt: u8,
        seq: u16,
        out: &mut EncodeContext<P>,
    ) -> P {
        let Some(header) = packet.read(Header::parse) else { return packet };
        let mut blocks = std::mem::take(&mut out.outlet.carried);
        if matches!(self.config.carriage, Carriage::Red { .. }) {
            self.add_blocks(&mut blocks, &header, out);
        }
        red::wrap(packet, &header, &red::Wrapping { red_pt, seq, blocks })
    }

    /// The number under which a media packet leaves.
    pub fn number(&self, source: &Source) -> u16 {
        self.shift.number(source)
    }

    /// Sends a media packet again, in the repair flow.
    pub fn send_again<P>(&self, kept: &Kept, out: &mut EncodeContext<P>) {
        let bytes = self.config.format.write_retransmission(&kept.bytes, &kept.fixed);
        let origin = Origin { timestamp: kept.fixed.timestamp, ..self.media };
        out.send(Unsent { bytes, row: false, origin });
    }

    /// Sends what can follow the latest media packet, which has perhaps ended a block.
    pub fn send_waiting<P: Packet>(&mut self, block_ended: bool, out: &mut EncodeContext<P>) {
        // Receivers of a shared sequence expect a run of media and then a run of repair, and
        // browsers take a foreign number inside a frame for a loss.
        if let Carriage::SharedSequence { red_pt } = self.config.carriage {
            self.overdue |= block_ended && !self.is_idle();
            let full = self.waiting.len() >= limits::PENDING_REPAIR;
            let mid_frame = self.markers_seen && !self.marker;
            if self.overdue && !(mid_frame && red_pt.is_some()) || full {
                self.flush(out);
            }
        }
        let deadline = self.deadline.unwrap_or(out.cx.now + out.cx.timing.skew());
        self.deadline = (!self.is_idle()).then_some(deadline);
    }

    /// Sends all that waits and can go without a media packet.
    pub fn flush<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        self.deadline = None;
        if matches!(self.config.carriage, Carriage::Red { .. }) {
            return;
        }
        (self.overdue, self.countdown) = (false, 0);
        while let Some((written, _)) = self.waiting.pop_front() {
            match self.config.carriage {
                Carriage::SharedSequence { red_pt } => {
                    self.send_in_sequence(written.bytes, red_pt, out)
                }
                _ => out.send(Unsent { bytes: written.bytes, row: false, origin: self.media }),
            }
        }
    }

    /// As [`Self::flush`], when no media packet will follow.
    pub fn finish<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        self.flush(out);
        for (written, _) in self.waiting.drain(..) {
            out.cx.stats.unprotected += written.protects;
        }
    }

    /// Spreads a matrix's columns evenly over the next matrix, as SMPTE 2022-1 senders do.
    fn spread<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        if self.countdown == 0
            && let Some((written, _)) = self.waiting.pop_front()
        {
            self.countdown = match written.kind {
                GroupKind::Column { stride }
                    if self.waiting.len() < usize::from(stride) && !self.is_idle() =>
                {
                    self.config.code.period() / usize::from(stride)
                }
                _ => 0,
            };
            out.send(Unsent { bytes: written.bytes, row: false, origin: self.media });
        }
        self.countdown = self.countdown.saturating_sub(1);
    }

    fn send_in_sequence<P: Packet>(
        &mut self,
        mut bytes: Vec<u8>,
        red_pt: Option<u8>,
        out: &mut EncodeContext<P>,
    ) {
        let fixed = FixedHeader {
            flags: rtp::VERSION,
            marker: false,
            pt: red_pt.unwrap_or(self.config.flow.pt),
            seq: self.shift.insert(),
            timestamp: self.media.timestamp,
            ssrc: self.media.ssrc,
        };
        complete_header(&mut bytes, fixed);
        if red_pt.is_some() {
            bytes.insert(FIXED_LENGTH, self.config.flow.pt);
        }
        out.count_for(self.media.ssrc);
        out.cx.emit_repair(RepairPad::None, bytes);
    }

    /// The redundant blocks for a media packet: one, so that a loss costs no more than one, or
    /// more if they are piling up.
    fn add_blocks<P: Packet>(
        &mut self,
        blocks: &mut Vec<red::Redundant<Vec<u8>>>,
        header: &Header,
        out: &mut EncodeContext<P>,
    ) {
        let share = self.config.code.repair_packets().div_ceil(self.config.code.period());
        let wanted = blocks.len() + share.max(self.waiting.len().div_ceil(BLOCK_SPREAD));
        let mut length = header.length
            + 1
            + blocks.iter().map(|block| red::BLOCK_HEADER + block.data.len()).sum::<usize>();
        while blocks.len() < wanted
            && let Some((mut written, timestamp)) = self.waiting.pop_front()
        {
            let cost = red::BLOCK_HEADER + written.bytes.len() - FIXED_LENGTH;
            let age = header.fixed.timestamp.wrapping_sub(timestamp).cast_signed();
            if age > red::MAX_AGE.cast_signed() {
                out.leave_out(
                    written.protects,
                    "their RED block was over 16383 ticks old when a packet came; use carriage=separate",
                );
            } else if length + cost > self.config.mtu {
                out.leave_out(written.protects, "their RED block would take a packet past mtu; raise that, or use smaller packets");
            } else {
                length += cost;
                out.cx.count_repair(cost);
                out.count_for(header.fixed.ssrc);
                // The timestamp offset is zero (RFC 5109 section 10.3).
                blocks.push(red::Redundant {
                    pt: self.config.flow.pt,
                    offset: 0,
                    data: written.bytes.split_off(FIXED_LENGTH),
                });
            }
        }
    }
}
