//! `redfecenc`, against RFC 2198's layout, Chromium's packets and two decoders.

use crate::shared;
use crate::support::media::{MS, hex, rtp};
use crate::support::{Link, Packet, Rig, capture};

fn frame(number: u16, timestamp: u32, payload: &[u8]) -> Packet {
    Packet::new(rtp(7, number, timestamp, (111, false), payload), Some(u64::from(number) * 20 * MS))
}

fn speech() -> Vec<Packet> {
    let payload = |number: u16| vec![number as u8; 40 + usize::from(number) % 30];
    (0..100).map(|number| frame(number, u32::from(number) * 960, &payload(number))).collect()
}

fn bytes(packets: &[Packet]) -> Vec<&[u8]> {
    packets.iter().map(|packet| &packet.bytes[..]).collect()
}

#[test]
fn earlier_frames_come_first_and_the_oldest_before_all() {
    let encoder = Rig::new("redfecenc redundancy=2");
    let sent = encoder.run(&[frame(0, 0, &[1]), frame(1, 960, &[2, 2]), frame(2, 1920, &[3])]);
    assert_eq!(sent[0].bytes, hex("80790000 00000000 00000007 6f 01"));
    assert_eq!(sent[2].bytes, hex("80790002 00000780 00000007 ef1e0001 ef0f0002 6f 01 0202 03"));
    let counters = ["media-packets", "repair-packets", "repair-bytes", "unprotected"];
    assert_eq!(counters.map(|name| encoder.stat(name)), [3, 3, 16, 1]);
}

#[test]
fn as_many_losses_in_a_row_come_back_as_there_is_redundancy() {
    let media = speech();
    for (redundancy, ordered) in [(1, true), (1, false), (3, true), (3, false)] {
        let sent = Rig::new(&format!("redfecenc redundancy={redundancy}")).run(&media);
        let arrived = Link::dropping((20..20 + redundancy).chain(60..61 + redundancy)).carry(&sent);
        let decoder = Rig::new(&format!("ulpfecdec carriage=red red-pt=121 ordered={ordered}"));
        let (mut out, mut expected) = (decoder.run(&arrived), media.clone());
        out.sort_by_key(Packet::seq);
        expected.remove(60);
        assert_eq!(bytes(&out), bytes(&expected), "{redundancy} {ordered}");
    }
}

#[test]
fn rtpreddec_reads_it() {
    let media = speech();
    let arrived = Link::dropping([20, 60]).carry(&Rig::new("redfecenc").run(&media));
    assert_eq!(bytes(&Rig::new("rtpreddec pt=121").run(&arrived)), bytes(&media));
}

#[test]
fn a_frame_that_red_cannot_carry_or_place_is_not_repeated() {
    for (settings, first, second) in [
        ("", frame(0, 0, &[1; 1024]), frame(1, 960, &[2])),
        ("", frame(0, 0, &[1]), frame(1, 16_384, &[2])),
        ("", frame(0, 0, &[1]), frame(1, 0, &[2])),
        ("", frame(9, 0, &[1]), frame(5, 960, &[2])),
        ("mtu=27", frame(0, 0, &[1; 10]), frame(1, 960, &[2])),
    ] {
        let sent = Rig::new(&format!("redfecenc {settings}")).run(&[first, second]);
        assert_eq!(sent[1].payload(), [111, 2]);
    }
}

#[test]
fn what_is_not_to_be_wrapped_stays_as_it_is() {
    let rtcp = Packet::new(hex("80c90001 00000007"), Some(0));
    for (settings, packets) in [
        ("redundancy=0", speech()),
        ("media-pt=9", speech()),
        ("pt=111", speech()),
        ("", vec![rtcp]),
    ] {
        assert_eq!(
            bytes(&Rig::new(&format!("redfecenc {settings}")).run(&packets)),
            bytes(&packets)
        );
    }
}

#[test]
#[ignore = "needs ../shared/chromium"]
fn it_writes_what_chromium_writes() {
    let capture = capture::read(&shared("chromium/captures/opus-red-noext-1.pcap")).unwrap();
    let theirs = capture.into_iter().map(|it| Packet::new(it.payload, Some(it.time)));
    let theirs: Vec<_> = theirs.filter(|packet| packet.bytes[0] & 0x20 == 0).collect();
    let opus = Rig::new("ulpfecdec carriage=red red-pt=63 ordered=false").run(&theirs);
    let ours = Rig::new("redfecenc pt=63").run(&opus);
    assert!(ours.len() > 1000 && bytes(&ours[1..]) == bytes(&theirs[1..]));
}
