//! The UDP datagram in a frame, or in the fragments that it completes.

use std::collections::VecDeque;
use std::net::IpAddr;

use etherparse::defrag::IpDefragBuf;
use etherparse::{
    EtherType, IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket, UdpHeader,
};
use pcap_file::DataLink;

use super::frames::Frame;
use super::{Datagram, Route};

/// Datagrams whose fragments are remembered. Those of one come together, and ids come round again.
const REMEMBERED: usize = 256;
const PATIENCE: u64 = 1_000_000_000;

struct Fragment {
    id: u32,
    offset: IpFragOffset,
    more: bool,
}

struct Assembly {
    key: (IpAddr, IpAddr, u32),
    since: u64,
    /// `None` once it is whole, so that a second copy of a fragment begins nothing.
    parts: Option<IpDefragBuf>,
    cut: bool,
}

#[derive(Default)]
pub struct Layers {
    assemblies: VecDeque<Assembly>,
    /// Begun, and not whole.
    incomplete: u64,
    unknown_link: Option<DataLink>,
}

impl Layers {
    pub fn datagram(&mut self, frame: &Frame, number: u64, time: u64) -> Option<Datagram> {
        let net = self.slice(frame)?.net?;
        let ip = net.ip_payload_ref().filter(|ip| ip.ip_number == IpNumber::UDP)?;
        let (from, to, length, fragment) = addressing(&net)?;
        let (assembled, cut) = (&mut Vec::new(), ip.incomplete && frame.cut);
        let (udp, cut) = match fragment.filter(|_| ip.fragmented) {
            None => (ip.payload, cut),
            Some(fragment) => {
                let mut part = ip.payload.to_vec();
                part.resize(if cut { length } else { part.len() }, 0);
                let whole = self.assemble((from, to, fragment.id), &fragment, &part, cut, time)?;
                *assembled = whole.0;
                (&assembled[..], whole.1)
            }
        };
        let (header, payload) = UdpHeader::from_slice(udp).ok()?;
        let length = usize::from(header.length).checked_sub(UdpHeader::LEN)?;
        // No receiver would have taken one that is short for another reason than the snap length.
        if payload.len() < length && !cut {
            return None;
        }
        let mut bytes = payload.to_vec();
        bytes.resize(length, 0);
        let route = Route { from, to, port: header.destination_port };
        Some(Datagram { number, time, route, source_port: header.source_port, cut, bytes })
    }

    fn slice<'a>(&mut self, frame: &Frame<'a>) -> Option<LaxSlicedPacket<'a>> {
        let bytes = frame.bytes;
        // What `tcpdump -i any` writes, with the protocol at this place in a header of this length.
        let cooked = |at: usize, length: usize| {
            let protocol = EtherType(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
            Some(LaxSlicedPacket::from_ether_type(protocol, bytes.get(length..)?))
        };
        match frame.link {
            DataLink::ETHERNET => LaxSlicedPacket::from_ethernet(bytes).ok(),
            DataLink::LINUX_SLL => cooked(14, 16),
            DataLink::LINUX_SLL2 => cooked(0, 20),
            DataLink::NULL | DataLink::LOOP => LaxSlicedPacket::from_ip(bytes.get(4..)?).ok(),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => LaxSlicedPacket::from_ip(bytes).ok(),
            other => {
                self.unknown_link = Some(other);
                None
            }
        }
    }

    /// The whole, if this fragment was the last to be missing, and whether any was cut.
    fn assemble(
        &mut self,
        key: (IpAddr, IpAddr, u32),
        fragment: &Fragment,
        bytes: &[u8],
        cut: bool,
        time: u64,
    ) -> Option<(Vec<u8>, bool)> {
        let is_it = |assembly: &Assembly| assembly.key == key && assembly.since + PATIENCE > time;
        let at = self.assemblies.iter().position(is_it).unwrap_or_else(|| {
            let parts = Some(IpDefragBuf::new(IpNumber::UDP, Vec::new(), Vec::new()));
            self.assemblies.truncate(REMEMBERED);
            self.assemblies.push_front(Assembly { key, since: time, parts, cut: false });
            self.incomplete += 1;
            0
        });
        let assembly = &mut self.assemblies[at];
        assembly.parts.as_mut()?.add(fragment.offset, fragment.more, bytes).ok()?;
        assembly.cut |= cut;
        let whole = assembly.parts.take_if(|parts| parts.is_complete())?;
        self.incomplete -= 1;
        Some((whole.take_bufs().0, assembly.cut))
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        let link = self.unknown_link.map(|link| {
            format!(
                "Frames of the link type {link:?} were skipped. Capture on an Ethernet or loopback \
                 interface, or with -i any."
            )
        });
        let fragments = (self.incomplete > 0).then(|| {
            format!(
                "Datagrams that lack a fragment count as lost: {}. A capture filter that names a \
                 port drops every fragment but the first.",
                self.incomplete
            )
        });
        link.into_iter().chain(fragments)
    }
}

/// Source, destination, the payload's length on the wire, and its place if it is a fragment.
fn addressing(net: &LaxNetSlice) -> Option<(IpAddr, IpAddr, usize, Option<Fragment>)> {
    match net {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            let fragment = Fragment {
                id: header.identification().into(),
                offset: header.fragments_offset(),
                more: header.more_fragments(),
            };
            let (from, to) = (header.source_addr().into(), header.destination_addr().into());
            Some((from, to, header.payload_len().unwrap_or_default().into(), Some(fragment)))
        }
        LaxNetSlice::Ipv6(ip) => {
            let (header, extensions) = (ip.header(), ip.extensions());
            let fragment = extensions.clone().into_iter().find_map(|extension| match extension {
                Ipv6ExtensionSlice::Fragment(header) => Some(Fragment {
                    id: header.identification(),
                    offset: header.fragment_offset(),
                    more: header.more_fragments(),
                }),
                _ => None,
            });
            let length =
                usize::from(header.payload_length()).saturating_sub(extensions.slice().len());
            Some((header.source_addr().into(), header.destination_addr().into(), length, fragment))
        }
        LaxNetSlice::Arp(_) => None,
    }
}
