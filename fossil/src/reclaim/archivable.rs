//! What an early archive would gain. An archive is for good, so none is made that would free nothing.

use hashbrown::HashSet;
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use crate::disk::is_local;
use crate::engine::Engine;
use crate::error::Result;
use crate::frozen::Frozen;
use crate::ignore::Filter;

/// About how many blocks an archive would make evictable, counted no further than `enough`. It cannot take the
/// `damaged` paths.
pub fn archivable(engine: &Engine, damaged: &[Vec<u8>], enough: u64) -> Result<u64> {
    let disk = engine.disk();
    let pins = engine.lock().pins.all();
    let mut links = HashSet::new();
    let mut blocks = 0;
    let active = Frozen::new(engine, b"/active")?;
    if active.top.record.no_archive || pins.covering(b"").is_some() {
        return Ok(0);
    }
    Filter::of(engine).walk(
        engine,
        b"",
        &active.open(b"/active")?,
        &mut |path, file, reason| {
            let record = &file.item.record;
            let data = file.item.data();
            let unarchived = is_local(data.score) && disk.score_of(data.score).is_none();
            if blocks >= enough
                || reason.is_some()
                || damaged.iter().any(|one| one == path)
                || pins.covering(path).is_some()
                || !unarchived && record.special_below == 0
            {
                return Ok(false);
            }
            // A directory may have to be written anew for each archive, and then stays. So only files count.
            if !record.is_dir() && file.link().is_none_or(|key| links.insert(key)) {
                blocks += unarchived_blocks(engine, &data, data.depth, data.score, enough);
            }
            Ok(true)
        },
    )?;
    Ok(blocks)
}

/// How many local blocks of a stream have no score, counted no further than `enough`.
fn unarchived_blocks(engine: &Engine, entry: &Entry, level: u8, score: Score, enough: u64) -> u64 {
    if engine.disk().score_of(score).is_some() {
        return 0;
    }
    let Some(block) =
        (level > 0).then(|| tree::block(&*engine.source, entry, level, score).ok()).flatten()
    else {
        return 1;
    };
    let mut count = 1;
    for child in tree::children(entry, &block) {
        if count < enough {
            count += unarchived_blocks(engine, entry, level - 1, child, enough - count);
        }
    }
    count
}
