//! What sequence numbers and SSRCs do.

use crate::pairs::{Pair, all, each};
use crate::support::media::MS;
use crate::support::{Link, Media, Packet};

#[test]
fn media_numbers_wrap_at_every_position_of_a_group() {
    all(|pair| {
        for before_wrap in 1..=26 {
            let media = Media::new(1).with(|m| m.seq = 0u16.wrapping_sub(before_wrap)).take(75);
            let sent = pair.encode(&media);
            for lost in [0, usize::from(before_wrap) - 1, before_wrap.into()] {
                pair.expect_all(&media, &pair.lose(&sent, [lost]));
            }
        }
    });
}

#[test]
fn repair_numbers_wrap_at_every_position_of_a_group() {
    each(
        |pair| !pair.has("carriage") && !pair.has("repair-rtp=false"),
        |pair| {
            let media = Media::new(2).take(50);
            for before_wrap in 1..=10 {
                let mut sent = pair.lose(&pair.encode(&media), [4, 33]);
                for packet in sent.iter_mut().filter(|packet| pair.is_repair(packet)) {
                    let seq = packet.seq().wrapping_sub(1 + before_wrap);
                    packet.bytes[2..4].copy_from_slice(&seq.to_be_bytes());
                }
                pair.expect_all(&media, &sent);
            }
        },
    );
}

/// `disturb` acts after 37 packets. Each packet near that, lost in turn, yields no false one, and a
/// loss a block later is repaired.
fn expect_recovery(pair: &Pair, disturb: impl Fn(&mut Media, &mut Vec<Packet>)) {
    let mut sender = Media::new(3).with(|m| m.sizes = (100, 100));
    let mut media = sender.take(37);
    disturb(&mut sender, &mut media);
    media.extend(sender.take(125));
    let sent = pair.encode(&media);
    let twice =
        |at: usize| media.iter().filter(|packet| packet.bytes == media[at].bytes).count() > 1;
    for (near, more) in (30..45).flat_map(|near| [(near, ""), (near, "ordered=false")]) {
        let mut out = pair.decoder(more).run(&pair.lose(&sent, [near, 100]));
        if pair.is_opaque() {
            // These schemes carry datagrams: one that is sent twice is two.
            out.dedup_by(|a, b| a.bytes == b.bytes);
            out.sort_by(|a, b| a.bytes.cmp(&b.bytes));
            out.dedup_by(|a, b| a.bytes == b.bytes);
        }
        let missing = pair.missing(&media, &out);
        assert!(
            missing.iter().all(|&at| at == near || twice(at)),
            "{near} lost, '{more}': {missing:?}"
        );
    }
}

#[test]
fn a_gap_before_the_encoder() {
    for gap in [1, 30, 200] {
        all(|pair| expect_recovery(pair, |sender, _| sender.seq += gap));
    }
}

#[test]
fn a_duplicate_before_the_encoder() {
    all(|pair| {
        expect_recovery(pair, |_, media| media.extend([media[36].clone(), media[20].clone()]))
    });
}

#[test]
fn reordering_before_the_encoder() {
    all(|pair| expect_recovery(pair, |_, media| media[24..].rotate_left(1)));
    all(|pair| expect_recovery(pair, |_, media| media.swap(35, 36)));
}

#[test]
fn a_restart_far_ahead_or_behind() {
    for jump in [5000, 32_768, 60_000, 65_000] {
        all(|pair| expect_recovery(pair, |sender, _| sender.seq = sender.seq.wrapping_add(jump)));
    }
}

#[test]
fn a_restart_into_the_numbers_just_used() {
    all(|pair| {
        let mut sender = Media::new(4).with(|m| m.sizes = (100, 100));
        let mut media = sender.take(337);
        sender.seq -= 20;
        media.extend(sender.take(125));
        pair.expect_repair(&media, [300, 400]);
    });
}

#[test]
fn a_sender_that_starts_again_with_the_same_packets_gets_through() {
    each(
        |pair| !pair.renumbers(),
        |pair| {
            let (first, decoder) = (Media::new(5).take(1000), pair.decoder(""));
            let again = Media::new(5).with(|m| m.time = Some(1000 * MS)).take(500);
            let out = decoder.run(&[pair.encode(&first), pair.encode(&again)].concat());
            assert!(pair.trace(&again, &out[1000..]).into_iter().eq(0..500));
        },
    );
}

#[test]
fn one_stray_number_does_not_cost_the_stream() {
    each(
        |pair| !pair.is_opaque() && !pair.renumbers(),
        |pair| {
            let mut media = Media::new(6).take(1000);
            let mut sent = pair.lose(&pair.encode(&media), [290, 310]);
            let stray = Media::new(7).with(|m| (m.seq, m.time) = (30_000, sent[360].time)).packet();
            sent.insert(360, stray.clone());
            media.push(stray);
            pair.expect_all(&media, &sent);
        },
    );
}

#[test]
fn a_new_ssrc() {
    all(|pair| expect_recovery(pair, |sender, _| sender.ssrc += 1));
}

#[test]
fn repair_comes_before_its_media() {
    each(
        |pair| !pair.has("carriage"),
        |pair| {
            let media = Media::new(8).take(75);
            let mut sent = pair.lose(&pair.encode(&media), [3, 30, 74]);
            sent.sort_by_key(|packet| !pair.is_repair(packet));
            pair.expect_all(&media, &sent);
        },
    );
}

#[test]
fn repair_comes_on_another_thread_seconds_early_or_late() {
    each(
        |pair| !pair.pads.is_empty(),
        |pair| {
            let (media, lost) = (Media::new(9).take(3000), (3..2950).step_by(53));
            let mut sent = pair.lose(&pair.encode(&media), lost.clone());
            sent.sort_by_key(|packet| !pair.is_repair(packet));
            pair.expect_all(&media, &sent);

            sent.sort_by_key(|packet| pair.is_repair(packet));
            let missing = pair.missing(&media, &pair.decoder("").run(&sent));
            assert!(missing.iter().all(|&at| at % 53 == 3 && at < 2830), "{missing:?}");
            assert!(missing.len() > lost.count() - 6, "beyond the window, gaps are given up");
        },
    );
}

#[test]
fn an_original_arrives_after_it_was_recovered() {
    each(
        |pair| !pair.rides(),
        |pair| {
            let media = Media::new(10).take(600);
            for delay in [70, 500] {
                let mut sent = pair.encode(&media);
                sent[2..delay].rotate_left(1);
                pair.expect_all(&media, &sent);
                let decoder = pair.decoder("");
                decoder.run(&sent);
                assert_eq!([decoder.stat("recovered"), decoder.stat("duplicates")], [1, 1]);
            }
        },
    );
}

#[test]
fn a_repair_packet_that_was_never_usable_does_not_meet_the_same_numbers_again() {
    all(|pair| {
        // Time stands still, so that nothing expires by it.
        let media = Media::new(11).with(|m| (m.spacing, m.sizes) = (0, (8, 8))).take(65_536 + 200);
        let lost = (25..49).chain([65_536 + 30]);
        let out = pair.decoder("ordered=false").run(&pair.lose(&pair.encode(&media), lost));
        assert!(pair.missing(&media, &out).iter().all(|at| (25..49).contains(at)));
    });
}

#[test]
fn repair_resumes_after_an_outage_of_seconds() {
    all(|pair| {
        for seconds in [2, 12] {
            let media = Media::new(12).take(1000 * seconds + 600);
            let mut sent = pair.lose(&pair.encode(&media), [100, media.len() - 200]);
            let outage = 303 * MS..(1000 * seconds as u64 + 311) * MS;
            sent.retain(|packet| !outage.contains(&packet.time.unwrap()));
            let missing = pair.missing(&media, &pair.decoder("").run(&sent));
            assert!(missing.iter().all(|&at| outage.contains(&(at as u64 * MS))), "{missing:?}");
        }
    });
}

#[test]
fn repair_resumes_after_a_step_of_200_ms_in_delay() {
    all(|pair| {
        let media = Media::new(13).take(1000);
        for slow in [0..413 * MS, 413 * MS..u64::MAX] {
            let mut sent = pair.lose(&pair.encode(&media), [100, 800]);
            sent.iter_mut()
                .filter_map(|packet| packet.time.as_mut().filter(|time| slow.contains(&**time)))
                .for_each(|time| *time += 200 * MS);
            sent.sort_by_key(|packet| packet.time);
            let missing = pair.missing(&media, &pair.decoder("").run(&sent));
            assert!(missing.iter().all(|at| (213..413).contains(at)), "{missing:?}");
            assert!(missing.len() < 30);
        }
    });
}

#[test]
fn two_ssrcs_with_overlapping_numbers() {
    all(|pair| {
        let mut senders = [1, 2]
            .map(|ssrc| Media::new(ssrc.into()).with(|m| (m.ssrc, m.sizes) = (ssrc, (100, 100))));
        let media: Vec<_> = (0..300).map(|at| senders[at % 2].packet()).collect();
        let lost = [6, 61, 140, 195];
        if pair.has("smpte") {
            // All its repair packets have SSRC 0, so the decoder must not guess.
            let decoder = pair.decoder("");
            assert_eq!(
                pair.missing(&media, &decoder.run(&pair.lose(&pair.encode(&media), lost))),
                lost
            );
            assert!(decoder.warnings()[0].contains("which of several streams"));
        } else if pair.has("repair-rtp=false") && !pair.is_opaque() {
            assert_eq!(
                pair.missing(&media, &pair.decoder("").run(&pair.lose(&pair.encode(&media), lost))),
                lost
            );
        } else {
            pair.expect_repair(&media, lost);
        }
    });
}

/// `tests/limits.rs` shows that their memory returns.
#[test]
fn ssrcs_come_and_go() {
    all(|pair| {
        let mut sender = Media::new(14);
        let mut media = Vec::new();
        for _ in 0..300 {
            (sender.ssrc, sender.seq) = (sender.rng.next() as u32, sender.rng.next() as u16);
            media.extend(sender.take(55));
            sender.pause(250 * MS);
        }
        pair.expect_repair(&media, (3..media.len()).step_by(55));
    });
}

#[test]
fn the_shape_changes_in_mid_stream() {
    each(
        |pair| !pair.has("out-of-band"),
        |pair| {
            let change = match pair {
                _ if pair.is_raptor() => "protected-packets=12 repair-packets=3",
                _ if pair.has("levels") => "levels=50:3,*:12",
                _ => "l=3 d=4",
            };
            let (mut sender, encoder) = (Media::new(15), pair.encoder(""));
            let mut media = sender.take(37);
            let mut sent = encoder.feed(&media);
            encoder.set(change);
            sender.sizes = (300, 600);
            media.extend(sender.take(85));
            sent.extend(encoder.run(&media[37..]));
            for lost in 20..80 {
                pair.expect_all(&media, &pair.lose(&sent, [lost]));
            }
            assert!(
                encoder.stat("repair-packets") > pair.encoder("").run(&media).len() as u64 - 122
                    || pair.rides()
            );
        },
    );
}

#[test]
fn duplicates_and_reordering_on_the_link_change_nothing() {
    all(|pair| {
        let (media, mut link) = (Media::new(16).take(1000), Link::lossy(1, 0.0, 1.0));
        (link.duplicate, link.reorder) = (0.1, (0.2, 20));
        pair.expect_all(
            &media,
            &link.carry(&pair.lose(&pair.encode(&media), (7..950).step_by(53))),
        );
    });
}

/// Each run has its packets, its first number and timestamp, and the pause before it in milliseconds.
#[test]
fn restarts_whose_timestamps_begin_again_drop_nothing() {
    let cases: [&[(usize, u16, u32, u64)]; 5] = [
        &[(50, 10_000, 0, 0), (100, 9000, 0, 3000)],
        &[(50, 10_000, 0, 0), (100, 9000, 0, 0)],
        &[(100, 21_620, 0, 0), (30, 19_720, 0, 0), (30, 19_950, 3_000_000_000, 0)],
        &[(100, 10_000, 0, 0), (100, 9980, 0, 0), (100, 9900, 0, 3000)],
        &[(100, 30_939, 0, 0), (100, 31_038, 0, 3000)],
    ];
    for (runs, more) in cases.into_iter().flat_map(|runs| [(runs, ""), (runs, "ordered=false")]) {
        let (mut sender, mut media) = (Media::new(17).with(|m| m.spacing = 20 * MS), Vec::new());
        for &(packets, seq, timestamp, pause) in runs {
            (sender.seq, sender.timestamp) = (seq, timestamp);
            sender.pause(pause * MS);
            media.extend(sender.take(packets));
        }
        let (pair, all) = (&crate::pairs::PAIRS[0], 0..media.len());
        let out = pair.decoder(more).run(&media);
        assert!(pair.trace(&media, &out).into_iter().eq(all), "{runs:?} {more}: {} out", out.len());
    }
}
