//! From the passphrase to SRTP's master keys.
//!
//! Argon2id (RFC 9106) stretches the passphrase once. Whoever sends draws a salt, derives a master
//! key from both with HKDF (RFC 5869), and puts the salt in each RTCP packet. So no handshake is
//! needed, and no two starts share a key.

use std::collections::VecDeque;

use argon2::{Algorithm, Argon2, Params, Version};
use hkdf::Hkdf;
use sha2::Sha256;

use super::limits::{KEYS, RTCP_BYTES};
use super::message::{Message, is_rtcp};
pub use super::srtp::Salt;
use super::srtp::{Decryptor, Encryptor, Master, RTCP_TRAILER, Unsealed};
use super::{Rejection, random};

/// A stretched passphrase. It has no `Debug`, so that it cannot be logged.
#[derive(Clone)]
pub struct Secret(pub [u8; 32]);

/// Each way has keys of its own, so nothing can be reflected, nor feedback replayed to a later session.
#[derive(Clone, Copy)]
pub enum Way {
    Forth,
    Back { session: u64 },
}

impl Secret {
    pub fn stretch(passphrase: &str) -> Self {
        // Both ends have to agree on these, so they are not left to the crate's defaults.
        let cost = Params::new(19 * 1024, 2, 1, None).expect("within Argon2's ranges");
        let mut secret = [0; 32];
        Argon2::new(Algorithm::Argon2id, Version::V0x13, cost)
            .hash_password_into(passphrase.as_bytes(), b"rtpfec passphrase", &mut secret)
            .expect("within Argon2's ranges");
        Self(secret)
    }

    pub fn master(&self, way: Way, salt: &Salt) -> Master {
        let info = match way {
            Way::Forth => b"rtpfec forth".to_vec(),
            Way::Back { session } => [&b"rtpfec back"[..], &session.to_be_bytes()].concat(),
        };
        let mut master = [0; size_of::<Master>()];
        Hkdf::<Sha256>::new(Some(salt), &self.0).expand(&info, &mut master).expect("a short key");
        master
    }

    fn encryptor(&self, way: Way) -> Encryptor {
        let salt = random();
        Encryptor::new(&self.master(way, &salt), salt)
    }
}

/// Encrypts what one end sends, if there is a secret.
pub struct Sealer {
    way: Way,
    keys: Option<(Secret, Encryptor)>,
}

impl Sealer {
    pub fn new(secret: Option<&Secret>, way: Way) -> Self {
        Self { way, keys: secret.map(|secret| (secret.clone(), secret.encryptor(way))) }
    }

    /// Returns false if the packet is malformed, and must not be sent.
    #[must_use]
    pub fn seal(&mut self, packet: &mut Vec<u8>) -> bool {
        let Some((secret, encryptor)) = &mut self.keys else { return true };
        match encryptor.seal(packet) {
            Err(Unsealed::KeySpent) => {
                *encryptor = secret.encryptor(self.way);
                encryptor.seal(packet).is_ok()
            }
            sealed => sealed.is_ok(),
        }
    }
}

/// An RTCP packet that has passed.
pub struct Rtcp {
    pub message: Message,
    pub packet: Vec<u8>,
    /// Names the key of its sender's RTP packets.
    pub salt: Salt,
}

/// Authenticates and decrypts what comes to one end, if there is a secret.
pub struct Opener {
    secret: Option<Secret>,
    way: Way,
    /// Keys that have opened a packet, the latest first.
    known: VecDeque<(Salt, Decryptor)>,
}

impl Opener {
    pub fn new(secret: Option<&Secret>, way: Way) -> Self {
        Self { secret: secret.cloned(), way, known: VecDeque::new() }
    }

    pub fn open_rtcp(&mut self, datagram: &[u8]) -> Result<Rtcp, Rejection> {
        if !is_rtcp(datagram) || datagram.len() > RTCP_BYTES {
            return Err(Rejection::Malformed);
        }
        let opened = self.decrypt_rtcp(datagram).and_then(|(packet, salt)| {
            Ok(Rtcp { message: Message::parse(&packet)?, packet, salt })
        });
        opened.map_err(|rejection| self.explain(rejection, datagram))
    }

    pub fn open_rtp(&mut self, datagram: &[u8], salt: &Salt) -> Result<Vec<u8>, Rejection> {
        if self.secret.is_none() {
            return Ok(datagram.to_vec());
        }
        let known = self.known.iter_mut().find(|known| known.0 == *salt);
        known.ok_or(Rejection::Foreign)?.1.open(datagram)
    }

    fn decrypt_rtcp(&mut self, datagram: &[u8]) -> Result<(Vec<u8>, Salt), Rejection> {
        let Some(secret) = &self.secret else { return Ok((datagram.to_vec(), Salt::default())) };
        let salt: Salt = *datagram.last_chunk().ok_or(Rejection::Malformed)?;
        let Some(at) = self.known.iter().position(|known| known.0 == salt) else {
            let mut decryptor = Decryptor::new(&secret.master(self.way, &salt));
            let packet = decryptor.open(datagram)?;
            self.known.truncate(KEYS - 1);
            self.known.push_front((salt, decryptor));
            return Ok((packet, salt));
        };
        let packet = self.known[at].1.open(datagram)?;
        self.known.make_contiguous()[..=at].rotate_right(1);
        Ok((packet, salt))
    }

    /// Tells an end with another `passphrase` from noise, by the shape of its announcements.
    fn explain(&self, rejection: Rejection, datagram: &[u8]) -> Rejection {
        let is_sealed_app = matches!(datagram, &[0x80, 204, high, low, ..]
            if 4 + 4 * usize::from(u16::from_be_bytes([high, low])) + RTCP_TRAILER == datagram.len());
        match (rejection, Message::parse(datagram)) {
            (_, Ok(Message::Announcement(_))) => Rejection::Unencrypted,
            _ if is_sealed_app && self.secret.is_none() => Rejection::Encrypted,
            (Rejection::Unencrypted, _) => Rejection::Malformed,
            _ => rejection,
        }
    }
}
