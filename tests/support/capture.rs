//! The UDP datagrams in a pcap or pcapng file.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::{Block, PcapNgReader};

pub struct Datagram {
    /// Nanoseconds since the first.
    pub time: u64,
    /// The destination.
    pub port: u16,
    /// As far as it was captured.
    pub payload: Vec<u8>,
}

/// A file that is cut short gives what it has.
pub fn read(path: &Path) -> Result<Vec<Datagram>, String> {
    let cannot = |error: std::io::Error| format!("cannot read {}: {error}", path.display());
    let not_a_capture = |_| format!("{} is not a pcap or pcapng capture", path.display());
    let (mut file, mut magic) = (File::open(path).map_err(cannot)?, Vec::new());
    (&file).take(4).read_to_end(&mut magic).and_then(|_| file.rewind()).map_err(cannot)?;

    let mut datagrams = Vec::new();
    let mut add = |link, time: u64, frame: &[u8]| {
        datagrams.extend(udp(link, frame).map(|(port, payload)| Datagram {
            time,
            port,
            payload: payload.to_vec(),
        }));
    };
    if magic == b"\n\r\r\n" {
        let (mut reader, mut interfaces) =
            (PcapNgReader::new(file).map_err(not_a_capture)?, Vec::new());
        while let Some(Ok(block)) = reader.next_block() {
            match block {
                Block::SectionHeader(_) => interfaces.clear(),
                Block::InterfaceDescription(interface) => {
                    let exponent = interface.options.iter().find_map(|option| match option {
                        InterfaceDescriptionOption::IfTsResol(exponent) => Some(*exponent),
                        _ => None,
                    });
                    interfaces.push((
                        interface.linktype,
                        10u64.pow(9u32.saturating_sub(exponent.unwrap_or(6).into())),
                    ));
                }
                // The crate takes the ticks for nanoseconds, whatever the interface says.
                Block::EnhancedPacket(packet) => {
                    if let Some(&(link, tick)) = interfaces.get(packet.interface_id as usize) {
                        add(
                            link,
                            (packet.timestamp.as_nanos() as u64).saturating_mul(tick),
                            &packet.data,
                        );
                    }
                }
                _ => {}
            }
        }
    } else {
        let mut reader = PcapReader::new(file).map_err(not_a_capture)?;
        let header = reader.header();
        let tick =
            if header.ts_resolution == pcap_file::TsResolution::MicroSecond { 1000 } else { 1 };
        // Raw, because the checked form refuses packets that the snap length has cut.
        while let Some(Ok(packet)) = reader.next_raw_packet() {
            add(
                header.datalink,
                u64::from(packet.ts_sec) * 1_000_000_000 + u64::from(packet.ts_frac) * tick,
                &packet.data,
            );
        }
    }
    let start = datagrams.first().map_or(0, |first| first.time);
    datagrams.iter_mut().for_each(|datagram| datagram.time = datagram.time.saturating_sub(start));
    Ok(datagrams)
}

fn udp(link: DataLink, frame: &[u8]) -> Option<(u16, &[u8])> {
    let word =
        |bytes: &[u8], at: usize| Some(u16::from_be_bytes([*bytes.get(at)?, *bytes.get(at + 1)?]));
    let start = match link {
        DataLink::ETHERNET => {
            let is_vlan = |at: &usize| matches!(word(frame, *at), Some(0x8100 | 0x88a8));
            let at = (12..).step_by(4).find(|at| !is_vlan(at))?;
            matches!(word(frame, at)?, 0x0800 | 0x86dd).then_some(at + 2)?
        }
        DataLink::LINUX_SLL => 16,
        DataLink::LINUX_SLL2 => 20,
        DataLink::NULL | DataLink::LOOP => 4,
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => 0,
        _ => return None,
    };
    let ip = frame.get(start..)?;
    let udp = match ip.first()? >> 4 {
        4 if *ip.get(9)? == 17 && word(ip, 6)? & 0x1fff == 0 => {
            ip.get(usize::from(ip[0] & 15) * 4..)?
        }
        6 if *ip.get(6)? == 17 => ip.get(40..)?,
        _ => return None,
    };
    Some((word(udp, 2)?, udp.get(8..usize::from(word(udp, 4)?).min(udp.len()))?))
}
