//! Guessing what a reader will want next, to hide the round trips to Venti.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use ventistore::entry::Entry;
use ventistore::haste;
use ventistore::tree::{self, Blocks};

use crate::volume::Ino;

/// The farthest that a file is fetched ahead of its reader.
const MAX_WINDOW: u64 = 8 << 20;
/// The kernel's own read-ahead sends requests this far out of order.
const SLACK: u64 = 2 << 20;
const FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// How many of a file's neighbours are fetched with it, and how many leaves of each.
const NEIGHBOURS: u32 = 128;
const LEAVES_EACH: u64 = 16;

#[derive(Clone, Copy)]
struct Run {
    start: u64,
    end: u64,
    fetched: u64,
}

/// Follows the files that are being read in order.
pub struct ReadAhead(Mutex<LruCache<Ino, Run>>);

impl Default for ReadAhead {
    fn default() -> ReadAhead {
        ReadAhead(Mutex::new(LruCache::new(FILES)))
    }
}

impl ReadAhead {
    /// Notes a read, and starts to fetch what follows it: the more, the longer the run so far.
    pub fn note(&self, blocks: &dyn Blocks, ino: Ino, data: &Entry, offset: u64, len: usize) {
        let end = offset.saturating_add(len as u64);
        if end >= data.size {
            return;
        }
        let mut runs = self.0.lock();
        let near = |run: &Run| offset.abs_diff(run.end) <= SLACK.min(run.end - run.start);
        let fresh = Run { start: offset, end, fetched: end };
        let mut run = runs.get(&ino).copied().filter(near).unwrap_or(fresh);
        (run.start, run.end) = (run.start.min(offset), run.end.max(end));
        let window = if run.start == offset && offset > 0 { 0 } else { (run.end - run.start) * 8 };
        let wanted = run.fetched.max(run.end)..run.end + window.min(MAX_WINDOW);
        run.fetched = run.fetched.max(wanted.end);
        runs.put(ino, run);
        drop(runs);
        if !wanted.is_empty() {
            let dsize = u64::from(data.dsize);
            tree::read_ahead(blocks, data, wanted.start / dsize..wanted.end.div_ceil(dsize));
        }
    }
}

/// Starts to fetch the beginnings of the streams after `slot` of a directory, as one who reads a file
/// that was not at hand mostly goes on to the next.
pub fn neighbours(blocks: &dyn Blocks, entries: &Entry, slot: u32) {
    haste::hurry(|| {
        for next in slot..slot.saturating_add(NEIGHBOURS) {
            match tree::entry_at(blocks, entries, next) {
                Ok(Some(entry)) => tree::read_ahead(blocks, &entry, 0..LEAVES_EACH),
                Ok(None) => {}
                Err(_) => break,
            }
        }
    });
}
