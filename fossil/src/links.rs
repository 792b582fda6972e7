//! Which hard-linked files have changed, and which directories that concerns.
//!
//! Such a file changes in the link table, and the directories with its names stay as they were. Nothing on the disk
//! says where those names are. So the first question about a directory reads all that have linked files below it,
//! and later ones read only those that have changed since.

use std::sync::Arc;

use vacfs::format::metablock::MetaBlock;
use vacfs::format::{Dir, DirContext, Item, Qid, Record};
use ventistore::entry::Entry;
use ventistore::{Score, interrupt, tree};

use crate::compare::{Comparer, Links};
use crate::disk::{Epoch, Ptr};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::linked_keys::LinkedKeys;
use crate::stamps::fingerprint;
use crate::walk::Located;

/// The hard-linked files that may differ between two versions of a tree.
pub enum ChangedLinks {
    All,
    /// Their keys, sorted.
    Some(Vec<u64>),
}

/// The key that a name in a link table stands for.
pub fn key_of(name: &[u8]) -> Result<Qid> {
    let key = str::from_utf8(name).ok().and_then(|hex| u64::from_str_radix(hex, 16).ok());
    key.map(Qid).ok_or_else(|| Error::damaged("a name in the link table is no key"))
}

impl ChangedLinks {
    fn of(find: impl FnOnce(&mut Vec<u64>) -> Result<()>) -> ChangedLinks {
        let mut keys = Vec::new();
        // Whoever then looks at all of them meets the error too, if it matters.
        if find(&mut keys).is_err() {
            return ChangedLinks::All;
        }
        keys.sort_unstable();
        ChangedLinks::Some(keys)
    }

    /// Those that two link tables differ in.
    pub fn between(engine: &Engine, tables: [Option<Dir>; 2]) -> ChangedLinks {
        let located = |dir: Dir| Located {
            item: Item::directory(Record::default(), dir),
            context: DirContext { dir, offset: 0, tree: 0, links: None },
        };
        let tables = tables.map(|table| table.map(located));
        let dirs = tables.each_ref().map(Option::as_ref);
        ChangedLinks::of(|keys| {
            Comparer(engine).names(dirs, Links::Ignored, &mut |name, records| {
                let same = match (records, dirs) {
                    ([Some(old), Some(new)], [Some(a), Some(b)]) if old == new => {
                        Located::load(engine, &a.context, old)?.item.streams
                            == Located::load(engine, &b.context, new)?.item.streams
                    }
                    _ => false,
                };
                keys.extend((!same).then(|| key_of(name)).transpose()?.map(|key| key.0));
                Ok(())
            })
        })
    }

    /// Those that may have changed in `/active` between the end of `epoch` and the later time of `table`.
    ///
    /// Any change to a file copies the block with its record. A file that has left the table has no name left in a
    /// directory that is unchanged.
    pub fn since(engine: &Engine, table: Option<Dir>, epoch: Epoch) -> ChangedLinks {
        ChangedLinks::of(|keys| match table {
            Some(Dir { meta, .. }) => {
                newer_keys(engine, &meta, meta.depth, meta.score, epoch, keys)
            }
            None => Ok(()),
        })
    }

    pub fn contains(&self, key: Qid) -> bool {
        match self {
            ChangedLinks::All => true,
            ChangedLinks::Some(keys) => keys.binary_search(&key.0).is_ok(),
        }
    }

    /// Whether one of them may have a name below `dir`.
    pub fn concerns(&self, engine: &Engine, dir: &Located) -> bool {
        match self {
            _ if dir.item.record.special_below == 0 => false,
            ChangedLinks::Some(keys) if keys.is_empty() => false,
            ChangedLinks::Some(keys) => {
                !keys_below(engine, &dir.context).is_ok_and(|all| !all.has_any(keys))
            }
            ChangedLinks::All => !keys_below(engine, &dir.context).is_ok_and(|all| all.is_empty()),
        }
    }
}

/// Adds the keys in those blocks of a link table's records that are newer than `epoch`.
fn newer_keys(
    engine: &Engine,
    meta: &Entry,
    level: u8,
    pointer: Score,
    epoch: Epoch,
    keys: &mut Vec<u64>,
) -> Result<()> {
    // A block of the table that is in Venti has been there since the disk was made.
    let Some(ptr) = Ptr::of(pointer) else { return Ok(()) };
    if engine.disk().label(ptr)?.epoch <= epoch {
        return Ok(());
    }
    let block = tree::block(&*engine.source, meta, level, pointer)?;
    if level > 0 {
        return tree::children(meta, &block)
            .try_for_each(|child| newer_keys(engine, meta, level - 1, child, epoch, keys));
    }
    for record in MetaBlock::decode(&block)?.records {
        keys.push(key_of(Record::peek(record)?.0)?.0);
    }
    Ok(())
}

fn keys_below(engine: &Engine, context: &DirContext) -> Result<Arc<LinkedKeys>> {
    let fingerprint = fingerprint(engine, context);
    if let Some(known) = engine.linked_keys.lock().get(&fingerprint) {
        return Ok(known.clone());
    }
    interrupt::check()?;
    let mut own = Vec::new();
    let mut below = Vec::new();
    for record in engine.reader.index(&context.dir)?.records(&*engine.source, &context.dir) {
        let record = record?;
        if record.linked {
            own.push(context.key(&record).0);
        } else if record.is_dir() && record.special_below > 0 {
            let inner = Located::load(engine, context, record)?.context;
            below.push(crate::deeper(|| keys_below(engine, &inner))?);
        }
    }
    own.shrink_to_fit();
    let keys = Arc::new(LinkedKeys::new(own, below));
    engine.linked_keys.lock().insert(fingerprint, keys.clone(), keys.bytes());
    Ok(keys)
}
