//! The repair symbols that have come for one block, and solving them for its lost symbols.

use super::Few;
use crate::codec::math::matrix::Matrix;
use crate::codec::math::solver::Solver;
use crate::codec::packet::Packet;
use crate::codec::raptor::code::adu::Adu;
use crate::codec::raptor::code::generator::Row;
use crate::codec::raptor::code::symbols::{Accumulator, Path, Shape};
use crate::codec::raptor::payload_id::RepairSymbols;

/// Repair symbols beyond the block's size that are kept. The chance of needing more is below 2^-32.
const SPARE: usize = 40;

/// The most lost symbols that rows solve for; beyond it the crates are faster.
const MAX_UNKNOWNS: usize = 512;

/// With this many more unknowns than equations, a single symbol is as good as never determined.
const MAX_DEFICIT: usize = 12;

/// How often the crates try one block. Each try takes at least one symbol more.
const MAX_TRIES: u32 = 12;

/// What all blocks of a decoder use in turn.
#[derive(Default)]
pub struct Workspace {
    solved: Matrix,
    factors: Vec<u8>,
    accumulator: Accumulator,
}

/// Source symbols, end to end in the order of their ESIs.
pub struct Solution {
    pub esis: Few<u32>,
    pub bytes: Vec<u8>,
    /// The last repair symbol that had no part in it, to check it against.
    pub spare: Option<usize>,
}

pub struct RepairSet<P> {
    pub shape: Shape,
    /// Each symbol's ESI, packet and place in it.
    symbols: Few<(u32, P, usize)>,
    /// The ESIs that the solver is set up for, the symbols it has seen, and those it accepted.
    unknowns: Few<u32>,
    solver: Solver,
    seen: usize,
    accepted: Few<(usize, Row)>,
    tries: u32,
    /// The block's last repair packet has come.
    finished: bool,
    /// The sequence number of each repair packet, or without RTP its ESI.
    numbers: Few<u32>,
    per_packet: u32,
}

impl<P: Packet> RepairSet<P> {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            symbols: Few::new(),
            unknowns: Few::new(),
            solver: Solver::default(),
            seen: 0,
            accepted: Few::new(),
            tries: 0,
            finished: false,
            numbers: Few::new(),
            per_packet: 1,
        }
    }

    pub fn len(&self) -> usize {
        self.symbols.len()
    }

    pub fn packets(&self) -> usize {
        self.numbers.len()
    }

    /// What the log calls its repair packets.
    pub fn numbers(&self) -> &[u32] {
        &self.numbers
    }

    /// The symbols in a repair packet.
    pub fn per_packet(&self) -> u32 {
        self.per_packet
    }

    /// What it holds, as symbols and as the solver's rows.
    pub fn bytes(&self) -> usize {
        self.len() * (self.shape.size + 64) + self.solver.bytes()
    }

    /// Takes the packet's symbols that it does not have yet.
    pub fn add(&mut self, packet: &P, repair: &RepairSymbols) {
        self.per_packet = repair.count;
        self.finished |= repair.header.is_some_and(|header| header.marker);
        let esis = repair.id.esi..repair.id.esi + repair.count;
        let ascending =
            self.symbols.last().is_none_or(|last| last.0 < esis.start) && self.len() > 64;
        let known = !ascending && self.symbols.iter().any(|symbol| esis.contains(&symbol.0));
        let room = (self.shape.sbl as usize + SPARE).saturating_sub(self.len());
        if !known && room > 0 {
            self.numbers.push(repair.header.map_or(repair.id.esi, |header| header.seq.into()));
        }
        let places = (repair.start..).step_by(repair.size);
        let symbols = esis.zip(places).map(|(esi, at)| (esi, packet.clone(), at));
        self.symbols.extend(symbols.take(if known { 0 } else { room }));
    }

    fn copy_symbol(&self, number: usize, target: &mut [u8]) {
        let (_, packet, at) = &self.symbols[number];
        packet.read(|bytes| bytes.copy_to(*at, &mut target[..self.shape.size]));
    }

    /// Whether it is worth listing `missing` symbols for [`Self::solve`].
    pub fn may_solve(&self, missing: usize) -> bool {
        missing <= self.len() + MAX_DEFICIT && self.len() > 0
    }

    /// Those of the `missing` symbols that the repair symbols and the packets `adus` determine. With
    /// `needs_spare`, all of them or none, and only if a repair symbol is left over.
    pub fn solve<'a>(
        &mut self,
        missing: &[u32],
        adus: impl Iterator<Item = Adu<'a>>,
        needs_spare: bool,
        workspace: &mut Workspace,
    ) -> Option<Solution> {
        match self.shape.path(missing.len()) {
            Path::Rows if missing.len() <= MAX_UNKNOWNS => {
                self.solve_by_rows(missing, adus, needs_spare, workspace)
            }
            _ => self.solve_by_crate(missing, adus, needs_spare),
        }
    }

    pub fn solve_by_rows<'a>(
        &mut self,
        missing: &[u32],
        adus: impl Iterator<Item = Adu<'a>>,
        needs_spare: bool,
        workspace: &mut Workspace,
    ) -> Option<Solution> {
        self.eliminate(missing)?;
        let complete = self.solver.rank() == missing.len();
        let spare =
            (0..self.len()).rfind(|n| self.accepted.binary_search_by_key(n, |a| a.0).is_err());
        let spare = spare.filter(|_| complete);
        if needs_spare && spare.is_none() {
            return None;
        }
        // A pass over the block for a few of many lost symbols would be made again for the rest.
        if !complete && missing.len() > MAX_DEFICIT && !self.finished {
            return None;
        }
        let mut solutions: Few<_> = self.solver.solutions().collect();
        solutions.sort_unstable_by_key(|solution| solution.0);
        solutions.first()?;

        // What is left of each repair symbol without the packets that are here.
        let Workspace { solved, factors, accumulator } = workspace;
        accumulator.start_rows(&self.shape, self.accepted.iter().map(|(_, row)| row));
        for (row, (number, _)) in self.accepted.iter().enumerate() {
            self.copy_symbol(*number, accumulator.symbols().row_mut(row));
        }
        accumulator.add_all(adus);
        let residues = &*accumulator.symbols();

        factors.clear();
        for row in 0..residues.rows() {
            factors.extend(solutions.iter().map(|(_, weights)| weights[row]));
        }
        let products = factors.chunks_exact(solutions.len()).enumerate();
        let products = products.map(|(row, factors)| (factors, residues.row(row)));
        solved.reset(solutions.len(), self.shape.size);
        solved.mul_add_all(&products.collect::<Few<_>>());
        let mut bytes = Vec::with_capacity(solved.rows() * self.shape.size);
        (0..solved.rows())
            .for_each(|row| bytes.extend_from_slice(&solved.row(row)[..self.shape.size]));
        let esis = solutions.iter().map(|&(column, _)| missing[column]).collect();
        Some(Solution { esis, bytes, spare })
    }

    /// Brings the solver up to date. It starts over only if the missing symbols have changed.
    fn eliminate(&mut self, missing: &[u32]) -> Option<()> {
        if *self.unknowns != *missing {
            self.unknowns = missing.into();
            self.solver.reset(missing.len());
            self.accepted.clear();
            self.seen = 0;
        }
        let rows = self.shape.rows()?;
        while self.seen < self.len() && self.solver.rank() < missing.len() {
            let row = rows.row(self.symbols[self.seen].0)?;
            let coefficients = missing.iter().map(|&esi| row[esi as usize]);
            if self.solver.add(|to| to.iter_mut().zip(coefficients).for_each(|(to, c)| *to = c)) {
                self.accepted.push((self.seen, row));
            }
            self.seen += 1;
        }
        Some(())
    }

    pub fn solve_by_crate<'a>(
        &mut self,
        missing: &[u32],
        adus: impl Iterator<Item = Adu<'a>>,
        needs_spare: bool,
    ) -> Option<Solution> {
        let Shape { fountain, k, sbl, size, .. } = self.shape;
        let usable = self.len().checked_sub(needs_spare.into())?;
        if usable < missing.len() + self.tries as usize || self.tries == MAX_TRIES {
            return None;
        }
        self.tries += 1;
        let block = self.shape.lay_out(sbl, adus);
        let source =
            (0..).zip(block.chunks(size)).filter(|(esi, _)| missing.binary_search(esi).is_err());
        let mut symbols: Vec<_> = source.map(|(esi, symbol)| (esi, symbol.to_vec())).collect();
        symbols.extend((sbl..k).map(|esi| (esi, vec![0; size])));
        symbols.extend((0..usable).map(|number| {
            let mut symbol = vec![0; size];
            self.copy_symbol(number, &mut symbol);
            (self.symbols[number].0, symbol)
        }));
        let block = fountain.decode(k, size, symbols)?;
        let symbol = |&esi: &u32| &block[esi as usize * size..][..size];
        Some(Solution {
            esis: missing.into(),
            bytes: missing.iter().map(symbol).collect::<Vec<_>>().concat(),
            spare: needs_spare.then_some(usable),
        })
    }

    /// Whether the whole block `adus` gives the repair symbol `number`, and the last of a packet. If
    /// T is only a divisor of the encoder's, a packet's first symbol can still be right.
    pub fn confirms<'a>(
        &self,
        number: usize,
        adus: impl Iterator<Item = Adu<'a>>,
        workspace: &mut Workspace,
    ) -> bool {
        let (shape, accumulator) = (&self.shape, &mut workspace.accumulator);
        let (numbers, mut symbol) = ([number, self.len() - 1], vec![0; shape.size]);
        let matches =
            |(row, number): (usize, usize), accumulator: &mut Accumulator, symbol: &mut [u8]| {
                self.copy_symbol(number, symbol);
                accumulator.symbols().row(row)[..shape.size] == *symbol
            };
        accumulator
            .encode(shape, shape.path(2), &numbers.map(|number| self.symbols[number].0), adus)
            .is_some()
            && numbers.into_iter().enumerate().all(|entry| matches(entry, accumulator, &mut symbol))
    }
}
