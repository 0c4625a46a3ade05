//! Gauss-Jordan elimination over GF(256), on coefficients alone.
//!
//! The solver never sees a payload. It says which unknowns the equations determine, and as which
//! sum of equations, so that payloads are touched only for packets that do come back.

use super::gf256::INVERSES;
use super::matrix::Matrix;

/// Equations in reduced row echelon form, taken one at a time.
#[derive(Default)]
pub struct Solver {
    unknowns: usize,
    /// Each row holds its coefficients, then its weights over the accepted equations.
    rows: Matrix,
    pivots: Vec<usize>,
    incoming: Matrix,
    factors: Vec<u8>,
}

impl Solver {
    /// Forgets all equations.
    pub fn reset(&mut self, unknowns: usize) {
        self.unknowns = unknowns;
        self.rows.reset(unknowns, 2 * unknowns);
        self.pivots.clear();
    }

    pub fn bytes(&self) -> usize {
        self.rows.rows() * self.rows.stride()
    }

    /// The number of equations accepted.
    pub fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// Takes an equation, whose coefficients `fill` writes over zeros. It is accepted if it does
    /// not follow from the earlier ones.
    pub fn add(&mut self, fill: impl FnOnce(&mut [u8])) -> bool {
        let (unknowns, rank) = (self.unknowns, self.rank());
        if rank == unknowns {
            return false;
        }
        self.reduce(fill);
        self.incoming.row_mut(0)[unknowns + rank] = 1;
        let reduced = self.incoming.row(0);
        let Some(pivot) = reduced[..unknowns].iter().position(|&c| c != 0) else {
            return false;
        };

        let inverse = INVERSES[usize::from(reduced[pivot])];
        self.rows.mul_add(rank, &[inverse], reduced);
        self.incoming.row_mut(0).copy_from_slice(self.rows.row(rank));
        self.factors.clear();
        self.factors.extend((0..rank).map(|row| self.rows.row(row)[pivot]));
        self.rows.mul_add(0, &self.factors, self.incoming.row(0));
        self.pivots.push(pivot);
        true
    }

    /// The weights of the accepted equations whose sum is this one, which follows from them.
    pub fn dependence(&mut self, fill: impl FnOnce(&mut [u8])) -> &[u8] {
        self.reduce(fill);
        &self.incoming.row(0)[self.unknowns..][..self.rank()]
    }

    /// Takes the accepted equations out of a new one.
    fn reduce(&mut self, fill: impl FnOnce(&mut [u8])) {
        self.incoming.reset(1, 2 * self.unknowns);
        fill(&mut self.incoming.row_mut(0)[..self.unknowns]);
        for (row, &pivot) in self.pivots.iter().enumerate() {
            let factor = self.incoming.row(0)[pivot];
            if factor != 0 {
                self.incoming.mul_add(0, &[factor], self.rows.row(row));
            }
        }
    }

    /// The unknowns that would be determined if all the others were known. They are the first that will do.
    pub fn pivots(&self) -> &[usize] {
        &self.pivots
    }

    /// Each determined unknown, with its weights over the accepted equations in their order.
    pub fn solutions(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let full = self.rank() == self.unknowns;
        self.pivots.iter().enumerate().filter_map(move |(row, &pivot)| {
            let (coefficients, weights) = self.rows.row(row).split_at(self.unknowns);
            let alone = full || coefficients[pivot + 1..].iter().all(|&c| c == 0);
            alone.then(|| (pivot, &weights[..self.rank()]))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solve(equations: &[&[u8]]) -> Vec<(usize, Vec<u8>)> {
        let mut solver = Solver::default();
        solver.reset(equations[0].len());
        for equation in equations {
            solver.add(|row| row.copy_from_slice(equation));
        }
        let mut found: Vec<_> = solver.solutions().map(|(x, w)| (x, w.to_vec())).collect();
        found.sort();
        found
    }

    #[test]
    fn solves_what_peeling_cannot() {
        let found = solve(&[&[1, 1, 0], &[1, 0, 1], &[1, 1, 1]]);
        assert_eq!(found, [(0, vec![1, 1, 1]), (1, vec![0, 1, 1]), (2, vec![1, 0, 1])]);
    }

    #[test]
    fn finds_the_one_determined_unknown_and_skips_a_repeated_equation() {
        assert_eq!(solve(&[&[1, 1, 0], &[1, 1, 0], &[1, 1, 1]]), [(2, vec![1, 1])]);
    }

    #[test]
    fn divides() {
        assert_eq!(solve(&[&[2, 0], &[0, 1]]), [(0, vec![0x8e, 0]), (1, vec![0, 1])]);
    }
}
