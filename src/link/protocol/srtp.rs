//! SRTP and SRTCP with AEAD_AES_256_GCM (RFC 3711, RFC 7714), under one master key.
//!
//! ```text
//! SRTP:   | RTP header | payload, encrypted | tag (16) | MKI: the rollover counter (4)      |
//! SRTCP:  | 8 bytes    | the rest, encrypted| tag (16) | E, index (4) | MKI: the salt (16)  |
//! ```
//!
//! The MKI is SRTP's field for key management. Ours holds all that a receiver needs to join late.

use aes_gcm::aes::Aes256;
use aes_gcm::aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use foldhash::HashMap;

use super::Rejection;
use super::limits::{FLOWS, REPLAY_SLOTS};
use super::message::is_rtcp;
use crate::codec::Bytes;
use crate::codec::rtp::{FixedHeader, PADDING};

/// What a master key is derived from, besides the passphrase.
pub type Salt = [u8; 16];

/// A master key of 32 bytes, and a master salt of 12.
pub type Master = [u8; 44];

const TAG: usize = 16;
const RTCP_HEADER: usize = 8;
const ENCRYPTED: u32 = 1 << 31;

/// What SRTCP adds to a packet.
pub const RTCP_TRAILER: usize = TAG + 4 + size_of::<Salt>();

/// The packets of one SSRC, in RTP or in RTCP, which share a run of indices.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Flow {
    ssrc: u32,
    is_rtcp: bool,
}

/// Where a packet's clear part ends, its flow, and its RTP sequence number.
fn clear_part(packet: &[u8]) -> Option<(usize, Flow, u16)> {
    if is_rtcp(packet) {
        let ssrc = u32::from_be_bytes(*packet.get(4..)?.first_chunk()?);
        return Some((RTCP_HEADER, Flow { ssrc, is_rtcp: true }, 0));
    }
    let header = FixedHeader::parse(Bytes::one(packet))?;
    let unpadded = FixedHeader { flags: header.flags & !PADDING, ..header };
    let length = unpadded.payload(Bytes::one(packet))?.start;
    Some((length, Flow { ssrc: header.ssrc, is_rtcp: false }, header.seq))
}

/// The session key and salt, for RTP or for RTCP.
struct Session {
    cipher: Aes256Gcm,
    salt: [u8; 12],
}

impl Session {
    /// Both sessions, by RFC 3711 section 4.3 and RFC 6188 section 3.
    fn pair(master: &Master) -> [Self; 2] {
        let (key, salt) = master.split_at(32);
        let aes = Aes256::new_from_slice(key).expect("32 bytes");
        let block = |label: u8, counter: u8| {
            let mut block = aes_gcm::aes::Block::default();
            block[..12].copy_from_slice(salt);
            block[7] ^= label;
            block[15] = counter;
            aes.encrypt_block(&mut block);
            block
        };
        [(0, 2), (3, 5)].map(|(key, salt)| Self {
            cipher: Aes256Gcm::new_from_slice(&[block(key, 0), block(key, 1)].concat())
                .expect("32 bytes"),
            salt: *block(salt, 0).first_chunk().expect("16 bytes"),
        })
    }

    /// RFC 7714 sections 8.1 and 9.1.
    fn nonce(&self, flow: Flow, index: u64) -> [u8; 12] {
        let counter = (u128::from(flow.ssrc) << 48 | u128::from(index)).to_be_bytes();
        std::array::from_fn(|at| self.salt[at] ^ counter[4 + at])
    }
}

/// What SRTCP authenticates and leaves in the clear.
fn rtcp_associated(header: &[u8], index: u64) -> Vec<u8> {
    [header, &(index as u32 | ENCRYPTED).to_be_bytes()].concat()
}

/// Why a packet was not encrypted.
pub enum Unsealed {
    Malformed,
    /// The key has no index left for it.
    KeySpent,
}

/// Encrypts. A flow's index only ever rises, so no nonce is used twice, whatever the RTP numbers do.
pub struct Encryptor {
    sessions: [Session; 2],
    salt: Salt,
    next: HashMap<Flow, u64>,
}

impl Encryptor {
    pub fn new(master: &Master, salt: Salt) -> Self {
        Self { sessions: Session::pair(master), salt, next: HashMap::default() }
    }

    pub fn seal(&mut self, packet: &mut Vec<u8>) -> Result<(), Unsealed> {
        let (length, flow, seq) = clear_part(packet).ok_or(Unsealed::Malformed)?;
        let next = self.next.get(&flow).copied().unwrap_or(0);
        let (index, end) = match flow.is_rtcp {
            true => (next, ENCRYPTED.into()),
            false => (next + u64::from(seq.wrapping_sub(next as u16)), 1 << 48),
        };
        if index >= end || next == 0 && self.next.len() == FLOWS {
            return Err(Unsealed::KeySpent);
        }
        self.next.insert(flow, index + 1);

        let session = &self.sessions[usize::from(flow.is_rtcp)];
        let (header, body) = packet.split_at_mut(length);
        let rtcp = flow.is_rtcp.then(|| rtcp_associated(header, index));
        let (nonce, associated) =
            (session.nonce(flow, index).into(), rtcp.as_deref().unwrap_or(header));
        let tag = session.cipher.encrypt_inout_detached(&nonce, associated, body.into());
        packet.extend_from_slice(&tag.map_err(|_| Unsealed::Malformed)?);
        match rtcp {
            Some(associated) => packet.extend(associated[RTCP_HEADER..].iter().chain(&self.salt)),
            None => packet.extend(((index >> 16) as u32).to_be_bytes()),
        }
        Ok(())
    }
}

/// Authenticates and decrypts, each packet once.
pub struct Decryptor {
    sessions: [Session; 2],
    /// For each flow and each index modulo the slots, the least index that is still new.
    new: HashMap<Flow, Box<[u64; REPLAY_SLOTS]>>,
}

impl Decryptor {
    pub fn new(master: &Master) -> Self {
        Self { sessions: Session::pair(master), new: HashMap::default() }
    }

    pub fn open(&mut self, datagram: &[u8]) -> Result<Vec<u8>, Rejection> {
        let (packet, tag, word) = split(datagram).ok_or(Rejection::Malformed)?;
        let (length, flow, seq) = clear_part(packet).ok_or(Rejection::Malformed)?;
        let index = match flow.is_rtcp {
            true if word & ENCRYPTED == 0 => return Err(Rejection::Unencrypted),
            true => u64::from(word & !ENCRYPTED),
            false => u64::from(word) << 16 | u64::from(seq),
        };

        let (session, mut packet) = (&self.sessions[usize::from(flow.is_rtcp)], packet.to_vec());
        let (header, body) = packet.split_at_mut(length);
        let rtcp = flow.is_rtcp.then(|| rtcp_associated(header, index));
        let (nonce, associated) =
            (session.nonce(flow, index).into(), rtcp.as_deref().unwrap_or(header));
        let opened =
            session.cipher.decrypt_inout_detached(&nonce, associated, body.into(), &tag.into());
        opened.map_err(|_| Rejection::WrongPassphrase)?;

        if self.new.len() == FLOWS && !self.new.contains_key(&flow) {
            return Err(Rejection::Malformed);
        }
        let slots = self.new.entry(flow).or_insert_with(|| Box::new([0; REPLAY_SLOTS]));
        let new = &mut slots[index as usize % REPLAY_SLOTS];
        if index < *new {
            return Err(Rejection::Replayed);
        }
        *new = index + 1;
        Ok(packet)
    }
}

/// A datagram's packet, its tag and the word behind that.
fn split(datagram: &[u8]) -> Option<(&[u8], [u8; TAG], u32)> {
    let salt = if is_rtcp(datagram) { size_of::<Salt>() } else { 0 };
    let (rest, word) = datagram[..datagram.len().checked_sub(salt)?].split_last_chunk()?;
    let (packet, tag) = rest.split_last_chunk()?;
    Some((packet, *tag, u32::from_be_bytes(*word)))
}
