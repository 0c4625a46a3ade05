//! An ordered decoder in a live pipeline, whose output waits for downstream.

use std::sync::mpsc;
use std::time::Duration;

use gst::prelude::*;
use gstrtpfec::codec::limits::{PACKET_OVERHEAD, QUEUED_BYTES};

use crate::support::media::MS;
use crate::support::rig::MAIN;
use crate::support::{Media, Rig};

const SIZE: usize = 60_000;
/// The packets of that size that a queue takes.
const ROOM: usize = QUEUED_BYTES / (SIZE + PACKET_OVERHEAD);

/// Packets of `size` bytes that share their payload, so that many cost no memory.
fn packets(size: usize) -> impl Iterator<Item = gst::Buffer> {
    let mut media = Media::new(1).with(|m| (m.sizes, m.spacing) = ((0, 0), 10 * MS));
    let payload = gst::Memory::from_slice(vec![0; size - 12]);
    std::iter::repeat_with(move || {
        let mut buffer = media.packet().buffer();
        buffer.make_mut().append_memory(payload.clone());
        buffer
    })
}

/// A decoder that holds nothing back, and whose downstream is in the midst of a push. That takes one
/// buffer for each message, and all once the sender is dropped.
fn blocked(packets: &mut impl Iterator<Item = gst::Buffer>) -> (Rig, mpsc::Sender<()>) {
    let decoder = Rig::in_pipeline("rtpfecdec repair-window=20", &[]);
    for packet in packets.take(10) {
        decoder.input(MAIN).push(packet).unwrap();
    }
    decoder.wait_for(10);
    let ((pass, passes), (enter, entered)) = (mpsc::channel(), mpsc::channel());
    let passes = std::sync::Mutex::new(passes);
    decoder.outputs[MAIN].add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        let _ = enter.send(());
        let _ = passes.lock().unwrap().recv();
        gst::PadProbeReturn::Handled
    });
    decoder.input(MAIN).push(packets.next().unwrap()).unwrap();
    entered.recv().unwrap();
    (decoder, pass)
}

fn warnings(decoder: &Rig) -> usize {
    decoder.warnings().iter().filter(|text| text.contains("wait for downstream")).count()
}

#[test]
fn two_seconds_of_100_mbit_wait_for_a_sink_and_the_input_does_not() {
    let mut packets = packets(1200);
    let (decoder, pass) = blocked(&mut packets);
    packets.take(21_000).for_each(|packet| assert!(decoder.input(MAIN).push(packet).is_ok()));
    assert_eq!(warnings(&decoder), 0);
    drop(pass);
}

#[test]
fn past_the_bound_the_input_waits_for_room_and_not_for_an_empty_queue() {
    let mut packets = packets(SIZE);
    let (decoder, pass) = blocked(&mut packets);
    let input = decoder.input(MAIN);
    packets.by_ref().take(ROOM).for_each(|packet| assert!(input.push(packet).is_ok()));
    assert_eq!(warnings(&decoder), 0);

    let (pushed, results) = mpsc::channel();
    std::thread::scope(|scope| {
        let pass = pass;
        scope.spawn(move || packets.take(3).try_for_each(|packet| pushed.send(input.push(packet))));
        for _ in 0..3 {
            assert!(results.recv_timeout(Duration::from_millis(30)).is_err());
            pass.send(()).unwrap();
            assert_eq!(results.recv_timeout(Duration::from_secs(30)), Ok(Ok(gst::FlowSuccess::Ok)));
        }
    });
    assert_eq!(warnings(&decoder), 1);
}

#[test]
fn a_flush_frees_an_input_that_waits_for_room() {
    let mut packets = packets(SIZE);
    let (decoder, pass) = blocked(&mut packets);
    let (input, full) = (decoder.input(MAIN), || decoder.stat("media-packets") > 11 + ROOM as u64);
    std::thread::scope(|scope| {
        let feeder =
            scope.spawn(move || packets.map(|packet| input.push(packet)).find(Result::is_err));
        while !full() {
            std::thread::yield_now();
        }
        input.push_event(gst::event::FlushStart::new());
        drop(pass);
        assert_eq!(feeder.join().unwrap(), Some(Err(gst::FlowError::Flushing)));
    });
}

#[test]
fn lists_stay_whole_on_their_way_through_the_queue() {
    let decoder = Rig::in_pipeline("rtpfecdec repair-window=20", &[]);
    let mut media = Media::new(2);
    for batch in 0..10 {
        (media.time, media.spacing) = (Some(batch * 10 * MS), 0);
        let list = media.take(32).iter().map(|packet| packet.buffer()).collect();
        decoder.input(MAIN).push_list(list).unwrap();
    }
    decoder.wait_for(320);
    assert_eq!(decoder.list_lengths(), [32; 10]);
}
