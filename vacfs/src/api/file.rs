//! Reading the content of one file.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;

use ventistore::entry::Entry;
use ventistore::tree;

use super::io_error;
use crate::error::Errno;
use crate::format::Reader;

/// The most bytes that one call reads.
const MAX_READ: usize = 1 << 20;
/// How many leaves are requested ahead of a sequential reader.
const LEAVES_AHEAD: u64 = 256;

/// The content of a plain file. Holes read as zeros, and a lost block is an error.
///
/// Blocks are cached, and are fetched ahead of a sequential reader.
pub struct FileReader {
    reader: Arc<Reader>,
    data: Entry,
    position: u64,
    /// The bytes read since the last seek. Read-ahead grows with them.
    run: u64,
    /// The leaves before this one have been requested.
    requested: u64,
}

impl FileReader {
    pub(super) fn new(reader: Arc<Reader>, data: Entry) -> FileReader {
        FileReader { reader, data, position: 0, run: 0, requested: 0 }
    }

    fn read_ahead(&mut self) {
        let leaf_size = u64::from(self.data.dsize);
        let next = self.position / leaf_size;
        let window = (8 * self.run / leaf_size).min(LEAVES_AHEAD);
        let end = self.data.leaves().min(next + window);
        if self.requested < next + window / 2 && self.requested.max(next) < end {
            let blocks = self.reader.blocks();
            // Read-ahead stops at a pointer block that is not cached, so the last one is fetched first.
            let _ = tree::pointer(blocks, &self.data, 0, end - 1);
            tree::read_ahead(blocks, &self.data, self.requested.max(next)..end);
            self.requested = end;
        }
    }
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() || self.position >= self.data.size {
            return Ok(0);
        }
        let len = buffer.len().min(MAX_READ);
        let bytes =
            tree::read(self.reader.blocks(), &self.data, self.position, len).map_err(io_error)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.position += bytes.len() as u64;
        self.run += bytes.len() as u64;
        self.read_ahead();
        Ok(bytes.len())
    }
}

impl Seek for FileReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.data.size.checked_add_signed(offset),
        };
        let position = position.ok_or(Errno::EINVAL)?;
        if position != self.position {
            self.position = position;
            self.run = 0;
            self.requested = 0;
        }
        Ok(position)
    }
}

impl fmt::Debug for FileReader {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("FileReader")
            .field("size", &self.data.size)
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
