//! Healing one block of the disk from Venti, or of Venti from the disk, and naming the files of those that stay bad.

use std::collections::BTreeSet;

use ventistore::entry::Entry;
use ventistore::tree::Blocks;
use ventistore::{BlockType, Score, tree};

use crate::disk::{Label, Ptr, Reuse};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::path::in_active;
use crate::walk::Next;

/// Writes a damaged block again, from memory or from Venti. False if neither has the same bytes, as for a block
/// that points to other blocks of the disk.
pub fn disk_block(engine: &Engine, ptr: Ptr, label: &Label) -> Result<bool> {
    let disk = engine.disk();
    let mut copies: Vec<Vec<u8>> =
        disk.read(ptr, label.kind).iter().map(|block| block.to_vec()).collect();
    if let Some(score) = label.score.filter(|_| copies.is_empty()) {
        match engine.source.get(score, label.kind).map_err(Error::from) {
            Ok(block) => copies.push(block.to_vec()),
            Err(error) if error.is_damage() || engine.source.venti().is_none() => {}
            Err(error) => return Err(error),
        }
    }
    for mut block in copies {
        // Venti leaves out the holes at the end of a block.
        while label.kind.level() > 0 && block.len() + Score::LEN <= disk.block_size() {
            block.extend(Score::ZERO.0);
        }
        block.resize(disk.block_size(), 0);
        if disk.rewrite(ptr, &block)? {
            engine.source.note_healed(ptr.addr);
            return Ok(true);
        }
    }
    Ok(false)
}

/// The block that Venti should have under `score`, made from the disk's copy: the one at `local`, or the cache's.
pub fn archived_form(
    engine: &Engine,
    local: Option<Ptr>,
    score: Score,
    kind: BlockType,
) -> Option<Vec<u8>> {
    let disk = engine.disk();
    let Some(ptr) = local else {
        return Some(disk.read_cached(score, kind, Reuse::Unlikely, false)?.to_vec());
    };
    let block = disk.read(ptr, kind).ok()?;
    let mut form = Vec::new();
    if kind.level() > 0 {
        for pointer in block.as_chunks().0.iter().take_while(|bytes| **bytes != [0; Score::LEN]) {
            form.extend(disk.score_of(Score(*pointer))?.0);
        }
    } else if kind == BlockType::DIR {
        for slot in 0..block.len() / Entry::LEN {
            form.extend(match Entry::decode(&block, slot).ok()? {
                Some(entry) => Entry { score: disk.score_of(entry.score)?, ..entry }.encode(),
                None => [0; Entry::LEN],
            });
        }
    } else {
        form.extend_from_slice(&block);
    }
    Some(kind.truncate(&form).to_vec()).filter(|form| Score::of(form) == score)
}

fn has_any(engine: &Engine, bad: &BTreeSet<u32>, entry: &Entry, level: u8, pointer: Score) -> bool {
    let Some(ptr) = Ptr::of(pointer) else { return false };
    let below = || {
        let block = tree::block(&*engine.source, entry, level, pointer).unwrap_or_default();
        tree::children(entry, &block).any(|child| has_any(engine, bad, entry, level - 1, child))
    };
    bad.contains(&ptr.addr.0) || level > 0 && below()
}

/// The paths in `/active` that have one of the `bad` blocks, as far as they can be found.
pub fn paths_with(engine: &Engine, bad: &BTreeSet<u32>) -> Result<Vec<Vec<u8>>> {
    let active = Frozen::new(engine, b"/active")?;
    let mut paths = Vec::new();
    let walked = active.open(b"/active")?.walk(engine, b"", &mut |visit| {
        let mut streams = visit.item.streams[..3].iter().flatten();
        let hit = streams.any(|stream| has_any(engine, bad, stream, stream.depth, stream.score));
        paths.extend(hit.then(|| in_active(visit.path)));
        let is_local = Ptr::of(visit.item.data().score).is_some();
        Ok(if is_local && !hit { Next::Enter } else { Next::Skip })
    });
    match walked {
        Err(error) if !error.is_damage() => Err(error),
        _ => Ok(paths),
    }
}
