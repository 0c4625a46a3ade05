//! Memory and work stay bounded, whatever comes. The whole process runs under a cap on memory.

mod support;

use std::alloc::System;
use std::collections::HashSet;
use std::sync::{Mutex, MutexGuard};

use cap::Cap;
use cpu_time::ThreadTime;
use gst::prelude::*;
use support::media::{MS, hex, rtp};
use support::rig::MAIN;
use support::{Media, Packet, Rig, Rng};

const MIB: usize = 1 << 20;

/// Counts packets too, since the rig's buffers wrap vectors.
#[global_allocator]
static MEMORY: Cap<System> = Cap::new(System, 512 * MIB);

const PAIRS: [&str; 4] = ["flexfec", "ulpfec", "raptorfec", "rtpfec"];

/// The tests share one count, so they take turns.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

#[test]
fn the_loss_free_path_allocates_only_once_for_many_media_packets() {
    let _turn = alone();
    for pair in PAIRS {
        let media = Media::new(1).with(|m| (m.sizes, m.frame) = ((1200, 1200), 25)).take(12_000);
        let sent = Rig::new(&format!("{pair}enc")).feed(&media);
        for (side, packets) in [("enc", &media), ("dec", &sent), ("dec ordered=false", &sent)] {
            let rig = Rig::new(&format!("{pair}{side}"));
            rig.outputs[MAIN]
                .add_probe(gst::PadProbeType::BUFFER, |_, _| gst::PadProbeReturn::Handled);
            let (pad, mut allocating) = (rig.input(MAIN), 0);
            for (at, packet) in packets.iter().enumerate() {
                let (buffer, before) = (packet.buffer(), MEMORY.total_allocated());
                pad.push(buffer).unwrap();
                // An encoder makes its repair packets at a block's end, and the window has to fill.
                let exempt = at < 6000 || packet.pt() != 96 || (side == "enc" && at % 25 == 24);
                allocating += usize::from(!exempt && MEMORY.total_allocated() > before);
            }
            assert!(allocating <= 6000 / 12, "{pair}{side}: {allocating}");
        }
    }
}

/// Pushes made-up repair packets among a few media packets, and counts the warnings of a limit.
/// Memory must level off below `most`, the media must flow, and the work must not explode: the
/// bound on CPU time is far above what this takes.
fn flood(
    decoder: &str,
    packets: usize,
    most: usize,
    mut repair: impl FnMut(usize, u16) -> Vec<u8>,
) -> usize {
    let _turn = alone();
    let (before, start) = (MEMORY.allocated(), ThreadTime::now());
    let (rig, mut sender, mut out, mut peaks) = (Rig::new(decoder), Media::new(2), 0, [0; 2]);
    for at in 0..packets {
        if at % 1000 == 0 {
            out += rig.feed(&[sender.packet()]).len();
            rig.forget_events();
        }
        rig.push(&Packet::new(repair(at, sender.seq), sender.time));
        peaks[2 * at / packets] =
            peaks[2 * at / packets].max(MEMORY.allocated().saturating_sub(before));
    }
    assert_eq!(out + rig.run(&[]).len(), packets / 1000, "{decoder}");
    assert!(peaks[1] < most && peaks[1] < peaks[0] + peaks[0] / 10 + MIB, "{decoder}: {peaks:?}");
    assert!(rig.stat("discarded") + rig.stat("evicted") > 0, "{decoder}");
    assert!(start.elapsed().as_secs() < 300, "{decoder}");
    limit_warnings(&rig)
}

fn limit_warnings(rig: &Rig) -> usize {
    let mut warnings = rig.warnings();
    warnings.retain(|warning| warning.starts_with("A limit was reached"));
    assert_eq!(warnings.iter().collect::<HashSet<_>>().len(), warnings.len(), "{warnings:?}");
    warnings.len()
}

/// RFC 8627 with L and D.
fn flexfec(ssrc: u32, base: u16, [l, d]: [u8; 2], length: usize) -> Vec<u8> {
    let payload = [
        &ssrc.to_be_bytes()[..],
        &hex("4060 0000 00000000"),
        &base.to_be_bytes(),
        &[l, d],
        &vec![1; length],
    ]
    .concat();
    let mut packet = rtp(9, 0, 0, (123, false), &payload);
    packet[0] |= 1;
    packet
}

const SSRC: u32 = 0x1122_3344;

#[test]
fn repair_packets_that_never_become_usable() {
    never_usable(60_000);
}

#[test]
#[ignore = "takes half a minute"]
fn a_million_repair_packets_that_never_become_usable() {
    never_usable(1_000_000);
}

fn never_usable(packets: usize) {
    let pair = |at: usize| 2 * (at % 1000) as u16;
    let warnings = flood("flexfecdec", packets, 48 * MIB, |at, seq| {
        flexfec(SSRC, seq + 2 + pair(at), [200, 2], 1200)
    });
    assert_eq!(warnings, 1);
    let ulpfec = |at, seq: u16| {
        let header = [
            hex("0060"),
            (seq + 2 + pair(at)).to_be_bytes().to_vec(),
            hex("00000000 0000 0004 c000 01020304"),
        ];
        rtp(SSRC, 0, 0, (122, false), &header.concat())
    };
    assert_eq!(flood("ulpfecdec", packets, 16 * MIB, ulpfec), 2, "of waiting, and of solving");
}

#[test]
fn repair_packets_that_claim_the_largest_grid() {
    let column = |at: usize, seq: u16| {
        flexfec(SSRC, seq.wrapping_sub(64_000).wrapping_add((at % 255) as u16), [255, 255], 1200)
    };
    assert_eq!(flood("flexfecdec", 20_000, 48 * MIB, column), 1);
}

#[test]
fn repair_packets_for_ever_new_ssrcs() {
    assert_eq!(
        flood("flexfecdec", 200_000, 48 * MIB, |at, _| flexfec(at as u32, 7, [5, 5], 100)),
        2,
        "of the SSRCs, and of the packets that wait"
    );
}

#[test]
fn repair_packets_that_claim_the_largest_block() {
    let block = |name: u16, sbl: u16, esi: u32| {
        [&name.to_be_bytes()[..], &sbl.to_be_bytes(), &esi.to_be_bytes()[1..], &[1; 1408]].concat()
    };
    let repair = |at: usize, seq: u16| {
        let isn = seq.wrapping_sub(56_000).wrapping_add((at % 500) as u16);
        rtp(9, 0, 0, (124, false), &block(isn, 56_403, 56_403 + at as u32))
    };
    assert_eq!(flood("raptorfecdec kmax=56403 payload-id=b", 4000, 200 * MIB, repair), 1);
}

#[test]
fn source_blocks_that_claim_the_largest_size() {
    let _turn = alone();
    let (before, rig) = (MEMORY.allocated(), Rig::new("raptorfecdec scheme=2 kmax=56403"));
    for sbn in 0..1000u16 {
        let media =
            [&rtp(1, sbn, 0, (96, false), &[7; 20])[..], &sbn.to_be_bytes(), &[0, 0]].concat();
        let repair = rtp(
            9,
            0,
            0,
            (124, false),
            &[&sbn.to_be_bytes()[..], &hex("dc53 dc53"), &[1; 1408]].concat(),
        );
        [media, repair].into_iter().for_each(|bytes| rig.push(&Packet::new(bytes, Some(0))));
        assert!(MEMORY.allocated() < before + 200 * MIB);
    }
    assert_eq!((rig.run(&[]).len(), limit_warnings(&rig)), (1000, 1));
    assert!(rig.stat("evicted") > 0);
}

#[test]
fn media_of_ever_new_ssrcs_flows_and_its_memory_returns() {
    let _turn = alone();
    for element in
        PAIRS.into_iter().flat_map(|pair| ["enc", "dec"].map(|side| format!("{pair}{side}")))
    {
        let (rig, mut sender, mut rng) =
            (Rig::new(&element), Media::new(3).with(|m| m.spacing = MS / 10), Rng(4));
        let count =
            |packets: Vec<Packet>| packets.iter().filter(|packet| packet.pt() == 96).count();
        let mut out = count(rig.feed(&sender.take(5000)));
        let before = MEMORY.allocated();
        for _ in 0..5000 {
            sender.ssrc = rng.next() as u32;
            out += count(rig.feed(&sender.take(2)));
            assert!(MEMORY.allocated() < before + 16 * MIB, "{element}");
        }
        sender.pause(30_000 * MS);
        out += count(rig.run(&sender.take(10)));
        assert_eq!((out, limit_warnings(&rig)), (15_010, 1), "{element}");
        assert!(MEMORY.allocated() < before + MIB / 2, "{element}");
    }
}

#[test]
fn a_decoder_holds_at_most_its_byte_limit_while_time_stands_still() {
    let _turn = alone();
    let (before, rig) = (MEMORY.allocated(), Rig::new("flexfecdec"));
    let mut sender = Media::new(5).with(|m| (m.spacing, m.sizes) = (0, (60_000, 60_000)));
    let out: usize = (0..5000).map(|_| rig.feed(&[sender.packet()]).len()).sum();
    assert!(MEMORY.allocated() < before + 130 * MIB && out > 2500);
    assert_eq!(rig.warnings().len(), 1);
}

/// A packet that waits behind a gap is held twice: as its buffer, and as the copy for the sums.
#[test]
fn a_decoder_stays_within_three_times_its_window() {
    let _turn = alone();
    for pair in PAIRS {
        let media =
            Media::new(6).with(|m| (m.sizes, m.spacing) = ((1200, 1200), MS / 20)).take(30_000);
        let arrived =
            support::Link::lossy(1, 0.05, 3.0).carry(&Rig::new(&format!("{pair}enc")).run(&media));
        let (before, rig) = (MEMORY.allocated(), Rig::new(&format!("{pair}dec")));
        for packets in arrived.chunks(10) {
            rig.feed(packets);
            rig.forget_events();
            assert!(MEMORY.allocated() < before + 3 * 4000 * 1212, "{pair}");
        }
    }
}
