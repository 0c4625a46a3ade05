//! What is in the packets.

use crate::pairs::{Pair, all, each};
use crate::support::media::rtp;
use crate::support::{Link, Media, Packet, Rig};

#[test]
fn groups_at_the_edges_of_each_mask_size() {
    let applies =
        |pair: &Pair| !["levels", "out-of-band", "rfc6015"].iter().any(|text| pair.has(text));
    each(applies, |pair| {
        let reach = match pair {
            _ if pair.has("2733") || pair.has("ulp-00") => 24,
            _ if pair.name == "ulpfec" && !pair.is_broadcast() => 48,
            _ if pair.has("kmax=101") => 101,
            _ => 110,
        };
        for size in [15, 16, 17, 24, 46, 47, 48, 109, 110].into_iter().filter(|&size| size <= reach)
        {
            let shape = if pair.is_raptor() {
                format!("protected-packets={size}")
            } else {
                format!("top=row l={size}")
            };
            let media = Media::new(1).take(size + 1);
            let sent = pair.encoder(&shape).run(&media);
            (0..size).for_each(|lost| pair.expect_all(&media, &pair.lose(&sent, [lost])));
        }
    });
}

#[test]
fn csrcs_extensions_and_padding_differ_within_a_group() {
    all(|pair| {
        let media = Media::new(2).with(|m| m.ornate = true).take(75);
        let sent = pair.encode(&media);
        (0..50).for_each(|lost| pair.expect_all(&media, &pair.lose(&sent, [lost])));
    });
}

#[test]
fn transport_cc_and_abs_send_time_are_stamped_after_the_encoder() {
    const CAPS: &str = "application/x-rtp, \
        extmap-2=(string)\"http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time\", \
        extmap-4=(string)<\"\", \"http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01\", \"\">";
    each(
        |pair| !pair.is_raptor(),
        |pair| {
            let more =
                if pair.has("draft-03") || pair.renumbers() { "" } else { "zero-extensions=2,4" };
            let mut media = Media::new(3).take(100);
            // Lengths differ, so that a stamp of one packet lies over the payload of another.
            for (at, packet) in media.iter_mut().enumerate().filter(|(at, _)| at % 3 > 0) {
                let both = [0xbe, 0xde, 0, 2, 0x22, 1, 1, 1, 0x41, 1, 1, 0];
                let extension: &[u8] =
                    if at % 3 == 1 { &[0xbe, 0xde, 0, 1, 0x22, 1, 1, 1] } else { &both };
                packet.bytes[0] |= 0x10;
                packet.bytes.splice(12..12, extension.iter().copied());
            }
            let mut sent = pair.encoder(more).caps(CAPS).run(&media);
            for (at, packet) in sent
                .iter_mut()
                .enumerate()
                .filter(|(_, p)| !pair.is_repair(p) && p.bytes[0] & 0x10 != 0)
            {
                let stamps =
                    if packet.bytes[15] == 1 { &[17, 18, 19][..] } else { &[17, 18, 19, 21, 22] };
                stamps.iter().for_each(|&byte| packet.bytes[byte] = (at * byte) as u8);
            }
            let decoder = pair.decoder(more).caps(CAPS);
            let out = decoder.run(&pair.lose(&sent, [0, 31, 62]));
            assert!(out.iter().map(Packet::payload).eq(media.iter().map(Packet::payload)));
            assert_eq!((decoder.stat("recovered"), decoder.warnings()), (3, vec![]));
        },
    );
}

#[test]
fn a_bad_repair_packet_is_dropped_and_counted_and_the_next_group_repairs() {
    each(
        |pair| !pair.has("red-pt") && !pair.has("levels"),
        |pair| {
            let media = Media::new(4).with(|m| m.sizes = (100, 100)).take(100);
            let length_field = match pair {
                _ if pair.has("repair-rtp=false") => {
                    if pair.is_opaque() {
                        4
                    } else {
                        2
                    }
                }
                _ if pair.is_opaque() => 16,
                _ if pair.name == "flexfec" && !pair.has("draft") => 18,
                _ if pair.name == "ulpfec" && !pair.has("format") => 20,
                _ => 14,
            };
            type Damage<'a> = &'a dyn Fn(&mut Vec<u8>);
            let damages: [Damage; 4] = [
                &|bytes| bytes.truncate(12),
                &|bytes| bytes.truncate(17),
                &|bytes| bytes.truncate(bytes.len() - 30),
                &|bytes| bytes[length_field] ^= 0xf0,
            ];
            for damage in damages {
                let mut sent = pair.lose(&pair.encode(&media), [3, 70]);
                let first_block = match pair.has("2d") {
                    true if pair.is_broadcast() => 14,
                    true => 10,
                    false => 5,
                };
                sent.iter_mut()
                    .filter(|packet| pair.is_repair(packet))
                    .take(first_block)
                    .for_each(|packet| damage(&mut packet.bytes));
                let decoder = pair.decoder("");
                assert_eq!(pair.missing(&media, &decoder.run(&sent)), [3]);
                assert!(decoder.stat("discarded") > 0 && decoder.stat("recovered") == 1);
            }
        },
    );
}

/// `frames` decodes H.264 through the same.
#[test]
fn shared_numbers_show_no_discontinuity_where_a_repair_packet_was_lost() {
    each(Pair::renumbers, |pair| {
        for shape in ["", "top=row", "percentage=40"] {
            let media = Media::new(5).take(200);
            let sent = pair.encoder(shape).run(&media);
            pair.expect_all(&media, &sent);
            for lost in (0..150).filter(|&at| pair.is_repair(&sent[at])) {
                pair.expect_all(&media, &Link::dropping([lost]).carry(&sent));
            }
        }
    });
}

#[test]
fn a_red_block_that_is_too_long_too_large_or_too_old_is_left_out() {
    for (size, mtu, ticks, left_out) in [
        (1009, 9000, 16_383, false),
        (1010, 9000, 160, true),
        (700, 1431, 160, false),
        (700, 1430, 160, true),
        (100, 9000, 16_384, true),
    ] {
        let packet = |seq: u16| {
            Packet::new(
                rtp(1, seq, u32::from(seq) * ticks, (96, false), &vec![seq as u8; size]),
                None,
            )
        };
        let (media, red) = ((0..3).map(packet).collect::<Vec<_>>(), "carriage=red red-pt=118");
        let encoder = Rig::new(&format!("ulpfecenc {red} top=row l=2 mtu={mtu}"));
        let sent = encoder.feed(&media);
        assert_eq!(
            sent[2].bytes.len() == 13 + size,
            left_out,
            "{size} bytes, mtu {mtu}, {ticks} ticks"
        );
        assert_eq!(
            [encoder.stat("unprotected"), encoder.warnings().len() as u64],
            if left_out { [2, 1] } else { [0, 0] }
        );
        assert_eq!(Rig::new(&format!("ulpfecdec {red}")).run(&sent), media);
    }
}
