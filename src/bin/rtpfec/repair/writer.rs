//! Merges the decoders' packets by time, and writes them in the plainest form of pcap: microseconds,
//! Ethernet and IPv4. `pcapparse` reads no other.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::{Endianness, PcapError};

use crate::survey::Survey;
use crate::{Nanos, Result, harness};

/// The most bytes that wait for slower streams, and what a packet costs besides its own.
const HELD: usize = 48 << 20;
const OVERHEAD: usize = 512;

pub struct Writer<'a, W: Write> {
    pcap: PcapWriter<W>,
    survey: &'a Survey,
    /// How long a decoder may keep a packet.
    delay: Nanos,
    /// By time and then by order of coming, each with its stream.
    waiting: BTreeMap<(Nanos, u64), (usize, gst::Buffer)>,
    added: u64,
    held: usize,
    /// The latest time of each stream, and of the file. Neither steps back.
    latest: Vec<Nanos>,
    written: Nanos,
    /// The IPv6 addresses that have been given a stand-in.
    hosts: Vec<IpAddr>,
    frame: Vec<u8>,
}

fn cause(error: PcapError) -> Box<dyn std::error::Error + Send + Sync> {
    match error {
        PcapError::IoError(error) => error.into(),
        other => other.into(),
    }
}

impl<'a, W: Write> Writer<'a, W> {
    pub fn new(output: W, survey: &'a Survey, delay: Nanos) -> Result<Self> {
        let header =
            PcapHeader { snaplen: 1 << 18, endianness: Endianness::Little, ..<_>::default() };
        Ok(Self {
            pcap: PcapWriter::with_header(output, header).map_err(cause)?,
            survey,
            delay,
            waiting: BTreeMap::new(),
            added: 0,
            held: 0,
            latest: vec![0; survey.streams.len()],
            written: 0,
            hosts: Vec::new(),
            frame: Vec::new(),
        })
    }

    pub fn add(&mut self, stream: usize, buffer: &gst::Buffer) {
        self.latest[stream] = self.latest[stream].max(harness::time(buffer));
        self.waiting.insert((self.latest[stream], self.added), (stream, buffer.clone()));
        self.added += 1;
        self.held += buffer.size() + OVERHEAD;
    }

    /// The capture has been read up to `now`.
    pub fn reach(&mut self, now: Nanos) -> Result<()> {
        while let Some(first) = self.waiting.first_entry()
            && (first.key().0 + self.delay < now || self.held > HELD)
        {
            let ((time, _), (stream, buffer)) = first.remove_entry();
            self.held -= buffer.size() + OVERHEAD;
            self.written = self.written.max(time);
            self.write(stream, &harness::bytes(&buffer)?)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<W> {
        self.reach(Nanos::MAX)?;
        Ok(self.pcap.into_writer())
    }

    fn write(&mut self, stream: usize, packet: &[u8]) -> Result<()> {
        let stream = &self.survey.streams[stream];
        let route = stream.source.route;
        let headers = PacketBuilder::ethernet2([0; 6], [0; 6])
            .ipv4(self.address(route.from), self.address(route.to), 64)
            .udp(stream.source_port, route.port);
        self.frame.clear();
        headers.write(&mut self.frame, packet)?;
        let time =
            Duration::from_nanos(self.survey.summary.start) + Duration::from_nanos(self.written);
        let frame = PcapPacket::new(time, self.frame.len() as u32, &self.frame);
        self.pcap.write_packet(&frame).map(drop).map_err(cause)
    }

    /// An IPv6 address gets a stand-in from 198.18.0.0/15, which is set aside for tests.
    fn address(&mut self, host: IpAddr) -> [u8; 4] {
        if let IpAddr::V4(host) = host {
            return host.octets();
        }
        let at = self.hosts.iter().position(|known| *known == host).unwrap_or_else(|| {
            self.hosts.push(host);
            self.hosts.len() - 1
        });
        let [high, low] = ((at + 1) as u16).to_be_bytes();
        [198, 18, high, low]
    }
}
