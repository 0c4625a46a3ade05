//! The examples, run as their users run them.

use crate::process::{attempt, built, real_time, run};
use crate::scratch;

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
    let bursty = output.split_once("round trip").unwrap().1;
    let [bare, link] = ["no FEC", "rtpfecsink"].map(|name| row(bursty, name));
    assert!(bare[1] > 0.0 && (link[1] == 0.0 || link[2] > 0.0), "{output}");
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
