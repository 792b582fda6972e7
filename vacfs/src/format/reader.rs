//! Reading trees that do not change, with the indexes of their directories kept for reuse.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ventistore::cache::Cache;
use ventistore::entry::Entry;
use ventistore::lru::ByteLru;
use ventistore::tree::Blocks;
use ventistore::{Venti, nowait};

use super::{Dir, DirContext, Index, Item, Record};
use crate::error::{Errno, Result};

/// Indexing more blocks than this takes long enough to count as waiting.
const QUICK_SCAN: u64 = 256;
/// A damaged directory is read again after this long, because a block that Venti lacks may come
/// back.
const RETRY_DAMAGED: Duration = Duration::from_secs(5);

struct CachedIndex {
    index: Arc<Index>,
    /// Only the index of a damaged directory expires.
    expires: Option<Instant>,
}

/// Looks up and loads files in trees that do not change.
pub struct Reader {
    blocks: Arc<dyn Blocks>,
    /// By metadata stream, so that a directory that many snapshots share is indexed once.
    indexes: Mutex<ByteLru<Entry, CachedIndex>>,
}

impl Reader {
    /// Keeps indexes within about `budget` bytes, and always the two used last.
    pub fn new(blocks: Arc<dyn Blocks>, budget: usize) -> Reader {
        Reader { blocks, indexes: Mutex::new(ByteLru::new(budget).keeping_at_least(2)) }
    }

    /// A reader of `venti` that caches `cache` bytes of blocks, and half as many of indexes.
    pub fn cached(venti: Arc<dyn Venti>, cache: usize) -> Reader {
        Reader::new(Arc::new(Cache::new(venti, cache)), cache / 2)
    }

    /// Where the blocks come from.
    pub fn blocks(&self) -> &dyn Blocks {
        &*self.blocks
    }

    /// The index of `dir`, from the cache if it is there.
    pub fn index(&self, dir: &Dir) -> Result<Arc<Index>> {
        if let Some(CachedIndex { index, expires }) = self.indexes.lock().get(&dir.meta)
            && expires.is_none_or(|expires| Instant::now() < expires)
        {
            return Ok(index.clone());
        }
        if dir.meta.leaves() > QUICK_SCAN {
            nowait::may_wait()?;
        }
        let index = Arc::new(Index::of(self.blocks(), dir)?);
        let expires = index.check().is_err().then(|| Instant::now() + RETRY_DAMAGED);
        let cached = CachedIndex { index: index.clone(), expires };
        self.indexes.lock().insert(dir.meta, cached, index.bytes());
        Ok(index)
    }

    /// Whether the index of `dir` is in the cache.
    pub(crate) fn has_index(&self, dir: &Dir) -> bool {
        self.indexes.lock().get(&dir.meta).is_some()
    }

    /// The file that `record` names in `context`.
    pub fn load(&self, context: &DirContext, record: Record) -> Result<Item> {
        context.load(self.blocks(), record, |table| self.index(table))
    }

    /// The file called `name` in `context`, if there is one.
    pub fn lookup(&self, context: &DirContext, name: &[u8]) -> Result<Option<Item>> {
        let record = self.index(&context.dir)?.lookup(self.blocks(), &context.dir, name)?;
        record.map(|record| self.load(context, record)).transpose()
    }

    /// Follows `path` from `top`, without following symbolic links. Returns the file that it names
    /// and a context: the one inside it for a directory, and that of its parent for any other file.
    pub fn walk(&self, top: &Item, path: &[u8]) -> Result<(Item, DirContext)> {
        let mut item = top.clone();
        let mut context = DirContext::top(top)?;
        for name in path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            item.dir()?;
            item = self.lookup(&context, name)?.ok_or(Errno::ENOENT)?;
            if item.record.is_dir() {
                context = context.enter(&item)?;
            }
        }
        Ok((item, context))
    }
}
