//! The examples, run as their users run them.

use crate::process::{attempt, built, real_time, run};
use crate::{scratch, shared};

fn example(name: &str, arguments: &str) -> String {
    format!("'{}' {arguments}", built(&format!("examples/{name}")).display())
}

fn numbers(line: &str) -> Vec<f64> {
    line.split([' ', '/']).filter_map(|word| word.parse().ok()).collect()
}

fn row(output: &str, start: &str) -> Vec<f64> {
    numbers(
        output
            .lines()
            .find(|line| line.trim_start().starts_with(start))
            .unwrap_or_else(|| panic!("{output}")),
    )
}

#[test]
fn the_demo_repairs_a_video_file() {
    let _turn = real_time();
    run(
        "ffmpeg -nostdin -v error -y -f lavfi -i testsrc2=d=3 -f lavfi -i sine=d=3 -pix_fmt yuv420p 'a clip.mp4'",
    );
    let output = run(&example("demo", "'a clip.mp4' --seconds 1.5 --loss 2 --picture demo.png"));
    let kernel = gstrtpfec::codec::math::kernel::Kernel::active().name();
    assert!(output.contains(&format!("kernel {kernel}")) && output.contains("gst-launch-1.0"));
    assert!(row(&output, "no FEC")[3] < 45.0, "{output}");
    for pair in ["rtpfec ", "ulpfec ", "flexfec ", "raptorfec "] {
        let [_, lost, recovered, intact, _] = row(&output, pair)[..] else { panic!("{output}") };
        // A stall of the machine closes a block early, and the seeded losses then hit other packets.
        assert!(recovered > 0.0 && recovered >= lost - 2.0, "{output}");
        assert_eq!(intact == 45.0, recovered == lost, "{output}");
    }
    assert!(std::fs::read(scratch("demo.png")).unwrap().starts_with(b"\x89PNG"));
}

#[test]
fn the_demo_says_which_file_it_cannot_read() {
    std::fs::write(scratch("notes.txt"), "no video here\n".repeat(100)).unwrap();
    run("ffmpeg -nostdin -v error -y -f lavfi -i sine=d=1 sound.wav");
    for file in ["missing.mp4", "notes.txt", "sound.wav", "."] {
        let (succeeded, output) = attempt(&example("demo", file));
        assert!(
            !succeeded && output.contains(&format!("cannot read video from {file}: ")),
            "{output}"
        );
    }
}

#[test]
fn plan_ranks_settings_within_the_budget_and_plots_them() {
    let output = run(&example(
        "plan",
        "--rate 750 --loss 5 --burst 3 --overhead 15 --packets 5000 --plot model.svg",
    ));
    let ranked: Vec<_> = output.lines().filter(|line| line.contains(" %  ")).map(numbers).collect();
    assert!(
        ranked.len() >= 6
            && ranked.is_sorted_by(|a, b| a[1] <= b[1])
            && ranked.iter().all(|row| row[2] <= 15.1),
        "{output}"
    );
    assert!(output.contains("raptorfecenc protected-packets="), "{output}");
    assert!(output.contains("rtpfecenc percentage=15"), "{output}");
    assert!(std::fs::read_to_string(scratch("model.svg")).unwrap().contains("<polyline"));

    let (succeeded, output) = attempt(&example("plan", "--capture model.svg"));
    assert!(!succeeded && output.contains("model.svg is not a pcap or pcapng capture"), "{output}");
}

#[test]
#[ignore = "needs ../shared/data"]
fn plan_takes_the_loss_from_a_capture() {
    let pcap = shared("data/captures/chrome_flexfec_and_video_capture.pcap");
    run(&format!("editcap -F pcapng -s 80 '{}' cut.pcapng", pcap.display()));
    for file in [pcap, scratch("cut.pcapng")] {
        let output = run(&example(
            "plan",
            &format!("--capture '{}' --packets 3000 --plot capture.svg", file.display()),
        ));
        assert!(
            output.contains("SSRC c38fc709 lost 71 of 2624 packets")
                && output.contains("frames of its own sizes; 206 packets a second"),
            "{output}"
        );
    }
    for (name, error) in [
        ("mpeg2_mp2t_with_cc_drop01", "has no RTP stream in it"),
        ("sip-rtp-opus", "lost none of its 425 packets"),
    ] {
        let (succeeded, output) = attempt(&example(
            "plan",
            &format!("--capture '{}'", shared(&format!("data/captures/{name}.pcap")).display()),
        ));
        assert!(!succeeded && output.contains(error), "{output}");
    }
}

#[test]
fn the_total_rate_stays_level_while_adaptive_protection_follows_the_loss() {
    let _turn = real_time();
    let output = run(&example("adaptive", ""));
    let rows: Vec<_> = output.lines().map(numbers).filter(|row| row.len() == 6).collect();
    let mean = |seconds: &[usize], column: usize| {
        seconds.iter().map(|&at| rows[at][column]).sum::<f64>() / seconds.len() as f64
    };
    let (calm, lossy) = ([1, 2, 12, 13], [4, 5, 6, 7]);
    assert!(mean(&calm, 2) <= 10.0 && mean(&lossy, 2) >= 20.0 && rows[13][5] > 0.0, "{output}");
    assert!((mean(&lossy, 4) / mean(&calm, 4) - 1.0).abs() < 0.15, "{output}");
}

#[test]
fn embedding_in_rust_and_python() {
    let _turn = real_time();
    // Debian's bindings are for Debian's interpreter.
    for program in [
        example("embed", ""),
        format!("/usr/bin/python3 '{}/examples/embed.py'", env!("CARGO_MANIFEST_DIR")),
    ] {
        let output = run(&program);
        assert!(
            0.0 < row(&output, "overhead 10")[1]
                && row(&output, "overhead 10")[1] < row(&output, "overhead 50")[1],
            "{output}"
        );
    }
}

#[test]
#[ignore = "needs Chromium, and root for a network namespace"]
fn a_browser_repairs_our_video_and_we_repair_its() {
    let _turn = real_time();
    let browser = |more| {
        format!(
            "'{}/scripts/lib/in-netns' {}",
            env!("CARGO_MANIFEST_DIR"),
            example("browser", &format!("--headless --port 0 {more}"))
        )
    };
    let output = run(&browser(""));
    assert!(
        row(&output, "to the browser: ok")[0] > 20.0
            && row(&output, "from the browser: ok")[0] > 20.0,
        "{output}"
    );
    let (succeeded, output) = attempt(&browser("--without-fec"));
    assert!(
        !succeeded
            && output.contains("to the browser: FAILED")
            && output.contains("from the browser: FAILED"),
        "{output}"
    );
}
