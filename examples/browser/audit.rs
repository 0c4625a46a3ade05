//! Drops packets of one call, and works out which frames should have survived.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gstrtpfec::codec::Packet;
use gstrtpfec::codec::parity::Format;
use gstrtpfec::codec::parity::wire::Repair;
use gstrtpfec::codec::rtp::FixedHeader;

use crate::calls::VIDEO_PT;
use crate::common::{Pipeline, filter};

/// The first key frame is let through, so that there is a picture.
const SPARED: u64 = 30;

#[derive(Default)]
struct Record {
    media: u64,
    drop_every: u64,
    /// The RTP timestamp of each dropped packet, by its number.
    dropped: BTreeMap<u16, u32>,
    /// What each repair packet that arrived protects.
    groups: Vec<Vec<u16>>,
    frames: BTreeSet<u32>,
}

pub struct Audit(Arc<Mutex<Record>>);

pub struct Verdict {
    sent: usize,
    intact: usize,
    corrupt: usize,
    dropped: usize,
    recoverable: usize,
    /// Frames with a packet that no repair packet could bring back.
    beyond_repair: usize,
}

impl Audit {
    /// Drops at the ICE element `wire`, where SRTP leaves the headers readable.
    pub fn attach(pipeline: &Pipeline, wire: &'static str, drop_every: u64) -> Self {
        let record = Arc::new(Mutex::new(Record { drop_every, ..Record::default() }));
        let (for_frames, for_packets) = (record.clone(), record.clone());
        filter(&pipeline.pad("frames", "src"), move |frame| {
            for_frames
                .lock()
                .unwrap()
                .frames
                .extend(frame.map_readable().map(|bytes| adler32(&bytes)));
            true
        });
        pipeline.0.connect_deep_element_added(move |_, _, element| {
            let record = for_packets.clone();
            let kind = element.factory().map(|factory| factory.name()).unwrap_or_default();
            let beside_wire = match kind.as_str() {
                "flexfecenc" => element.static_pad("src"),
                "flexfecdec" => element.static_pad("sink"),
                _ => None,
            };
            if kind == wire {
                filter(&element.pads()[0], move |packet| !record.lock().unwrap().drops(packet));
            } else if let Some(pad) = beside_wire {
                filter(&pad, move |packet| {
                    record.lock().unwrap().groups.extend(group(packet));
                    true
                });
            }
        });
        Self(record)
    }

    pub fn stop_loss(&self) {
        self.0.lock().unwrap().drop_every = 0;
    }

    pub fn judge_sent(&self, received: &str) -> Verdict {
        let record = self.0.lock().unwrap();
        Verdict::new(&record.frames, &sums(received), &record.dropped, &record.beyond_repair())
    }

    pub fn judge_received(&self, sent: &str) -> Verdict {
        let record = self.0.lock().unwrap();
        Verdict::new(&sums(sent), &record.frames, &record.dropped, &record.beyond_repair())
    }
}

impl Record {
    /// The dropped packets that stay lost if they are rebuilt one at a time, as a browser does.
    fn beyond_repair(&self) -> BTreeMap<u16, u32> {
        let mut lost = self.dropped.clone();
        let alone = |group: &Vec<u16>, lost: &BTreeMap<u16, u32>| {
            let mut missing = group.iter().filter(|seq| lost.contains_key(seq));
            missing.next().filter(|_| missing.next().is_none()).copied()
        };
        while let Some(seq) = self.groups.iter().find_map(|group| alone(group, &lost)) {
            lost.remove(&seq);
        }
        lost
    }

    fn drops(&mut self, packet: &gst::BufferRef) -> bool {
        let Some(header) =
            packet.to_owned().read(FixedHeader::parse).filter(|header| header.pt == VIDEO_PT)
        else {
            return false;
        };
        self.media += 1;
        let drops = self.media > SPARED && self.media.is_multiple_of(self.drop_every);
        self.dropped.extend(drops.then_some((header.seq, header.timestamp)));
        drops
    }
}

fn group(packet: &gst::BufferRef) -> Option<Vec<u16>> {
    let bytes = packet.map_readable().ok()?.to_vec();
    let header = bytes.read(FixedHeader::parse).filter(|header| header.pt != VIDEO_PT)?;
    let Repair::Parity(parity) = Format::FlexDraft03.read(&bytes, &header, None)? else {
        return None;
    };
    let cover = parity.levels[0].0[0];
    Some(cover.members.offsets().map(|offset| cover.base.wrapping_add(offset as u16)).collect())
}

fn sums(text: &str) -> BTreeSet<u32> {
    text.split(' ').filter_map(|sum| sum.parse().ok()).collect()
}

fn adler32(bytes: &[u8]) -> u32 {
    let step = |(a, b): (u32, u32), &byte: &u8| {
        ((a + u32::from(byte)) % 65_521, (b + a + u32::from(byte)) % 65_521)
    };
    let (a, b) = bytes.iter().fold((1, 0), step);
    b << 16 | a
}

impl Verdict {
    fn new(
        sent: &BTreeSet<u32>,
        arrived: &BTreeSet<u32>,
        dropped: &BTreeMap<u16, u32>,
        lost: &BTreeMap<u16, u32>,
    ) -> Self {
        Self {
            sent: sent.len(),
            intact: sent.intersection(arrived).count(),
            corrupt: arrived.difference(sent).count(),
            dropped: dropped.len(),
            recoverable: dropped.len() - lost.len(),
            beyond_repair: lost.values().collect::<BTreeSet<_>>().len(),
        }
    }

    pub fn passed(&self) -> bool {
        let is_protected = self.recoverable > 0 || self.dropped == 0;
        is_protected
            && self.intact > 0
            && self.corrupt == 0
            && self.intact + self.beyond_repair >= self.sent
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, intact, corrupt, dropped, recoverable, beyond_repair } = self;
        let word = if self.passed() { "ok" } else { "FAILED" };
        write!(
            f,
            "{word}, {recoverable} of {dropped} dropped packets recoverable; \
             {intact} of {sent} frames intact, {beyond_repair} beyond repair, {corrupt} corrupt"
        )
    }
}
