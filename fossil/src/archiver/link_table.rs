//! An archive's link table, which corrects the counts of the files that have names outside the archive.
//!
//! The names in a directory that is taken from the base are not read. They are counted as those that the base had,
//! less those in its other directories.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use vacfs::format::{Dir, DirWriter, Item, Qid, Record};
use ventistore::interrupt;

use super::blocks::Copier;
use crate::engine::Engine;
use crate::error::Result;
use crate::ignore::{Selected, Selection};
use crate::links::{ChangedLinks, key_of};
use crate::stamps::Stamp;
use crate::walk::Located;

/// Hard-linked files, each with a number of its names.
pub type Counted = BTreeMap<Qid, (Item, u32)>;

/// How many names each hard-linked file has in the directories that are taken from the base.
pub enum KeptNames<'a> {
    None,
    /// Neither archive lacks anything. A file that has not changed has all its other names there, and the rest none.
    AllOthers(&'a ChangedLinks),
    Counted {
        /// The base's.
        table: Option<Dir>,
        /// For the files with names in the base's other directories.
        counts: HashMap<Qid, (Item, u32)>,
    },
}

fn keeps_links(selection: &Selection) -> bool {
    match selection {
        Selection::AsInBase(base) => base.record.special_below > 0,
        Selection::Rewritten { children, .. } => {
            children.values().any(|child| crate::deeper(|| keeps_links(child)))
        }
        _ => false,
    }
}

/// Takes the names below the base's `dir` off the `counts`, except where `selection` keeps them.
fn subtract(
    engine: &Engine,
    dir: &Located,
    selection: &Selection,
    counts: &mut HashMap<Qid, (Item, u32)>,
) -> Result<()> {
    if dir.item.record.special_below == 0 || matches!(selection, Selection::AsInBase(_)) {
        return Ok(());
    }
    interrupt::check()?;
    let context = &dir.context;
    for record in engine.reader.index(&context.dir)?.records(&*engine.source, &context.dir) {
        let record = record?;
        if record.linked {
            let key = context.key(&record);
            let in_base = engine.reader.load(context, record.clone())?.record.nlink;
            let beside_name = Item::load(&*engine.source, &context.dir.entries, record)?;
            let count = &mut counts.entry(key).or_insert((beside_name, in_base)).1;
            *count = count.saturating_sub(1);
        } else if record.special_below > 0 {
            let selection = selection.of(&record.name);
            let inner = Located::load(engine, context, record)?;
            crate::deeper(|| subtract(engine, &inner, selection, counts))?;
        }
    }
    Ok(())
}

impl KeptNames<'_> {
    /// For an archive that has `selected` what it takes with the help of `base`.
    pub fn count<'a>(
        engine: &Engine,
        selected: &'a Selected,
        base: Option<&Item>,
    ) -> Result<KeptNames<'a>> {
        let Selected { selection, changed_links, .. } = selected;
        // Without knowing what has changed, no directory with linked files is taken over.
        let known = matches!(changed_links, ChangedLinks::Some(_));
        let Some(base) = base.filter(|_| known && keeps_links(selection)) else {
            return Ok(KeptNames::None);
        };
        let table = base.links();
        if table.is_none() && Stamp::Complete.is_on(base) && selection.is_complete() {
            return Ok(KeptNames::AllOthers(changed_links));
        }
        let mut counts = HashMap::new();
        subtract(engine, &Located::find(engine, base, b"")?, selection, &mut counts)?;
        if let Some(table) = &table {
            engine.reader.index(table)?.check()?;
        }
        Ok(KeptNames::Counted { table, counts })
    }
}

/// What the table must say of a file that has `names` in the archive.
fn correction(key: Qid, mut item: Item, names: u32) -> Option<Item> {
    let is_needed = names > 0 && names != item.record.nlink;
    item.record = Record {
        name: key.table_name(),
        qid: key,
        nlink: names,
        slots: Default::default(),
        ..item.record
    };
    is_needed.then_some(item)
}

impl Copier<'_> {
    /// Writes the table. `seen` has the files of which the directories that were written anew have some names, but not all.
    pub fn link_table(&mut self, seen: Counted, kept: &KeptNames) -> Result<Option<Dir>> {
        let engine = self.engine;
        let blocks = &*engine.source;
        let load = |table: &Dir, record| -> Result<Item> {
            let mut item = Item::load(blocks, &table.entries, record)?;
            item.record.slots = Default::default();
            Ok(item)
        };
        let old_table = if let KeptNames::Counted { table, .. } = kept { *table } else { None };
        let old = |key: Qid| -> Result<Option<Item>> {
            let Some(table) = &old_table else { return Ok(None) };
            let record = engine.reader.index(table)?.lookup(blocks, table, &key.table_name())?;
            record.map(|record| load(table, record)).transpose()
        };

        let mut changes = BTreeMap::new();
        if let KeptNames::Counted { counts, .. } = kept {
            changes.extend(
                counts
                    .iter()
                    .map(|(&key, (item, names))| (key, correction(key, item.clone(), *names))),
            );
        }
        for (key, (item, names)) in seen {
            let others = match kept {
                KeptNames::AllOthers(changed) if !changed.contains(key) => continue,
                KeptNames::Counted { counts, .. } => match counts.get(&key) {
                    Some((_, others)) => *others,
                    None => old(key)?.map_or(0, |item| item.record.nlink),
                },
                _ => 0,
            };
            changes.insert(key, correction(key, item, names.saturating_add(others)));
        }
        let mut is_same = true;
        for (&key, new) in &changes {
            is_same = is_same && old(key)? == *new;
        }
        if is_same {
            return Ok(old_table);
        }
        if let Some(table) = &old_table {
            for record in engine.reader.index(table)?.records(blocks, table) {
                let record = record?;
                changes.entry(key_of(&record.name)?).or_insert(Some(load(table, record)?));
            }
        }
        let mut table = DirWriter::new(engine.disk().block_size());
        for item in changes.into_values().flatten() {
            table.add(self, item)?;
        }
        Ok(Some(table.finish(self, Record::default())?.dir()?))
    }
}
