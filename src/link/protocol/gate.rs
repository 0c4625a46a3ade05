//! The receiver's side: who the sender is, which datagrams are its, and what may go back to it.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::clock::Time;
use super::keys::{Opener, Salt, Sealer, Secret, Way};
use super::limits::{CREDIT_BYTES, SILENCE, STREAMS, WAITING_BYTES, WAITING_PACKETS, WAITING_TIME};
use super::message::{Announcement, CapsId, Message, Reply, is_rtcp};
use super::{Path, Rejection, random};
use crate::codec::Bytes;
use crate::codec::rtp::{FixedHeader, derived_ssrc};

/// What comes of a datagram.
#[derive(Debug, PartialEq, Eq)]
pub enum Admitted {
    /// All that follows is from this new sender.
    Sender(Path),
    /// An announcement of a stream whose caps are known, with their text if they are new.
    Stream(Announcement, Option<Vec<u8>>),
    /// RTP or RTCP for the decoder.
    Packet(Vec<u8>),
    /// RTCP for [`Gate::answer`].
    Reply(Vec<u8>),
    Dropped(Rejection),
}

/// The caps of one of the peer's streams, as far as they have come.
#[derive(Default)]
struct Stream {
    announced: Time,
    caps: CapsId,
    pieces: BTreeMap<u16, Vec<u8>>,
    /// The digest of the latest caps that came whole.
    whole: Option<u32>,
}

impl Stream {
    /// Returns the text that this announcement completes.
    fn gather(&mut self, announcement: &mut Announcement) -> Option<Vec<u8>> {
        if std::mem::replace(&mut self.caps, announcement.caps) != self.caps {
            self.pieces.clear();
        }
        let is_known = self.whole == Some(self.caps.digest);
        self.pieces.extend(announcement.piece.take().filter(|_| !is_known));
        if self.pieces.len() < usize::from(self.caps.pieces()) {
            return None;
        }
        let text: Vec<_> = std::mem::take(&mut self.pieces).into_values().flatten().collect();
        (CapsId::of(&text) == self.caps).then(|| {
            self.whole = Some(self.caps.digest);
            text
        })
    }
}

/// The one sender that is heeded.
struct Peer {
    path: Path,
    session: u64,
    /// Our name in replies to it.
    receiver: u32,
    sealer: Sealer,
    /// The bytes that may still go back to it.
    credit: usize,
    /// When anything last came from it, and when an announcement did.
    heard: Time,
    announced: Time,
    /// From its latest announcement.
    sent: Time,
    salt: Salt,
    repair_pt: u8,
    streams: HashMap<u32, Stream>,
}

impl Peer {
    /// A sender that restarts on the same port may use the same SSRCs, so there only announcements
    /// show that the old one lives.
    fn lives(&self, rival: Path, now: Time) -> bool {
        now - if rival.remote == self.path.remote { self.announced } else { self.heard } < SILENCE
    }

    fn has_described(&self, header: &FixedHeader) -> bool {
        let ssrc =
            if header.pt == self.repair_pt { derived_ssrc(header.ssrc) } else { header.ssrc };
        self.streams.get(&ssrc).is_some_and(|stream| stream.whole.is_some())
    }

    fn hear(&mut self, bytes: usize, now: Time) {
        (self.heard, self.credit) = (now, CREDIT_BYTES.min(self.credit + bytes));
    }

    fn stream(&mut self, ssrc: u32, now: Time) -> &mut Stream {
        if self.streams.len() == STREAMS && !self.streams.contains_key(&ssrc) {
            let stalest = self.streams.iter().min_by_key(|(_, stream)| stream.announced);
            let stalest = stalest.map(|(&ssrc, _)| ssrc);
            self.streams.retain(|&ssrc, _| Some(ssrc) != stalest);
        }
        let stream = self.streams.entry(ssrc).or_default();
        stream.announced = now;
        stream
    }
}

/// An RTP packet that no announcement explains yet. It may be the key frame that starts a stream.
struct Waiting {
    datagram: Vec<u8>,
    path: Path,
    since: Time,
}

pub struct Gate {
    /// In milliseconds, for the sender to know.
    pub latency: u32,
    secret: Option<Secret>,
    opener: Opener,
    peer: Option<Peer>,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
}

impl Gate {
    pub fn new(secret: Option<Secret>, latency: u32) -> Self {
        let opener = Opener::new(secret.as_ref(), Way::Forth);
        Self { latency, secret, opener, peer: None, waiting: VecDeque::new(), waiting_bytes: 0 }
    }

    /// The next announcement is taken as that of a new sender.
    pub fn forget_sender(&mut self) {
        self.peer = None;
    }

    pub fn admit(&mut self, datagram: &[u8], path: Path, now: Time, out: &mut Vec<Admitted>) {
        let admitted = match is_rtcp(datagram) {
            true => self.admit_rtcp(datagram, path, now, out),
            false => self.admit_rtp(datagram, path, now, now, out),
        };
        out.extend(admitted.err().map(Admitted::Dropped));
        self.expire(now, out);
    }

    /// Makes RTCP ready for the sender, if there is a way back and its packets have paid for it.
    pub fn answer(&mut self, mut packet: Vec<u8>) -> Option<(Path, Vec<u8>)> {
        let is_unicast = |peer: &&mut Peer| !peer.path.local.is_some_and(|ip| ip.is_multicast());
        let peer = self.peer.as_mut().filter(is_unicast)?;
        peer.sealer.seal(&mut packet).then_some(())?;
        peer.credit = peer.credit.checked_sub(packet.len())?;
        Some((peer.path, packet))
    }

    fn admit_rtp(
        &mut self,
        datagram: &[u8],
        path: Path,
        since: Time,
        now: Time,
        out: &mut Vec<Admitted>,
    ) -> Result<(), Rejection> {
        let header = FixedHeader::parse(Bytes::one(datagram)).ok_or(Rejection::Malformed)?;
        let is_its =
            |peer: &&mut Peer| peer.path.remote == path.remote && peer.has_described(&header);
        if let Some(peer) = self.peer.as_mut().filter(is_its) {
            match self.opener.open_rtp(datagram, &peer.salt) {
                Ok(packet) => {
                    peer.hear(datagram.len(), now);
                    out.push(Admitted::Packet(packet));
                    return Ok(());
                }
                // Its key may be one that the next announcement names.
                Err(Rejection::WrongPassphrase) => {}
                Err(rejection) => return Err(rejection),
            }
        }
        self.waiting_bytes += datagram.len();
        self.waiting.push_back(Waiting { datagram: datagram.to_vec(), path, since });
        Ok(())
    }

    fn admit_rtcp(
        &mut self,
        datagram: &[u8],
        path: Path,
        now: Time,
        out: &mut Vec<Admitted>,
    ) -> Result<(), Rejection> {
        let rtcp = self.opener.open_rtcp(datagram)?;
        let Message::Announcement(mut announcement) = rtcp.message else {
            let is_its =
                |peer: &&mut Peer| (peer.path.remote, peer.salt) == (path.remote, rtcp.salt);
            self.peer.as_mut().filter(is_its).ok_or(Rejection::Foreign)?.hear(datagram.len(), now);
            out.push(Admitted::Packet(rtcp.packet));
            return Ok(());
        };
        let latency = self.latency;
        let peer = self.sender_of(&announcement, path, now, out)?;
        let mut explains_more = false;
        if announcement.sent > peer.sent {
            // A NAT has given it another port. What came from the old one pays for nothing here.
            if peer.path.remote != path.remote {
                (peer.credit, explains_more) = (0, true);
            }
            explains_more |= (peer.salt, peer.repair_pt) != (rtcp.salt, announcement.repair_pt);
            (peer.path, peer.salt, peer.repair_pt) = (path, rtcp.salt, announcement.repair_pt);
            peer.sent = announcement.sent;
        } else if peer.path.remote != path.remote {
            return Err(Rejection::Foreign);
        }
        // A sender whose streams have all ended makes way for the next.
        if !announcement.ended {
            peer.hear(datagram.len(), now);
            peer.announced = now;
        }
        if announcement.sent < peer.sent {
            return Ok(());
        }

        let Announcement { session, ssrc, .. } = announcement;
        let (receiver, has_piece) = (peer.receiver, announcement.piece.is_some());
        let stream = peer.stream(ssrc, now);
        let caps = stream.gather(&mut announcement);
        let digest = stream.whole.unwrap_or(0);
        if has_piece || digest != announcement.caps.digest {
            out.push(Admitted::Reply(
                Reply { receiver, session, ssrc, digest, latency }.to_bytes(),
            ));
        }
        explains_more |= caps.is_some();
        out.extend(stream.whole.map(|_| Admitted::Stream(announcement, caps)));
        if explains_more {
            self.retry(now, out);
        }
        Ok(())
    }

    /// The peer, if the announcement is its, or makes its sender the peer.
    fn sender_of(
        &mut self,
        announcement: &Announcement,
        path: Path,
        now: Time,
        out: &mut Vec<Admitted>,
    ) -> Result<&mut Peer, Rejection> {
        let session = announcement.session;
        if self.peer.as_ref().is_none_or(|peer| peer.session != session) {
            // The end of a stream that we never had is no reason to end ours.
            let is_over = announcement.ended && self.waiting.iter().all(|one| one.path != path);
            if is_over || self.peer.as_ref().is_some_and(|peer| peer.lives(path, now)) {
                return Err(Rejection::Foreign);
            }
            self.peer = None;
            out.push(Admitted::Sender(path));
        }
        Ok(self.peer.get_or_insert_with(|| Peer {
            path,
            session,
            receiver: u32::from_ne_bytes(random()),
            sealer: Sealer::new(self.secret.as_ref(), Way::Back { session }),
            credit: 0,
            heard: now,
            announced: now,
            sent: Time::MIN,
            salt: Salt::default(),
            repair_pt: announcement.repair_pt,
            streams: HashMap::default(),
        }))
    }

    fn retry(&mut self, now: Time, out: &mut Vec<Admitted>) {
        self.expire(now, out);
        self.waiting_bytes = 0;
        for Waiting { datagram, path, since } in std::mem::take(&mut self.waiting) {
            let admitted = self.admit_rtp(&datagram, path, since, now, out);
            out.extend(admitted.err().map(Admitted::Dropped));
        }
    }

    fn expire(&mut self, now: Time, out: &mut Vec<Admitted>) {
        while let Some(oldest) = self.waiting.front()
            && (now - oldest.since > WAITING_TIME
                || self.waiting.len() > WAITING_PACKETS
                || self.waiting_bytes > WAITING_BYTES)
        {
            self.waiting_bytes -= oldest.datagram.len();
            self.waiting.pop_front();
            out.push(Admitted::Dropped(Rejection::Foreign));
        }
    }
}
