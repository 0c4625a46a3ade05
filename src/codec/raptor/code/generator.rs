//! The coefficients of repair symbols, cached for the whole process.
//!
//! In a block whose symbol `i` is zero but for a 1 in byte `i`, byte `i` of any repair symbol is
//! its coefficient for source symbol `i`. So the crates themselves are the source of every row.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::fountain::{Encoder, Fountain, Plan};
use super::selection;
use crate::codec::limits::GENERATOR_BYTES;
use crate::codec::sync::lock;

/// The most coefficients in a row, and the largest identity block.
const MAX_COLUMNS: usize = 4096;
const MAX_IDENTITY: usize = 16 << 20;

/// The bytes of rows, and the choices of ESIs, that one generator remembers.
const ROW_BYTES: usize = 512 << 10;
const MAX_SELECTIONS: usize = 512;

/// About what a RaptorQ plan takes for each source symbol.
const PLAN_BYTES_PER_SYMBOL: usize = 1024;

pub type Row = Arc<[u8]>;

/// The rows of one code and block size, over the block's first `columns` symbols.
pub struct Generator {
    fountain: Fountain,
    k: u32,
    columns: usize,
    state: Mutex<RowCache>,
}

struct RowCache {
    encoder: Encoder,
    rows: HashMap<u32, Row>,
    selections: HashMap<(u32, usize), Arc<[u32]>>,
}

enum Entry {
    Generator(Arc<Generator>),
    Plan(u32, Arc<Plan>),
}

/// Each entry with its cost; the one used last is at the end.
static CACHE: Mutex<Vec<(Entry, usize)>> = Mutex::new(Vec::new());

fn find<T>(wanted: impl Fn(&Entry) -> Option<T>) -> Option<T> {
    let mut cache = lock(&CACHE);
    let (at, found) =
        cache.iter().enumerate().rev().find_map(|(at, e)| Some((at, wanted(&e.0)?)))?;
    cache[at..].rotate_left(1);
    Some(found)
}

fn keep(entry: Entry, cost: usize) {
    let mut cache = lock(&CACHE);
    cache.push((entry, cost));
    while cache.iter().map(|entry| entry.1).sum::<usize>() > GENERATOR_BYTES {
        cache.remove(0);
    }
}

/// The crate's encoder for `block`, which is `k` symbols with `k == fountain.padded(k)`.
pub fn encoder(fountain: Fountain, k: u32, block: &[u8]) -> Option<Encoder> {
    let cached = |entry: &Entry| match entry {
        Entry::Plan(size, plan) if *size == k && fountain == Fountain::RaptorQ => {
            Some(plan.clone())
        }
        _ => None,
    };
    let plan = find(cached).or_else(|| {
        let plan = Arc::new(fountain.plan(k)?);
        keep(Entry::Plan(k, plan.clone()), k as usize * PLAN_BYTES_PER_SYMBOL);
        Some(plan)
    });
    fountain.encoder(block, block.len() / k as usize, plan.as_deref())
}

/// The rows of a block of `k` symbols, of which only the first `sbl` are not padding.
#[derive(Clone)]
pub struct Rows {
    generator: Arc<Generator>,
    /// What the code's own padding adds to an ESI.
    shift: u32,
}

impl Rows {
    fn columns(fountain: Fountain, k: u32, sbl: u32) -> usize {
        (sbl as usize).next_power_of_two().max(128).min(fountain.padded(k) as usize)
    }

    pub fn exist(fountain: Fountain, k: u32, sbl: u32) -> bool {
        let columns = Self::columns(fountain, k, sbl);
        columns <= MAX_COLUMNS && columns * k as usize <= MAX_IDENTITY
    }

    pub fn get(fountain: Fountain, k: u32, sbl: u32) -> Option<Self> {
        let (columns, padded) = (Self::columns(fountain, k, sbl), fountain.padded(k));
        let cached = |entry: &Entry| match entry {
            Entry::Generator(g) if (g.fountain, g.k, g.columns) == (fountain, padded, columns) => {
                Some(g.clone())
            }
            _ => None,
        };
        let generator = find(cached).or_else(|| Generator::build(fountain, padded, columns))?;
        Some(Self { generator, shift: padded - k })
    }

    /// At least `sbl` coefficients for the repair symbol `esi`.
    pub fn row(&self, esi: u32) -> Option<Row> {
        let Generator { columns, state, .. } = &*self.generator;
        let (esi, mut state) = (esi + self.shift, lock(state));
        if let Some(row) = state.rows.get(&esi) {
            return Some(row.clone());
        }
        let mut row = state.encoder.symbol(esi)?;
        row.resize(*columns, 0);
        if state.rows.len() * (columns + 64) >= ROW_BYTES {
            state.rows.clear();
        }
        Some(state.rows.entry(esi).or_insert(row.into()).clone())
    }

    /// `count` ESIs that make a good Raptor code for a block of `sbl`.
    pub fn select(&self, sbl: u32, count: usize) -> Arc<[u32]> {
        let Generator { k, state, .. } = &*self.generator;
        let RowCache { encoder, selections, .. } = &mut *lock(state);
        if selections.len() == MAX_SELECTIONS {
            selections.clear();
        }
        let select = || selection::select(*k, sbl, count, |esi| encoder.symbol(esi)).into();
        selections.entry((sbl, count)).or_insert_with(select).clone()
    }
}

impl Generator {
    fn build(fountain: Fountain, k: u32, columns: usize) -> Option<Arc<Self>> {
        let mut identity = vec![0; k as usize * columns];
        identity.iter_mut().step_by(columns + 1).take(columns).for_each(|byte| *byte = 1);
        let state = Mutex::new(RowCache {
            encoder: encoder(fountain, k, &identity)?,
            rows: HashMap::default(),
            selections: HashMap::default(),
        });
        let generator = Arc::new(Self { fountain, k, columns, state });
        // The crates keep the source symbols and somewhat more intermediate ones.
        keep(Entry::Generator(generator.clone()), 3 * identity.len() + ROW_BYTES);
        Some(generator)
    }
}

#[test]
fn the_cache_is_bounded() {
    for k in 4..200 {
        assert!(Rows::get(Fountain::Raptor, k, k).is_some());
    }
    let cache = lock(&CACHE);
    assert!(
        cache.len() < 196 && cache.iter().map(|entry| entry.1).sum::<usize>() <= GENERATOR_BYTES
    );
}
