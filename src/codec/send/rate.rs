//! How much protection to give: as set, or following the loss.

use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::Warning;
use crate::codec::rtp::rtcp::Block;
use crate::codec::time::{MILLISECOND, Nanos, SECOND, decay};

/// Overhead per point of loss. Blocks are short, so their losses scatter well above the mean.
const GAIN: f64 = 3.0;

/// Overhead rises at once and falls with this half-life: from 100 % to 5 % in under 6 s, which
/// leaves a receiver its usual 5 s to report that the loss has ended.
const HALF_LIFE: Nanos = 1250 * MILLISECOND;

const UPDATE_INTERVAL: Nanos = 100 * MILLISECOND;

/// Two of the usual intervals between reports. A receiver that is silent for longer gives way to those
/// that still report. If none does, the rate stays, since silence says nothing of the loss.
const REPORT_LIFE: Nanos = 10 * SECOND;

/// Repair packets per hundred media packets, throughout.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RateConfig {
    /// With `adaptive`, the level until loss is first reported.
    pub percentage: u32,
    pub important: u32,
    pub adaptive: bool,
    pub min: u32,
    pub max: u32,
    /// In percent, from the application.
    pub packet_loss: Option<f64>,
}

impl RateConfig {
    /// Whether these settings replace the fixed shape of the blocks.
    pub fn is_on(&self) -> bool {
        self.adaptive || self.percentage > 0 || self.important > 0
    }
}

/// Repair packets per hundred media packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub normal: u32,
    pub important: u32,
}

/// The percentage that the feedback of one of our receivers calls for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Advice {
    None,
    Current(u32),
    /// That receiver no longer reports.
    Outdated(u32),
}

pub struct RateController {
    config: RateConfig,
    rates: Option<Rates>,
    level: f64,
    now: Nanos,
    updated: Nanos,
    reports: Vec<(Block, Nanos)>,
    advice: Advice,
    /// Since when it has been waiting for a report.
    silent_since: Option<Nanos>,
}

impl RateController {
    pub fn new(config: RateConfig) -> Self {
        let mut controller = Self {
            config,
            rates: None,
            level: 0.0,
            now: 0,
            updated: 0,
            reports: Vec::new(),
            advice: Advice::None,
            silent_since: None,
        };
        controller.update();
        controller
    }

    /// `None` while the blocks have a fixed shape.
    pub fn rates(&self) -> Option<Rates> {
        self.rates
    }

    pub fn reconfigure(&mut self, config: RateConfig) {
        self.config = config;
        self.update();
    }

    /// Called for each packet. One without a timestamp counts as a millisecond. Returns true if the
    /// rates may have changed.
    pub fn advance<P>(&mut self, cx: &mut Context<P>) -> bool {
        self.now = if cx.timed { cx.now.max(self.now) } else { self.now + MILLISECOND };
        if !self.config.adaptive || self.config.packet_loss.is_some() {
            self.silent_since = None;
        } else if *self.silent_since.get_or_insert(self.now) + REPORT_LIFE < self.now {
            cx.warn(Warning::NoReports);
        }
        let due = self.config.adaptive && self.now >= self.updated + UPDATE_INTERVAL;
        if due {
            self.update();
        }
        due
    }

    pub fn is_adaptive(&self) -> bool {
        self.config.adaptive
    }

    /// One of our receivers has reported, and calls for this percentage, if it can tell.
    pub fn advise(&mut self, percentage: Option<u32>) {
        self.reports.retain(|(_, time)| time + REPORT_LIFE > self.now);
        self.advice = Advice::Current(percentage.unwrap_or(self.config.percentage));
        self.silent_since = None;
        self.update();
    }

    pub fn lose_advice(&mut self) {
        if let Advice::Current(percentage) = self.advice {
            self.advice = Advice::Outdated(percentage);
            self.update();
        }
    }

    pub fn handle_report(&mut self, report: Block) {
        if matches!(self.advice, Advice::Outdated(_)) {
            self.advice = Advice::None;
        }
        let key = |report: &Block| (report.reporter, report.source);
        self.reports
            .retain(|(old, time)| key(old) != key(&report) && time + REPORT_LIFE > self.now);
        if self.reports.len() == limits::STREAMS {
            self.reports.remove(0);
        }
        self.reports.push((report, self.now));
        self.silent_since = None;
        self.update();
    }

    /// The worst loss that anyone reports, in percent.
    fn loss(&self) -> Option<f64> {
        let reported = self.reports.iter().map(|(report, _)| report.fraction_lost).max();
        let reported = f64::from(reported.unwrap_or(0)) / 2.56;
        (!self.reports.is_empty() || self.config.packet_loss.is_some())
            .then(|| reported.max(self.config.packet_loss.unwrap_or(0.0)))
    }

    fn update(&mut self) {
        let config = self.config;
        let elapsed = self.now - std::mem::replace(&mut self.updated, self.now);

        let cap = if config.adaptive { config.max } else { u32::MAX };
        let by_loss = self.loss().map(|loss| GAIN * loss);
        self.level = match (self.advice, by_loss) {
            _ if !config.adaptive => config.percentage.into(),
            (Advice::None, None) => config.percentage.into(),
            (Advice::None, Some(level)) => level.max(self.level * decay(elapsed, HALF_LIFE)),
            (Advice::Current(advised), level) => level.unwrap_or(0.0).max(advised.into()),
            // With no answers to come, a rate that counted on them would leave the stream bare.
            (Advice::Outdated(advised), level) => {
                level.unwrap_or(0.0).max(advised.max(config.percentage).into())
            }
        }
        .min(cap.into());
        let floor = if config.adaptive { config.min } else { 0 };
        let normal = (self.level.round() as u32).max(floor).min(cap);
        self.rates = config
            .is_on()
            .then_some(Rates { normal, important: config.important.max(normal).min(cap) });
    }
}
