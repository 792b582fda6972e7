//! Big-endian fields, read without a way to panic.

use crate::{Error, Result, Score};

/// Reads fields off the front of a slice. Running out is an error that names the structure.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    rest: &'a [u8],
    what: &'static str,
}

impl<'a> Fields<'a> {
    /// Starts at the front of `bytes`. Errors call the structure `what`.
    #[inline]
    pub fn new(bytes: &'a [u8], what: &'static str) -> Fields<'a> {
        Fields { rest: bytes, what }
    }

    /// What has not been read yet.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The next `len` bytes.
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        let (head, rest) = self.rest.split_at_checked(len).ok_or_else(|| self.short())?;
        self.rest = rest;
        Ok(head)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.rest.split_first_chunk().ok_or_else(|| self.short())?;
        self.rest = rest;
        Ok(*head)
    }

    /// A 1-byte integer.
    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    /// A 2-byte integer.
    #[inline]
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// A 4-byte integer.
    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// A 6-byte integer.
    #[inline]
    pub fn u48(&mut self) -> Result<u64> {
        Ok(u64::from(self.u16()?) << 32 | u64::from(self.u32()?))
    }

    /// An 8-byte integer.
    #[inline]
    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A 20-byte score.
    #[inline]
    pub fn score(&mut self) -> Result<Score> {
        self.array().map(Score)
    }

    /// A 2-byte length and that many bytes.
    #[inline]
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let len = self.u16()?;
        self.bytes(len.into())
    }

    #[cold]
    fn short(&self) -> Error {
        Error::Damaged(format!("{} is cut short", self.what))
    }
}

/// Appends the fields that [`Fields`] reads.
pub trait Put {
    /// Appends `bytes` as they are.
    fn put(&mut self, bytes: &[u8]);

    /// Appends a 1-byte integer.
    fn put_u8(&mut self, value: u8) {
        self.put(&[value]);
    }

    /// Appends a 2-byte integer.
    fn put_u16(&mut self, value: u16) {
        self.put(&value.to_be_bytes());
    }

    /// Appends a 4-byte integer.
    fn put_u32(&mut self, value: u32) {
        self.put(&value.to_be_bytes());
    }

    /// Appends the low 6 bytes of `value`.
    fn put_u48(&mut self, value: u64) {
        self.put(&value.to_be_bytes()[2..]);
    }

    /// Appends an 8-byte integer.
    fn put_u64(&mut self, value: u64) {
        self.put(&value.to_be_bytes());
    }

    /// Appends a 2-byte length and `bytes`, which must be shorter than 64 KiB.
    fn put_string(&mut self, bytes: &[u8]) {
        debug_assert!(bytes.len() <= u16::MAX.into());
        self.put_u16(bytes.len() as u16);
        self.put(bytes);
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Fills a fixed-size structure from the front. The caller sizes it to fit.
impl Put for &mut [u8] {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        let (head, rest) = std::mem::take(self).split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        *self = rest;
    }
}

/// Undoes the floating-point coding that Plan 9 uses for block sizes of 64 KiB and more.
pub(crate) fn big_size(coded: u16) -> u64 {
    u64::from(coded >> 5) << (coded & 31)
}
