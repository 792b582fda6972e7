//! Encryption of remote objects: AES-256-GCM in chunks, so that ranges can still be read.
//!
//! Each object has its own key, derived from the user's key, the store's identity and the object's
//! name. Each chunk has a random nonce and is bound to its number and to whether it is the last.

use std::ops::Range;
use std::path::Path;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};

use super::bit_flip;
use crate::codec::Put;
use crate::store::arena::{Id, random_bytes};
use crate::text::read_text;
use crate::{Error, Result};

/// Starts every encrypted object: a magic number and a version. Each chunk's authentication tag
/// covers it.
pub(super) const PREFIX: &[u8] = b"Venc\x01";
pub(super) const CHUNK: u64 = 64 << 10;
const TAG_LEN: usize = 16;
const EXTRA: u64 = (NONCE_LEN + TAG_LEN) as u64;
const STORED_CHUNK: u64 = CHUNK + EXTRA;

/// The contents of a key file.
pub(crate) struct MasterKey([u8; 32]);

impl MasterKey {
    /// The text of a new key file.
    pub fn generate() -> Result<String> {
        Ok(format!("{}\n", hex::encode(random_bytes::<32>()?)))
    }

    pub fn load(path: &Path) -> Result<MasterKey> {
        let text =
            read_text(path).map_err(|why| Error::Invalid(format!("the store's key: {why}")))?;
        let mut key = [0; 32];
        hex::decode_to_slice(text.trim(), &mut key).map_err(|_| {
            let path = path.display();
            Error::Invalid(format!("{path} is no key, which has 64 hex digits: see `venti keygen`"))
        })?;
        Ok(MasterKey(key))
    }

    pub fn for_store(&self, id: Id) -> Cipher {
        Cipher(Salt::new(HKDF_SHA256, &id.0).extract(&self.0))
    }
}

pub(crate) struct Cipher(Prk);

impl Cipher {
    fn derive(&self, purpose: &str, name: &str) -> Result<[u8; 32]> {
        let info = [purpose.as_bytes(), name.as_bytes()];
        let mut key = [0; 32];
        let filled = self.0.expand(&info, HKDF_SHA256).and_then(|bytes| bytes.fill(&mut key));
        filled.map(|()| key).map_err(|_| Error::damaged("cannot derive a key"))
    }

    /// A value that shows whether a key is the right one, without revealing anything about it.
    pub fn check(&self) -> Result<String> {
        self.derive("check", "").map(hex::encode)
    }

    /// The key of the object `name`, which has `len` bytes in the clear.
    pub(super) fn object(&self, name: &str, len: u64) -> Result<ObjectKey> {
        let key = UnboundKey::new(&AES_256_GCM, &self.derive("object ", name)?);
        let key = LessSafeKey::new(key.map_err(|_| Error::damaged("cannot derive a key"))?);
        Ok(ObjectKey { key, len })
    }
}

/// The length in the clear of an object that is stored in `stored` bytes.
pub(super) fn clear_len(stored: u64) -> u64 {
    let chunks = stored.saturating_sub(PREFIX.len() as u64);
    chunks.saturating_sub(chunks.div_ceil(STORED_CHUNK) * EXTRA)
}

/// Decrypted bytes of an object.
pub(super) struct Opened {
    pub bytes: Vec<u8>,
    /// The ranges of the object that are not authentic. Most of their bytes may still be right.
    pub doubtful: Vec<Range<u64>>,
    /// Whether a chunk became authentic only once a bit was flipped back.
    pub mended: bool,
}

impl Opened {
    pub fn is_intact(&self) -> bool {
        self.doubtful.is_empty() && !self.mended
    }
}

pub(super) struct ObjectKey {
    key: LessSafeKey,
    len: u64,
}

impl ObjectKey {
    /// An empty object has one empty chunk.
    fn last(&self) -> u64 {
        self.len.saturating_sub(1) / CHUNK
    }

    fn binding(&self, chunk: u64) -> Aad<Vec<u8>> {
        Aad::from([PREFIX, &chunk.to_be_bytes(), &[u8::from(chunk == self.last())]].concat())
    }

    /// Encrypts the part of the object that starts at `offset`, a multiple of [`CHUNK`].
    pub fn seal(&self, offset: u64, clear: &[u8]) -> Result<Vec<u8>> {
        let chunks = clear.chunks(CHUNK as usize).chain(clear.is_empty().then_some(clear));
        let mut out = Vec::with_capacity(clear.len() + clear.len() / 2048 + 64);
        out.put(if offset == 0 { PREFIX } else { &[] });
        for (chunk, number) in chunks.zip(offset / CHUNK..) {
            let nonce: [u8; NONCE_LEN] = random_bytes()?;
            out.put(&nonce);
            let start = out.len();
            out.put(chunk);
            let nonce = Nonce::assume_unique_for_key(nonce);
            let tag =
                self.key.seal_in_place_separate_tag(nonce, self.binding(number), &mut out[start..]);
            out.put(tag.map_err(|_| Error::damaged("cannot encrypt"))?.as_ref());
        }
        Ok(out)
    }

    /// The stored bytes that hold `range`.
    pub fn stored(&self, range: &Range<u64>) -> Range<u64> {
        let at = |chunk: u64| PREFIX.len() as u64 + chunk * STORED_CHUNK;
        let whole = PREFIX.len() as u64 + self.len + (self.last() + 1) * EXTRA;
        at(range.start / CHUNK)..at(range.end.div_ceil(CHUNK).max(1)).min(whole)
    }

    /// Decrypts what [`ObjectKey::stored`] named. `None` if that is too short.
    pub fn open(&self, range: &Range<u64>, stored: &[u8]) -> Option<Opened> {
        let mut opened =
            Opened { bytes: Vec::with_capacity(stored.len()), doubtful: Vec::new(), mended: false };
        let out = &mut opened.bytes;
        for (chunk, number) in stored.chunks(STORED_CHUNK as usize).zip(range.start / CHUNK..) {
            if self.open_chunk(number, chunk, out) {
                continue;
            }
            let (nonce, rest) = chunk.split_first_chunk()?;
            let (text, tag) = rest.split_last_chunk::<TAG_LEN>()?;
            // Encrypting is an XOR, so doing it again decrypts. A third time gives the tag that the
            // stored bytes would need.
            let tag_of = |text: &mut [u8]| {
                let nonce = Nonce::assume_unique_for_key(*nonce);
                let tag =
                    self.key.seal_in_place_separate_tag(nonce, self.binding(number), text).ok()?;
                Some(u128::from_be_bytes(tag.as_ref().try_into().ok()?))
            };
            let mut clear = text.to_vec();
            tag_of(&mut clear)?;
            let difference = tag_of(&mut clear.clone())? ^ u128::from_be_bytes(*tag);
            let in_text =
                bit_flip::locate(text.len(), difference, tag_of).map(|bit| 8 * NONCE_LEN + bit);
            let in_tag = 8 * (NONCE_LEN + text.len()) + difference.leading_zeros() as usize;
            let in_tag = difference.is_power_of_two().then_some(in_tag);
            if in_text.into_iter().chain(in_tag).chain(0..8 * NONCE_LEN).any(|bit| {
                let mut mended = chunk.to_vec();
                mended[bit / 8] ^= 0x80 >> (bit % 8);
                self.open_chunk(number, &mended, out)
            }) {
                opened.mended = true;
            } else {
                opened.doubtful.push(number * CHUNK..number * CHUNK + clear.len() as u64);
                out.put(&clear);
            }
        }
        let skipped = (range.start % CHUNK) as usize;
        let len = (range.end - range.start) as usize;
        out.get(skipped..skipped + len)?;
        out.truncate(skipped + len);
        out.drain(..skipped);
        Some(opened)
    }

    /// Appends a chunk's plaintext to `out`, if it is authentic. Returns whether it is.
    fn open_chunk(&self, number: u64, chunk: &[u8], out: &mut Vec<u8>) -> bool {
        let Some((nonce, sealed)) = chunk.split_first_chunk() else { return false };
        let start = out.len();
        out.put(sealed);
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let opened = self.key.open_in_place(nonce, self.binding(number), &mut out[start..]);
        let len = opened.ok().map(|clear| clear.len());
        out.truncate(start + len.unwrap_or(0));
        len.is_some()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key(secret: u8, id: u8, name: &str, len: u64) -> ObjectKey {
        MasterKey([secret; 32]).for_store(Id([id; 16])).object(name, len).unwrap()
    }

    fn read(key: &ObjectKey, object: &[u8], range: Range<u64>) -> Option<Vec<u8>> {
        let stored = key.stored(&range);
        let opened = key.open(&range, object.get(stored.start as usize..stored.end as usize)?)?;
        opened.is_intact().then_some(opened.bytes)
    }

    proptest! {
        #![proptest_config(crate::fuzz::seeded(64))]

        #[test]
        fn any_range_reads_back(chunks in 0..4u64, more in prop_oneof![Just(0), 0..CHUNK], a: u64, b: u64) {
            let len = chunks * CHUNK + more;
            let clear: Vec<u8> = (0..len).map(|n| (n % 251) as u8).collect();
            let key = key(1, 1, "a", len);
            let object = key.seal(0, &clear).unwrap();
            prop_assert_eq!(clear_len(object.len() as u64), len);
            let start = a % len.max(1);
            let end = start + b % (len - start + 1);
            prop_assert_eq!(read(&key, &object, start..end).unwrap(), &clear[start as usize..end as usize]);
        }
    }

    #[test]
    fn one_flipped_bit_is_mended_and_more_damage_stays_where_it_is() {
        for (len, step) in [(37, 1), (CHUNK + 1000, 40_009)] {
            let key = key(1, 1, "a", len);
            let clear: Vec<u8> = (0..len).map(|n| (n % 251) as u8).collect();
            let mut stored = key.seal(0, &clear).unwrap().split_off(PREFIX.len());
            for bit in (0..stored.len() * 8).step_by(step) {
                stored[bit / 8] ^= 1 << (bit % 8);
                let opened = key.open(&(0..len), &stored).unwrap();
                assert!(
                    opened.mended && opened.doubtful.is_empty() && opened.bytes == clear,
                    "{bit}"
                );
                stored[bit / 8] ^= 1 << (bit % 8);
            }
            stored[NONCE_LEN + 5] ^= 3;
            let mut opened = key.open(&(0..len), &stored).unwrap();
            assert!(opened.doubtful.iter().eq([&(0..len.min(CHUNK))]));
            opened.bytes[5] ^= 3;
            assert!(opened.bytes == clear);
        }
    }

    #[test]
    fn nothing_can_be_changed_moved_or_cut() {
        let len = 3 * CHUNK;
        let one = STORED_CHUNK as usize;
        let right = key(1, 1, "a", len);
        let object = right.seal(0, &vec![7; len as usize]).unwrap();
        assert!(read(&right, &object, 0..len).is_some());
        for wrong in [key(2, 1, "a", len), key(1, 2, "a", len), key(1, 1, "b", len)] {
            assert!(read(&wrong, &object, 0..1).is_none());
        }
        assert!(read(&key(1, 1, "a", 2 * CHUNK), &object, CHUNK..2 * CHUNK).is_none());
        let mut flipped = object.clone();
        let mut moved = object;
        flipped[100] ^= 1;
        moved[PREFIX.len()..][..2 * one].rotate_left(one);
        assert!(read(&right, &flipped, 0..1).is_none() && read(&right, &moved, 0..1).is_none());
    }
}
