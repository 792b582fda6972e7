//! Detects hostile archives in which a few blocks refer to each other so often that extracting them
//! would fill any disk.
//!
//! Real archives share blocks too. So the test is the *expansion*: the ratio of what would be
//! extracted to what is stored. The time to measure both depends only on what is stored.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use ventistore::Score;
use ventistore::entry::Entry;
use ventistore::tree::{self, Blocks};

use crate::error::{Error, Result};
use crate::format::{Dir, DirContext, Item, Reader};
use crate::host::MAX_DEPTH;
use crate::host::lookahead::{Lookahead, Wanted};

/// The largest expansion of a tree's names. A tree that never changed, archived every hour for
/// eleven years, stays below it.
const MAX_COPIES: u64 = 100_000;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

pub(super) fn key(dir: &Dir) -> u64 {
    HASHER.hash_one(dir)
}

struct DirFrame {
    dir: Dir,
    next: u64,
    names: u64,
}

/// Fails if the tree's names expand more than [`MAX_COPIES`] times. Damage is left for the walk to
/// report.
pub(super) fn check_tree(reader: &Reader, top: DirContext) -> Result<()> {
    std::thread::scope(|scope| {
        check_names(reader, top.dir, Lookahead::start(scope, reader, top, Wanted::Directories))
    })
}

fn check_names(reader: &Reader, top: Dir, mut lookahead: Lookahead) -> Result<()> {
    let blocks = reader.blocks();
    let mut totals = HashMap::new();
    let mut frames = vec![DirFrame { dir: top, next: 0, names: 0 }];
    let mut stored = 0u64;
    let mut total = 0;
    'frames: while let Some(frame) = frames.last_mut() {
        let page = reader.index(&frame.dir).and_then(|all| {
            let page = all.page(blocks, &frame.dir, frame.next, 32)?;
            // A directory comes here many times, but only once at its end.
            if page.is_empty() {
                lookahead.advance(all.len());
            }
            Ok(page)
        });
        let page =
            page.or_else(|error| if error.is_damage() { Ok(Vec::new()) } else { Err(error) })?;
        if page.is_empty() {
            total = frame.names;
            totals.insert(key(&frame.dir), total);
            frames.pop();
        }
        for record in page {
            let next = u64::from(record.slot()) + 1;
            let depth = frames.len();
            let frame = &mut frames[depth - 1];
            let child = record.is_dir().then(|| Item::load(blocks, &frame.dir.entries, record));
            let below = match child.and_then(|child| child.ok()?.dir().ok()) {
                Some(dir) if !totals.contains_key(&key(&dir)) && depth <= MAX_DEPTH => {
                    // The loop comes back to this name, and counts it, once the subdirectory's
                    // total is known.
                    frames.push(DirFrame { dir, next: 0, names: 0 });
                    continue 'frames;
                }
                // A directory that is too deep to be measured counts as unbounded.
                Some(dir) => totals.get(&key(&dir)).copied().unwrap_or(u64::MAX),
                None => 0,
            };
            frame.next = next;
            frame.names = frame.names.saturating_add(below).saturating_add(1);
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

/// Returns the bytes of a stream that are not holes, and an estimate of the bytes in its distinct
/// blocks.
pub(super) fn measure_stream(blocks: &dyn Blocks, data: &Entry) -> Result<(u64, u64)> {
    let mut totals = HashMap::new();
    let leaves = count_leaves(blocks, data, (data.score, data.depth), &mut totals)?;
    let dsize = u64::from(data.dsize);
    Ok((leaves.saturating_mul(dsize).min(data.size), totals.len() as u64 * data.fanout() * dsize))
}

fn count_leaves(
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
        total = total.saturating_add(count_leaves(blocks, data, (child, level - 1), totals)?);
    }
    totals.insert((score, level), total);
    Ok(total)
}
