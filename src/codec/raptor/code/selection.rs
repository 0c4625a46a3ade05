//! Picks the ESIs of a few Raptor repair symbols.
//!
//! Plain Raptor's rows are random bits, so a few consecutive ones leave some packets uncovered and
//! many pairs alike. Any ESI is legal, though. Read down the chosen rows, each packet has a
//! signature: a single loss comes back if its signature is not zero, and two if theirs differ,
//! counting each repair packet as a signature with one bit.

/// With more repair symbols or larger blocks, any rows do about as well.
const MAX_ROWS: usize = 16;
const MAX_COLUMNS: u32 = 512;

/// Far above the ESIs that other encoders use.
const FIRST_CANDIDATE: u32 = 9216;

/// A packet that no row covers is as bad as this many pairs that are alike.
const UNCOVERED: u32 = 1000;

const RESTARTS: usize = 6;
const PASSES: usize = 4;

type Bits = smallvec::SmallVec<[u64; 2]>;

pub fn applies(sbl: u32, count: usize) -> bool {
    count <= MAX_ROWS && sbl <= MAX_COLUMNS
}

/// Whether an ESI is one that could be picked for this K. No two sizes of the padded schemes share
/// any, so it also shows a decoder that it has the encoder's MSBL.
pub fn is_candidate(k: u32, esi: u32) -> bool {
    esi >= FIRST_CANDIDATE && esi % 16 == candidate(k, 0) % 16
}

/// The candidate with this number, counted from 0.
pub fn candidate(k: u32, number: u32) -> u32 {
    let size = crate::codec::raptor::Parameters::new(3);
    let sizes = std::iter::successors(size.kmax_from(0), |&k| size.kmax_from(k + 1));
    FIRST_CANDIDATE + 16 * number + sizes.take_while(|&size| size < k).count() as u32
}

pub fn select(
    k: u32,
    sbl: u32,
    count: usize,
    mut row: impl FnMut(u32) -> Option<Vec<u8>>,
) -> Vec<u32> {
    let candidates: Vec<(u32, Bits)> = (candidate(k, 0)..=u16::MAX.into())
        .step_by(16)
        .map(|esi| (esi, pack(sbl, &row(esi).unwrap_or_default())))
        .collect();
    let all = pack(sbl, &vec![1; sbl as usize]);
    let least = least_cost(sbl, count);

    let mut best = (u32::MAX, Vec::new());
    for restart in 0..RESTARTS {
        // Each start breaks ties from another place in the list.
        let from = restart * candidates.len() / RESTARTS;
        let pick = |others: &[usize], uncovered| {
            let classes = classes(&all, others.iter().map(|&at| &candidates[at].1));
            let free = (from..candidates.len()).chain(0..from).filter(|at| !others.contains(at));
            let costs = free.map(|at| (cost(&classes, &candidates[at].1, uncovered), at));
            costs.min_by_key(|&(cost, _)| cost).unwrap_or_default()
        };
        let (mut chosen, mut total) = (Vec::new(), u32::MAX);
        for _ in 0..count {
            chosen.push(pick(&chosen, 0).1);
        }
        for _ in 0..PASSES {
            let before = total;
            for _ in 0..count {
                chosen.remove(0);
                let (cost, at) = pick(&chosen, UNCOVERED);
                chosen.push(at);
                total = cost;
                if total <= least {
                    break;
                }
            }
            if total == before || total <= least {
                break;
            }
        }
        best = best.min((total, chosen));
        if total <= least {
            break;
        }
    }
    best.1.into_iter().map(|at| candidates[at].0).collect()
}

fn pack(sbl: u32, row: &[u8]) -> Bits {
    let mut bits = Bits::from_elem(0, sbl.div_ceil(64) as usize);
    for (column, &coefficient) in row.iter().take(sbl as usize).enumerate() {
        bits[column / 64] |= u64::from(coefficient & 1) << (column % 64);
    }
    bits
}

/// The packets that have the same signature in some rows.
struct Class {
    packets: Bits,
    size: u32,
    /// The bits in that signature.
    weight: u32,
}

fn classes<'a>(all: &Bits, rows: impl Iterator<Item = &'a Bits>) -> Vec<Class> {
    let class = |packets: Bits, weight| Class {
        size: packets.iter().map(|word| word.count_ones()).sum(),
        packets,
        weight,
    };
    let mut classes = vec![class(all.clone(), 0)];
    for row in rows {
        let split = |old: &Class| {
            let part =
                |flip: u64| old.packets.iter().zip(row).map(|(a, b)| a & (b ^ flip)).collect();
            [class(part(0), old.weight + 1), class(part(u64::MAX), old.weight)]
        };
        classes = classes.iter().flat_map(split).filter(|class| class.size > 0).collect();
    }
    classes.retain(|class| class.size > 1 || class.weight < 2);
    classes
}

/// The double losses that stay lost once `row` is added.
fn cost(classes: &[Class], row: &Bits, uncovered: u32) -> u32 {
    let of = |class: &Class| {
        let ones: u32 = class.packets.iter().zip(row).map(|(a, b)| (a & b).count_ones()).sum();
        let zeros = class.size - ones;
        let like_repair = match class.weight {
            0 => ones + zeros * (1 + uncovered),
            1 => zeros,
            _ => 0,
        };
        pairs(ones) + pairs(zeros) + like_repair
    };
    classes.iter().map(of).sum()
}

fn pairs(count: u32) -> u32 {
    count * count.saturating_sub(1) / 2
}

/// With all packets spread evenly over the signatures.
fn least_cost(sbl: u32, count: usize) -> u32 {
    let (packets, signatures) = (sbl + count as u32, (1 << count) - 1);
    let (each, fuller) = (packets / signatures, packets % signatures);
    fuller * pairs(each + 1) + (signatures - fuller) * pairs(each)
}
