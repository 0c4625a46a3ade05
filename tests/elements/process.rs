//! Runs programs as a user would, with the plugin that `scripts/test` has built.

use std::io::{BufRead, BufReader, Read};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Condvar, LazyLock, Mutex, Once};

use crate::scratch;

/// A file of the current build.
pub fn built(name: &str) -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join(name);
    assert!(
        path.exists(),
        "{} is missing; run `cargo build --lib --examples`, as scripts/test does",
        path.display()
    );
    path
}

/// How many more runs in real time there is room for. They mostly wait, so a core serves several.
static TURNS: LazyLock<(Mutex<usize>, Condvar)> = LazyLock::new(|| {
    (Mutex::new(3 * std::thread::available_parallelism().map_or(1, usize::from)), Condvar::new())
});

pub struct Turn;

/// Whatever runs in real time holds a turn, so as not to starve the others. It shares no port and no
/// file with them. `scripts/test` lists the modules that do so.
pub fn real_time() -> Turn {
    *TURNS.1.wait_while(TURNS.0.lock().unwrap(), |free| *free == 0).unwrap() -= 1;
    Turn
}

impl Drop for Turn {
    fn drop(&mut self) {
        *TURNS.0.lock().unwrap() += 1;
        TURNS.1.notify_one();
    }
}

/// Runs each case on a thread of its own, where it can take a turn in [`real_time`].
pub fn side_by_side<T: Send>(cases: impl IntoIterator<Item = T>, run: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| run(case));
        }
    });
}

/// An even port of loopback that is free, as are the five above it, and that no other test gets.
pub fn free_ports() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let is_free = |port: u16| UdpSocket::bind(("127.0.0.1", port)).is_ok();
    // Another process starts elsewhere.
    let next = || (std::process::id() % 15 * 100 + TRIED.fetch_add(1, Relaxed)) % 1500;
    let mut firsts = std::iter::repeat_with(|| 21_000 + 6 * next() as u16);
    firsts.find(|&first| (first..first + 6).all(is_free)).unwrap()
}

/// A shell command, with all its output on stdout. The time limit only turns a hang into a failure.
pub fn shell(script: &str) -> Command {
    // Programs that start together would each scan all plugins.
    static SCAN: Once = Once::new();
    SCAN.call_once(|| drop(with_our_plugin("gst-inspect-1.0 rtpfec").output()));
    with_our_plugin(script)
}

fn with_our_plugin(script: &str) -> Command {
    let (library, folder) =
        (format!("libgstrtpfec{}", std::env::consts::DLL_SUFFIX), scratch("plugins"));
    std::fs::create_dir_all(&folder).unwrap();
    let _ = std::os::unix::fs::symlink(built(&library), folder.join(&library));
    let mut command = Command::new("timeout");
    command
        .args(["--foreground", "100", "sh", "-c", &format!("exec 2>&1; exec {script}")])
        .current_dir(scratch(""));
    command
        .env("GST_PLUGIN_PATH", folder)
        .env("GST_REGISTRY", scratch("registry.bin"))
        .env("LC_ALL", "C");
    // `playbin` would try DirectFB, which crashes where there is no display.
    let ranks = "fakevideosink:MAX,fakeaudiosink:MAX,dfbvideosink:NONE,kmssink:NONE";
    command.env("GST_PLUGIN_FEATURE_RANK", ranks);
    command
        .env_remove("DISPLAY")
        .env_remove("WAYLAND_DISPLAY")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    command
}

fn checked(output: String) -> String {
    assert!(!output.contains("CRITICAL") && !output.contains("panicked"), "{output}");
    output
}

/// Returns whether it succeeded, and what it printed.
pub fn attempt(script: &str) -> (bool, String) {
    let output = shell(script).output().unwrap();
    (output.status.success(), checked(String::from_utf8_lossy(&output.stdout).into()))
}

pub fn run(script: &str) -> String {
    let (succeeded, output) = attempt(script);
    assert!(succeeded, "{script}\n{output}");
    output
}

/// A live `gst-launch-1.0`, or a server, that runs until it is interrupted.
pub struct Receiver(Child, Option<std::thread::JoinHandle<String>>);

impl Receiver {
    /// Returns once its sockets are open.
    pub fn start(script: &str) -> Self {
        Self::until(script, "Setting pipeline to PLAYING").0
    }

    /// Returns once it has printed a line with `ready`, and with all that it has printed.
    pub fn until(script: &str, ready: &str) -> (Self, String) {
        let mut child = shell(script).spawn().unwrap();
        let (mut reader, mut output): (BufReader<ChildStdout>, _) =
            (BufReader::new(child.stdout.take().unwrap()), String::new());
        while !output.contains(ready) {
            assert!(reader.read_line(&mut output).unwrap() > 0, "{script}\n{output}");
        }
        let so_far = output.clone();
        let rest =
            std::thread::spawn(move || reader.read_to_string(&mut output).map(|_| output).unwrap());
        (Self(child, Some(rest)), so_far)
    }

    /// Waits for it to end by itself. Returns what it printed.
    pub fn finish(mut self) -> String {
        self.0.wait().unwrap();
        self.stop()
    }

    /// As with Ctrl-C. Returns what it printed.
    pub fn stop(mut self) -> String {
        self.interrupt();
        let output = checked(self.1.take().unwrap().join().unwrap());
        assert!(!output.contains("ERROR"), "{output}");
        output
    }

    fn interrupt(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            shell(&format!("sh -c 'kill -INT {}'", self.0.id())).status().unwrap();
            self.0.wait().unwrap();
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.interrupt();
    }
}

/// A counter in the last `stats` message that `gst-launch-1.0 -m` has printed of a decoder.
pub fn last_stat(output: &str, name: &str) -> u64 {
    let line = output
        .lines()
        .rfind(|line| line.contains(" recovered="))
        .unwrap_or_else(|| panic!("no stats in {output}"));
    let rest = line.split_once(&format!(" {name}=(guint64)")).unwrap().1;
    rest.split([',', ';']).next().unwrap().parse().unwrap()
}
