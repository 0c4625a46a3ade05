//! Computes the repair symbols of a source block.

use super::adu::{Adu, AduPlace, BATCH, Slicer};
use super::fountain::Fountain;
use super::generator::{self, Row, Rows};
use crate::codec::math::matrix::Matrix;
use crate::codec::raptor::parameters::{ADU_HEADER, Parameters};

/// What the crates spend on each symbol of the padded block, in multiply-adds of one symbol.
/// `cargo bench --bench speed -- switch` measures both sides.
const RAPTORQ_COST: usize = 72;
const RAPTOR_COST: usize = 144;

/// All that a block's code depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub fountain: Fountain,
    pub k: u32,
    pub sbl: u32,
    /// T.
    pub size: usize,
    pub sequenced: bool,
}

/// The two ways to the same symbols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Rows,
    Crate,
}

impl Shape {
    pub fn new(parameters: &Parameters, sbl: u32, size: usize) -> Self {
        Self {
            fountain: parameters.fountain(),
            k: parameters.k(sbl),
            sbl,
            size,
            sequenced: parameters.is_sequenced(),
        }
    }

    /// The cheaper way to sum the block into `symbols` repair symbols.
    pub fn path(&self, symbols: usize) -> Path {
        let cost = if self.fountain == Fountain::Raptor { RAPTOR_COST } else { RAPTORQ_COST };
        let cheaper = symbols * self.sbl as usize <= cost * self.k as usize;
        if cheaper && Rows::exist(self.fountain, self.k, self.sbl) {
            Path::Rows
        } else {
            Path::Crate
        }
    }

    pub fn rows(&self) -> Option<Rows> {
        Rows::get(self.fountain, self.k, self.sbl)
    }

    /// The first `k` symbols of the block, end to end.
    pub fn lay_out<'a>(&self, k: u32, adus: impl Iterator<Item = Adu<'a>>) -> Vec<u8> {
        let (mut block, mut slicer) = (vec![0; k as usize * self.size], Slicer::default());
        let mut lay = |batch: &Slicer| {
            for (esi, symbol) in batch.symbols() {
                let used = symbol.len().min(self.size);
                if let Some(place) = block.chunks_mut(self.size).nth(esi as usize) {
                    place[..used].copy_from_slice(&symbol[..used]);
                }
            }
        };
        slicer.start(self);
        adus.for_each(|adu| slicer.slice(adu, &mut lay));
        slicer.flush(lay);
        block
    }
}

/// Repair symbols that grow as source packets are added.
#[derive(Default)]
pub struct Accumulator {
    /// For each source symbol, its coefficient in each repair symbol.
    factors: Vec<u8>,
    slicer: Slicer,
    symbols: Matrix,
}

/// Adds a batch of source symbols to `symbols`, given the `factors` of an [`Accumulator`].
fn add_batch(symbols: &mut Matrix, factors: &[u8], batch: &Slicer) {
    let (count, mut products) = (symbols.rows(), [Default::default(); BATCH]);
    for (product, (esi, symbol)) in products.iter_mut().zip(batch.symbols()) {
        // With the wrong T, a decoder's packets can run past the end of their block.
        let first = esi as usize * count;
        *product = (factors.get(first..first + count).unwrap_or_default(), symbol);
    }
    symbols.mul_add_all(&products[..batch.symbols().len()]);
}

impl Accumulator {
    /// Starts the symbols `esis` at zero.
    pub fn start(&mut self, shape: &Shape, esis: &[u32]) -> Option<()> {
        let rows = shape.rows()?;
        let rows: Vec<_> = esis.iter().map(|&esi| rows.row(esi)).collect::<Option<_>>()?;
        self.start_rows(shape, rows.iter());
        Some(())
    }

    /// Starts at zero the symbols that have these coefficients.
    pub fn start_rows<'a>(&mut self, shape: &Shape, rows: impl ExactSizeIterator<Item = &'a Row>) {
        let count = rows.len();
        self.factors.resize(shape.sbl as usize * count, 0);
        for (at, row) in rows.enumerate() {
            let column = self.factors[at..].iter_mut().step_by(count);
            column.zip(&**row).for_each(|(factor, from)| *factor = *from);
        }
        self.clear(shape, count);
    }

    fn clear(&mut self, shape: &Shape, count: usize) {
        self.slicer.start(shape);
        self.symbols.reset(count, shape.size);
    }

    pub fn add_all<'a>(&mut self, adus: impl Iterator<Item = Adu<'a>>) {
        for adu in adus {
            self.slicer.slice(adu, |batch| add_batch(&mut self.symbols, &self.factors, batch));
        }
    }

    /// The symbols, with all that has been added.
    pub fn symbols(&mut self) -> &mut Matrix {
        self.slicer.flush(|batch| add_batch(&mut self.symbols, &self.factors, batch));
        &mut self.symbols
    }

    /// Computes the symbols `esis` of a whole block.
    pub fn encode<'a>(
        &mut self,
        shape: &Shape,
        path: Path,
        esis: &[u32],
        adus: impl Iterator<Item = Adu<'a>>,
    ) -> Option<()> {
        if path == Path::Rows {
            self.start(shape, esis)?;
            self.add_all(adus);
            return Some(());
        }
        let k = shape.fountain.padded(shape.k);
        let mut encoder = generator::encoder(shape.fountain, k, &shape.lay_out(k, adus))?;
        self.clear(shape, esis.len());
        for (row, esi) in esis.iter().enumerate() {
            let symbol = encoder.symbol(esi + k - shape.k)?;
            self.symbols.row_mut(row)[..symbol.len()].copy_from_slice(&symbol);
        }
        Some(())
    }
}

/// A block that is not made of packets: the way in for test vectors, and for measuring the paths.
pub struct PlainBlock<'a> {
    pub fountain: Fountain,
    /// The symbols that the block is padded to.
    pub k: u32,
    pub bytes: &'a [u8],
    /// Of one symbol.
    pub size: usize,
}

impl PlainBlock<'_> {
    pub fn repair_symbols(&self, esis: &[u32], path: Path) -> Option<Vec<Vec<u8>>> {
        let Self { fountain, k, bytes: block, size } = *self;
        // Each byte column is a code of its own, so the three that F and L take can be cut off again.
        let packets = block.chunks(size);
        let shape = Shape {
            fountain,
            k,
            sbl: packets.len() as u32,
            size: ADU_HEADER + size,
            sequenced: false,
        };
        if path == Path::Rows && !Rows::exist(fountain, k, shape.sbl) {
            return None;
        }
        let adus = (0..)
            .zip(packets)
            .map(|(esi, packet)| Adu { place: AduPlace { esi, flow: 0 }, packet });
        let mut accumulator = Accumulator::default();
        accumulator.encode(&shape, path, esis, adus)?;
        let symbol = |row| accumulator.symbols().row(row)[ADU_HEADER..shape.size].to_vec();
        Some((0..esis.len()).map(symbol).collect())
    }
}
