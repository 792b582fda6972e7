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

/// A walk goes on through this many windows of files that need nothing from Venti.
const LOCAL_WINDOWS: u64 = 8;

/// Where the start of a file was when its reader came to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    /// On the local disk. That may be only because an earlier file starts with the same bytes.
    Local,
    /// It had come from Venti, ahead of the reader.
    Prefetched,
    /// The reader has to wait for Venti.
    Missing,
}

impl Found {
    /// `is_local` is from before the read, and `is_read` says whether that succeeded.
    pub fn of(is_local: bool, is_read: bool) -> Found {
        match (is_local, is_read) {
            (true, _) => Found::Local,
            (false, true) => Found::Prefetched,
            (false, false) => Found::Missing,
        }
    }
}

/// The progress of a reader that goes through a tree, file after file.
struct Walk {
    last: Instant,
    window: u64,
    /// The bytes of the files started since `last`.
    read: u64,
    /// The slots that lead to the last file, from the top down.
    position: Vec<u32>,
    /// For how many more bytes of local files it goes on.
    patience: u64,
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
        let walk = Mutex::new(Walk {
            last: Instant::now(),
            window: 0,
            read: 0,
            position: Vec::new(),
            patience: 0,
        });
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
    /// A local file never starts that. It keeps it going only while the reader takes the files in their order.
    ///
    /// `ancestors` returns a pair for each directory above the file, innermost first: its entries, and
    /// the slot that leads to the file.
    pub fn note_file(
        &self,
        blocks: &dyn Blocks,
        size: u64,
        found: Found,
        ancestors: impl FnOnce() -> Vec<(Entry, u32)>,
    ) {
        if found == Found::Local && self.walk.lock().patience == 0 {
            return;
        }
        nowait::scope(|| {
            let ancestors = ancestors();
            let position = ancestors.iter().rev().map(|&(_, slot)| slot).collect();
            let next = self.walk.lock().advance(position, size, found, self.max_window);
            let Some(mut budget) = next else { return };
            for (entries, slot) in ancestors {
                prefetch_tree(blocks, &entries, slot.saturating_add(1), &mut budget, 0);
            }
        });
    }
}

impl Walk {
    /// Moves on to a file. Returns how much to fetch beyond it, if the time has come for that.
    fn advance(
        &mut self,
        position: Vec<u32>,
        size: u64,
        found: Found,
        max_window: u64,
    ) -> Option<u64> {
        let pause = self.last.elapsed();
        let cost = size.max(ENTRY_COST);
        self.patience = match found {
            Found::Local if position < self.position || pause > WALK_TIMEOUT => 0,
            Found::Local => self.patience.saturating_sub(cost),
            Found::Prefetched | Found::Missing => LOCAL_WINDOWS * max_window,
        };
        self.position = position;
        if self.patience == 0 {
            return None;
        }
        self.read = self.read.saturating_add(cost);
        if pause > WALK_TIMEOUT {
            self.window = 0;
        } else if !(found == Found::Missing && pause > RESCAN_INTERVAL)
            && self.read < self.window / 3
        {
            return None;
        }
        self.last = Instant::now();
        self.window = (self.window * 2).clamp(FIRST_WINDOW, max_window);
        self.read = 0;
        Some(self.window)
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

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// How many of these files of 1 MiB, given by their slots, have more fetched.
    fn fetches(files: impl IntoIterator<Item = (u32, Found)>) -> usize {
        let mut walk = ReadAhead::new(0).walk.into_inner();
        files
            .into_iter()
            .filter_map(|(slot, found)| walk.advance(vec![1, slot], MIB, found, MIB))
            .count()
    }

    #[test]
    fn local_files_keep_a_walk_going_for_a_while_and_only_in_order() {
        let local = |slots: std::ops::Range<u32>| slots.map(|slot| (slot, Found::Local));
        let after_miss = |slots| [(10, Found::Missing)].into_iter().chain(local(slots));
        assert_eq!(fetches(local(0..100)), 0);
        assert_eq!(fetches(after_miss(11..15)), 5);
        assert_eq!(fetches(after_miss(11..100)), LOCAL_WINDOWS as usize);
        assert_eq!(fetches(after_miss(9..100)), 1);
    }
}
