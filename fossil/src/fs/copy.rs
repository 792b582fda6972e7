//! `copy_file_range`. What Venti has is shared by its scores, and the rest is copied without leaving the daemon.

use vacfs::error::Result as VolumeResult;
use vacfs::volume::{Ino, Volume};
use ventistore::entry::{Entry, MAX_SIZE};
use ventistore::{Score, interrupt, tree};

use super::Fs;
use crate::disk::{Priority, is_local};
use crate::error::Result;
use crate::live::Times;

/// How many bytes are copied, and how many leaves are shared, in one step.
const COPIED_AT_ONCE: u64 = 1 << 20;
const SHARED_AT_ONCE: u64 = 1024;
/// A file with fewer leaves that is on the disk gets a copy of its own, which costs little.
const LEAST_SHARED: u64 = 128;

impl Fs {
    /// See [`Volume::copy`].
    pub(super) fn copy_range(
        &self,
        from: (Ino, u64),
        to: (Ino, u64),
        len: u64,
    ) -> VolumeResult<u64> {
        let mut done = 0;
        while done < len {
            match self.copy_some((from.0, from.1 + done), (to.0, to.1 + done), len - done) {
                Ok(0) => break,
                Ok(more) => done += more,
                // The caller meets the error when it goes on.
                Err(_) if done > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn copy_some(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> VolumeResult<u64> {
        interrupt::check()?;
        if let shared @ 1.. = self.share(from, to, len)? {
            return Ok(shared);
        }
        let bytes = self.read(from.0, from.1, len.min(COPIED_AT_ONCE) as usize)?;
        if !bytes.is_empty() {
            self.write(to.0, to.1, &bytes)?;
        }
        Ok(bytes.len() as u64)
    }

    /// The pointers to the first whole leaves in a range of `data`, if those are worth sharing.
    fn whole_leaves(&self, data: &Entry, offset: u64, len: u64) -> Result<Vec<Score>> {
        let size = u64::from(data.dsize);
        if size != self.engine.disk().block_size() as u64
            || data.leaves() < LEAST_SHARED && is_local(data.score)
        {
            return Ok(Vec::new());
        }
        let first = offset / size;
        let end =
            (data.size.min(offset.saturating_add(len)) / size).clamp(first, first + SHARED_AT_ONCE);
        Ok(tree::leaf_scores(&*self.engine.source, data, first..end)?)
    }

    /// Shares the start of a range, as far as that can be done. Returns how many bytes.
    fn share(
        &self,
        (from, offset): (Ino, u64),
        (to, at): (Ino, u64),
        len: u64,
    ) -> VolumeResult<u64> {
        let engine = &*self.engine;
        let size = engine.disk().block_size() as u64;
        let is_aligned = offset.is_multiple_of(size) && at.is_multiple_of(size);
        if !is_aligned
            || len < size
            || at.saturating_add(len) > MAX_SIZE
            || engine.source.venti().is_none()
        {
            return Ok(0);
        }
        // With this lock, the disk's hold keeps the scores until the copy has them.
        let Some(_history) = engine.history.try_read() else { return Ok(0) };
        let leaves = match from.is_frozen() {
            true => engine
                .view
                .data(from)
                .map_err(Into::into)
                .and_then(|data| self.whole_leaves(&data, offset, len)),
            false => engine.access(|live| self.whole_leaves(&live.item(from)?.data(), offset, len)),
        };
        let scores = match leaves {
            // The pointers may just be stale. If they are bad, reading the bytes will say so.
            Err(error) if error.is_damage() => return Ok(0),
            leaves => engine.disk().share(&leaves?),
        };
        if scores.is_empty() {
            return Ok(0);
        }
        self.alter_content(to, |live| {
            if live.may_be_pinned(to)? {
                return Ok(0);
            }
            live.with_content(to, Priority::Write, Times::Update, |content| {
                content.put_leaves(at / size, &scores)
            })?;
            Ok(scores.len() as u64 * size)
        })
    }
}
