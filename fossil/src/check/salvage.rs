//! Salvage: streams that are sound, but that damage above them has left without a name.
//!
//! Either their record is lost and their entry is still in its directory, or the entry is lost too and
//! only the labels know of their blocks. They come back under numbers, in a `lost+found`.

use hashbrown::{HashMap, HashSet};
use vacfs::format::metablock::MetaBlock;
use vacfs::format::{Dir, Item, Kind, Record};
use ventistore::entry::Entry;
use ventistore::{BlockType, tree};

use super::blocks::BlockCheck;
use super::{CheckDepth, readable};
use crate::disk::{Epoch, Ptr, is_local};
use crate::engine::Engine;
use crate::error::Result;
use crate::live::STUB;
use crate::source::pointers;

/// With more directories than this to match, those whose names are not beside them go without.
const MAX_GUESSES: usize = 4096;

/// A stream, and its slot or its address.
pub type LostStream = (u32, Entry);

/// Calls `visit` with the number and content of each leaf that can be read.
fn leaves(engine: &Engine, stream: &Entry, mut visit: impl FnMut(u64, &[u8])) -> Result<()> {
    let mut todo = vec![(stream.depth, 0, stream.score)];
    let mut seen = HashSet::new();
    while let Some((level, first, score)) = todo.pop() {
        if score.is_zero() || !seen.insert((level, score)) {
            continue;
        }
        match readable(tree::block(&*engine.source, stream, level, score))? {
            Some(block) if level == 0 => visit(first, &block),
            Some(block) => {
                let below = (0..).zip(tree::children(stream, &block));
                let start =
                    |at: u64| first.saturating_add(at.saturating_mul(stream.span(level - 1)));
                todo.extend(below.map(|(at, child)| (level - 1, start(at), child)));
            }
            None => {}
        }
    }
    Ok(())
}

/// The entries that can be read, by slot.
fn entries(engine: &Engine, stream: &Entry) -> Result<Vec<LostStream>> {
    let mut all = Vec::new();
    let per_leaf = stream.slots_per_leaf();
    leaves(engine, stream, |leaf, block| {
        all.extend((0..per_leaf).filter_map(|at| {
            let slot = u32::try_from(leaf.saturating_mul(per_leaf).saturating_add(at)).ok()?;
            Some((slot, Entry::decode(block, at as usize).ok()??))
        }));
    })?;
    all.sort_by_key(|(slot, _)| *slot);
    Ok(all)
}

/// The records of `dir` that can be read, and whether those are all.
fn records(engine: &Engine, dir: &Dir) -> Result<(Vec<Record>, bool)> {
    let index = readable(engine.reader.index(dir))?;
    let mut all = Vec::new();
    for record in index.iter().flat_map(|index| index.records(&*engine.source, dir)) {
        all.extend(readable(record)?);
    }
    Ok((all, index.is_some_and(|index| index.check().is_ok())))
}

/// The slots that `records` name, in order.
fn slots(records: &[Record]) -> Vec<u32> {
    let mut slots: Vec<u32> = records.iter().flat_map(|record| record.slots).flatten().collect();
    slots.sort_unstable();
    slots
}

/// The entries of `dir` whose record is lost, or lacks another of its entries. Those in Venti
/// count only at [`CheckDepth::Venti`].
pub fn of_directory(engine: &Engine, dir: &Dir, depth: CheckDepth) -> Result<Vec<LostStream>> {
    let (all, whole) = records(engine, dir)?;
    let mut sound = Vec::new();
    let mut broken = Vec::new();
    for record in all {
        let loads = readable(Item::load(&*engine.source, &dir.entries, record.clone()))?.is_some();
        if loads { &mut sound } else { &mut broken }.push(record);
    }
    let sound = slots(&sound);
    let broken = slots(&broken);
    let mut all = entries(engine, &dir.entries)?;
    // The format allows entries that no record names, so those count only where names are missing.
    let is_lost = |slot: &u32| match whole && dir.meta.size > 0 {
        true => broken.binary_search(slot).is_ok(),
        false => sound.binary_search(slot).is_err(),
    };
    all.retain(|(slot, entry)| {
        is_lost(slot) && *entry != STUB && (depth == CheckDepth::Venti || is_local(entry.score))
    });
    Ok(all)
}

/// The trees that `leaked` blocks make up, other than old versions of what is still in use.
pub fn of_disk(
    engine: &Engine,
    block_check: &BlockCheck,
    leaked: &[Ptr],
) -> Result<Vec<LostStream>> {
    let disk = engine.disk();
    let mut kinds = Vec::new();
    let mut children = HashMap::new();
    for &ptr in leaked {
        let label = disk.label(ptr)?;
        if let Some(block) =
            readable(disk.read(ptr, label.kind))?.filter(|_| label.epoch != Epoch::NEVER)
        {
            kinds.push((ptr, label.kind));
            let below: Vec<_> =
                pointers(label.kind, &block).into_iter().filter_map(Ptr::of).collect();
            children.extend((!below.is_empty()).then_some((ptr, below)));
        }
    }
    let (inner, mut all): (HashSet<&Ptr>, _) = (children.values().flatten().collect(), Vec::new());
    for (root, kind) in kinds.into_iter().filter(|(ptr, _)| !inner.contains(ptr)) {
        let mut todo = vec![root];
        let mut seen = HashSet::new();
        while let Some(ptr) = todo.pop_if(|ptr| !block_check.owns(ptr.addr)) {
            todo.extend(children.get(&ptr).filter(|_| seen.insert(ptr)).into_iter().flatten());
        }
        let dir = kind != BlockType::in_tree(false, kind.level());
        let depth = kind.level();
        let mut entry =
            Entry { depth, score: root.score(), ..Entry::empty(dir, disk.block_size()) };
        if todo.is_empty() && kind != BlockType::ROOT {
            let dsize = u64::from(entry.dsize);
            let mut size = 0;
            leaves(engine, &entry, |leaf, block| {
                let used = BlockType::DATA.truncate(block).len() as u64;
                let len = if dir && used > 0 { dsize } else { used };
                size = size.max(leaf.saturating_mul(dsize).saturating_add(len));
            })?;
            entry.size = size.min(ventistore::entry::MAX_SIZE);
            all.push((root.addr.0, entry));
        }
    }
    Ok(all)
}

/// Whether a stream starts as the names of a directory do.
fn holds_names(engine: &Engine, stream: &Entry) -> Result<bool> {
    let first = readable(Dir { entries: *stream, meta: *stream }.meta_block(&*engine.source, 0))?;
    Ok(first
        .is_some_and(|block| MetaBlock::decode(&block).is_ok() && block.iter().any(|&b| b != 0)))
}

/// Makes files and directories of `strays`, owned as `like` is.
///
/// A directory gets the stream of names that claims just its entries: the next one, or else the only one.
pub fn items(engine: &Engine, salvage: Vec<LostStream>, like: &Record) -> Result<Vec<Item>> {
    let mut files = Vec::new();
    let mut dirs = Vec::new();
    let mut names = HashMap::new();
    for (number, entry) in salvage.into_iter().filter(|(_, entry)| entry.size > 0) {
        if entry.dir {
            let slots: Vec<u32> =
                entries(engine, &entry)?.into_iter().map(|(slot, _)| slot).collect();
            dirs.push((number, entry, slots, None));
        } else if holds_names(engine, &entry)? {
            let meta = Entry { size: entry.leaves() * u64::from(entry.dsize), ..entry };
            names.insert(number, (meta, slots(&records(engine, &Dir { entries: meta, meta })?.0)));
        } else {
            files.push(entry);
        }
    }
    for (number, _, slots, meta) in &mut dirs {
        let next = number.wrapping_add(1);
        if names.get(&next).is_some_and(|(_, claimed)| claimed == slots) {
            *meta = names.remove(&next).map(|(meta, _)| meta);
        }
    }
    for (_, _, slots, meta) in dirs.iter_mut().filter(|dir| dir.3.is_none()).take(MAX_GUESSES) {
        let mut fitting = names.values().filter(|(_, claimed)| claimed == slots);
        *meta = fitting.next().filter(|_| fitting.next().is_none()).map(|(meta, _)| *meta);
        names.retain(|_, (other, _)| Some(*other) != *meta);
    }

    let record = |kind, perm| Record {
        leaves: None,
        ..Record::new(b"", kind, perm, like.uid, like.gid, engine.clock.now())
    };
    let files = files.into_iter().map(|data| Item::file(record(Kind::File, 0o600), data));
    let dirs = dirs.into_iter().map(|(_, entries, _, meta)| {
        let meta = meta.unwrap_or(Entry::empty(false, engine.disk().block_size()));
        Item::directory(record(Kind::Directory, 0o700), Dir { entries, meta })
    });
    Ok(files.chain(dirs).collect())
}
