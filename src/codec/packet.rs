//! What the core asks of a packet's storage.

use std::borrow::Cow;
use std::ops::Range;

/// A datagram. The core clones one to keep it, so a clone should be a reference.
pub trait Packet: Clone + Send + 'static {
    fn from_vec(bytes: Vec<u8>) -> Self;

    /// Lends the bytes where they lie, in as many pieces as they have.
    fn read<R>(&self, reader: impl FnOnce(Bytes<'_>) -> R) -> R;

    /// The same packet, now made of `prefix`, its own bytes `keep`, and `suffix`.
    fn reframe(self, prefix: &[u8], keep: Range<usize>, suffix: &[u8]) -> Self;

    fn overwrite(&mut self, at: usize, bytes: &[u8]);
}

impl Packet for Vec<u8> {
    fn from_vec(bytes: Vec<u8>) -> Self {
        bytes
    }

    fn read<R>(&self, reader: impl FnOnce(Bytes<'_>) -> R) -> R {
        reader(Bytes::one(self))
    }

    fn reframe(self, prefix: &[u8], keep: Range<usize>, suffix: &[u8]) -> Self {
        [prefix, &self[keep], suffix].concat()
    }

    fn overwrite(&mut self, at: usize, bytes: &[u8]) {
        self[at..at + bytes.len()].copy_from_slice(bytes);
    }
}

/// The bytes of a packet, in one or more pieces.
#[derive(Clone, Copy)]
pub struct Bytes<'a> {
    /// Nearly always there is no other, or the header is all in this one.
    first: &'a [u8],
    rest: &'a [&'a [u8]],
    length: usize,
}

impl<'a> Bytes<'a> {
    pub fn new(pieces: &'a [&'a [u8]]) -> Self {
        let length = pieces.iter().map(|piece| piece.len()).sum();
        let (first, rest) = pieces.split_first().unwrap_or((&(&[] as &[u8]), &[]));
        Self { first, rest, length }
    }

    pub fn one(piece: &'a [u8]) -> Self {
        Self { first: piece, rest: &[], length: piece.len() }
    }

    pub fn len(self) -> usize {
        self.length
    }

    pub fn is_empty(self) -> bool {
        self.length == 0
    }

    /// The `N` bytes from `at` on, if there are that many.
    pub fn array<const N: usize>(self, at: usize) -> Option<[u8; N]> {
        match self.first.get(at..at + N) {
            Some(bytes) => bytes.try_into().ok(),
            None => (at + N <= self.length).then(|| self.gather(at..at + N)),
        }
    }

    /// The bytes `range` from whichever pieces have them, and then zeros.
    fn gather<const N: usize>(self, range: Range<usize>) -> [u8; N] {
        let mut array = [0; N];
        self.copy_to(range.start, &mut array[..range.len()]);
        array
    }

    /// The bytes from `at` on, which must exist.
    pub fn skip(self, mut at: usize) -> Self {
        let (mut first, mut rest, length) = (self.first, self.rest, self.length - at);
        while let Some((next, others)) = rest.split_first().filter(|_| at >= first.len()) {
            (at, first, rest) = (at - first.len(), next, others);
        }
        Self { first: &first[at..], rest, length }
    }

    /// Visits what exists of `range`, piece by piece, with each piece's offset in the range.
    pub fn for_each(self, range: Range<usize>, mut visit: impl FnMut(usize, &'a [u8])) {
        let (mut at, mut piece, mut rest) = (0, self.first, self.rest.iter());
        loop {
            let (start, end) = (range.start.max(at), range.end.min(at + piece.len()));
            if start < end {
                visit(start - range.start, &piece[start - at..end - at]);
            }
            let Some(next) = rest.next() else { return };
            (at, piece) = (at + piece.len(), next);
        }
    }

    /// Copies what exists from `at` on into `target`.
    pub fn copy_to(self, at: usize, target: &mut [u8]) {
        self.for_each(at..at + target.len(), |offset, piece| {
            target[offset..offset + piece.len()].copy_from_slice(piece);
        });
    }

    /// The first `length` bytes as one slice; a copy only if they lie in several pieces.
    pub fn prefix(self, length: usize) -> Cow<'a, [u8]> {
        let length = length.min(self.length);
        if let Some(bytes) = self.first.get(..length) {
            return Cow::Borrowed(bytes);
        }
        let mut bytes = vec![0; length];
        self.copy_to(0, &mut bytes);
        Cow::Owned(bytes)
    }

    /// All bytes as one slice; a copy only if they lie in several pieces.
    pub fn whole(self) -> Cow<'a, [u8]> {
        self.prefix(self.length)
    }

    /// A digest of `salt` and of the length and last bytes of `range`; never zero. It tells a
    /// duplicate from another packet with the same number without a pass over the payload.
    pub fn fingerprint(self, range: Range<usize>, salt: u32) -> u32 {
        let last = range.end.checked_sub(8).filter(|&last| last >= range.start);
        let tail = last.and_then(|last| self.array(last));
        let tail = tail.unwrap_or_else(|| self.gather(range.clone()));
        let shape = u64::from(salt) << 32 | range.len() as u64;
        // The upper half of a product with an odd number depends on every bit of the other factor.
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = (u64::from_le_bytes(tail).wrapping_mul(ODD) ^ shape).wrapping_mul(ODD);
        ((mixed >> 32) as u32).max(1)
    }
}

/// Has no early exit, so that it vectorises: the tail of a rebuilt packet is nearly always zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |any, byte| any | byte) == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_read_like_one_slice() {
        let all: Vec<u8> = (0..20).collect();
        for cut in 0..=20 {
            let (pieces, one) = ([&all[..cut], &[], &all[cut..]], [&all[..]]);
            let bytes = Bytes::new(&pieces);
            assert_eq!(bytes.whole(), all);
            assert_eq!(bytes.array(9), Some([9, 10, 11]));
            assert_eq!(bytes.array::<2>(19), None);
            (0..=20).for_each(|at| assert_eq!(bytes.skip(at).whole(), &all[at..]));
            assert_eq!(bytes.fingerprint(4..19, 7), Bytes::new(&one).fingerprint(4..19, 7));
        }
    }
}
