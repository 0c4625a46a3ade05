//! The two-way link does what its fields say, since many tests and figures rest on it.

use gst::prelude::*;

use crate::support::media::MS;
use crate::support::two_way::RTCP;
use crate::support::{Media, Packet, Rig, TwoWay, Way};

/// The arrival of each of 20,000 packets, which are 1 ms apart and 1,000 bits long with their headers.
fn arrivals(mut way: Way) -> Vec<Option<u64>> {
    (0..20_000).for_each(|at| way.send(at * MS, Packet::new(vec![0; 97], None)));
    way.log.iter().map(|transit| transit.arrival).collect()
}

#[test]
fn jitter_keeps_the_order_and_reordering_does_not() {
    let jittered = arrivals(Way::new(1, 30 * MS).with(|way| way.jitter = 10 * MS));
    let delays = jittered.iter().zip(0..).map(|(arrival, at)| arrival.unwrap() / MS - at);
    assert_eq!((delays.clone().min(), delays.max()), (Some(30), Some(39)));
    assert!(jittered.is_sorted());
    assert!(!arrivals(Way::new(1, 0).with(|way| way.reorder = (0.01, 10 * MS))).is_sorted());
}

#[test]
fn bursts_and_outages_take_their_time() {
    let bursty = arrivals(Way::new(1, 0).with(|way| way.bursts = Some((0.2, 20 * MS))));
    let runs = bursty.chunk_by(|a, b| a.is_some() == b.is_some()).filter(|run| run[0].is_none());
    let lost: usize = runs.clone().map(<[_]>::len).sum();
    assert!((3400..4600).contains(&lost) && (17..24).contains(&(lost / runs.count())), "{lost}");

    let cut = arrivals(Way::new(1, 5 * MS).with(|way| way.outages.push(100 * MS..150 * MS)));
    assert!((0..cut.len()).filter(|&at| cut[at].is_none()).eq(100..150));
}

#[test]
fn a_bottleneck_passes_its_rate_and_delays_by_its_queue() {
    let came = arrivals(Way::new(1, 0).with(|way| way.bottleneck = Some((500_000, 100 * MS))));
    assert_eq!(came.iter().flatten().count(), 10_050);
    assert_eq!(came.iter().flatten().max(), Some(&(20_100 * MS)));
}

#[test]
fn timers_fire_at_both_ends_and_a_run_always_goes_the_same_way() {
    let media = Media::new(1).with(|m| m.spacing = 30 * MS).take(303);
    let [first, second] = [(); 2].map(|()| {
        let forth = Way::new(1, 40 * MS).lossy(0.1).with(|way| way.reorder = (0.1, 50 * MS));
        let decoder = Rig::in_pipeline("flexfecdec", &[]);
        TwoWay::one_way(Rig::new("flexfecenc"), decoder, forth).run(&media)
    });
    let closed = first.forth.log.last().unwrap().packet.time;
    assert!(closed > media[302].time, "the last block is closed by the clock");
    assert!(first.decoder.stat("recovered") > 10 && first.missing(&media, 400 * MS) < 10);
    assert!(first.out == second.out);
}

#[test]
fn the_way_back_leads_to_the_encoder() {
    let (encoder, decoder) =
        (Rig::with_pads("rtpfecenc adaptive=true", &[RTCP.1]), Rig::new("rtpfecdec"));
    let mut link = TwoWay::new(encoder, decoder, Way::new(1, 0), Way::new(2, 50 * MS));
    link.send(&Media::new(1).take(10));
    let report =
        [&[0x81, 201, 0, 7, 0, 0, 0, 9, 0x11, 0x22, 0x33, 0x44, 128][..], &[0; 19]].concat();
    link.back.send(10 * MS, Packet::new(report, None).on(RTCP.0));
    let overheads = [59, 60].map(|time| {
        link.run_to(time * MS);
        link.encoder.element.property::<f64>("overhead")
    });
    assert_eq!(overheads, [20.0, 50.0]);
}
