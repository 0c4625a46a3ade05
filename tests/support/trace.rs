//! Real encoders' streams, from the traces in `tests/data/traces`, and what a link leaves of them.

use std::collections::{HashMap, VecDeque};

use gstrtpfec::codec::parity::Format;
use gstrtpfec::codec::parity::wire::Repair;
use gstrtpfec::codec::rtp::FixedHeader;

use super::media::{MS, rtp};
use super::{Packet, Rig, Rng};

/// Each row is a packet: its time in microseconds, its bytes, its marker, and whether it starts a key
/// frame.
pub const TRACES: [(&str, &str); 4] = [
    ("opus-32k", include_str!("../data/traces/opus-32k.csv")),
    ("h264-500k", include_str!("../data/traces/h264-500k.csv")),
    ("h264-2m", include_str!("../data/traces/h264-2m.csv")),
    ("h264-8m", include_str!("../data/traces/h264-8m.csv")),
];

pub const CAPS: &str =
    "application/x-rtp, media=video, clock-rate=90000, payload=96, ssrc=(uint)287454020";

/// A packet that takes this long counts as missing.
pub const WINDOW: u64 = 200 * MS;

/// `count` packets, at most 65,536, of the trace in a loop. Each one's number is its place.
pub fn stream(name: &str, count: usize) -> Vec<Packet> {
    let (_, text) = TRACES.iter().find(|trace| trace.0 == name).unwrap();
    let row = |line: &str| line.split(',').map(|cell| cell.parse().unwrap()).collect();
    let rows: Vec<Vec<u64>> = text.lines().skip(1).map(row).collect();
    let mut times: Vec<_> = rows.iter().map(|row| row[0]).collect();
    times.dedup();
    let (period, mut rng) = (times[times.len() - 1] + times[2] - times[1], Rng(1));
    let packet = |at: usize| {
        let [micros, length, marker, key] = rows[at % rows.len()][..] else { panic!("{name}") };
        let micros = micros + (at / rows.len()) as u64 * period;
        let payload = rng.bytes(length as usize - 12);
        let bytes =
            rtp(0x1122_3344, at as u16, (micros * 9 / 100) as u32, (96, marker == 1), &payload);
        let flags = if key == 1 { gst::BufferFlags::empty() } else { gst::BufferFlags::DELTA_UNIT };
        Packet { flags, ..Packet::new(bytes, Some(1000 * micros)) }
    };
    (0..count).map(packet).collect()
}

/// Repair per hundred of media, in packets and in bytes.
pub fn overhead(media: &[Packet], sent: &[Packet]) -> (f64, f64) {
    let bytes = |packets: &[Packet]| packets.iter().map(|packet| packet.bytes.len()).sum::<usize>();
    let over = |sent: usize, media: usize| 100.0 * (sent as f64 / media as f64 - 1.0);
    (over(sent.len(), media.len()), over(bytes(sent), bytes(media)))
}

/// What became of a stream.
pub struct Outcome {
    /// Not there within the window.
    pub missing: usize,
    /// The mean wait for a packet that was rebuilt in time, in milliseconds.
    pub wait: f64,
}

/// `known` has the time at which each packet was there, by its number.
pub fn judge(media: &[Packet], arrived: &[Packet], known: &HashMap<u16, u64>) -> Outcome {
    let delay = |packet: &Packet| known.get(&packet.seq()).map(|time| time - packet.time.unwrap());
    let in_time = media.iter().filter_map(delay).filter(|&delay| delay < WINDOW);
    let (count, total) = in_time.fold((0, 0), |(count, total), delay| (count + 1, total + delay));
    let rebuilt = count - arrived.iter().filter(|packet| packet.pt() == 96).count();
    Outcome { missing: media.len() - count, wait: total as f64 / rebuilt.max(1) as f64 / MS as f64 }
}

/// When an unordered decoder emits each packet. Panics on one that was not sent.
pub fn decode(decoder: &Rig, media: &[Packet], arrived: &[Packet]) -> HashMap<u16, u64> {
    let mut known = HashMap::new();
    for packet in arrived {
        for out in decoder.feed(std::slice::from_ref(packet)) {
            assert!(
                media[usize::from(out.seq())].bytes == out.bytes,
                "packet {} is wrong",
                out.seq()
            );
            known.entry(out.seq()).or_insert(packet.time.unwrap());
        }
    }
    known
}

/// When libwebrtc's FlexFEC receiver would have each packet. It keeps 48 repair packets and 192 media
/// packets, and rebuilds a packet only from a repair packet that lacks no other.
pub fn peel(arrived: &[Packet]) -> HashMap<u16, u64> {
    let (mut known, mut waiting, mut newest) = (HashMap::new(), VecDeque::<Vec<u16>>::new(), 0);
    for packet in arrived {
        if packet.pt() == 96 {
            newest = packet.seq();
            known.insert(newest, packet.time.unwrap());
            continue;
        }
        let members = draft_03_members(&packet.bytes);
        assert!(
            i32::from(newest) - i32::from(members[0]) < 192,
            "it reaches past what libwebrtc keeps"
        );
        waiting.push_back(members);
        waiting.drain(..waiting.len().saturating_sub(48));
        let lone = |members: &Vec<u16>, known: &HashMap<u16, u64>| {
            let mut lacking = members.iter().filter(|seq| !known.contains_key(seq));
            lacking.next().filter(|_| lacking.next().is_none()).copied()
        };
        while let Some(seq) = waiting.iter().find_map(|members| lone(members, &known)) {
            known.insert(seq, packet.time.unwrap());
        }
    }
    known
}

fn draft_03_members(packet: &[u8]) -> Vec<u16> {
    let header = FixedHeader::parse(gstrtpfec::codec::Bytes::one(packet)).unwrap();
    let Some(Repair::Parity(parity)) = Format::FlexDraft03.read(packet, &header, None) else {
        panic!("not a draft-03 repair packet");
    };
    let cover = parity.levels[0].0[0];
    cover.members.offsets().map(|offset| cover.base.wrapping_add(offset as u16)).collect()
}
