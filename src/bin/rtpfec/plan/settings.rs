//! The settings worth trying.

/// The limits of SMPTE 2022-1: columns, rows, and packets in a matrix. Rows need four columns.
const SMPTE_L: std::ops::RangeInclusive<usize> = 1..=20;
const SMPTE_D: std::ops::RangeInclusive<usize> = 4..=20;
const SMPTE_MATRIX: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Sliding,
    RaptorBlocks,
    RaptorFrames,
    FlexFrames,
    Browser,
    Columns,
    Grid,
    Smpte,
    /// It needs a way back.
    Loop,
}

#[derive(Clone, PartialEq)]
pub struct Setting {
    pub encoder: String,
    pub decoder: String,
}

impl Setting {
    /// `shape` is for the encoder, and `shared` for both elements. `window` is in milliseconds.
    pub fn new(pair: &str, shape: &str, shared: &str, window: u32) -> Self {
        let window = format!("repair-window={window}");
        let join = |parts: &[&str]| {
            parts.iter().copied().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
        };
        Self {
            encoder: join(&[&format!("{pair}enc"), shared, shape, &window]),
            decoder: join(&[&format!("{pair}dec"), shared, &window]),
        }
    }

    /// The closed loop as `rtpfecsrc` and `rtpfecsink`, which have these elements inside.
    pub fn as_link(&self) -> (String, String) {
        let value = |name| {
            self.encoder.split(' ').find_map(|word| word.strip_prefix(name)).unwrap_or_default()
        };
        let (latency, most) = (value("repair-window="), value("max-percentage="));
        (
            format!("rtpfecsrc port=5004 latency={latency}"),
            format!("rtpfecsink latency={latency} max-percentage={most}"),
        )
    }
}

impl Family {
    pub const ALL: [Self; 9] = [
        Self::Sliding,
        Self::RaptorBlocks,
        Self::RaptorFrames,
        Self::FlexFrames,
        Self::Browser,
        Self::Columns,
        Self::Grid,
        Self::Smpte,
        Self::Loop,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sliding => "rtpfec",
            Self::RaptorBlocks => "raptorfec, blocks that fill the window",
            Self::RaptorFrames => "raptorfec, percentage",
            Self::FlexFrames => "flexfec, percentage",
            Self::Browser => "flexfec draft-03, percentage",
            Self::Columns => "flexfec, columns",
            Self::Grid => "flexfec, rows and columns",
            Self::Smpte => "SMPTE 2022-1",
            Self::Loop => "rtpfecsink, with a way back",
        }
    }

    /// Its strongest settings within `budget` percent and `window` milliseconds, at `rate` packets a
    /// second.
    pub fn settings(self, budget: f64, window: u32, rate: f64) -> Vec<Setting> {
        // The most packets in a block that does not close early.
        let block = (rate * f64::from(window) * 0.9 / 1000.0) as usize + 1;
        let (share, percentage) = (budget / 100.0, format!("percentage={}", budget as u32));
        // The fewest rows with which columns cost no more than `share`.
        let rows = |share: f64| (1.0 / share.max(1e-9) - 1e-9).ceil() as usize;
        let grid = |l: usize| (l, rows(share - 1.0 / l as f64));
        let shapes: Vec<String> = match self {
            Self::RaptorBlocks => {
                let repair = (block.min(1000) as f64 * share) as usize;
                let media = ((repair as f64 / share - 1e-9).ceil() as usize).min(1000);
                Vec::from_iter(
                    (repair > 0)
                        .then(|| format!("protected-packets={media} repair-packets={repair}")),
                )
            }
            Self::Sliding | Self::RaptorFrames | Self::FlexFrames => vec![percentage],
            Self::Loop => {
                vec![format!("adaptive=true retransmit=true min-percentage=0 max-{percentage}")]
            }
            Self::Browser => vec![format!("format=draft-03 {percentage}")],
            Self::Columns => {
                let d = Some(rows(share)).filter(|&d| d <= block.min(255));
                Vec::from_iter(d.map(|d| format!("l={} d={d}", (block / d).min(255))))
            }
            Self::Grid => {
                extremes((2..=255).map(grid).filter(|&(l, d)| d <= 255 && l * d <= block))
            }
            Self::Smpte => {
                // Its columns come during the next matrix, so the window has to span two.
                let fits = |&(l, d): &(usize, usize)| {
                    SMPTE_D.contains(&d) && l * d <= SMPTE_MATRIX.min(block / 2)
                };
                let allowed = |(l, d): (usize, usize)| (l, d.max(*SMPTE_D.start()));
                let columns = SMPTE_L.map(|l| allowed((l, rows(share)))).rfind(fits);
                let grids = extremes(SMPTE_L.skip(3).map(grid).map(allowed).filter(fits));
                columns.map(|(l, d)| format!("l={l} d={d}")).into_iter().chain(grids).collect()
            }
        };
        let (pair, shared) = match self {
            Self::Sliding | Self::Loop => ("rtpfec", ""),
            Self::RaptorBlocks | Self::RaptorFrames => ("raptorfec", ""),
            Self::Smpte => ("ulpfec", "format=smpte2022-1"),
            _ => ("flexfec", ""),
        };
        shapes.iter().map(|shape| Setting::new(pair, shape, shared, window)).collect()
    }
}

/// The smallest and the widest of these grids, which come narrowest first.
fn extremes(grids: impl Iterator<Item = (usize, usize)> + Clone) -> Vec<String> {
    let smallest = grids.clone().min_by_key(|(l, d)| l * d);
    smallest.into_iter().chain(grids.last()).map(|(l, d)| format!("top=2d l={l} d={d}")).collect()
}
