//! Sends one stream's media and repair packets, in the way that the carriage and format ask.

use std::collections::VecDeque;

use super::context::{EncodeContext, Unsent, complete_header};
use crate::codec::limits;
use crate::codec::output::RepairPad;
use crate::codec::packet::Packet;
use crate::codec::parity::Carriage;
use crate::codec::parity::code::GroupKind;
use crate::codec::parity::wire::{Numbering, Outgoing, numbering};
use crate::codec::rtp::red;
use crate::codec::rtp::{self, FIXED_LENGTH, FixedHeader, Header};
use crate::codec::send::{Departure, MediaStamp, SourcePacket, Step};
use crate::codec::time::Nanos;
use crate::codec::timing::Timer;

/// Redundant blocks are spread over at most this many media packets.
const BLOCK_SPREAD: usize = 8;

/// Changes of the renumbering that are remembered, for packets that come out of order.
const MAX_SHIFTS: usize = 128;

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

#[derive(Default)]
pub struct RepairPacketizer {
    /// Of the latest media packet.
    media: MediaStamp,
    marker: bool,
    media_seen: bool,
    /// Repair packets that wait, each with the media's timestamp when it was written.
    waiting: VecDeque<(Written, u32)>,
    /// When they can wait no longer.
    deadline: Option<Nanos>,
    /// Media packets until the next broadcast column is sent.
    countdown: usize,
    /// The highest number that has come in, and what is added to those after it.
    highest: u16,
    shift: u16,
    /// Earlier shifts, each with the last number that it applies to.
    shifts: VecDeque<(u16, u16)>,
    markers_seen: bool,
    mid_frame: bool,
    /// Repair packets wait only for the end of the frame.
    overdue: bool,
}

impl RepairPacketizer {
    fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether nothing waits that can still be in time, and the media has kept its numbers.
    pub fn can_be_forgotten(&self) -> bool {
        self.deadline.is_none() && self.shift == 0
    }

    /// The SSRC that the repair flow is named after.
    pub fn media_ssrc(&self) -> Option<u32> {
        self.media_seen.then_some(self.media.ssrc)
    }

    pub fn forget(&mut self) {
        self.waiting.clear();
        (self.overdue, self.deadline) = (false, None);
    }

    /// For the repair packets of a block that has to be complete by `deadline`.
    pub fn departure<P>(&self, deadline: Nanos, out: &EncodeContext<P>) -> Departure {
        Departure::of_block(out.config.pacing, deadline, !self.marker, out.cx)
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
        let bytes = match out.config.numbering {
            Numbering::Libwebrtc => Some(out.config.format.write(parity)),
            Numbering::DraftText => numbering::write_draft_text(out.config.format, parity),
        };
        let Some(bytes) = bytes else {
            return out.leave_out(
                protects,
                "numbering=draft-text cannot name a column of two so far apart; lower l",
            );
        };
        let written = Written { bytes, kind: parity.kind, protects };
        let row = matches!(written.kind, GroupKind::Row { .. });
        match out.config.carriage {
            _ if written.bytes.len() >= limits::DATAGRAM => {
                out.leave_out(
                    written.protects,
                    "their repair packet would not fit a datagram; use smaller packets",
                );
            }
            Carriage::Red { .. } if written.bytes.len() - FIXED_LENGTH > red::MAX_BLOCK => {
                let why = "a RED block holds 1023 bytes; use smaller packets, or levels=1000:N";
                out.leave_out(written.protects, why);
            }
            Carriage::Separate if row || !out.config.format.is_broadcast() => {
                out.send_at(Unsent { bytes: written.bytes, row, media: self.media }, departure);
            }
            _ => self.waiting.push_back((written, self.media.timestamp)),
        }
    }

    /// Sends what only waited for the end of a frame, if this packet shows that it had no marker.
    pub fn prepare<P: Packet>(&mut self, source: &SourcePacket<P>, out: &mut EncodeContext<P>) {
        if self.overdue && self.media.timestamp != source.header.fixed.timestamp {
            self.flush(out);
        }
    }

    /// Sends all that must not arrive after the stream's numbers are used anew.
    pub fn restart<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        self.flush(out);
        out.release_with(|pacer, _| pacer.poll_at_restart(self.media.ssrc));
    }

    /// Sends a media packet.
    pub fn send_media<P: Packet>(
        &mut self,
        mut packet: P,
        header: &Header,
        step: Step,
        out: &mut EncodeContext<P>,
    ) {
        let (config, fixed) = (out.config, &header.fixed);
        if config.carriage == Carriage::Separate && !self.is_idle() {
            self.spread(out);
        }
        let seq = self.number(fixed.seq, step);
        if config.carriage != Carriage::Separate || seq != fixed.seq {
            packet = self.rewrite(packet, header, seq, out);
        }
        // One repair flow serves all streams of a shared block, so it keeps the first one's name.
        if !(config.multi_ssrc && self.media_seen) {
            (self.media.ssrc, self.media_seen) = (fixed.ssrc, true);
        }
        (self.media.timestamp, self.marker) = (fixed.timestamp, fixed.marker);
        if step != Step::Old {
            self.highest = fixed.seq;
        }
        if config.format.is_broadcast() {
            // Columns wait for the next matrix, unless the input stops.
            self.deadline = self.deadline.map(|_| out.cx.now + out.cx.timing.window / 2);
        }
        if matches!(step, Step::First | Step::Restart) {
            self.shifts.clear();
        }
        if config.send_media {
            out.cx.pass(0, packet);
        }
        if fixed.marker {
            out.release_with(|pacer, _| pacer.poll_after_frame(self.media.ssrc));
        }
    }

    /// A media packet as the carriage sends it, under the number `seq`.
    fn rewrite<P: Packet>(
        &mut self,
        mut packet: P,
        header: &Header,
        seq: u16,
        out: &mut EncodeContext<P>,
    ) -> P {
        let (config, mut blocks) = (out.config, std::mem::take(&mut out.shared.carried));
        match config.carriage {
            Carriage::Separate => {}
            Carriage::SharedSequence { .. } => {
                self.markers_seen |= header.fixed.marker;
                self.mid_frame = self.markers_seen && !header.fixed.marker;
            }
            Carriage::Red { .. } => self.add_blocks(&mut blocks, header, out),
        }
        if let Some(red_pt) = config.carriage.red_pt() {
            return red::wrap(packet, header, &red::Wrapping { red_pt, seq, blocks });
        }
        if seq != header.fixed.seq {
            packet.overwrite(2, &seq.to_be_bytes());
        }
        packet
    }

    /// The number under which a media packet leaves.
    pub fn number(&self, seq: u16, step: Step) -> u16 {
        seq.wrapping_add(if step == Step::Old { self.earlier_shift(seq) } else { self.shift })
    }

    fn earlier_shift(&self, seq: u16) -> u16 {
        let later = self.shifts.iter().rev();
        let applies = later.take_while(|(last, _)| last.wrapping_sub(seq).cast_signed() >= 0);
        applies.last().map_or(self.shift, |&(_, shift)| shift)
    }

    /// Sends what can follow the latest media packet, which has perhaps ended a block.
    pub fn send_waiting<P: Packet>(&mut self, block_ended: bool, out: &mut EncodeContext<P>) {
        // Receivers of a shared sequence expect a run of media and then a run of repair, and
        // browsers take a foreign number inside a frame for a loss.
        if let Carriage::SharedSequence { red_pt } = out.config.carriage {
            self.overdue |= block_ended && !self.is_idle();
            let full = self.waiting.len() >= limits::PENDING_REPAIR;
            if self.overdue && !(self.mid_frame && red_pt.is_some()) || full {
                self.flush(out);
            }
        }
        if self.is_idle() {
            self.deadline = None;
        } else if self.deadline.is_none() {
            let deadline = *self.deadline.insert(out.cx.now + out.cx.timing.window / 2);
            out.cx.wake_at(Timer::Close, deadline);
        }
    }

    pub fn handle_timeout<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        match self.deadline {
            Some(deadline) if deadline > out.cx.now => out.cx.wake_at(Timer::Close, deadline),
            Some(_) => self.flush(out),
            None => {}
        }
    }

    /// Sends all that waits and can go without a media packet.
    pub fn flush<P: Packet>(&mut self, out: &mut EncodeContext<P>) {
        self.deadline = None;
        if matches!(out.config.carriage, Carriage::Red { .. }) {
            return;
        }
        (self.overdue, self.countdown) = (false, 0);
        while let Some((written, _)) = self.waiting.pop_front() {
            match out.config.carriage {
                Carriage::SharedSequence { red_pt } => {
                    self.send_in_sequence(written.bytes, red_pt, out)
                }
                _ => out.send(Unsent { bytes: written.bytes, row: false, media: self.media }),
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
                    out.config.code.period() / usize::from(stride)
                }
                _ => 0,
            };
            out.send(Unsent { bytes: written.bytes, row: false, media: self.media });
        }
        self.countdown = self.countdown.saturating_sub(1);
    }

    fn send_in_sequence<P: Packet>(
        &mut self,
        mut bytes: Vec<u8>,
        red_pt: Option<u8>,
        out: &mut EncodeContext<P>,
    ) {
        if self.shifts.back().is_none_or(|&(last, _)| last != self.highest) {
            if self.shifts.len() == MAX_SHIFTS {
                self.shifts.pop_front();
            }
            self.shifts.push_back((self.highest, self.shift));
        }
        self.shift = self.shift.wrapping_add(1);
        let fixed = FixedHeader {
            flags: rtp::VERSION,
            marker: false,
            pt: red_pt.unwrap_or(out.config.flow.pt),
            seq: self.highest.wrapping_add(self.shift),
            timestamp: self.media.timestamp,
            ssrc: self.media.ssrc,
        };
        complete_header(&mut bytes, fixed);
        if red_pt.is_some() {
            bytes.insert(FIXED_LENGTH, out.config.flow.pt);
        }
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
        let share = out.config.code.repair_packets().div_ceil(out.config.code.period());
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
            } else if length + cost > out.config.mtu {
                out.leave_out(written.protects, "their RED block would take a packet past mtu; raise that, or use smaller packets");
            } else {
                length += cost;
                out.cx.count_repair(cost);
                // The timestamp offset is zero (RFC 5109 section 10.3).
                blocks.push(red::Redundant {
                    pt: out.config.flow.pt,
                    offset: 0,
                    data: written.bytes.split_off(FIXED_LENGTH),
                });
            }
        }
    }
}
