//! Windows of thousands of packets.

use crate::pairs::{PAIRS, Pair, each};
use crate::support::media::MS;
use crate::support::{Media, Packet, Rig};

/// 2,000 packets a window.
fn fast(seed: u64) -> Media {
    Media::new(seed).with(|m| m.spacing = MS / 10)
}

/// The repair packets that were sent in these milliseconds come 120 ms late, and the others in time.
fn delay_repair(pair: &Pair, packets: &mut [Packet], sent: std::ops::Range<u64>) {
    for packet in packets.iter_mut().filter(|packet| pair.is_repair(packet)) {
        let late = |time: u64| if sent.contains(&(time / MS)) { time + 120 * MS } else { time };
        packet.time = packet.time.map(late);
    }
    packets.sort_by_key(|packet| packet.time);
}

#[test]
fn repair_that_a_thousand_packets_have_overtaken_still_helps() {
    each(
        |pair| !pair.rides() && !pair.renumbers(),
        |pair| {
            let media = fast(1).take(6000);
            let sent = pair.encode(&media);
            for lost in [4000, 4004, 4012, 4020, 4024] {
                let mut arrived = pair.lose(&sent, [lost]);
                delay_repair(pair, &mut arrived, 399..410);
                pair.expect_all(&media, &arrived);
            }
        },
    );
}

#[test]
fn a_group_of_two_streams_keeps_the_packets_of_the_one_that_lost_none() {
    let pair = PAIRS.iter().find(|pair| pair.has("multi-ssrc")).unwrap();
    let (mut video, mut audio) = (fast(2), fast(3).with(|m| m.ssrc = 7));
    let packet = |at: usize| {
        let packet = if at % 100 == 12 { audio.packet() } else { video.packet() };
        Packet { time: Some(at as u64 * MS / 10), ..packet }
    };
    let media: Vec<_> = (0..6000).map(packet).collect();
    let mut arrived = pair.lose(&pair.encode(&media), [4012]);
    delay_repair(pair, &mut arrived, 400..404);
    pair.expect_all(&media, &arrived);
}

#[test]
fn the_first_block_of_a_far_wider_shape_is_repaired() {
    let (pair, media) = (&PAIRS[0], fast(4).take(6400));
    for top in ["column", "2d"] {
        let encoder = pair.encoder("");
        let mut sent = encoder.feed(&media[..4000]);
        encoder.set(&format!("l=40 d=30 top={top}"));
        sent.extend(encoder.run(&media[4000..]));
        pair.expect_all(&media, &pair.lose(&sent, [4001, 4002, 5190]));
    }
}

#[test]
fn a_far_wider_flow_that_joins_in_mid_stream_helps_at_once() {
    let (pair, media) = (&PAIRS[0], fast(5).take(7000));
    let mut sent = Rig::new("flexfecenc top=row").run(&media);
    let columns = Rig::new("flexfecenc l=40 d=30 ssrc=9").run(&media[4000..6400]);
    sent.extend(columns.into_iter().filter(|packet| pair.is_repair(packet)));
    sent.sort_by_key(|packet| packet.time);
    // Two losses in a row, which only columns repair.
    let arrived = pair.lose(&sent, [4601, 4602, 5801, 5802]);
    let decoder = pair.decoder("ordered=false");
    assert_eq!(pair.missing(&media, &decoder.run(&arrived)), [0usize; 0]);
    assert_eq!((decoder.stat("discarded"), decoder.warnings()), (0, vec![]));
}
