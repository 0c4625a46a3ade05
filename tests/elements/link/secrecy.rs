//! `passphrase`.

use gst::prelude::*;
use gstrtpfec::link::protocol::keys::{Secret, Way};

use super::{End, SOUND, brief, relay};
use crate::process::{Receiver, attempt, free_ports, real_time, run, side_by_side};

const PASSPHRASE: &str = "passphrase=correct-horse";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// What GStreamer's `srtpdec`, which is libsrtp, makes of one datagram.
fn open_with_libsrtp(datagram: &[u8], way: Way, salt: &[u8; 16]) -> Vec<u8> {
    static SECRET: std::sync::LazyLock<Secret> =
        std::sync::LazyLock::new(|| Secret::stretch("correct-horse"));
    let is_rtcp = (192..=223).contains(&datagram[1]);
    let (kind, ssrc, mki) = if is_rtcp { ("rtcp", 4, 16) } else { ("rtp", 8, 4) };
    let caps = format!(
        "application/x-s{kind}, ssrc=(uint){}, srtp-key=(buffer){}, srtp-cipher=aes-256-gcm, \
         srtcp-cipher=aes-256-gcm, srtp-auth=null, srtcp-auth=null",
        u32::from_be_bytes(datagram[ssrc..ssrc + 4].try_into().unwrap()),
        hex(&SECRET.master(way, salt))
    );
    let (sink, source) = (format!("{kind}_sink"), format!("{kind}_src"));
    let mut peer = gst_check::Harness::with_padnames("srtpdec", Some(&sink), Some(&source));
    peer.set_src_caps_str(&caps);
    peer.push(gst::Buffer::from_slice(datagram[..datagram.len() - mki].to_vec())).unwrap();
    peer.try_pull().expect("it is authentic").map_readable().unwrap().to_vec()
}

#[test]
fn both_ways_are_srtp_as_libsrtp_reads_it() {
    let (_turn, receiver) = (real_time(), End::receiver(PASSPHRASE));
    let relay = relay(receiver.port(), 0.0);
    let sender = End::sender(&[&format!("{SOUND} seqnum-offset=0")], relay.port, PASSPHRASE);
    receiver.wait_for_packets(1, 20);
    let [forth, back] = relay.act(|middle| {
        [&middle.forth, &middle.back]
            .map(|way| way.log.iter().map(|t| t.packet.bytes.clone()).collect::<Vec<_>>())
    });
    let salt = forth[0].last_chunk().unwrap();
    let opened: Vec<_> = forth
        .iter()
        .take(30)
        .map(|datagram| open_with_libsrtp(datagram, Way::Forth, salt))
        .collect();
    for packet in &sender.tracks()[0].bytes()[..5] {
        assert!(
            opened.iter().any(|one| one == packet)
                && !hex(&forth.concat()).contains(&hex(&packet[12..28]))
        );
    }
    assert_eq!(&opened[0][8..12], b"LINK");
    let session = u64::from_be_bytes(opened[0][12..20].try_into().unwrap());
    assert!(!back.is_empty());
    for datagram in back.iter().take(10) {
        open_with_libsrtp(datagram, Way::Back { session }, datagram.last_chunk().unwrap());
    }
}

/// From the reference `argon2 'rtpfec passphrase' -id -t 2 -k 19456 -p 1`, and `openssl kdf ... HKDF`.
#[test]
fn the_keys_are_those_of_other_implementations() {
    let secret = Secret::stretch("correct-horse");
    assert_eq!(hex(&secret.0), "384454c67e7070ceb3a296c52cbd5c285b2e794b1c90c064be49576443ca0dc0");
    assert_eq!(
        hex(&secret.master(Way::Forth, &[7; 16])),
        "d23fcd82f979f39afb575e9d34fe92ad592f33b432b6a1ef9991cd1f71d205e628451f9d5871d59a00cfb5b6"
    );
}

#[test]
fn with_a_wrong_or_missing_passphrase_nothing_comes_out_and_one_warning_says_so() {
    let cases = [
        (PASSPHRASE, "passphrase=wrong", "has another passphrase"),
        (PASSPHRASE, "", "has a passphrase"),
        ("", PASSPHRASE, "has no passphrase"),
    ];
    side_by_side(cases, |(sending, receiving, words)| {
        let (_turn, receiver) = (real_time(), End::receiver(receiving));
        let sender = End::sender(&[SOUND], receiver.port(), sending);
        super::wait_for(|| receiver.stat("unauthentic") > 10);
        receiver.wait_for_complaint(words);
        assert!(receiver.tracks().is_empty() && receiver.complaints().len() == 1);
        assert_eq!(sender.stat("received-bytes"), 0);
    });
}

#[test]
fn the_passphrase_is_in_no_log_message_graph_or_property() {
    let (_turn, port, graphs) = (real_time(), free_ports(), crate::scratch("link-graphs"));
    std::fs::create_dir_all(&graphs).unwrap();
    // GStreamer's parser logs the launch line, before any element sees it.
    let launch = format!(
        "env GST_DEBUG=4,rtpfec*:9,GST_PIPELINE:0 GST_DEBUG_DUMP_DOT_DIR={} gst-launch-1.0 -e -v -m",
        graphs.display()
    );
    let uri = format!("uri=\"rtpfec://127.0.0.1:{port}?{PASSPHRASE}\"");
    let receiver =
        Receiver::start(&format!("{launch} rtpfecsrc {uri} stats-interval=100 ! fakesink"));
    let mut text = run(&format!("{launch} {} ! rtpfecsink port={port} {PASSPHRASE}", brief(SOUND)));
    text += &receiver.stop();
    assert!(text.contains("The sender is now"));
    for mistyped in ["rtpfec://127.0.0.1?pass=correct-horse", "rtpfec://127.0.0.1:correct-horse"] {
        let (succeeded, output) = attempt(&format!("{launch} rtpfecsrc uri={mistyped} ! fakesink"));
        assert!(!succeeded && output.contains("cannot work"));
        text += &output;
    }
    for graph in std::fs::read_dir(&graphs).unwrap() {
        text += &std::fs::read_to_string(graph.unwrap().path()).unwrap();
    }
    std::fs::remove_dir_all(graphs).unwrap();
    text += &End::receiver(&uri).element.property::<String>("uri");
    assert!(text.contains("digraph"));
    assert_eq!(text.lines().find(|line| line.contains("horse")), None);
}
