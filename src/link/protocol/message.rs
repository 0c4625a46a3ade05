//! The link's own messages. Each is a datagram with one RTCP APP packet (RFC 3550 section 6.7,
//! RFC 5506) named `LINK`. Times are in nanoseconds, on the sender's clock.
//!
//! ```text
//! subtype 0, under the stream's SSRC            subtype 1, under the receiver's own
//! |          session (8 bytes)          |       |          session (8 bytes)          |
//! |           sent (8 bytes)            |       |          the stream's SSRC          |
//! |            lag (8 bytes)            |       |      digest of the caps, or 0       |
//! |     the anchor's time (8 bytes)     |       |       latency in milliseconds       |
//! |       the anchor's timestamp        |
//! |             clock rate              |
//! |                 pad                 |
//! |       pads       | ended | repair pt|
//! |         digest of the caps          |
//! |   caps' length   |  piece's number  |
//! :     that piece of them, if any      :
//! ```

use std::ops::Range;

use rtcp_types::prelude::*;
use rtcp_types::{App, Compound};

use super::Rejection;
use super::clock::{Anchor, SECOND, Time};
use super::limits::{CAPS_BYTES, LATENCY, PIECE_BYTES, RTCP_BYTES};
use crate::codec::reader::{Reader, put};

const NAME: &str = "LINK";
const ANNOUNCEMENT: u8 = 0;
const REPLY: u8 = 1;

/// Times stay below 18 years, so that no sum of them overflows.
const TIMES: Range<Time> = -(1 << 59)..1 << 59;

/// All that a receiver has to know of one stream, and of its sender.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Announcement {
    /// Drawn at each start of the sender.
    pub session: u64,
    pub sent: Time,
    /// How long after their time the packets of the sender's slowest stream leave.
    pub lag: Time,
    /// How many pads the sender has.
    pub pads: u16,
    pub repair_pt: u8,
    pub ssrc: u32,
    pub pad: u32,
    pub ended: bool,
    pub anchor: Anchor,
    pub caps: CapsId,
    /// A piece of the caps, with its number.
    pub piece: Option<(u16, Vec<u8>)>,
}

/// Tells one text of caps from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CapsId {
    /// Never 0.
    pub digest: u32,
    pub length: u16,
}

impl CapsId {
    pub fn of(caps: &[u8]) -> Self {
        Self { digest: xxhash_rust::xxh3::xxh3_64(caps) as u32 | 1, length: caps.len() as u16 }
    }

    pub fn pieces(self) -> u16 {
        self.length.div_ceil(PIECE_BYTES as u16)
    }

    /// Where a piece lies in the text.
    pub fn piece(self, number: u16) -> Range<usize> {
        let start = usize::from(number) * PIECE_BYTES;
        start..(start + PIECE_BYTES).min(self.length.into())
    }
}

/// A receiver's answer to an announcement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// Drawn each time that the receiver takes on a sender.
    pub receiver: u32,
    pub session: u64,
    pub ssrc: u32,
    /// Of the stream's caps, once the receiver has them whole.
    pub digest: u32,
    pub latency: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Announcement(Announcement),
    Reply(Reply),
    /// RTCP between the encoder and the decoder.
    Other,
}

/// RFC 5761 section 4.
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..0xc0, 192..=223, ..])
}

impl Message {
    pub fn parse(datagram: &[u8]) -> Result<Self, Rejection> {
        if datagram.len() > RTCP_BYTES || Compound::parse(datagram).is_err() {
            return Err(Rejection::Malformed);
        }
        let app = App::parse(datagram).ok().filter(|app| app.name() == NAME.as_bytes());
        let Some(app) = app else { return Ok(Self::Other) };
        let message = match (app.subtype(), app.padding()) {
            (ANNOUNCEMENT, None) => Announcement::read(&app).map(Self::Announcement),
            (REPLY, None) => Reply::read(&app).map(Self::Reply),
            _ => None,
        };
        message.ok_or(Rejection::Malformed)
    }
}

impl Announcement {
    /// The time on our clock of a packet of this stream that is ready `now`, after waiting for at most
    /// `latency`. If the anchor puts it far from that, the stream has jumped and the news is on its way.
    pub fn place(&self, timestamp: u32, shift: Time, now: Time, latency: Time) -> Time {
        let lead = (self.anchor.time + self.lag - self.sent).max(0);
        let plausible = now - latency - 2 * SECOND..now + lead + 2 * SECOND;
        let time = self.anchor.time_of(timestamp).map(|time| time + shift);
        time.filter(|time| plausible.contains(time)).unwrap_or(now)
    }

    fn read(app: &App) -> Option<Self> {
        let fields = &mut Reader::new(app.data(), 0);
        let session = fields.uint(8)?;
        let mut time = || Some(fields.uint(8)? as Time).filter(|time| TIMES.contains(time));
        let (sent, lag, time) = (time()?, time()?, time()?);
        let anchor = Anchor { time, timestamp: fields.u32()?, clock_rate: fields.u32()? };
        let (pad, pads, ended) = (fields.u32()?, fields.u16()?, fields.u8()? != 0);
        let repair_pt = fields.u8().filter(|pt| (96..128).contains(pt))?;
        let caps = CapsId { digest: fields.u32()?, length: fields.u16()? };
        let number = fields.u16().filter(|&number| number < caps.pieces())?;
        let piece = match fields.remaining() {
            0 => None,
            _ => Some((number, app.data()[fields.skip(caps.piece(number).len())?].to_vec())),
        };
        let ssrc = app.ssrc();
        (usize::from(caps.length) <= CAPS_BYTES).then_some(Self {
            session,
            sent,
            lag,
            pads,
            repair_pt,
            ssrc,
            pad,
            ended,
            anchor,
            caps,
            piece,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut data = Vec::new();
        put(&mut data, 8, self.session);
        for time in [self.sent, self.lag, self.anchor.time] {
            put(&mut data, 8, time as u64);
        }
        for word in [self.anchor.timestamp, self.anchor.clock_rate, self.pad] {
            put(&mut data, 4, word);
        }
        put(&mut data, 2, self.pads);
        data.extend([self.ended.into(), self.repair_pt]);
        put(&mut data, 4, self.caps.digest);
        put(&mut data, 2, self.caps.length);
        let (number, piece) = self.piece.clone().unwrap_or_default();
        put(&mut data, 2, number);
        data.extend(piece);
        app(ANNOUNCEMENT, self.ssrc, data)
    }
}

impl Reply {
    fn read(app: &App) -> Option<Self> {
        let fields = &mut Reader::new(app.data(), 0);
        Some(Self {
            receiver: app.ssrc(),
            session: fields.uint(8)?,
            ssrc: fields.u32()?,
            digest: fields.u32()?,
            latency: fields.u32().filter(|latency| (1..=LATENCY).contains(latency))?,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut data = Vec::new();
        put(&mut data, 8, self.session);
        for word in [self.ssrc, self.digest, self.latency] {
            put(&mut data, 4, word);
        }
        app(REPLY, self.receiver, data)
    }
}

fn app(subtype: u8, ssrc: u32, mut data: Vec<u8>) -> Vec<u8> {
    data.resize(data.len().next_multiple_of(4), 0);
    let mut packet = vec![0; App::MIN_PACKET_LEN + data.len()];
    let builder = App::builder(ssrc, NAME).subtype(subtype).data(&data);
    builder.write_into(&mut packet).expect("whole words, and room for them");
    packet
}
