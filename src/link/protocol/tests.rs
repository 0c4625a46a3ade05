//! An announcer and a gate, in virtual time.

use super::clock::{MILLISECOND as MS, SECOND, Shift, Time};
use super::keys::{Opener, Sealer, Secret, Way};
use super::limits::{FLOWS, SILENCE, STREAMS, WAITING_PACKETS};
use super::message::{Announcement, Message};
use super::*;
use crate::codec::rtp::FixedHeader;

const SECRET: Option<Secret> = Some(Secret([1; 32]));

fn path(port: u16) -> Path {
    Path { remote: ([127, 0, 0, 1], port).into(), local: None }
}

fn header(ssrc: u32, seq: u16, timestamp: u32) -> FixedHeader {
    FixedHeader { flags: 0x80, marker: false, pt: 96, seq, timestamp, ssrc }
}

fn rtp(header: FixedHeader) -> Vec<u8> {
    let mut packet = vec![7; 100];
    header.write(&mut packet);
    packet
}

fn media(pad: u32, clock_rate: u32) -> Media {
    Media { pad, caps: b"{}"[..].into(), clock_rate }
}

struct Sender {
    announcer: Announcer,
    sealer: Sealer,
    media: Media,
    path: Path,
    ssrc: u32,
    seq: u16,
}

impl Sender {
    fn new(session: u64, port: u16, secret: &Option<Secret>) -> Self {
        let (announcer, sealer) =
            (Announcer::new(session), Sealer::new(secret.as_ref(), Way::Forth));
        Self {
            announcer,
            sealer,
            media: media(0, 1000),
            path: path(port),
            ssrc: session as u32,
            seq: 0,
        }
    }

    /// The announcements that are due, and then a packet.
    fn datagrams(&mut self, now: Time) -> Vec<Vec<u8>> {
        self.seq = self.seq.wrapping_add(1);
        let header = header(self.ssrc, self.seq, (now / MS) as u32);
        self.announcer.note(&self.media, &header, Some(now), now).unwrap();
        let mut all: Vec<_> =
            self.announcer.announcements(now).iter().map(Announcement::to_bytes).collect();
        all.push(rtp(header));
        all.iter_mut().for_each(|datagram| assert!(self.sealer.seal(datagram)));
        all
    }

    fn send(&mut self, gate: &mut Gate, now: Time) -> Vec<Admitted> {
        admit(gate, &self.datagrams(now), self.path, now)
    }

    /// A packet each 10 ms. Returns the numbers that have passed.
    fn run(&mut self, gate: &mut Gate, times: std::ops::Range<Time>) -> Vec<u16> {
        times.step_by(10 * MS as usize).flat_map(|now| passed(&self.send(gate, now))).collect()
    }
}

fn admit(gate: &mut Gate, datagrams: &[Vec<u8>], path: Path, now: Time) -> Vec<Admitted> {
    let mut out = Vec::new();
    datagrams.iter().for_each(|datagram| gate.admit(datagram, path, now, &mut out));
    out
}

fn passed(admitted: &[Admitted]) -> Vec<u16> {
    let number = |item: &Admitted| match item {
        Admitted::Packet(packet) => Some(u16::from_be_bytes([packet[2], packet[3]])),
        _ => None,
    };
    admitted.iter().filter_map(number).collect()
}

#[test]
fn an_announcement_has_the_bytes_of_its_diagram() {
    let mut announcer = Announcer::new(0x0102_0304_0506_0708);
    announcer.note(&media(3, 90_000), &header(0xaabb_ccdd, 1, 9), Some(4), 6).unwrap();
    let announcement = announcer.announcements(7).remove(0);
    let words = [0x80cc_0011, 0xaabb_ccdd, u32::from_be_bytes(*b"LINK"), 0x0102_0304, 0x0506_0708]
        .into_iter()
        .chain([
            0,
            7,
            0,
            2,
            0,
            4,
            9,
            90_000,
            3,
            0x0001_007d,
            announcement.caps.digest,
            0x0002_0000,
            0x7b7d_0000,
        ]);
    let bytes: Vec<_> = words.flat_map(u32::to_be_bytes).collect();
    assert_eq!(announcement.to_bytes(), bytes);
    assert_eq!(Message::parse(&bytes), Ok(Message::Announcement(announcement)));
    for length in 0..bytes.len() {
        assert_eq!(Message::parse(&bytes[..length]), Err(Rejection::Malformed));
    }
}

/// The picture leaves 300 ms after its time, and the sound at once, from a card with a clock of its
/// own. Timestamps wrap, the path has jitter, and every third announcement is lost.
#[test]
fn sound_and_picture_stay_in_step_for_hours_while_the_clocks_drift() {
    for ppm in [-500, 500] {
        let ours = |theirs: Time| 77 * SECOND + theirs + theirs / 1_000_000 * ppm;
        let (mut announcer, mut shift, mut heard) =
            (Announcer::new(1), None::<Shift>, [None, None]);
        let streams = [(media(0, 90_000), 300 * MS, 90_000.0), (media(1, 48_000), 0, 48_010.0)];
        let (mut count, mut before) = (0, 0);
        for now in (SECOND..3 * 3600 * SECOND).step_by(100 * MS as usize) {
            let ticks = |pad: usize, time: Time| {
                ((time as f64 / 1e9 * streams[pad].2) as u32).wrapping_sub(9_000_000)
            };
            for (pad, (media, lag, _)) in streams.iter().enumerate() {
                let header = header(pad as u32, 0, ticks(pad, now - lag));
                announcer.note(media, &header, Some(now - lag), now).unwrap();
            }
            for stream in announcer.announcements(now) {
                count += 1;
                if count % 3 != 0 {
                    let came = ours(now + 50 * MS + count * 7 % 5 * MS);
                    shift.get_or_insert_with(|| Shift::new(stream.sent, stream.lag, came)).note(
                        stream.sent,
                        stream.lag,
                        came,
                    );
                    let pad = stream.pad as usize;
                    heard[pad] = Some(stream);
                }
            }
            let (came, taken) = (ours(now + 50 * MS), now - 300 * MS);
            let shift = shift.as_mut().unwrap().get(came);
            let [picture, sound] = [0, 1].map(|pad| {
                heard[pad].as_ref().unwrap().place(ticks(pad, taken), shift, came, 200 * MS)
            });
            assert!((picture - sound).abs() < MS, "{now}: {picture} {sound}");
            assert!((picture - came).abs() < 6 * MS, "{now}: {picture} {came}");
            assert!(before == 0 || (picture - before - 100 * MS).abs() < MS / 2, "{now}");
            before = picture;
        }
    }
}

#[test]
fn a_jump_is_announced_at_once_and_until_then_packets_play_as_they_come() {
    let (mut announcer, media) = (Announcer::new(1), media(0, 1000));
    let mut send = |timestamp, now| {
        announcer.note(&media, &header(1, 0, timestamp), Some(now), now).unwrap();
        announcer.announcements(now).pop()
    };
    let old =
        (0..=100).filter_map(|frame| send(20 * frame, Time::from(frame) * 20 * MS)).last().unwrap();
    let new = send(1_000_000, 2001 * MS).unwrap();
    assert_eq!(old.place(1_000_000, 0, 2005 * MS, 0), 2005 * MS);
    assert_eq!(new.place(1_000_000, 0, 2005 * MS, 0), 2001 * MS);
}

#[test]
fn a_rival_is_heeded_only_once_the_sender_is_silent_and_then_from_its_start() {
    for (secret, port) in [(None, 1), (None, 2), (SECRET, 1), (SECRET, 2)] {
        let mut gate = Gate::new(secret.clone(), 200);
        let (mut first, mut rival) = (Sender::new(1, 1, &secret), Sender::new(2, port, &secret));
        for now in (0..3 * SECOND).step_by(10 * MS as usize) {
            assert_eq!(passed(&first.send(&mut gate, now)), [first.seq]);
            assert_eq!(passed(&rival.send(&mut gate, now)), [0; 0]);
        }
        let mut restarted = Sender::new(3, port, &secret);
        let numbers = restarted.run(&mut gate, 3 * SECOND..3 * SECOND + SILENCE + 50 * MS);
        assert_eq!(numbers, Vec::from_iter(1..=restarted.seq));
    }
}

#[test]
fn a_sender_is_followed_to_a_new_port_but_not_by_a_copy_of_its_packets() {
    for secret in [None, SECRET] {
        let (mut gate, mut sender) = (Gate::new(secret.clone(), 200), Sender::new(1, 1, &secret));
        let first = sender.datagrams(0);
        admit(&mut gate, &first, path(1), 0);
        assert_eq!(passed(&admit(&mut gate, &first, path(9), MS)), [0; 0]);
        assert_eq!(gate.answer(first[0].clone()).unwrap().0, path(1));
        sender.path = path(2);
        assert_eq!(sender.run(&mut gate, 10 * MS..SECOND), Vec::from_iter(2..=100));
        assert_eq!(gate.answer(first[0].clone()).unwrap().0, path(2));
    }
}

#[test]
fn no_more_goes_back_than_has_come_and_nothing_to_a_group() {
    let report = [&[0x80, 201, 0, 1][..], &[0; 4]].concat();
    for secret in [None, SECRET] {
        let (mut gate, mut sender) = (Gate::new(secret.clone(), 200), Sender::new(1, 1, &secret));
        assert_eq!(gate.answer(report.clone()), None);
        let came = sender.datagrams(0);
        admit(&mut gate, &came, path(1), 0);
        let answers = std::iter::from_fn(|| gate.answer(report.clone())).take(1000);
        let sent: usize = answers.map(|answer| answer.1.len()).sum();
        assert!((100..=came.concat().len()).contains(&sent), "{sent}");
        sender.path.local = Some([239, 0, 0, 1].into());
        assert_eq!(passed(&sender.send(&mut gate, SECOND)), [2]);
        assert_eq!(gate.answer(report.clone()), None);
    }
}

#[test]
fn long_caps_come_in_pieces_and_rest_once_they_are_confirmed() {
    let text: Vec<_> = (0..5500).map(|at| at as u8).collect();
    let (mut gate, mut sender) = (Gate::new(None, 321), Sender::new(1, 1, &None));
    sender.media.caps = text.clone().into();
    assert_eq!(sender.datagrams(0).len(), 7);
    let (mut got, mut bytes) = (Vec::new(), 0);
    for now in (SECOND..14 * SECOND).step_by(200 * MS as usize) {
        let datagrams = sender.datagrams(now);
        bytes += if now < 4 * SECOND { 0 } else { datagrams[0].len() };
        for item in admit(&mut gate, &datagrams, path(1), now) {
            match item {
                Admitted::Stream(_, caps) => got.extend(caps),
                // At first there is no way back.
                Admitted::Reply(reply) if now > 3 * SECOND => {
                    let Ok(Message::Reply(reply)) = Message::parse(&reply) else { panic!() };
                    assert_eq!((reply.latency, &got), (321, &vec![text.clone()]));
                    sender.announcer.handle_reply(&reply, now);
                }
                _ => {}
            }
        }
    }
    assert!(got.len() == 1 && bytes < 9000, "{bytes}");
}

#[test]
fn the_end_of_a_stream_that_was_never_heard_is_ignored() {
    let mut sender = Sender::new(1, 1, &None);
    sender.datagrams(0);
    sender.announcer.add_pad(1);
    assert!(!sender.announcer.end(0, MS) && sender.announcer.end(1, MS));
    let last = sender.announcer.announcements(MS).remove(0);
    assert_eq!((last.ended, last.pads), (true, 1));
    let out = admit(&mut Gate::new(None, 200), &[last.to_bytes()], path(1), MS);
    assert_eq!(out, [Admitted::Dropped(Rejection::Foreign)]);
}

#[test]
fn streams_that_cannot_share_the_port_are_refused_and_repair_makes_way() {
    let mut announcer = Announcer::new(1);
    let mut note = |pad, ssrc, pt| {
        announcer.note(&media(pad, 1), &FixedHeader { pt, ..header(ssrc, 0, 0) }, None, 0)
    };
    assert_eq!(note(0, 0, 72), Err(Refusal::PayloadType(72)));
    assert_eq!((note(0, 0, 127), note(1, 1, 125)), (Ok(()), Ok(())));
    assert_eq!(note(2, 1, 96), Err(Refusal::SharedSsrc(1, 1)));
    (2..STREAMS as u32).for_each(|pad| note(pad, pad, 96).unwrap());
    assert_eq!((note(1000, 1000, 96), note(5, 1000, 96)), (Err(Refusal::TooMany), Ok(())));
    assert_eq!(announcer.repair_pt(), 126);
}

#[test]
fn packets_that_nothing_explains_are_dropped_at_the_bound() {
    let flood = vec![rtp(header(1, 1, 1)); WAITING_PACKETS + 3];
    assert_eq!(admit(&mut Gate::new(None, 200), &flood, path(1), 0).len(), 3);
}

#[test]
fn each_mismatch_of_passphrases_is_told_apart_and_lets_nothing_pass() {
    for (theirs, ours, rejection) in [
        (SECRET, Some(Secret([2; 32])), Rejection::WrongPassphrase),
        (SECRET, None, Rejection::Encrypted),
        (None, SECRET, Rejection::Unencrypted),
    ] {
        let out = Sender::new(1, 1, &theirs).send(&mut Gate::new(ours, 200), 0);
        assert_eq!(out, [Admitted::Dropped(rejection)]);
    }
}

#[test]
fn no_changed_replayed_or_reflected_packet_passes() {
    let (mut gate, mut sender) = (Gate::new(SECRET, 200), Sender::new(1, 1, &SECRET));
    sender.send(&mut gate, 0);
    for datagram in sender.datagrams(SECOND) {
        let is_dropped =
            |out: Vec<Admitted>| out.iter().all(|item| matches!(item, Admitted::Dropped(_)));
        let mut admit = |datagram: &[u8]| admit(&mut gate, &[datagram.to_vec()], path(1), SECOND);
        for at in 0..datagram.len() {
            let mut changed = datagram.clone();
            changed[at] ^= 0x10;
            assert!(is_dropped(admit(&changed)) && is_dropped(admit(&datagram[..at])), "{at}");
        }
        assert!(!is_dropped(admit(&datagram)));
        assert_eq!(admit(&datagram), [Admitted::Dropped(Rejection::Replayed)]);
        assert!(
            Opener::new(SECRET.as_ref(), Way::Back { session: 1 }).open_rtcp(&datagram).is_err()
        );
    }
}

#[test]
fn no_keystream_is_used_twice_whatever_the_numbers_do() {
    let mut seen = std::collections::HashSet::new();
    for _start in 0..2 {
        let mut sealer = Sealer::new(SECRET.as_ref(), Way::Forth);
        let numbers = [5, 5, 4, 65535, 0, 5].map(|seq| (0, seq));
        for (ssrc, seq) in
            numbers.into_iter().chain((1..=FLOWS as u32).map(|ssrc| (ssrc, 5))).chain(numbers)
        {
            let mut packet = rtp(header(ssrc, seq, 0));
            assert!(sealer.seal(&mut packet) && seen.insert(packet[12..28].to_vec()));
        }
    }
}

#[test]
fn an_encrypted_stream_is_joined_late_and_followed_to_a_new_key() {
    let (mut gate, mut sender) = (Gate::new(SECRET, 200), Sender::new(1, 1, &SECRET));
    for now in 0..10 {
        sender.seq = sender.seq.wrapping_add(30_000);
        sender.datagrams(now);
    }
    assert_eq!(sender.run(&mut gate, 10 * MS..SECOND).len(), 99);
    sender.sealer = Sealer::new(SECRET.as_ref(), Way::Forth);
    assert_eq!(sender.run(&mut gate, SECOND..2 * SECOND).len(), 100);
}
