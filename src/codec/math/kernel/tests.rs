use super::{ALIGNMENT, Kernel, portable};
use crate::codec::math::gf256;

fn noise(length: usize, seed: u32) -> Vec<u8> {
    let byte = |i: u32| ((i + seed).wrapping_mul(0x9e37_79b1) >> 19) as u8;
    (0..length as u32).map(byte).collect()
}

/// Every length up to past the widest strip, and the sizes of real packets.
fn lengths() -> impl Iterator<Item = usize> {
    (0..=520).chain([1200, 1216, 1408, 9000])
}

#[test]
fn xor_equals_the_portable_one_at_all_lengths_and_alignments() {
    let (source, start) = (noise(9200, 1), noise(9200, 77_777));
    for kernel in Kernel::available() {
        for (length, at) in lengths().flat_map(|n| (0..ALIGNMENT).map(move |at| (n, at))) {
            let source = &source[(at * 7 + length) % ALIGNMENT..][..length];
            let mut expected = start[..length + 2 * ALIGNMENT].to_vec();
            let mut got = expected.clone();
            portable::xor(&mut expected[at..at + length], source);
            kernel.xor(&mut got[at..at + length], source);
            assert_eq!(got, expected, "{} at {at}, {length} bytes", kernel.name());
        }
    }
}

#[test]
fn mul_add_equals_the_portable_one_at_all_lengths_and_alignments() {
    let (source, start) = (noise(9200, 2), noise(40_000, 99_999));
    for kernel in Kernel::available() {
        for (length, at) in lengths().flat_map(|n| (0..ALIGNMENT).map(move |at| (n, at))) {
            let source = &source[(at * 7 + length) % ALIGNMENT..][..length];
            let factors = [(length + at) as u8, 0, 1, 0x8e];
            let stride = length + 3;
            let mut expected = start[..at + 4 * stride].to_vec();
            let mut got = expected.clone();
            let products = [
                (&factors[1..], &source[length / 3..]),
                (&factors, source),
                (&factors[3..], source),
                (&[], source),
            ];
            portable::mul_add(&mut expected[at..], stride, &products);
            kernel.mul_add(&mut got[at..], stride, &products);
            assert_eq!(got, expected, "{} at {at}, {length} bytes", kernel.name());
        }
    }
}

#[test]
fn every_kernel_knows_the_whole_multiplication_table() {
    let elements: Vec<u8> = (0..=255).collect();
    let row = |&a| elements.iter().map(move |&b| gf256::multiply(a, b));
    let expected: Vec<u8> = elements.iter().flat_map(row).collect();
    for kernel in Kernel::available() {
        let mut table = vec![0; 256 * 256];
        kernel.mul_add(&mut table, 256, &[(&elements, &elements)]);
        assert!(table == expected, "{}", kernel.name());
    }
}

/// Without this, the tests above would pass on ARM by comparing the portable kernel with itself.
#[test]
#[cfg(target_arch = "aarch64")]
fn neon_is_used_on_arm() {
    let names: Vec<_> = Kernel::available().iter().map(Kernel::name).collect();
    assert_eq!(names, ["neon", "portable"]);
    let wanted = std::env::var(super::OVERRIDE).unwrap_or("neon".into());
    assert_eq!(Kernel::active().name(), wanted);
}
