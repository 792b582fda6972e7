//! Reading trees that do not change, with the indexes of their directories kept for reuse.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use ventistore::entry::Entry;
use ventistore::haste;
use ventistore::tree::Blocks;

use super::{Dir, Index, Item, Place, Record};
use crate::error::{Errno, Result};

/// Indexing more blocks than this takes long enough to count as waiting.
const QUICK_SCAN: u64 = 256;

pub struct Reader {
    blocks: Arc<dyn Blocks>,
    /// By metadata stream, so that a directory that many snapshots share is indexed once.
    indexes: Mutex<(LruCache<Entry, Arc<Index>>, usize)>,
    budget: usize,
}

impl Reader {
    /// Keeps indexes within about `budget` bytes, and always the two used last.
    pub fn new(blocks: Arc<dyn Blocks>, budget: usize) -> Reader {
        Reader { blocks, indexes: Mutex::new((LruCache::unbounded(), 0)), budget }
    }

    pub fn blocks(&self) -> &dyn Blocks {
        &*self.blocks
    }

    pub fn index(&self, dir: &Dir) -> Result<Arc<Index>> {
        if let Some(index) = self.indexes.lock().0.get(&dir.meta) {
            return Ok(index.clone());
        }
        if dir.meta.leaves() > QUICK_SCAN {
            haste::may_wait()?;
        }
        let index = Arc::new(Index::of(self.blocks(), dir)?);
        let (indexes, bytes) = &mut *self.indexes.lock();
        // A block that Venti lacks today may be there tomorrow.
        if index.whole().is_ok() && indexes.put(dir.meta, index.clone()).is_none() {
            *bytes += index.bytes();
        }
        while *bytes > self.budget && indexes.len() > 2 {
            *bytes -= indexes.pop_lru().map_or(0, |(_, old)| old.bytes());
        }
        Ok(index)
    }

    /// The file that `record` names in `place`.
    pub fn load(&self, place: &Place, record: Record) -> Result<Item> {
        place.load(self.blocks(), record, |table| self.index(table))
    }

    pub fn lookup(&self, place: &Place, name: &[u8]) -> Result<Option<Item>> {
        let record = self.index(&place.dir)?.lookup(self.blocks(), &place.dir, name)?;
        record.map(|record| self.load(place, record)).transpose()
    }

    /// Follows `path` from `top`, and no symbolic link. Returns what it names, and the place inside
    /// that if it is a directory, else the place around it.
    pub fn walk(&self, top: &Item, path: &[u8]) -> Result<(Item, Place)> {
        let (mut item, mut place) = (top.clone(), Place::top(top)?);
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
