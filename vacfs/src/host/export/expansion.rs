//! Telling a real archive from a few blocks that name each other so often that they would fill any disk.
//!
//! Real archives share blocks too, so what counts is the ratio of what would come out to what is
//! stored. Both are found in time that follows what is stored.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use ventistore::Score;
use ventistore::entry::Entry;
use ventistore::tree::{self, Blocks};

use crate::error::{Error, Result};
use crate::format::{Dir, Item, Reader};
use crate::host::MAX_DEPTH;

/// A tree that never changed, archived every hour for eleven years, stays below this.
const MAX_COPIES: u64 = 100_000;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

pub(super) fn key(dir: &Dir) -> u64 {
    HASHER.hash_one(dir)
}

struct Level {
    dir: Dir,
    next: u64,
    names: u64,
}

/// Fails if the tree repeats its names beyond reason. Damage is left for the walk to report.
pub(super) fn tree(reader: &Reader, top: Dir) -> Result<()> {
    let blocks = reader.blocks();
    let mut totals = HashMap::new();
    let mut levels = vec![Level { dir: top, next: 0, names: 0 }];
    let mut stored = 0u64;
    let mut total = 0;
    'levels: while let Some(level) = levels.last_mut() {
        let page =
            reader.index(&level.dir).and_then(|all| all.page(blocks, &level.dir, level.next, 32));
        let page =
            page.or_else(|error| if error.is_damage() { Ok(Vec::new()) } else { Err(error) })?;
        if page.is_empty() {
            total = level.names;
            totals.insert(key(&level.dir), total);
            levels.pop();
        }
        for record in page {
            let next = u64::from(record.slot()) + 1;
            let depth = levels.len();
            let level = &mut levels[depth - 1];
            let child = record.is_dir().then(|| Item::load(blocks, &level.dir.entries, record));
            let below = match child.and_then(|child| child.ok()?.dir().ok()) {
                Some(dir) if !totals.contains_key(&key(&dir)) && depth <= MAX_DEPTH => {
                    // This name is met again, and counted, once its total is known.
                    levels.push(Level { dir, next: 0, names: 0 });
                    continue 'levels;
                }
                // What is too deep to be weighed could be anything.
                Some(dir) => totals.get(&key(&dir)).copied().unwrap_or(u64::MAX),
                None => 0,
            };
            level.next = next;
            level.names = level.names.saturating_add(below).saturating_add(1);
            stored += 1;
        }
    }
    if total > stored.saturating_mul(MAX_COPIES) {
        return Err(Error::damaged(format!(
            "the archive repeats {stored} names to make {total} or more, which no real one does; \
             name the paths that you want, or browse it with vacfs"
        )));
    }
    Ok(())
}

/// The bytes of a stream that are not holes, and about how many of them are stored apart.
pub(super) fn stream(blocks: &dyn Blocks, data: &Entry) -> Result<(u64, u64)> {
    let mut totals = HashMap::new();
    let leaves = leaves(blocks, data, (data.score, data.depth), &mut totals)?;
    let dsize = u64::from(data.dsize);
    Ok((leaves.saturating_mul(dsize).min(data.size), totals.len() as u64 * data.fanout() * dsize))
}

fn leaves(
    blocks: &dyn Blocks,
    data: &Entry,
    (score, level): (Score, u8),
    totals: &mut HashMap<(Score, u8), u64>,
) -> Result<u64> {
    if level == 0 || score.is_zero() {
        return Ok(u64::from(!score.is_zero()));
    }
    if let Some(&total) = totals.get(&(score, level)) {
        return Ok(total);
    }
    let block = tree::block(blocks, data, level, score)?;
    let mut total = 0u64;
    if level > 1 {
        blocks.prefetch(&tree::children(data, &block).collect::<Vec<_>>(), data.kind(level - 1));
    }
    for child in tree::children(data, &block) {
        total = total.saturating_add(leaves(blocks, data, (child, level - 1), totals)?);
    }
    totals.insert((score, level), total);
    Ok(total)
}
