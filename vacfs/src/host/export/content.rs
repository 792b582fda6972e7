//! Writes the contents of files, and fetches the next blocks meanwhile.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use ventistore::entry::Entry;
use ventistore::text::show_size;
use ventistore::{BlockType, Score, tree};

use super::{ExportContext, expansion};
use crate::error::{Error, Result};
use crate::host::sys;

/// How much is written in one call.
pub(super) const CHUNK: u64 = 512 << 10;
const AHEAD: u64 = 8 << 20;
/// A file of this size or more is compared with the free space before it is written.
const CHECKED_SIZE: u64 = 1 << 30;
/// A file that seems not to fit is still tried, because some file systems hold more than they
/// report. It is refused only if it also repeats its blocks this many times.
const MAX_COPIES: u64 = 100;

/// Reads a stream's leaves, [`CHUNK`] bytes at a time.
struct LeafReader<'a> {
    context: ExportContext<'a>,
    data: &'a Entry,
    /// The leaves before this one have been asked for.
    requested: u64,
}

impl LeafReader<'_> {
    fn starting_at(&self, first: u64) -> Range<u64> {
        first..self.data.leaves().min(first + CHUNK / u64::from(self.data.dsize))
    }

    fn read_ahead(&mut self, run: &Range<u64>) {
        let end = run.end + AHEAD / u64::from(self.data.dsize.max(8192));
        if run.end < self.data.leaves() {
            let blocks = self.context.reader.blocks();
            // Read-ahead stops at a pointer block that is not cached, so the last one is fetched
            // first.
            let last = end.min(self.data.leaves()) - 1;
            let _ = tree::pointer(blocks, self.data, 0, last);
            tree::read_ahead(blocks, self.data, self.requested.max(run.start)..end);
        }
        self.requested = end;
    }

    /// Puts the leaves with these scores in `buffer`, cut off at the end of the stream.
    fn fill(&self, first: u64, scores: &[Score], buffer: &mut Vec<u8>) -> Result<()> {
        let dsize = usize::from(self.data.dsize);
        buffer.clear();
        buffer.resize(scores.len() * dsize, 0);
        self.context.reader.blocks().fill(scores, dsize, buffer)?;
        buffer.truncate((self.data.size - first * dsize as u64).min(buffer.len() as u64) as usize);
        self.context.report.advance(buffer.len() as u64);
        Ok(())
    }
}

pub(super) fn to_stream(
    context: ExportContext,
    data: &Entry,
    out: &mut dyn Write,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let mut leaf_reader = LeafReader { context, data, requested: 0 };
    let mut next = 0;
    while next < data.leaves() {
        let run = leaf_reader.starting_at(next);
        leaf_reader.read_ahead(&run);
        leaf_reader.fill(
            next,
            &tree::leaf_scores(context.reader.blocks(), data, run.clone())?,
            buffer,
        )?;
        out.write_all(buffer).map_err(super::output_failed)?;
        next = run.end;
    }
    Ok(())
}

/// Fills the empty file `to`, and leaves holes unwritten. Leaves that the file `local` has at the
/// same position are taken from there instead of from Venti.
pub(super) fn to_file(
    context: ExportContext,
    data: &Entry,
    to: &File,
    local: Option<&File>,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let blocks = context.reader.blocks();
    let dsize = usize::from(data.dsize);
    if data.size >= CHECKED_SIZE {
        check_free_space(context, data, to)?;
    }
    let mut leaf_reader = LeafReader { context, data, requested: 0 };
    let mut next = 0;
    let mut written = 0;
    while let Some(first) = tree::next_data(blocks, data, next)? {
        let run = leaf_reader.starting_at(first);
        let scores = tree::leaf_scores(blocks, data, run.clone())?;
        let start = first * dsize as u64;
        match local {
            Some(local) => {
                let mut own = vec![0; scores.len() * dsize];
                // After a failed read the bytes do not match, and come from Venti.
                let _ = local.read_at(&mut own, start);
                let missing = scores.iter().zip(own.chunks(dsize)).map(|(&score, leaf)| {
                    let has = Score::of(BlockType::DATA.truncate(leaf)) == score;
                    if has { Score::ZERO } else { score }
                });
                let missing: Vec<Score> = missing.collect();
                leaf_reader.fill(first, &missing, buffer)?;
                for ((leaf, own), score) in
                    buffer.chunks_mut(dsize).zip(own.chunks(dsize)).zip(missing)
                {
                    if score.is_zero() {
                        leaf.copy_from_slice(&own[..leaf.len()]);
                    }
                }
            }
            None => {
                leaf_reader.read_ahead(&run);
                leaf_reader.fill(first, &scores, buffer)?;
            }
        }
        let mut at = 0;
        for alike in scores.chunk_by(|a, b| a.is_zero() == b.is_zero()) {
            let end = buffer.len().min(at + alike.len() * dsize);
            if !alike[0].is_zero() {
                to.write_all_at(&buffer[at..end], start + at as u64).map_err(sys::errno)?;
                written = start + end as u64;
            }
            at = end;
        }
        next = run.end;
    }
    if written < data.size {
        to.set_len(data.size).map_err(sys::errno)?;
    }
    Ok(())
}

fn check_free_space(context: ExportContext, data: &Entry, to: &File) -> Result<()> {
    let space = nix::sys::statvfs::fstatvfs(to)?;
    let free = space.blocks_free().saturating_mul(space.fragment_size());
    if data.size > free {
        let (needed, stored) = expansion::measure_stream(context.reader.blocks(), data)?;
        if needed > free && needed / MAX_COPIES > stored {
            let needed = show_size(needed);
            let free = show_size(free);
            return Err(Error::invalid(format!("it needs {needed}, and {free} are free")));
        }
    }
    Ok(())
}
