//! Tries a kernel against the portable one before it is trusted.
//!
//! A CPU, an emulator or a compiler may get an instruction wrong, and a wrong sum would come out
//! as a rebuilt packet that looks like any other.

use super::{ALIGNMENT, Kernel};
use crate::codec::log::Site;

/// Odd, so that each ends in a tail, and such that each loop of each vector width runs.
const LENGTHS: [usize; 8] = [1, 17, 33, 63, 65, 129, 255, 1023];

/// The longest of them.
const LONGEST: usize = LENGTHS[LENGTHS.len() - 1];

/// The rows of one multiply-add.
const ROWS: usize = 4;

/// The kernel to use, and what was wrong with those that came before it.
pub(super) struct Choice {
    pub kernel: Kernel,
    faults: Vec<Fault>,
}

/// The first operation in which a kernel differed from the portable one.
struct Fault {
    kernel: &'static str,
    operation: &'static str,
    length: usize,
}

impl Choice {
    /// Takes the first of `kernels` that is right, and tries the one named `wanted` ahead of them.
    pub fn among(mut kernels: Vec<Kernel>, wanted: &str) -> Self {
        kernels.sort_by_key(|kernel| kernel.name != wanted);
        let mut faults = Vec::new();
        let kernel = kernels
            .into_iter()
            .find(|kernel| check(kernel).map_err(|fault| faults.push(fault)).is_ok())
            .unwrap_or(Kernel::PORTABLE);
        Self { kernel, faults }
    }

    pub fn warn(&self, logger: &dyn log::Log) {
        for Fault { kernel, operation, length } in &self.faults {
            // Not `log::warn!`, which obeys the level of the process's global logger.
            let (level, module) = (log::Level::Warn, module_path!());
            Site { level, target: "", module, file: file!(), line: line!() }.write(
                logger,
                format_args!(
                    "The {kernel} kernel gets {operation} of length {length} wrong on this \
                     machine, so the {} kernel is used",
                    self.kernel.name
                ),
            );
        }
    }
}

fn check(kernel: &Kernel) -> Result<(), Fault> {
    if kernel.name == Kernel::PORTABLE.name {
        return Ok(());
    }
    // Each block of 256 bytes has every value once, and no two blocks are alike.
    let pattern = |i: usize| (i * 167 + i / 256 * 59) as u8;
    let bytes: Vec<u8> = (0..(ROWS + 1) * (LONGEST + ALIGNMENT)).map(pattern).collect();

    // Compares `size` bytes from `at` on, and those around them, which have to stay as they are.
    let differs = |at: usize, size: usize, operation: &dyn Fn(&Kernel, &mut [u8])| {
        let [got, expected] = [kernel, &Kernel::PORTABLE].map(|kernel| {
            let mut target = bytes[ALIGNMENT..][..at + size + ALIGNMENT].to_vec();
            operation(kernel, &mut target[at..at + size]);
            target
        });
        got != expected
    };
    let fault = |operation, length| Err(Fault { kernel: kernel.name, operation, length });

    for length in (1..=LONGEST).step_by(2) {
        let (at, source) = (length / 2 % ALIGNMENT, &bytes[1..][..length]);
        if differs(at, length, &|kernel, target| kernel.xor(target, source)) {
            return fault("an XOR", length);
        }
    }
    let factors: [u8; 256] = std::array::from_fn(|factor| factor as u8);
    for length in LENGTHS {
        let (stride, source) = (length + 2, &bytes[1..][..length]);
        for (at, factors) in factors.chunks(ROWS).enumerate() {
            let products = [(factors, source), (&factors[ROWS - 1..], &source[length / 2..])];
            if differs(at, ROWS * stride, &|kernel, rows| kernel.mul_add(rows, stride, &products)) {
                return fault("a multiply-add", length);
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::super::{Product, portable};
    use super::*;

    #[derive(Default)]
    struct Warnings(Mutex<Vec<String>>);

    impl log::Log for Warnings {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }

        fn log(&self, record: &log::Record) {
            assert_eq!(record.level(), log::Level::Warn);
            self.0.lock().unwrap().push(record.args().to_string());
        }

        fn flush(&self) {}
    }

    /// The name of the kernel that is taken, and the warnings.
    fn choose(kernels: &[Kernel], wanted: &str) -> (&'static str, Vec<String>) {
        let (choice, warnings) = (Choice::among(kernels.to_vec(), wanted), Warnings::default());
        choice.warn(&warnings);
        (choice.kernel.name, warnings.0.into_inner().unwrap())
    }

    const RIGHT: Kernel = Kernel { name: "right", ..Kernel::PORTABLE };
    const NO_TAIL: Kernel = Kernel { name: "wrong", xor: xor_without_tail, ..RIGHT };

    fn xor_without_tail(target: &mut [u8], source: &[u8]) {
        portable::xor(target, &source[..source.len() / 2 * 2]);
    }

    /// Has one bit wrong in one of the 65,536 products.
    fn wrong_product<const A: u8, const B: u8>(rows: &mut [u8], stride: usize, all: &[Product]) {
        portable::mul_add(rows, stride, all);
        for (factors, source) in all {
            for row in (0..factors.len()).filter(|&row| factors[row] == A) {
                for at in (0..source.len()).filter(|&at| source[at] == B) {
                    rows[row * stride + at] ^= 1;
                }
            }
        }
    }

    fn first_product_only(rows: &mut [u8], stride: usize, products: &[Product]) {
        portable::mul_add(rows, stride, &products[..1]);
    }

    fn past_the_end(rows: &mut [u8], stride: usize, products: &[Product]) {
        portable::mul_add(rows, stride, products);
        rows[products[0].1.len()] = 0;
    }

    #[test]
    fn a_wrong_kernel_gives_way_to_the_next_with_a_warning() {
        let (name, warnings) = choose(&[NO_TAIL, RIGHT, Kernel::PORTABLE], "");
        assert_eq!(name, "right");
        assert_eq!(
            warnings,
            ["The wrong kernel gets an XOR of length 1 wrong on this machine, \
              so the right kernel is used"]
        );
    }

    #[test]
    fn small_faults_in_a_multiply_add_are_found() {
        let faults = [
            wrong_product::<0, 0>,
            wrong_product::<0x8e, 0x53>,
            wrong_product::<255, 255>,
            first_product_only,
            past_the_end,
        ];
        let kernels = faults.map(|mul_add| Kernel { name: "wrong", mul_add, ..RIGHT });
        let (name, warnings) = choose(&kernels, "");
        assert_eq!((name, warnings.len()), ("portable", faults.len()));
        assert!(warnings.iter().all(|line| line.contains("a multiply-add")), "{warnings:?}");
    }

    #[test]
    fn a_kernel_that_is_asked_for_is_checked_too() {
        let (name, warnings) = choose(&[RIGHT, NO_TAIL], "wrong");
        assert_eq!((name, warnings.len()), ("right", 1));
    }

    #[test]
    fn every_kernel_of_this_cpu_passes_and_can_be_asked_for() {
        let kernels = Kernel::available();
        assert_eq!(choose(&kernels, "unknown"), (kernels[0].name, vec![]));
        for kernel in &kernels {
            assert_eq!(choose(&kernels, kernel.name), (kernel.name, vec![]));
            // scripts/check-avx512 reads this, to be sure that its emulator offers them all.
            println!("The {} kernel passes", kernel.name);
        }
    }
}
