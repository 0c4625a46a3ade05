//! Codes for a given number of media and repair packets.

use smallvec::SmallVec;

use crate::codec::parity::code::{ALL_BYTES, Code, Group, GroupKind};
use crate::codec::parity::{EncoderConfig, Format, Signalling};

/// Primitive polynomials of degree 1 to 10, without their top term.
const GENERATORS: [u16; 10] = [0x1, 0x3, 0x3, 0x3, 0x1d, 0x27, 0x65, 0x1d, 0x167, 0x279];

/// For higher degrees nearly any dense polynomial makes a good code. This is the golden ratio.
const DENSE: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;

/// What a receiver can do with the repair packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Design {
    /// A shortened cyclic Hamming code, for a receiver that eliminates. Any burst no longer than
    /// the number of repair packets comes back, and so do most scattered losses.
    Cyclic,
    /// Plain interleaving, for a receiver that only peels: denser masks would leave it more bursts
    /// that it cannot start on.
    Interleaved,
}

impl Design {
    pub fn for_config(config: &EncoderConfig) -> Self {
        // The ULP draft protects a packet only once at each level (section 6.3).
        let peels = matches!(config.format, Format::FlexDraft03 | Format::Ulp00)
            || config.carriage.shares_sequence();
        match config.signalling {
            Signalling::Auto | Signalling::Mask if !peels => Self::Cyclic,
            _ => Self::Interleaved,
        }
    }
}

/// Which of a block's repair packets each of its media packets joins.
pub struct FirstRows {
    /// For each media packet, bit `i` stands for the `i`th repair packet.
    columns: SmallVec<[u128; 16]>,
    /// The columns repeat after so many packets.
    period: usize,
    /// The groups are plain columns of a grid.
    interleaved: bool,
}

/// A packet among those that join the very same repair packets.
pub struct Twins {
    pub class: usize,
    pub rank: usize,
}

impl FirstRows {
    /// `repair` is at most 128.
    pub fn new(design: Design, media: usize, repair: usize) -> Self {
        if design == Design::Cyclic && (2..media).contains(&repair) {
            let in_order = |column: u128| column.reverse_bits() >> (128 - repair);
            let columns = cyclic_columns(media, repair).into_iter().map(in_order).collect();
            return Self { columns, period: (1 << repair.min(16)) - 1, interleaved: false };
        }
        // The repair packets carry on the rotation, so a burst that runs on into them still takes at
        // most one packet of each group.
        let period = repair.min(media);
        let column = |offset: usize| {
            let first = (offset + period - media % period) % period;
            (first..repair).step_by(period).fold(0, |rows, row| rows | 1 << row)
        };
        Self { columns: (0..media).map(column).collect(), period, interleaved: true }
    }

    pub fn rows(&self, offset: usize) -> u128 {
        self.columns[offset]
    }

    pub fn twins(&self, offset: usize) -> Twins {
        Twins { class: offset % self.period, rank: offset / self.period }
    }
}

/// The code for a block that overlaps no other.
pub fn for_block(config: &EncoderConfig, media: usize, repair: usize) -> Code {
    let once = config.format == Format::Ulp00 || config.code.is_uneven();
    let repair = if once { repair.min(media) } else { repair };
    match config.code.is_uneven() {
        true => config.code.regrouped(media, repair),
        false => Code::design(Design::for_config(config), media, repair),
    }
}

impl Code {
    /// The same levels over `media` packets, with `repair` groups at level 0. A higher level's groups
    /// stay as many times larger as they were.
    fn regrouped(&self, media: usize, repair: usize) -> Self {
        let size = |level| {
            self.groups()
                .iter()
                .find(|group| group.level == level)
                .map_or(1, |group| group.offsets.len())
        };
        let start = |run: usize| run.min(repair) * media / repair;
        let groups = (0..self.levels().len()).flat_map(|level| {
            let runs = size(level) / size(0);
            (0..repair).step_by(runs).map(move |run| {
                let offsets: Vec<_> = (start(run)..start(run + runs)).collect();
                Group { kind: GroupKind::Mask, due: start(run + runs) - 1, offsets, level }
            })
        });
        Self::new(media, groups.collect(), self.levels().to_vec())
    }

    fn design(design: Design, media: usize, repair: usize) -> Self {
        let rows = FirstRows::new(design, media, repair);
        let kind = if rows.interleaved {
            GroupKind::Column { stride: rows.period as u8 }
        } else {
            GroupKind::Mask
        };
        let group = |row: usize| {
            let offsets = (0..media).filter(|&offset| rows.rows(offset) >> row & 1 != 0).collect();
            Group { kind, offsets, due: media - 1, level: 0 }
        };
        Self::new(media, (0..repair).map(group).collect(), vec![ALL_BYTES])
    }
}

/// The groups of each media packet, as bits. On the wire the powers of x fall from the first media
/// packet to the last repair packet, which stands for 1.
fn cyclic_columns(media: usize, repair: usize) -> SmallVec<[u128; 16]> {
    let all = u128::MAX >> (128 - repair);
    let generator = GENERATORS.get(repair - 1).map_or(DENSE & all, |&low| low.into());
    let times_x = |&power: &u128| Some((power << 1 & all) ^ ((power >> (repair - 1)) * generator));
    let mut columns: SmallVec<_> =
        std::iter::successors(Some(generator), times_x).take(media).collect();
    columns.reverse();
    columns
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::math::solver::Solver;

    /// Whether the media among `lost`, counted along the wire, is determined.
    fn repairs(code: &Code, lost: &[usize]) -> bool {
        let unknown: Vec<_> = lost.iter().filter(|&&at| at < code.period()).collect();
        let mut solver = Solver::default();
        solver.reset(unknown.len());
        for (at, group) in (code.period()..).zip(code.groups()) {
            if !lost.contains(&at) {
                let named = unknown.iter().map(|at| u8::from(group.offsets.contains(at)));
                solver.add(|row| row.iter_mut().zip(named).for_each(|(to, from)| *to = from));
            }
        }
        solver.rank() == unknown.len()
    }

    #[test]
    fn every_burst_up_to_the_number_of_repair_packets_comes_back() {
        for design in [Design::Cyclic, Design::Interleaved] {
            for (media, repair) in [(1, 1), (3, 3), (10, 1), (10, 2), (25, 5), (48, 9), (110, 22)] {
                let code = Code::design(design, media, repair);
                assert!(code.groups().iter().all(|group| !group.offsets.is_empty()));
                for start in 0..media {
                    let burst: Vec<_> = (start..start + repair).collect();
                    assert!(repairs(&code, &burst), "{design:?} {media}+{repair} at {start}");
                }
            }
        }
    }

    #[test]
    fn any_two_losses_come_back_up_to_the_hamming_bound() {
        for repair in 3..=24 {
            let media = ((1 << repair) - 1 - repair).min(110);
            let columns = cyclic_columns(media, repair);
            let distinct: std::collections::BTreeSet<_> = columns.iter().collect();
            assert_eq!(distinct.len(), media, "{repair} repair packets");
            assert!(columns.iter().all(|column| column.count_ones() > 1), "{repair}");
        }
    }
}
