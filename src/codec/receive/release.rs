//! Moves a stream's cursor: releases packets in order, and gives up gaps.

use super::Delivery;
use super::holes;
use super::window::{State, Window};
use crate::codec::context::Context;
use crate::codec::output::Output;
use crate::codec::packet::Packet;
use crate::codec::rtp::Index;
use crate::codec::time::Nanos;

/// A longer gap is reported by its first numbers only.
const MAX_EVENTS: u32 = 256;

#[derive(Default)]
pub struct Release {
    /// Since when the first packet waits for any that were sent before it.
    opened: Nanos,
    started: bool,
    /// A packet has left.
    flowing: bool,
    /// Numbers given up since the last packet.
    gap: u32,
    /// The time of the packet before the gap, and each missing packet's share of the gap.
    spacing: (Nanos, Nanos),
    /// Numbers closed up so far.
    shift: u16,
}

impl Release {
    pub fn open(&mut self, now: Nanos) {
        self.opened = now;
    }

    pub fn has_started(&self) -> bool {
        self.started
    }

    /// Releases what is due.
    #[inline(always)]
    pub fn run<P: Packet>(&mut self, window: &mut Window<P>, how: Delivery, cx: &mut Context<P>) {
        if !self.started {
            let start = self.opened + cx.window;
            if start > cx.now {
                return cx.wake_at(start);
            }
            self.started = true;
        }
        while let Some(slot) = window.get(window.cursor) {
            if slot.state == State::Missing {
                // Out of order, a gap holds nothing up, so it may stay open as long as it can
                // still be filled.
                let patient = !how.ordered && !how.partial;
                let deadline = slot.since + if patient { cx.retention() } else { cx.window };
                if deadline > cx.now && !(how.shared_sequence && holes::was_repair(window, false)) {
                    return cx.wake_at(deadline);
                }
            }
            self.step(window, how, cx);
        }
    }

    /// Releases all before `end`, due or not.
    pub fn force<P: Packet>(
        &mut self,
        window: &mut Window<P>,
        end: Index,
        how: Delivery,
        cx: &mut Context<P>,
    ) {
        self.started |= window.cursor < end;
        while window.cursor < end {
            self.step(window, how, cx);
        }
    }

    #[inline(always)]
    fn step<P: Packet>(&mut self, window: &mut Window<P>, how: Delivery, cx: &mut Context<P>) {
        let index = window.cursor;
        if window.get(index).is_some_and(|slot| slot.state == State::Missing) {
            self.give_up(window, how, cx);
        }
        window.cursor += 1;
        let Some(slot) = window.get(index) else { return };
        if slot.state == State::Filler {
            self.shift = self.shift.wrapping_add((how.renumber && self.flowing).into());
        } else if slot.state != State::Missing {
            if (how.ordered || slot.state == State::Cut)
                && let Some(packet) = &slot.packet
            {
                let mut packet = packet.clone();
                if self.shift != 0 {
                    packet.overwrite(2, &self.seq(index).to_be_bytes());
                }
                cx.emit(slot.output(packet, self.flowing && self.gap == 0, cx));
            }
            (self.flowing, self.gap) = (true, 0);
        }
    }

    fn give_up<P>(&mut self, window: &mut Window<P>, how: Delivery, cx: &mut Context<P>) {
        let index = window.cursor;
        let was_repair = how.shared_sequence && holes::was_repair(window, true);
        if self.gap == 0 {
            self.spacing = spacing(window);
        }
        let Some(slot) = window.get_mut(index) else { return };
        if was_repair {
            slot.state = State::Filler;
            return;
        }
        cx.stats.unrecovered += 1;
        if slot.packet.is_some() {
            slot.state = State::Cut;
            return;
        }
        self.gap = self.gap.saturating_add(1);
        if how.ordered && self.gap <= MAX_EVENTS {
            cx.emit(Output::Lost {
                flow: 0,
                seq: self.seq(index),
                time: cx
                    .stamp(slot.since.min(self.spacing.0 + self.spacing.1 * Nanos::from(self.gap))),
                duration: self.spacing.1,
                maybe_repair: how.shared_sequence && !slot.covered,
            });
        }
    }

    fn seq(&self, index: Index) -> u16 {
        (index as u16).wrapping_sub(self.shift)
    }
}

/// Spreads the gap at the cursor evenly between the packets around it, for loss concealment.
fn spacing<P>(window: &Window<P>) -> (Nanos, Nanos) {
    let missing = |at| window.get(at).filter(|slot| slot.state == State::Missing);
    let run = (window.cursor..).map_while(missing).take(MAX_EVENTS as usize).count();
    let missed = missing(window.cursor).map_or(0, |slot| slot.since);
    let before = window.get(window.cursor - 1).map_or(missed, |slot| slot.since.min(missed));
    (before, (missed - before) / (run as Nanos + 1))
}

/// Reports the numbers between `last` and `next` as lost.
pub fn emit_lost<P>(flow: u8, last: u16, next: u16, time: Nanos, cx: &mut Context<P>) {
    let gap = next.wrapping_sub(last).cast_signed().clamp(1, MAX_EVENTS as i16 + 1);
    for offset in 1..gap.cast_unsigned() {
        cx.emit(Output::Lost {
            flow,
            seq: last.wrapping_add(offset),
            time: cx.stamp(time),
            duration: 0,
            maybe_repair: false,
        });
    }
}
