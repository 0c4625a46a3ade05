//! The planner.

use super::{rtpfec, write};
use crate::process::{attempt, built, run};
use crate::support::media::MS;
use crate::support::{Media, Packet};
use crate::{scratch, shared};

/// Each row's loss left, overhead and encoder, the best first.
fn ranking(output: &str) -> Vec<(f64, f64, &str)> {
    fn row(line: &str) -> Option<(f64, f64, &str)> {
        let [start, overhead, encoder] = line.split(" % ").collect::<Vec<_>>()[..] else {
            return None;
        };
        let left = start.rsplit(' ').next()?.parse().ok()?;
        Some((left, overhead.trim().parse().ok()?, encoder.trim()))
    }
    output.lines().filter_map(row).collect()
}

#[test]
fn settings_are_ranked_within_the_budget_and_plotted() {
    let link = "--rate 750 --burst 3 --packets 2000 --plot model.svg";
    let output = run(&rtpfec(&format!("plan {link} --loss 5% --overhead 15% --delay 0.2s")));
    let ranked = ranking(&output);
    assert!(
        ranked.is_sorted_by(|a, b| a.0 <= b.0) && ranked.iter().all(|row| row.1 <= 15.1),
        "{output}"
    );
    for encoder in [
        "raptorfecenc protected-packets=",
        "rtpfecenc percentage=15",
        "ulpfecenc format=smpte2022-1",
    ] {
        assert!(ranked.iter().any(|row| row.2.starts_with(encoder)), "{output}");
    }
    assert!(std::fs::read_to_string(scratch("model.svg")).unwrap().contains("<polyline"));

    // The two older ways to start it, with bare numbers.
    let _ = std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_rtpfec"), scratch("rtpfec-plan"));
    let example = format!("'{}'", built("examples/plan").display());
    assert_eq!(run(&format!("./rtpfec-plan {link} --loss 5 --overhead 15 --delay 200")), output);
    assert!(run(&format!("{example} --help")).contains("Usage: rtpfec-plan"));
    let (succeeded, output) = attempt(&format!("{example} --capture model.svg"));
    assert!(!succeeded && output.contains("model.svg is not a pcap or pcapng capture"), "{output}");
}

#[test]
fn loss_by_time_takes_whole_frames_with_their_repair() {
    let left = |burst| {
        let link = format!("--rate 300 --loss 3 --burst {burst} --packets 2000 --plot time.svg");
        let output = run(&rtpfec(&format!("plan {link}")));
        ranking(&output).iter().find(|row| row.2.starts_with("rtpfecenc percentage=20")).unwrap().0
    };
    // As a mean, 3 ms are one packet.
    assert!(left("1") == 0.0 && left("3ms") > 0.0);
}

#[test]
fn the_closed_loop_wins_where_a_round_trip_fits_the_delay() {
    let plan = |rtt| {
        let link = "--rate 300 --loss 5 --burst 20ms --overhead 30 --packets 3000 --plot loop.svg";
        run(&rtpfec(&format!("plan {link} --rtt {rtt}")))
    };
    let (near, far) = (plan("20ms"), plan("1s"));
    let (left, overhead, sender) = ranking(&near)[0];
    assert!(
        left < 0.2 && overhead < 15.0 && sender.starts_with("rtpfecsink latency=200"),
        "{near}"
    );
    assert!(near.contains("gst-launch-1.0 rtpfecsrc port=5004 latency=200 ! "), "{near}");
    assert!(ranking(&far)[0].0 > 0.5, "{far}");
}

#[test]
fn a_capture_is_ranked_whole_and_by_the_stream_that_loses() {
    let stream = |ssrc, pad| {
        let sender =
            |media: &mut Media| (media.ssrc, media.sizes, media.spacing) = (ssrc, (8, 8), 2 * MS);
        Media::new(1)
            .with(sender)
            .take(2600 - 100 * ssrc as usize)
            .into_iter()
            .map(move |packet| packet.on(pad))
    };
    let late = stream(2, "").filter(|packet| !(3200..3300).contains(&packet.seq()));
    let mut arrived: Vec<Packet> = stream(1, "_1").chain(late).collect();
    arrived.sort_by_key(|packet| packet.time);
    let plan =
        format!("plan --capture {} --packets 1000 --plot whole.svg", write("plan.pcap", &arrived));

    let output = run(&rtpfec(&plan));
    assert!(output.starts_with("SSRC 00000002 lost 100 of 2400 packets in 1 burst,"), "{output}");
    assert!(output.contains("to port 5010, SSRC 00000001 lost none"), "{output}");
    assert!(ranking(&output)[0].0 > 3.0, "{output}");
    for (choice, message) in [
        ("--ssrc 0x1", "lost none of its 2500 packets"),
        ("--port 5010", "lost none of its 2500 packets"),
        ("--ssrc 3", "has no such stream"),
        ("--delay soon", "use a time from 1ms to 60s"),
    ] {
        let (succeeded, output) = attempt(&rtpfec(&format!("{plan} {choice}")));
        assert!(!succeeded && output.contains(message), "{output}");
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_loss_is_taken_from_a_real_capture_even_if_it_is_cut_short() {
    let pcap = shared("data/captures/chrome_flexfec_and_video_capture.pcap");
    run(&format!("editcap -F pcapng -s 80 '{}' cut.pcapng", pcap.display()));
    for file in [pcap, scratch("cut.pcapng")] {
        let output = run(&rtpfec(&format!(
            "plan --capture '{}' --packets 2000 --plot capture.svg",
            file.display()
        )));
        assert!(
            output.starts_with("SSRC c38fc709 lost 71 of 2624 packets")
                && output.contains("frames of its own sizes; 206 packets a second"),
            "{output}"
        );
    }
    for (name, error) in [
        ("mpeg2_mp2t_with_cc_drop01", "has no RTP stream in it"),
        ("sip-rtp-opus", "lost none of its 425 packets"),
    ] {
        let file = shared(&format!("data/captures/{name}.pcap"));
        let (succeeded, output) = attempt(&rtpfec(&format!("plan --capture '{}'", file.display())));
        assert!(!succeeded && output.contains(error), "{output}");
    }
}
