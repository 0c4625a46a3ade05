//! Sends one stream's media and repair packets, in the way that the carriage and format ask.

use std::collections::VecDeque;

use super::code::Kind;
use super::wire::Outgoing;
use super::{Carriage, EncoderConfig, red};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{Lane, Warning};
use crate::codec::packet::Packet;
use crate::codec::rtp::{self, FIXED_LENGTH, Fixed, Header};
use crate::codec::send::{RepairFlows, Step};

/// Redundant blocks are spread over at most this many media packets.
const BLOCK_SPREAD: usize = 8;

/// Changes of the renumbering that are remembered, for packets that come out of order.
const MAX_SHIFTS: usize = 128;

/// A repair packet that still lacks the rest of its RTP header.
struct Written {
    bytes: Vec<u8>,
    kind: Kind,
    /// The media packets that count as protected because of it.
    protects: u64,
}

/// Where repair packets go.
pub struct Outlet<'a, P> {
    pub config: &'a EncoderConfig,
    pub flows: &'a mut RepairFlows,
    pub cx: &'a mut Context<P>,
}

impl<P: Packet> Outlet<'_, P> {
    /// Sends a packet with a sequence number of the repair flow's own. `stream` is the media's
    /// SSRC and timestamp.
    #[inline(always)]
    pub fn send(&mut self, mut bytes: Vec<u8>, row: bool, stream: (u32, u32)) {
        let config = self.config;
        let lane = config.flow.lane(row);
        let mut fixed =
            self.flows.next_header(&config.flow, config.format.naming(), lane, stream, self.cx);
        fixed.pt = config.row_pt.filter(|_| row).unwrap_or(fixed.pt);
        stamp(&mut bytes, fixed);
        self.cx.emit_repair(lane, bytes);
    }

    #[cold]
    fn leave_out(&mut self, packets: u64, why: &'static str) {
        self.cx.stats.unprotected += packets;
        self.cx.warn(Warning::Unprotected(why));
    }
}

/// Completes the RTP header, keeping the bits that the format has set.
fn stamp(packet: &mut [u8], mut fixed: Fixed) {
    fixed.flags |= packet[0];
    fixed.marker = packet[1] & rtp::MARKER != 0;
    fixed.write(packet);
}

#[derive(Default)]
pub struct Carrier {
    /// SSRC and timestamp of the latest media packet.
    stream: (u32, u32),
    named: bool,
    /// Repair packets that wait, each with the media's timestamp when it was written.
    waiting: VecDeque<(Written, u32)>,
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

impl Carrier {
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn has_renumbered(&self) -> bool {
        self.shift != 0
    }

    pub fn name(&self) -> Option<u32> {
        self.named.then_some(self.stream.0)
    }

    pub fn forget(&mut self) {
        self.waiting.clear();
        self.overdue = false;
    }

    /// Writes a repair packet, and sends it unless it has to wait.
    #[inline(always)]
    pub fn submit<P: Packet>(&mut self, parity: &Outgoing, protects: u64, out: &mut Outlet<P>) {
        let bytes = out.config.format.write(parity, out.cx.pool.take());
        let written = Written { bytes, kind: parity.kind, protects };
        let row = matches!(written.kind, Kind::Row { .. });
        match out.config.carriage {
            _ if written.bytes.len() >= limits::DATAGRAM => {
                out.leave_out(written.protects, "their repair packet would not fit a datagram");
            }
            Carriage::Red { .. } if written.bytes.len() - FIXED_LENGTH > red::MAX_BLOCK => {
                let why = "a RED block holds 1023 bytes; use smaller packets, or levels=1000:N";
                out.leave_out(written.protects, why);
            }
            Carriage::Separate if row || !out.config.format.is_broadcast() => {
                out.send(written.bytes, row, self.stream);
            }
            _ => self.waiting.push_back((written, self.stream.1)),
        }
    }

    /// Sends what only waited for the end of a frame, if this packet shows that it had no marker.
    #[inline]
    pub fn prepare<P: Packet>(&mut self, header: &Header, step: Step, out: &mut Outlet<P>) {
        let frame_ended = self.overdue && self.stream.1 != header.fixed.timestamp;
        if frame_ended || step == Step::Restart {
            self.flush(out);
        }
    }

    /// Sends a media packet.
    #[inline(always)]
    pub fn pass<P: Packet>(
        &mut self,
        mut packet: P,
        header: &Header,
        step: Step,
        out: &mut Outlet<P>,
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
        if !(config.multi_ssrc && self.named) {
            (self.stream.0, self.named) = (fixed.ssrc, true);
        }
        match step {
            Step::Old => self.stream.1 = fixed.timestamp,
            _ => self.advance(fixed),
        }
        if matches!(step, Step::First | Step::Restart) {
            self.shifts.clear();
        }
        if config.send_media {
            out.cx.pass(0, packet);
        }
    }

    /// Notes that the stream's highest packet so far leaves.
    #[inline(always)]
    pub fn advance(&mut self, fixed: &Fixed) {
        (self.stream.1, self.highest) = (fixed.timestamp, fixed.seq);
    }

    /// A media packet as the carriage sends it, under the number `seq`.
    #[cold]
    #[inline(never)]
    fn rewrite<P: Packet>(
        &mut self,
        mut packet: P,
        header: &Header,
        seq: u16,
        out: &mut Outlet<P>,
    ) -> P {
        let (config, mut blocks) = (out.config, Vec::new());
        match config.carriage {
            Carriage::Separate => {}
            Carriage::SharedSequence { .. } => {
                self.markers_seen |= header.fixed.marker;
                self.mid_frame = self.markers_seen && !header.fixed.marker;
            }
            Carriage::Red { .. } => blocks = self.take_blocks(header, out),
        }
        if let Some(red_pt) = config.carriage.red_pt() {
            return red::wrap(packet, header, (red_pt, seq), (config.flow.pt, &blocks));
        }
        if seq != header.fixed.seq {
            packet.overwrite(2, &seq.to_be_bytes());
        }
        packet
    }

    /// The number under which a media packet leaves.
    #[inline]
    pub fn number(&self, seq: u16, step: Step) -> u16 {
        seq.wrapping_add(if step == Step::Old { self.earlier_shift(seq) } else { self.shift })
    }

    #[cold]
    fn earlier_shift(&self, seq: u16) -> u16 {
        let later = self.shifts.iter().rev();
        let applies = later.take_while(|(last, _)| last.wrapping_sub(seq).cast_signed() >= 0);
        applies.last().map_or(self.shift, |&(_, shift)| shift)
    }

    /// Sends what can follow the latest media packet, which has perhaps ended a block.
    #[inline]
    pub fn settle<P: Packet>(&mut self, block_ended: bool, out: &mut Outlet<P>) {
        // Receivers of a shared sequence expect a run of media and then a run of repair, and
        // browsers take a foreign number inside a frame for a loss.
        if let Carriage::SharedSequence { red_pt } = out.config.carriage {
            self.overdue |= block_ended && !self.is_idle();
            let full = self.waiting.len() >= limits::PENDING_REPAIR;
            if self.overdue && !(self.mid_frame && red_pt.is_some()) || full {
                self.flush(out);
            }
        }
    }

    /// Sends all that waits and can go without a media packet.
    #[cold]
    pub fn flush<P: Packet>(&mut self, out: &mut Outlet<P>) {
        if matches!(out.config.carriage, Carriage::Red { .. }) {
            return;
        }
        (self.overdue, self.countdown) = (false, 0);
        while let Some((written, _)) = self.waiting.pop_front() {
            match out.config.carriage {
                Carriage::SharedSequence { red_pt } => {
                    self.send_in_sequence(written.bytes, red_pt, out)
                }
                _ => out.send(written.bytes, false, self.stream),
            }
        }
    }

    /// As [`Self::flush`], when no media packet will follow.
    pub fn finish<P: Packet>(&mut self, out: &mut Outlet<P>) {
        self.flush(out);
        for (written, _) in self.waiting.drain(..) {
            out.cx.stats.unprotected += written.protects;
        }
    }

    /// Spreads a matrix's columns evenly over the next matrix, as SMPTE 2022-1 senders do.
    #[cold]
    fn spread<P: Packet>(&mut self, out: &mut Outlet<P>) {
        if self.countdown == 0
            && let Some((written, _)) = self.waiting.pop_front()
        {
            self.countdown = match written.kind {
                Kind::Column { stride }
                    if self.waiting.len() < usize::from(stride) && !self.is_idle() =>
                {
                    out.config.code.period() / usize::from(stride)
                }
                _ => 0,
            };
            out.send(written.bytes, false, self.stream);
        }
        self.countdown = self.countdown.saturating_sub(1);
    }

    fn send_in_sequence<P: Packet>(
        &mut self,
        mut bytes: Vec<u8>,
        red_pt: Option<u8>,
        out: &mut Outlet<P>,
    ) {
        if self.shifts.back().is_none_or(|&(last, _)| last != self.highest) {
            if self.shifts.len() == MAX_SHIFTS {
                self.shifts.pop_front();
            }
            self.shifts.push_back((self.highest, self.shift));
        }
        self.shift = self.shift.wrapping_add(1);
        let fixed = Fixed {
            flags: rtp::VERSION,
            marker: false,
            pt: red_pt.unwrap_or(out.config.flow.pt),
            seq: self.highest.wrapping_add(self.shift),
            timestamp: self.stream.1,
            ssrc: self.stream.0,
        };
        stamp(&mut bytes, fixed);
        if red_pt.is_some() {
            bytes.insert(FIXED_LENGTH, out.config.flow.pt);
        }
        out.cx.emit_repair(Lane::Media, bytes);
    }

    /// The redundant blocks for a media packet: one, so that a loss costs no more than one, or
    /// more if they are piling up.
    fn take_blocks<P: Packet>(&mut self, header: &Header, out: &mut Outlet<P>) -> Vec<Vec<u8>> {
        let share = out.config.code.repair_packets().div_ceil(out.config.code.period());
        let wanted = share.max(self.waiting.len().div_ceil(BLOCK_SPREAD));
        let (mut blocks, mut length) = (Vec::new(), header.length + 1);
        while blocks.len() < wanted
            && let Some((mut written, timestamp)) = self.waiting.pop_front()
        {
            let cost = red::BLOCK_HEADER + written.bytes.len() - FIXED_LENGTH;
            let age = header.fixed.timestamp.wrapping_sub(timestamp).cast_signed();
            if age > red::MAX_AGE.cast_signed() {
                out.leave_out(
                    written.protects,
                    "their RED block was over 16383 ticks old when a packet came",
                );
            } else if length + cost > out.config.mtu {
                out.leave_out(written.protects, "their RED block would take a packet past mtu");
            } else {
                length += cost;
                out.cx.count_repair(cost);
                blocks.push(written.bytes.split_off(FIXED_LENGTH));
            }
        }
        blocks
    }
}
