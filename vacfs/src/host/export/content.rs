//! Writing out contents, with the next blocks always on their way.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use ventistore::entry::Entry;
use ventistore::text::show_size;
use ventistore::{BlockType, Score, tree};

use super::{Context, expansion};
use crate::error::{Error, Result};
use crate::host::sys;

/// How much is written in one call.
pub(super) const CHUNK: u64 = 512 << 10;
const AHEAD: u64 = 8 << 20;
/// A file of this size is weighed before it is written.
const HUGE: u64 = 1 << 30;
/// One that cannot fit is still tried, as some file systems hold more than they say, unless it
/// repeats its blocks this often.
const MAX_COPIES: u64 = 100;

/// A stream's leaves, a run at a time.
struct Runs<'a> {
    context: Context<'a>,
    data: &'a Entry,
    /// The leaves before this one have been asked for.
    asked: u64,
}

impl Runs<'_> {
    fn starting_at(&self, first: u64) -> Range<u64> {
        first..self.data.leaves().min(first + CHUNK / u64::from(self.data.dsize))
    }

    fn ask_ahead(&mut self, run: &Range<u64>) {
        let end = run.end + AHEAD / u64::from(self.data.dsize.max(8192));
        if run.end < self.data.leaves() {
            let blocks = self.context.reader.blocks();
            // Read-ahead goes only as far as the pointer blocks are at hand.
            let last = end.min(self.data.leaves()) - 1;
            let _ = tree::pointer(blocks, self.data, 0, last);
            tree::read_ahead(blocks, self.data, self.asked.max(run.start)..end);
        }
        self.asked = end;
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
    context: Context,
    data: &Entry,
    out: &mut dyn Write,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let mut runs = Runs { context, data, asked: 0 };
    let mut next = 0;
    while next < data.leaves() {
        let run = runs.starting_at(next);
        runs.ask_ahead(&run);
        runs.fill(next, &tree::leaf_scores(context.reader.blocks(), data, run.clone())?, buffer)?;
        out.write_all(buffer).map_err(super::output_failed)?;
        next = run.end;
    }
    Ok(())
}

/// Fills the empty file `to`, leaving holes. Leaves that `local` has in the same place come from there.
pub(super) fn to_file(
    context: Context,
    data: &Entry,
    (to, local): (&File, Option<&File>),
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let blocks = context.reader.blocks();
    let dsize = usize::from(data.dsize);
    if data.size >= HUGE {
        check_room(context, data, to)?;
    }
    let mut runs = Runs { context, data, asked: 0 };
    let mut next = 0;
    let mut written = 0;
    while let Some(first) = tree::next_data(blocks, data, next)? {
        let run = runs.starting_at(first);
        let scores = tree::leaf_scores(blocks, data, run.clone())?;
        let start = first * dsize as u64;
        match local {
            Some(local) => {
                let mut own = vec![0; scores.len() * dsize];
                // What cannot be read does not match.
                let _ = local.read_at(&mut own, start);
                let lacking = scores.iter().zip(own.chunks(dsize)).map(|(&score, leaf)| {
                    let has = Score::of(BlockType::DATA.truncate(leaf)) == score;
                    if has { Score::ZERO } else { score }
                });
                let lacking: Vec<Score> = lacking.collect();
                runs.fill(first, &lacking, buffer)?;
                for ((leaf, own), score) in
                    buffer.chunks_mut(dsize).zip(own.chunks(dsize)).zip(lacking)
                {
                    if score.is_zero() {
                        leaf.copy_from_slice(&own[..leaf.len()]);
                    }
                }
            }
            None => {
                runs.ask_ahead(&run);
                runs.fill(first, &scores, buffer)?;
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

fn check_room(context: Context, data: &Entry, to: &File) -> Result<()> {
    let space = rustix::fs::fstatvfs(to)?;
    let free = space.f_bfree.saturating_mul(space.f_frsize);
    if data.size > free {
        let (needed, stored) = expansion::stream(context.reader.blocks(), data)?;
        if needed > free && needed / MAX_COPIES > stored {
            let needed = show_size(needed);
            let free = show_size(free);
            return Err(Error::invalid(format!("it needs {needed}, and {free} are free")));
        }
    }
    Ok(())
}
