//! The rows against the crates, which are called here directly.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::repair_set::{RepairSet, Workspace};
use crate::codec::raptor::code::adu::{Adu, AduPlace};
use crate::codec::raptor::code::symbols::{Path, PlainBlock, Shape};
use crate::codec::raptor::payload_id::{RepairId, RepairSymbols};
use crate::codec::raptor::{Fountain, Parameters};

fn by_crate(fountain: Fountain, k: u32, block: &[u8], size: usize, esis: &[u32]) -> Vec<Vec<u8>> {
    let mut block = block.to_vec();
    block.resize(k as usize * size, 0);
    if fountain == Fountain::Raptor {
        let mut encoder = raptor_code::SourceBlockEncoder::new(&block, k as usize).unwrap();
        return esis.iter().map(|&esi| encoder.fountain(esi)).collect();
    }
    let config = raptorq::ObjectTransmissionInformation::new(0, size as u16, 1, 1, 1);
    let encoder = raptorq::SourceBlockEncoder::new(0, &config, &block);
    esis.iter().map(|esi| encoder.repair_packets(esi - k, 1)[0].data().to_vec()).collect()
}

#[test]
fn the_raptorq_vector_holds_with_and_without_padding() {
    let block: Vec<u8> = (0..200u32).map(|i| (i * i + 1) as u8).collect();
    let expected =
        [0x8a91_6f59_399b_e2e2u64, 0x0665_eba5_9316_68e6].map(|s| s.to_be_bytes().to_vec());
    for (k, path) in [(25, Path::Rows), (25, Path::Crate), (26, Path::Rows), (26, Path::Crate)] {
        let symbols = PlainBlock { fountain: Fountain::RaptorQ, k, bytes: &block, size: 8 }
            .repair_symbols(&[k, k + 1], path);
        assert_eq!(symbols.unwrap(), expected);
    }
}

#[test]
fn small_blocks_take_the_rows_and_large_ones_the_crates() {
    let path = |scheme, kmax, sbl, symbols| {
        Shape::new(&Parameters { kmax, ..Parameters::new(scheme) }, sbl, 1408).path(symbols)
    };
    assert_eq!(
        [path(6, 1002, 25, 5), path(5, 1281, 200, 20), path(2, 1002, 200, 20)],
        [Path::Rows; 3]
    );
    assert_eq!([path(6, 1002, 1000, 500), path(2, 56_403, 50_000, 1)], [Path::Crate; 2]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: RngSeed::Fixed(6681),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The repair counts lie on either side of the switch, and both paths run for each.
    #[test]
    fn both_paths_equal_the_crates_both_ways(
        raptorq in any::<bool>(),
        (sbl, padding) in (4u32..300, prop_oneof![Just(0u32), 1u32..200]),
        (size, first, repair) in (4usize..150, 0u32..60_000, prop_oneof![1u32..12, 100u32..280]),
        (loss, seed) in (1u32..4, any::<u64>()),
    ) {
        let fountain = if raptorq { Fountain::RaptorQ } else { Fountain::Raptor };
        let shape = Shape { fountain, k: sbl + padding, sbl, size, sequenced: false };
        let noise = |i: u64| ((i ^ seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as u32;
        let packet = |esi: u64| (0..noise(esi) as u64 % (size as u64 - 2)).map(|i| noise(esi << 20 | i) as u8).collect();
        let packets: Vec<Vec<u8>> = (0..sbl.into()).map(packet).collect();
        let adus = || (0..).zip(&packets).map(|(esi, packet)| Adu { place: AduPlace { esi, flow: 0 }, packet });
        let block = shape.lay_out(sbl, adus());
        let esis: Vec<u32> = (shape.k + first..).take(repair as usize).collect();
        let expected = by_crate(fountain, shape.k, &block, size, &esis);
        for path in [Path::Rows, Path::Crate] {
            let symbols = PlainBlock { fountain, k: shape.k, bytes: &block, size }.repair_symbols(&esis, path);
            prop_assert_eq!(symbols.as_ref(), Some(&expected));
        }

        let lost = (0..sbl).filter(|&esi| esi == 1 || noise(u64::from(esi) << 40) % 4 < loss);
        let missing: Vec<u32> = lost.take(repair as usize).collect();
        let here = || adus().filter(|adu| !missing.contains(&adu.place.esi));
        let mut set = RepairSet::new(shape);
        for (&esi, symbol) in esis.iter().zip(&expected) {
            let id = RepairId { block: 0, sbl, esi };
            set.add(symbol, &RepairSymbols { id, header: None, start: 0, size, count: 1 });
        }
        let by_rows = set.solve_by_rows(&missing, here(), false, &mut Workspace::default());
        let by_crate = set.solve_by_crate(&missing, here(), false);
        prop_assert_eq!(by_rows.as_ref().is_some_and(|s| *s.esis == *missing), by_crate.is_some());
        for solution in by_rows.iter().chain(&by_crate) {
            for (esi, symbol) in solution.esis.iter().zip(solution.bytes.chunks(size)) {
                prop_assert_eq!(symbol, &block[*esi as usize * size..][..size]);
            }
        }
    }
}
