//! Captures as people take them, and what becomes of the files.

use std::sync::LazyLock;

use super::{RTPFEC, bytes, counts, inspect, only, parse, piped, repair, rtpfec, write};
use crate::process::{attempt, run};
use crate::scratch;
use crate::support::pcap::{self, Framing, PLAIN, Writer};
use crate::support::{Media, Packet, Rig, Rng};

/// The media, and what arrives: all but three of it, with its repair on a second port.
static SENT: LazyLock<(Vec<Packet>, Vec<Packet>)> = LazyLock::new(|| {
    let media = Media::new(1).with(|media| media.sizes = (100, 1400)).take(200);
    let mut arrived = Rig::with_pads("flexfecenc", &["fec_0"]).run(&media);
    arrived.retain(|packet| [30, 31, 140].iter().all(|&lost| packet != &media[lost]));
    (media, arrived)
});

fn is_understood(report: &serde_json::Value) {
    assert_eq!(counts(only(report), ["packets", "lost", "recoverable"]), [197, 3, 3], "{report:#}");
    assert_eq!(counts(&report["streams"][0]["repair"][0], ["packets", "lost"]), [40, 0]);
    assert_eq!(report["notes"], serde_json::json!([]));
}

fn refuses(arguments: &str, message: &str) {
    let (succeeded, output) = attempt(&rtpfec(arguments));
    assert!(!succeeded && output.contains(message), "{arguments}: {output}");
}

#[test]
fn every_link_layer_is_read() {
    for framing in [
        Framing { vlans: 2, ..PLAIN },
        Framing { link: 0, ipv6: true, ..PLAIN },
        Framing { link: 101, fragment: 576, ..PLAIN },
        Framing { link: 113, vlans: 1, copies: 2, ..PLAIN },
        Framing { link: 276, ipv6: true, fragment: 512, copies: 2, ..PLAIN },
    ] {
        std::fs::write(scratch("layers.pcap"), pcap::of(&SENT.1, framing)).unwrap();
        // Wireshark vouches for the test's own writing.
        let listed = run(
            "tshark -r layers.pcap -d udp.port==5004,rtp -Y rtp.seq==1199 -T fields -e rtp.ssrc",
        );
        assert!(listed.contains("0x11223344"), "{framing:?}: {listed}");
        is_understood(&inspect("layers.pcap"));
        assert!(bytes(&repair("layers.pcap")) == bytes(&SENT.0), "{framing:?}");
    }
}

#[test]
fn batches_of_segmentation_offload_are_taken_apart() {
    let media =
        Media::new(2).with(|media| (media.sizes, media.spacing) = ((300, 300), 0)).take(200);
    let mut sent = Rig::new("rtpfecenc").run(&media);
    sent.retain(|packet| packet != &media[33]);
    // A batch ends with a shorter packet, or before a longer one.
    let mut batches: Vec<(usize, Packet)> = Vec::new();
    for packet in sent {
        match batches.last_mut() {
            Some((length, batch))
                if batch.bytes.len() % *length == 0 && packet.bytes.len() <= *length =>
            {
                batch.bytes.extend(packet.bytes)
            }
            _ => batches.push((packet.bytes.len(), packet)),
        }
    }
    let batches: Vec<_> = batches.into_iter().map(|batch| batch.1).collect();
    assert!(
        batches.len() < 100 && bytes(&repair(write("batches.pcap", &batches))) == bytes(&media)
    );
}

#[test]
fn files_are_read_as_wiresharks_tools_write_them() {
    let (media, fec): (Vec<_>, Vec<_>) =
        SENT.1.iter().cloned().partition(|packet| packet.pad.is_empty());
    std::fs::write(scratch("fec.pcap"), pcap::of(&fec, Framing { link: 113, ..PLAIN })).unwrap();
    let mut noise = Vec::new();
    let (mut writer, mut rng) = (Writer::new(&mut noise, PLAIN), Rng(1));
    for at in 0..2000 {
        let length = rng.below(300);
        writer.datagram(rng.pick(&[53, 443, 5004, 5005]), at * 100_000, &rng.bytes(length));
    }
    std::fs::write(scratch("noise.pcap"), noise).unwrap();
    run(&format!("editcap -F nsecpcap {} nano.pcap", write("media.pcap", &media)));
    // Three interfaces, with two link types and two resolutions.
    run("mergecap -I none -w merged.pcapng nano.pcap fec.pcap noise.pcap");
    run("editcap -a 5:remark --capture-comment text merged.pcapng commented.pcapng");
    let whole = write("whole.pcap", &SENT.1);
    let expected = counts(only(&inspect(whole)), ["needed_window_ms"]);
    for script in [
        format!("{RTPFEC} inspect --json commented.pcapng"),
        format!("gzip -c merged.pcapng > merged.gz; {RTPFEC} inspect --json merged.gz"),
        format!("tshark -r merged.pcapng -w - 2>/dev/null | {RTPFEC} inspect --json -"),
        format!("{RTPFEC} inspect --json <(gzip -c {whole})"),
    ] {
        let report = parse(&run(&piped(&script)));
        is_understood(&report);
        assert_eq!(counts(only(&report), ["needed_window_ms"]), expected);
    }
}

#[test]
fn a_file_that_is_cut_off_is_read_as_far_as_it_goes() {
    run(&format!("editcap -F pcapng {} long.pcapng", write("long.pcap", &SENT.1)));
    run("gzip -kf long.pcap");
    for name in ["long.pcap", "long.pcapng", "long.pcap.gz"] {
        let whole = std::fs::read(scratch(name)).unwrap();
        std::fs::write(scratch("short"), &whole[..whole.len() / 2]).unwrap();
        let report = inspect("short");
        assert_eq!(counts(only(&report), ["lost", "recoverable"]), [2, 2], "{name}");
        assert!(report["notes"][0].as_str().unwrap().contains("cut off after frame"), "{report:#}");
    }
}

#[test]
fn a_short_snap_length_is_named() {
    run(&format!("editcap -s 96 {} snap96.pcapng", write("snap.pcap", &SENT.1)));
    let report = inspect("snap96.pcapng");
    let stream = only(&report);
    assert!(stream["lost"] == 3 && stream["recoverable"].is_null(), "{report:#}");
    assert!(report["notes"][0].as_str().unwrap().contains("snap length of 96"), "{report:#}");
    refuses("repair snap96.pcapng -o never.pcap", "snap length of 96");
    run("editcap -F pcap -s 44 snap.pcap snap44.pcap");
    refuses("inspect snap44.pcap", "snap length of 44");
    assert!(!scratch("never.pcap").exists());
}

#[test]
fn what_is_no_capture_gets_its_cause() {
    let plain = Packet::new(vec![0x47; 188], Some(0));
    for (content, message) in [
        (Vec::new(), "bad is empty"),
        (b"v=0\r\ns=-\r\n".to_vec(), "bad is not a pcap or pcapng capture"),
        (b"\x28\xb5\x2f\xfd....".to_vec(), "bad is compressed with zstd"),
        (pcap::of(&[], PLAIN)[..10].to_vec(), "bad is cut off"),
        (pcap::of(&[], PLAIN), "bad has no packets in it"),
        (pcap::of(&vec![plain; 20], PLAIN), "bad has no RTP stream in it, among 20 frames"),
        (pcap::of(&SENT.1, Framing { link: 127, ..PLAIN }), "link type IEEE802_11_RADIOTAP"),
    ] {
        std::fs::write(scratch("bad"), content).unwrap();
        refuses("inspect bad", message);
    }
    refuses("inspect absent.pcap", "cannot read absent.pcap: No such file");
    refuses("inspect .", "cannot read .: Is a directory");
}

#[test]
fn damage_anywhere_causes_no_panic() {
    let media = Media::new(2).with(|media| (media.sizes, media.ornate) = ((1, 20), true)).take(150);
    for (seed, encoder) in (0..).zip([
        "flexfecenc format=draft-03 top=2d signalling=offsets",
        "ulpfecenc carriage=shared-sequence red-pt=118",
        "raptorfecenc scheme=2 symbol-size=16",
        "rtpfecenc",
    ]) {
        let (mut sent, mut rng) = (Rig::new(encoder).run(&media), Rng(seed));
        for _ in 0..60 {
            let at = rng.below(sent.len());
            let byte = rng.below(sent[at].bytes.len());
            sent[at].bytes[byte] = rng.next() as u8;
        }
        let report = inspect(write("damaged.pcap", &sent));
        assert!(counts(&report["streams"][0], ["packets"])[0] > 120, "{report:#}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    write("pipe.pcap", &SENT.1);
    for arguments in [
        "inspect pipe.pcap",
        "repair pipe.pcap -o -",
        "plan --rate 50 --loss 5 --packets 1000 --plot pipe.svg",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert!(
            crate::process::shell(&rtpfec(arguments)).stdout(writer).status().unwrap().success()
        );
    }
}

#[test]
fn repair_never_overwrites_its_input_and_leaves_no_half_file() {
    let _ = std::fs::remove_dir_all(scratch("kept"));
    std::fs::create_dir(scratch("kept")).unwrap();
    let before = std::fs::read(scratch(write("kept/in.pcap", &SENT.1))).unwrap();
    run(&piped("cd kept; ln in.pcap hard; ln -s in.pcap soft; echo old > out.pcap"));
    for output in ["kept/in.pcap", "kept/../kept/in.pcap", "kept/hard", "kept/soft"] {
        refuses(&format!("repair kept/in.pcap -o {output}"), "is the capture itself");
    }
    refuses("repair - -o kept/in.pcap < kept/in.pcap", "is the capture itself");
    refuses("inspect kept/in.pcap --plot kept/in.pcap", "is the capture itself");
    refuses("repair kept/in.pcap -o kept/none/out.pcap", "cannot write kept/none/out.pcap");

    let (succeeded, output) =
        attempt(&piped(&format!("ulimit -f 50; {RTPFEC} repair kept/in.pcap -o kept/out.pcap")));
    assert!(!succeeded && output.contains("cannot write kept/out.pcap"), "{output}");
    assert_eq!(run("ls -A kept"), "hard\nin.pcap\nout.pcap\nsoft\n");
    assert_eq!(std::fs::read(scratch("kept/out.pcap")).unwrap(), b"old\n");
    assert!(std::fs::read(scratch("kept/in.pcap")).unwrap() == before);
}

#[test]
fn pcapparse_and_wireshark_read_what_repair_writes() {
    std::fs::write(
        scratch("play.pcap"),
        pcap::of(&SENT.1, Framing { link: 276, ipv6: true, ..PLAIN }),
    )
    .unwrap();
    run(&rtpfec("repair play.pcap -o played.pcap"));
    run(
        "gst-launch-1.0 filesrc location=played.pcap ! pcapparse dst-port=5004 ! filesink location=played.rtp",
    );
    assert!(std::fs::read(scratch("played.rtp")).unwrap() == bytes(&SENT.0).concat());
    let checks = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -d udp.port==5004,rtp";
    let sound = "ip.checksum.status==1&&udp.checksum.status==1&&frame.time_epoch>=1700000000";
    let listed = run(&format!("tshark -r played.pcap {checks} -Y '{sound}' -T fields -e rtp.seq"));
    assert!(listed.lines().filter_map(|line| line.parse::<u16>().ok()).eq(1000..1200), "{listed}");
}
