//! Against other implementations, under loss. They are installed by `scripts/test`.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use gst::prelude::*;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::pairs::PAIRS;
use crate::scratch;
use crate::support::rig::MAIN;
use crate::support::ulpfec_peer;
use crate::support::{Link, Media, Packet, Rig};

const CAPS: &str = "application/x-rtp, media=video, clock-rate=90000, payload=96, ssrc=(uint)0";
const GRID: &[&str] = &["fec_0", "fec_1"];

/// `rtpst2022-1-fecenc` insists on SSRC 0.
fn media(count: usize) -> Vec<Packet> {
    Media::new(1)
        .with(|m| (m.ssrc, m.frame, m.seq, m.sizes) = (0, 10, 65_400, (200, 1200)))
        .take(count)
}

/// The stream without every `step`th packet that is not repair, for which `pt` is the sign.
fn lose(sent: &[Packet], pt: u8, step: usize, burst: usize) -> Vec<Packet> {
    let is_media = |at: &usize| {
        sent[*at].pad == MAIN
            && sent[*at].pt() != pt
            && (sent[*at].pt() != 118 || sent[*at].payload()[0] != pt)
    };
    let media: Vec<_> = (0..sent.len()).filter(is_media).collect();
    Link::dropping(
        media[30..media.len() - 60].chunks(step).flat_map(|run| run.iter().copied().take(burst)),
    )
    .carry(sent)
}

fn payloads(packets: &[Packet]) -> Vec<&[u8]> {
    let mut payloads: Vec<_> = packets.iter().map(Packet::payload).collect();
    payloads.sort_unstable();
    payloads
}

#[test]
fn rtpulpfecenc_into_ours() {
    let media = media(500);
    for (red, red_pt) in [("", -1), (" ! rtpredenc pt=118 allow-no-red-blocks=true", 118)] {
        let sent =
            Rig::new(&format!("rtpulpfecenc pt=122 percentage=30{red}")).caps(CAPS).run(&media);
        let decoder = Rig::new(&format!("ulpfecdec carriage=shared-sequence red-pt={red_pt}"));
        let out = decoder.run(&lose(&sent, 122, 11, 1));
        assert!(
            out.iter().map(|packet| &packet.bytes).eq(media.iter().map(|packet| &packet.bytes))
        );
        assert_eq!((decoder.stat("recovered"), decoder.losses()), (38, vec![]));
    }
}

#[test]
fn ours_into_rtpulpfecdec() {
    let media = media(500);
    for (shape, burst) in [
        ("", 3),
        ("top=row", 1),
        ("top=2d", 1),
        ("percentage=30", 3),
        ("percentage=30 red-pt=118", 3),
    ] {
        let sent = Rig::new(&format!("ulpfecenc carriage=shared-sequence {shape}")).run(&media);
        let arrived = Rig::new("rtpreddec pt=118").caps(CAPS).run(&lose(&sent, 122, 31, burst));
        let out = ulpfec_peer::decode(&arrived, CAPS);
        assert!(payloads(&out) == payloads(&media), "{shape}: {} came out", out.len());
    }
}

#[test]
fn rtpst2022_1_fecenc_into_ours() {
    let media = media(600);
    let sent = Rig::with_pads("rtpst2022-1-fecenc columns=6 rows=4", GRID).caps(CAPS).run(&media);
    let decoder = Rig::with_pads("ulpfecdec format=smpte2022-1", GRID);
    let out = decoder.run(&lose(&sent, 0, 50, 7));
    assert!(out.iter().map(|packet| &packet.bytes).eq(media.iter().map(|packet| &packet.bytes)));
    assert_eq!(decoder.warnings(), [""; 0]);
}

#[test]
fn ours_into_rtpst2022_1_fecdec() {
    let media = media(600);
    let sent = Rig::with_pads("ulpfecenc format=smpte2022-1 l=6 d=4 top=2d", GRID).run(&media);
    let mut out = Rig::with_pads("rtpst2022-1-fecdec", GRID).caps(CAPS).run(&lose(&sent, 0, 50, 7));
    out.sort_by_key(|packet| packet.seq().wrapping_sub(media[0].seq()));
    assert!(out.iter().map(|packet| &packet.bytes).eq(media.iter().map(|packet| &packet.bytes)));
}

#[test]
fn raptorqenc_into_ours() {
    // 25 symbols are not a size of RFC 6330's table, and 2 x 26 nor; that is where the numberings differ.
    for (packets, size) in [(25, 1408), (26, 704), (10, 1408)] {
        let media = media(26 * 25);
        let encoder = Rig::with_pads(
            &format!("raptorqenc protected-packets={packets} symbol-size={size}"),
            &["fec_0"],
        )
        .caps(CAPS);
        let mut sent = encoder.run(&media);
        sent.extend(encoder.wait_for_eos());
        // Its thread sends them at no set time.
        sent.iter_mut().for_each(|packet| packet.time = None);
        let decoder = Rig::with_pads("raptorfecdec compat=gst-raptorq", &["fec_0"]);
        decoder
            .input("fec_0")
            .push_event(gst::event::Caps::new(&encoder.outputs["fec_0"].current_caps().unwrap()));
        sent.sort_by_key(|packet| packet.pad != MAIN);
        let out = decoder.run(
            &lose(&sent, 0, 30, 4)
                .into_iter()
                .map(|packet| Packet { time: Some(0), ..packet })
                .collect::<Vec<_>>(),
        );
        assert!(
            out.iter().map(|packet| &packet.bytes).eq(media.iter().map(|packet| &packet.bytes)),
            "{packets} packets"
        );
    }
}

#[test]
fn ours_into_raptorqdec() {
    for shape in ["", "protected-packets=26 symbol-size=704", "percentage=50"] {
        let media = media(26 * 25);
        let encoder =
            Rig::with_pads(&format!("raptorfecenc compat=gst-raptorq {shape}"), &["fec_0"])
                .caps(CAPS);
        let sent = encoder.run(&media);
        let decoder = Rig::with_pads("raptorqdec", &["fec_0"]).caps(CAPS);
        let caps = encoder.outputs["fec_0"].current_caps().unwrap();
        decoder.inputs["fec_0"].push_event(
            gst::event::StreamStart::builder("repair").group_id(gst::GroupId::next()).build(),
        );
        assert!(decoder.inputs["fec_0"].push_event(gst::event::Caps::new(&caps)));
        let out = decoder.run(&lose(&sent, 0, 30, 4));
        assert!(PAIRS[0].missing(&media, &out).is_empty(), "{shape}");
    }
}

/// Three sockets on loopback, for media, columns and rows.
fn pro_mpeg_sockets() -> [UdpSocket; 3] {
    let attempt = |_| {
        let first = UdpSocket::bind("127.0.0.1:0").ok()?;
        let next = |step| {
            UdpSocket::bind(("127.0.0.1", first.local_addr().ok()?.port().checked_add(step)?)).ok()
        };
        let (columns, rows) = (next(2)?, next(4)?);
        Some([first, columns, rows])
    };
    (0..100).find_map(attempt).unwrap()
}

#[test]
fn ffmpeg_pro_mpeg_into_ours_after_a_burst_of_l() {
    let sockets = pro_mpeg_sockets();
    let url = format!("rtp://{}", sockets[0].local_addr().unwrap());
    let arguments = "-nostdin -v error -re -f lavfi -i testsrc2=s=320x240:d=2 -c:v mpeg2video -b:v 1500k -f rtp_mpegts -fec prompeg=l=8:d=4";
    let mut ffmpeg = Command::new("ffmpeg")
        .args(arguments.split(' '))
        .arg(url)
        .spawn()
        .expect("ffmpeg is needed");
    let (mut sent, mut datagram) = (Vec::new(), [0; 2000]);
    sockets
        .iter()
        .for_each(|socket| socket.set_read_timeout(Some(Duration::from_millis(1))).unwrap());
    loop {
        let (ended, before) = (ffmpeg.try_wait().unwrap(), sent.len());
        for (socket, pad) in sockets.iter().zip([MAIN, "fec_0", "fec_1"]) {
            while let Ok(length) = socket.recv(&mut datagram) {
                sent.push(Packet::new(datagram[..length].to_vec(), None).on(pad));
            }
        }
        if let Some(status) = ended.filter(|_| sent.len() == before) {
            break assert!(status.success());
        }
    }
    let stream = |packets: &[Packet]| {
        packets
            .iter()
            .filter(|p| p.pad == MAIN)
            .flat_map(|p| p.payload().to_vec())
            .collect::<Vec<_>>()
    };
    let decoder = Rig::with_pads("ulpfecdec format=smpte2022-1", GRID);
    let out = decoder.run(&lose(&sent, 0, 70, 8));
    assert!(decoder.stat("recovered") >= 16);
    assert!(
        stream(&out) == stream(&sent) && stream(&out).chunks(188).all(|packet| packet[0] == 0x47)
    );
}

#[test]
fn tshark_reads_our_smpte_2022_1_packets() {
    // Its dissector takes payload type 96 for this format.
    let media = Media::new(2).with(|m| (m.pt, m.sizes, m.frame) = (33, (188, 188), 100)).take(12);
    let sent =
        Rig::with_pads("ulpfecenc format=smpte2022-1 pt=96 l=4 d=3 top=2d", GRID).run(&media);
    let path = scratch("smpte2022-1.pcap");
    let header = PcapHeader { datalink: pcap_file::DataLink::RAW, ..PcapHeader::default() };
    let mut writer =
        PcapWriter::with_header(std::fs::File::create(&path).unwrap(), header).unwrap();
    for packet in sent.iter().filter(|packet| packet.pad != MAIN) {
        let length = |headers: usize| ((headers + packet.bytes.len()) as u16).to_be_bytes();
        let addresses =
            [0, 0, 0, 0, 64, 17, 0, 0, 127, 0, 0, 1, 127, 0, 0, 1, 0x13, 0x88, 0x13, 0x8a];
        let frame =
            [&[0x45, 0][..], &length(28), &addresses, &length(8), &[0, 0], &packet.bytes].concat();
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame)).unwrap();
    }
    drop(writer);

    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(&path).args(
        "-n -d udp.port==5002,rtp -o 2dparityfec.enable:TRUE -T fields -E separator=, -e rtp.ssrc"
            .split(' '),
    );
    for field in [
        "snbase_low",
        "lr",
        "e",
        "ptr",
        "mask",
        "tsr",
        "x",
        "d",
        "type",
        "index",
        "offset",
        "na",
        "snbase_ext",
    ] {
        tshark.args(["-e", &format!("2dparityfec.{field}")]);
    }
    let output = String::from_utf8(tshark.output().expect("tshark is needed").stdout).unwrap();
    let output = output.replace("True", "1").replace("False", "0");
    let number = |field: &str| {
        field
            .strip_prefix("0x")
            .map_or_else(|| field.parse(), |hex| u32::from_str_radix(hex, 16))
            .unwrap()
    };
    let lines: Vec<Vec<u32>> =
        output.lines().map(|line| line.split(',').map(number).collect()).collect();
    let rows = [1000, 1004, 1008].map(|base| vec![0, base, 0, 1, 0, 0, 0, 0, 1, 0, 0, 1, 4, 0]);
    let columns = [1000, 1001, 1002, 1003]
        .map(|base| vec![0, base, 188, 1, 33, 0, 90_000, 0, 0, 0, 0, 4, 3, 0]);
    assert_eq!(lines, [&rows[..], &columns].concat());
}
