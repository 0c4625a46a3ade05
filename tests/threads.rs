//! Media and repair from different threads, while all else changes. A binary of its own, because
//! GStreamer's leaks tracer watches the whole process.

mod support;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use gst::prelude::*;
use support::gate::Gate;
use support::rig::MAIN;
use support::{Link, Media, Packet, Rig, Rng};

const ROUNDS: usize = 3000;

fn stress(description: &str, streams: [(&'static str, &[Packet]); 2], properties: &[&str]) {
    let mut pads = vec!["fec_0", streams[1].0];
    pads.dedup();
    let (rig, done) = (Rig::in_pipeline(description, &pads), AtomicBool::new(false));
    let (gate, clock, mut rng) = (Gate::on(&rig.outputs[MAIN]), gst::SystemClock::obtain(), Rng(1));
    rig.element.set_clock(Some(&clock)).unwrap();
    rig.element.set_base_time(clock.time());
    std::thread::scope(|scope| {
        for (pad, packets) in streams {
            let (rig, done) = (&rig, &done);
            scope.spawn(move || {
                for packet in packets.iter().cycle().take_while(|_| !done.load(Relaxed)) {
                    // As a source does, so that a flush can wait for this thread.
                    let _streaming = rig.inputs[pad].stream_lock();
                    let result = rig.input(pad).push(packet.buffer());
                    assert!(matches!(result, Ok(_) | Err(gst::FlowError::Flushing)), "{result:?}");
                    drop(_streaming);
                    std::thread::yield_now();
                }
            });
        }
        let paused = |work: &dyn Fn()| {
            let _still: Vec<_> =
                streams.iter().map(|(pad, _)| rig.inputs[pad].stream_lock()).collect();
            work();
        };
        for _ in 0..ROUNDS {
            // None of these may wait for a blocked downstream.
            gate.set(rng.chance(0.5));
            std::thread::yield_now();
            rig.set(rng.pick(properties));
            rig.stat("media-packets");
            let pad = rig.element.request_pad_simple("fec_%u").unwrap();
            rig.element.set_state(rng.pick(&[gst::State::Paused, gst::State::Playing])).unwrap();
            rig.element.release_request_pad(&pad);
            match rng.below(8) {
                0 | 1 => {
                    streams.iter().for_each(|(pad, _)| {
                        _ = rig.inputs[pad].push_event(gst::event::FlushStart::new())
                    });
                    paused(&|| {
                        streams.iter().for_each(|(pad, _)| {
                            _ = rig.inputs[pad].push_event(gst::event::FlushStop::new(true))
                        })
                    });
                }
                2 => {
                    gate.set(false);
                    rig.element
                        .set_state(rng.pick(&[gst::State::Ready, gst::State::Null]))
                        .unwrap();
                    paused(&|| {
                        rig.element.set_state(gst::State::Playing).unwrap();
                        rig.inputs.values().for_each(|pad| {
                            pad.set_active(false).and(pad.set_active(true)).unwrap()
                        });
                    });
                }
                _ => {}
            }
            rig.take();
            rig.forget_events();
            assert_eq!(rig.errors(), [""; 0]);
        }
        done.store(true, Relaxed);
        gate.set(false);
    });
    // Work that was handed to a shared thread may hold the element a little longer.
    let element = rig.element.downgrade();
    drop(rig);
    while element.upgrade().is_some() {
        std::thread::yield_now();
    }
}

fn all_elements() {
    let media = Media::new(1).with(|m| m.spacing = 100_000).take(2000);
    let report = [Packet::new(
        [&[0x81, 201, 0, 7, 0, 0, 0, 9, 0x11, 0x22, 0x33, 0x44, 30][..], &[0; 19]].concat(),
        None,
    )];
    for (pair, both, shape) in [
        ("rtpfec", "", "overlap=false"),
        ("flexfec", "", "l=3"),
        ("ulpfec", "", "top=2d"),
        ("raptorfec", "", "pacing=true"),
        ("raptorfec", "scheme=2", "repair-packets=2"),
    ] {
        let changes = [
            shape,
            "percentage=20",
            "percentage=0",
            "adaptive=true",
            "adaptive=false",
            "repair-window=1",
            "repair-window=20",
        ];
        stress(&format!("{pair}enc {both}"), [(MAIN, &media), ("rtcp_sink", &report)], &changes);

        let arrived = Link::lossy(1, 0.1, 2.0)
            .carry(&Rig::with_pads(&format!("{pair}enc {both}"), &["fec_0"]).run(&media));
        let (main, repair): (Vec<_>, Vec<_>) =
            arrived.into_iter().partition(|packet| packet.pad == MAIN);
        let changes = [
            "ordered=true",
            "ordered=false",
            "repair-window=1",
            "repair-window=20",
            "stats-interval=1",
            "stats-interval=0",
        ];
        stress(&format!("{pair}dec {both}"), [(MAIN, &main), ("fec_0", &repair)], &changes);
    }
}

#[test]
fn no_deadlock_and_no_leak() {
    support::init();
    let factory =
        gst::Registry::get().lookup_feature("leaks").and_then(|feature| feature.load().ok());
    let kind = factory
        .and_downcast::<gst::TracerFactory>()
        .expect("GStreamer's core tracers")
        .tracer_type();
    // Caps and pad templates live as long as their classes do.
    let watched =
        "GstBuffer,GstBufferList,GstMemory,GstEvent,GstMessage,GstQuery,GstElement,GstPad";
    let tracer = gst::glib::Object::builder_with_type(kind).property("params", watched).build();

    let (finish, finished) = mpsc::channel();
    std::thread::spawn(move || {
        all_elements();
        finish.send(())
    });
    finished.recv_timeout(Duration::from_secs(600)).expect("a deadlock, or the panic above");

    // The tracer takes over the references that it lists, so it can be asked only once. A buffer is
    // leaked on purpose, to show that it is watching.
    std::mem::forget(gst::Buffer::new());
    let alive = tracer.emit_by_name::<gst::Structure>("get-live-objects", &[]);
    assert_eq!(alive.get::<gst::List>("live-objects-list").unwrap().len(), 1, "{alive}");
}
