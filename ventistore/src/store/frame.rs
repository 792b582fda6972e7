//! The envelope of every stored structure: `magic[4] length[4] version[1] body checksum[8]`.
//!
//! It is the same in all versions, so a newer structure can be told from a damaged one.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::codec::{Fields, Put};
use crate::{Error, Result};

pub(crate) type Magic = [u8; 4];

pub(crate) const HEAD: usize = 9;
pub(crate) const OVERHEAD: usize = HEAD + 8;
const VERSION: u8 = 1;
/// The newest format of a store and of its remote. It is the version of the store's settings
/// and of the remote's identity. All other frames have version 1.
pub(crate) const NEWEST: u8 = 2;

/// Starts a frame. The body is then appended, and [`close`] finishes it.
pub(crate) fn open(magic: &Magic, body_len: usize) -> Vec<u8> {
    let mut frame = Vec::with_capacity(body_len + OVERHEAD);
    frame.put(magic);
    frame.put(&[0, 0, 0, 0, VERSION]);
    frame
}

/// Fills in the length and appends the checksum. `seed` depends on where the frame belongs, so a
/// copy of it anywhere else fails the checksum.
pub(crate) fn close(frame: &mut Vec<u8>, seed: u64) {
    let len = frame.len() as u32 + 8;
    frame[4..8].copy_from_slice(&len.to_be_bytes());
    frame.put_u64(xxh3_64_with_seed(frame, seed));
}

pub(crate) fn encode(magic: &Magic, seed: u64, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    encode_as(VERSION, magic, seed, body)
}

pub(crate) fn encode_as(
    version: u8,
    magic: &Magic,
    seed: u64,
    body: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut frame = open(magic, 64);
    frame[HEAD - 1] = version;
    body(&mut frame);
    close(&mut frame, seed);
    frame
}

/// The length that the frame at the start of `bytes` claims, if its magic is right.
pub(crate) fn length(bytes: &[u8], magic: &Magic) -> Option<usize> {
    let len = u32::from_be_bytes(*bytes.strip_prefix(magic)?.first_chunk()?) as usize;
    (len >= OVERHEAD).then_some(len)
}

/// The body of the frame at the start of `bytes`: `None` if it is damaged, an error if it is newer.
pub(crate) fn body<'a>(bytes: &'a [u8], magic: &Magic, seed: u64) -> Result<Option<Fields<'a>>> {
    body_up_to(VERSION, bytes, magic, seed)
}

/// The same, for a structure whose versions up to `newest` are known.
pub(crate) fn body_up_to<'a>(
    newest: u8,
    bytes: &'a [u8],
    magic: &Magic,
    seed: u64,
) -> Result<Option<Fields<'a>>> {
    let frame = length(bytes, magic).and_then(|len| bytes.get(..len)?.split_last_chunk());
    let sound = frame.filter(|(rest, sum)| xxh3_64_with_seed(rest, seed).to_be_bytes() == **sum);
    match sound {
        None => Ok(None),
        Some((frame, _)) if (VERSION..=newest).contains(&frame[HEAD - 1]) => {
            Ok(Some(Fields::new(&frame[HEAD..], "a structure in the store")))
        }
        Some((frame, _)) => Err(newer(format!("format version {}", frame[HEAD - 1]))),
    }
}

pub(crate) fn newer(what: String) -> Error {
    Error::Refused(format!("the store uses {what}, which needs a newer release of this program"))
}
