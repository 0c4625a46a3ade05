//! Who pushes, and what downstream may do meanwhile.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::pairs::all;
use crate::support::rig::MAIN;
use crate::support::{Media, Packet, Rig};

#[test]
fn downstream_may_push_into_the_element_from_within_a_push() {
    let (media, encoder) = (Media::new(1).take(100), Rig::new("flexfecenc percentage=20"));
    let expected = Rig::new("flexfecenc percentage=20").run(&media);
    // For each packet that it gets, the relay feeds the encoder the next one.
    let (input, rest) =
        (encoder.input(MAIN).downgrade(), Mutex::new(media.clone().into_iter().skip(1)));
    let relay = gst::Pad::builder(gst::PadDirection::Sink);
    let out = Arc::new(Mutex::new(Vec::new()));
    let seen = out.clone();
    let relay = relay
        .chain_function(move |_, _, buffer| {
            seen.lock().unwrap().push(Packet::from_buffer(&buffer, MAIN));
            let next = rest.lock().unwrap().next();
            next.map_or(Ok(gst::FlowSuccess::Ok), |next| {
                input.upgrade().unwrap().push(next.buffer())
            })
        })
        .event_function(|_, _, _| true)
        .build();
    let src = encoder.element.static_pad("src").unwrap();
    src.unlink(&encoder.outputs[MAIN]).unwrap();
    relay.set_active(true).unwrap();
    src.link(&relay).unwrap();

    encoder.push(&media[0]);
    encoder.input(MAIN).push_event(gst::event::Eos::new());
    assert_eq!(*out.lock().unwrap(), expected);
}

#[test]
fn two_threads_never_push_on_one_pad_at_once() {
    let media = Media::new(2).with(|m| m.spacing = 1000).take(20_000);
    let sent = Rig::with_pads("flexfecenc top=row", &["fec_0"]).run(&media);
    let (mut main, repair): (Vec<_>, Vec<_>) = sent.into_iter().partition(|p| p.pad == MAIN);
    main.retain(|packet| packet.seq().wrapping_sub(media[0].seq()) % 5 != 2);

    // Whichever thread completes a group pushes its rebuilt packet.
    let decoder = Rig::with_pads("flexfecdec ordered=false repair-window=10000", &["fec_0"]);
    let (inside, most) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let noted = most.clone();
    decoder.element.static_pad("src").unwrap().add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        noted.fetch_max(inside.fetch_add(1, Relaxed) + 1, Relaxed);
        std::thread::yield_now();
        inside.fetch_sub(1, Relaxed);
        gst::PadProbeReturn::Ok
    });
    decoder.input("fec_0");
    decoder.feed(&main[..400]);
    std::thread::scope(|scope| {
        // A few groups at a time, so that neither thread runs far ahead.
        let (decoder, step) = (&decoder, Arc::new(std::sync::Barrier::new(2)));
        for (packets, count) in [(&main[400..], 400), (&repair[..3900], 100)] {
            let step = step.clone();
            scope.spawn(move || {
                for some in packets.chunks(count) {
                    some.iter().for_each(|packet| decoder.push(packet));
                    step.wait();
                }
            });
        }
    });
    assert_eq!((most.load(Relaxed), decoder.stat("recovered")), (1, 3900));
}

#[test]
fn a_memory_that_is_held_without_its_buffer_keeps_its_bytes() {
    all(|pair| {
        let (encoder, held) = (pair.encoder(""), Arc::new(Mutex::new(Vec::new())));
        for output in encoder.outputs.values() {
            let held = held.clone();
            output.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                let memory = info.buffer().unwrap().memory(0).unwrap();
                let bytes = memory.map_readable().unwrap().to_vec();
                held.lock().unwrap().push((memory, bytes));
                gst::PadProbeReturn::Ok
            });
        }
        encoder.run(&Media::new(3).take(300));
        let held = held.lock().unwrap();
        assert!(held.len() >= 300);
        assert!(held.iter().all(|(memory, bytes)| *memory.map_readable().unwrap() == **bytes));
    });
}
