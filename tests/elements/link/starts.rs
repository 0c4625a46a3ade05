//! When the sender's streams begin to leave: at first, and after a seek.

use std::time::Instant;

use gst::prelude::*;

use super::{End, PICTURE, SOUND, wait_for};
use crate::process::{real_time, side_by_side};

#[test]
fn after_a_seek_packets_are_paced_and_their_times_go_on() {
    let sound = SOUND.replace("is-live=true", "");
    let mute = format!("{sound} ! identity sleep-time=20000 drop-probability=1");
    side_by_side([vec![&*sound], vec![&*sound, &*sound], vec![&*sound, &*mute]], |sources| {
        let (_turn, receiver) = (real_time(), End::receiver(""));
        let sender = End::sender(&sources, receiver.port(), "");
        receiver.wait_for_packets(1, 75);
        let start = Instant::now();
        sender.pipeline.seek_simple(gst::SeekFlags::FLUSH, gst::ClockTime::ZERO).unwrap();
        sender.wait_for_packets(1, 50);
        assert!(start.elapsed().as_millis() > 800, "a second of sound took {:?}", start.elapsed());
        assert!(receiver.tracks()[0].packets.is_sorted_by_key(|packet| packet.1));
    });
}

#[test]
fn sound_waits_for_the_latency_of_the_pictures_encoder() {
    let (_turn, receiver) = (real_time(), End::receiver(""));
    let video = PICTURE.replace("RGB", "I420").replace("rtpvrawpay", "x264enc ! rtph264pay");
    let start = Instant::now();
    let _sender = End::sender(&[SOUND, &video], receiver.port(), "");
    wait_for(|| !receiver.tracks().is_empty());
    // The encoder looks 40 frames ahead.
    assert!(start.elapsed().as_millis() > 1500, "{:?}", start.elapsed());
    receiver.wait_for_packets(2, 5);
}
