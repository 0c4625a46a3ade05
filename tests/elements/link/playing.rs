//! Real sound and picture, from `gst-launch-1.0` to `playbin`.

use super::relay;
use crate::process::{Receiver, free_ports, real_time, run, side_by_side};

#[test]
fn playbin_plays_picture_and_sound_over_a_lossy_relay_to_their_end() {
    // Vorbis has its code books in its caps, which take several datagrams.
    let cases = [("playbin", "opusenc ! rtpopuspay"), ("playbin3", "vorbisenc ! rtpvorbispay")];
    side_by_side(cases, |(player, sound)| {
        let (_turn, port) = (real_time(), free_ports());
        let relay = relay(port, 0.03);
        let receiver = Receiver::start(&format!(
            "gst-launch-1.0 -v {player} uri=rtpfec://127.0.0.1:{port}?latency=1000 flags=video+audio+native-video+soft-volume \
             video-sink='checksumsink qos=false' audio-sink='fakesink name=speaker silent=false sync=true'"
        ));
        let sent = run(&format!(
            "gst-launch-1.0 rtpfecsink name=link port={} \
             videotestsrc is-live=true num-buffers=60 pattern=snow ! video/x-raw,format=I420,width=160,height=120 \
             ! x264enc tune=zerolatency speed-preset=ultrafast bitrate=1000 ! tee name=both ! queue ! rtph264pay ! link. \
             both. ! queue ! avdec_h264 ! checksumsink \
             audiotestsrc is-live=true num-buffers=90 ! audioconvert ! {sound} ! link.",
            relay.port
        ));
        let played = receiver.finish();
        let sums = |output: &str| -> Vec<String> {
            let is_sum =
                |word: &&str| word.len() == 40 && word.chars().all(|c| c.is_ascii_hexdigit());
            output.split_whitespace().filter(is_sum).map(Into::into).collect()
        };
        let (sent, seen) = (sums(&sent), sums(&played));
        assert!(seen.len() >= 50 && sent.ends_with(&seen[seen.len() - 50..]), "{played}");
        assert!(played.matches("speaker: last-message = chain").count() > 10, "{played}");
        assert!(played.contains("Got EOS") && !played.contains("WARNING"), "{played}");
    });
}
