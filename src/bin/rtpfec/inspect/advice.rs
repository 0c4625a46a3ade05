//! What would have mended all of a stream: the least of a few settings that passes a trial on its loss.

use std::cmp::Reverse;
use std::fmt;

use crate::ledger::Ledger;
use crate::plan::{Frame, Loss, Setting, Stretch, Trial};
use crate::{MS, Result};

/// `rtpfecenc`'s percentages and windows, the cheapest first.
const LADDER: [(u32, u32); 9] = [
    (10, 200),
    (20, 200),
    (34, 200),
    (20, 500),
    (50, 200),
    (34, 500),
    (50, 1000),
    (100, 500),
    (100, 2000),
];

/// A long capture is tried by its worst pieces. Between losses, so many packets are as good as more.
const PIECE: u64 = 2000;
const PIECES: usize = 8;
const CALM: u64 = 500;

/// The longest burst that is worth a block of its own, which is four times as long.
const BURST: u64 = 250;

pub enum Advice {
    Use(Setting),
    /// No setting has passed.
    Resend,
}

/// `None` if the capture's times give no rate.
pub fn find(ledger: &Ledger) -> Result<Option<Advice>> {
    let numbering = &ledger.numbering;
    let Some(rate) = numbering.rate() else { return Ok(None) };
    let stretches = Stretch::of(numbering);
    let burst = stretches.iter().map(|stretch| stretch.lost).max().unwrap_or_default();
    if burst > BURST {
        return Ok(Some(Advice::Resend));
    }
    let frames = Frame::even(rate, rate * (ledger.frames + 1) as f64 / numbering.arrived as f64);
    let trial = Trial { frames, loss: Loss::recorded(worst(&stretches)), packets: 1 };

    let sliding = |(percentage, window)| {
        Setting::new("rtpfec", &format!("percentage={percentage}"), "", window)
    };
    let block = (4 * burst).max(100);
    let window = ((1.25e9 * block as f64 / rate) as u64).next_multiple_of(100 * MS) / MS;
    let shape = format!("protected-packets={block} repair-packets={}", block / 2);
    let blocks = (window <= 10_000).then(|| Setting::new("raptorfec", &shape, "", window as u32));
    for setting in LADDER.map(sliding).into_iter().chain(blocks) {
        if trial.run(&setting)?.left == 0.0 {
            return Ok(Some(Advice::Use(setting)));
        }
    }
    Ok(Some(Advice::Resend))
}

/// The pieces that lose most, and the one with the longest burst, with calm around each.
fn worst(stretches: &[Stretch]) -> Vec<Stretch> {
    let (mut pieces, mut length) = (vec![Vec::new()], 0);
    for &Stretch { arrived, lost } in stretches {
        if length >= PIECE {
            pieces.push(Vec::new());
            length = 0;
        }
        let arrived = if length == 0 { CALM } else { arrived.min(CALM) };
        length += arrived + lost;
        pieces.last_mut().into_iter().for_each(|piece| piece.push(Stretch { arrived, lost }));
    }
    let losses =
        |piece: &Vec<Stretch>| piece.iter().map(|stretch| stretch.lost).collect::<Vec<_>>();
    pieces.sort_by_cached_key(|piece| Reverse(losses(piece).into_iter().sum::<u64>()));
    let others = pieces.split_off(PIECES.min(pieces.len()));
    pieces.extend(others.into_iter().max_by_key(|piece| losses(piece).into_iter().max()));
    pieces.into_iter().flatten().chain([Stretch { arrived: CALM, lost: 0 }]).collect()
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Use(Setting { encoder, decoder, .. }) => {
                write!(f, "{encoder} with {decoder} mends all of this loss in a trial.")
            }
            Self::Resend => write!(
                f,
                "No repair that is sent ahead mends all of this loss. Lower the bitrate, or have \
                 packets sent again, as rtpfecsink and rtpfecsrc do."
            ),
        }
    }
}
