//! Writing a frozen tree anew without one path. Only the directories above that path, and the link table, change.

use std::collections::{BTreeMap, BTreeSet};

use vacfs::format::{Dir, DirWriter, Item, Qid, Record};
use ventistore::Writer;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::stub;
use crate::walk::{Located, Next};

/// A directory above the path, with all its children but the one that leads there.
struct Level {
    dir: Item,
    others: Vec<Item>,
}

/// All that must be read to remove a path from a tree. Writing it then needs no block.
pub struct Removal {
    top: Item,
    /// From the top down.
    levels: Vec<Level>,
    /// The new link table, if it changes.
    table: Option<Vec<Item>>,
    block_size: usize,
}

/// The children of `dir` as they are stored, with no link table applied.
fn children(engine: &Engine, dir: &Dir) -> Result<Vec<Item>> {
    let blocks = &*engine.source;
    let index = engine.reader.index(dir)?;
    let load = |record: Record| match Item::load(blocks, &dir.entries, record.clone())
        .map_err(Error::from)
    {
        Err(error) if error.is_damage() && record.linked => Ok(stub(record)),
        loaded => loaded,
    };
    index.records(blocks, dir).map(|record| load(record?)).collect()
}

/// The link table of the tree under `top`, once `gone` has left it.
fn table_without(engine: &Engine, top: &Item, gone: &Located) -> Result<Option<Vec<Item>>> {
    let mut lost: BTreeMap<Qid, Item> = BTreeMap::new();
    let _ = gone.walk(engine, b"", &mut |visit| {
        if let Some(key) = visit.link {
            let record = &mut lost.entry(key).or_insert_with(|| visit.item.clone()).record;
            record.nlink = record.nlink.saturating_sub(1);
        }
        Ok(if visit.item.record.special_below > 0 { Next::Enter } else { Next::Skip })
    })?;
    if lost.is_empty() {
        return Ok(None);
    }
    let mut table =
        top.links().map(|table| children(engine, &table)).transpose()?.unwrap_or_default();
    table.retain(|item| !lost.contains_key(&item.record.qid));
    for (key, mut item) in lost.into_iter().filter(|(_, item)| item.record.nlink > 0) {
        item.record = Record { name: key.table_name(), qid: key, ..item.record };
        table.push(item);
    }
    Ok(Some(table))
}

impl Removal {
    /// Prepares to remove what `names` lead to from `top`. That must exist, and must not be the top itself.
    pub fn read(engine: &Engine, top: &Item, names: &[&[u8]]) -> Result<Removal> {
        let mut at = Located::find(engine, top, b"")?;
        let mut levels = Vec::new();
        for name in names {
            let mut others = children(engine, &at.context.dir)?;
            let position = others.iter().position(|child| child.record.name == *name);
            let next = others.remove(position.ok_or(crate::error::Errno::ENOENT)?);
            let next = Located::load(engine, &at.context, next.record)?;
            levels.push(Level { dir: std::mem::replace(&mut at, next).item, others });
        }
        let table = table_without(engine, top, &at)?;
        Ok(Removal { top: top.clone(), levels, table, block_size: engine.disk().block_size() })
    }

    /// Prepares to remove from the link table the files that have no name under `top`. `None` if there are none.
    pub fn of_nameless(engine: &Engine, top: &Item) -> Result<Option<Removal>> {
        let Some(table) = top.links() else { return Ok(None) };
        let mut named = BTreeSet::new();
        // Every directory is entered: a wrong count of special names must not cost a file.
        let _ = Located::find(engine, top, b"")?.walk(engine, b"", &mut |visit| {
            named.extend(visit.link);
            Ok(Next::Enter)
        })?;
        let mut table = children(engine, &table)?;
        let before = table.len();
        table.retain(|item| named.contains(&item.record.qid));
        Ok((table.len() < before).then(|| Removal {
            top: top.clone(),
            levels: Vec::new(),
            table: Some(table),
            block_size: engine.disk().block_size(),
        }))
    }

    /// Writes the new directories, and returns the new top. Every name keeps its slot.
    pub fn write(&self, out: &mut dyn Writer) -> Result<Item> {
        let mut written: Option<Item> = None;
        for Level { dir, others } in self.levels.iter().rev() {
            let slots = dir.dir()?.entries.slots().try_into().unwrap_or(u32::MAX);
            let mut children = DirWriter::keeping_slots(self.block_size, slots);
            for child in others.iter().cloned().chain(written) {
                children.put_back(out, child)?;
            }
            written = Some(children.finish_item(out, dir.clone())?);
        }
        let mut top = written.unwrap_or_else(|| self.top.clone());
        if let Some(items) = &self.table {
            let mut table = DirWriter::new(self.block_size);
            for item in items {
                table.add(out, item.clone())?;
            }
            top.set_links(Some(table.finish(out, Record::default())?.dir()?));
        }
        Ok(top)
    }
}
