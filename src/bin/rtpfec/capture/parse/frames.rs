//! The frames of a pcap or pcapng file, which may be gzipped.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, PcapError, TsResolution};

const SECOND: u64 = 1_000_000_000;

/// The most that libpcap lets a frame have. A longer one is a damaged length.
const LONGEST: usize = 1 << 18;

/// What is wrong with a file. Its text follows the file's name.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("is empty")]
    Empty,
    #[error("is not a pcap or pcapng capture")]
    Foreign,
    #[error("is compressed with {0}, and only gzip is read; unpack it first")]
    Packed(&'static str),
    #[error("is cut off")]
    CutOff,
    #[error("is damaged ({0})")]
    Damaged(String),
    #[error("cannot be read ({0})")]
    Unreadable(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutOff,
            io::ErrorKind::InvalidInput => Self::Damaged(error.to_string()),
            _ => Self::Unreadable(error),
        }
    }
}

impl From<PcapError> for Fault {
    fn from(error: PcapError) -> Self {
        match error {
            PcapError::IoError(error) => error.into(),
            other => Self::Damaged(other.to_string()),
        }
    }
}

pub struct Frame<'a> {
    pub link: DataLink,
    /// Nanoseconds since 1970.
    pub time: Option<u64>,
    pub bytes: &'a [u8],
    /// It was longer on the wire.
    pub cut: bool,
}

type Input<'a> = Box<dyn Read + 'a>;

pub enum Frames<'a> {
    Pcap(PcapReader<Input<'a>>),
    PcapNg(PcapNgReader<Input<'a>>, Vec<Interface>),
}

pub struct Interface {
    link: DataLink,
    ticks_a_second: u128,
}

impl Interface {
    fn of(block: &InterfaceDescriptionBlock) -> Self {
        let resolution = block.options.iter().find_map(|option| match option {
            InterfaceDescriptionOption::IfTsResol(resolution) => Some(u32::from(*resolution)),
            _ => None,
        });
        let ticks_a_second = match resolution.unwrap_or(6) {
            decimal @ ..128 => 10u128.saturating_pow(decimal),
            binary => 1 << (binary - 128),
        };
        Self { link: block.linktype, ticks_a_second }
    }

    fn frame<'a>(&self, ticks: Option<u128>, bytes: &'a [u8], length: u32) -> Frame<'a> {
        let time = ticks.map(|ticks| (ticks * u128::from(SECOND) / self.ticks_a_second) as u64);
        Frame { link: self.link, time, bytes, cut: bytes.len() < length as usize }
    }
}

/// The first bytes of `input`, and all of it again.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Input<'a>)> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

impl<'a> Frames<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self, Fault> {
        let (mut magic, mut input) = peek(input)?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            (magic, input) = peek(MultiGzDecoder::new(input))?;
        }
        match magic[..] {
            [] => Err(Fault::Empty),
            [0x0a, 0x0d, 0x0d, 0x0a] => Ok(Self::PcapNg(PcapNgReader::new(input)?, Vec::new())),
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => Ok(Self::Pcap(PcapReader::new(input)?)),
            [0x28, 0xb5, 0x2f, 0xfd] => Err(Fault::Packed("zstd")),
            [0x04, 0x22, 0x4d, 0x18] => Err(Fault::Packed("lz4")),
            [0xfd, b'7', b'z', b'X'] => Err(Fault::Packed("xz")),
            [b'B', b'Z', b'h', _] => Err(Fault::Packed("bzip2")),
            [b'P', b'K', 3, 4] => Err(Fault::Packed("zip")),
            _ => Err(Fault::Foreign),
        }
    }

    /// Reads one record, and shows it to `visit` if it is a frame. `None` at the end.
    pub fn next(&mut self, visit: impl FnOnce(Frame)) -> Option<Result<(), Fault>> {
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                let micro = header.ts_resolution == TsResolution::MicroSecond;
                let ticks_a_second = if micro { 1_000_000 } else { SECOND.into() };
                // The upper bits tell of a check sequence behind each frame.
                let link = (u32::from(header.datalink) & 0xffff).into();
                // Raw, because the checked form refuses packets that the snap length has cut.
                Some(reader.next_raw_packet()?.map_err(Fault::from).and_then(|packet| {
                    if packet.data.len() > LONGEST || packet.incl_len > packet.orig_len {
                        return Err(Fault::Damaged("a frame has an impossible length".into()));
                    }
                    let ticks =
                        u128::from(packet.ts_sec) * ticks_a_second + u128::from(packet.ts_frac);
                    let interface = Interface { link, ticks_a_second };
                    visit(interface.frame(Some(ticks), &packet.data, packet.orig_len));
                    Ok(())
                }))
            }
            Self::PcapNg(reader, interfaces) => {
                Some(reader.next_block()?.map_err(Fault::from).map(|block| match block {
                    Block::SectionHeader(_) => interfaces.clear(),
                    Block::InterfaceDescription(block) => interfaces.push(Interface::of(&block)),
                    Block::EnhancedPacket(packet) => {
                        // The crate takes the ticks for nanoseconds, whatever the interface says.
                        let ticks = Some(packet.timestamp.as_nanos());
                        if let Some(interface) = interfaces.get(packet.interface_id as usize) {
                            visit(interface.frame(ticks, &packet.data, packet.original_len));
                        }
                    }
                    Block::SimplePacket(packet) => {
                        if let Some(interface) = interfaces.first() {
                            visit(interface.frame(None, &packet.data, packet.original_len));
                        }
                    }
                    _ => {}
                }))
            }
        }
    }
}
