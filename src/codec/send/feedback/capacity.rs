//! What a link has delivered, and so what it can carry once it is full.

use super::path::{Load, Path};
use crate::codec::context::Context;
use crate::codec::limits;
use crate::codec::output::{Output, Warning};
use crate::codec::rtp::rtcp::{Block, LOST_MASK};
use crate::codec::time::{MILLISECOND, Nanos, SECOND};

/// A queue that has stood for so long gives a rate, and then another each second.
const SAMPLE: Nanos = 200 * MILLISECOND;

/// How long that rate is taken to hold.
const LIFE: Nanos = 10 * SECOND;

/// Media packets that reports have accounted for.
#[derive(Clone, Copy, Default)]
pub struct Delivery {
    pub packets: u32,
    /// Below zero for packets that were only late.
    pub lost: i32,
}

impl Delivery {
    /// Counts what a block adds to the one `before`.
    pub fn add(&mut self, block: &Block, before: &mut Option<Block>) {
        let Some(old) = before.replace(*block).filter(|old| old.reporter == block.reporter) else {
            return;
        };
        let packets = (block.highest as u16).wrapping_sub(old.highest as u16).cast_signed();
        let spare_bits = LOST_MASK.leading_zeros();
        let lost = (block.lost.wrapping_sub(old.lost) << spare_bits).cast_signed() >> spare_bits;
        if (-limits::MAX_DROPOUT..0).contains(&i64::from(packets)) {
            // It was overtaken by a later report.
            *before = Some(old);
        } else if let Ok(packets) = u32::try_from(packets) {
            self.packets += packets;
            self.lost += lost;
        }
    }
}

/// What has passed the link while it was busy throughout.
#[derive(Default)]
struct Busy {
    time: Nanos,
    bytes: u64,
    packets: f64,
    lost: f64,
}

#[derive(Default)]
pub struct Capacity {
    /// When the newest packet that has been reported arrived, and all the bytes sent up to it.
    newest: (Nanos, u64),
    busy: Busy,
    /// In bits a second, with the time when it was measured.
    latest: Option<(u64, Nanos)>,
}

impl Capacity {
    pub fn bitrate(&self, now: Nanos) -> Option<u64> {
        self.latest.filter(|&(_, measured)| measured + LIFE > now).map(|(bitrate, _)| bitrate)
    }

    /// Takes what a report has added. While a queue stands, that is as much as the link can carry.
    pub fn measure<P>(
        &mut self,
        newest: (Nanos, u64),
        delivery: Delivery,
        path: &Path,
        now: Nanos,
        cx: &mut Context<P>,
    ) {
        let (old, busy) = (self.newest, &mut self.busy);
        if newest.1 <= old.1 {
            return;
        }
        self.newest = newest;
        if path.load() == Load::Clear {
            *busy = Busy::default();
        } else if path.has_waited() {
            busy.time += newest.0.saturating_sub(old.0);
            busy.bytes += newest.1 - old.1;
            busy.packets += f64::from(delivery.packets);
            busy.lost += f64::from(delivery.lost);
        }
        if busy.time < SAMPLE || self.latest.is_some_and(|(_, measured)| now < measured + SECOND) {
            return;
        }
        let Busy { time, bytes, packets, lost } = std::mem::take(busy);
        let arrived = (1.0 - lost / packets.max(1.0)).clamp(0.0, 1.0);
        let bitrate = (8.0 * bytes as f64 * arrived * SECOND as f64 / time as f64) as u64;
        debug!(cx, "The link is full at {bitrate} bit/s");
        self.latest = Some((bitrate, now));
        cx.outputs.push_back(Output::LinkFull { bitrate });
        if lost > 0.0 || path.load() == Load::Overloaded {
            cx.warn(Warning::Congested { kbits: bitrate / 1000 });
        }
    }
}
