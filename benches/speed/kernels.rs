//! The arithmetic alone.

use std::hint::black_box;
use std::time::Instant;

use gstrtpfec::codec::math::kernel::{ALIGNMENT, Kernel};
use gstrtpfec::codec::raptor::{Fountain, Path, PlainBlock};

use crate::support::Rng;
use crate::support::table::print_line;

const SYMBOL: usize = 1216;

/// Nanoseconds for one call: the best of several runs.
fn time(calls: u32, mut work: impl FnMut()) -> f64 {
    let run = |_| {
        let start = Instant::now();
        (0..calls).for_each(|_| work());
        start.elapsed()
    };
    (0..7).map(run).min().unwrap().as_nanos() as f64 / f64::from(calls)
}

pub fn beside_memcpy() {
    let mut storage = Rng(1).bytes(6 * SYMBOL + ALIGNMENT);
    let start = storage.as_ptr().align_offset(ALIGNMENT);
    let (source, rows) = storage[start..].split_at_mut(SYMBOL);
    print_line!("| ns for {SYMBOL} bytes | XOR | Multiply-add, each of 5 rows |\n|---|---|---|");
    let copy = time(100_000, || black_box(&mut rows[..SYMBOL]).copy_from_slice(black_box(source)));
    print_line!("| memcpy | {copy:.1} | |");
    for kernel in Kernel::available() {
        let xor = time(100_000, || kernel.xor(black_box(&mut rows[..SYMBOL]), source));
        let mul_add = time(10_000, || {
            kernel.mul_add(black_box(rows), SYMBOL, &[(&[2, 71, 133, 200, 9], source)])
        });
        print_line!("| {} | {xor:.1} | {:.1} |", kernel.name(), mul_add / 5.0);
    }
}

/// Rows cost in proportion to the repair symbols, and the crates do not: where do they cross?
pub fn switch() {
    print_line!(
        "| Code | K | Rows, ns a packet and repair symbol | Crate, ns a packet | Equal at, repair symbols |\n|---|---|---|---|---|"
    );
    for (fountain, k) in [
        (Fountain::RaptorQ, 200),
        (Fountain::RaptorQ, 1002),
        (Fountain::RaptorQ, 4000),
        (Fountain::Raptor, 212),
        (Fountain::Raptor, 1281),
    ] {
        let (block, esis) = (Rng(2).bytes(k as usize * (SYMBOL - 3)), Vec::from_iter(k..k + 100));
        let cost = |path| {
            time(1, || {
                drop(black_box(
                    PlainBlock { fountain, k, bytes: &block, size: SYMBOL - 3 }
                        .repair_symbols(&esis, path)
                        .unwrap(),
                ))
            }) / f64::from(k)
        };
        let (rows, whole) = (cost(Path::Rows) / 100.0, cost(Path::Crate));
        print_line!("| {fountain:?} | {k} | {rows:.1} | {whole:.0} | {:.0} |", whole / rows);
    }
}
