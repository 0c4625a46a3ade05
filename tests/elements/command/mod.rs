//! The command `rtpfec`, run as its users run it.

mod files;
mod formats;
mod others;
mod plan;
mod reports;

use std::path::Path;

use serde_json::Value;

use crate::process::run;
use crate::scratch;
use crate::support::pcap::{self, PLAIN};
use crate::support::{Packet, capture};

const RTPFEC: &str = concat!("'", env!("CARGO_BIN_EXE_rtpfec"), "'");

fn rtpfec(arguments: &str) -> String {
    format!("{RTPFEC} {arguments}")
}

/// A command line with pipes or redirections.
fn piped(script: &str) -> String {
    format!("bash -o pipefail -c \"{script}\"")
}

/// Writes a capture, and returns its name.
fn write<'a>(name: &'a str, packets: &[Packet]) -> &'a str {
    std::fs::write(scratch(name), pcap::of(packets, PLAIN)).unwrap();
    name
}

fn parse(output: &str) -> Value {
    serde_json::from_str(output).unwrap_or_else(|_| panic!("{output}"))
}

fn inspect(file: impl AsRef<Path>) -> Value {
    parse(&run(&rtpfec(&format!("inspect --json '{}'", file.as_ref().display()))))
}

/// The one stream of a report.
fn only(report: &Value) -> &Value {
    assert_eq!(report["streams"].as_array().unwrap().len(), 1, "{report:#}");
    &report["streams"][0]
}

fn counts<const N: usize>(stream: &Value, names: [&str; N]) -> [u64; N] {
    names.map(|name| stream[name].as_u64().unwrap_or_else(|| panic!("{name} in {stream:#}")))
}

/// The packets that `rtpfec repair` writes.
fn repair(file: impl AsRef<Path>) -> Vec<Packet> {
    let (file, name) = (file.as_ref(), file.as_ref().file_name().unwrap());
    let out = scratch(&format!("{}.mended", name.display()));
    run(&rtpfec(&format!("repair '{}' -o '{}'", file.display(), out.display())));
    let datagrams = capture::read(&out).unwrap().into_iter();
    datagrams.map(|datagram| Packet::new(datagram.payload, Some(datagram.time))).collect()
}

fn bytes(packets: &[Packet]) -> Vec<&[u8]> {
    packets.iter().map(|packet| &packet.bytes[..]).collect()
}
