//! Reading trees that do not change, with the indexes of their directories kept for reuse.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use ventistore::cache::Cache;
use ventistore::entry::Entry;
use ventistore::tree::Blocks;
use ventistore::{Venti, nowait};

use super::{Dir, DirContext, Index, Item, Record};
use crate::error::{Errno, Result};

/// Indexing more blocks than this takes long enough to count as waiting.
const QUICK_SCAN: u64 = 256;
/// A flawed directory is read again after this long: a block that Venti lacks may come back.
const RETRY_FLAWED: Duration = Duration::from_secs(5);

/// An index, and when it goes stale.
type Kept = (Arc<Index>, Option<Instant>);

pub struct Reader {
    blocks: Arc<dyn Blocks>,
    /// By metadata stream, so that a directory that many snapshots share is indexed once.
    indexes: Mutex<(LruCache<Entry, Kept>, usize)>,
    budget: usize,
}

impl Reader {
    /// Keeps indexes within about `budget` bytes, and always the two used last.
    pub fn new(blocks: Arc<dyn Blocks>, budget: usize) -> Reader {
        Reader { blocks, indexes: Mutex::new((LruCache::unbounded(), 0)), budget }
    }

    /// A reader of `venti` that caches `cache` bytes of blocks, and half as many of indexes.
    pub fn cached(venti: Arc<dyn Venti>, cache: usize) -> Reader {
        Reader::new(Arc::new(Cache::new(venti, cache)), cache / 2)
    }

    pub fn blocks(&self) -> &dyn Blocks {
        &*self.blocks
    }

    pub fn index(&self, dir: &Dir) -> Result<Arc<Index>> {
        if let Some((index, stale)) = self.indexes.lock().0.get(&dir.meta)
            && stale.is_none_or(|stale| Instant::now() < stale)
        {
            return Ok(index.clone());
        }
        if dir.meta.leaves() > QUICK_SCAN {
            nowait::may_wait()?;
        }
        let index = Arc::new(Index::of(self.blocks(), dir)?);
        let (indexes, bytes) = &mut *self.indexes.lock();
        let stale = index.check().is_err().then(|| Instant::now() + RETRY_FLAWED);
        *bytes += index.bytes();
        *bytes -= indexes.put(dir.meta, (index.clone(), stale)).map_or(0, |(old, _)| old.bytes());
        while *bytes > self.budget && indexes.len() > 2 {
            *bytes -= indexes.pop_lru().map_or(0, |(_, (old, _))| old.bytes());
        }
        Ok(index)
    }

    /// The file that `record` names in `place`.
    pub fn load(&self, place: &DirContext, record: Record) -> Result<Item> {
        place.load(self.blocks(), record, |table| self.index(table))
    }

    pub fn lookup(&self, place: &DirContext, name: &[u8]) -> Result<Option<Item>> {
        let record = self.index(&place.dir)?.lookup(self.blocks(), &place.dir, name)?;
        record.map(|record| self.load(place, record)).transpose()
    }

    /// Follows `path` from `top`, and no symbolic link. Returns what it names, and the place inside
    /// that if it is a directory, else the place around it.
    pub fn walk(&self, top: &Item, path: &[u8]) -> Result<(Item, DirContext)> {
        let mut item = top.clone();
        let mut place = DirContext::top(top)?;
        for name in path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            item.dir()?;
            item = self.lookup(&place, name)?.ok_or(Errno::ENOENT)?;
            if item.record.is_dir() {
                place = place.enter(&item)?;
            }
        }
        Ok((item, place))
    }
}
