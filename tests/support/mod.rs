//! What the tests, benchmarks and examples share. Each uses only a part.

#![allow(dead_code, unused_imports, unused_macros)]

pub mod capture;
pub mod clock;
pub mod gate;
pub mod link;
pub mod media;
pub mod pcap;
pub mod relay;
pub mod rig;
pub mod table;
pub mod trace;
pub mod two_way;
pub mod ulpfec_peer;
pub mod way;

pub use link::{Link, Loss, Rng};
pub use media::Media;
pub use relay::Relay;
pub use rig::{Packet, Rig};
pub use two_way::TwoWay;
pub use way::Way;

/// Starts GStreamer with these elements and the Raptor peer.
pub fn init() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        gst::init().unwrap();
        gstrtpfec::plugin_register_static().unwrap();
        gstraptorq::plugin_register_static().unwrap();
    });
}

/// A field of `/proc/self/status`, such as `VmRSS` in KiB or `Threads`.
pub fn process_status(field: &str) -> u64 {
    let status =
        std::fs::read_to_string("/proc/self/status").expect("this measurement needs Linux");
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok()).unwrap()
}
