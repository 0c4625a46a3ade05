//! Big-endian fields from bytes that may end too soon.

pub struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], at: usize) -> Self {
        Self { bytes, at }
    }

    pub fn position(&self) -> usize {
        self.at
    }

    pub fn remaining(&self) -> usize {
        self.bytes.len().saturating_sub(self.at)
    }

    /// Steps over `length` bytes and says where they are.
    pub fn skip(&mut self, length: usize) -> Option<std::ops::Range<usize>> {
        let range = self.at..self.at + length;
        self.bytes.get(range.clone())?;
        self.at = range.end;
        Some(range)
    }

    /// An unsigned field of `width` bytes, at most eight.
    pub fn uint(&mut self, width: usize) -> Option<u64> {
        let bytes = &self.bytes[self.skip(width)?];
        Some(bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.uint(1).map(|value| value as u8)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.uint(2).map(|value| value as u16)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.uint(4).map(|value| value as u32)
    }
}

/// Appends the low `width` bytes of `value`.
pub fn put(bytes: &mut Vec<u8>, width: usize, value: impl Into<u64>) {
    bytes.extend_from_slice(&value.into().to_be_bytes()[8 - width..]);
}
