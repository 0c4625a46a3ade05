//! How much repair a sender spends, given what it knows of the link.

use std::collections::VecDeque;

use super::path::Load;
use crate::codec::time::{Nanos, SECOND};

/// The link as a policy sees it.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub now: Nanos,
    pub window: Nanos,
    /// The time to spare after a loss has been reported and answered, if that can be in time at all.
    pub slack: Option<Nanos>,
    pub load: Load,
    /// What the link can carry besides the media, as a share of that. Infinite unless it has been full.
    pub room: f64,
}

impl Outlook {
    /// How much longer a packet may be overdue. With time to spare, a frame that is merely held up is
    /// not worth sending twice.
    pub fn leniency(&self) -> Nanos {
        self.slack.unwrap_or_default() / 8
    }
}

/// Every packet that is reported lost is answered once. A policy decides on all repair beyond that.
pub trait Policy: Send {
    /// So many more `packets` are accounted for, and the link has `lost` so many of them. That may be
    /// below zero, for packets that were only late.
    fn observe(&mut self, packets: u32, lost: i32, outlook: &Outlook);

    /// Repair packets per hundred media packets to send before any loss is known. `None` if it cannot
    /// tell yet.
    fn ahead(&self, outlook: &Outlook) -> Option<u32>;

    /// The repair packets to add at the last useful moment, when so many answers are `unconfirmed`.
    fn spares(&self, unconfirmed: usize, outlook: &Outlook) -> usize;
}

/// How long loss is remembered.
const MEMORY: Nanos = 10 * SECOND;
/// The windows that it takes to judge the loss.
const SAMPLE: usize = 3;
/// Repair that goes ahead is for the worst window so far, or for one whose loss is so many deviations
/// above the mean. A margin, of no more than the mean, allows for the error in those figures.
const DEVIATIONS: f64 = 3.2;
const MARGIN: f64 = 0.03;
/// What goes ahead on a link that has lost nothing, since its first loss cannot be answered.
const LEAST_AHEAD: f64 = 0.04;
/// The loss that answers are taken to meet at least, and the chance that too few of them arrive.
const LEAST_LOSS: f64 = 0.02;
const RISK: f64 = 0.001;

/// The room on the link that is left to key frames, and the room that spares need.
const KEY_FRAME_ROOM: f64 = 0.1;
const SPARE_ROOM: f64 = 0.1;

/// The packets of one window's time.
struct Span {
    start: Nanos,
    packets: f64,
    lost: f64,
}

/// Relies on answers where they can come in time, and else on repair sent ahead.
#[derive(Default)]
pub struct Hybrid {
    spans: VecDeque<Span>,
    /// The share of a window's packets that is lost: on average, and at worst.
    mean: f64,
    worst: f64,
}

impl Policy for Hybrid {
    fn observe(&mut self, packets: u32, lost: i32, outlook: &Outlook) {
        let Outlook { now, window, load, .. } = *outlook;
        // More repair is no cure for what a full queue drops.
        if load != Load::Clear {
            return;
        }
        if self.spans.back().is_none_or(|span| span.start + window <= now && span.packets > 0.0) {
            while self.spans.len() > SAMPLE && self.spans[0].start + MEMORY < now {
                self.spans.pop_front();
            }
            let shares = self.spans.iter().map(|span| (span.lost / span.packets).clamp(0.0, 1.0));
            let count = self.spans.len().max(1) as f64;
            self.mean = shares.clone().sum::<f64>() / count;
            let variance =
                shares.clone().map(|share| (share - self.mean).powi(2)).sum::<f64>() / count;
            let likely = self.mean + DEVIATIONS * variance.sqrt() + self.mean.min(MARGIN);
            self.worst = shares.fold(likely, f64::max);
            self.spans.push_back(Span { start: now, packets: 0.0, lost: 0.0 });
        }
        if let Some(span) = self.spans.back_mut() {
            span.packets += f64::from(packets);
            span.lost += f64::from(lost);
        }
    }

    fn ahead(&self, outlook: &Outlook) -> Option<u32> {
        if outlook.slack.is_some() || usable_room(outlook) == 0.0 {
            return Some(0);
        }
        let worst = self.worst.min(0.5);
        let share = (worst / (1.0 - worst)).max(LEAST_AHEAD).min(usable_room(outlook));
        (self.spans.len() > SAMPLE).then_some((100.0 * share).round() as u32)
    }

    fn spares(&self, unconfirmed: usize, outlook: &Outlook) -> usize {
        if outlook.slack.is_none() || usable_room(outlook) < SPARE_ROOM {
            return 0;
        }
        // A burst may have taken all the answers, so there are at least as many again.
        let loss = self.mean.clamp(LEAST_LOSS, 0.5);
        let is_enough =
            |&spares: &usize| chance_of_more(spares, unconfirmed + spares, loss) <= RISK;
        (unconfirmed..).find(is_enough).unwrap_or(unconfirmed)
    }
}

/// The share of the link's room that repair may take. Its packets are longer than most.
fn usable_room(outlook: &Outlook) -> f64 {
    if outlook.load == Load::Clear {
        ((outlook.room - KEY_FRAME_ROOM) * 0.75).max(0.0)
    } else {
        0.0
    }
}

/// The chance that more than `bearable` of so many `packets` are lost, each by itself.
fn chance_of_more(bearable: usize, packets: usize, loss: f64) -> f64 {
    let (mut exactly, mut more) = ((1.0 - loss).powi(packets as i32), 1.0);
    for lost in 0..=bearable {
        more -= exactly;
        exactly *= (packets - lost) as f64 / (lost + 1) as f64 * loss / (1.0 - loss);
    }
    more
}

#[test]
fn the_chance_of_loss_is_binomial() {
    assert!((chance_of_more(2, 3, 0.1) - 0.001).abs() < 1e-12);
    assert!((chance_of_more(1, 4, 0.5) - 11.0 / 16.0).abs() < 1e-12);
}
