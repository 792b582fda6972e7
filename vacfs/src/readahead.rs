//! Guessing what a reader will want next, to hide the round trips to Venti.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use ventistore::entry::Entry;
use ventistore::nowait;
use ventistore::tree::{self, Blocks};

use crate::volume::Ino;

/// The farthest that blocks are fetched ahead of their reader.
const MAX_WINDOW: u64 = 12 << 20;
/// The window of the kernel's own read-ahead, where a mount is allowed to set it.
pub(crate) const KERNEL_WINDOW: u64 = 4 << 20;
/// How far out of order a sequential reader's requests may be served. The kernel has two windows under way.
pub const MAX_REORDER: u64 = KERNEL_WINDOW * 5 / 2;
const FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// How much of a tree is fetched after the first file is read.
const FIRST_WINDOW: u64 = 64 << 10;
/// The most that is fetched of any one file in a tree.
const FILE_START: u64 = 1 << 20;
/// The least that an entry takes from the budget, so that many empty files use it up too.
const ENTRY_COST: u64 = 2048;
const MAX_DEPTH: u32 = 32;
/// While the reader has to wait for blocks, the tree ahead of it is scanned again this often.
const RESCAN_INTERVAL: Duration = Duration::from_millis(5);
/// After a pause this long, the reader of a tree is taken to have finished.
const WALK_TIMEOUT: Duration = Duration::from_secs(2);

/// The progress of a reader that goes through a tree, file after file.
struct Walk {
    last: Instant,
    window: u64,
    /// The bytes of the files started since `last`.
    read: u64,
}

/// The bytes of one file that were read in sequence, and how far blocks have been asked for.
#[derive(Clone, Copy)]
struct Run {
    start: u64,
    end: u64,
    fetched: u64,
}

/// Follows the files, and the trees, that are being read in order.
pub struct ReadAhead {
    runs: Mutex<LruCache<Ino, Run>>,
    walk: Mutex<Walk>,
    max_window: u64,
}

impl ReadAhead {
    /// For blocks that go into a cache of `cache` bytes.
    pub fn new(cache: usize) -> ReadAhead {
        let walk = Mutex::new(Walk { last: Instant::now(), window: 0, read: 0 });
        ReadAhead {
            runs: Mutex::new(LruCache::new(FILES)),
            walk,
            max_window: (cache as u64 / 4).clamp(FIRST_WINDOW, MAX_WINDOW),
        }
    }

    /// Notes a read, and starts to fetch what follows it. The longer the sequential run so far, the
    /// more is fetched.
    pub fn note(&self, blocks: &dyn Blocks, ino: Ino, data: &Entry, offset: u64, len: usize) {
        let end = offset.saturating_add(len as u64);
        if end >= data.size {
            return;
        }
        let mut runs = self.runs.lock();
        let near = |run: &Run| offset.abs_diff(run.end) <= MAX_REORDER.min(run.end - run.start);
        let fresh = Run { start: offset, end, fetched: end };
        let mut run = runs.get(&ino).copied().filter(near).unwrap_or(fresh);
        run.start = run.start.min(offset);
        run.end = run.end.max(end);
        let window = if run.start == offset && offset > 0 { 0 } else { (run.end - run.start) * 8 };
        let wanted = run.fetched.max(run.end)..run.end + window.min(self.max_window);
        run.fetched = run.fetched.max(wanted.end);
        runs.put(ino, run);
        drop(runs);
        if !wanted.is_empty() {
            let dsize = u64::from(data.dsize);
            tree::read_ahead(blocks, data, wanted.start / dsize..wanted.end.div_ceil(dsize));
        }
    }

    /// Notes that a file of `size` bytes is being read from its start. Such a reader usually goes
    /// on through the tree, so this starts to fetch the files that follow. The longer that has gone
    /// on, the more is fetched.
    ///
    /// `missed` says that the file was not in the cache. `ancestors` returns a pair for each
    /// directory above the file, innermost first: its entries, and the slot that leads to the file.
    pub fn note_file(
        &self,
        blocks: &dyn Blocks,
        size: u64,
        missed: bool,
        ancestors: impl FnOnce() -> Vec<(Entry, u32)>,
    ) {
        let mut walk = self.walk.lock();
        let pause = walk.last.elapsed();
        walk.read += size.max(ENTRY_COST);
        if pause > WALK_TIMEOUT {
            walk.window = 0;
        } else if !(missed && pause > RESCAN_INTERVAL) && walk.read < walk.window / 3 {
            return;
        }
        let mut budget = (walk.window * 2).clamp(FIRST_WINDOW, self.max_window);
        *walk = Walk { last: Instant::now(), window: budget, read: 0 };
        drop(walk);
        nowait::scope(|| {
            for (entries, slot) in ancestors() {
                prefetch_tree(blocks, &entries, slot.saturating_add(1), &mut budget, 0);
            }
        });
    }
}

/// Starts to fetch the streams from slot `from` on. It descends into subdirectories as far as their
/// entries are in the cache already.
fn prefetch_tree(blocks: &dyn Blocks, entries: &Entry, from: u32, budget: &mut u64, depth: u32) {
    let leaf = u64::from(from) / entries.slots_per_leaf();
    tree::read_ahead(blocks, entries, leaf..leaf + 4);
    for slot in from..entries.slots().try_into().unwrap_or(u32::MAX) {
        let Some(entry) = tree::entry_at(blocks, entries, slot).ok().filter(|_| *budget > 0) else {
            return;
        };
        let bytes = entry.map_or(0, |entry| entry.size.min(*budget).min(FILE_START));
        *budget = budget.saturating_sub(bytes.max(ENTRY_COST));
        match entry {
            Some(entry) if entry.dir && depth < MAX_DEPTH => {
                prefetch_tree(blocks, &entry, 0, budget, depth + 1)
            }
            Some(entry) => tree::read_ahead(blocks, &entry, 0..bytes.div_ceil(entry.dsize.into())),
            None => {}
        }
    }
}
