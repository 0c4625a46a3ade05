//! What a decoder asks for, and what an encoder makes of any RTCP.

use gstrtpfec::codec::rtp::rtcp::Report;

use super::trial::{LOOP, SECOND};
use crate::support::media::MS;
use crate::support::{Media, Packet, Rig, TwoWay, Way};

fn nack(ssrc: u32, entries: &[(u16, u16)]) -> Packet {
    let mut bytes = vec![0x81, 205];
    bytes.extend((2 + entries.len() as u16).to_be_bytes());
    bytes.extend([9, ssrc].into_iter().flat_map(u32::to_be_bytes));
    bytes.extend(entries.iter().flat_map(|&(seq, mask)| [seq, mask]).flat_map(u16::to_be_bytes));
    Packet::new(bytes, None).on("rtcp_sink")
}

fn loses(seqs: &'static [u16]) -> Way {
    Way::new(1, 10 * MS).tapped(|packet| packet.pt() != 96 || !seqs.contains(&packet.seq()))
}

#[test]
fn every_decoder_reports_what_came_and_asks_only_for_what_repair_leaves() {
    for pair in ["rtpfec", "flexfec", "ulpfec", "raptorfec"] {
        let (encoder, decoder) = (format!("{pair}enc percentage=20"), format!("{pair}dec"));
        let forth = loses(&[1052, 1101, 1102, 1103, 1104, 1105, 1106, 1107, 1108]);
        let mut sender = Media::new(1).with(|m| m.spacing = 2 * MS);
        let link = TwoWay::with_feedback(&encoder, &decoder, forth, Way::new(2, MS))
            .run(&sender.take(300));
        let reports = link.back.log.iter().map(|sent| Report::read(&sent.packet.bytes).unwrap());
        let reports: Vec<_> = reports.collect();
        let last = reports.last().unwrap().blocks[0];
        assert_eq!((last.source, last.highest, last.lost), (sender.ssrc, 1299, 9), "{pair}");
        let wanted: Vec<_> = reports.iter().flat_map(|report| &report.requests).collect();
        let is_hard = |seq: &u16| (1101..=1108).contains(seq);
        assert!(
            !wanted.is_empty() && wanted.iter().all(|(_, seqs)| seqs.iter().all(is_hard)),
            "{pair}"
        );
        assert!(link.back.bytes() < link.forth.bytes(), "{pair}");
    }
}

#[test]
fn the_rtcp_pad_is_a_stream_that_ends_with_the_media() {
    use gst::EventType::{Caps, Eos, Segment, StreamStart};
    let decoder = Rig::with_pads("rtpfecdec", &["rtcp_src"]);
    let out = decoder.run(&Media::new(2).take(300));
    assert!(out.iter().any(|packet| packet.pad == "rtcp_src" && packet.time.is_none()));
    assert_eq!(decoder.event_types("rtcp_src"), [StreamStart, Caps, Segment, Eos]);
}

#[test]
fn several_streams_are_answered_in_either_format() {
    for pair in ["rtpfec", "flexfec"] {
        let stream =
            |ssrc: u32| Media::new(ssrc.into()).with(|m| (m.ssrc, m.spacing) = (ssrc, 5 * MS));
        let mut media: Vec<_> = (1..=20).flat_map(|ssrc| stream(ssrc).take(300)).collect();
        media.sort_by_key(|packet| packet.time);
        let (forth, back) = (loses(&[1150, 1200, 1201, 1202, 1299]), Way::new(2, 10 * MS));
        let link =
            TwoWay::with_feedback(&format!("{pair}enc {LOOP}"), &format!("{pair}dec"), forth, back);
        let link = link.run(&media);
        assert_eq!(
            (link.missing(&media, 220 * MS), link.encoder.stat("answers")),
            (0, 100),
            "{pair}"
        );
    }
}

#[test]
fn an_outage_of_50_ms_at_48_mbit_is_mended() {
    let mut sender =
        Media::new(3).with(|m| (m.spacing, m.sizes, m.frame) = (MS / 5, (1188, 1188), 5));
    let ways = [1, 2]
        .map(|seed| Way::new(seed, 10 * MS).with(|way| way.outages = vec![600 * MS..650 * MS; 1]));
    let ([forth, back], media) = (ways, sender.take(4000));
    let link =
        TwoWay::with_feedback(&format!("rtpfecenc {LOOP}"), "rtpfecdec", forth, back).run(&media);
    assert_eq!((link.missing(&media, 210 * MS), link.decoder.stat("recovered")), (0, 250));
}

#[test]
fn a_plain_nack_is_answered_once_and_only_with_retransmit() {
    for (retransmit, answers) in [(true, 3), (false, 0)] {
        let description = format!("rtpfecenc percentage=0 retransmit={retransmit}");
        let (encoder, media) =
            (Rig::with_pads(&description, &["rtcp_sink"]), Media::new(4).take(50));
        let mut sent = encoder.feed(&media);
        sent.retain(|packet| ![1010, 1011, 1013].contains(&packet.seq()));
        let request = nack(media[0].ssrc(), &[(1010, 0b101), (7, 0)]);
        sent.extend(encoder.run(&[request.clone(), request, nack(5, &[(1020, 0)])]));
        assert_eq!(encoder.stat("answers"), answers);
        assert_eq!(Rig::new("rtpfecdec").run(&sent).len() as u64, 47 + answers);
    }
}

#[test]
fn whatever_is_asked_answers_stay_below_the_media_in_any_second() {
    let encoder = Rig::with_pads("rtpfecenc percentage=0 retransmit=true", &["rtcp_sink"]);
    let (mut sender, mut sent) = (Media::new(5).with(|m| m.spacing = 5 * MS), Vec::new());
    for _ in 0..200 {
        let all: Vec<_> = (0..15).map(|at| (sender.seq - 17 * at, u16::MAX)).collect();
        sent.extend(encoder.feed(&sender.take(5)));
        encoder.push(&nack(sender.ssrc, &all));
    }
    sent.extend(encoder.run(&[]));
    for start in (0..4 * SECOND).step_by(20 * MS as usize) {
        let second =
            sent.iter().filter(|packet| (start..start + SECOND).contains(&packet.time.unwrap()));
        let [media, answers] = [96, 125].map(|pt| {
            second.clone().filter(|packet| packet.pt() == pt).map(|p| p.bytes.len()).sum::<usize>()
        });
        assert!((media / 4..media).contains(&answers), "{answers} for {media} at {start}");
    }
}

#[test]
fn malformed_and_oversized_rtcp_is_dropped_and_counted() {
    let (encoder, media) =
        (Rig::with_pads("rtpfecenc retransmit=true", &["rtcp_sink"]), Media::new(6).take(50));
    encoder.feed(&media);
    let sized = |entries| nack(media[0].ssrc(), &vec![(1010, 0); entries]).bytes;
    let cut_terms = [&[0x80, 204, 0, 3, 0, 0, 0, 9][..], b"RFEC", &[0, 0, 0, 200]].concat();
    let lying_count = vec![0x82, 201, 0, 1, 0, 0, 0, 9];
    for bytes in [vec![], vec![0; 8], sized(1)[..15].to_vec(), cut_terms, lying_count, sized(373)] {
        encoder.push(&Packet::new(bytes, None).on("rtcp_sink"));
    }
    assert_eq!((encoder.stat("malformed"), encoder.stat("answers")), (6, 0));
    encoder.push(&Packet::new(sized(372), None).on("rtcp_sink"));
    assert_eq!((encoder.stat("malformed"), encoder.stat("answers")), (6, 1));
}
